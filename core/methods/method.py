"""The interface of a change detection method: a `Method` holds settings and fits a `Model`, which predicts tiles.

To add a method, write a module in this folder with a subclass of each. A complete method can be this short::

    @dataclass(frozen=True)
    class Percentile(Method):
        '''Marks the pixels whose change magnitude is above a percentile.

        Parameters
        ----------
        percent : float, default 95
            The percentage of the scene to leave unchanged.
        '''

        percent: float = bounded_field(95.0, 0.0, 100.0)

        def fit(self, sample: Sample) -> Model:
            magnitudes = sample.take_pixels(sample.magnitude())
            return MagnitudeModel(float(np.percentile(magnitudes, self.percent)))

`MagnitudeModel`, below, is the simplest model, and `emmrf.py` is a short method with a model of its own. The pipeline
does the sampling, the preprocessing and the tiling. Then list a wrapper for QGIS in `algorithms/detectors/`, and export
the class from the top-level `__init__.py`; docs/architecture.md has the steps.
"""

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


@dataclass(frozen=True)
class Method(ABC):
    """Base class of the change detection methods. A subclass is a frozen dataclass of its settings.

    Fields made with `bounded_field` are checked on construction. An enum field also accepts a name or a number.
    """

    def __post_init__(self) -> None:
        for setting in fields(self):
            value = getattr(self, setting.name)
            if isinstance(setting.default, Enum):
                object.__setattr__(self, setting.name, parse_choice(type(setting.default), value, setting.name))
            elif "limits" in setting.metadata:
                check_number(setting.name, value, *setting.metadata["limits"])

    @abstractmethod
    def fit(self, sample: Sample) -> Model:
        """Estimate every scene-wide quantity from the preprocessed sample, and return them as a model."""

    def requirements(self) -> Requirements:
        """Return how the images must be read and preprocessed. A subclass replaces the fields that differ for it."""
        return Requirements(clip_outliers=not self.is_literal)

    @property
    def is_literal(self) -> bool:
        """Whether the method follows its paper exactly. Methods that can do so have a field `literal`."""
        return bool(getattr(self, "literal", False))

    @property
    def has_literal_form(self) -> bool:
        """Whether the method's defaults depart from its paper, so that it has two forms."""
        return hasattr(self, "literal")


class Model(ABC):
    """Base class of the fitted models. A model is small, immutable and picklable, so it can be sent to a cluster.

    Attributes
    ----------
    halo
        How many pixels around a tile its prediction depends on.
    threshold
        The score above which a pixel is changed, before any spatial regularisation.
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
        """Map the change in one preprocessed tile, including its halo."""

    @abstractmethod
    def describe(self) -> dict[str, str]:
        """Return the fitted values by name, for the log and the report."""

    def with_extras(self) -> Model:
        """Return a model that also predicts the finer classes and the measure, where those cost time."""
        return self

    @property
    def is_screened(self) -> bool:
        """Whether `predict_screened` skips anything."""
        return False

    def with_screening(self, sample: Sample) -> Model:
        """Return a model whose `predict_screened` skips clearly unchanged land, if the sample has enough of that."""
        return self

    def predict_screened(self, tile: Tile, with_measure: bool = False) -> Prediction:
        """Return the same map as `predict`. On clearly unchanged land, the score may be a mere estimate."""
        return self.predict(tile)

    def extras_diagnostics(self) -> list[Diagnostic]:
        """List what may be wrong with the finer classes and the measure, or why there are none."""
        return []

    def diagnostics(self) -> list[Diagnostic]:
        """List what may be wrong with the map, as far as the sample shows it."""
        return self.confidence.diagnostics() if self.confidence else []

    def empty_map_diagnostics(self, highest_score: float) -> list[Diagnostic]:
        """List what to warn of if the finished map shows no change, given the highest score of any pixel."""
        return []


class Prediction(NamedTuple):
    """A model's output for one tile.

    Attributes
    ----------
    changed
        The boolean change mask, (rows, columns).
    score
        The change score, (rows, columns). It is higher where change is likelier.
    classes
        Optional finer classes such as burn severity, (2, rows, columns): each pixel's class if it ends up unchanged,
        and if it ends up changed. Both are needed because the minimum patch size may still flip the pixel.
    measure
        An optional physical quantity such as dNBR, (rows, columns).
    """

    changed: Array
    score: Array
    classes: Array | None = None
    measure: Array | None = None


@dataclass(frozen=True)
class MagnitudeModel(Model):
    """Change vector analysis: a pixel is changed if its change magnitude exceeds a threshold."""

    threshold: float
    halo = 0

    def predict(self, tile: Tile) -> Prediction:
        magnitude = tile.magnitude()
        return Prediction(magnitude > self.threshold, magnitude)

    def describe(self) -> dict[str, str]:
        return {tr("Change magnitude threshold"): format_numbers(self.threshold)}


def bounded_field(default: Number, lowest: Number, highest: Number) -> Number:
    """Declare a numeric setting of a method. Its inclusive limits serve both validation and the dialog."""
    return field(default=default, metadata={"limits": (lowest, highest)})


def sensitivity_to_threshold(sensitivity: float) -> float:
    """Return the threshold on the score: 1 at a sensitivity of 50, and half as much for every 25 points more."""
    return float(2 ** ((50 - sensitivity) / 25))


def score_to_sensitivity(score: float) -> float:
    """Return the sensitivity whose threshold equals this score."""
    return 50 - 25 * math.log2(score)


def empty_map_warning(first_sentence: str, highest_score: float, threshold: float) -> Diagnostic:
    """Build the warning for an empty map, with its highest score and the sensitivity that would detect that pixel."""
    needed_sensitivity = math.floor(score_to_sensitivity(highest_score)) + 1
    scores = tr("The highest change score is {0:.2g}, and the threshold is {1:.2g}.").format(highest_score, threshold)
    if needed_sensitivity <= 100:
        text = tr("If you expect change, inspect the change score, or run again with a sensitivity of {0}.")
        advice = text.format(needed_sensitivity)
    else:
        advice = tr("No sensitivity would detect change. If you expect some, check the dates, the area and the masks.")
    return Diagnostic(f"{first_sentence} {scores} {advice} {correction_hint()}", "empty-map")
