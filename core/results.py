"""What a finished run amounts to, apart from its rasters."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from .base.messages import Diagnostic
from .base.types import Array
from .metadata.image_metadata import PairMetadata

CHANGE_COLOUR, UNCHANGED_COLOUR = "#d55e00", "#0072b2"
COMPARED_MEASURES = ("KAPPA", "F1", "OVERALL_ACCURACY", "COMMISSION_ERROR", "OMISSION_ERROR")


def to_hectares(square_metres: float | None) -> float | None:
    return None if square_metres is None else square_metres / 10_000


@dataclass(frozen=True)
class Summary:
    """How much changed, and what the run said. Areas are in square metres, and need a CRS.

    `class_areas` holds those of a method's finer classes by their names, where the classes were asked for, and
    `areas_by_class` by their numbers in the raster. `trust` says in words how far the map can be believed, for the
    methods that estimate it. `examples` counts those that corrected it.
    """

    changed_pixels: int
    valid_pixels: int
    changed_area: float | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[Diagnostic] = field(default_factory=list)
    class_areas: dict[str, float] = field(default_factory=dict)
    trust: str = ""
    examples: int = 0
    areas_by_class: dict[int, float] = field(default_factory=dict)

    @property
    def changed_fraction(self) -> float:
        return self.changed_pixels / max(self.valid_pixels, 1)


@dataclass(frozen=True)
class Preview:
    """A run at the size of a figure. The two dates are (1 or 3, rows, columns) and matched in brightness."""

    before: Array
    after: Array
    score: Array
    change: Array
    threshold: float
    metadata: PairMetadata

    @classmethod
    def from_planes(cls, planes: Array, change: Array, threshold: float, records: PairMetadata) -> Preview:
        before, after = np.split(planes[:-1], 2)
        return cls(before, after, planes[-1], change, threshold, records)


@dataclass(frozen=True)
class DetectorResult:
    """One detector in a comparison: its results, or the `problem` that kept it from running."""

    identifier: str
    name: str
    error: str = ""
    summary: Summary | None = None
    preview: Preview | None = None
    seconds: float | None = None
    measures: dict[str, float | None] | None = None
    reference_warnings: list[Diagnostic] = field(default_factory=list)

    @property
    def messages(self) -> list[str]:
        return [*self.summary.warnings, *self.reference_warnings] if self.summary else [self.error]
