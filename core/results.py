"""The results of a finished run other than its rasters: the summary, and the preview for a report."""

from __future__ import annotations

import datetime
from dataclasses import dataclass, field

from .base.messages import Diagnostic
from .base.types import Array
from .metadata.image_metadata import PairMetadata

PixelSize = tuple[float, float]  # The width and the height of a pixel on the ground
OUTSIDE_AREA = 254  # In a preview's classes, NoData that lies outside the area of interest
# The accuracy measures that a comparison of detectors lists
COMPARED_MEASURES = ("KAPPA", "F1", "OVERALL_ACCURACY", "COMMISSION_ERROR", "OMISSION_ERROR")


@dataclass(frozen=True)
class Summary:
    """The statistics and messages of a run on files.

    Attributes
    ----------
    changed_pixels : int
        The number of pixels mapped as changed.
    valid_pixels : int
        The number of pixels mapped as either changed or unchanged, that is, not as nodata.
    changed_area : float or None
        The changed area in square metres, or None if the map has no CRS from which to measure it.
    notes : list of str
        The lines of the log, such as the detected sensor and the fitted values.
    warnings : list of str
        The warnings. Each is a string with an attribute ``code``, such as ``"uncorrected-shift"``, which stays the
        same when the wording or the language changes.
    class_areas : dict of str to float
        The area in square metres of each finer class, such as a burn severity, by its name. Class 0 is left out.
        It is empty if the map has no such classes or no CRS.
    trust : str
        The warning that confidence in the map is low, or else an empty string, which does not prove the map right.
    examples : int
        The number of training examples that corrected the map. It is 0 except after `refine_files`.
    areas_by_class : dict of int to float
        The same areas as `class_areas`, by the class's value in the raster.
    unobserved_pixels : int
        The number of nodata pixels of the map, such as those under cloud. Those outside the area do not count.
    unobserved_area : float or None
        Their area in square metres, or None if the map has no CRS.
    has_classes : bool
        Whether finer classes were mapped. Severity, for example, is not mapped without reflectance.
    after_date : datetime.date or None
        The date of the later image of a pair, if it is known.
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
    unobserved_pixels: int = 0
    unobserved_area: float | None = None
    has_classes: bool = False
    after_date: datetime.date | None = None

    @property
    def changed_fraction(self) -> float:
        """The fraction of the valid pixels that changed, from 0 to 1."""
        return self.changed_pixels / max(self.valid_pixels, 1)


@dataclass(frozen=True)
class Preview:
    """A run's images, score and map, subsampled to the size of a figure.

    `before` and `after` are (1 or 3, rows, columns), and hold the preprocessed values that the method saw.
    `classes` are the finer classes if there are any, and else the same as `change`, but with OUTSIDE_AREA.
    """

    before: Array
    after: Array
    score: Array
    change: Array
    classes: Array
    threshold: float
    metadata: PairMetadata
    pixel_metres: PixelSize | None


@dataclass(frozen=True)
class DetectorResult:
    """One detector's entry in a comparison: its results, or the `error` that kept it from running.

    `is_literal` tells whether it ran as published, and is None for a method that has only one form.
    """

    identifier: str
    name: str
    is_literal: bool | None = None
    error: str = ""
    summary: Summary | None = None
    preview: Preview | None = None
    seconds: float | None = None
    measures: dict[str, float | None] | None = None
    reference_warnings: list[Diagnostic] = field(default_factory=list)

    @property
    def messages(self) -> list[str]:
        return [*self.summary.warnings, *self.reference_warnings] if self.summary else [self.error]


def to_hectares(square_metres: float | None) -> float | None:
    """Convert an area to hectares. An unknown area stays None."""
    return None if square_metres is None else square_metres / 10_000
