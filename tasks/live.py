"""A map while it is being corrected: it stays open, learns each new set of examples, and draws any view of itself."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..core import engine
from ..core.base.messages import tr
from ..core.base.runner import TILE_ALIGNMENT, Runner, job_bytes
from ..core.base.scene import NODATA, Array, Shape, Thumbnail, Whole, Window, stride_for, tiling
from ..core.methods.refine import RefineModel
from ..core.methods.refine.advice import advice
from ..core.methods.refine.examples import Screening, UserExamples
from ..core.methods.refine.lesson import Places
from ..core.methods.refine.looks import BLOCK, Blocks
from ..core.refinement import Study
from ..rasters.binary import ScoredMap
from ..rasters.pair import RasterScene
from ..reports.figures import Stretch
from .examples import Feature, examples_on

_OVERVIEW_BLOCKS = 500_000
_MOST_AT_ONCE = 4 * 2**20  # Pixels that are mapped exactly within about half a second
_FINE_ENOUGH = 1.5  # Screen pixels for each of the overview's


class Screen(NamedTuple):
    """Its `shape`, and where it lies in the map's CRS: a `lattice` (x and y, rows, columns) from edge to edge."""

    shape: Shape
    lattice: Array


class View(NamedTuple):
    """Both dates as (rows, columns, RGBA) bytes, and the map."""

    before: Array
    after: Array
    change: Array


class LiveMap:
    """Call it from one thread at a time. It gives the very map that `Refinement.run` writes."""

    def __init__(self, scene: RasterScene, first_map: ScoredMap, options: engine.Options, runner: Runner) -> None:
        self.grid, self._bands = scene.grid, scene.picture_bands
        self._study = Study.of(scene, first_map, options, runner)
        self._overview = _Overview.of(self._study, self._bands, runner)
        both_dates = np.hstack([image[:, self._overview.imaged] for image in self._overview.dates])
        self._stretch = Stretch.fit(both_dates, scene.records[0].calibrated)
        self._examples, self._lesson = UserExamples([]), self._study.lesson([], runner)

    def teach(self, features: Sequence[Feature], runner: Runner) -> Screening:
        """These examples take the place of all earlier ones."""
        examples = examples_on(self.grid, features)
        screening = examples.screened(self._study.scene.first_map, self.grid.shape, runner)
        self._examples, self._lesson = examples, self._study.lesson(screening.clicks, runner)
        return screening

    def advice(self) -> Array:
        """Places in the map's CRS as (x and y, n), from the most instructive to the least."""
        return self.grid.to_map(np.floor(advice(self._lesson, self._overview.places)[::-1]) + 0.5)

    def views(self, screen: Screen, runner: Runner) -> Iterator[View]:
        """Of a wide area first a rough one, from the overview; and then the exact one, if that would look different."""
        nodes = self.grid.to_pixels(screen.lattice.reshape(2, -1))[::-1]  # As rows and columns of the map
        pixels = _interpolated(nodes.reshape(screen.lattice.shape), screen)
        inside = np.logical_and.reduce((pixels >= 0) & (pixels < np.reshape(self.grid.shape, (2, 1, 1))))
        if not inside.any():
            nothing = np.zeros((*screen.shape, 4), np.uint8)
            yield View(nothing, nothing, np.full(screen.shape, NODATA, np.uint8))
            return
        rows, columns = (axis[inside].astype(np.intp) for axis in pixels)
        top, left = (int(axis.min()) // TILE_ALIGNMENT * TILE_ALIGNMENT for axis in (rows, columns))
        window = Window(top, left, int(rows.max()) + 1, int(columns.max()) + 1)
        stride = max(round(np.sqrt(window.size / len(rows))), 1)
        if window.size > _MOST_AT_ONCE:
            step = self._overview.step
            yield _on_screen(self._rough(), rows // step, columns // step, inside)
            if step <= _FINE_ENOUGH * stride:
                return
        exact = self._exact(window, stride, runner)
        yield _on_screen(exact, (rows - top) // stride, (columns - left) // stride, inside)

    def _rough(self) -> View:
        dates, imaged, places, _ = self._overview
        change = np.full(imaged.shape, NODATA, np.uint8)
        change[imaged] = places.priors + self._lesson.corrections(places) > 0
        return self._view(dates, change)

    def _exact(self, window: Window, stride: int, runner: Runner) -> View:
        fitted = self._study.fitted(self._lesson, self._examples)
        change, planes = Thumbnail(window.shape, stride), Thumbnail(window.shape, stride)
        for tile in engine.predict(fitted, runner, engine.Extras(stride=stride, bands=self._bands), Whole(window)):
            change.add(tile.window, tile.change)
            if tile.preview is not None:
                planes.place(tile.window, tile.preview[:-1])
        dates = np.split(planes.pixels, 2) if planes.pixels.size else np.zeros((2, 1, *change.pixels.shape))
        return self._view(dates, change.pixels)

    def _view(self, dates: Sequence[Array] | Array, change: Array) -> View:
        before, after = ((255 * self._stretch.picture(image, change != NODATA)).astype(np.uint8) for image in dates)
        return View(before, after, change)


class _Overview(NamedTuple):
    """A block for every `step` pixels of the scene: its bands to show, whether it is `imaged`, and if so its place."""

    dates: list[Array]
    imaged: Array
    places: Places
    step: int

    @classmethod
    def of(cls, study: Study, bands: Sequence[int], runner: Runner) -> _Overview:
        runner.step(tr("Making an overview"), 1)
        scene, halo = study.scene, RefineModel.halo
        in_blocks, side = _in_blocks(Window.whole(scene.shape)).shape, runner.tile_side(scene.bands, halo)
        stride, windows = stride_for(in_blocks, _OVERVIEW_BLOCKS), tiling(scene.shape, side)
        thumbnails = [Thumbnail(in_blocks, stride) for _ in range(3 + len(Places._fields))]
        job, memory = partial(_overview_tile, study, bands, stride), job_bytes(side + 2 * halo, scene.bands)
        for window, parts in zip(windows, runner.map(job, windows, memory)):
            for thumbnail, part in zip(thumbnails, parts):
                thumbnail.place(_in_blocks(window), part)
        before, after, imaged, *planes = (thumbnail.pixels for thumbnail in thumbnails)
        return cls([before, after], imaged, Places(*planes).in_a_row(imaged), stride * BLOCK)


def _overview_tile(study: Study, bands: Sequence[int], stride: int, window: Window) -> list[Array]:
    tile = study.scene.read(window.grown(RefineModel.halo).clipped(study.scene.shape))
    blocks, inner = Blocks.of(tile.images), _in_blocks(window).within(_in_blocks(tile.window))
    places = study.describer.places(tile, blocks, study.describer.prior(tile))
    planes = blocks.before[list(bands)], blocks.after[list(bands)], blocks.imaged, *places
    return [Thumbnail.pick(_in_blocks(window), plane[inner], stride) for plane in planes]


def _in_blocks(window: Window) -> Window:
    return Window(*(-(-edge // BLOCK) for edge in window))


def _interpolated(lattice: Array, screen: Screen) -> Array:
    """From the nodes of a lattice to the centre of each of the screen's pixels."""
    for axis, side in enumerate(screen.shape, 1):
        nodes = (np.arange(side) + 0.5) / side * (lattice.shape[axis] - 1)
        lower = nodes.astype(int)
        shares = np.expand_dims(nodes - lower, 2 - axis)
        lattice = lattice.take(lower, axis) * (1 - shares) + lattice.take(lower + 1, axis) * shares
    return lattice


def _on_screen(view: View, rows: Array, columns: Array, inside: Array) -> View:
    """`rows` and `columns` say which of the view's pixels each of the screen's `inside` the map shows."""
    indices = rows * view.change.shape[1] + columns
    change, pictures = np.full(inside.shape, NODATA, np.uint8), np.zeros((2, *inside.shape), np.uint32)
    change[inside] = view.change.take(indices)
    for picture, source in zip(pictures, (view.before, view.after)):
        picture[inside] = source.view(np.uint32).take(indices)  # Four bytes at a time
    before, after = pictures[..., None].view(np.uint8)
    return View(before, after, change)
