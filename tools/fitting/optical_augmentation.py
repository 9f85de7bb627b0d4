"""Varies an optical case by physics, and plants synthetic events and look-alikes in it."""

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

# Typical reflectances in percent: green, red, near infrared and the two short-wave bands. A cover mixes its kinds.
Cover = tuple[tuple[float, ...], ...]
FOREST: Cover = (4.5, 2.6, 31, 14, 5.5), (3.5, 2.4, 19, 9, 4.5), (6, 5, 25, 17, 9)  # Broadleaf, conifer, dry
CROP: Cover = (7, 4, 44, 20, 9), (8, 7, 32, 23, 13)
BARE: Cover = (15, 20, 28, 36, 29), (11, 14, 26, 32, 20), (8, 10, 16, 23, 18)  # Bright soil, stubble, dark soil
CLEARED: Cover = (12, 16, 25, 33, 24), (7, 6, 32, 25, 12), (7, 8.5, 20, 26, 16)  # Soil, pasture, slash
LEAFLESS: Cover = (6, 8, 18, 23, 13), (7, 9, 22, 27, 16)
BURNT: Cover = (4, 4.5, 7.5, 14, 15), (8, 9.5, 13, 22, 22), (4.5, 6, 13, 19, 15)  # Char, ash, scorched crowns
# Clear, silty, muddy and weedy
WATER: Cover = (4, 2.5, 1.5, 0.8, 0.6), (8, 8, 5, 2, 1.4), (14, 18, 14, 3, 2), (5, 4, 8, 4, 2.5)
SNOW: Cover = (85, 83, 74, 8, 6), (55, 55, 48, 5, 4)
CLOUD: Cover = (65, 66, 70, 55, 40), (45, 45, 50, 28, 20)
SKYLIGHT: Cover = (19, 13, 8, 3, 2), (45, 38, 27, 18, 15)  # The share of daylight that reaches ground in shadow
AIRLIGHT: Cover = ((4, 2.5, 1.2, 0.3, 0.2),)  # What clear air adds at the top of the atmosphere

SYNTHETIC_EVENT_PROBABILITY = {
    PixelClass.FIRE: 0.45,
    PixelClass.FLOOD: 0.45,
    PixelClass.CLEARING: 0.7,
}  # The chance that the event is planted


def augment_optical(variant: AugmentedCrop, event: PixelClass) -> None:
    """Each step may happen, in the order in which light meets them: the ground, what lies on it, the sky."""
    if (
        event == PixelClass.CLEARING or not variant.pair.class_fractions[event].any()
    ):  # The real clearings are nearly all faint.
        if variant.bernoulli(0.4 if event == PixelClass.CLEARING else 0.3):
            _plant_forest(variant)
        # Without red, a planted burn looks too much like a wet, ploughed field.
        if variant.bernoulli(SYNTHETIC_EVENT_PROBABILITY[event]) and (
            event == PixelClass.FLOOD or Role.RED in variant.pair.roles
        ):
            _PLANTERS[event](variant)
    elif event == PixelClass.FIRE and variant.bernoulli(0.3):
        _under_canopy(variant)
    other = _plant_flood if event == PixelClass.FIRE else _plant_burn
    steps = (
        (0.1 if event == PixelClass.FIRE else 0.04, other), (0.03, _plant_clearing), (0.1, _lasting_water),
        (0.07, AugmentedCrop.swap_dates), (0.15, _farm), (0.15, _season), (0.1, _snow), (0.15, _low_sun),
        (0.15, _clouds),
        (0.2, _haze), (1, _lighting),
    )  # fmt: skip
    variant.apply_steps(steps)


def _spectrum(variant: AugmentedCrop, cover: Cover, deviation: float = 0.12) -> Array:
    """Reflectance in the case's bands."""
    blend = variant.random.dirichlet(np.full(len(cover), 0.5)) @ np.array(cover) / 100
    own = blend[[OPTICAL_ROLES.index(role) for role in variant.pair.roles], None, None].astype(np.float32)
    return own * variant.random_gains(deviation) * variant.random_gains(deviation / 2, len(own))


def _surface(variant: AugmentedCrop, cover: Cover) -> Array:
    """Levels of an uneven cover."""
    uneven = blend(
        _spectrum(variant, cover), _spectrum(variant, cover), (0.3 + 0.3 * variant.smooth_noise()).clip(0, 1)
    )
    return uneven * (1 + variant.uniform(0.02, 0.12) * variant.smooth_noise(largest=1.5)) / BRIGHT_LAND_REFLECTANCE


def _greenness(variant: AugmentedCrop, date: int) -> Array:
    """From 0 for bare ground to 1 for a closed canopy."""
    bands = dict(zip(variant.pair.roles, variant.pair.bands[date]))
    nir, visible = bands[Role.NIR], bands.get(Role.RED, bands.get(Role.GREEN))
    return (((nir - visible) / (nir + visible + 0.05) - 0.2) / 0.45).clip(0, 1)


def _is_land(variant: AugmentedCrop) -> Array:
    return variant.pair.bands[0, variant.pair.roles.index(Role.NIR)] > 0.4


def _is_forest(variant: AugmentedCrop) -> Array:
    """Trees shade each other, so they are darker than grass in the short-wave infrared."""
    bands = dict(zip(variant.pair.roles, variant.pair.bands[0]))
    short_wave = bands[Role.SWIR_1] if Role.SWIR_1 in bands else 2 * bands.get(Role.SWIR_2, 0)
    return (_greenness(variant, 0) > 0.7) & (short_wave < 0.7)


def _cover(variant: AugmentedCrop, date: int, cover: Cover, share: Array) -> None:
    variant.pair.bands[date] = blend(variant.pair.bands[date], _surface(variant, cover), share)


def _plant_lasting(variant: AugmentedCrop, cover: Cover, where: Array, deviation: float) -> None:
    """The same cover on both dates, with the real ground's light and texture."""
    levels = variant.pair.bands
    brightness = levels.mean(axis=1, keepdims=True) + 0.1
    shading = (brightness / np.median(brightness[0, 0, ::3, ::3])) ** variant.uniform(0, 0.4)
    planted = _surface(variant, cover) * shading * variant.random_gains(deviation, *levels.shape[:2])
    levels[:] = blend(levels, planted, where)
    variant.clear_labels(where)


def _plant_forest(variant: AugmentedCrop) -> None:
    _plant_lasting(variant, FOREST, variant.random_patches(0.4, 1), 0.03)


def _lasting_water(variant: AugmentedCrop) -> None:
    where = variant.random_patches(0.02, 0.7)
    _plant_lasting(variant, WATER, where, 0.1)
    _cover(variant, variant.random.integers(2), WATER, where * variant.uniform(0, 1))  # Silt comes and goes.


def _under_canopy(variant: AugmentedCrop) -> None:
    """Trees that survive hide a part of each pixel on both dates."""
    variant.pair.bands[:] = blend(variant.pair.bands, _surface(variant, FOREST), variant.uniform(0.2, 0.6))


def _plant(variant: AugmentedCrop, mark: PixelClass, cover: Cover, where: Array) -> None:
    """Only clear events are planted: faint ones look like too much else, and are learned from the real pairs."""
    share = (variant.uniform(0.7, 1.2) + 0.15 * variant.smooth_noise()).clip(0.7, 1)
    _cover(variant, 1, cover, where * share)
    variant.clear_labels(where)
    variant.add_label(mark, where)


def _plant_burn(variant: AugmentedCrop) -> None:
    _plant(variant, PixelClass.FIRE, BURNT, variant.random_patches(0.02, 0.95) * _is_land(variant))


def _plant_flood(variant: AugmentedCrop) -> None:
    _plant(variant, PixelClass.FLOOD, WATER, variant.random_patches(0.02, 0.95) * _is_land(variant))


def _plant_clearing(variant: AugmentedCrop) -> None:
    where = (
        variant.random_patches(0.02, 0.95)
        if variant.bernoulli(0.5)
        else variant.random_fields() < variant.log_uniform(0.02, 0.5)
    )
    if variant.bernoulli(0.7):
        _plant(variant, PixelClass.CLEARING, CLEARED, where * _is_forest(variant))
    else:  # Any dense green that is stripped bare is lost too.
        _plant(variant, PixelClass.CLEARING, BARE, where * (_greenness(variant, 0) > 0.6))


_PLANTERS = {PixelClass.FIRE: _plant_burn, PixelClass.FLOOD: _plant_flood, PixelClass.CLEARING: _plant_clearing}


def _spared(variant: AugmentedCrop) -> Array:
    return 1 - variant.pair.class_fractions[: PixelClass.OTHER].max(axis=0)


def _farm(variant: AugmentedCrop) -> None:
    """Fields are harvested, ploughed or sown. Whether a harvest is a loss of vegetation is left open."""
    fields, share = variant.random_fields(), variant.log_uniform(0.02, 0.2)
    for number, covers in enumerate(((CROP, BARE), (BARE, CROP), (BARE, BARE))):
        where = (fields // share == number) * _spared(variant)
        for date, cover in enumerate(covers):
            _cover(variant, date, cover, where)
        variant.add_label(PixelClass.OTHER, where * (covers[0] is CROP))


def _season(variant: AugmentedCrop) -> None:
    """What is green sheds its leaves on one date, here more and there less."""
    date = int(variant.bernoulli(0.7))
    shed = (variant.uniform(0.1, 0.9) + variant.uniform(0.03, 0.2) * variant.smooth_noise(3)).clip(0, 1)
    shed *= _greenness(variant, date) * (_spared(variant) if date else 1)
    _cover(variant, date, LEAFLESS, shed)
    if date:
        variant.add_label(PixelClass.SEASON, shed > 0.3)
    else:
        variant.unlabel_events(shed > 0.6)


def _snow(variant: AugmentedCrop) -> None:
    cover = variant.random_patches(0.05, 0.9, variant.log_uniform(0.1, 2)) * variant.uniform(0.4, 1)
    _cover(variant, int(variant.bernoulli(0.4)), SNOW, cover)
    variant.unlabel_events(cover > 0.1)
    variant.add_label(PixelClass.SNOW, cover > 0.2)


def _shade(variant: AugmentedCrop, date: int, direct_light: Array, skylight: Array) -> None:
    variant.pair.bands[date] *= blend(direct_light, 1, skylight)
    variant.unlabel_events(direct_light < 0.25)


def _low_sun(variant: AugmentedCrop) -> None:
    light = variant.random_hillshade(variant.uniform(0.1, 0.45), variant.random.uniform(17, 65, 2))
    skylight = _spectrum(variant, SKYLIGHT)
    for date in (0, 1):
        _shade(variant, date, light[date], skylight)
    variant.add_label(PixelClass.SHADOW, light[1] < 0.5 * light[0])


def _clouds(variant: AugmentedCrop) -> None:
    """On one date. The clouds themselves may have been masked."""
    date, opacity = int(variant.bernoulli(0.6)), variant.uniform(0.5, 1)
    shadow, cloud = (variant.random_patches(0.03, 0.4, variant.log_uniform(0.2, 1.5)) * opacity for _ in range(2))
    _shade(variant, date, 1 - shadow, _spectrum(variant, SKYLIGHT))
    variant.add_label(PixelClass.SHADOW, (shadow > 0.5) * date)
    if variant.bernoulli(0.7):
        _cover(variant, date, CLOUD, cloud)
        variant.unlabel_events(cloud > 0.15)
        variant.add_label(PixelClass.CLOUD, cloud > 0.25)


def _haze(variant: AugmentedCrop) -> None:
    """The air's own light on one date or both, and a thin veil on one."""
    dates = slice(None) if variant.bernoulli(0.7) else variant.random.integers(2)
    variant.pair.bands[dates] += _spectrum(variant, AIRLIGHT, 0.3) / BRIGHT_LAND_REFLECTANCE
    veil = variant.log_uniform(0.01, 0.2) * (1 + 0.4 * variant.smooth_noise(6)).clip(0)
    _cover(variant, variant.random.integers(2), CLOUD, veil)


def _lighting(variant: AugmentedCrop) -> None:
    """Brighter and darker lands, and dates that differ in light and calibration."""
    levels, strength = variant.pair.bands, 1 if variant.pair.is_calibrated else 2
    levels *= variant.random_gains(0.15) * variant.random_gains(0.06, levels.shape[1])
    levels *= variant.random_gains(0.05 * strength, 2, 1) * variant.random_gains(0.025 * strength, *levels.shape[:2])


def simulate_optical_product(variant: AugmentedCrop, event: PixelClass, roles: list[Role]) -> None:
    """Leave the case as a user might bring it: with these bands, as reflectance, raw numbers or a stretched export."""
    case = variant.pair
    bands = dict(zip(case.roles, case.bands.clip(0, MAX_NORMALISED_VALUE).swapaxes(0, 1)))
    if Role.VEGETATION_INDEX in roles:
        index = (bands[Role.NIR] - bands[Role.RED]) / (bands[Role.NIR] + bands[Role.RED] + 1e-3)
        bands[Role.VEGETATION_INDEX] = (index * variant.random_gains(0.08)).clip(0)
    case.bands, case.roles = np.stack([bands[role] for role in roles], axis=1), tuple(roles)
    if not {Role.SWIR_1, Role.SWIR_2} & set(roles):  # Then char and dark water look alike.
        variant.add_label(
            PixelClass.UNLABELLED,
            case.class_fractions[PixelClass.FLOOD if event == PixelClass.FIRE else PixelClass.FIRE],
        )
    if variant.bernoulli(0.6 if case.is_calibrated else 0.2):
        case.is_calibrated = True
        return
    if Role.VEGETATION_INDEX not in roles and variant.bernoulli(0.4 if case.is_calibrated else 0.15):
        axes = [(0, 2, 3), (2, 3), (2, 3)][variant.random.integers(3)]  # Each band, over both dates or on each alone
        case.bands = percentile_stretch(case.bands, variant.uniform(0, 2), variant.uniform(98, 100), axes)
    elif case.is_calibrated:  # A sensor's own numbers have a gain for each band, and the air's light.
        case.bands = (case.bands + variant.uniform(0, 0.1)) * variant.random_gains(0.3, len(roles))
    case.bands = case.bands.clip(0, variant.log_uniform(1.3, MAX_NORMALISED_VALUE))  # Cloud and snow saturate 8 bits.
    pixels = case.bands[..., ::2, ::2].reshape(2, len(roles), -1)
    black, bright = estimate_dark_level_and_range(pixels, stretched=variant.bernoulli(0.7))
    footing = (case.bands - black[..., None, None]) / bright[..., None, None]
    case.bands, case.is_calibrated = (
        (footing * variant.random_gains(0.1)).clip(0, MAX_NORMALISED_VALUE).astype(np.float32),
        False,
    )
