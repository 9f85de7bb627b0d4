"""Lays out the same synthetic images in many ways, and runs them both as a series and as a pair."""

from functools import cache
from typing import NamedTuple

import numpy as np
from dated import BANDS, CLOUD, MISSING, expected_dates, small_series, stored
from dated_files import put
from files import TRANSFORM, fresh, read

import changemap

DATES, IMAGES = small_series()
EXPECTED = expected_dates(DATES)
PAIR = 12, 20  # The same season, before and after the clearing
# The dates that `run` lays out: half of the baseline, three clouds in a row, and the clearing
SERIES = (*range(0, 16, 2), *range(16, 22))
CLOUDY = np.zeros((len(DATES), 16, 16), bool)
CLOUDY[[12, 16, 17, 18, 20], 12:, :5] = True


class Outcome(NamedTuple):
    map: np.ndarray
    notes: list
    warnings: list


def clouded(images=IMAGES):
    return np.where(CLOUDY[:, None], 0.4 * images + 0.6 * CLOUD, images).astype("f4")


def ndvi(images):
    return ((images[:, 3] - images[:, 2]) / (images[:, 3] + images[:, 2]))[:, None]


def put_tile(folder, name, image, window, names=BANDS, **options):
    """Save the (top, left, bottom, right) part of an image where it lies."""
    top, left, bottom, right = window
    transform = TRANSFORM[0] + 10 * left, 10, 0, TRANSFORM[3] - 10 * top, 0, -10
    return put(folder, name, image[..., top:bottom, left:right], names, transform=transform, **options)


def as_series(images, **options):
    path = fresh()
    summary = changemap.series_files(images, fresh(), date=path, **{"start": "2019", **options})
    return Outcome(read(path), summary.notes, summary.warnings)


def as_pair(before, after, **options):
    path = fresh()
    summary = changemap.detect_files(before, after, path, changemap.Threshold(), **{"normalize": "none", **options})
    return Outcome(read(path), summary.notes, summary.warnings)


def run(kind, lay_out, **options):
    """Call `lay_out(folder, index of a date)` for the dates of a series, or for a folder for each date of a pair."""
    folders = [fresh("images")] * len(SERIES) if kind == "series" else [fresh("before"), fresh("after")]
    for folder, index in zip(folders, SERIES if kind == "series" else PAIR):
        lay_out(folder, index)
    return as_series(folders[0], **options) if kind == "series" else as_pair(*folders, **options)


@cache
def whole(kind):
    """Return the map of the complete images, with a file for each date."""
    return tidy(kind)


def tidy(kind, images=IMAGES, names=BANDS, missing=False):
    """Return the map of a file for each date, in which the `missing` pixels are NoData."""
    numbers = np.where(np.broadcast_to(missing, CLOUDY.shape)[:, None], np.int16(MISSING), stored(images))
    return run(kind, lambda folder, index: put(folder, f"{DATES[index]}.tif", numbers[index], names)).map
