"""Which pixels a raster declares to be missing: by nodata values, by transparency, or by a mask band."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from osgeo import gdal

from ...core.base.messages import Diagnostic
from ...core.base.scaling import Scaling, scaled
from ...core.base.scene import Array, Window
from .access import numpy_type, read_array
from .source import Source


@dataclass(frozen=True)
class DeclaredMissing:
    """`nodata` has each band's stored values, and `ranges` each band's ranges as QGIS displays them.

    `alpha` are the numbers of the transparency bands, and `masked` those of the bands with a mask band.
    """

    nodata: list[list[Any]]
    ranges: list[list[tuple[float, float]]]
    alpha: list[int]
    masked: list[int]

    @classmethod
    def of(cls, dataset: Any, numbers: list[int], alpha: list[int], source: Source) -> DeclaredMissing:
        """For the bands with these numbers."""
        bands = [dataset.GetRasterBand(number) for number in numbers]
        nodata = [_nodata_values(band, number, source) for band, number in zip(bands, numbers)]
        ranges = [source.nodata_ranges.get(number, []) for number in numbers]
        return cls(nodata, ranges, alpha, _masked_bands(bands, numbers))

    def unmasked(self, dataset: Any, window: Window, problem: Diagnostic) -> Array:
        """The pixels that neither transparency nor a mask band hides."""
        covers = [dataset.GetRasterBand(number) for number in self.alpha]
        covers += [dataset.GetRasterBand(number).GetMaskBand() for number in self.masked]
        valid = np.ones(window.shape, bool)
        for cover in covers:
            valid &= read_array(cover, window, numpy_type(cover), problem)[0] > 0
        return valid

    def strike_out(self, valid: Array, stored: Array, tags: list[Scaling]) -> None:
        """Clear `valid` where any band holds a missing value. QGIS displays the bands under their `tags`."""
        for band, values in zip(stored, self.nodata):
            if band.dtype.kind == "f":
                valid &= np.abs(band) < 0.99 * np.finfo(band.dtype).max  # Also NaN. The type's limit is a common fill.
            for value in values:
                valid &= band != value
        for band, ranges in zip(scaled(stored, tags), self.ranges) if any(self.ranges) else ():
            for low, high in ranges:
                valid &= ~((band >= _as_held(low, band)) & (band <= _as_held(high, band)))


def _nodata_values(band: Any, number: int, source: Source) -> list[Any]:
    """The band's nodata tag and the user's value, if the band's type can hold them, in that type."""
    tag = None if number in source.untagged else band.GetNoDataValue()
    values = [value for value in (tag, source.nodata, *source.stated_nodata) if value is not None]
    dtype = numpy_type(band)
    if dtype.kind == "f":
        return [dtype.type(value) for value in values if abs(value) <= float(np.finfo(dtype).max)]
    limits = np.iinfo(dtype)
    return [dtype.type(value) for value in values if limits.min <= value <= limits.max and value == int(value)]


def _as_held(value: float, band: Array) -> float:
    """A typed value as the band would hold it."""
    with np.errstate(over="ignore"):
        return float(band.dtype.type(value)) if band.dtype.kind == "f" else value


def _masked_bands(bands: list[Any], numbers: list[int]) -> list[int]:
    """The bands whose mask band says more than their nodata tag or an alpha band."""
    flags = [band.GetMaskFlags() for band in bands]
    one_for_all = flags[0] & gdal.GMF_PER_DATASET and not flags[0] & gdal.GMF_ALPHA
    return numbers[:1] if one_for_all else [number for number, flag in zip(numbers, flags) if not flag]
