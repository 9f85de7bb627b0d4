"""Decodes the user's masks and the images' quality bands into masks of the pixels to exclude.

Cloud, shadow and snow are buffered. Sentinel-2's scene classification (SCL) also labels burnt areas and water as
shadow, so its shadow class is masked only where there is enough cloud nearby to have cast it.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial, reduce

import numpy as np

from ..core.base.libraries import ndimage
from ..core.base.messages import tr
from ..core.base.runner import Runner
from ..core.base.types import Array
from ..core.base.validation import check_band_count
from ..core.base.windows import Thumbnail, Window, tile_windows
from ..core.metadata import quality_flags
from ..core.metadata.pixel_sample import PixelSample
from ..core.metadata.quality_detection import detect_mask_encoding
from ..core.metadata.quality_flags import MaskReason, QualityEncoding
from ..core.numerics.filters import block_mean
from .acquisitions.acquisition import Acquisition, BandTile
from .alignment import AlignedRaster, RasterLike, resolve_grid
from .reading.cube import open_rasters
from .reading.gdal_calls import close_on_error
from .reading.grid import Grid
from .reading.raster import Raster
from .reading.source import Source
from .vector import Geometries

# The values of `Mask.read`. A usable pixel is 0.
MASKED_SHADOW = 1  # Masked only as shadow
MASKED_OTHER = 2  # Masked for any other reason
_NOT_COVERED = 255

_BUFFER_METRES = 60  # Around cloud, shadow and snow, whose thin edges are seldom flagged
_MAX_BUFFER_PIXELS = 12
MAX_SHADOW_DISTANCE_METRES = 3000  # From a shadow to its cloud
_MIN_CLOUD_TO_SHADOW_RATIO = 0.3  # A cloud is about as large as its shadow. With less near, the "shadow" is dark land.
_DEFAULT_PIXEL_METRES = 20  # Assumed where the pixel size is unknown
_CELL_SIDE = 16  # Pixels. Cloud and shadow are compared in cells of this size.
_CLOUD_POLYGON_PIXEL_METRES = 60


class Mask:
    """Reads a layer of flags as a one-band raster of 0, `MASKED_SHADOW` and `MASKED_OTHER`.

    `is_quality_layer` is true if the layer came with an image, and false if the user chose it.
    """

    def __init__(self, flags: RasterLike, encoding: QualityEncoding, label: str, is_quality_layer: bool) -> None:
        self.encoding = encoding
        self.label = label
        self.is_quality_layer = is_quality_layer
        self.grid = flags.grid
        self.files = flags.files
        self.band_numbers = [1]
        self.notes: list[str] = []
        self._flags = flags
        self._pixel_metres = self.grid.pixel_size_metres or _DEFAULT_PIXEL_METRES
        buffer_pixels = min(round(_BUFFER_METRES / self._pixel_metres), _MAX_BUFFER_PIXELS)
        self._buffer_pixels = buffer_pixels if encoding.is_buffered else 0
        # `scan_flags` sets these two.
        self.has_shadow = False
        self._cells_near_cloud: Array | None = None

    @classmethod
    def from_source(cls, source: Source, guess: bool) -> Mask:
        """Open a mask that the user chose, and detect its encoding from its names or, with `guess`, its values."""
        raster, *_ = open_rasters(source, is_image=False)
        with close_on_error(raster):
            check_band_count(len(raster.band_numbers), raster.label)
            pixels = PixelSample.from_reader(raster.read, raster.grid.shape, len(raster.band_numbers), 3).valid_pixels()
            first_band = raster.bands[0].name
            layer_name = "udm2" if first_band == "clear" else first_band  # Planet's mask begins with that band.
            encoding = detect_mask_encoding(f"{source.label} {layer_name}", pixels, guess)
            raster.select_bands(raster.band_numbers[: encoding.band_count])
        return cls(raster, encoding, raster.label, is_quality_layer=False)

    @property
    def has_ambiguous_shadow(self) -> bool:
        """Whether its shadow class is masked only where `scan_flags` has found cloud nearby."""
        return self.encoding.name == "SCL"

    def read(self, window: Window) -> tuple[Array, Array]:
        """Return the (1, rows, columns) mask values, and a validity mask that is true everywhere."""
        outer = window.padded(self._buffer_pixels).clipped(self.grid.shape)
        reasons = self._read_reasons(outer)
        shadow = reasons == MaskReason.SHADOW
        cloud_or_snow = (reasons >= MaskReason.SNOW) & ~shadow
        if self._cells_near_cloud is not None:
            ambiguous = reasons == MaskReason.AMBIGUOUS_SHADOW
            if ambiguous.any():
                rows, columns = np.ogrid[outer.slices[1:]]
                shadow |= ambiguous & self._cells_near_cloud[rows // _CELL_SIDE, columns // _CELL_SIDE]
        other = self._buffer(cloud_or_snow) | ((reasons >= MaskReason.SATURATED) & ~shadow)
        values = np.maximum(other * np.uint8(MASKED_OTHER), self._buffer(shadow) * np.uint8(MASKED_SHADOW))
        return values[window.slices_in(outer)][None], np.ones(window.shape, bool)

    def scan_flags(self, window: Window, runner: Runner) -> dict[MaskReason, float]:
        """Return the fraction of a window that is flagged for each reason, and decide which ambiguous shadows are real.

        Until it has been called, `read` masks no ambiguous shadow.
        """
        radius = 0  # In cells
        outer = window
        if self.has_ambiguous_shadow:
            radius = round(MAX_SHADOW_DISTANCE_METRES / self._pixel_metres / _CELL_SIDE) + 1
            outer = window.padded((radius + 1) * _CELL_SIDE)
        outer = outer._replace(top=outer.top // _CELL_SIDE * _CELL_SIDE, left=outer.left // _CELL_SIDE * _CELL_SIDE)
        outer = outer.clipped(self.grid.shape)
        tiles = [tile.shifted(outer.top, outer.left) for tile in tile_windows(outer.shape, 1024)]

        counts = np.zeros(len(MaskReason))
        cells = Thumbnail(self.grid.shape, _CELL_SIDE)
        for tile, (tile_counts, tile_cells) in zip(tiles, runner.map(partial(self._scan_tile, window), tiles)):
            counts += tile_counts
            if tile_cells is not None:
                cells.paste(tile, tile_cells)
        if self.has_ambiguous_shadow and tiles:
            confirmed = min(self._confirm_shadows(cells.pixels, radius), counts[MaskReason.AMBIGUOUS_SHADOW])
            counts[MaskReason.SHADOW] += confirmed
            counts[MaskReason.AMBIGUOUS_SHADOW] -= confirmed
        self.has_shadow = counts[MaskReason.SHADOW] >= 1
        return {
            reason: float(count / counts.sum()) for reason, count in zip(MaskReason, counts) if reason and count >= 1
        }

    def describe(self, fractions: dict[MaskReason, float]) -> str:
        """Return the log line for the result of `scan_flags`."""
        masked = [f"{reason.label} {fraction:.1%}" for reason, fraction in fractions.items() if reason.label][::-1]
        layer = f"{self.label} ({self.encoding.name})" if self.encoding.name else self.label
        text = tr("Masked by {0}: {1}.").format(layer, ", ".join(masked) or tr("nothing"))
        if MaskReason.AMBIGUOUS_SHADOW not in fractions:
            return text
        kept = tr(
            "Another {0:.1%} is classified as shadow but has too little cloud nearby. It may be burnt area or water, "
            "and is not masked."
        )
        return f"{text} {kept.format(fractions[MaskReason.AMBIGUOUS_SHADOW])}"

    def close(self) -> None:
        """Close all files."""
        for file in self.files:
            file.close()

    def _scan_tile(self, window: Window, tile: Window) -> tuple[Array, Array | None]:
        """Count a tile's pixels within `window` by reason, and for SCL return the input of `_confirm_shadows` too."""
        reasons = self._read_reasons(tile)
        inside = np.zeros(tile.shape, bool)
        inside[window.shifted(-tile.top, -tile.left).clipped(tile.shape).slices] = True
        counts = np.bincount(reasons[inside], minlength=len(MaskReason))
        if not self.has_ambiguous_shadow:
            return counts, None
        cloud = reasons >= MaskReason.CIRRUS
        ambiguous = reasons == MaskReason.AMBIGUOUS_SHADOW
        return counts, block_mean(np.stack([cloud, ambiguous, ambiguous & inside]), _CELL_SIDE)

    def _confirm_shadows(self, cell_fractions: Array, radius: int) -> float:
        """Store which cells have enough cloud within `radius` cells, and count the window's ambiguous pixels in them.

        `cell_fractions` is (3, rows, columns): cloud, ambiguous shadow, and ambiguous shadow within the scanned window.
        """
        cloud, ambiguous, ambiguous_inside = cell_fractions
        cloud_nearby = ndimage.uniform_filter(cloud, 2 * radius + 1)
        shadow_nearby = ndimage.uniform_filter(ambiguous, 2 * radius + 1)
        self._cells_near_cloud = cloud_nearby > _MIN_CLOUD_TO_SHADOW_RATIO * shadow_nearby + 1e-9
        return float(_CELL_SIDE**2 * ambiguous_inside[self._cells_near_cloud].sum())

    def _buffer(self, mask: Array) -> Array:
        """Dilate a boolean mask by the buffer distance."""
        if self._buffer_pixels and mask.any():
            return ndimage.maximum_filter(mask, 2 * self._buffer_pixels + 1)
        return mask

    def _read_reasons(self, window: Window) -> Array:
        """Decode the flags into a (rows, columns) array of `MaskReason`. NoData in a user's mask counts as clear."""
        if self.is_quality_layer and isinstance(self._flags, Raster):
            # Read it raw, because the NoData tag of a multiband file is meant for its other bands.
            return self.encoding.decode(self._flags.read_raw(window)[0])
        flags, valid = self._flags.read(window)
        return self.encoding.decode(flags) * valid


def read_mask_values(tiles: Sequence[Sequence[AlignedRaster[Mask]]], window: Window) -> Array:
    """Return the (rows, columns) mask values of an image, given the masks of each of its tiles.

    Any of a tile's masks excludes a pixel, but where tiles overlap the clearest counts. Nothing is masked outside them.
    """
    lowest = None
    for masks in tiles:
        parts = [mask.read(window) for mask in masks if mask.may_cover(window)]
        if parts:
            highest = reduce(
                np.maximum, (np.where(covered, values[0], 0).astype(np.uint8) for values, covered in parts)
            )
            highest[~np.logical_or.reduce([covered for _, covered in parts])] = _NOT_COVERED
            lowest = highest if lowest is None else np.minimum(lowest, highest)
    return np.zeros(window.shape, np.uint8) if lowest is None else lowest * (lowest != _NOT_COVERED)


def open_tile_masks(acquisition: Acquisition, tiles: Sequence[BandTile]) -> dict[BandTile, tuple[Mask, ...]]:
    """Open the masks of some of an acquisition's tiles. Those that several tiles share are opened once."""
    opened: dict[object, Mask] = {}
    masks = {}
    for tile in tiles:
        granule = tile.granule
        label = granule.metadata.label if acquisition.is_mosaic else acquisition.label
        keys: list[object] = [layer for layer in tile.auxiliary_layers if layer in acquisition.encodings]
        for layer in tile.auxiliary_layers:
            if layer in acquisition.encodings and layer not in opened:
                flags = layer.open(is_image=False)
                opened[layer] = Mask(flags, acquisition.encodings[layer], label, is_quality_layer=True)
                if not flags.grid.is_georeferenced:
                    opened[layer].grid = resolve_grid(flags, tile.layer.file.raster)
        if granule.product and granule.product.cloud_polygons is not None and acquisition.uses_cloud_polygons:
            keys.append(granule)
            if granule not in opened:
                grid = tile.layer.grid.rescale(_CLOUD_POLYGON_PIXEL_METRES / tile.layer.grid.pixel_size)
                polygons = _CloudPolygons(granule.product.cloud_polygons, grid)
                opened[granule] = Mask(polygons, quality_flags.MSK_CLOUDS, label, is_quality_layer=True)
        masks[tile] = tuple(opened[key] for key in keys)
    return masks


class _CloudPolygons:
    """Rasterises polygons of opaque cloud and of cirrus like the first two bands of Sentinel-2's MSK_CLASSI."""

    def __init__(self, polygons: list[tuple[bytes, bool]], grid: Grid) -> None:
        self.grid = grid
        self.label = ""
        self.band_numbers = [1, 2]
        self.notes: list[str] = []
        self.files: list[Raster] = []
        self._opaque = Geometries([wkb for wkb, is_cirrus in polygons if not is_cirrus])
        self._cirrus = Geometries([wkb for wkb, is_cirrus in polygons if is_cirrus])

    def read(self, window: Window) -> tuple[Array, Array]:
        """Return the (2, rows, columns) flags, and a validity mask that is true everywhere."""
        grid = self.grid.crop(window)
        return np.stack([self._opaque.rasterize(grid), self._cirrus.rasterize(grid)]), np.ones(window.shape, bool)
