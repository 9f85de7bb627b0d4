"""Reads the training data: labelled image pairs, and time series of plots with dated clearings.

See dataset_list.py for the entries and their files.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from datetime import date, timedelta
from enum import IntEnum
from pathlib import Path

import numpy as np
from dataset_list import Entry
from osgeo import gdal

from changemap import ChangeMapError
from changemap.core import pipeline
from changemap.core.base import options
from changemap.core.base.options import Normalization
from changemap.core.base.runner import Runner
from changemap.core.base.types import Array
from changemap.core.base.windows import Window
from changemap.core.metadata.bands import LAND_BANDS, POLARISATIONS, Imagery, Role
from changemap.core.metadata.requirements import Requirements
from changemap.core.methods.events.pixel_features import BRIGHT_LAND_REFLECTANCE, BandNormaliser
from changemap.core.methods.events.severity_and_water import is_water
from changemap.rasters.pair import PairInputs, RasterScene, open_pair
from changemap.rasters.reading.source import Source

gdal.UseExceptions()

OPTICAL_ROLES = LAND_BANDS[1:]  # Green, red, near infrared and the two short-wave infrared bands
PLOTS_KIND = "landsat plots"
MIN_CLOUD_LEVEL = 0.8  # Times bright land
MAX_SNOW_SWIR_RATIO = 0.43  # An NDSI of 0.4, as in Hall, Riggs and Salomonson (1995)
_MAX_PAIRS_PER_SERIES = 200


class PixelClass(IntEnum):
    """What can have happened in a pixel. OTHER is change of an unknown type, and UNLABELLED may be anything.

    The augmentation slices by this order: the events come before OTHER, and the confounders after UNLABELLED.
    """

    FIRE = 0
    FLOOD = 1
    CLEARING = 2
    OTHER = 3
    UNLABELLED = 4
    SNOW = 5
    CLOUD = 6
    SHADOW = 7
    SEASON = 8
    HARVEST = 9


EVENT_CLASSES = {"fire": PixelClass.FIRE, "flood": PixelClass.FLOOD, "forest": PixelClass.CLEARING}


@dataclass
class TrainingPair:
    """Two labelled dates to train the event networks on.

    `bands` is (dates, bands, rows, columns), normalised as by `BandNormaliser`. `class_fractions` is (classes, rows,
    columns): how much of each pixel each `PixelClass` covers. If it `is_plots`, it is one row of separate plots.
    Pairs that were drawn from one time series share the name of their `series`.
    """

    group: str
    bands: Array
    roles: tuple[Role, ...]
    is_calibrated: bool
    valid: Array
    class_fractions: Array
    is_plots: bool = False
    series: str = ""

    @property
    def is_radar(self) -> bool:
        return self.roles[0] in POLARISATIONS


def read_training_pairs(entry: Entry) -> list[TrainingPair]:
    """Return an entry's pairs. There are none if it is not a labelled pair, or optical without near infrared."""
    if entry["kind"] == PLOTS_KIND:
        return list(_draw_plot_pairs(entry))
    if not is_labelled_pair(entry):
        return []
    try:
        return [_read_image_pair(entry)]
    except ChangeMapError as error:
        if error.code != "required-band-missing":
            raise
        return []


def is_labelled_pair(entry: Entry) -> bool:
    """Return whether the entry is an image pair with a reference map."""
    return all((entry["folder"] / f"{name}.tif").exists() for name in ("before", "truth"))


def read_raster(path: Path) -> Array:
    """Read all bands of a file as stored."""
    return gdal.Open(str(path)).ReadAsArray()


def read_truth(entry: Entry) -> Array:
    """Read the entry's reference map."""
    return read_raster(entry["folder"] / "truth.tif")


def open_entry(entry: Entry, requirements: Requirements) -> AbstractContextManager[RasterScene]:
    """Open the entry's two images as one scene."""
    before, after = (Source.from_uri(entry["folder"] / f"{name}.tif") for name in ("before", "after"))
    imagery = Imagery.SAR if entry["kind"] == "sar" else Imagery.AUTOMATIC
    return open_pair(PairInputs(before, after, imagery=imagery), Runner(threads=1), requirements)


def _read_image_pair(entry: Entry) -> TrainingPair:
    """Read, co-register and scale a pair as an event detector would."""
    optical = Requirements(choose_bands=_choose_optical_bands, uses_reflectance=True)
    with open_entry(entry, Requirements() if entry["kind"] == "sar" else optical) as scene:
        prepared = pipeline.prepare(scene, options.Options(Normalization.NONE, coregister=True), Runner(threads=1))
        tile = prepared.scene.read(Window.whole(scene.shape))
    roles = [role for role in OPTICAL_ROLES if role in scene.metadata[0].roles]
    normaliser = BandNormaliser.fit(prepared.sample, roles)

    truth = read_truth(entry)
    event_class = EVENT_CLASSES.get(entry["event"], PixelClass.OTHER)
    class_fractions = np.zeros((len(PixelClass), *scene.shape), np.float32)
    class_fractions[event_class] = truth == 1
    class_fractions[PixelClass.UNLABELLED] = truth > 1
    bands = normaliser.transform(tile)
    if {Role.GREEN, Role.SWIR_1} <= set(normaliser.roles) and not entry["event"]:
        _label_cloud_and_snow(class_fractions, dict(zip(normaliser.roles, bands.swapaxes(0, 1))))
    # Some references count a river as flooded.
    class_fractions[PixelClass.FLOOD] *= ~is_water(normaliser, bands[0], tile.valid)
    return TrainingPair(entry["group"], bands, normaliser.roles, normaliser.is_calibrated, tile.valid, class_fractions)


def _label_cloud_and_snow(class_fractions: Array, bands: dict[Role, Array]) -> None:
    """Label what is far brighter than on the other date, as no reference does. Each band is (dates, rows, columns)."""
    brightness = np.minimum(bands[Role.GREEN], bands[Role.NIR])
    is_bright = brightness > np.maximum(MIN_CLOUD_LEVEL, 2 * brightness[::-1])
    is_snow = bands[Role.SWIR_1] < MAX_SNOW_SWIR_RATIO * bands[Role.GREEN]
    class_fractions[PixelClass.CLOUD] = (is_bright & ~is_snow).any(axis=0)
    class_fractions[PixelClass.SNOW] = (is_bright & is_snow).any(axis=0)


def _choose_optical_bands(available: Sequence[Role | None]) -> list[int]:
    if Role.NIR not in available:
        raise ChangeMapError("No band was identified as near infrared.", "required-band-missing")
    return [available.index(role) for role in OPTICAL_ROLES if role in available]


def read_plot_series(folder: Path) -> tuple[dict[date, Array], Array]:
    """Return the labelled plots' reflectance by day, as (bands, plots) with NaN for gaps, and their clearing days."""
    files = sorted((folder / "images").glob("*.tif"))
    if files[0].stem.isalpha():  # A file for each band, whose layers are named by day
        datasets = [gdal.Open(str(files[0].with_stem(role.name.replace("_", "")))) for role in OPTICAL_ROLES]
        days = [datasets[0].GetRasterBand(number + 1).GetDescription() for number in range(datasets[0].RasterCount)]
        stored = np.stack([dataset.ReadAsArray() for dataset in datasets], axis=1)
    else:  # A file for each day
        days = [file.stem for file in files]
        stored = np.array([read_raster(file)[-len(OPTICAL_ROLES) :] for file in files])
    truth = read_raster(folder / "truth.tif")
    is_labelled = truth >= 0
    reflectance = stored[..., is_labelled] / 10_000
    valid = ((reflectance > 0) & (reflectance < 1)).all(axis=1, keepdims=True)
    series = dict(zip(map(date.fromisoformat, days), np.where(valid, reflectance, np.nan)))
    return series, truth[is_labelled]


def composite_plot_pair(
    series: dict[date, Array], cleared_on: Array, starts: Sequence[date], days: int
) -> tuple[Array, Array]:
    """Return median composites over `days` from each of two `starts`, as (2, bands, plots), and the class fractions."""
    before_start, after_start = starts
    before_end = before_start + timedelta(days)
    after_end = after_start + timedelta(days)
    composites = np.array(
        [_median_composite(series, before_start, before_end), _median_composite(series, after_start, after_end)]
    )

    def is_cleared_by(day: date) -> Array:
        return (cleared_on > 0) & (cleared_on <= int(day.strftime("%Y%m%d")))

    is_cleared = is_cleared_by(after_start) & ~is_cleared_by(before_end)
    # A clearing is dated when it is first seen, so it may have begun a year before. It goes on changing for years.
    year = timedelta(365)
    may_have_changed = is_cleared_by(after_end + year) & ~is_cleared_by(before_start - 3 * year)
    class_fractions = np.zeros((len(PixelClass), len(cleared_on)), np.float32)
    class_fractions[PixelClass.CLEARING] = is_cleared
    class_fractions[PixelClass.OTHER] = may_have_changed & ~is_cleared
    return composites, class_fractions


def _median_composite(series: dict[date, Array], first: date, last: date) -> Array:
    """Return the median of the observations from `first` to `last`, with NaN for plots that have none."""
    images = [image for day, image in series.items() if first <= day <= last]
    all_missing = next(iter(series.values())) * np.nan  # It gives the shape if there is no image.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of plots that are all NaN
        return np.nanmedian([all_missing, *images], axis=0)


def _draw_plot_pairs(entry: Entry) -> Iterator[TrainingPair]:
    """Yield random pairs of single days, or of four-month composites, up to three years apart."""
    series, cleared_on = read_plot_series(entry["folder"])
    random = np.random.default_rng(0)
    first = date.fromisoformat(entry["from"]) - timedelta(730)
    last = date.fromisoformat(entry["to"])
    clear_days = [day for day, image in series.items() if first <= day <= last and np.isfinite(image).mean() > 0.5]
    date_pairs = [
        (before, after) for before in clear_days for after in clear_days if 200 < (after - before).days < 1100
    ]
    for index in random.permutation(len(date_pairs))[:_MAX_PAIRS_PER_SERIES]:
        days = int(random.choice([0, 120, 120]))
        reflectance, class_fractions = composite_plot_pair(series, cleared_on, date_pairs[index], days)
        valid = np.asarray(np.isfinite(reflectance).all(axis=(0, 1)))
        if valid.mean() > 0.25:
            yield TrainingPair(
                entry["group"],
                bands=(reflectance[..., None, valid] / BRIGHT_LAND_REFLECTANCE).astype(np.float32),
                roles=OPTICAL_ROLES,
                is_calibrated=True,
                valid=valid[None, valid],
                class_fractions=class_fractions[:, None, valid],
                is_plots=True,
                series=entry["name"],
            )
