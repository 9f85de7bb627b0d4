"""Augments optical crops by linear spectral mixing: synthetic events, confounders, illumination and product formats."""

from __future__ import annotations

import numpy as np
from augmentation import AugmentedCrop, blend, percentile_stretch
from datasets import OPTICAL_ROLES, PixelClass
from forest_augmentation import add_clearing, add_forest, add_leaf_fall, add_winter, plant_earlier_forest
from land_covers import (
    BARE,
    BUILT,
    BURNT,
    CLOUD,
    CROPLAND,
    FOREST,
    PATH_REFLECTANCE,
    SKYLIGHT,
    SNOW,
    WATER,
    is_forest,
    is_land,
    paint,
    paint_both_dates,
    paint_event,
    random_spectrum,
    random_surface,
    shade,
)

from changemap.core.metadata.bands import Role
from changemap.core.methods.events.pixel_features import (
    BRIGHT_LAND_REFLECTANCE,
    GREEN_LAND_INDEX,
    MAX_NORMALISED_VALUE,
    estimate_dark_level_and_range,
)

SYNTHETIC_EVENT_PROBABILITY = {PixelClass.FIRE: 0.6, PixelClass.FLOOD: 0.45, PixelClass.CLEARING: 0.75}
WHITE_LEVEL = 1.1  # Times bright land
DRYING = (0.02, 0.1, -0.1, 0.07, 0.1)  # The change of each band's logarithm when vegetation dries a little


def augment_optical(crop: AugmentedCrop, event: PixelClass) -> None:
    """Augment a crop for the network of `event`, from the bottom up: the land, what lies on it, and the atmosphere."""
    _augment_event(crop, event)
    other_event = (0.1, _add_flood) if event == PixelClass.FIRE else (0.04, _add_burn)
    crop.apply_steps(
        [
            other_event,
            (0.03 * (Role.RED in crop.pair.roles), add_clearing),
            (0.1, _add_permanent_water),
            (0.07, AugmentedCrop.swap_dates),
            (0.3 if event == PixelClass.CLEARING else 0.15, _add_farming),
            (0.15 * (event != PixelClass.CLEARING), _add_buildings),
            (0.15, add_leaf_fall),
            (0.2, _vary_moisture),
            (0.2 if event == PixelClass.CLEARING else 0.07, add_winter),
            (0.07, _add_snow),
            (0.15, _add_terrain_shadow),
            (0.15 if event == PixelClass.FIRE or not crop.pair.is_calibrated else 0.25, _add_clouds),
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
    if event == PixelClass.CLEARING and not crop.pair.is_plots and crop.bernoulli(0.3):
        plant_earlier_forest(crop)
    elif crop.bernoulli(0.65 if event == PixelClass.CLEARING else 0.3):
        add_forest(crop)
    elif crop.bernoulli(0.15):
        _add_bare_ground(crop)
    if not crop.bernoulli(SYNTHETIC_EVENT_PROBABILITY[event]):
        return
    has_red = Role.RED in crop.pair.roles  # Without red, a synthetic burn looks too much like a wet, ploughed field.
    if event == PixelClass.FLOOD:
        _add_flood(crop)
    elif event == PixelClass.FIRE and has_red:
        _add_burn(crop)
    elif event == PixelClass.CLEARING and has_red:
        add_clearing(crop)


def simulate_optical_product(crop: AugmentedCrop, event: PixelClass, roles: list[Role], is_calibrated: bool) -> None:
    """Reduce the crop to these bands, in a form that a user might bring: reflectance, raw numbers or a stretch."""
    pair = crop.pair
    bands = dict(zip(pair.roles, pair.bands.clip(0, MAX_NORMALISED_VALUE).swapaxes(0, 1)))
    if Role.VEGETATION_INDEX in roles:  # NDVI, or else NDMI or NBR
        is_other_index = not is_calibrated and crop.bernoulli(0.6)
        swir = [band for role, band in bands.items() if role in (Role.SWIR_1, Role.SWIR_2)]
        other = swir[crop.random.integers(len(swir))] if swir and is_other_index else bands[Role.RED]
        index = (bands[Role.NIR] - other) / (bands[Role.NIR] + other + 1e-3)
        bands[Role.VEGETATION_INDEX] = (index * crop.random_gains(0.08)).clip(0)
        # In an index alone, a harvest looks like a clearing.
        crop.add_label(PixelClass.UNLABELLED, pair.class_fractions[PixelClass.HARVEST])
    pair.bands = np.stack([bands[role] for role in roles], axis=1)
    pair.roles = tuple(roles)
    if not {Role.SWIR_1, Role.SWIR_2} & set(roles):  # Then char and dark water look alike.
        other_event = PixelClass.FLOOD if event == PixelClass.FIRE else PixelClass.FIRE
        crop.add_label(PixelClass.UNLABELLED, pair.class_fractions[other_event])
    if not is_calibrated:
        _remove_calibration(crop)
        # A clearing that saturates every band cannot be told from cloud.
        is_white = (pair.bands[1].min(axis=0) > WHITE_LEVEL) & (pair.class_fractions[PixelClass.SNOW] == 0)
        crop.add_label(PixelClass.UNLABELLED, is_white * pair.class_fractions[PixelClass.CLEARING])
    elif event == PixelClass.CLEARING and Role.VEGETATION_INDEX not in roles and crop.bernoulli(0.15):
        _convert_to_digital_numbers(crop)  # Radiance can pass for reflectance.


def _convert_to_digital_numbers(crop: AugmentedCrop) -> None:
    """Add path radiance, and apply a gain for each band and for each date's sun."""
    pair = crop.pair
    indices = [OPTICAL_ROLES.index(role) for role in pair.roles]
    path = np.array(PATH_REFLECTANCE[0], np.float32)[indices, None, None] / 100 / BRIGHT_LAND_REFLECTANCE
    pair.bands = pair.bands + crop.uniform(0, 0.1) + crop.uniform(0, 2) * path * crop.random_gains(0.2, 2, 1)
    pair.bands *= crop.random_gains(0.3) * crop.random_gains(0.25, len(indices)) * crop.random_gains(0.15, 2, 1)


def _remove_calibration(crop: AugmentedCrop) -> None:
    """Turn the crop into a stretched export or raw digital numbers, and rescale it as `BandNormaliser` would."""
    pair = crop.pair
    band_count = len(pair.roles)
    is_index = Role.VEGETATION_INDEX in pair.roles
    if not is_index and crop.bernoulli(0.4 if pair.is_calibrated else 0.15):
        axes = [(0, 2, 3), (2, 3), (2, 3)][crop.random.integers(3)]  # Each band, over both dates or on each alone
        pair.bands = percentile_stretch(pair.bands, crop.uniform(0, 2), crop.uniform(98, 100), axes)
    elif not is_index and pair.is_calibrated:
        _convert_to_digital_numbers(crop)
    pair.bands = pair.bands.clip(0, crop.log_uniform(1.3, MAX_NORMALISED_VALUE))  # Cloud and snow saturate 8 bits.
    pixels = pair.bands[..., ::2, ::2].reshape(2, band_count, -1)
    dark_level, value_range = estimate_dark_level_and_range(pixels, crop.bernoulli(0.6))
    normalised = (pair.bands - dark_level[..., None, None]) / value_range[..., None, None]
    normalised *= GREEN_LAND_INDEX if is_index else 1
    pair.bands = (normalised * crop.random_gains(0.1)).clip(0, MAX_NORMALISED_VALUE).astype(np.float32)


def _add_burn(crop: AugmentedCrop) -> None:
    """Burn patches of land. In a forest, a part of each pixel may lie under crowns that survive."""
    coverage = crop.random_event_patches() * is_land(crop)
    unburnt = crop.pair.bands[1].copy()
    paint_event(crop, PixelClass.FIRE, BURNT, coverage)
    if crop.bernoulli(0.5):
        surviving = (crop.uniform(0.2, 0.6) + 0.1 * crop.smooth_noise()).clip(0, 0.7) * is_forest(crop)
        crop.pair.bands[1] = blend(crop.pair.bands[1], unburnt, surviving)


def _add_flood(crop: AugmentedCrop) -> None:
    paint_event(crop, PixelClass.FLOOD, WATER, crop.random_event_patches() * is_land(crop))


def _add_bare_ground(crop: AugmentedCrop) -> None:
    paint_both_dates(crop, BARE, crop.random_patches(0.3, 1) * (1 - crop.event_fractions()), 0.03)


def _add_permanent_water(crop: AugmentedCrop) -> None:
    coverage = crop.random_patches(0.02, 0.7)
    paint_both_dates(crop, WATER, coverage, 0.1)
    paint(crop, crop.random.integers(2), WATER, coverage * crop.uniform(0, 1))  # Its turbidity differs by date.


def _add_surviving_canopy(crop: AugmentedCrop) -> None:
    """Hide a part of each pixel, on both dates, under trees that survive the fire."""
    crop.pair.bands[:] = blend(crop.pair.bands, random_surface(crop, FOREST), crop.uniform(0.2, 0.6))


def _add_farming(crop: AugmentedCrop) -> None:
    """Add fields that are harvested, sown or ploughed."""
    fields = crop.random_fields()
    fraction = crop.log_uniform(0.02, 0.2)
    for number, (before, after) in enumerate([(CROPLAND, BARE), (BARE, CROPLAND), (BARE, BARE)]):
        coverage = (fields // fraction == number) * (1 - crop.event_fractions())
        paint(crop, 0, before, coverage)
        paint(crop, 1, after, coverage)
        crop.clear_labels(coverage)
        if before is CROPLAND:
            crop.add_label(PixelClass.HARVEST, coverage)


def _add_buildings(crop: AugmentedCrop) -> None:
    """Add roofs and paving: new ones, and old ones that only catch the light differently."""
    blocks = crop.random_fields()
    fraction = crop.log_uniform(0.02, 0.15)
    is_free = 1 - crop.event_fractions()
    old_roofs = (blocks < 2 * fraction) * is_free
    paint_both_dates(crop, BUILT, old_roofs, 0.05)
    is_swir = np.array([role in (Role.SWIR_1, Role.SWIR_2) for role in crop.pair.roles])[:, None, None]
    crop.pair.bands[1] *= 1 + old_roofs * is_swir * crop.uniform(-0.3, 0.8)  # Metal glints most where haze is least.
    paint(crop, 1, BUILT, (blocks > 1 - fraction / 2) * is_free)


def _vary_moisture(crop: AugmentedCrop) -> None:
    """Make the later date a little drier or greener: all of it, or one side of a seam."""
    drying = np.array([DRYING[OPTICAL_ROLES.index(role)] for role in crop.pair.roles], np.float32)[:, None, None]
    amount = crop.uniform(-1, 1.2) * (crop.random_half_plane() if crop.bernoulli(0.4) else 1)
    crop.pair.bands[1] *= np.exp(drying * amount)


def _add_snow(crop: AugmentedCrop) -> None:
    coverage = crop.random_patches(0.05, 0.9, crop.log_uniform(0.1, 2)) * crop.uniform(0.4, 1)
    date = int(crop.bernoulli(0.4))
    if date == 1 and crop.bernoulli(0.7):  # Trees hide most of it.
        coverage = coverage * (1 - 0.7 * is_forest(crop))
    paint(crop, date, SNOW, coverage)
    crop.unlabel_events(coverage > 0.1)
    crop.add_label(PixelClass.SNOW, coverage > 0.2)


def _add_terrain_shadow(crop: AugmentedCrop) -> None:
    """Shade both dates by the same hills, under different sun elevations."""
    light = crop.random_hillshade(crop.uniform(0.1, 0.45), crop.random.uniform(17, 65, 2))
    skylight = random_spectrum(crop, SKYLIGHT)
    for date in (0, 1):
        shade(crop, date, light[date], skylight)
    crop.add_label(PixelClass.SHADOW, light[1] < 0.5 * light[0])


def _add_clouds(crop: AugmentedCrop) -> None:
    """Add cloud shadow to one date, and mostly the clouds too. In a user's image, those may have been masked."""
    date = int(crop.bernoulli(0.6))
    opacity = crop.uniform(0.5, 1)
    shadow, cloud = (crop.random_patches(0.03, 0.4, crop.log_uniform(0.2, 1.5)) * opacity for _ in range(2))
    shade(crop, date, 1 - shadow, random_spectrum(crop, SKYLIGHT))
    if date == 1:
        crop.add_label(PixelClass.SHADOW, shadow > 0.5)
    if crop.bernoulli(0.6):
        paint(crop, date, CLOUD, cloud)
        crop.unlabel_events(cloud > 0.15)
        crop.add_label(PixelClass.CLOUD, cloud > 0.25)


def _add_haze(crop: AugmentedCrop) -> None:
    """Add path reflectance to one date or both, and thin cloud to one."""
    dates = slice(None) if crop.bernoulli(0.7) else crop.random.integers(2)
    crop.pair.bands[dates] += random_spectrum(crop, PATH_REFLECTANCE, 0.3) / BRIGHT_LAND_REFLECTANCE
    opacity = crop.log_uniform(0.01, 0.2) * (1 + 0.4 * crop.smooth_noise(6)).clip(0)
    paint(crop, crop.random.integers(2), CLOUD, opacity)


def _vary_illumination(crop: AugmentedCrop) -> None:
    """Apply gains to both dates, for brighter and darker regions, and then to each, for its light and calibration."""
    bands = crop.pair.bands
    scale = 1 if crop.pair.is_calibrated else 2
    bands *= crop.random_gains(0.15) * crop.random_gains(0.06, bands.shape[1])
    bands *= crop.random_gains(0.05 * scale, 2, 1) * crop.random_gains(0.025 * scale, *bands.shape[:2])
