"""Sorts a change map's changed pixels into kinds of change."""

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
from ..core.numerics.classification import nearest_centre
from ..core.pipeline import prepare
from ..core.preprocess.prepared_scene import PreparedScene
from ..rasters.binary_map import BinaryMap
from ..rasters.geotiff import LegendEntry, RasterWriter
from ..rasters.image import Image
from ..rasters.pair import PairInputs, open_pair
from ..rasters.reading.source import Source
from .legends import categorical_legend
from .reports.provenance import Provenance

_POINTS = 20_000


class ChangeType(NamedTuple):
    """One kind of change. `area` is in square metres; `mean_change` is after minus before in each band."""

    number: int
    name: str
    pixels: int
    area: float | None
    mean_change: list[float]


@dataclass(frozen=True)
class ChangeTypeClustering:
    """`count` is the number of kinds, or 0 to let the data choose."""

    pair: PairInputs
    change: Source
    options: Options
    count: int = 0

    def run(
        self, target: str, provenance: Provenance, runner: Runner
    ) -> tuple[list[int], list[ChangeType], list[LegendEntry]]:
        """Write the class raster, and return the band numbers, the kinds and the legend."""
        with runner.exit_stack() as stack:
            mapped = stack.enter_context(closing(BinaryMap.open(self.change, runner)))
            scene = stack.enter_context(open_pair(self.pair, runner))
            before = scene.before.raster
            prepared = prepare(scene, self.options, runner)
            changes = _Changes(prepared.scene, mapped.align_to(before, scene.grid), runner)
            centres = changes.fit(self.count)
            legend = categorical_legend([_name(index, centre, before) for index, centre in enumerate(centres, 1)])
            writer = stack.enter_context(RasterWriter.for_classes(target, scene.grid, legend, min(changes.side, 256)))
            writer.set_metadata(provenance.metadata)
            totals = changes.classify(centres, writer)
            writer.add_overviews(runner)
        kinds = []
        for number, row in enumerate(totals, 1):
            pixels, area, *sums = map(float, row)
            means = [prepared.sample.conversion.unit * total / max(pixels, 1) for total in sums]
            kinds.append(
                ChangeType(number, legend[number].name, int(pixels), area if scene.grid.has_ellipsoid else None, means)
            )
        return before.band_numbers, kinds, legend


def _name(index: int, centre: Array, image: Image) -> str:
    """A legend entry that says what happened in the bands that moved most."""
    moved = np.abs(centre) >= 0.4 * np.abs(centre).max()
    if moved.all() and abs(np.sign(centre).sum()) == len(centre):
        return (tr("{0}: brighter") if centre[0] > 0 else tr("{0}: darker")).format(index)
    names = [band.name_or_number for band in image.metadata.bands]
    strongest = sorted(band for band in np.argsort(-np.abs(centre))[:3] if moved[band])
    parts = ((tr("{0} up") if centre[band] > 0 else tr("{0} down")).format(names[band]) for band in strongest)
    return f"{index}: {', '.join(parts)}"


class _Changes:
    """The change vectors of a map's changed pixels, tile by tile."""

    def __init__(self, scene: PreparedScene, mapped: BinaryMap, runner: Runner) -> None:
        self.scene, self._mapped, self._runner = scene, mapped, runner
        self.side = runner.tile_side(scene.bands)
        self._windows, self._memory = tile_windows(scene.shape, self.side), estimate_tile_bytes(self.side, scene.bands)

    def _read(self, window: Window) -> tuple[Array, Array, Array]:
        """The map, and the changed pixels' vectors and directions as (bands, n)."""
        outer = window.padded(DIRECTION_HALO).clipped(self.scene.shape)
        tile, inner = self.scene.read(outer), window.slices_in(outer)
        change = np.where(tile.valid, self._mapped.read(outer), np.uint8(NODATA))
        changed = change[inner] == CHANGED
        return (
            change[inner],
            tile.difference()[inner][:, changed],
            unit_change_vectors(tile, change == CHANGED)[inner][:, changed],
        )

    def fit(self, count: int) -> Array:
        """The kinds' centres, from an even share of all changed pixels."""
        self._runner.step(tr("Counting the changed pixels"), 0.05)
        total = sum(self._runner.map(lambda window: int((self._mapped.read(window) == CHANGED).sum()), self._windows))

        def draw(window: Window) -> Array:
            points = self._read(window)[2]
            return points[:, np.random.default_rng(list(window)).random(points.shape[1]) * total < _POINTS]

        self._runner.step(tr("Finding the kinds of change"), 0.4)
        points = np.hstack(list(self._runner.map(draw, self._windows, self._memory)))
        if not points.size:
            self._runner.warn(
                tr("The change map has no changed pixel where both images are valid, so there are no kinds."),
                "no-changed-pixels",
            )
            return np.zeros((0, self.scene.bands))
        centres = self._runner.call(lambda: cluster_directions(points, count))
        if len(centres) < count:
            self._runner.warn(
                tr("The changes have only {0} distinct direction(s), so there are no more kinds.").format(len(centres)),
                "too-few-change-types",
            )
        return centres

    def classify(self, centres: Array, writer: RasterWriter) -> Array:
        """Write the classes. Returns each kind's pixels, area, and sum of change in every band."""
        grid = self._mapped.grid

        def classify(window: Window) -> tuple[Array, Array]:
            classes, vectors, points = self._read(window)
            if not points.size:
                return classes, np.zeros(1)
            changed, kind = classes == CHANGED, nearest_centre(points, centres)
            areas = grid.pixel_areas(window)[changed] if grid.has_ellipsoid else np.zeros(len(kind))
            classes[changed] = kind + 1
            return classes, np.transpose([np.bincount(kind, part, len(centres)) for part in (None, areas, *vectors)])

        self._runner.step(tr("Writing the kinds"), 0.9)
        totals = np.zeros((len(centres), 2 + self.scene.bands))
        for window, (classes, sums) in zip(self._windows, self._runner.map(classify, self._windows, self._memory)):
            writer.write(window, classes)
            totals += sums
        return totals
