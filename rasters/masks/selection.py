"""Which pixels of a grid are used: those in the area and the extent that no mask or quality layer leaves out."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import chain

import numpy as np

from ...core.base.messages import tr
from ...core.base.quality import Reason
from ...core.base.runner import Runner
from ...core.base.scene import Array, Window
from ..grids.align import Aligned, Placed, placed_like
from ..grids.staging import stage_files
from ..images.image import Image
from ..reading.grid import Grid
from ..reading.source import Source
from .mask import Mask, left_out_by
from .quality_layers import quality_masks
from .shapes import Shapes

_SUSPECT_MASK_SHARE = 0.7


@dataclass(frozen=True)
class Selection:
    """Which pixels to use. `area` (WKB polygons) and `extent` (west, south, east, north) are in the first image's CRS.

    `quality` lets the images' own quality layers leave pixels out, and `guess` lets values be recognised by their look.
    """

    masks: Sequence[Source] = ()
    area: Sequence[bytes] | None = None
    extent: tuple[float, float, float, float] | None = None
    quality: bool = True
    guess: bool = True

    @property
    def areas(self) -> list[Shapes]:
        return ([] if self.area is None else [Shapes(self.area)]) + ([Shapes.box(*self.extent)] if self.extent else [])

    def window(self, grid: Grid) -> Window:
        """The part of a grid that both the area and the extent reach."""
        window = Window.whole(grid.shape)
        for area in self.areas:
            window = area.window(grid.cropped(window)).moved(window.top, window.left)
        return window


@dataclass(frozen=True)
class UsedPixels:
    """The pixels of a grid that lie in every area, and that no mask leaves out. If it `keeps_shadow`, that stays."""

    grid: Grid
    areas: list[Shapes]
    masks: list[Aligned[Mask]]
    keeps_shadow: bool = False

    @classmethod
    def open(
        cls, selection: Selection, first: Placed, images: Sequence[Image], grid: Grid, runner: Runner, stack: ExitStack
    ) -> UsedPixels:
        """With the `images`' quality layers. Masks are placed like `first`. The log gets what each leaves out."""
        chosen = ((Mask.of_user(source, selection.guess), None) for source in selection.masks)
        own_layers = ((mask, image) for image in images if selection.quality for mask in quality_masks(image, runner))
        masks = []
        for mask, image in chain(chosen, own_layers):
            stack.callback(mask.close)
            # A band of the image's own file also shares what georeferencing was lent to it.
            in_its_file = image and any(file.source.path == image.source.path for file in mask.files)
            own = placed_like(image if image and in_its_file else mask, first)
            aligned = Aligned.of(mask, own, grid, "near", "max")
            if aligned.overlaps:
                masks.append(_surveyed(aligned, runner, stack))
            else:
                text = tr("The mask {0} does not overlap the images, so it leaves nothing out.")
                runner.warn(text.format(mask.label), "mask-outside-images")
        return cls(grid, selection.areas, masks)

    def read(self, window: Window) -> Array:
        wanted = np.ones(window.shape, bool)
        for area in self.areas:
            wanted &= area.draw(self.grid.cropped(window))
        for mask in self.masks if wanted.any() else ():
            wanted &= ~left_out_by(mask, window, self.keeps_shadow)
        return wanted


@dataclass(frozen=True)
class MappedRegion:
    """The area and extent, as the engine's `Region`. `unshaded` lies on the scene's grid, if the scene keeps shadow."""

    window: Window
    wanted: UsedPixels
    unshaded: UsedPixels | None = None

    @property
    def grid(self) -> Grid:
        return self.wanted.grid

    def read(self, window: Window) -> Array:
        return self.wanted.read(window)

    def withheld(self, window: Window) -> Array:
        in_scene = window.moved(self.window.top, self.window.left)
        return ~self.unshaded.read(in_scene) if self.unshaded else np.zeros(window.shape, bool)


def _surveyed(aligned: Aligned[Mask], runner: Runner, stack: ExitStack) -> Aligned[Mask]:
    mask = aligned.raster
    stage_files(aligned, runner, stack)
    runner.step(tr("Reading the mask of {0}").format(mask.label), 0.01)
    shares = mask.survey(aligned.own.window_of(aligned.target, 0), runner)
    for note in [mask.describe(shares), *([] if mask.of_image else aligned.describe())]:
        runner.note(note)
    imaged = max(1 - shares.get(Reason.FILL, 0), 1e-9)  # A third of a Landsat scene is the fill around it.
    left_out = sum(share for reason, share in shares.items() if reason >= Reason.MASKED) / imaged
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
