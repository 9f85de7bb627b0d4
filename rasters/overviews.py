"""Reads a large scene from its files' overviews or JPEG 2000 levels, which take a fraction of the time to decode."""

from __future__ import annotations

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
_CENTRING_TAPS = np.array([0, -1, 25, 9, -1]) / 32  # The mean of a pixel, and of the cubic interpolation beside it


@dataclass(frozen=True)
class _OverviewCache:
    """A `RasterCache` that enlarges a file's overview. That blurs the edges of NoData, so the file serves those."""

    file: Raster
    overview: Raster
    factor: int

    def covers(self, window: Window) -> bool:
        """Return True, as it reads any window."""
        return True

    def read(self, window: Window) -> tuple[Array, Array]:
        """Return the values and the validity mask of a window of the file."""
        read = self._read_centred if self.file.is_jpeg_2000 and self.factor == 2 else self.overview.read
        values, valid = read_zoomed(read, window, self.factor)
        return (values, valid) if valid.all() else self.file.read_raw(window)

    def _read_centred(self, window: Window) -> tuple[Array, Array]:
        """Read a JPEG 2000 level, whose pixels lie on the first of each two, and move them to the middle of those."""
        outer = window.padded(len(_CENTRING_TAPS) // 2).clipped(self.overview.grid.shape)
        values, valid = self.overview.read(outer)
        centred = correlate_separable(values.astype(np.float32), _CENTRING_TAPS)[window.slices_in(outer)]
        clipped = fast_clip(centred, values.min(), values.max())  # An overshoot could become the NoData value.
        return clipped.astype(values.dtype), np.full(window.shape, valid.all())


def open_overviews(scene: RasterScene, stack: ExitStack) -> Overviews | None:
    """Return less detailed versions of a scene, or None if it is small or no file has overviews that can be used."""
    if Window.whole(scene.shape).size < _MIN_SCENE_SAMPLES * max_sample_pixels(scene.bands):
        return None
    # A warped image blurs its holes, and untagged fill is recognised by exact values.
    images = [
        one for one in (scene.before, scene.after) if one.offset is not None and one.raster.metadata.fill.is_empty
    ]
    levels = {file: _list_levels(file, stack) for image in images for file in image.raster.files}
    if not any(levels.values()):
        return None

    def reduce_file(aligned: AlignedRaster[Raster], max_factor: int) -> Raster:
        file = aligned.raster
        factors = [factor for factor in levels[file] if factor * aligned.zoom <= max_factor]
        if not factors or aligned.offset is None:
            return file
        overview = _open_overview(file, levels[file][max(factors)], stack)
        if file.cache:
            copy_file(overview, Window.whole(overview.grid.shape), stack)
        view = file.view(file.band_numbers)
        view.cache = _OverviewCache(file, overview, max(factors))
        return view

    def reduce_image(image: AlignedRaster[Image], max_factor: int) -> AlignedRaster[Image]:
        if not any(image is one for one in images):
            return image
        reader = image.raster.reader.with_files(lambda aligned: reduce_file(aligned, max_factor // image.zoom))
        return replace(image, raster=replace(image.raster, reader=reader))

    half, coarse = (
        replace(scene, before=reduce_image(scene.before, factor), after=reduce_image(scene.after, factor))
        for factor in (2, _COARSE_FACTOR)
    )
    return Overviews(half, coarse, max(file.block_shape[0] for file in levels if levels[file]))


def _list_levels(file: Raster, stack: ExitStack) -> dict[int, int]:
    """Return the level of each of a file's overviews by its factor, or none if they could hide a small event."""
    if file.has_mask or file.has_palette:
        return {}
    levels = {factor: level for level, factor in enumerate(file.list_own_overviews())}
    is_usable = 2 in levels and (file.is_jpeg_2000 or _is_averaged(file, _open_overview(file, levels[2], stack)))
    return levels if is_usable else {}


def _open_overview(file: Raster, level: int, stack: ExitStack) -> Raster:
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
