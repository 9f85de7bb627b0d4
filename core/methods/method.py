"""What every change detection method is: settings that `fit` a model, which predicts tile by tile."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields
from enum import Enum
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from ..base.messages import Diagnostic, format_numbers, tr
from ..base.types import Array
from ..base.validation import check_number, parse_choice
from ..base.windows import Tile
from ..metadata.requirements import Requirements
from ..preprocess.sampling import Sample
from .confidence import ConfidenceEstimate, correction_hint

Number = TypeVar("Number", int, float)


class Prediction(NamedTuple):
    """A tile's change mask, a score that is higher where change is likelier, and what else a method may offer.

    `classes` is (2, rows, columns): each pixel's finer class if it ends up unchanged, and if changed, because cleaning
    the map may still move it. `measure` is a physical quantity such as dNBR.
    """

    changed: Array
    score: Array
    classes: Array | None = None
    measure: Array | None = None


class Model(ABC):
    """Base of the fitted models. A model holds every scene-wide quantity, and is small, immutable and picklable.

    Attributes
    ----------
    halo
        How many pixels around a tile its prediction depends on.
    threshold
        The score above which a pixel is changed, unless its neighbours overrule it.
    confidence
        The estimated accuracy of its map, or None if the method has no such estimate.
    """

    confidence: ConfidenceEstimate | None = None

    if TYPE_CHECKING:  # A subclass may define each as a field, a constant or a property.

        @property
        def halo(self) -> int: ...

        @property
        def threshold(self) -> float: ...

    @abstractmethod
    def predict(self, tile: Tile) -> Prediction:
        """Map the change in one preprocessed tile."""

    @abstractmethod
    def describe(self) -> dict[str, str]:
        """Return the fitted values by name, for the log and the report."""

    def with_extras(self) -> Model:
        """Return a model that also predicts the finer classes and the measure, where those cost time."""
        return self

    def diagnostics(self) -> list[Diagnostic]:
        """List what may be wrong with the map, as far as the sample shows it."""
        return self.confidence.diagnostics() if self.confidence else []

    def empty_map_diagnostics(self, highest_score: float) -> list[Diagnostic]:
        """List what to warn of if the finished map shows no change, given the highest score of any pixel."""
        return []


def score_to_sensitivity(score: float) -> float:
    """The sensitivity at which a score counts as change."""
    return 50 - 25 * math.log2(score)


def sensitivity_to_threshold(sensitivity: float) -> float:
    """The score that counts as change: 1 at a sensitivity of 50, and half as much for every 25 points more."""
    return float(2 ** ((50 - sensitivity) / 25))


def empty_map_warning(finding: str, highest_score: float, threshold: float) -> Diagnostic:
    """Follow the sentence `finding` with how near the map came to showing change, and what sensitivity would."""
    needed = math.floor(score_to_sensitivity(highest_score)) + 1
    nearness = tr("The highest score is {0:.2g}, and {1:.2g} would count.").format(highest_score, threshold)
    if needed <= 100:
        advice = tr("If you expect some, look at the score, or run again with a sensitivity of {0}.").format(needed)
    else:
        advice = tr("No sensitivity would mark any. If you expect some, check the dates, the area and the masks.")
    return Diagnostic(f"{finding} {nearness} {advice} {correction_hint()}", "empty-map")


def bounded_field(default: Number, lowest: Number, highest: Number) -> Number:
    """A numeric field of a method. The limits serve validation and the dialog alike."""
    return field(default=default, metadata={"limits": (lowest, highest)})


@dataclass(frozen=True)
class Method(ABC):
    """Base of the methods. Subclasses are frozen dataclasses of their settings."""

    def __post_init__(self) -> None:
        for spec in fields(self):
            value = getattr(self, spec.name)
            if isinstance(spec.default, Enum):
                object.__setattr__(self, spec.name, parse_choice(type(spec.default), value, spec.name))
            elif "limits" in spec.metadata:
                check_number(spec.name, value, *spec.metadata["limits"])

    @property
    def is_literal(self) -> bool:
        """Whether it follows its paper to the letter. The methods that can have a field `literal`."""
        return bool(getattr(self, "literal", False))

    def requirements(self) -> Requirements:
        """Return how the images must be read and preprocessed. A subclass replaces the fields that differ for it."""
        return Requirements(clip_outliers=not self.is_literal)

    @abstractmethod
    def fit(self, sample: Sample) -> Model: ...


@dataclass(frozen=True)
class MagnitudeModel(Model):
    """The simplest model: change is a magnitude above a threshold."""

    threshold: float
    halo = 0

    def predict(self, tile: Tile) -> Prediction:
        magnitude = tile.magnitude()
        return Prediction(magnitude > self.threshold, magnitude)

    def describe(self) -> dict[str, str]:
        return {tr("Threshold on the change magnitude"): format_numbers(self.threshold)}
