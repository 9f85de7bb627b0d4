"""Small synthetic series: a forest with seasons and noise, in which covers are planted."""

import datetime

import numpy as np

BANDS = "blue", "green", "red", "nir", "swir1", "swir2"
FOREST, SOIL, CHAR, WATER, ROOFS, CLOUD, SNOW = np.array(
    [
        [0.025, 0.05, 0.03, 0.3, 0.14, 0.06], [0.07, 0.1, 0.13, 0.24, 0.32, 0.22],
        [0.04, 0.045, 0.05, 0.09, 0.16, 0.16], [0.04, 0.06, 0.04, 0.03, 0.015, 0.01],
        [0.18, 0.2, 0.22, 0.27, 0.3, 0.27], [0.6, 0.58, 0.58, 0.61, 0.51, 0.4],
        [0.8, 0.8, 0.78, 0.7, 0.08, 0.06],
    ]
)[..., None, None]  # fmt: skip
PATCH = np.s_[4:10, 4:12]
MISSING = -9999


def number(date):
    return int(date.strftime("%Y%m%d"))


def forest(count=96, step=23, side=16, seed=0):
    """The dates from 2017 on, and (dates, bands, side, side) reflectance."""
    random = np.random.default_rng(seed)
    dates = [datetime.date(2017, 1, 14) + datetime.timedelta(step * place) for place in range(count)]
    season = np.cos(2 * np.pi * step * np.arange(count) / 365.25)[:, None, None, None]
    own = random.uniform(0.85, 1.15, (side, side)), random.uniform(0.5, 1.5, (side, side))
    images = FOREST * own[0] * (1 + season * own[1] * np.array([1, 0, 2, -1.5, 1, 1])[:, None, None] / 10)
    return dates, (images + random.normal(0, 0.004, images.shape)).astype("f4")


def plant(images, cover, dates, where=PATCH, fraction=1.0):
    """The old cover's noise stays."""
    part = images[(dates, slice(None), *where)]
    part += np.float32(fraction * (cover - FOREST))


def small_series(side=16):
    """Two years of baseline, and a clearing on the 20th of 24 dates."""
    dates, images = forest(24, 46, side)
    plant(images, SOIL, np.s_[19:])
    return dates, images


def expected_dates(dates, side=16):
    """Of the small series."""
    found = np.zeros((side, side), int)
    found[PATCH] = number(dates[19])
    return found


def stored(images, factor=10_000, offset=0, dtype="i2"):
    return np.nan_to_num(np.round(images * factor + offset), nan=MISSING).astype(dtype)
