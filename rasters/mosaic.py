"""Reads an acquisition's files as one raster: its bands are stacked, and the tiles of each are mosaicked.

Where tiles overlap, the first with a clear pixel is used. Coarser bands, and tiles on another lattice, are resampled
by nearest neighbour, which keeps their stored values.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Callable, NamedTuple

import numpy as np

from ..core.base.types import Array
from ..core.base.windows import Window
from ..core.metadata.bands import Band
from ..core.metadata.nodata import may_be_fill
from ..core.metadata.scaling import UNSCALED, Scaling, apply_scalings
from .acquisitions.acquisition import Acquisition, BandTile
from .acquisitions.footprints import may_touch
from .acquisitions.granules import Layer
from .alignment import AlignedRaster, resolve_grid
from .masks import MASKED_OTHER, MASKED_SHADOW, Mask, open_tile_masks, read_mask_values
from .reading.raster import Raster

# A pixel's rank in a mosaic is its mask value, or one of these.
_FILL_RANK = MASKED_OTHER  # It has a common fill value, which no tag declares.
_INVALID_RANK = _FILL_RANK + 1


class _OpenTile(NamedTuple):
    """Some consecutive bands of one file on the mosaic's grid, with their conversions and masks."""

    values: AlignedRaster[Raster]
    conversions: list[Scaling]
    masks: tuple[AlignedRaster[Mask], ...]


class Mosaic:
    """Reads the stored values of an acquisition's selected `bands`, or of some of them, on the acquisition's grid.

    With `apply_masks`, masked pixels are not valid, except that shadow is if `keep_shadow`. With `bounds`, only the
    tiles that touch this window are opened. `masks` has the masks of each tile, whether they are applied or not.
    """

    def __init__(
        self,
        acquisition: Acquisition,
        apply_masks: bool,
        keep_shadow: bool = False,
        bands: Sequence[Band] = (),
        bounds: Window | None = None,
    ) -> None:
        bands = bands or acquisition.metadata.bands
        self.label = acquisition.label
        self.grid = acquisition.grid
        self.dtype = acquisition.dtype
        self.band_numbers = [band.number for band in bands]
        self._max_mask_value = MASKED_SHADOW if keep_shadow else 0
        runs = [
            list(zip(*(acquisition.tiles[band.number] for band in run))) for run in split_by_files(acquisition, bands)
        ]
        if bounds:
            runs = [
                [tiles for tiles in run if may_touch(self.grid, tiles[0].layer.grid, bounds)] or run[:1] for run in runs
            ]
        masks = open_tile_masks(acquisition, [tiles[0] for run in runs for tiles in run])
        self.masks = list(dict.fromkeys(filter(None, masks.values())))
        self.is_tiled = acquisition.is_mosaic
        if not self.is_tiled and len(self.masks) > 1:  # The masks of one band file apply to the others too.
            self.masks = [tuple(dict.fromkeys(mask for group in self.masks for mask in group))]
            masks = dict.fromkeys(masks, self.masks[0])
        aligned = {
            group: tuple(
                AlignedRaster.from_grids(mask, resolve_grid(mask, self), self.grid, "near", "max") for mask in group
            )
            for group in (self.masks if apply_masks else ())
        }
        self._runs = [
            [self._open_tile(tiles, acquisition.conversions, aligned.get(masks[tiles[0]], ())) for tiles in run]
            for run in runs
        ]
        self.mask_files = [file for group in self.masks for mask in group for file in mask.files]
        self.notes = list(dict.fromkeys(note for file in self.files for note in file.notes))

    @property
    def files(self) -> list[Raster]:
        return [tile.values.raster for run in self._runs for tile in run]

    def read(self, window: Window) -> tuple[Array, Array]:
        """Return the (bands, rows, columns) stored values, and a mask of the pixels that are valid in every band."""
        mask_values: dict[int, Array] = {}  # The bands of a tile have the same masks, which are read once.
        values, valid = zip(*(self._read_run(run, window, mask_values) for run in self._runs))
        if len(values) == 1:
            return values[0], valid[0]
        return np.concatenate(values), np.logical_and.reduce(valid)

    def with_files(self, substitute: Callable[[AlignedRaster[Raster]], Raster]) -> Mosaic:
        """Return a mosaic that reads, in place of each file, the raster on its grid that `substitute` gives for it."""
        mosaic = copy.copy(self)
        mosaic._runs = [
            [tile._replace(values=replace(tile.values, raster=substitute(tile.values))) for tile in run]
            for run in self._runs
        ]
        return mosaic

    def close(self) -> None:
        """Close all files."""
        for file in self.files + self.mask_files:
            file.close()

    def _open_tile(
        self, bands: Sequence[BandTile], conversions: Mapping[Layer, Scaling], masks: tuple[AlignedRaster[Mask], ...]
    ) -> _OpenTile:
        raster = bands[0].layer.file.raster.view([band.layer.number or 1 for band in bands])
        aligned = AlignedRaster.from_grids(raster, resolve_grid(raster, self), self.grid)
        return _OpenTile(aligned, [conversions.get(band.layer, UNSCALED) for band in bands], masks)

    def _read_run(self, run: Sequence[_OpenTile], window: Window, mask_values: dict[int, Array]) -> tuple[Array, Array]:
        """Mosaic the tiles of some bands. Each pixel comes from the first tile in which it has the lowest rank."""
        tiles = [tile for tile in run if tile.values.may_cover(window)] if len(run) > 1 else run
        shape = len(run[0].conversions), *window.shape
        mosaic = None
        ranks = np.full(window.shape, _INVALID_RANK, np.uint8)
        for tile in tiles:
            stored, valid = tile.values.read(window)
            if tile.values.offset is None:  # Resampling marks missing pixels with NaN.
                stored = np.where(valid, stored, 0)
            values = apply_scalings(stored, tile.conversions).astype(self.dtype, copy=False)
            rank: Array = np.zeros((), np.uint8)
            if tile.masks:
                if id(tile.masks) not in mask_values:
                    mask_values[id(tile.masks)] = read_mask_values([tile.masks], window)
                rank = mask_values[id(tile.masks)]
                valid = valid & (rank <= self._max_mask_value)
            if len(tiles) == 1:
                return values, valid
            rank = np.where(valid, np.where(may_be_fill(stored), _FILL_RANK, rank), _INVALID_RANK)
            mosaic = values if mosaic is None else np.where(rank < ranks, values, mosaic)
            ranks = np.minimum(ranks, rank)
            if not ranks.any():
                break
        return np.zeros(shape, self.dtype) if mosaic is None else mosaic, ranks < _INVALID_RANK


def split_by_files(acquisition: Acquisition, bands: Sequence[Band]) -> list[list[Band]]:
    """Split some bands into runs of consecutive ones that come from the same files, and so are read together."""

    def list_files(band: Band) -> list[object]:
        return [tile.layer.file for tile in acquisition.tiles[band.number]]

    return [list(run) for _, run in groupby(bands, key=list_files)]
