"""Reads labelled pairs and dated plots as cases to fit on.

A folder's manifest.json lists its entries. A pair is laid out as for benchmarks/accuracy.py, and its "event" says what
its truth shows. An entry of the kind "landsat plots" has a folder of dated images, and a truth.tif with the day of
each plot's clearing as YYYYMMDD, 0 if it was spared, and -1 where there is no label.
"""

from __future__ import annotations

import json
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from datetime import date, timedelta
from enum import IntEnum
from pathlib import Path
from typing import Any

import numpy as np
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
from changemap.rasters.pair import PairInputs, RasterScene, open_pair
from changemap.rasters.reading.source import Source

gdal.UseExceptions()

OPTICAL_ROLES = LAND_BANDS[1:]  # Green, red, near infrared and the two short-wave bands
PLOTS_KIND = "landsat plots"
_PAIRS_OF_A_STACK = 200
ManifestEntry = dict[str, Any]


class PixelClass(IntEnum):
    """What can have happened in a pixel. OTHER is change of an unknown kind, and UNLABELLED may be anything."""

    FIRE = 0
    FLOOD = 1
    CLEARING = 2
    OTHER = 3
    UNLABELLED = 4
    SNOW = 5
    CLOUD = 6
    SHADOW = 7
    SEASON = 8


@dataclass
class TrainingPair:
    """`levels` is (dates, bands, rows, columns), and `marks` holds the share of each pixel that each `Mark` takes.

    The pixels of `plots` lie in one row, and are no neighbours.
    """

    group: str
    bands: Array
    roles: tuple[Role, ...]
    is_calibrated: bool
    valid: Array
    class_fractions: Array
    is_plots: bool = False

    @property
    def is_radar(self) -> bool:
        return self.roles[0] in POLARISATIONS


def read_manifests(folders: Sequence[Path]) -> list[ManifestEntry]:
    """Each with its "folder", and the "group" with which it is left out: its source, or its place in a large one."""
    found = [
        {**entry, "folder": folder / entry["name"]}
        for folder in folders
        for entry in json.loads((folder / "manifest.json").read_text("utf-8"))
    ]
    sizes = Counter(entry["source"] for entry in found)
    for entry in found:
        words = [word.rstrip("0123456789") for word in entry["name"].split("-") if word[:3].isalpha()]
        entry["group"] = " ".join(words[: 2 if sizes[entry["source"]] > len(found) / 4 else 1])
    return found


def read_training_pairs(entry: ManifestEntry) -> list[TrainingPair]:
    """No case comes from what holds no labels, or neither radar nor a band that is known to be near infrared."""
    if entry["kind"] == PLOTS_KIND:
        return list(_plot_pairs(entry))
    if not is_labelled_pair(entry):
        return []
    try:
        return [_pair(entry)]
    except ChangeMapError:
        return []


def is_labelled_pair(entry: ManifestEntry) -> bool:
    return all((entry["folder"] / f"{name}.tif").exists() for name in ("before", "truth"))


def read_raster(path: Path) -> Array:
    return gdal.Open(str(path)).ReadAsArray()


def read_truth(entry: ManifestEntry) -> Array:
    return read_raster(entry["folder"] / "truth.tif")


def open_entry(entry: ManifestEntry, requirements: Requirements) -> AbstractContextManager[RasterScene]:
    before, after = (Source.from_uri(entry["folder"] / f"{name}.tif") for name in ("before", "after"))
    imagery = Imagery.SAR if entry["kind"] == "sar" else Imagery.AUTOMATIC
    return open_pair(PairInputs(before, after, imagery=imagery), Runner(threads=1), requirements)


def _pair(entry: ManifestEntry) -> TrainingPair:
    """Read, scaled and co-registered as a detector would."""
    optical = Requirements(choose_bands=_optical_bands, uses_reflectance=True)
    with open_entry(entry, Requirements() if entry["kind"] == "sar" else optical) as scene:
        prepared = pipeline.prepare(scene, options.Options(Normalization.NONE, coregister=True), Runner(threads=1))
        tile = prepared.scene.read(Window.whole(scene.shape))
    levels = BandNormaliser.fit(prepared.sample, [role for role in OPTICAL_ROLES if role in scene.metadata[0].roles])
    truth, marks = read_truth(entry), np.zeros((len(PixelClass), *scene.shape), np.float32)
    marks[PixelClass.__members__.get(str(entry.get("event")).upper(), PixelClass.OTHER)] = truth == 1
    marks[PixelClass.UNLABELLED] = truth > 1
    return TrainingPair(entry["group"], levels.transform(tile), levels.roles, levels.is_calibrated, tile.valid, marks)


def _optical_bands(offered: Sequence[Role | None]) -> list[int]:
    if Role.NIR not in offered:
        raise ChangeMapError("No band is known to be near infrared.", "required-band-missing")
    return [offered.index(role) for role in OPTICAL_ROLES if role in offered]


def read_plot_series(folder: Path) -> tuple[dict[date, Array], Array]:
    """The labelled plots' reflectance by day, as (bands, plots) with NaN where unseen, and the days of clearing."""
    files, truth = sorted((folder / "images").glob("*.tif")), read_raster(folder / "truth.tif")
    if files[0].stem.isalpha():  # A file for each band, whose bands are named by day
        datasets = [gdal.Open(str(files[0].with_stem(role.name.replace("_", "")))) for role in OPTICAL_ROLES]
        days = [datasets[0].GetRasterBand(number + 1).GetDescription() for number in range(datasets[0].RasterCount)]
        stored = np.stack([dataset.ReadAsArray() for dataset in datasets], axis=1)
    else:
        days, stored = (
            [file.stem for file in files],
            np.array([read_raster(file)[-len(OPTICAL_ROLES) :] for file in files]),
        )
    values = stored[..., truth >= 0] / 10_000
    seen = ((values > 0) & (values < 1)).all(axis=1, keepdims=True)
    return dict(zip(map(date.fromisoformat, days), np.where(seen, values, np.nan))), truth[truth >= 0]


def composite_plot_pair(
    stack: dict[date, Array], cleared_on: Array, starts: Sequence[date], days: int
) -> tuple[Array, Array]:
    """The medians of so many days from each of two `starts`, and the plots' marks."""
    spans = [(start, start + timedelta(days)) for start in starts]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Some plots are never seen.
        unseen = next(iter(stack.values())) * np.nan
        seen = ([image for day, image in stack.items() if first <= day <= last] for first, last in spans)
        medians = np.array([np.nanmedian([unseen, *images], axis=0) for images in seen])

    def cleared_by(day: date) -> Array:
        return (cleared_on > 0) & (cleared_on <= int(day.strftime("%Y%m%d")))

    # A clearing is dated when it is first seen, so it may have begun a year before. It goes on changing for years.
    year, marks = timedelta(365), np.zeros((len(PixelClass), len(cleared_on)), np.float32)
    marks[PixelClass.CLEARING] = cleared_by(spans[1][0]) & ~cleared_by(spans[0][1])
    unsettled = cleared_by(spans[1][1] + year) & ~cleared_by(spans[0][0] - 3 * year)
    marks[PixelClass.OTHER] = unsettled & (marks[PixelClass.CLEARING] == 0)
    return medians, marks


def _plot_pairs(entry: ManifestEntry) -> Iterator[TrainingPair]:
    """Pairs of single days, and of medians over a few months, up to three years apart."""
    (stack, cleared_on), random = read_plot_series(entry["folder"]), np.random.default_rng(0)
    first, last = date.fromisoformat(entry["from"]) - timedelta(730), date.fromisoformat(entry["to"])
    clear = [day for day, image in stack.items() if first <= day <= last and np.isfinite(image).mean() > 0.5]
    pairs = [(one, other) for one in clear for other in clear if 200 < (other - one).days < 1100]
    for index in random.permutation(len(pairs))[:_PAIRS_OF_A_STACK]:
        days = int(random.choice([0, 120, 120]))
        reflectance, marks = composite_plot_pair(stack, cleared_on, pairs[index], days)
        seen = np.asarray(np.isfinite(reflectance).all(axis=(0, 1)))
        if seen.mean() > 0.25:
            levels = (reflectance[..., None, seen] / BRIGHT_LAND_REFLECTANCE).astype(np.float32)
            yield TrainingPair(
                entry["group"], levels, OPTICAL_ROLES, True, seen[None, seen], marks[:, None, seen], is_plots=True
            )
