"""What holds a series' numbers: an image of one date, or a file whose layers are dates. None keeps a file open."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from ...core.base.messages import tr
from ...core.base.runner import Runner
from ...core.base.types import Array
from ...core.base.windows import Window
from ...core.metadata.bands import Band
from ...core.metadata.image_metadata import ImageMetadata
from ...core.metadata.names import has_word
from ..alignment import AlignedRaster, resolve_grid
from ..image import BandStack, ImageFiles
from ..masks import Mask, open_quality_layer, open_quality_masks, read_masked_pixels
from ..reading.grid import Grid
from ..reading.raster import Raster
from ..reading.source import Source


@dataclass(frozen=True)
class WorkingGrid:
    """The grid that the series is read on, and the `label` of an image that lies on it."""

    label: str
    grid: Grid


@dataclass(frozen=True)
class PlaneReader:
    """Some of one image's planes, from the `first` on. A pixel is missing where it is in the `values` or in any mask.

    Without `values` it is one plane, which only says what is missing.
    """

    image: int
    first_plane: int
    values: AlignedRaster[Any] | None
    masks: Sequence[AlignedRaster[Mask]] = ()

    def read(self, window: Window) -> tuple[Array, Array]:
        valid = np.ones(window.shape, bool)
        for mask in self.masks:
            valid &= ~read_masked_pixels(mask, window)
        if self.values is None:
            return np.zeros((1, *window.shape), np.uint8), valid
        stored, present = self.values.read(window)
        return stored, valid & present


class SourceReader(Protocol):
    @property
    def images(self) -> list[int]:
        """The places in the series of the images that it has a part of."""

    @property
    def layers_per_read(self) -> int:
        """How many it must decode together."""

    @property
    def layer_count(self) -> int:
        """How many it reads in all."""

    def select_images(self, images: Sequence[int]) -> SourceReader:
        """Without its layers of other images."""

    def open(self, working: WorkingGrid, window: Window, runner: Runner) -> AbstractContextManager[list[PlaneReader]]:
        """To read within a window of the working grid."""


@dataclass(frozen=True)
class SingleDateReader:
    """A raster or a product, with the `bands` to read from it."""

    image: int
    source: Source
    bands: list[Band]
    quality: bool

    @property
    def images(self) -> list[int]:
        return [self.image]

    @property
    def layers_per_read(self) -> int:
        return len(self.bands)

    @property
    def layer_count(self) -> int:
        return len(self.bands)

    def select_images(self, images: Sequence[int]) -> SingleDateReader:
        return self

    @contextmanager
    def open(self, working: WorkingGrid, window: Window, runner: Runner) -> Iterator[list[PlaneReader]]:
        with closing(ImageFiles.open(self.source)) as files, ExitStack() as stack:
            image = files.select_bands(self.bands)
            found = open_quality_masks(image, runner, share_file=True) if self.quality else ()
            masks = [stack.enter_context(closing(mask)) for mask in found]
            if self.quality and not masks:
                _warn_if_cloud_mask(" ".join(band.name for band in image.bands if band.auxiliary), runner)
            aligned = [_mask_on(mask, working, window) for mask in masks]
            yield [PlaneReader(self.image, 0, _values_on(image.reader, working), aligned)]


class LayerAssignment(NamedTuple):
    """Which `plane` of which `image` a layer of a file is. If it holds flags, `flags_of` is that image's record."""

    number: int
    image: int
    plane: int
    name: str = ""
    quality_metadata: ImageMetadata | None = None


@dataclass(frozen=True)
class MultiDateReader:
    """A file whose layers are dates. If it is `interleaved`, no layer can be decoded without the others."""

    source: Source
    layers: list[LayerAssignment]
    interleaved: bool

    @property
    def images(self) -> list[int]:
        return [layer.image for layer in self.layers]

    @property
    def layers_per_read(self) -> int:
        return len(self.layers) if self.interleaved else 1

    @property
    def layer_count(self) -> int:
        return len(self.layers)

    def select_images(self, images: Sequence[int]) -> MultiDateReader:
        return replace(self, layers=[layer for layer in self.layers if layer.image in images])

    @contextmanager
    def open(self, working: WorkingGrid, window: Window, runner: Runner) -> Iterator[list[PlaneReader]]:
        with closing(Raster(replace(self.source, bands=tuple(layer.number for layer in self.layers)))) as raster:
            aligned, together = _values_on(raster, working), lru_cache(maxsize=1)(raster.read_raw)
            planes = []
            for place, layer in enumerate(self.layers):
                opened = partial(raster.band_view, layer.number)
                if layer.quality_metadata is None:
                    own = opened()
                    planes.append(PlaneReader(layer.image, layer.plane, replace(aligned, raster=own)))
                elif mask := open_quality_layer(layer.name, opened, layer.quality_metadata, runner):
                    own = mask.files[0]
                    planes.append(PlaneReader(layer.image, layer.plane, None, [_mask_on(mask, working, window)]))
                else:
                    _warn_if_cloud_mask(layer.name, runner)
                    continue
                own.cache = _InterleavedLayer(together, place) if self.interleaved else None
            yield planes


class _InterleavedLayer(NamedTuple):
    """Every layer asks for the same window in turn, so `read_all` keeps the last one."""

    read_all: Callable[[Window], tuple[Array, Array]]
    place: int

    def covers(self, window: Window) -> bool:
        return True

    def read(self, window: Window) -> tuple[Array, Array]:
        stored, valid = self.read_all(window)
        return stored[self.place][None], valid.copy()


def _values_on(raster: Raster | BandStack, working: WorkingGrid) -> AlignedRaster[Any]:
    """Cubic would ring around clouds. Fill that nothing declares is only known later, so it must not be blended in."""
    methods = ("bilinear", "average") if raster.nodata else ("near", "near")
    return AlignedRaster.from_grids(raster, resolve_grid(raster, working), working.grid, *methods)


def _warn_if_cloud_mask(name: str, runner: Runner) -> None:
    if has_word(name, "clouds?|mask"):
        text = tr(
            "A mask that comes with the images is not applied, as its coding is not known. Set its clouds to nodata."
        )
        runner.warn(text, "unknown-quality-coding")


def _mask_on(mask: Mask, working: WorkingGrid, window: Window) -> AlignedRaster[Mask]:
    aligned = AlignedRaster.from_grids(mask, resolve_grid(mask, working), working.grid, "near", "max")
    if mask.has_ambiguous_shadow:
        mask.scan_flags(aligned.source_grid.window_covering(working.grid.crop(window), 0), Runner(threads=1))
    return aligned
