"""Scores a change map against labelled points, and estimates its accuracy and the true changed area from them.

Scores a change map against a reference raster, or against labelled points and polygons.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Callable, Union

import numpy as np

from ..core.accuracy.cell_values import UNLABELLED, UNSURE
from ..core.accuracy.error_matrix import ErrorMatrix
from ..core.accuracy.estimation import CHANGED_AREA, AccuracyAssessment
from ..core.accuracy.reference_points import (
    PointDesign,
    ReferencePoint,
    estimate_rounding_step,
    has_missing_stratum,
    map_fingerprint,
    merge_duplicates,
    warn_of_rounding,
)
from ..core.accuracy.strata import MapAtPoints, class_counts, estimate_from_design
from ..core.base.messages import ChangeMapError, tr
from ..core.base.runner import Runner
from ..core.base.types import CHANGED, NODATA, UNCHANGED, Array
from ..core.base.windows import Window
from ..rasters.binary_map import BinaryMap
from ..rasters.reading.grid import Grid
from ..rasters.reading.source import Source
from ..rasters.vector import Geometries
from .refinement import parse_example_geometries

_WIDEST_USEFUL_MARGIN = 0.5


class PointsOnGrid:
    """Reference points on a map's grid, each place once. `truth` is NODATA where a label is empty or unsure."""

    def __init__(self, points: Sequence[ReferencePoint], grid: Grid, runner: Runner) -> None:
        self.grid = grid
        pixels = self._pixels_of(points)
        if step := estimate_rounding_step(points, pixels, grid.pixel_size):
            warn_of_rounding(step, runner)
        self.points = merge_duplicates(points, pixels, bool(step), runner)
        self.pixels, labels = self._pixels_of(self.points), np.array([point.label for point in self.points])
        self.labels = np.where(np.isin(labels, (UNCHANGED, CHANGED)), labels, NODATA).astype(np.uint8)

    def _pixels_of(self, points: Sequence[ReferencePoint]) -> Array:
        places = np.array([point[:2] for point in points]).T
        return self.grid.to_pixels(np.where(np.isfinite(places), places, np.nan))

    def read(self, window: Window) -> Array:
        """The labels as a raster."""
        plane, (numbers, rows, columns) = np.full(window.shape, NODATA, np.uint8), _within(window, self.pixels)
        plane[rows, columns] = self.labels[numbers]
        return plane

    def sample_map(self, mapped: BinaryMap, runner: Runner) -> MapAtPoints:
        """On a map of any grid."""
        pixels = self.pixels if mapped.grid == self.grid else self.grid.to_pixels_of(self.pixels, mapped.grid)

        def measure(window: Window) -> tuple[Array, Array, list[float], list[int]]:
            values, (numbers, rows, columns) = mapped.read(window), _within(window, pixels)
            return numbers, values[rows, columns], mapped.class_areas(window, values), class_counts(values)

        classes, areas = np.full(len(self.points), NODATA, np.uint8), np.zeros(2)
        counts_by_window = []
        for numbers, values, sizes, counts in runner.map(measure, mapped.windows):
            classes[numbers] = values
            areas += sizes
            counts_by_window.append(counts)
        return MapAtPoints(classes, areas.tolist(), map_fingerprint(mapped.grid.transform, counts_by_window))


def _within(window: Window, pixels: Array) -> tuple[Array, Array, Array]:
    """The numbers of the points in a window, and their rows and columns there."""
    columns, rows = pixels - [[window.left], [window.top]]
    numbers = np.flatnonzero((rows >= 0) & (rows < window.shape[0]) & (columns >= 0) & (columns < window.shape[1]))
    return numbers, rows[numbers].astype(int), columns[numbers].astype(int)


def point_error_matrix(placed: PointsOnGrid, at_points: MapAtPoints, runner: Runner) -> ErrorMatrix:
    matrix, labelled = (
        ErrorMatrix.from_arrays(at_points.classes, placed.labels),
        int(np.count_nonzero(placed.labels != NODATA)),
    )
    if matrix.total < labelled:
        text = tr("{0} of {1} points lie outside the map or on its nodata, so their labels are left out.")
        runner.warn(text.format(labelled - matrix.total, labelled), "points-outside-map")
    return matrix


def assess_by_points(
    placed: PointsOnGrid, mapped: BinaryMap, drawn_on: Source | None, runner: Runner
) -> AccuracyAssessment:
    runner.step(tr("Comparing with the reference"), 0.5 if drawn_on else 0.9)
    at_points = placed.sample_map(mapped, runner)
    assessment = AccuracyAssessment(
        point_error_matrix(placed, at_points, runner),
        at_points.areas[CHANGED],
        in_square_metres=mapped.grid.has_ellipsoid,
    )
    if not assessment.matrix.total:
        return assessment
    origins, is_complete = _origins(placed, at_points, drawn_on, runner)
    used = [number for number, origin in enumerate(origins) if origin]
    truth, of_used = placed.labels[used], at_points._replace(classes=at_points.classes[used])
    matrix = ErrorMatrix.from_arrays(of_used.classes, truth)
    if matrix.total < assessment.matrix.total:
        text = tr(
            "{0} labelled point(s) belong to no stratum, as do those that were added by hand or from another set. It "
            "is not known what ground they stand for, so they are left out."
        )
        runner.warn(text.format(assessment.matrix.total - matrix.total), "points-without-stratum")
    assessment = replace(assessment, matrix=matrix)
    if is_complete:
        identifiers = [placed.points[number].identifier for number in used]
        strata, estimates = estimate_from_design(list(filter(None, origins)), identifiers, truth, of_used, runner)
        assessment = replace(assessment, strata=strata, estimates=estimates)
    _warn_of_too_few(assessment, runner)
    _warn_of_chance(assessment, runner)
    return assessment


def _origins(
    placed: PointsOnGrid, on_assessed_map: MapAtPoints, drawn_on: Source | None, runner: Runner
) -> tuple[list[PointDesign | None], bool]:
    """Each point's stratum, and whether every stratum has points."""
    stored = [point.design for point in placed.points]
    if any(stored):
        if drawn_on:
            runner.warn(
                tr("The points say how they were drawn, so {0} (DRAWN_ON) is not used.").format(drawn_on.label),
                "drawn-on-ignored",
            )
        return stored, not has_missing_stratum([origin for origin in stored if origin])
    if not drawn_on:
        text = tr(
            "The points do not say how they were drawn (they lack the columns stratum, weight and drawn). It is "
            "assumed that they were drawn at random, over the whole of this map or within its classes. If they were "
            "drawn on another map, or on this one before it was corrected, the area and accuracies are wrong until you "
            "choose that map under the advanced parameters (DRAWN_ON)."
        )
        runner.warn(text, "sampling-design-assumed")
    on_own_map = _on_own_map(placed, drawn_on, runner) if drawn_on else on_assessed_map
    return on_own_map.designs_from_classes(), on_own_map.has_points_in_each_class


def _on_own_map(placed: PointsOnGrid, drawn_on: Source, runner: Runner) -> MapAtPoints:
    with closing(BinaryMap.open(drawn_on, runner)) as own_map:
        runner.step(tr("Finding the points' strata"), 0.9)
        at_points = placed.sample_map(own_map, runner)
    if (at_points.classes == NODATA).all():
        raise ChangeMapError(
            tr("No point lies on {0}. Choose the map that they were drawn on.").format(drawn_on.label),
            "points-outside-drawn-on",
        )
    runner.note(tr("The points' strata are the classes of {0}.").format(drawn_on.label))
    return at_points


def _warn_of_too_few(assessment: AccuracyAssessment, runner: Runner) -> None:
    area = assessment.estimates.get(CHANGED_AREA)
    if not assessment.estimates:
        text = tr(
            "A class of the map that the points were drawn on has fewer than two labelled points, so no area is "
            "estimated, and the measures describe the points and not the map. Label more, or draw points in both "
            "classes with 'Draw points to check a change map'."
        )
        runner.warn(text, "too-few-labelled-points")
    elif area and area.margin > _WIDEST_USEFUL_MARGIN * area.value:
        text = tr(
            "More points are needed: the changed area's 95% interval reaches further than half the estimate. Draw more "
            "with another seed, and merge the two layers."
        )
        runner.warn(text, "wide-confidence-interval")


def _warn_of_chance(assessment: AccuracyAssessment, runner: Runner) -> None:
    """It is the only sign of labels that have slipped to other rows."""
    if (kappa := assessment.estimates.get("KAPPA")) and kappa.low <= 0 and assessment.matrix.mapped_change:
        text = tr(
            "The labels agree with the map no better than chance might. If the map looks right, check that the column "
            "of labels was not sorted or pasted apart from the coordinates, which would make the area wrong too."
        )
        runner.warn(text, "chance-agreement")


@dataclass(frozen=True)
class ReferenceFeatures:
    """Features in the map's CRS, with polygons as (WKB, label), and any map that the points were `drawn_on`."""

    points: list[ReferencePoint] = field(default_factory=list)
    polygons: list[tuple[bytes, int]] = field(default_factory=list)
    drawn_on: Source | None = None

    def count(self, *labels: int) -> int:
        return sum(point.label in labels for point in self.points) + sum(label in labels for _, label in self.polygons)

    def require_labels(self) -> None:
        if self.count(UNSURE, UNLABELLED) and not self.count(CHANGED, UNCHANGED):
            text = tr("None of the reference features has a label yet, other than unsure. Fill in their label field.")
            raise ChangeMapError(text, "no-labelled-features")


Reference = Union[Source, ReferenceFeatures]
_HARMLESS_SHARE_OF_EXAMPLES = 0.01  # Of a reference's pixels: some clicks within a whole reference map alter nothing.


def assess_accuracy(change: Source, reference: Reference, runner: Runner) -> AccuracyAssessment:
    with runner.exit_stack() as stack:
        mapped = stack.enter_context(closing(BinaryMap.open(change, runner)))
        if isinstance(reference, Source):
            truth = stack.enter_context(closing(BinaryMap.open(reference, runner))).align_to(
                mapped.aligned.raster, mapped.grid
            )
            for note in truth.aligned.describe():
                runner.note(note)
            assessment = _against_pixels(mapped, truth.read, runner)
        else:
            assessment = _against_features(mapped, reference, runner)
    matrix = assessment.matrix
    if not matrix.total:
        text = tr(
            "No reference label falls on a valid pixel of {0}. Check that they overlap, and check the CRS of each."
        )
        raise ChangeMapError(text.format(change.label), "reference-outside-map")
    if matrix.reference_change in (0, matrix.total):
        runner.warn(
            tr("The reference holds only one class here, so most measures say little. Is 0 set as its nodata?"),
            "single-class-reference",
        )
    return assessment


def _against_features(mapped: BinaryMap, labels: ReferenceFeatures, runner: Runner) -> AccuracyAssessment:
    placed = PointsOnGrid(labels.points, mapped.grid, runner) if labels.points else None
    labels = replace(labels, points=placed.points) if placed else labels
    _warn_of_left_out(labels, runner)
    if not placed:
        assessment = _against_pixels(mapped, _polygon_reader(mapped, labels), runner)
    elif any(label in (CHANGED, UNCHANGED) for _, label in labels.polygons):
        assessment = _against_both(mapped, labels, placed, runner)
    else:
        assessment = assess_by_points(placed, mapped, labels.drawn_on, runner)
    if placed:
        _warn_of_examples(mapped, placed.read, 0, runner)
    return replace(assessment, unsure_count=labels.count(UNSURE))


def _warn_of_left_out(labels: ReferenceFeatures, runner: Runner) -> None:
    if unlabelled := labels.count(UNLABELLED):
        text = tr(
            "{0} reference feature(s) have no label, and are left out. That is fair only if the others were not chosen "
            "by their place or their look."
        )
        runner.warn(text.format(unlabelled), "unlabelled-features")
    if unsure := labels.count(UNSURE):
        text = tr(
            "{0} reference feature(s) are unsure, and are left out. If the map is wrong more often there than "
            "elsewhere, its accuracy is overstated."
        )
        runner.warn(text.format(unsure), "unsure-features")


def _against_both(
    mapped: BinaryMap, labels: ReferenceFeatures, placed: PointsOnGrid, runner: Runner
) -> AccuracyAssessment:
    text = tr(
        "The reference holds {0} point(s) and {1} polygon(s). Each point counts as one pixel beside the polygons' "
        "pixels, and no area is estimated. For an estimate, give only points that were drawn at random."
    )
    runner.warn(text.format(len(labels.points), len(labels.polygons)), "mixed-reference-geometry")
    of_polygons = _against_pixels(mapped, _polygon_reader(mapped, labels), runner).matrix
    runner.step(tr("Comparing with the reference"), 0.9)
    return AccuracyAssessment(of_polygons + point_error_matrix(placed, placed.sample_map(mapped, runner), runner))


def _against_pixels(mapped: BinaryMap, read_truth: Callable[[Window], Array], runner: Runner) -> AccuracyAssessment:
    runner.step(tr("Comparing with the reference"), 0.9)
    matrices = runner.map(
        lambda window: ErrorMatrix.from_arrays(mapped.read(window), read_truth(window)), mapped.windows
    )
    matrix = sum(matrices, ErrorMatrix())
    _warn_of_examples(mapped, read_truth, _HARMLESS_SHARE_OF_EXAMPLES * matrix.total, runner)
    return AccuracyAssessment(matrix)


def _warn_of_examples(
    mapped: BinaryMap, read_truth: Callable[[Window], Array], harmless: float, runner: Runner
) -> None:
    """A corrected map is right by construction wherever it had an example."""
    if not (examples := parse_example_geometries(mapped.aligned.raster.gdal_metadata)):
        return
    drawn = Geometries(examples)

    def count(window: Window) -> int:
        taught = drawn.rasterize(mapped.grid.crop(window))
        return int(np.count_nonzero(read_truth(window)[taught] != NODATA)) if taught.any() else 0

    if (reused := sum(runner.map(count, mapped.windows))) > harmless:
        text = tr(
            "{0:,} of the reference's points or pixels served as examples to correct this map. The map obeys those, so "
            "the accuracy is overstated. Draw new points with 'Draw points to check a change map'."
        )
        runner.warn(text.format(reused), "reference-reuses-examples")


def _polygon_reader(mapped: BinaryMap, labels: ReferenceFeatures) -> Callable[[Window], Array]:
    """Where polygons of both classes overlap, the pixel has no label."""
    shapes = [Geometries([wkb for wkb, label in labels.polygons if label == wanted]) for wanted in (UNCHANGED, CHANGED)]

    def read(window: Window) -> Array:
        unchanged, changed = (part.rasterize(mapped.grid.crop(window)) for part in shapes)
        return np.where(unchanged != changed, changed, np.uint8(NODATA))

    return read
