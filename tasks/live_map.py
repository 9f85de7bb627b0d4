"""A map while it is being corrected: it stays open, learns each new set of examples, and draws any view of itself."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..core import pipeline
from ..core.base import options as engine
from ..core.base.messages import tr
from ..core.base.runner import TILE_ALIGNMENT, Runner, estimate_tile_bytes
from ..core.base.types import NODATA, Array, Shape
from ..core.base.windows import RectangularRegion, Thumbnail, Window, thumbnail_stride, tile_windows
from ..core.methods.refine.block_features import FEATURE_BLOCK_SIDE, BlockMeans, FeatureVectors
from ..core.methods.refine.gaussian_process import rank_queries
from ..core.methods.refine.refine_model import RefineModel
from ..core.methods.refine.user_examples import ExampleSelection, UserExamples
from ..core.refine_pipeline import RefineContext
from ..rasters.binary_map import ChangeMapWithScore
from ..rasters.pair import RasterScene
from .refinement import ExampleFeature, rasterise_examples
from .reports.figures import ContrastStretch

_OVERVIEW_BLOCKS = 500_000
_MAX_EXACT_PIXELS = 4 * 2**20  # Pixels that are mapped exactly within about half a second
_FINE_ENOUGH = 1.5  # Screen pixels for each of the overview's


class Viewport(NamedTuple):
    """Its `shape`, and where it lies in the map's CRS: a `lattice` (x and y, rows, columns) from edge to edge."""

    shape: Shape
    control_points: Array


class RenderedView(NamedTuple):
    """Both dates as (rows, columns, RGBA) bytes, and the map."""

    before: Array
    after: Array
    change: Array


class LiveMap:
    """Call it from one thread at a time. It gives the very map that `Refinement.run` writes."""

    def __init__(
        self, scene: RasterScene, first_map: ChangeMapWithScore, options: engine.Options, runner: Runner
    ) -> None:
        self.grid, self._bands = scene.grid, scene.display_bands
        self._study = RefineContext.from_map(scene, first_map, options, runner)
        self._overview = _Overview.of(self._study, self._bands, runner)
        both_dates = np.hstack([image[:, self._overview.imaged] for image in self._overview.dates])
        self._stretch = ContrastStretch.fit(both_dates, scene.metadata[0].calibrated)
        self._examples, self._lesson = UserExamples([]), self._study.fit_posterior([], runner)

    def fit(self, features: Sequence[ExampleFeature], runner: Runner) -> ExampleSelection:
        """These examples take the place of all earlier ones."""
        examples = rasterise_examples(self.grid, features)
        screening = examples.select_training_pixels(self._study.scene.input_map, self.grid.shape, runner)
        self._examples, self._lesson = examples, self._study.fit_posterior(screening.training_pixels, runner)
        return screening

    def suggest_locations(self) -> Array:
        """Places in the map's CRS as (x and y, n), from the most instructive to the least."""
        return self.grid.to_map(np.floor(rank_queries(self._lesson, self._overview.places)[::-1]) + 0.5)

    def render(self, screen: Viewport, runner: Runner) -> Iterator[RenderedView]:
        """Of a wide area first a rough one, from the overview; and then the exact one, if that would look different."""
        nodes = self.grid.to_pixels(screen.control_points.reshape(2, -1))[::-1]  # As rows and columns of the map
        pixels = _interpolated(nodes.reshape(screen.control_points.shape), screen)
        inside = np.logical_and.reduce((pixels >= 0) & (pixels < np.reshape(self.grid.shape, (2, 1, 1))))
        if not inside.any():
            nothing = np.zeros((*screen.shape, 4), np.uint8)
            yield RenderedView(nothing, nothing, np.full(screen.shape, NODATA, np.uint8))
            return
        rows, columns = (axis[inside].astype(np.intp) for axis in pixels)
        top, left = (int(axis.min()) // TILE_ALIGNMENT * TILE_ALIGNMENT for axis in (rows, columns))
        window = Window(top, left, int(rows.max()) + 1, int(columns.max()) + 1)
        stride = max(round(np.sqrt(window.size / len(rows))), 1)
        if window.size > _MAX_EXACT_PIXELS:
            step = self._overview.step
            yield _on_screen(self._rough(), rows // step, columns // step, inside)
            if step <= _FINE_ENOUGH * stride:
                return
        exact = self._exact(window, stride, runner)
        yield _on_screen(exact, (rows - top) // stride, (columns - left) // stride, inside)

    def _rough(self) -> RenderedView:
        dates, imaged, places, _ = self._overview
        change = np.full(imaged.shape, NODATA, np.uint8)
        change[imaged] = places.priors + self._lesson.predict_corrections(places) > 0
        return self._view(dates, change)

    def _exact(self, window: Window, stride: int, runner: Runner) -> RenderedView:
        fitted = self._study.build_model(self._lesson, self._examples)
        change, planes = Thumbnail(window.shape, stride), Thumbnail(window.shape, stride)
        for tile in pipeline.predict(
            fitted,
            runner,
            pipeline.ExtraOutputs(preview_stride=stride, preview_bands=self._bands),
            RectangularRegion(window),
        ):
            change.add(tile.window, tile.change)
            if tile.preview is not None:
                planes.paste(tile.window, tile.preview[:-1])
        dates = np.split(planes.pixels, 2) if planes.pixels.size else np.zeros((2, 1, *change.pixels.shape))
        return self._view(dates, change.pixels)

    def _view(self, dates: Sequence[Array] | Array, change: Array) -> RenderedView:
        before, after = ((255 * self._stretch.to_rgba(image, change != NODATA)).astype(np.uint8) for image in dates)
        return RenderedView(before, after, change)


class _Overview(NamedTuple):
    """A block for every `step` pixels of the scene: its bands to show, whether it is `imaged`, and if so its place."""

    dates: list[Array]
    imaged: Array
    places: FeatureVectors
    step: int

    @classmethod
    def of(cls, study: RefineContext, bands: Sequence[int], runner: Runner) -> _Overview:
        runner.step(tr("Making an overview"), 1)
        scene, halo = study.scene, RefineModel.halo
        in_blocks, side = _in_blocks(Window.whole(scene.shape)).shape, runner.tile_side(scene.bands, halo)
        stride, windows = thumbnail_stride(in_blocks, _OVERVIEW_BLOCKS), tile_windows(scene.shape, side)
        thumbnails = [Thumbnail(in_blocks, stride) for _ in range(3 + len(FeatureVectors._fields))]
        job, memory = partial(_overview_tile, study, bands, stride), estimate_tile_bytes(side + 2 * halo, scene.bands)
        for window, parts in zip(windows, runner.map(job, windows, memory)):
            for thumbnail, part in zip(thumbnails, parts):
                thumbnail.paste(_in_blocks(window), part)
        before, after, imaged, *planes = (thumbnail.pixels for thumbnail in thumbnails)
        return cls([before, after], imaged, FeatureVectors(*planes).compress(imaged), stride * FEATURE_BLOCK_SIDE)


def _overview_tile(study: RefineContext, bands: Sequence[int], stride: int, window: Window) -> list[Array]:
    tile = study.scene.read(window.padded(RefineModel.halo).clipped(study.scene.shape))
    blocks, inner = BlockMeans.from_tile(tile.images), _in_blocks(window).slices_in(_in_blocks(tile.window))
    places = study.extractor.extract(tile, blocks, study.extractor.compute_prior(tile))
    planes = blocks.before[list(bands)], blocks.after[list(bands)], blocks.has_data, *places
    return [Thumbnail.subsample(_in_blocks(window), plane[inner], stride) for plane in planes]


def _in_blocks(window: Window) -> Window:
    return Window(*(-(-edge // FEATURE_BLOCK_SIDE) for edge in window))


def _interpolated(lattice: Array, screen: Viewport) -> Array:
    """From the nodes of a lattice to the centre of each of the screen's pixels."""
    for axis, side in enumerate(screen.shape, 1):
        nodes = (np.arange(side) + 0.5) / side * (lattice.shape[axis] - 1)
        lower = nodes.astype(int)
        shares = np.expand_dims(nodes - lower, 2 - axis)
        lattice = lattice.take(lower, axis) * (1 - shares) + lattice.take(lower + 1, axis) * shares
    return lattice


def _on_screen(view: RenderedView, rows: Array, columns: Array, inside: Array) -> RenderedView:
    """`rows` and `columns` say which of the view's pixels each of the screen's `inside` the map shows."""
    indices = rows * view.change.shape[1] + columns
    change, pictures = np.full(inside.shape, NODATA, np.uint8), np.zeros((2, *inside.shape), np.uint32)
    change[inside] = view.change.take(indices)
    for picture, source in zip(pictures, (view.before, view.after)):
        picture[inside] = source.view(np.uint32).take(indices)  # Four bytes at a time
    before, after = pictures[..., None].view(np.uint8)
    return RenderedView(before, after, change)
