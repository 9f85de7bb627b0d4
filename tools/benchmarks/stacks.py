"""Loads, scores and writes the real time series of the benchmarks, with their labels."""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from common import read
from osgeo import gdal

import changemap
from changemap.core.accuracy.error_matrix import ErrorMatrix
from changemap.core.base.types import Array
from changemap.core.metadata.dates import parse_series_dates

MAX_DATE_ERROR_DAYS = 90
# By the "kind" of a manifest's entry. Other kinds, such as "optical", have the bands that their files name.
_BAND_NAMES = {
    "landsat plots": ("blue", "green", "red", "nir", "swir1", "swir2"),
    "sar": ("VV", "VH"),
    "index": ("ndvi",),
}
_NODATA = -9999


class Stack(NamedTuple):
    """A labelled time series in memory.

    `images` are (dates, bands, rows, columns) physical values, with NaN for nodata, on the ordinal `days`. `truth` has
    the ordinal of each pixel's change, 0 for no change and -1 for unknown. If `is_plots`, the pixels are separate
    Landsat plots, and not a real image.
    """

    name: str
    bands: tuple[str, ...]
    days: Array
    images: Array
    truth: Array
    start: datetime.date | None
    end: datetime.date | None
    is_plots: bool

    @property
    def has_labels(self) -> bool:
        return bool((self.truth >= 0).any())

    def detect(self, **options: Any) -> Array:
        """Run `series`, and return the dates of change, coded like the truth."""
        dates = [datetime.date.fromordinal(day) for day in self.days]
        result = changemap.series(self.images, dates, start=self.start, end=self.end, band_names=self.bands, **options)
        return _to_ordinals(result.date)

    def score(self, detected: Array) -> tuple[float, float]:
        """Return kappa, and the fraction of the true positives that are dated within `MAX_DATE_ERROR_DAYS`."""
        labelled = self.truth >= 0
        mapped = (detected[labelled] > 0).astype(np.uint8)
        reference = (self.truth[labelled] > 0).astype(np.uint8)
        kappa = ErrorMatrix.from_arrays(mapped, reference).measures()["KAPPA"] or 0
        date_errors = abs(detected - self.truth)[(detected > 0) & (self.truth > 0)]
        return kappa, float(np.mean(date_errors <= MAX_DATE_ERROR_DAYS))

    def select_unchanged(self) -> Stack:
        """Return only the pixels labelled as unchanged, in one row."""
        stable = self.truth == 0
        return self._replace(images=self.images[..., stable][:, :, None], truth=self.truth[stable][None])


def load(folder: Path, entry: Mapping[str, str]) -> Stack:
    """Read the stack that an entry of the folder's manifest describes. A plot of 3 by 3 equal pixels becomes one."""
    files = sorted((folder / entry["name"] / "images").glob("*.tif"))
    bands = _BAND_NAMES.get(entry["kind"]) or _read_layer_names(files[0])
    if entry["layout"] == "file per band":
        files = [files[0].with_stem(band.upper()) for band in bands]
        names = _read_layer_names(files[0])
        stored = np.stack([read(file) for file in files], axis=1)
    else:
        names = tuple(file.stem for file in files)
        stored = np.array([read(file) for file in files])
    stored = stored.reshape(len(names), len(bands), *stored.shape[-2:])
    divisor = 100 if entry["kind"] == "sar" else 10_000
    images = np.where(stored == _NODATA, np.nan, stored / divisor).astype("f4")
    days = np.array([date.toordinal() for date in parse_series_dates(names).dates if date])
    truth = _to_ordinals(read(folder / entry["name"] / "truth.tif"))
    is_plots = entry["kind"] == "landsat plots"
    if is_plots:
        images = images[..., 1::3, 1::3]
        truth = truth[1::3, 1::3]
    start = datetime.date.fromisoformat(entry["from"])
    end = datetime.date.fromisoformat(entry["to"])
    return Stack(entry["name"], bands, days, images, truth, start, end, is_plots)


def write_stack(stack: Stack, folder: Path, side: int = 0) -> Path:
    """Write each image as a compressed, tiled GeoTIFF, repeated to any `side`. An existing folder is reused."""
    if folder.exists():
        return folder
    folder.mkdir(parents=True)
    for index, (day, image) in enumerate(zip(stack.days, stack.images)):
        stored = np.nan_to_num(image * 10_000, nan=_NODATA).round().astype("i2")
        if side:
            stored = _tile(stored, side)
        bands, rows, columns = stored.shape
        path = folder / f"{datetime.date.fromordinal(day)}_{index}.tif"
        options = ["TILED=YES", "COMPRESS=DEFLATE", "ZLEVEL=1"]
        dataset = gdal.GetDriverByName("GTiff").Create(str(path), columns, rows, bands, gdal.GDT_Int16, options)
        dataset.SetGeoTransform((500_000, 30, 0, 5_500_000, 0, -30))
        for number, name in enumerate(stack.bands, 1):
            dataset.GetRasterBand(number).SetDescription(name)
            dataset.GetRasterBand(number).SetNoDataValue(_NODATA)
        dataset.WriteRaster(0, 0, columns, rows, stored.tobytes())
        dataset.FlushCache()
    return folder


def _read_layer_names(path: Path) -> tuple[str, ...]:
    dataset = gdal.Open(str(path))
    return tuple(dataset.GetRasterBand(number).GetDescription() for number in range(1, dataset.RasterCount + 1))


def _to_ordinals(yyyymmdd: Array) -> Array:
    """Convert YYYYMMDD integers to date ordinals. 0 and -1 stay as they are."""
    values, inverse = np.unique(yyyymmdd, return_inverse=True)
    days = [datetime.datetime.strptime(str(value), "%Y%m%d").toordinal() if value > 0 else value for value in values]
    return np.array(days)[inverse].reshape(yyyymmdd.shape)


def _tile(image: Array, side: int) -> Array:
    rows, columns = (np.arange(side) % length for length in image.shape[-2:])
    return np.ascontiguousarray(image[..., rows[:, None], columns])
