"""Scores a change map against labelled points, and estimates its accuracy and the true changed area from them."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np

from ..core.analysis.accuracy import ErrorMatrix
from ..core.analysis.estimation import AREA, Assessment
from ..core.analysis.origins import PointOrigin, lacks_a_stratum, map_fingerprint
from ..core.analysis.reference_points import ReferencePoint, rounding_step, warn_of_rounding, without_copies
from ..core.analysis.strata import MapAtPoints, class_counts, estimate_by_origin
from ..core.base.messages import ChangeMapError, tr
from ..core.base.runner import Runner
from ..core.base.scene import CHANGED, NODATA, UNCHANGED, Array, Window
from ..rasters.binary import BinaryMap
from ..rasters.reading.grid import Grid
from ..rasters.reading.source import Source

_WIDEST_USEFUL_MARGIN = 0.5


class PlacedPoints:
    """Reference points on a map's grid, each place once. `truth` is NODATA where a label is empty or unsure."""

    def __init__(self, points: Sequence[ReferencePoint], grid: Grid, runner: Runner) -> None:
        self.grid = grid
        pixels = self._pixels_of(points)
        if step := rounding_step(points, pixels, grid.pixel_side):
            warn_of_rounding(step, runner)
        self.points = without_copies(points, pixels, bool(step), runner)
        self.pixels, labels = self._pixels_of(self.points), np.array([point.label for point in self.points])
        self.truth = np.where(np.isin(labels, (UNCHANGED, CHANGED)), labels, NODATA).astype(np.uint8)

    def _pixels_of(self, points: Sequence[ReferencePoint]) -> Array:
        places = np.array([point[:2] for point in points]).T
        return self.grid.to_pixels(np.where(np.isfinite(places), places, np.nan))

    def read(self, window: Window) -> Array:
        """The labels as a raster."""
        plane, (numbers, rows, columns) = np.full(window.shape, NODATA, np.uint8), _within(window, self.pixels)
        plane[rows, columns] = self.truth[numbers]
        return plane

    def look_up(self, mapped: BinaryMap, runner: Runner) -> MapAtPoints:
        """On a map of any grid."""
        pixels = self.pixels if mapped.grid == self.grid else self.grid.locate(self.pixels, mapped.grid)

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


def count_errors(placed: PlacedPoints, at_points: MapAtPoints, runner: Runner) -> ErrorMatrix:
    matrix, labelled = ErrorMatrix.of(at_points.classes, placed.truth), int(np.count_nonzero(placed.truth != NODATA))
    if matrix.total < labelled:
        text = tr("{0} of {1} points lie outside the map or on its nodata, so their labels are left out.")
        runner.warn(text.format(labelled - matrix.total, labelled), "points-outside-map")
    return matrix


def assess_by_points(placed: PlacedPoints, mapped: BinaryMap, drawn_on: Source | None, runner: Runner) -> Assessment:
    runner.step(tr("Comparing with the reference"), 0.5 if drawn_on else 0.9)
    at_points = placed.look_up(mapped, runner)
    assessment = Assessment(
        count_errors(placed, at_points, runner), at_points.areas[CHANGED], in_square_metres=mapped.grid.measurable
    )
    if not assessment.matrix.total:
        return assessment
    origins, is_complete = _origins(placed, at_points, drawn_on, runner)
    used = [number for number, origin in enumerate(origins) if origin]
    truth, of_used = placed.truth[used], at_points._replace(classes=at_points.classes[used])
    matrix = ErrorMatrix.of(of_used.classes, truth)
    if matrix.total < assessment.matrix.total:
        text = tr(
            "{0} labelled point(s) belong to no stratum, as do those that were added by hand or from another set. It "
            "is not known what ground they stand for, so they are left out."
        )
        runner.warn(text.format(assessment.matrix.total - matrix.total), "points-without-stratum")
    assessment = replace(assessment, matrix=matrix)
    if is_complete:
        identifiers = [placed.points[number].identifier for number in used]
        strata, estimates = estimate_by_origin(list(filter(None, origins)), identifiers, truth, of_used, runner)
        assessment = replace(assessment, strata=strata, estimates=estimates)
    _warn_of_too_few(assessment, runner)
    _warn_of_chance(assessment, runner)
    return assessment


def _origins(
    placed: PlacedPoints, on_assessed_map: MapAtPoints, drawn_on: Source | None, runner: Runner
) -> tuple[list[PointOrigin | None], bool]:
    """Each point's stratum, and whether every stratum has points."""
    stored = [point.origin for point in placed.points]
    if any(stored):
        if drawn_on:
            runner.warn(
                tr("The points say how they were drawn, so {0} (DRAWN_ON) is not used.").format(drawn_on.label),
                "drawn-on-ignored",
            )
        return stored, not lacks_a_stratum([origin for origin in stored if origin])
    if not drawn_on:
        text = tr(
            "The points do not say how they were drawn (they lack the columns stratum, weight and drawn). It is "
            "assumed that they were drawn at random, over the whole of this map or within its classes. If they were "
            "drawn on another map, or on this one before it was corrected, the area and accuracies are wrong until you "
            "choose that map under the advanced parameters (DRAWN_ON)."
        )
        runner.warn(text, "sampling-design-assumed")
    on_own_map = _on_own_map(placed, drawn_on, runner) if drawn_on else on_assessed_map
    return on_own_map.origins(), on_own_map.has_points_in_each_class


def _on_own_map(placed: PlacedPoints, drawn_on: Source, runner: Runner) -> MapAtPoints:
    with closing(BinaryMap.open(drawn_on, runner)) as own_map:
        runner.step(tr("Finding the points' strata"), 0.9)
        at_points = placed.look_up(own_map, runner)
    if (at_points.classes == NODATA).all():
        raise ChangeMapError(
            tr("No point lies on {0}. Choose the map that they were drawn on.").format(drawn_on.label),
            "points-outside-drawn-on",
        )
    runner.note(tr("The points' strata are the classes of {0}.").format(drawn_on.label))
    return at_points


def _warn_of_too_few(assessment: Assessment, runner: Runner) -> None:
    area = assessment.estimates.get(AREA)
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


def _warn_of_chance(assessment: Assessment, runner: Runner) -> None:
    """It is the only sign of labels that have slipped to other rows."""
    if (kappa := assessment.estimates.get("KAPPA")) and kappa.low <= 0 and assessment.matrix.mapped:
        text = tr(
            "The labels agree with the map no better than chance might. If the map looks right, check that the column "
            "of labels was not sorted or pasted apart from the coordinates, which would make the area wrong too."
        )
        runner.warn(text, "chance-agreement")
