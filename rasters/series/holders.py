"""What holds a series' numbers: an image of one date, or a file whose layers are dates. None keeps a file open."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from ...core.base.bands import Band
from ...core.base.messages import tr
from ...core.base.record import ImageRecord
from ...core.base.runner import Runner
from ...core.base.scene import Array, Window
from ...core.recognise.names import mentions
from ..grids.align import Aligned, placed_like
from ..images.image import Image
from ..images.stack import Stack
from ..masks.mask import Mask, left_out_by
from ..masks.quality_layers import as_mask, quality_masks
from ..reading.grid import Grid
from ..reading.raster import Raster
from ..reading.source import Source


@dataclass(frozen=True)
class Target:
    """The working grid, as the image that others are placed like."""

    label: str
    grid: Grid


@dataclass(frozen=True)
class Planes:
    """Some of one image's planes, from the `first` on. A pixel is missing where it is in the `values` or in any mask.

    Without `values` it is one plane, which only says what is missing.
    """

    image: int
    first: int
    values: Aligned[Any] | None
    masks: Sequence[Aligned[Mask]] = ()

    def read(self, window: Window) -> tuple[Array, Array]:
        valid = np.ones(window.shape, bool)
        for mask in self.masks:
            valid &= ~left_out_by(mask, window)
        if self.values is None:
            return np.zeros((1, *window.shape), np.uint8), valid
        stored, present = self.values.read(window)
        return stored, valid & present


class Holder(Protocol):
    @property
    def images(self) -> list[int]:
        """The places in the series of the images that it has a part of."""

    @property
    def depth(self) -> int:
        """How many layers it must decode at once."""

    @property
    def layer_count(self) -> int:
        """How many it reads in all."""

    def with_only(self, images: Sequence[int]) -> Holder:
        """Without its layers of other images."""

    def opened(self, target: Target, window: Window, runner: Runner) -> AbstractContextManager[list[Planes]]:
        """To read within a window of the target."""


@dataclass(frozen=True)
class OneDate:
    """A raster or a product, with the `bands` to read from it."""

    image: int
    source: Source
    bands: list[Band]
    quality: bool

    @property
    def images(self) -> list[int]:
        return [self.image]

    @property
    def depth(self) -> int:
        return len(self.bands)

    @property
    def layer_count(self) -> int:
        return len(self.bands)

    def with_only(self, images: Sequence[int]) -> OneDate:
        return self

    @contextmanager
    def opened(self, target: Target, window: Window, runner: Runner) -> Iterator[list[Planes]]:
        with closing(Image(self.source)) as image, ExitStack() as stack:
            image.select(self.bands)
            found = quality_masks(image, runner, share_file=True) if self.quality else ()
            masks = [stack.enter_context(closing(mask)) for mask in found]
            if self.quality and not masks:
                _warn_if_cloud_mask(" ".join(band.name for band in image.bands if band.auxiliary), runner)
            aligned = [mask_on(mask, target, window) for mask in masks]
            yield [Planes(self.image, 0, values_on(image.reader, target), aligned)]


class Layer(NamedTuple):
    """Which `plane` of which `image` a layer of a file is. Flags are read by the image's `record`."""

    number: int
    image: int
    plane: int
    name: str = ""
    record: ImageRecord | None = None


@dataclass(frozen=True)
class LayeredFile:
    """A file whose layers are dates. If it is `interleaved`, no layer can be decoded without the others."""

    source: Source
    layers: list[Layer]
    interleaved: bool

    @property
    def images(self) -> list[int]:
        return [layer.image for layer in self.layers]

    @property
    def depth(self) -> int:
        return len(self.layers) if self.interleaved else 1

    @property
    def layer_count(self) -> int:
        return len(self.layers)

    def with_only(self, images: Sequence[int]) -> LayeredFile:
        return replace(self, layers=[layer for layer in self.layers if layer.image in images])

    @contextmanager
    def opened(self, target: Target, window: Window, runner: Runner) -> Iterator[list[Planes]]:
        with closing(Raster(replace(self.source, bands=tuple(layer.number for layer in self.layers)))) as raster:
            aligned, together = values_on(raster, target), lru_cache(maxsize=1)(raster.read_stored)
            planes = []
            for place, layer in enumerate(self.layers):
                opened = partial(raster.layer, layer.number)
                if layer.record is None:
                    own = opened()
                    planes.append(Planes(layer.image, layer.plane, replace(aligned, raster=own)))
                elif mask := as_mask(layer.name, opened, layer.record, runner):
                    own = mask.files[0]
                    planes.append(Planes(layer.image, layer.plane, None, [mask_on(mask, target, window)]))
                else:
                    _warn_if_cloud_mask(layer.name, runner)
                    continue
                own.copy = _OneOf(together, place) if self.interleaved else None
            yield planes


class _OneOf(NamedTuple):
    """Every layer asks for the same window in turn, so `read_all` keeps the last one."""

    read_all: Callable[[Window], tuple[Array, Array]]
    place: int

    def holds(self, window: Window) -> bool:
        return True

    def read(self, window: Window) -> tuple[Array, Array]:
        stored, valid = self.read_all(window)
        return stored[self.place][None], valid.copy()


def values_on(raster: Raster | Stack, target: Target) -> Aligned[Any]:
    """Cubic would ring around clouds. Fill that nothing declares is only known later, so it must not be blended in."""
    methods = ("bilinear", "average") if raster.nodata else ("near", "near")
    return Aligned.of(raster, placed_like(raster, target), target.grid, *methods)


def _warn_if_cloud_mask(name: str, runner: Runner) -> None:
    if mentions(name, "clouds?|mask"):
        text = tr(
            "A mask that comes with the images is not applied, as its coding is not known. Set its clouds to nodata."
        )
        runner.warn(text)


def mask_on(mask: Mask, target: Target, window: Window) -> Aligned[Mask]:
    aligned = Aligned.of(mask, placed_like(mask, target), target.grid, "near", "max")
    if mask.doubts_shadows:
        mask.survey(aligned.own.window_of(target.grid.cropped(window), 0), Runner(threads=1))
    return aligned
