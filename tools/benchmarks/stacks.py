"""Real stacks of many dates, with their labels."""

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

BANDS = "blue", "green", "red", "nir", "swir1", "swir2"
_NAMES = {"landsat plots": BANDS, "sar": ("VV", "VH"), "index": ("ndvi",)}
_MISSING = -9999


class Stack(NamedTuple):
    """`images` are NaN where unseen. `days` and `truth` are ordinals; that is 0 for no change, and -1 if unknown."""

    name: str
    bands: tuple[str, ...]
    days: Array
    images: Array
    truth: Array
    start: datetime.date | None
    end: datetime.date | None

    @property
    def is_plots(self) -> bool:
        return self.bands == BANDS

    def found(self, **options: Any) -> Array:
        """The dates of change, coded as the truth is."""
        dates = [datetime.date.fromordinal(day) for day in self.days]
        result = changemap.series(self.images, dates, start=self.start, end=self.end, band_names=self.bands, **options)
        return ordinals(result.date)

    def score(self, found: Array) -> tuple[float, float]:
        """Kappa, and the share of the changes that were found whose date is within 90 days."""
        marked, real = found[self.truth >= 0] > 0, self.truth[self.truth >= 0] > 0
        kappa = ErrorMatrix.from_arrays(marked.view(np.uint8), real.view(np.uint8)).measures()["KAPPA"] or 0
        errors = abs(found - self.truth)[(found > 0) & (self.truth > 0)]
        return kappa, float(np.mean(errors <= 90))

    def unchanged(self) -> Stack:
        """Only those plots, in one row."""
        stable = self.truth == 0
        return self._replace(images=self.images[..., stable][:, :, None], truth=self.truth[stable][None])

    def grown(self, side: int) -> Stack:
        return self._replace(images=_tiled(self.images, side), truth=_tiled(self.truth, side))


def ordinals(numbers: Array) -> Array:
    """From YYYYMMDD."""
    values, places = np.unique(numbers, return_inverse=True)
    days = [datetime.datetime.strptime(str(value), "%Y%m%d").toordinal() if value > 0 else value for value in values]
    return np.array(days)[places].reshape(numbers.shape)


def load(folder: Path, facts: Mapping[str, str]) -> Stack:
    """Each plot, which is 3 by 3 equal pixels, becomes one pixel."""
    files, bands = sorted((folder / facts["name"] / "images").glob("*.tif")), _NAMES[facts["kind"]]
    if facts["layout"] == "file per band":
        datasets = [gdal.Open(str(files[0].with_stem(band.upper()))) for band in bands]
        names = [datasets[0].GetRasterBand(number + 1).GetDescription() for number in range(datasets[0].RasterCount)]
        stored = np.stack([dataset.ReadAsArray() for dataset in datasets], axis=1)
    else:
        names, stored = [file.stem for file in files], np.array([read(file) for file in files])
    stored = stored.reshape(len(names), len(bands), *stored.shape[-2:])
    images = np.where(stored == _MISSING, np.nan, stored / (100 if facts["kind"] == "sar" else 10_000)).astype("f4")
    days = np.array([date.toordinal() for date in parse_series_dates(names).dates if date])
    truth, (start, end) = ordinals(read(folder / facts["name"] / "truth.tif")), (facts["from"], facts["to"])
    kept = np.s_[..., 1::3, 1::3] if bands == BANDS else np.s_[..., :, :]
    return Stack(
        facts["name"],
        bands,
        days,
        images[kept],
        truth[kept],
        datetime.date.fromisoformat(start),
        datetime.date.fromisoformat(end),
    )


def written(stack: Stack, folder: Path, side: int = 0) -> Path:
    """A compressed, tiled GeoTIFF for each image, tiled out to any `side`. A folder that is there already is kept."""
    if not folder.exists():
        folder.mkdir(parents=True)
        for place, (day, image) in enumerate(zip(stack.days, stack.images)):
            stored = np.nan_to_num(image * 10_000, nan=_MISSING).round().astype("i2")
            stored = _tiled(stored, side) if side else stored
            path = folder / f"{datetime.date.fromordinal(day)}_{place}.tif"
            options = ["TILED=YES", "COMPRESS=DEFLATE", "ZLEVEL=1"]
            dataset = gdal.GetDriverByName("GTiff").Create(str(path), *stored.shape[::-1], gdal.GDT_Int16, options)
            dataset.SetGeoTransform((500_000, 30, 0, 5_500_000, 0, -30))
            for number, name in enumerate(stack.bands, 1):
                dataset.GetRasterBand(number).SetDescription(name)
                dataset.GetRasterBand(number).SetNoDataValue(_MISSING)
            dataset.WriteRaster(0, 0, *stored.shape[:0:-1], stored.tobytes())
            dataset.FlushCache()
    return folder


def _tiled(image: Array, side: int) -> Array:
    rows, columns = (np.arange(side) % length for length in image.shape[-2:])
    return np.ascontiguousarray(image[..., rows[:, None], columns])
