"""An image's own quality layers, opened as masks."""

from __future__ import annotations

import posixpath
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np

from ...core.base import quality
from ...core.base.messages import tr
from ...core.base.record import ImageRecord
from ...core.base.runner import Runner
from ...core.base.scene import Array, Window
from ...core.recognise.names import band_code, mentions
from ...core.recognise.probe import Probe
from ...core.recognise.quality import coding_named
from ..images.image import Image
from ..images.stack import source_of
from ..reading.grid import Grid
from ..reading.raster import Raster
from ..reading.source import Source
from .mask import Mask
from .shapes import Shapes

_OUTLINE_METRES = 60


def quality_masks(image: Image, runner: Runner, share_file: bool = False) -> Iterator[Mask]:
    """Not a layer that is being compared. A band that may `share_file` with the image is decoded along with it."""
    for name, source in _layers(image, runner):
        opened = partial(Raster, source, image=False)
        if share_file and isinstance(image.reader, Raster) and source.path == image.source.path:
            opened = partial(image.reader.layer, source.bands[0])
        if mask := as_mask(name, opened, image.record, runner):
            yield mask
    if image.product and image.product.cloud_outlines is not None:
        grid = image.grid.scaled(_OUTLINE_METRES / abs(image.grid.transform[1]))
        coding = quality.MSK_CLASSI._replace(name="MSK_CLOUDS")
        yield Mask(_CloudOutlines(image.product.cloud_outlines, grid), coding, image.label, of_image=True)


def _layers(image: Image, runner: Runner) -> Iterator[tuple[str, Source]]:
    """The name of each auxiliary band, and where it is."""
    for band in () if image.product else image.bands:
        if band.auxiliary and band.number not in image.numbers:
            yield band.name, replace(image.source, bands=(band.number,))
    product = image.product or image.beside
    if not product:
        return
    for entry in product.bands:
        # Neither a product's compared bands, nor a plain raster's own, which came above
        is_taken = entry.band.number in image.numbers if image.product else entry.file == product.package.chosen
        if is_taken or not entry.band.auxiliary:
            continue
        if product.holds(entry):
            yield entry.band.name, source_of(product, entry, (entry.layer,) if entry.layer else ())
        else:
            text = tr("{0} lacks its quality layer {1}, so what that flags is not left out and may show as change.")
            runner.warn(text.format(image.label, posixpath.basename(entry.file)), "missing-quality-layer")


def as_mask(name: str, opened: Callable[[], Raster], image: ImageRecord, runner: Runner) -> Mask | None:
    """None for an auxiliary layer that holds no flags."""

    def some_flags() -> Array:
        with closing(opened()) as layer:
            return Probe.of(layer.read, layer.grid.shape, 1, 3).pixels()

    if mentions(name, "radsat"):
        coding: quality.Coding | None = quality.saturation([band_code(band.name) for band in image.bands])
    else:
        coding = coding_named(name, image.sensor.value if image.sensor else None, some_flags)
    if coding is None:
        return None
    layer = opened()
    if layer.dtype.kind == "f" and len(layer.numbers) == 1 and (some_flags() % 1).any():
        text = tr("{0}: {1} was scaled or averaged, so its flags are lost and it leaves nothing out.")
        runner.note(text.format(image.label, name))
        return None
    return Mask(layer, coding, image.label, of_image=True) if len(layer.numbers) >= coding.bands else None


class _CloudOutlines:
    """Polygons of cloud and cirrus, drawn as the first two bands of Sentinel-2's MSK_CLASSI."""

    def __init__(self, outlines: list[tuple[bytes, bool]], grid: Grid) -> None:
        self._shapes = [Shapes([wkb for wkb, cirrus in outlines if cirrus == kind]) for kind in (False, True)]
        self.grid, self.label, self.numbers = grid, "", [1, 2]
        self.notes: list[str] = []
        self.files: list[Raster] = []

    def read(self, window: Window) -> tuple[Array, Array]:
        drawn = [shapes.draw(self.grid.cropped(window)) for shapes in self._shapes]
        return np.stack(drawn), np.ones(window.shape, bool)
