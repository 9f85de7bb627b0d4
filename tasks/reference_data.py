"""Holds the reference data of an accuracy assessment, labelled points and polygons, and places them on a map's grid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Union

import numpy as np

from ..core.accuracy.cell_values import UNLABELLED, UNSURE
from ..core.accuracy.connected_components import PlaneReader
from ..core.accuracy.reference_points import (
    ReferencePoint,
    estimate_rounding_step,
    map_fingerprint,
    merge_duplicates,
    warn_of_rounding,
)
from ..core.accuracy.strata import MapAtPoints
from ..core.base.messages import ChangeMapError, tr
from ..core.base.runner import Runner
from ..core.base.types import NODATA, Array
from ..core.base.windows import Window
from ..rasters.reading.grid import Grid
from ..rasters.reading.source import Source
from ..rasters.vector import Geometries
from .class_labels import match_labels
from .class_map import ClassMap

_EXCLUDED_LABELS = UNSURE, UNLABELLED


class ReferencePolygon(NamedTuple):
    """A labelled polygon in the map's CRS."""

    wkb: bytes
    label: int
    label_text: str


@dataclass(frozen=True)
class ReferenceFeatures:
    """Labelled points and polygons in the map's CRS.

    `drawn_on` is the map whose classes were the strata, for points that carry no sampling design. If they
    `have_class_labels`, the labels are indices of the map's classes, and not CHANGED and UNCHANGED.
    """

    points: list[ReferencePoint] = field(default_factory=list)
    polygons: list[ReferencePolygon] = field(default_factory=list)
    drawn_on: Source | None = None
    have_class_labels: bool = False

    @property
    def features(self) -> list[ReferencePoint | ReferencePolygon]:
        return [*self.points, *self.polygons]

    @property
    def has_labelled_polygons(self) -> bool:
        return any(polygon.label not in _EXCLUDED_LABELS for polygon in self.polygons)

    def count(self, *labels: int) -> int:
        """Count the points and polygons that have one of these labels."""
        return sum(feature.label in labels for feature in self.features)

    def require_labels(self) -> None:
        """Refuse features that are all unlabelled or unsure."""
        if self.features and self.count(*_EXCLUDED_LABELS) == len(self.features):
            text = tr("None of the reference features has a label yet, other than unsure. Fill in their label field.")
            raise ChangeMapError(text, "no-labelled-features")

    def match_with(self, class_map: ClassMap) -> ReferenceFeatures:
        """Return the features with their labels as this map's legend reads them."""
        texts = dict.fromkeys(feature.label_text for feature in self.features if feature.label not in _EXCLUDED_LABELS)
        labels, have_class_labels = match_labels(texts, class_map)
        points = [point._replace(label=labels.get(point.label_text, point.label)) for point in self.points]
        polygons = [shape._replace(label=labels.get(shape.label_text, shape.label)) for shape in self.polygons]
        return replace(self, points=points, polygons=polygons, have_class_labels=have_class_labels)


Reference = Union[Source, ReferenceFeatures]


def create_polygon_reader(features: ReferenceFeatures, grid: Grid) -> PlaneReader:
    """Return a reader of the polygons' labels on a grid. A pixel under several labels, or under none, is NODATA."""
    polygons_by_label = {
        label: Geometries([polygon.wkb for polygon in features.polygons if polygon.label == label])
        for label in {polygon.label for polygon in features.polygons}.difference(_EXCLUDED_LABELS)
    }

    def read(window: Window) -> Array:
        labels, counts = np.zeros((2, *window.shape), np.uint8)
        for label, polygons in polygons_by_label.items():
            is_covered = polygons.rasterize(grid.crop(window))
            labels[is_covered] = label
            counts += is_covered
        return np.where(counts == 1, labels, np.uint8(NODATA))

    return read


class PointsOnGrid:
    """Reference points located on a map's grid, with duplicates merged.

    `pixels` holds their fractional columns and rows as (2, n). `labels` is NODATA for an unlabelled or unsure point.
    """

    def __init__(self, points: Sequence[ReferencePoint], grid: Grid, runner: Runner) -> None:
        self.grid = grid
        pixels = self._to_pixels(points)
        rounding_step = estimate_rounding_step(points, pixels, grid.pixel_size)
        if rounding_step:
            warn_of_rounding(rounding_step, runner)
        self.points = merge_duplicates(points, pixels, bool(rounding_step), runner)
        self.pixels = self._to_pixels(self.points)
        labels = np.array([point.label for point in self.points])
        self.labels = np.where(np.isin(labels, _EXCLUDED_LABELS), NODATA, labels).astype(np.uint8)

    def _to_pixels(self, points: Sequence[ReferencePoint]) -> Array:
        coordinates = np.array([(point.x, point.y) for point in points]).T
        return self.grid.to_pixels(np.where(np.isfinite(coordinates), coordinates, np.nan))

    def read(self, window: Window) -> Array:
        """Rasterise the labels in a window. Pixels without a point are NODATA."""
        labels = np.full(window.shape, NODATA, np.uint8)
        indices, rows, columns = _points_in_window(self.pixels, window)
        labels[rows, columns] = self.labels[indices]
        return labels

    def sample_map(self, change_map: ClassMap, runner: Runner) -> MapAtPoints:
        """Read a map on any grid once, for its class at each point, its class areas and its fingerprint."""
        grid = change_map.grid
        pixels = self.pixels if grid == self.grid else self.grid.to_pixels_of(self.pixels, grid)

        def sample_window(window: Window) -> tuple[Array, Array, list[float], list[int]]:
            values = change_map.read(window)
            indices, rows, columns = _points_in_window(pixels, window)
            areas = change_map.class_areas(window, values)
            return indices, values[rows, columns], areas, change_map.class_counts(values)

        classes = np.full(len(self.points), NODATA, np.uint8)
        areas = np.zeros(len(change_map.legend))
        counts_by_window = []
        for indices, values, window_areas, counts in runner.map(sample_window, change_map.windows):
            classes[indices] = values
            areas += window_areas
            counts_by_window.append(counts)
        fingerprint = map_fingerprint(grid.transform, counts_by_window)
        names = [entry.name for entry in change_map.legend]
        return MapAtPoints(classes, areas.tolist(), fingerprint, change_map.is_change, names)


def _points_in_window(pixels: Array, window: Window) -> tuple[Array, Array, Array]:
    """Return the indices of the points in a window, and their rows and columns within it."""
    columns, rows = pixels - [[window.left], [window.top]]
    indices = np.flatnonzero((rows >= 0) & (rows < window.shape[0]) & (columns >= 0) & (columns < window.shape[1]))
    return indices, rows[indices].astype(int), columns[indices].astype(int)
