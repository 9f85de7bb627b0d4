"""Keeps a map open while it is corrected in the panel: refits it to each new set of examples, and renders any view."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..core import pipeline
from ..core.base.messages import tr
from ..core.base.runner import TILE_ALIGNMENT, Runner, estimate_tile_bytes
from ..core.base.types import NODATA, Array, Shape
from ..core.base.windows import RectangularRegion, Thumbnail, Window, thumbnail_stride, tile_windows
from ..core.methods.refine.block_features import FEATURE_BLOCK_SIDE, BlockMeans, FeatureVectors
from ..core.methods.refine.gaussian_process import rank_queries
from ..core.methods.refine.refine_model import RefineModel
from ..core.methods.refine.user_examples import ExampleSelection, UserExamples
from ..core.refine_pipeline import RefineContext
from .refinement import OpenMap
from .reports.figures import ContrastStretch
from .vector_examples import ExampleFeature, rasterise_examples

_MAX_OVERVIEW_BLOCKS = 500_000
_MAX_EXACT_PIXELS = 4 * 2**20  # So many can be predicted at full resolution in about half a second.
_MAX_OVERVIEW_MAGNIFICATION = 1.5  # Screen pixels per overview pixel, up to which the overview alone is shown


class Viewport(NamedTuple):
    """The canvas's `shape` in screen pixels, and where it lies in the map's CRS.

    `control_points` is (x and y, rows, columns): a regular grid of points that spans the canvas from edge to edge.
    """

    shape: Shape
    control_points: Array


class RenderedView(NamedTuple):
    """Both dates as (rows, columns, RGBA) bytes, and the corrected map's classes as (rows, columns)."""

    before: Array
    after: Array
    change: Array


class LiveMap:
    """The corrected map for the current examples, identical to what `Refinement.run` writes. It is not thread-safe."""

    def __init__(self, opened: OpenMap, runner: Runner) -> None:
        scene = opened.scene
        self.grid = scene.grid
        self._bands = scene.display_bands
        self._context = opened.analysed.build_context(runner)
        self._original_map = opened.analysed.original.input_map
        self._overview = _build_overview(self._context, self._bands, runner)
        both_dates = np.hstack([image[:, self._overview.has_data] for image in self._overview.dates])
        self._stretch = ContrastStretch.fit(both_dates, scene.metadata[0].calibrated)
        self._examples = UserExamples([])
        self._posterior = self._context.fit_posterior([], runner)

    def fit(self, features: Sequence[ExampleFeature], runner: Runner) -> ExampleSelection:
        """Refit the Gaussian process to these examples, which replace all earlier ones."""
        examples = rasterise_examples(self.grid, features)
        selection = examples.select_training_pixels(self._original_map, self.grid.shape, runner)
        self._posterior = self._context.fit_posterior(selection.training_pixels, runner)
        self._examples = examples  # Only now, so that a cancelled fit leaves the two consistent
        return selection

    def suggest_locations(self) -> Array:
        """Return pixel centres to label next, as (x and y, n) in the map's CRS, with the most informative first."""
        columns_and_rows = rank_queries(self._posterior, self._overview.vectors)[::-1]
        return self.grid.to_map(np.floor(columns_and_rows) + 0.5)

    def render(self, viewport: Viewport, runner: Runner) -> Iterator[RenderedView]:
        """Yield the view at the viewport's size.

        A large area first comes from the overview, and then at full resolution only if that would look different.
        """
        control_points = viewport.control_points
        control_pixels = self.grid.to_pixels(control_points.reshape(2, -1))[::-1]  # As rows and columns of the map
        pixels = _interpolate_to_screen(control_pixels.reshape(control_points.shape), viewport.shape)
        inside = np.logical_and.reduce((pixels >= 0) & (pixels < np.reshape(self.grid.shape, (2, 1, 1))))
        if not inside.any():
            transparent = np.zeros((*viewport.shape, 4), np.uint8)
            yield RenderedView(transparent, transparent, np.full(viewport.shape, NODATA, np.uint8))
            return
        rows, columns = (axis[inside].astype(np.intp) for axis in pixels)
        top, left = (int(axis.min()) // TILE_ALIGNMENT * TILE_ALIGNMENT for axis in (rows, columns))
        window = Window(top, left, int(rows.max()) + 1, int(columns.max()) + 1)
        stride = max(round(np.sqrt(window.size / len(rows))), 1)  # Map pixels per screen pixel
        if window.size > _MAX_EXACT_PIXELS:
            block_step = self._overview.step
            yield _resample_to_screen(self._render_overview(), rows // block_step, columns // block_step, inside)
            if block_step <= _MAX_OVERVIEW_MAGNIFICATION * stride:
                return
        exact = self._render_exact(window, stride, runner)
        yield _resample_to_screen(exact, (rows - top) // stride, (columns - left) // stride, inside)

    def _render_overview(self) -> RenderedView:
        """Render the whole scene approximately, with one pixel for each block of the overview."""
        dates, has_data, vectors, _ = self._overview
        change = np.full(has_data.shape, NODATA, np.uint8)
        change[has_data] = vectors.priors + self._posterior.predict_residuals(vectors) > 0
        return self._build_view(dates, change)

    def _render_exact(self, window: Window, stride: int, runner: Runner) -> RenderedView:
        """Predict a window at full resolution, and render every `stride`-th pixel of it."""
        fitted = self._context.build_model(self._posterior, self._examples)
        extras = pipeline.ExtraOutputs(preview_stride=stride, preview_bands=self._bands)
        change = Thumbnail(window.shape, stride)
        bands = Thumbnail(window.shape, stride)
        for tile in pipeline.predict(fitted, runner, extras, RectangularRegion(window)):
            change.add(tile.window, tile.change)
            if tile.preview is not None:
                bands.paste(tile.window, tile.preview[:-1])
        dates = np.split(bands.pixels, 2) if bands.pixels.size else np.zeros((2, 1, *change.pixels.shape))
        return self._build_view(dates, change.pixels)

    def _build_view(self, dates: Sequence[Array] | Array, change: Array) -> RenderedView:
        """Stretch both dates to RGBA bytes, transparent where the map is nodata."""
        before, after = ((255 * self._stretch.to_rgba(image, change != NODATA)).astype(np.uint8) for image in dates)
        return RenderedView(before, after, change)


class _Overview(NamedTuple):
    """A regular subsample of the scene's feature blocks, one for every `step` pixels along each axis.

    `dates` holds both dates' display bands, and `vectors` the feature vectors of the blocks in `has_data`.
    """

    dates: list[Array]
    has_data: Array
    vectors: FeatureVectors
    step: int


def _build_overview(context: RefineContext, bands: Sequence[int], runner: Runner) -> _Overview:
    """Compute the overview in one pass over the scene's tiles."""
    runner.step(tr("Building an overview"), 1)
    scene = context.scene
    block_shape = _to_blocks(Window.whole(scene.shape)).shape
    stride = thumbnail_stride(block_shape, _MAX_OVERVIEW_BLOCKS)
    tile_side = runner.tile_side(scene.bands, RefineModel.halo)
    tile_bytes = estimate_tile_bytes(tile_side + 2 * RefineModel.halo, scene.bands)
    windows = tile_windows(scene.shape, tile_side)
    job = partial(_read_overview_tile, context, bands, stride)
    thumbnails = [Thumbnail(block_shape, stride) for _ in ("before", "after", "has_data", *FeatureVectors._fields)]
    for window, arrays in zip(windows, runner.map(job, windows, tile_bytes)):
        for thumbnail, array in zip(thumbnails, arrays):
            thumbnail.paste(_to_blocks(window), array)
    before, after, has_data, *vector_arrays = (thumbnail.pixels for thumbnail in thumbnails)
    vectors = FeatureVectors(*vector_arrays).compress(has_data)
    return _Overview([before, after], has_data, vectors, stride * FEATURE_BLOCK_SIDE)


def _read_overview_tile(context: RefineContext, bands: Sequence[int], stride: int, window: Window) -> list[Array]:
    """Return a window's display bands of both dates, data mask and feature vectors, at every `stride`-th block."""
    tile = context.scene.read(window.padded(RefineModel.halo).clipped(context.scene.shape))
    blocks = BlockMeans.from_tile(tile.images)
    vectors = context.extractor.extract(tile, blocks, context.extractor.compute_prior(tile))
    arrays = blocks.before[list(bands)], blocks.after[list(bands)], blocks.has_data, *vectors
    inner = _to_blocks(window).slices_in(_to_blocks(tile.window))
    return [Thumbnail.subsample(_to_blocks(window), array[inner], stride) for array in arrays]


def _to_blocks(window: Window) -> Window:
    """Convert a window from pixels to feature blocks, rounding up."""
    return Window(*(-(-edge // FEATURE_BLOCK_SIDE) for edge in window))


def _interpolate_to_screen(values: Array, shape: Shape) -> Array:
    """Interpolate bilinearly from the control points, (2, rows, columns), to the screen's pixels, (2, *shape)."""
    for axis, side in enumerate(shape, 1):
        positions = (np.arange(side) + 0.5) / side * (values.shape[axis] - 1)
        lower = positions.astype(int)
        weights = np.expand_dims(positions - lower, 2 - axis)
        values = values.take(lower, axis) * (1 - weights) + values.take(lower + 1, axis) * weights
    return values


def _resample_to_screen(view: RenderedView, rows: Array, columns: Array, inside: Array) -> RenderedView:
    """Resample a view by nearest neighbour. The screen's pixels `inside` the map show its `rows` and `columns`."""
    indices = rows * view.change.shape[1] + columns
    change = np.full(inside.shape, NODATA, np.uint8)
    change[inside] = view.change.take(indices)
    images = np.zeros((2, *inside.shape), np.uint32)
    for image, source in zip(images, (view.before, view.after)):
        image[inside] = source.view(np.uint32).take(indices)  # All four bytes of a pixel at once
    before, after = images[..., None].view(np.uint8)
    return RenderedView(before, after, change)
