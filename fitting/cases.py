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
from changemap.core import engine
from changemap.core.base.bands import LAND_BANDS, POLARISATIONS, Imagery, Role
from changemap.core.base.options import Normalization
from changemap.core.base.requirements import Requirements
from changemap.core.base.runner import Runner
from changemap.core.base.scene import Array, Window
from changemap.core.methods.events.levels import BRIGHT_LAND, Levels
from changemap.rasters.pair import Pair, RasterScene, open_pair
from changemap.rasters.reading.source import Source

gdal.UseExceptions()

ROLES = LAND_BANDS[1:]  # Green, red, near infrared and the two short-wave bands
PLOTS = "landsat plots"
_PAIRS_OF_A_STACK = 200
Entry = dict[str, Any]


class Mark(IntEnum):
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
class Case:
    """`levels` is (dates, bands, rows, columns), and `marks` holds the share of each pixel that each `Mark` takes.

    The pixels of `plots` lie in one row, and are no neighbours.
    """

    group: str
    levels: Array
    roles: tuple[Role, ...]
    calibrated: bool
    valid: Array
    marks: Array
    plots: bool = False

    @property
    def radar(self) -> bool:
        return self.roles[0] in POLARISATIONS


def entries(folders: Sequence[Path]) -> list[Entry]:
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


def read_cases(entry: Entry) -> list[Case]:
    """No case comes from what holds no labels, or neither radar nor a band that is known to be near infrared."""
    if entry["kind"] == PLOTS:
        return list(_plot_pairs(entry))
    if not is_labelled_pair(entry):
        return []
    try:
        return [_pair(entry)]
    except ChangeMapError:
        return []


def is_labelled_pair(entry: Entry) -> bool:
    return all((entry["folder"] / f"{name}.tif").exists() for name in ("before", "truth"))


def read(path: Path) -> Array:
    return gdal.Open(str(path)).ReadAsArray()


def read_truth(entry: Entry) -> Array:
    return read(entry["folder"] / "truth.tif")


def opened(entry: Entry, requirements: Requirements) -> AbstractContextManager[RasterScene]:
    before, after = (Source.at(entry["folder"] / f"{name}.tif") for name in ("before", "after"))
    imagery = Imagery.SAR if entry["kind"] == "sar" else Imagery.AUTOMATIC
    return open_pair(Pair(before, after, imagery=imagery), Runner(threads=1), requirements)


def _pair(entry: Entry) -> Case:
    """Read, scaled and co-registered as a detector would."""
    optical = Requirements(choose_bands=_optical_bands, uses_reflectance=True)
    with opened(entry, Requirements() if entry["kind"] == "sar" else optical) as scene:
        prepared = engine.prepare(scene, engine.Options(Normalization.NONE, coregister=True), Runner(threads=1))
        tile = prepared.scene.read(Window.whole(scene.shape))
    levels = Levels.fit(prepared.sample, [role for role in ROLES if role in scene.records[0].roles])
    truth, marks = read_truth(entry), np.zeros((len(Mark), *scene.shape), np.float32)
    marks[Mark.__members__.get(str(entry.get("event")).upper(), Mark.OTHER)] = truth == 1
    marks[Mark.UNLABELLED] = truth > 1
    return Case(entry["group"], levels.of(tile), levels.roles, levels.calibrated, tile.valid, marks)


def _optical_bands(offered: Sequence[Role | None]) -> list[int]:
    if Role.NIR not in offered:
        raise ChangeMapError("No band is known to be near infrared.", "required-band-missing")
    return [offered.index(role) for role in ROLES if role in offered]


def dated_plots(folder: Path) -> tuple[dict[date, Array], Array]:
    """The labelled plots' reflectance by day, as (bands, plots) with NaN where unseen, and the days of clearing."""
    files, truth = sorted((folder / "images").glob("*.tif")), read(folder / "truth.tif")
    if files[0].stem.isalpha():  # A file for each band, whose bands are named by day
        datasets = [gdal.Open(str(files[0].with_stem(role.name.replace("_", "")))) for role in ROLES]
        days = [datasets[0].GetRasterBand(number + 1).GetDescription() for number in range(datasets[0].RasterCount)]
        stored = np.stack([dataset.ReadAsArray() for dataset in datasets], axis=1)
    else:
        days, stored = [file.stem for file in files], np.array([read(file)[-len(ROLES) :] for file in files])
    values = stored[..., truth >= 0] / 10_000
    seen = ((values > 0) & (values < 1)).all(axis=1, keepdims=True)
    return dict(zip(map(date.fromisoformat, days), np.where(seen, values, np.nan))), truth[truth >= 0]


def plot_pair(stack: dict[date, Array], cleared_on: Array, starts: Sequence[date], days: int) -> tuple[Array, Array]:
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
    year, marks = timedelta(365), np.zeros((len(Mark), len(cleared_on)), np.float32)
    marks[Mark.CLEARING] = cleared_by(spans[1][0]) & ~cleared_by(spans[0][1])
    unsettled = cleared_by(spans[1][1] + year) & ~cleared_by(spans[0][0] - 3 * year)
    marks[Mark.OTHER] = unsettled & (marks[Mark.CLEARING] == 0)
    return medians, marks


def _plot_pairs(entry: Entry) -> Iterator[Case]:
    """Pairs of single days, and of medians over a few months, up to three years apart."""
    (stack, cleared_on), random = dated_plots(entry["folder"]), np.random.default_rng(0)
    first, last = date.fromisoformat(entry["from"]) - timedelta(730), date.fromisoformat(entry["to"])
    clear = [day for day, image in stack.items() if first <= day <= last and np.isfinite(image).mean() > 0.5]
    pairs = [(one, other) for one in clear for other in clear if 200 < (other - one).days < 1100]
    for index in random.permutation(len(pairs))[:_PAIRS_OF_A_STACK]:
        days = int(random.choice([0, 120, 120]))
        reflectance, marks = plot_pair(stack, cleared_on, pairs[index], days)
        seen = np.asarray(np.isfinite(reflectance).all(axis=(0, 1)))
        if seen.mean() > 0.25:
            levels = (reflectance[..., None, seen] / BRIGHT_LAND).astype(np.float32)
            yield Case(entry["group"], levels, ROLES, True, seen[None, seen], marks[:, None, seen], plots=True)
