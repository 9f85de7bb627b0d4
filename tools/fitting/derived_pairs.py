"""Derives training pairs from data that are not pairs: dated images of a forest, and single dates with water."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import date, timedelta
from pathlib import Path

import numpy as np
from dataset_list import SINGLE_DATE_KINDS, Entry
from datasets import OPTICAL_ROLES, PixelClass, TrainingPair, read_truth
from osgeo import gdal
from scipy import ndimage

from changemap.core.base.types import Array
from changemap.core.metadata.bands import POLARISATIONS, Role
from changemap.core.methods.events.pixel_features import BRIGHT_LAND_REFLECTANCE, estimate_bright_land_amplitude

_SENTINEL_2_ROLES = dict(zip(("B3", "B4", "B8", "B11", "B12"), OPTICAL_ROLES)) | {"B8A": Role.NIR}
_PAIRS_PER_SERIES = 60
_DATING_ERROR = timedelta(180)  # A clearing is dated by the first clear image, so it may be this much older.
_MIN_CLEAR_FRACTION = 0.9
_SENTINEL_1_LOOKS = 5


def derive_pairs(entry: Entry) -> list[TrainingPair]:
    """Return the pairs that can be derived from an entry. There are none for other kinds of entry."""
    if entry["kind"] == "optical series":
        return list(_draw_series_pairs(entry))
    if entry["kind"] in SINGLE_DATE_KINDS:
        return [_simulate_flood_pair(entry)]
    return []


def _read_reflectance(path: Path) -> tuple[tuple[Role, ...], Array]:
    """Return the roles and normalised bands of a Sentinel-2 file in reflectance times 10000, with NaN for gaps."""
    dataset = gdal.Open(str(path))
    bands: dict[Role | None, Array] = {}
    for band in map(dataset.GetRasterBand, range(1, dataset.RasterCount + 1)):
        values = np.where(band.GetMaskBand().ReadAsArray(), band.ReadAsArray().clip(0), np.nan)
        bands.setdefault(_SENTINEL_2_ROLES.get(band.GetDescription().replace("B0", "B")), values)
    roles = tuple(role for role in OPTICAL_ROLES if role in bands)
    return roles, np.array([bands[role] / 10_000 / BRIGHT_LAND_REFLECTANCE for role in roles], np.float32)


def _draw_series_pairs(entry: Entry) -> Iterator[TrainingPair]:
    """Yield random pairs of clear days in any seasons, from the labelled period and the year before it."""
    first = date.fromisoformat(entry["from"]) - timedelta(365)
    last = date.fromisoformat(entry["to"]) + timedelta(90)
    images = {}
    for path in sorted((entry["folder"] / "images").glob("*.tif")):
        day = date.fromisoformat(path.stem[-10:])
        if first <= day <= last:
            roles, bands = _read_reflectance(path)
            if np.isfinite(bands).all(axis=0).mean() > _MIN_CLEAR_FRACTION:
                images[day] = bands
    truth = read_truth(entry)
    day_pairs = [(before, after) for before in images for after in images if (after - before).days > 60]
    for index in np.random.default_rng(0).permutation(len(day_pairs))[:_PAIRS_PER_SERIES]:
        before, after = day_pairs[index]
        earliest, latest = (int(f"{day:%Y%m%d}") for day in (before + _DATING_ERROR, after))
        is_cleared = (truth > earliest) & (truth <= latest)
        class_fractions = np.zeros((len(PixelClass), *truth.shape), np.float32)
        class_fractions[PixelClass.CLEARING] = is_cleared
        class_fractions[PixelClass.UNLABELLED] = (truth != 0) & ~is_cleared
        bands = np.array([images[before], images[after]])
        valid = np.isfinite(bands).all(axis=(0, 1))
        yield TrainingPair(
            entry["group"], np.nan_to_num(bands), roles, True, valid, class_fractions, series=entry["name"]
        )


def _simulate_flood_pair(entry: Entry) -> TrainingPair:
    """Take a real image for the later date, and make a synthetic earlier one in which most of its water was land."""
    random = np.random.default_rng(0)
    truth = read_truth(entry)
    is_radar = entry["kind"].endswith("sar")
    if is_radar:
        after = 10 ** (gdal.Open(str(entry["folder"] / "image.tif")).ReadAsArray() / 20)
        roles: tuple[Role, ...] = POLARISATIONS[: len(after)]
    else:
        roles, after = _read_reflectance(entry["folder"] / "image.tif")
    valid = np.isfinite(after).all(axis=0)
    after = np.nan_to_num(after)

    is_water = truth == 1
    is_land = valid & ~ndimage.binary_dilation(truth != 0, iterations=3)
    is_permanent = is_water & (ndimage.gaussian_filter(random.normal(size=truth.shape), 30) > 0.005)
    before = after.copy()
    is_pending = is_water & ~is_permanent
    for shift in random.integers(len(truth), size=(30, 2)):
        is_filled = is_pending & np.roll(is_land, shift, (0, 1))
        before[:, is_filled] = np.roll(after, shift, (1, 2))[:, is_filled]
        is_pending &= ~is_filled

    # Without noise of its own, the earlier date would equal the later one exactly.
    before *= np.exp(ndimage.gaussian_filter(random.normal(0, 1.0, before.shape), (0, 5, 5)))
    if is_radar:
        speckle = random.gamma(_SENTINEL_1_LOOKS, 1 / _SENTINEL_1_LOOKS, before.shape)
        before = ndimage.gaussian_filter(before, (0, 1, 1)) * np.sqrt(speckle)
        bright_land = estimate_bright_land_amplitude(np.array([before[:, valid], after[:, valid]]), False)
        bands = np.array([before, after]) / bright_land[..., None, None]
    else:
        bands = np.array([before * random.normal(1, 0.04, before.shape), after])

    class_fractions = np.zeros((len(PixelClass), *truth.shape), np.float32)
    class_fractions[PixelClass.FLOOD] = is_water & ~is_permanent & ~is_pending
    class_fractions[PixelClass.UNLABELLED] = truth > 1
    return TrainingPair(entry["group"], bands.astype(np.float32), roles, True, valid, class_fractions)
