"""Classify a change map's changed pixels into change types, by clustering the directions of their change vectors."""

from __future__ import annotations

from contextlib import closing
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core.accuracy.change_directions import DIRECTION_HALO, cluster_directions, unit_change_vectors
from ..core.base.messages import tr
from ..core.base.options import Options
from ..core.base.runner import Runner, estimate_tile_bytes
from ..core.base.types import CHANGED, NODATA, Array
from ..core.base.windows import Window, tile_windows
from ..core.legends import LegendEntry, categorical_legend
from ..core.numerics.classification import nearest_centre
from ..core.pipeline import prepare
from ..core.preprocess.prepared_scene import PreparedScene
from ..rasters.geotiff import RasterWriter
from ..rasters.image import Image
from ..rasters.pair import PairInputs, open_pair
from ..rasters.reading.source import Source
from .class_map import ClassMap
from .reports.provenance import Provenance

_SAMPLE_PIXELS = 20_000  # About so many changed pixels are clustered.
# A type is named after the few bands that moved at least this fraction as far as its strongest.
_MIN_NAMED_BAND_FRACTION = 0.4
_MAX_NAMED_BANDS = 3


class ChangeType(NamedTuple):
    """One change type. `area` is in square metres, or None without a CRS; `mean_change` is after minus before."""

    number: int
    name: str
    pixels: int
    area: float | None
    mean_change: list[float]  # One for each band


@dataclass(frozen=True)
class ChangeTypeClustering:
    """A job that clusters the changed pixels into `count` change types. With 0 their number is chosen automatically."""

    pair: PairInputs
    change: Source
    options: Options
    count: int = 0

    def run(
        self, target: str, provenance: Provenance, runner: Runner
    ) -> tuple[list[int], list[ChangeType], list[LegendEntry]]:
        """Write the class raster, and return the band numbers, the change types and the legend."""
        with runner.exit_stack() as stack:
            change_map = stack.enter_context(closing(ClassMap.open(self.change, runner, binary=True)))
            scene = stack.enter_context(open_pair(self.pair, runner))
            before = scene.before.raster
            prepared = prepare(scene, self.options, runner)
            vectors = _ChangeVectors(prepared.scene, change_map.align_to(before, scene.grid), runner)
            centres = vectors.fit_centres(self.count)
            names = [_name_change_type(number, centre, before) for number, centre in enumerate(centres, 1)]
            legend = categorical_legend(names)
            block_side = min(vectors.tile_side, 256)
            writer = stack.enter_context(RasterWriter.for_classes(target, scene.grid, legend, block_side))
            writer.set_metadata(provenance.metadata)
            totals = vectors.write_classes(centres, writer)
        change_types = []
        for number, row in enumerate(totals, 1):
            pixels, area, *sums = map(float, row)
            means = [prepared.sample.conversion.unit * total / max(pixels, 1) for total in sums]
            known_area = area if scene.grid.has_ellipsoid else None
            change_types.append(ChangeType(number, legend[number].name, int(pixels), known_area, means))
        return before.band_numbers, change_types, legend


def _name_change_type(number: int, centre: Array, image: Image) -> str:
    """Name a change type after the bands that moved most, as in "1: red up, NIR down" or "2: darker"."""
    has_moved = np.abs(centre) >= _MIN_NAMED_BAND_FRACTION * np.abs(centre).max()
    if has_moved.all() and (centre > 0).all():
        return tr("{0}: brighter").format(number)
    if has_moved.all() and (centre < 0).all():
        return tr("{0}: darker").format(number)
    parts = []
    for band in sorted(np.argsort(-np.abs(centre))[:_MAX_NAMED_BANDS]):
        if has_moved[band]:
            text = tr("{0} up") if centre[band] > 0 else tr("{0} down")
            parts.append(text.format(image.metadata.bands[band].name_or_number))
    return f"{number}: {', '.join(parts)}"


class _ChangeVectors:
    """The change vectors of a map's changed pixels, read tile by tile."""

    def __init__(self, scene: PreparedScene, change_map: ClassMap, runner: Runner) -> None:
        self._scene = scene
        self._change_map = change_map
        self._runner = runner
        self.tile_side = runner.tile_side(scene.bands)
        self._windows = tile_windows(scene.shape, self.tile_side)
        self._tile_bytes = estimate_tile_bytes(self.tile_side, scene.bands)

    def fit_centres(self, count: int) -> Array:
        """Cluster a uniform random sample of the changed pixels, and return the centres as (types, bands)."""
        runner = self._runner

        def count_changed(window: Window) -> int:
            return int((self._change_map.read(window) == CHANGED).sum())

        runner.step(tr("Counting the changed pixels"), 0.05)
        changed_pixels = sum(runner.map(count_changed, self._windows))

        def sample_directions(window: Window) -> Array:
            _, _, directions = self._read(window)
            generator = np.random.default_rng(list(window))
            return directions[:, generator.random(directions.shape[1]) * changed_pixels < _SAMPLE_PIXELS]

        runner.step(tr("Clustering the change vectors"), 0.4)
        sample = np.hstack(list(runner.map(sample_directions, self._windows, self._tile_bytes)))
        if not sample.size:
            text = tr("The change map has no changed pixel where both images are valid, so there are no change types.")
            runner.warn(text, "no-changed-pixels")
            return np.zeros((0, self._scene.bands))
        centres = runner.call(lambda: cluster_directions(sample, count))
        if len(centres) < count:
            text = tr("The change vectors have only {0} distinct direction(s), so there are no more change types.")
            runner.warn(text.format(len(centres)), "too-few-change-types")
        return centres

    def write_classes(self, centres: Array, writer: RasterWriter) -> Array:
        """Assign each changed pixel to its nearest centre, and write the types, numbered from 1.

        Return (types, 2 + bands): each type's pixel count, its area, and its sum of differences in each band.
        """
        grid = self._change_map.grid

        def classify(window: Window) -> tuple[Array, Array]:
            classes, differences, directions = self._read(window)
            if not directions.size:
                return classes, np.zeros(1)
            changed = classes == CHANGED
            clusters = nearest_centre(directions, centres)
            classes[changed] = clusters + 1
            areas = grid.pixel_areas(window)[changed] if grid.has_ellipsoid else np.zeros(len(clusters))
            sums = [np.bincount(clusters, weights, len(centres)) for weights in (None, areas, *differences)]
            return classes, np.transpose(sums)

        self._runner.step(tr("Writing the change types"), 0.9)
        totals = np.zeros((len(centres), 2 + self._scene.bands))
        for window, (classes, sums) in zip(self._windows, self._runner.map(classify, self._windows, self._tile_bytes)):
            writer.write(window, classes)
            totals += sums
        return totals

    def _read(self, window: Window) -> tuple[Array, Array, Array]:
        """Return a window of the map, and its changed pixels' differences and unit directions, each as (bands, n)."""
        padded = window.padded(DIRECTION_HALO).clipped(self._scene.shape)
        inner = window.slices_in(padded)
        tile = self._scene.read(padded)
        change = np.where(tile.valid, self._change_map.read(padded), np.uint8(NODATA))
        changed = change[inner] == CHANGED
        differences = tile.difference()[inner][:, changed]
        directions = unit_change_vectors(tile, change == CHANGED)[inner][:, changed]
        return change[inner], differences, directions
