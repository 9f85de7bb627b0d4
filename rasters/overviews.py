"""Reads large satellite products from their JPEG 2000 levels or overviews, which take a fraction of the time to decode.

Other files are always read in full. Their overviews may be older than their pixels, even in a Cloud Optimized GeoTIFF,
and do not show thin gaps, which only a product also flags in its quality layer.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace

import numpy as np

from ..core.base.types import Array
from ..core.base.windows import Window
from ..core.numerics.filters import block_mean, correlate_separable
from ..core.numerics.matrices import fast_clip
from ..core.overviews import Overviews
from ..core.preprocess.sampling import max_sample_pixels
from .alignment import AlignedRaster, read_zoomed
from .image import Image
from .pair import RasterScene
from .reading.raster import Raster
from .scratch_copies import copy_file

_COARSE_FACTOR = 8
_MIN_SCENE_SAMPLES = 16  # A smaller scene's sample needs most of its blocks, and a finer overview to be chosen on.
_TEST_SIDE = 64  # Pixels
# The mean of a pixel and of the point halfway to the next, which cubic convolution gives as (-1, 9, 9, -1) / 16
_CENTRING_TAPS = (np.array([0, 0, 16, 0, 0]) + np.array([0, -1, 9, 9, -1])) / 32


@dataclass(frozen=True)
class OverviewCache:
    """A `RasterCache` that enlarges a file's overview. That blurs the edges of NoData, so the file serves those."""

    file: Raster
    overview: Raster
    factor: int

    def covers(self, window: Window) -> bool:
        """Return True, as it reads any window."""
        return True

    def read(self, window: Window) -> tuple[Array, Array]:
        """Return the values and the validity mask of a window of the file."""
        read = self._read_centred if self.file.is_jpeg_2000 and self.factor == 2 else self._read_extended
        values, valid = read_zoomed(read, window, self.factor)
        return (values, valid) if valid.all() else self.file.read_raw(window)

    def _read_extended(self, window: Window) -> tuple[Array, Array]:
        """Read the overview, and repeat its edge beyond it. Its size may have been rounded down."""
        rows, columns = self.overview.grid.shape
        reaching_in = window._replace(top=min(window.top, rows - 1), left=min(window.left, columns - 1))
        inside = reaching_in.clipped((rows, columns))
        values, valid = self.overview.read(inside)
        top = max(-window.top, 0)
        left = max(-window.left, 0)
        padding = (top, window.shape[0] - inside.shape[0] - top), (left, window.shape[1] - inside.shape[1] - left)
        return np.pad(values, ((0, 0), *padding), "edge"), np.pad(valid, padding, "edge")

    def _read_centred(self, window: Window) -> tuple[Array, Array]:
        """Read a JPEG 2000 level, whose pixels lie on the first of each two, and move them to the middle of those."""
        outer = window.padded(len(_CENTRING_TAPS) // 2)
        values, valid = self._read_extended(outer)
        centred = correlate_separable(values.astype(np.float32), _CENTRING_TAPS)[window.slices_in(outer)]
        clipped = fast_clip(centred, values.min(), values.max())  # An overshoot could become the NoData value.
        return clipped.astype(values.dtype), np.full(window.shape, valid.all())


def open_overviews(scene: RasterScene, stack: ExitStack) -> Overviews | None:
    """Return less detailed versions of a scene, or None if it is small or no file has overviews that can be used."""
    is_small = Window.whole(scene.shape).size < _MIN_SCENE_SAMPLES * max_sample_pixels(scene.bands)
    if is_small or scene.date_groups:  # A sample from few blocks could miss a group.
        return None
    images = scene.before, scene.after
    levels = {file: _list_levels(file, stack) for image in images if _may_reduce(image) for file in image.raster.files}
    if not any(levels.values()):
        return None

    def reduce_scene(factor: int) -> RasterScene:
        before, after = (_reduce_image(image, factor, levels, stack) for image in images)
        return replace(scene, before=before, after=after)

    block_side = max(file.block_shape[0] for file in levels if levels[file])
    return Overviews(reduce_scene(2), reduce_scene(_COARSE_FACTOR), block_side)


def _may_reduce(image: AlignedRaster[Image]) -> bool:
    """Return whether an image is a product as its provider made it, and is not warped."""
    return image.offset is not None and image.raster.is_described_by_provider


def _reduce_image(
    image: AlignedRaster[Image], factor: int, levels: Mapping[Raster, dict[int, int]], stack: ExitStack
) -> AlignedRaster[Image]:
    """Return an image whose files are read from their coarsest overviews that reduce it by at most `factor`."""

    def reduce_file(aligned: AlignedRaster[Raster]) -> Raster:
        file = aligned.raster
        factors = [own for own in levels.get(file, ()) if own * aligned.zoom * image.zoom <= factor]
        if not factors or aligned.offset is None:
            return file
        overview = open_overview(file, levels[file][max(factors)], stack)
        if file.cache:  # Like the file itself, which has no copy on a cluster
            copy_file(overview, Window.whole(overview.grid.shape), stack)
        view = file.view(file.band_numbers)
        view.cache = OverviewCache(file, overview, max(factors))
        return view

    return replace(image, raster=replace(image.raster, reader=image.raster.reader.with_files(reduce_file)))


def _list_levels(file: Raster, stack: ExitStack) -> dict[int, int]:
    """Return the level of each of a file's overviews by its factor, or none if they could hide a small event."""
    is_stretched = any(side % 2 for side in file.grid.shape)  # Its pixels then drift against those of the file.
    if file.has_mask or file.has_palette or is_stretched:
        return {}
    levels = {factor: level for level, factor in enumerate(file.list_own_overviews())}
    is_usable = 2 in levels and (file.is_jpeg_2000 or _is_averaged(file, open_overview(file, levels[2], stack)))
    return levels if is_usable else {}


def open_overview(file: Raster, level: int, stack: ExitStack) -> Raster:
    """Open one of a file's overviews, counted from 0, with the same bands. `stack` closes it."""
    options = *file.source.open_options, f"OVERVIEW_LEVEL={level}"
    source = replace(file.source, open_options=options, bands=tuple(file.band_numbers))
    return stack.enter_context(closing(Raster(source)))


def _is_averaged(file: Raster, half: Raster) -> bool:
    """Return whether an overview of half the resolution is near the means of the file's pixels, at three places.

    One that takes every other pixel, or that is compressed with much loss, may not show a narrow event.
    """
    errors = np.zeros(2)
    for fraction in (0.25, 0.5, 0.75):
        top, left = (int(side * fraction) // _TEST_SIDE * _TEST_SIDE for side in half.grid.shape)
        window = Window(top, left, top + _TEST_SIDE, left + _TEST_SIDE).clipped(half.grid.shape)
        values, valid = file.read(Window(*(2 * edge for edge in window)).clipped(file.grid.shape))
        if valid.all():
            means = block_mean(values, 2)
            errors += [np.abs(image - means).mean() for image in (half.read(window)[0], values[:, ::2, ::2])]
    overview_error, subsampling_error = errors
    return bool(overview_error < subsampling_error / 2)
