"""Augments optical crops with forests: their stands, how they are felled or die, and how they look in winter."""

from __future__ import annotations

import numpy as np
from augmentation import AugmentedCrop, blend
from datasets import PixelClass
from land_covers import (
    BARE,
    BROADLEAF,
    CLEARED,
    CONIFER,
    DEAD_CONIFER,
    LEAFLESS,
    PATH_REFLECTANCE,
    SKYLIGHT,
    SNOW,
    greenness,
    is_forest,
    paint,
    paint_both_dates,
    paint_event,
    random_spectrum,
    shade,
)

from changemap.core.base.types import Array
from changemap.core.metadata.bands import Role
from changemap.core.methods.events.pixel_features import BRIGHT_LAND_REFLECTANCE, LOG_OFFSET

# Reflectances
MAX_CONIFER_NIR = 0.26
LUSH_NIR = 0.35
BRIGHT_SOIL_RED = 0.1

MIN_VISIBLE_BRIGHTENING = 0.25  # In log units. A synthetic loss that shows less is left unlabelled.
MIN_FOREST_FRACTION = 0.2
CANOPY_SNOW_FRACTION = (0.03, 0.35)  # How much of a forest's pixel is snow, in a scene whose open land is all snow
WINTER_SUN_ELEVATION = (8, 30)  # Degrees


def add_forest(crop: AugmentedCrop) -> None:
    """Plant broadleaves or conifers, and often stands of the other kind among them."""
    main, other = (BROADLEAF, CONIFER) if crop.bernoulli(0.5) else (CONIFER, BROADLEAF)
    paint_both_dates(crop, main, crop.random_patches(0.3, 1), 0.03)
    if crop.bernoulli(0.5):
        paint_both_dates(crop, other, crop.random_patches(0.1, 0.5), 0.03)


def add_clearing(crop: AugmentedCrop) -> None:
    """Fell ragged patches or square blocks of forest, or let its conifers die."""
    if crop.bernoulli(0.6):
        coverage = crop.random_event_patches()
    else:
        coverage = crop.random_fields() < crop.log_uniform(0.02, 0.5)
    coverage = coverage * is_forest(crop)
    cover = CLEARED if crop.bernoulli(0.85) else BARE
    bands = crop.pair.bands
    roles = crop.pair.roles
    nir = bands[0, roles.index(Role.NIR)] * BRIGHT_LAND_REFLECTANCE
    is_conifer = nir < MAX_CONIFER_NIR
    if (coverage * is_conifer).sum() > 0.3 * coverage.sum() and crop.bernoulli(0.3):
        cover = DEAD_CONIFER
        coverage = coverage * is_conifer

    standing = bands[1].copy()
    paint_event(crop, PixelClass.CLEARING, cover, coverage)
    is_faint = _measure_brightening(crop, standing) < MIN_VISIBLE_BRIGHTENING
    # Lush broadleaves reflect much as crops do. They leave slash and herbs, and only crops leave bright soil.
    is_like_harvest = (nir > LUSH_NIR) & (bands[1, roles.index(Role.RED)] * BRIGHT_LAND_REFLECTANCE > BRIGHT_SOIL_RED)
    crop.add_label(PixelClass.UNLABELLED, coverage * (is_like_harvest | is_faint))


def plant_earlier_forest(crop: AugmentedCrop) -> None:
    """Copy the crop's real forest onto its open land on the earlier date, so that both dates have real spectra.

    Nothing happens if the crop has little forest.
    """
    bands = crop.pair.bands
    forest = is_forest(crop) & crop.pair.valid
    if forest.mean() < MIN_FOREST_FRACTION:
        return
    standing = np.median(bands[1][:, forest], axis=1)[:, None, None]
    is_clear = crop.pair.class_fractions[[PixelClass.UNLABELLED, PixelClass.CLOUD]].max(axis=0) == 0
    is_open = ~forest & is_clear & (_measure_brightening(crop, standing) > 2 * MIN_VISIBLE_BRIGHTENING)
    coverage = is_open * crop.random_patches(0.3, 1)
    donors = bands[0][:, forest][:, np.arange(forest.size).reshape(forest.shape) % forest.sum()]
    bands[0] = blend(bands[0], donors, coverage)
    crop.clear_labels(coverage)
    crop.add_label(PixelClass.CLEARING, coverage)


def _measure_brightening(crop: AugmentedCrop, standing: Array) -> Array:
    """Return how much brighter the later date is than a standing forest, in red or short-wave infrared."""
    is_red_or_swir = [role not in (Role.GREEN, Role.NIR) for role in crop.pair.roles]
    ratios = (crop.pair.bands[1, is_red_or_swir] + LOG_OFFSET) / (standing[is_red_or_swir].clip(0) + LOG_OFFSET)
    return np.log(ratios).max(axis=0)


def add_leaf_fall(crop: AugmentedCrop) -> None:
    """Make green vegetation shed an uneven fraction of its leaves on one date."""
    date = int(crop.bernoulli(0.7))
    shed = (crop.uniform(0.1, 0.9) + crop.uniform(0.03, 0.2) * crop.smooth_noise(3)).clip(0, 1)
    if date == 1:
        shed *= greenness(crop, date) * (1 - crop.event_fractions())
        crop.add_label(PixelClass.SEASON, shed > 0.3)
    else:
        shed *= greenness(crop, date)
        crop.unlabel_events(shed > 0.6)
    paint(crop, date, LEAFLESS, shed)


def add_winter(crop: AugmentedCrop) -> None:
    """Cover one date or both with snow, which trees mostly hide. A clearing then shows as forest that turned white."""
    forest = is_forest(crop).astype(np.float32)
    fractions = crop.pair.class_fractions
    crop.add_label(PixelClass.UNLABELLED, np.maximum(fractions[PixelClass.FIRE], fractions[PixelClass.FLOOD]))
    under_canopy = crop.log_uniform(*CANOPY_SNOW_FRACTION) * np.exp(0.2 * crop.smooth_noise(max_sigma=3))
    for date in [(1,), (1,), (0, 1), (0, 1), (0,)][crop.random.integers(5)]:
        standing = forest * (1 - fractions[PixelClass.CLEARING]) if date else forest
        snow = blend(np.full_like(forest, crop.uniform(0.6, 1)), under_canopy * crop.uniform(0.7, 1.3), standing)
        paint(crop, date, SNOW, snow.clip(0, 1))
        crop.add_label(PixelClass.SNOW, snow > 0.2)
        if crop.bernoulli(0.5):
            _add_low_sun(crop, date)


def _add_low_sun(crop: AugmentedCrop, date: int) -> None:
    """Shade gentle hills deeply, and add the long light path's scattering."""
    light: Array = crop.random_hillshade(crop.uniform(0.02, 0.15), crop.random.uniform(*WINTER_SUN_ELEVATION, 1))[0]
    shade(crop, date, light, random_spectrum(crop, SKYLIGHT))
    path = crop.uniform(0, 3) * random_spectrum(crop, PATH_REFLECTANCE)
    crop.pair.bands[date] += path / BRIGHT_LAND_REFLECTANCE
