"""Which pixels of a grid are used: those in the area and the extent that no mask or quality layer leaves out."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import chain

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
from .staging import stage_files
from .vector import Geometries

_SUSPECT_MASK_SHARE = 0.7


@dataclass(frozen=True)
class PixelSelection:
    """Which pixels to use. `area` (WKB polygons) and `extent` (west, south, east, north) are in the first image's CRS.

    `quality` lets the images' own quality layers leave pixels out, and `guess` lets values be recognised by their look.
    """

    masks: Sequence[Source] = ()
    area: Sequence[bytes] | None = None
    extent: tuple[float, float, float, float] | None = None
    use_quality_layers: bool = True
    guess: bool = True

    @property
    def areas(self) -> list[Geometries]:
        return ([] if self.area is None else [Geometries(self.area)]) + (
            [Geometries.from_bounds(*self.extent)] if self.extent else []
        )

    def bounding_window(self, grid: Grid) -> Window:
        """The part of a grid that both the area and the extent reach."""
        window = Window.whole(grid.shape)
        for area in self.areas:
            window = area.bounding_window(grid.crop(window)).shifted(window.top, window.left)
        return window


@dataclass(frozen=True)
class PixelFilter:
    """The pixels of a grid that lie in every area, and that no mask leaves out. If it `keeps_shadow`, that stays."""

    grid: Grid
    areas: list[Geometries]
    masks: list[AlignedRaster[Mask]]
    keeps_shadow: bool = False

    @classmethod
    def open(
        cls,
        selection: PixelSelection,
        first: HasGrid,
        images: Sequence[Image],
        grid: Grid,
        runner: Runner,
        stack: ExitStack,
    ) -> PixelFilter:
        """With the `images`' quality layers. Masks are placed like `first`. The log gets what each leaves out."""
        chosen = ((Mask.from_source(source, selection.guess), None) for source in selection.masks)
        own_layers = (
            (mask, image)
            for image in images
            if selection.use_quality_layers
            for mask in open_quality_masks(image, runner)
        )
        masks = []
        for mask, image in chain(chosen, own_layers):
            stack.callback(mask.close)
            # A band of the image's own file also shares what georeferencing was lent to it.
            in_its_file = image and any(file.source.path == image.source.path for file in mask.files)
            own = resolve_grid(image if image and in_its_file else mask, first)
            aligned = AlignedRaster.from_grids(mask, own, grid, "near", "max")
            if aligned.has_overlap:
                masks.append(_surveyed(aligned, runner, stack))
            else:
                text = tr("The mask {0} does not overlap the images, so it leaves nothing out.")
                runner.warn(text.format(mask.label), "mask-outside-images")
        return cls(grid, selection.areas, masks)

    def read(self, window: Window) -> Array:
        wanted = np.ones(window.shape, bool)
        for area in self.areas:
            wanted &= area.rasterize(self.grid.crop(window))
        for mask in self.masks if wanted.any() else ():
            wanted &= ~read_masked_pixels(mask, window, self.keeps_shadow)
        return wanted


@dataclass(frozen=True)
class OutputRegion:
    """The area and extent, as the engine's `Region`. `unshaded` lies on the scene's grid, if the scene keeps shadow."""

    window: Window
    pixel_filter: PixelFilter
    shadow_filter: PixelFilter | None = None

    @property
    def grid(self) -> Grid:
        return self.pixel_filter.grid

    def read(self, window: Window) -> Array:
        return self.pixel_filter.read(window)

    def read_shadow(self, window: Window) -> Array:
        in_scene = window.shifted(self.window.top, self.window.left)
        return ~self.shadow_filter.read(in_scene) if self.shadow_filter else np.zeros(window.shape, bool)


def _surveyed(aligned: AlignedRaster[Mask], runner: Runner, stack: ExitStack) -> AlignedRaster[Mask]:
    mask = aligned.raster
    stage_files(aligned, runner, stack)
    runner.step(tr("Reading the mask of {0}").format(mask.label), 0.01)
    shares = mask.scan_flags(aligned.source_grid.window_covering(aligned.target_grid, 0), runner)
    for note in [mask.describe(shares), *([] if mask.is_quality_layer else aligned.describe())]:
        runner.note(note)
    imaged = max(1 - shares.get(MaskReason.FILL, 0), 1e-9)  # A third of a Landsat scene is the fill around it.
    left_out = sum(share for reason, share in shares.items() if reason >= MaskReason.MASKED) / imaged
    if left_out > _SUSPECT_MASK_SHARE and not mask.coding.name:
        text = tr(
            "The mask {0} leaves out {1:.0%} of what it covers. Is it inverted? It must be 0 where the ground is to "
            "be compared."
        )
        runner.warn(text.format(mask.label, left_out), "mask-may-be-inverted")
    elif left_out > _SUSPECT_MASK_SHARE:
        text = tr("{1:.0%} of {0} is cloud, shadow or snow, and is left out. A clearer date would show more.")
        runner.warn(text.format(mask.label, left_out), "mostly-cloudy")
    return aligned
