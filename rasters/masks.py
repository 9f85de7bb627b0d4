"""The user's masks and the images' quality layers, read as 0 where a pixel is to be used.

An image's own quality layers, opened as masks.
"""

from __future__ import annotations

import posixpath
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np

from ..core.base.libraries import ndimage
from ..core.base.messages import tr
from ..core.base.runner import Runner
from ..core.base.types import Array
from ..core.base.validation import check_band_count
from ..core.base.windows import Thumbnail, Window, tile_windows
from ..core.metadata import quality_flags
from ..core.metadata.image_metadata import ImageMetadata
from ..core.metadata.names import has_word, parse_band_code
from ..core.metadata.pixel_sample import PixelSample
from ..core.metadata.quality_detection import detect_mask_encoding, parse_quality_encoding
from ..core.metadata.quality_flags import BINARY_MASK, MaskReason, QualityEncoding
from ..core.numerics.filters import block_mean
from .alignment import AlignedRaster, RasterLike
from .image import Image, band_file_source
from .reading.gdal_calls import close_on_error
from .reading.grid import Grid
from .reading.raster import Raster
from .reading.source import Source
from .vector import Geometries

_MARGIN_METRES, _WIDEST_MARGIN = 60, 12  # Around cloud, shadow and snow, whose edges are thin and seldom flagged
_SHADOW_METRES = 3000  # How far from its cloud a shadow is looked for
_CLOUD_PER_SHADOW = 0.3  # A cloud is about as large as its shadow. With less of it near, the "shadow" is dark ground.
_USUAL_PIXEL_METRES = 20
_CELL = 16
MASKED_SHADOW, MASKED_OTHER = (
    1,
    2,
)  # A pixel that is left out only as shadow, and one that is left out for any other reason


class Mask:
    """A layer of flags with its coding. `is_quality_layer` is true if it came with an image."""

    def __init__(self, flags: RasterLike, coding: QualityEncoding, label: str, is_quality_layer: bool) -> None:
        self._flags, self.coding, self.label, self.is_quality_layer = flags, coding, label, is_quality_layer
        self.grid, self.files, self.band_numbers = flags.grid, flags.files, [1]
        self.notes: list[str] = []
        self._pixel_metres = self.grid.pixel_size_metres or _USUAL_PIXEL_METRES
        self._margin = 0 if coding is BINARY_MASK else min(round(_MARGIN_METRES / self._pixel_metres), _WIDEST_MARGIN)
        self._near_cloud: Array | None = None
        self.has_shadow = False  # Until the survey finds some

    @classmethod
    def from_source(cls, source: Source, guess: bool) -> Mask:
        raster = Raster(source, is_image=False)
        with close_on_error(raster):
            check_band_count(len(raster.band_numbers), raster.label)
            pixels = PixelSample.from_reader(raster.read, raster.grid.shape, len(raster.band_numbers), 3).valid_pixels()
            names = " ".join([source.label, "udm2" if raster.bands[0].name == "clear" else raster.bands[0].name])
            coding = detect_mask_encoding(names, pixels, guess)
            raster.select_bands(raster.band_numbers[: coding.band_count])
        return cls(raster, coding, raster.label, is_quality_layer=False)

    @property
    def has_ambiguous_shadow(self) -> bool:
        """Whether it only leaves out the shadows that a `survey` has found cloud near."""
        return self.coding.name == "SCL"

    def close(self) -> None:
        for file in self.files:
            file.close()

    def scan_flags(self, window: Window, runner: Runner) -> dict[MaskReason, float]:
        """The share of a window that each reason takes. It also settles which doubtful shadows to believe."""
        reach = round(_SHADOW_METRES / self._pixel_metres / _CELL) + 1 if self.has_ambiguous_shadow else 0
        outer = window.padded((reach + 1) * _CELL if reach else 0)
        on_cells = outer._replace(top=outer.top // _CELL * _CELL, left=outer.left // _CELL * _CELL)
        outer = on_cells.clipped(self.grid.shape)
        parts = [part.shifted(outer.top, outer.left) for part in tile_windows(outer.shape, 1024)]

        def measure(part: Window) -> tuple[Array, Array]:
            reasons = self._reasons(part)
            inside = np.zeros(part.shape, bool)
            inside[window.shifted(-part.top, -part.left).clipped(part.shape).slices] = True
            counts = np.bincount(reasons[inside], minlength=len(MaskReason))
            if not reach:
                return counts, inside
            cloud, doubtful = reasons >= MaskReason.CIRRUS, reasons == MaskReason.AMBIGUOUS_SHADOW
            return counts, block_mean(np.stack([cloud, doubtful, doubtful & inside]), _CELL)

        counts, cells = np.zeros(len(MaskReason)), Thumbnail(self.grid.shape, _CELL)
        for part, (part_counts, part_cells) in zip(parts, runner.map(measure, parts)):
            counts += part_counts
            if reach:
                cells.paste(part, part_cells)
        if reach and parts:
            believed = min(self._settle_doubtful_shadows(cells.pixels, reach), counts[MaskReason.AMBIGUOUS_SHADOW])
            counts[MaskReason.SHADOW] += believed
            counts[MaskReason.AMBIGUOUS_SHADOW] -= believed
        self.has_shadow = counts[MaskReason.SHADOW] >= 1
        return {
            reason: float(count / counts.sum()) for reason, count in zip(MaskReason, counts) if reason and count >= 1
        }

    def _settle_doubtful_shadows(self, shares: Array, reach: int) -> float:
        """Finds the cells with enough cloud within `reach`, and counts the surveyed window's doubtful pixels there."""
        cloud, doubtful, doubtful_inside = shares
        cloud_near, shadow_near = (ndimage.uniform_filter(plane, 2 * reach + 1) for plane in (cloud, doubtful))
        self._near_cloud = cloud_near > _CLOUD_PER_SHADOW * shadow_near + 1e-9
        return float(_CELL**2 * doubtful_inside[self._near_cloud].sum())

    def describe(self, shares: dict[MaskReason, float]) -> str:
        left_out = [f"{reason.label} {share:.1%}" for reason, share in shares.items() if reason.label][::-1]
        layer = f"{self.label} ({self.coding.name})" if self.coding.name else self.label
        text = tr("{0} leaves out: {1}.").format(layer, ", ".join(left_out) or tr("nothing"))
        if MaskReason.AMBIGUOUS_SHADOW in shares:
            kept = tr(
                "Another {0:.1%} is classed as shadow with too little cloud near. It may be a burn or water, and stays."
            )
            return f"{text} {kept.format(shares[MaskReason.AMBIGUOUS_SHADOW])}"
        return text

    def read(self, window: Window) -> tuple[Array, Array]:
        outer = window.padded(self._margin).clipped(self.grid.shape)
        reasons = self._reasons(outer)
        shadow = reasons == MaskReason.SHADOW
        widened = (reasons >= MaskReason.SNOW) & ~shadow
        if self._near_cloud is not None and (doubtful := reasons == MaskReason.AMBIGUOUS_SHADOW).any():
            rows, columns = np.ogrid[outer.slices[1:]]
            shadow |= doubtful & self._near_cloud[rows // _CELL, columns // _CELL]
        covered = self._buffered(widened) | ((reasons >= MaskReason.SATURATED) & ~shadow)
        left_out = np.maximum(covered * np.uint8(MASKED_OTHER), self._buffered(shadow) * np.uint8(MASKED_SHADOW))
        return left_out[window.slices_in(outer)][None], np.ones(window.shape, bool)

    def _buffered(self, mask: Array) -> Array:
        """Dilate a boolean mask by the margin."""
        return ndimage.maximum_filter(mask, 2 * self._margin + 1) if self._margin and mask.any() else mask

    def _reasons(self, window: Window) -> Array:
        if self.is_quality_layer and isinstance(
            self._flags, Raster
        ):  # The nodata tag of a stack is meant for its other bands.
            return self.coding.decode(self._flags.read_raw(window)[0])
        flags, valid = self._flags.read(window)
        return self.coding.decode(flags) * valid


def read_masked_pixels(mask: AlignedRaster[Mask], window: Window, keeps_shadow: bool = False) -> Array:
    """Where a mask does not reach, it leaves nothing out."""
    values, present = mask.read(window)
    return present & (values[0] >= (MASKED_OTHER if keeps_shadow else MASKED_SHADOW))


_OUTLINE_METRES = 60


def open_quality_masks(image: Image, runner: Runner, share_file: bool = False) -> Iterator[Mask]:
    """Not a layer that is being compared. A band that may `share_file` with the image is decoded along with it."""
    for name, source in _layers(image, runner):
        opened = partial(Raster, source, is_image=False)
        if share_file and isinstance(image.reader, Raster) and source.path == image.source.path:
            opened = partial(image.reader.band_view, source.bands[0])
        if mask := open_quality_layer(name, opened, image.metadata, runner):
            yield mask
    if image.product and image.product.cloud_polygons is not None:
        grid = image.grid.rescale(_OUTLINE_METRES / abs(image.grid.transform[1]))
        coding = quality_flags.MSK_CLASSI._replace(name="MSK_CLOUDS")
        yield Mask(_CloudPolygons(image.product.cloud_polygons, grid), coding, image.label, is_quality_layer=True)


def _layers(image: Image, runner: Runner) -> Iterator[tuple[str, Source]]:
    """The name of each auxiliary band, and where it is."""
    for band in () if image.product else image.bands:
        if band.auxiliary and band.number not in image.band_numbers:
            yield band.name, replace(image.source, bands=(band.number,))
    product = image.product or image.sidecar_product
    if not product:
        return
    for entry in product.bands:
        # Neither a product's compared bands, nor a plain raster's own, which came above
        is_taken = (
            entry.band.number in image.band_numbers if image.product else entry.file == product.package.selected_file
        )
        if is_taken or not entry.band.auxiliary:
            continue
        if product.has_file(entry):
            yield entry.band.name, band_file_source(product, entry, (entry.band_in_file,) if entry.band_in_file else ())
        else:
            text = tr("{0} lacks its quality layer {1}, so what that flags is not left out and may show as change.")
            runner.warn(text.format(image.label, posixpath.basename(entry.file)), "missing-quality-layer")


def open_quality_layer(name: str, opened: Callable[[], Raster], image: ImageMetadata, runner: Runner) -> Mask | None:
    """None for an auxiliary layer that holds no flags."""

    def some_flags() -> Array:
        with closing(opened()) as layer:
            return PixelSample.from_reader(layer.read, layer.grid.shape, 1, 3).valid_pixels()

    if has_word(name, "radsat"):
        coding: quality_flags.QualityEncoding | None = quality_flags.radsat_encoding(
            [parse_band_code(band.name) for band in image.bands]
        )
    else:
        coding = parse_quality_encoding(name, image.sensor.value if image.sensor else None, some_flags)
    if coding is None:
        return None
    layer = opened()
    if layer.dtype.kind == "f" and len(layer.band_numbers) == 1 and (some_flags() % 1).any():
        text = tr("{0}: {1} was scaled or averaged, so its flags are lost and it leaves nothing out.")
        runner.note(text.format(image.label, name))
        return None
    return (
        Mask(layer, coding, image.label, is_quality_layer=True)
        if len(layer.band_numbers) >= coding.band_count
        else None
    )


class _CloudPolygons:
    """Polygons of cloud and cirrus, drawn as the first two bands of Sentinel-2's MSK_CLASSI."""

    def __init__(self, outlines: list[tuple[bytes, bool]], grid: Grid) -> None:
        self._shapes = [Geometries([wkb for wkb, cirrus in outlines if cirrus == kind]) for kind in (False, True)]
        self.grid, self.label, self.band_numbers = grid, "", [1, 2]
        self.notes: list[str] = []
        self.files: list[Raster] = []

    def read(self, window: Window) -> tuple[Array, Array]:
        drawn = [shapes.rasterize(self.grid.crop(window)) for shapes in self._shapes]
        return np.stack(drawn), np.ones(window.shape, bool)
