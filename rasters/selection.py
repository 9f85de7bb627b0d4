"""Selects the pixels to use: those in the area of interest and the extent that no mask or quality band excludes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

from ..core.base.messages import tr
from ..core.base.runner import Runner
from ..core.base.types import Array
from ..core.base.windows import Window
from ..core.metadata.quality_flags import MaskReason
from .alignment import AlignedRaster, HasGrid, resolve_grid
from .image import Image
from .masks import Mask, open_quality_masks, read_masked_pixels
from .reading.grid import Grid
from .reading.source import Source
from .scratch_copies import copy_files_if_slow
from .vector import Geometries

_MAX_MASKED_FRACTION = 0.7  # A mask that excludes more gets a warning.


@dataclass(frozen=True)
class PixelSelection:
    """Holds the settings that select pixels. `area` and `extent` are in the first image's CRS."""

    masks: Sequence[Source] = ()
    area: Sequence[bytes] | None = None  # WKB polygons
    extent: tuple[float, float, float, float] | None = None  # West, south, east, north
    use_quality_layers: bool = True
    guess: bool = True  # Whether NoData, scaling and mask encodings may be auto-detected from pixel values

    @property
    def areas(self) -> list[Geometries]:
        """The area and the extent, as far as they are set. A pixel must lie in both."""
        areas = []
        if self.area is not None:
            areas.append(Geometries(self.area))
        if self.extent:
            areas.append(Geometries.from_bounds(*self.extent))
        return areas

    def bounding_window(self, grid: Grid) -> Window:
        """Return the window of a grid that lies in the bounding boxes of both the area and the extent."""
        window = Window.whole(grid.shape)
        for area in self.areas:
            window = area.bounding_window(grid.crop(window)).shifted(window.top, window.left)
        return window


@dataclass(frozen=True)
class PixelFilter:
    """A filter passes the pixels of a grid that lie in every area and that no mask excludes."""

    grid: Grid
    areas: list[Geometries]
    masks: list[AlignedRaster[Mask]]
    reads_shadow: bool = False  # Whether pixels that are masked only as shadow pass too

    @classmethod
    def open(
        cls,
        selection: PixelSelection,
        reference: HasGrid,
        images: Sequence[Image],
        grid: Grid,
        runner: Runner,
        stack: ExitStack,
    ) -> PixelFilter:
        """Open the user's masks and the images' quality bands on `grid`, and log what each excludes.

        A mask without georeferencing is assumed to cover `reference`. `stack` closes the masks.
        """
        masks = []
        for mask, located_by in _open_masks(selection, images, runner):
            stack.callback(mask.close)
            aligned = AlignedRaster.from_grids(mask, resolve_grid(located_by, reference), grid, "near", "max")
            if aligned.has_overlap:
                copy_files_if_slow(aligned, runner, stack)
                _scan_and_log(aligned, runner)
                masks.append(aligned)
            else:
                text = tr("The mask {0} does not overlap the images, so it masks nothing.")
                runner.warn(text.format(mask.label), "mask-outside-images")
        return cls(grid, selection.areas, masks)

    def read(self, window: Window) -> Array:
        """Return a (rows, columns) array that is true for the pixels to use."""
        selected = np.ones(window.shape, bool)
        for area in self.areas:
            selected &= area.rasterize(self.grid.crop(window))
        if selected.any():
            for mask in self.masks:
                selected &= ~read_masked_pixels(mask, window, self.reads_shadow)
        return selected


@dataclass(frozen=True)
class OutputRegion:
    """Implements the pipeline's `Region` for the area and the extent. Its methods take windows of its own grid."""

    window: Window  # Where it lies in the scene
    pixel_filter: PixelFilter
    shadow_filter: PixelFilter | None = None  # On the scene's grid. It is set if the scene keeps shadow.

    @property
    def grid(self) -> Grid:
        return self.pixel_filter.grid

    def read(self, window: Window) -> Array:
        """Return a (rows, columns) array that is true for the pixels to map."""
        return self.pixel_filter.read(window)

    def read_shadow(self, window: Window) -> Array:
        """Return a (rows, columns) array that is true where the masks that flag shadow would exclude a pixel."""
        if not self.shadow_filter:
            return np.zeros(window.shape, bool)
        return ~self.shadow_filter.read(window.shifted(self.window.top, self.window.left))


def _open_masks(selection: PixelSelection, images: Sequence[Image], runner: Runner) -> Iterator[tuple[Mask, HasGrid]]:
    """Yield the user's masks and then the images' quality bands, each with the raster whose grid it lies on."""
    for source in selection.masks:
        mask = Mask.from_source(source, selection.guess)
        yield mask, mask
    if not selection.use_quality_layers:
        return
    for image in images:
        for mask in open_quality_masks(image, runner):
            # A band of the image's own file also has any georeferencing that the image inherited from the other date.
            is_in_image_file = any(file.source.path == image.source.path for file in mask.files)
            yield mask, (image if is_in_image_file else mask)


def _scan_and_log(aligned: AlignedRaster[Mask], runner: Runner) -> None:
    """Scan the part of a mask that is used, log what it excludes, and warn if that is most of the image."""
    mask = aligned.raster
    runner.step(tr("Reading the mask of {0}").format(mask.label), 0.01)
    fractions = mask.scan_flags(aligned.source_grid.window_covering(aligned.target_grid, 0), runner)
    runner.note(mask.describe(fractions))
    if not mask.is_quality_layer:
        for note in aligned.describe():
            runner.note(note)
    imaged = max(1 - fractions.get(MaskReason.FILL, 0), 1e-9)  # A third of a Landsat scene is the fill around it.
    masked = sum(fraction for reason, fraction in fractions.items() if reason >= MaskReason.MASKED) / imaged
    if masked <= _MAX_MASKED_FRACTION:
        return
    if mask.encoding.name:
        text = tr("{1:.0%} of {0} is cloud, shadow or snow, and is masked. A clearer acquisition would show more.")
        runner.warn(text.format(mask.label, masked), "mostly-cloudy")
    else:
        text = tr(
            "The mask {0} excludes {1:.0%} of the area that it covers. Is it inverted? It must be 0 for the pixels to "
            "compare."
        )
        runner.warn(text.format(mask.label, masked), "mask-may-be-inverted")
