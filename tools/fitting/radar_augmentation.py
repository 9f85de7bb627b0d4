"""Augments radar crops with synthetic floods, confounders, speckle and product formats.

The steps work in decibels relative to bright land.
"""

from __future__ import annotations

import numpy as np
from augmentation import AugmentedCrop, blend, percentile_stretch
from datasets import PixelClass

from changemap.core.base.types import Array
from changemap.core.metadata.bands import Role
from changemap.core.methods.events.pixel_features import MAX_NORMALISED_VALUE, estimate_bright_land_amplitude

SYNTHETIC_FLOOD_PROBABILITY = 0.5  # For a crop without a real flood
DISPLAY_RANGE_DB = (13, 22)  # How far black lies below bright land in an export for display
FLOOD_WATER_DB = (-18, -7)
ROUGH_WATER_DB = (-14, -8)


def augment_radar(crop: AugmentedCrop, unaugmented_fraction: float, is_calibrated: bool) -> None:
    """Convert a crop to one band of decibels, usually augment it, and convert it to a random product format."""
    pair = crop.pair
    display_range = crop.uniform(*DISPLAY_RANGE_DB)
    values = pair.bands.mean(axis=1, keepdims=True)
    pair.bands = 20 * np.log10(values + 1e-3) if pair.is_calibrated else display_range * (values - 1)
    pair.roles = (Role.VV,)
    if not crop.bernoulli(unaugmented_fraction):
        has_flood = pair.class_fractions[PixelClass.FLOOD].any()
        crop.apply_steps(
            [
                (0 if has_flood else SYNTHETIC_FLOOD_PROBABILITY, _add_flood),
                (0.35, _add_permanent_water),
                (0.1, AugmentedCrop.swap_dates),
                (0.3, _add_farming),
                (0.3, _add_terrain),
                (0.3, _add_speckle),
                (1, _vary_soil_moisture),
            ]
        )
    _simulate_radar_product(crop, display_range, is_calibrated)


def _random_water(crop: AugmentedCrop, mean_db: float) -> Array:
    coarse_waves = crop.uniform(0, 1.5) * crop.smooth_noise(3)
    fine_waves = crop.uniform(0.3, 1.5) * crop.smooth_noise(max_sigma=1)
    return mean_db + (coarse_waves + fine_waves)


def _add_flood(crop: AugmentedCrop) -> None:
    """Flood patches of land on the later date, with water that is at least 4 dB darker than they were."""
    bands = crop.pair.bands
    coverage = crop.random_event_patches() * (bands[0, 0] > -7.5)
    water = np.minimum(_random_water(crop, crop.uniform(*FLOOD_WATER_DB)), bands[0] - 4)
    bands[1] = blend(bands[1], water, coverage)
    crop.clear_labels(coverage)
    crop.add_label(PixelClass.FLOOD, coverage)


def _add_permanent_water(crop: AugmentedCrop) -> None:
    """Add water to both dates, roughened by wind on one of them."""
    coverage = crop.random_patches(0.02, 0.7)
    rough_db = crop.uniform(*ROUGH_WATER_DB)
    rough = _random_water(crop, rough_db)
    calm = _random_water(crop, rough_db - crop.uniform(0, 7))
    crop.pair.bands[:] = blend(crop.pair.bands, crop.random.permutation([rough, calm])[:, None], coverage)
    crop.clear_labels(coverage)


def _add_farming(crop: AugmentedCrop) -> None:
    """Make fields a few decibels brighter or darker on one date, as tillage and growth do."""
    fields = crop.random_fields()
    change = np.where(fields < 0.5, 4 * fields - 1, 0) * crop.uniform(1, 4)
    crop.pair.bands[crop.random.integers(2)] += change * (1 - crop.pair.class_fractions[PixelClass.FLOOD])


def _add_terrain(crop: AugmentedCrop) -> None:
    """Brighten the slopes that face the satellite. If the orbit directions are opposite, they differ between dates."""
    slope = np.gradient(crop.smooth_noise(1.5, 6))[1]
    hills = crop.random_patches(0.1, 0.8, 1) if crop.bernoulli(0.4) else 1
    before = crop.uniform(1, 6) * slope / slope.std() * hills * (1 - crop.pair.class_fractions[PixelClass.FLOOD])
    has_opposite_orbits = crop.bernoulli(0.6)
    after = -before if has_opposite_orbits else before
    crop.pair.bands += np.stack([before, after])[:, None]


def _add_speckle(crop: AugmentedCrop) -> None:
    looks = crop.log_uniform(3, 30)
    crop.pair.bands += 10 * np.log10(crop.random.gamma(looks, 1 / looks, crop.pair.bands.shape))


def _vary_soil_moisture(crop: AugmentedCrop) -> None:
    crop.pair.bands[1] += crop.random.normal(0, 1) + crop.uniform(0, 1) * crop.smooth_noise(6)


def _simulate_radar_product(crop: AugmentedCrop, display_range: float, is_calibrated: bool) -> None:
    """Convert decibels to calibrated amplitude or to an export for display, and rescale as `BandNormaliser` would."""
    pair = crop.pair
    decibels = pair.bands
    if is_calibrated:
        # The labels often count a river as flooded, and only calibration separates a rough one from a dark field.
        crop.unlabel_events(decibels[0, 0] < ROUGH_WATER_DB[1])
    values = 10 ** (decibels / 20) if is_calibrated else _stretch_for_display(crop, decibels, display_range)
    pixels = values[..., ::2, ::2].reshape(2, 1, -1)
    bright_land = estimate_bright_land_amplitude(pixels, is_stretched=True)[..., None, None]
    pair.bands = (values / bright_land * crop.random_gains(0.07)).clip(0, MAX_NORMALISED_VALUE).astype(np.float32)


def _stretch_for_display(crop: AugmentedCrop, decibels: Array, display_range: float) -> Array:
    """Return amplitude or decibels as grey values, on one scale for both dates or with each stretched on its own."""
    values = 10 ** (decibels / 20) if crop.bernoulli(0.15) else (1 + decibels / display_range).clip(0)
    if crop.bernoulli(0.25):  # A hard stretch, in which all water is black
        return (values - crop.uniform(0.2, 0.55)).clip(0)
    if crop.bernoulli(0.4):
        # Black and white lie at each date's extremes, which single pixels of speckle push further out.
        below, above = crop.random.uniform(0, 0.5, (2, 2, 1, 1, 1))
        return (percentile_stretch(values, 0.2, 99.8, (2, 3)) + below) / (1 + below + above)
    return values
