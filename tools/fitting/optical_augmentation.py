"""Augments optical crops by linear spectral mixing: synthetic events, confounders, illumination and product formats."""

from __future__ import annotations

import numpy as np
from augmentation import AugmentedCrop, blend, percentile_stretch
from datasets import OPTICAL_ROLES, PixelClass

from changemap.core.base.types import Array
from changemap.core.metadata.bands import Role
from changemap.core.methods.events.pixel_features import (
    BRIGHT_LAND_REFLECTANCE,
    MAX_NORMALISED_VALUE,
    estimate_dark_level_and_range,
)

# A land cover is a random mixture of its endmembers. Each is a typical reflectance in percent, for green, red, near
# infrared and the two short-wave infrared bands.
Endmembers = tuple[tuple[float, ...], ...]
FOREST: Endmembers = (4.5, 2.6, 31, 14, 5.5), (3.5, 2.4, 19, 9, 4.5), (6, 5, 25, 17, 9)  # Broadleaf, conifer, dry
CROPLAND: Endmembers = (7, 4, 44, 20, 9), (8, 7, 32, 23, 13)
BARE: Endmembers = (15, 20, 28, 36, 29), (11, 14, 26, 32, 20), (8, 10, 16, 23, 18)  # Bright soil, stubble, dark soil
CLEARED: Endmembers = (12, 16, 25, 33, 24), (7, 6, 32, 25, 12), (7, 8.5, 20, 26, 16)  # Soil, pasture, slash
LEAFLESS: Endmembers = (6, 8, 18, 23, 13), (7, 9, 22, 27, 16)
BURNT: Endmembers = (4, 4.5, 7.5, 14, 15), (8, 9.5, 13, 22, 22), (4.5, 6, 13, 19, 15)  # Char, ash, scorched crowns
# Clear, silty, muddy and weedy
WATER: Endmembers = (4, 2.5, 1.5, 0.8, 0.6), (8, 8, 5, 2, 1.4), (14, 18, 14, 3, 2), (5, 4, 8, 4, 2.5)
SNOW: Endmembers = (85, 83, 74, 8, 6), (55, 55, 48, 5, 4)
CLOUD: Endmembers = (65, 66, 70, 55, 40), (45, 45, 50, 28, 20)
SKYLIGHT: Endmembers = (19, 13, 8, 3, 2), (45, 38, 27, 18, 15)  # The percentage of daylight that falls into shadow
PATH_REFLECTANCE: Endmembers = ((4, 2.5, 1.2, 0.3, 0.2),)  # What clear air adds at the top of the atmosphere

SYNTHETIC_EVENT_PROBABILITY = {PixelClass.FIRE: 0.45, PixelClass.FLOOD: 0.45, PixelClass.CLEARING: 0.7}


def augment_optical(crop: AugmentedCrop, event: PixelClass) -> None:
    """Augment a crop for the network of `event`, from the bottom up: the land, what lies on it, and the atmosphere."""
    _augment_event(crop, event)
    other_event = (0.1, _add_flood) if event == PixelClass.FIRE else (0.04, _add_burn)
    crop.apply_steps(
        [
            other_event,
            (0.03, _add_clearing),
            (0.1, _add_permanent_water),
            (0.07, AugmentedCrop.swap_dates),
            (0.15, _add_farming),
            (0.15, _add_leaf_fall),
            (0.1, _add_snow),
            (0.15, _add_terrain_shadow),
            (0.15, _add_clouds),
            (0.2, _add_haze),
            (1, _vary_illumination),
        ]
    )


def _augment_event(crop: AugmentedCrop, event: PixelClass) -> None:
    """Vary the crop's real event, or else perhaps add a synthetic one.

    Synthetic clearings are added beside real ones too, because the real ones are nearly all weak.
    """
    if event != PixelClass.CLEARING and crop.pair.class_fractions[event].any():
        if event == PixelClass.FIRE and crop.bernoulli(0.3):
            _add_surviving_canopy(crop)
        return
    if crop.bernoulli(0.4 if event == PixelClass.CLEARING else 0.3):
        _add_forest(crop)
    if not crop.bernoulli(SYNTHETIC_EVENT_PROBABILITY[event]):
        return
    has_red = Role.RED in crop.pair.roles  # Without red, a synthetic burn looks too much like a wet, ploughed field.
    if event == PixelClass.FLOOD:
        _add_flood(crop)
    elif event == PixelClass.FIRE and has_red:
        _add_burn(crop)
    elif event == PixelClass.CLEARING and has_red:
        _add_clearing(crop)


def simulate_optical_product(crop: AugmentedCrop, event: PixelClass, roles: list[Role]) -> None:
    """Reduce the crop to these bands, in a form that a user might bring: reflectance, raw numbers or a stretch."""
    pair = crop.pair
    bands = dict(zip(pair.roles, pair.bands.clip(0, MAX_NORMALISED_VALUE).swapaxes(0, 1)))
    if Role.VEGETATION_INDEX in roles:
        ndvi = (bands[Role.NIR] - bands[Role.RED]) / (bands[Role.NIR] + bands[Role.RED] + 1e-3)
        bands[Role.VEGETATION_INDEX] = (ndvi * crop.random_gains(0.08)).clip(0)
    pair.bands = np.stack([bands[role] for role in roles], axis=1)
    pair.roles = tuple(roles)
    if not {Role.SWIR_1, Role.SWIR_2} & set(roles):  # Then char and dark water look alike.
        other_event = PixelClass.FLOOD if event == PixelClass.FIRE else PixelClass.FIRE
        crop.add_label(PixelClass.UNLABELLED, pair.class_fractions[other_event])
    if crop.bernoulli(0.6 if pair.is_calibrated else 0.2):
        pair.is_calibrated = True
    else:
        _remove_calibration(crop)


def _remove_calibration(crop: AugmentedCrop) -> None:
    """Turn the crop into a stretched export or raw digital numbers, and rescale it as `BandNormaliser` would."""
    pair = crop.pair
    band_count = len(pair.roles)
    if Role.VEGETATION_INDEX not in pair.roles and crop.bernoulli(0.4 if pair.is_calibrated else 0.15):
        axes = [(0, 2, 3), (2, 3), (2, 3)][crop.random.integers(3)]  # Each band, over both dates or on each alone
        pair.bands = percentile_stretch(pair.bands, crop.uniform(0, 2), crop.uniform(98, 100), axes)
    elif pair.is_calibrated:  # Digital numbers include path radiance, and have a gain for each band.
        pair.bands = (pair.bands + crop.uniform(0, 0.1)) * crop.random_gains(0.3, band_count)
    pair.bands = pair.bands.clip(0, crop.log_uniform(1.3, MAX_NORMALISED_VALUE))  # Cloud and snow saturate 8 bits.
    pixels = pair.bands[..., ::2, ::2].reshape(2, band_count, -1)
    dark_level, value_range = estimate_dark_level_and_range(pixels, is_stretched=crop.bernoulli(0.7))
    normalised = (pair.bands - dark_level[..., None, None]) / value_range[..., None, None]
    pair.bands = (normalised * crop.random_gains(0.1)).clip(0, MAX_NORMALISED_VALUE).astype(np.float32)
    pair.is_calibrated = False


def _add_burn(crop: AugmentedCrop) -> None:
    _paint_event(crop, PixelClass.FIRE, BURNT, crop.random_patches(0.02, 0.95) * _is_land(crop))


def _add_flood(crop: AugmentedCrop) -> None:
    _paint_event(crop, PixelClass.FLOOD, WATER, crop.random_patches(0.02, 0.95) * _is_land(crop))


def _add_clearing(crop: AugmentedCrop) -> None:
    """Clear ragged patches or square fields: of forest, or of any dense vegetation, which is then stripped bare."""
    if crop.bernoulli(0.5):
        coverage = crop.random_patches(0.02, 0.95)
    else:
        coverage = crop.random_fields() < crop.log_uniform(0.02, 0.5)
    if crop.bernoulli(0.7):
        _paint_event(crop, PixelClass.CLEARING, CLEARED, coverage * _is_forest(crop))
    else:
        _paint_event(crop, PixelClass.CLEARING, BARE, coverage * (_greenness(crop, 0) > 0.6))


def _add_forest(crop: AugmentedCrop) -> None:
    _paint_both_dates(crop, FOREST, crop.random_patches(0.4, 1), 0.03)


def _add_permanent_water(crop: AugmentedCrop) -> None:
    coverage = crop.random_patches(0.02, 0.7)
    _paint_both_dates(crop, WATER, coverage, 0.1)
    _paint(crop, crop.random.integers(2), WATER, coverage * crop.uniform(0, 1))  # Its turbidity differs by date.


def _add_surviving_canopy(crop: AugmentedCrop) -> None:
    """Hide a part of each pixel, on both dates, under trees that survive the fire."""
    crop.pair.bands[:] = blend(crop.pair.bands, _random_surface(crop, FOREST), crop.uniform(0.2, 0.6))


def _add_farming(crop: AugmentedCrop) -> None:
    """Add fields that are harvested, sown or ploughed. Whether a harvest is a loss of vegetation is left open."""
    fields = crop.random_fields()
    fraction = crop.log_uniform(0.02, 0.2)
    for number, (before, after) in enumerate([(CROPLAND, BARE), (BARE, CROPLAND), (BARE, BARE)]):
        coverage = (fields // fraction == number) * (1 - crop.event_fractions())
        _paint(crop, 0, before, coverage)
        _paint(crop, 1, after, coverage)
        if before is CROPLAND:
            crop.add_label(PixelClass.OTHER, coverage)


def _add_leaf_fall(crop: AugmentedCrop) -> None:
    """Make green vegetation shed an uneven fraction of its leaves on one date."""
    date = int(crop.bernoulli(0.7))
    shed = (crop.uniform(0.1, 0.9) + crop.uniform(0.03, 0.2) * crop.smooth_noise(3)).clip(0, 1)
    if date == 1:
        shed *= _greenness(crop, date) * (1 - crop.event_fractions())
        crop.add_label(PixelClass.SEASON, shed > 0.3)
    else:
        shed *= _greenness(crop, date)
        crop.unlabel_events(shed > 0.6)
    _paint(crop, date, LEAFLESS, shed)


def _add_snow(crop: AugmentedCrop) -> None:
    coverage = crop.random_patches(0.05, 0.9, crop.log_uniform(0.1, 2)) * crop.uniform(0.4, 1)
    _paint(crop, int(crop.bernoulli(0.4)), SNOW, coverage)
    crop.unlabel_events(coverage > 0.1)
    crop.add_label(PixelClass.SNOW, coverage > 0.2)


def _add_terrain_shadow(crop: AugmentedCrop) -> None:
    """Shade both dates by the same hills, under different sun elevations."""
    light = crop.random_hillshade(crop.uniform(0.1, 0.45), crop.random.uniform(17, 65, 2))
    skylight = _random_spectrum(crop, SKYLIGHT)
    for date in (0, 1):
        _shade(crop, date, light[date], skylight)
    crop.add_label(PixelClass.SHADOW, light[1] < 0.5 * light[0])


def _add_clouds(crop: AugmentedCrop) -> None:
    """Add cloud shadow to one date, and mostly the clouds too. In a user's image, those may have been masked."""
    date = int(crop.bernoulli(0.6))
    opacity = crop.uniform(0.5, 1)
    shadow, cloud = (crop.random_patches(0.03, 0.4, crop.log_uniform(0.2, 1.5)) * opacity for _ in range(2))
    _shade(crop, date, 1 - shadow, _random_spectrum(crop, SKYLIGHT))
    if date == 1:
        crop.add_label(PixelClass.SHADOW, shadow > 0.5)
    if crop.bernoulli(0.7):
        _paint(crop, date, CLOUD, cloud)
        crop.unlabel_events(cloud > 0.15)
        crop.add_label(PixelClass.CLOUD, cloud > 0.25)


def _add_haze(crop: AugmentedCrop) -> None:
    """Add path reflectance to one date or both, and thin cloud to one."""
    dates = slice(None) if crop.bernoulli(0.7) else crop.random.integers(2)
    crop.pair.bands[dates] += _random_spectrum(crop, PATH_REFLECTANCE, 0.3) / BRIGHT_LAND_REFLECTANCE
    opacity = crop.log_uniform(0.01, 0.2) * (1 + 0.4 * crop.smooth_noise(6)).clip(0)
    _paint(crop, crop.random.integers(2), CLOUD, opacity)


def _vary_illumination(crop: AugmentedCrop) -> None:
    """Apply gains to both dates, for brighter and darker regions, and then to each, for its light and calibration."""
    bands = crop.pair.bands
    scale = 1 if crop.pair.is_calibrated else 2
    bands *= crop.random_gains(0.15) * crop.random_gains(0.06, bands.shape[1])
    bands *= crop.random_gains(0.05 * scale, 2, 1) * crop.random_gains(0.025 * scale, *bands.shape[:2])


def _paint(crop: AugmentedCrop, date: int, cover: Endmembers, coverage: Array) -> None:
    """Mix a land cover into one date, by the fraction of each pixel that it covers."""
    crop.pair.bands[date] = blend(crop.pair.bands[date], _random_surface(crop, cover), coverage)


def _paint_event(crop: AugmentedCrop, event: PixelClass, cover: Endmembers, coverage: Array) -> None:
    """Paint a strong event on the later date, and label it. Weak ones are ambiguous, so they are left to real pairs."""
    intensity = (crop.uniform(0.7, 1.2) + 0.15 * crop.smooth_noise()).clip(0.7, 1)
    _paint(crop, 1, cover, coverage * intensity)
    crop.clear_labels(coverage)
    crop.add_label(event, coverage)


def _paint_both_dates(crop: AugmentedCrop, cover: Endmembers, coverage: Array, gain_log_std: float) -> None:
    """Paint the same land cover on both dates, keeping some of the real images' shading and texture."""
    bands = crop.pair.bands
    brightness = bands.mean(axis=1, keepdims=True) + 0.1
    shading = (brightness / np.median(brightness[0, 0, ::3, ::3])) ** crop.uniform(0, 0.4)
    surface = _random_surface(crop, cover) * shading * crop.random_gains(gain_log_std, *bands.shape[:2])
    bands[:] = blend(bands, surface, coverage)
    crop.clear_labels(coverage)


def _shade(crop: AugmentedCrop, date: int, direct_light: Array, skylight: Array) -> None:
    crop.pair.bands[date] *= blend(direct_light, 1, skylight)
    crop.unlabel_events(direct_light < 0.25)


def _random_spectrum(crop: AugmentedCrop, cover: Endmembers, gain_log_std: float = 0.12) -> Array:
    """Draw a mixture of the endmembers, as reflectance in the crop's bands, with the shape (bands, 1, 1)."""
    mixture = crop.random.dirichlet(np.full(len(cover), 0.5)) @ np.array(cover) / 100
    indices = [OPTICAL_ROLES.index(role) for role in crop.pair.roles]
    spectrum = mixture[indices, None, None].astype(np.float32)
    return spectrum * crop.random_gains(gain_log_std) * crop.random_gains(gain_log_std / 2, len(spectrum))


def _random_surface(crop: AugmentedCrop, cover: Endmembers) -> Array:
    """Draw a textured image of a land cover, as normalised (bands, rows, columns) values."""
    first = _random_spectrum(crop, cover)
    second = _random_spectrum(crop, cover)
    reflectance = blend(first, second, (0.3 + 0.3 * crop.smooth_noise()).clip(0, 1))
    texture = 1 + crop.uniform(0.02, 0.12) * crop.smooth_noise(max_sigma=1.5)
    return reflectance * texture / BRIGHT_LAND_REFLECTANCE


def _greenness(crop: AugmentedCrop, date: int) -> Array:
    """Return NDVI rescaled from 0 for bare soil to 1 for a closed canopy. Green stands in for a missing red band."""
    bands = dict(zip(crop.pair.roles, crop.pair.bands[date]))
    nir = bands[Role.NIR]
    visible = bands.get(Role.RED, bands.get(Role.GREEN))
    ndvi = (nir - visible) / (nir + visible + 0.05)
    return ((ndvi - 0.2) / 0.45).clip(0, 1)


def _is_land(crop: AugmentedCrop) -> Array:
    return crop.pair.bands[0, crop.pair.roles.index(Role.NIR)] > 0.4


def _is_forest(crop: AugmentedCrop) -> Array:
    """Mask the earlier forest. Trees shade each other, so they are darker than grass in short-wave infrared."""
    bands = dict(zip(crop.pair.roles, crop.pair.bands[0]))
    swir = bands[Role.SWIR_1] if Role.SWIR_1 in bands else 2 * bands.get(Role.SWIR_2, 0)
    return (_greenness(crop, 0) > 0.7) & (swir < 0.7)
