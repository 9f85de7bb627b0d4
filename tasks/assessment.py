"""Scores a change map against a reference raster, or against labelled points and polygons."""

from __future__ import annotations

from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Callable, Union

import numpy as np

from ..core.analysis.accuracy import ErrorMatrix
from ..core.analysis.estimation import Assessment
from ..core.analysis.labels import UNLABELLED, UNSURE
from ..core.analysis.reference_points import ReferencePoint
from ..core.base.messages import ChangeMapError, tr
from ..core.base.runner import Runner
from ..core.base.scene import CHANGED, NODATA, UNCHANGED, Array, Window
from ..rasters.binary import BinaryMap
from ..rasters.masks.shapes import Shapes
from ..rasters.reading.source import Source
from .examples import recorded_examples
from .point_assessment import PlacedPoints, assess_by_points, count_errors


@dataclass(frozen=True)
class Labels:
    """Features in the map's CRS, with polygons as (WKB, label), and any map that the points were `drawn_on`."""

    points: list[ReferencePoint] = field(default_factory=list)
    polygons: list[tuple[bytes, int]] = field(default_factory=list)
    drawn_on: Source | None = None

    def count(self, *labels: int) -> int:
        return sum(point.label in labels for point in self.points) + sum(label in labels for _, label in self.polygons)

    def check(self) -> None:
        if self.count(UNSURE, UNLABELLED) and not self.count(CHANGED, UNCHANGED):
            text = tr("None of the reference features has a label yet, other than unsure. Fill in their label field.")
            raise ChangeMapError(text, "no-labelled-features")


Reference = Union[Source, Labels]
_HARMLESS_SHARE_OF_EXAMPLES = 0.01  # Of a reference's pixels: some clicks within a whole reference map alter nothing.


def assess(change: Source, reference: Reference, runner: Runner) -> Assessment:
    with runner.exit_stack() as stack:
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
        raise ChangeMapError(text.format(change.label), "reference-outside-map")
    if matrix.real in (0, matrix.total):
        runner.warn(
            tr("The reference holds only one class here, so most measures say little. Is 0 set as its nodata?"),
            "single-class-reference",
        )
    return assessment


def _against_features(mapped: BinaryMap, labels: Labels, runner: Runner) -> Assessment:
    placed = PlacedPoints(labels.points, mapped.grid, runner) if labels.points else None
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
    return replace(assessment, unsure=labels.count(UNSURE))


def _warn_of_left_out(labels: Labels, runner: Runner) -> None:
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


def _against_both(mapped: BinaryMap, labels: Labels, placed: PlacedPoints, runner: Runner) -> Assessment:
    text = tr(
        "The reference holds {0} point(s) and {1} polygon(s). Each point counts as one pixel beside the polygons' "
        "pixels, and no area is estimated. For an estimate, give only points that were drawn at random."
    )
    runner.warn(text.format(len(labels.points), len(labels.polygons)), "mixed-reference-geometry")
    of_polygons = _against_pixels(mapped, _polygon_reader(mapped, labels), runner).matrix
    runner.step(tr("Comparing with the reference"), 0.9)
    return Assessment(of_polygons + count_errors(placed, placed.look_up(mapped, runner), runner))


def _against_pixels(mapped: BinaryMap, read_truth: Callable[[Window], Array], runner: Runner) -> Assessment:
    runner.step(tr("Comparing with the reference"), 0.9)
    matrices = runner.map(lambda window: ErrorMatrix.of(mapped.read(window), read_truth(window)), mapped.windows)
    matrix = sum(matrices, ErrorMatrix())
    _warn_of_examples(mapped, read_truth, _HARMLESS_SHARE_OF_EXAMPLES * matrix.total, runner)
    return Assessment(matrix)


def _warn_of_examples(
    mapped: BinaryMap, read_truth: Callable[[Window], Array], harmless: float, runner: Runner
) -> None:
    """A corrected map is right by construction wherever it had an example."""
    if not (examples := recorded_examples(mapped.image.raster.metadata)):
        return
    drawn = Shapes(examples)

    def count(window: Window) -> int:
        taught = drawn.draw(mapped.grid.cropped(window))
        return int(np.count_nonzero(read_truth(window)[taught] != NODATA)) if taught.any() else 0

    if (reused := sum(runner.map(count, mapped.windows))) > harmless:
        text = tr(
            "{0:,} of the reference's points or pixels served as examples to correct this map. The map obeys those, so "
            "the accuracy is overstated. Draw new points with 'Draw points to check a change map'."
        )
        runner.warn(text.format(reused), "reference-reuses-examples")


def _polygon_reader(mapped: BinaryMap, labels: Labels) -> Callable[[Window], Array]:
    """Where polygons of both classes overlap, the pixel has no label."""
    shapes = [Shapes([wkb for wkb, label in labels.polygons if label == wanted]) for wanted in (UNCHANGED, CHANGED)]

    def read(window: Window) -> Array:
        unchanged, changed = (part.draw(mapped.grid.cropped(window)) for part in shapes)
        return np.where(unchanged != changed, changed, np.uint8(NODATA))

    return read
