"""Scores a change map against a reference raster, or against labelled points and polygons."""

from __future__ import annotations

from collections import defaultdict
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from typing import Callable, Union

import numpy as np

from ..core.analysis.accuracy import ErrorMatrix
from ..core.analysis.estimation import AREA, Assessment, Stratum, estimate
from ..core.base.messages import ChangeMapError, tr
from ..core.base.runner import Runner
from ..core.base.scene import CHANGED, NODATA, UNCHANGED, Array, Window
from ..rasters.binary import SIDE, BinaryMap
from ..rasters.masks.shapes import Shapes
from ..rasters.reading.settings import borrowed_gdal
from ..rasters.reading.source import Source
from .examples import recorded_examples


@dataclass(frozen=True)
class Labels:
    """Reference features in the map's CRS: points as (x, y, label), polygons as (WKB, label)."""

    points: list[tuple[float, float, int]] = field(default_factory=list)
    polygons: list[tuple[bytes, int]] = field(default_factory=list)


Reference = Union[Source, Labels]
_WIDEST_USEFUL_MARGIN = 0.5
_HARMLESS_SHARE_OF_EXAMPLES = 0.01  # Of a reference's pixels: some clicks within a whole reference map alter nothing.


def assess(change: Source, reference: Reference, runner: Runner) -> Assessment:
    with borrowed_gdal(runner.memory_mb), ExitStack() as stack:
        mapped = stack.enter_context(closing(BinaryMap.open(change, runner)))
        if isinstance(reference, Source):
            truth = stack.enter_context(closing(BinaryMap.open(reference, runner))).on(mapped.image.raster, mapped.grid)
            for note in truth.image.describe():
                runner.note(note)
            assessment = _against_pixels(mapped, truth.read, runner)
        else:
            assessment = _against_features(mapped, reference, runner)
    matrix = assessment.matrix
    if not matrix.total:
        text = tr(
            "No reference label falls on a valid pixel of {0}. Check that they overlap, and check the CRS of each."
        )
        raise ChangeMapError(text.format(change.label))
    if matrix.hits + matrix.missed_alarms in (0, matrix.total):
        runner.warn(tr("The reference holds only one class here, so most measures say little. Is 0 set as its nodata?"))
    return assessment


def _against_features(mapped: BinaryMap, labels: Labels, runner: Runner) -> Assessment:
    if labels.points and not labels.polygons:
        return _judged(_against_points(mapped, labels, runner), runner)
    assessment = _against_pixels(mapped, _polygon_reader(mapped, labels), runner)
    if not labels.points:
        return assessment
    text = tr(
        "The reference holds {0} point(s) and {1} polygon(s). Each point counts as one pixel beside the polygons' "
        "pixels, and no area is estimated. For an estimate, give only points that were drawn at random."
    )
    runner.warn(text.format(len(labels.points), len(labels.polygons)))
    return Assessment(assessment.matrix + _against_points(mapped, labels, runner).matrix)


def _judged(assessment: Assessment, runner: Runner) -> Assessment:
    """Warn where the points are too few."""
    area = assessment.estimates.get(AREA)
    if area is None:
        text = tr(
            "A class of the map has fewer than two points, so no area is estimated, and the measures describe the "
            "points and not the map. Draw points in both classes with 'Draw points to check a change map'."
        )
        runner.warn(text)
    elif area.margin > _WIDEST_USEFUL_MARGIN * area.value:
        text = tr(
            "More points are needed: the changed area's 95% interval reaches further than half the estimate. Where "
            "change is rare, add most of them in the unchanged class."
        )
        runner.warn(text)
    return assessment


def _against_pixels(mapped: BinaryMap, read_truth: Callable[[Window], Array], runner: Runner) -> Assessment:
    runner.step(tr("Comparing with the reference"), 0.9)
    matrices = runner.map(lambda window: ErrorMatrix.of(mapped.read(window), read_truth(window)), mapped.windows)
    matrix = sum(matrices, ErrorMatrix())
    _warn_of_examples(mapped, read_truth, _HARMLESS_SHARE_OF_EXAMPLES * matrix.total, runner)
    return Assessment(matrix)


def _warn_of_examples(mapped: BinaryMap, read_truth: Callable[[Window], Array], most: float, runner: Runner) -> None:
    """A corrected map is right by construction wherever it had an example."""
    if not (examples := recorded_examples(mapped.image.raster.metadata)):
        return
    drawn = Shapes(examples)

    def count(window: Window) -> int:
        taught = drawn.draw(mapped.grid.cropped(window))
        return int(np.count_nonzero(read_truth(window)[taught] != NODATA)) if taught.any() else 0

    if (reused := sum(runner.map(count, mapped.windows))) > most:
        text = tr(
            "{0:,} of the reference's points or pixels served as examples to correct this map. The map obeys those, so "
            "the accuracy is overstated. Draw new points with 'Draw points to check a change map'."
        )
        runner.warn(text.format(reused))


def _polygon_reader(mapped: BinaryMap, labels: Labels) -> Callable[[Window], Array]:
    """Where polygons of both classes overlap, the pixel has no label."""
    shapes = [Shapes([wkb for wkb, label in labels.polygons if label == wanted]) for wanted in (UNCHANGED, CHANGED)]

    def read(window: Window) -> Array:
        unchanged, changed = (part.draw(mapped.grid.cropped(window)) for part in shapes)
        return np.where(unchanged != changed, changed, np.uint8(NODATA))

    return read


def _against_points(mapped: BinaryMap, labels: Labels, runner: Runner) -> Assessment:
    grid, points = mapped.grid, np.array(labels.points)
    by_window = defaultdict(list)
    for (column, row), label in zip(np.floor(grid.to_pixels(points[:, :2].T)).T, points[:, 2]):
        if 0 <= row < grid.shape[0] and 0 <= column < grid.shape[1]:
            by_window[row // SIDE * SIDE, column // SIDE * SIDE].append((row % SIDE, column % SIDE, label))

    def points_in(window: Window) -> Array:
        return np.array(by_window.get(window[:2], []), int).reshape(-1, 3).T

    def labelled_pixels(window: Window) -> Array:
        (rows, columns, truth), plane = points_in(window), np.full(window.shape, NODATA, np.uint8)
        plane[rows, columns] = truth
        return plane

    def measure(window: Window) -> tuple[ErrorMatrix, list[float]]:
        change, (rows, columns, truth) = mapped.read(window), points_in(window)
        masks = change == CHANGED, change == UNCHANGED
        sizes = [grid.area(window, mask) if grid.measurable else float(mask.sum()) for mask in masks]
        return ErrorMatrix.of(change[rows, columns], truth), sizes

    runner.step(tr("Comparing with the reference"), 0.9)
    matrices, sizes = zip(*runner.map(measure, mapped.windows))
    matrix, (changed, unchanged) = sum(matrices, ErrorMatrix()), np.sum(sizes, axis=0).tolist()
    if matrix.total < len(points):
        runner.warn(
            tr("{0} of {1} points lie outside the map or on its nodata, and are left out.").format(
                len(points) - matrix.total, len(points)
            )
        )
    _warn_of_examples(mapped, labelled_pixels, 0, runner)
    in_changed = int(matrix.hits + matrix.false_alarms)
    strata = [
        Stratum(changed, True, matrix.hits, in_changed),
        Stratum(unchanged, False, matrix.missed_alarms, int(matrix.total) - in_changed),
    ]
    return Assessment(matrix, changed, estimate(strata), in_square_metres=grid.measurable)
