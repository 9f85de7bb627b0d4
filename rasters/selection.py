"""Selects the pixels to use: those in the area of interest and the extent that no mask or quality band excludes."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..core.base.messages import tr
from ..core.base.runner import Runner
from ..core.base.types import Array
from ..core.base.windows import Window
from ..core.metadata.quality_flags import MaskReason
from .alignment import AlignedRaster, HasGrid, resolve_grid
from .masks import MASKED_SHADOW, Mask, read_mask_values
from .mosaic import Mosaic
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
    layer_roles: str = ""  # What the user says the images' layers are, as the parameter LAYER_ROLES takes it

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


class MaskedImage(HasGrid, Protocol):
    """An image whose `reader` has its masks. Its `grid` has any georeferencing that it inherited from another date."""

    @property
    def reader(self) -> Mosaic: ...


@dataclass(frozen=True)
class PixelFilter:
    """A filter passes the pixels of a grid that lie in every area and that no mask excludes."""

    grid: Grid
    areas: list[Geometries]
    masks: list[list[list[AlignedRaster[Mask]]]]  # For each image or user's mask, the masks of each of its tiles
    reads_shadow: bool = False  # Whether pixels that are masked only as shadow pass too

    @classmethod
    def open(
        cls,
        selection: PixelSelection,
        reference: HasGrid,
        images: Sequence[MaskedImage],
        grid: Grid,
        runner: Runner,
        stack: ExitStack,
    ) -> PixelFilter:
        """Put the user's masks and the images' own on `grid`, and log what each excludes.

        A mask without georeferencing is assumed to cover `reference`. `stack` closes the user's masks.
        """
        aligned: dict[Mask, AlignedRaster[Mask]] = {}

        def align(mask: Mask, located_by: HasGrid) -> AlignedRaster[Mask]:
            if mask not in aligned:
                aligned[mask] = AlignedRaster.from_grids(mask, resolve_grid(located_by, reference), grid, "near", "max")
            return aligned[mask]

        user_masks = [stack.enter_context(closing(Mask.from_source(one, selection.guess))) for one in selection.masks]
        masks = [[[align(mask, mask)]] for mask in user_masks]
        for image in images:
            own_grid = image.reader.grid
            tiles = image.reader.masks
            masks.append([[align(mask, image if mask.grid == own_grid else mask) for mask in tile] for tile in tiles])
        for mask, on_grid in aligned.items():
            if on_grid.has_overlap:
                copy_files_if_slow(on_grid, runner, stack)
                _scan_and_log(on_grid, runner)
            elif mask in user_masks or not any(image.reader.is_tiled for image in images):
                text = tr("The mask {0} does not overlap the images, so it masks nothing.")
                runner.warn(text.format(mask.label), "mask-outside-images")
        return cls(grid, selection.areas, masks)

    def select_shadow_masks(self) -> PixelFilter:
        """Return a filter without areas, of only those images' and user's masks that flag any shadow."""
        masks = [tiles for tiles in self.masks if any(mask.raster.has_shadow for tile in tiles for mask in tile)]
        return PixelFilter(self.grid, [], masks)

    def read(self, window: Window) -> Array:
        """Return a (rows, columns) array that is true for the pixels to use."""
        selected = np.ones(window.shape, bool)
        for area in self.areas:
            selected &= area.rasterize(self.grid.crop(window))
        if selected.any():
            for tiles in filter(None, self.masks):
                selected &= read_mask_values(tiles, window) <= (MASKED_SHADOW if self.reads_shadow else 0)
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
    grid = aligned.target_grid
    is_small_tile = 2 * grid.window_covering(aligned.source_grid, 0).size < Window.whole(grid.shape).size
    if masked <= _MAX_MASKED_FRACTION or (is_small_tile and mask.is_quality_layer):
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
