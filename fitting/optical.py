"""Varies an optical case by physics, and plants synthetic events and look-alikes in it."""

from __future__ import annotations

import numpy as np
from cases import ROLES, Mark
from variant import Variant, mixed, stretched

from changemap.core.base.bands import Role
from changemap.core.base.scene import Array
from changemap.core.methods.events.levels import BRIGHT_LAND, BRIGHTEST, black_and_bright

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

PLANTED = {Mark.FIRE: 0.45, Mark.FLOOD: 0.45, Mark.CLEARING: 0.7}  # The chance that the event is planted


def vary(variant: Variant, event: Mark) -> None:
    """Each step may happen, in the order in which light meets them: the ground, what lies on it, the sky."""
    if event == Mark.CLEARING or not variant.case.marks[event].any():  # The real clearings are nearly all faint.
        if variant.chance(0.4 if event == Mark.CLEARING else 0.3):
            _plant_forest(variant)
        # Without red, a planted burn looks too much like a wet, ploughed field.
        if variant.chance(PLANTED[event]) and (event == Mark.FLOOD or Role.RED in variant.case.roles):
            _PLANTERS[event](variant)
    elif event == Mark.FIRE and variant.chance(0.3):
        _under_canopy(variant)
    other = _plant_flood if event == Mark.FIRE else _plant_burn
    steps = (
        (0.1 if event == Mark.FIRE else 0.04, other), (0.03, _plant_clearing), (0.1, _lasting_water),
        (0.07, Variant.swap_dates), (0.15, _farm), (0.15, _season), (0.1, _snow), (0.15, _low_sun), (0.15, _clouds),
        (0.2, _haze), (1, _lighting),
    )  # fmt: skip
    variant.take(steps)


def _spectrum(variant: Variant, cover: Cover, deviation: float = 0.12) -> Array:
    """Reflectance in the case's bands."""
    blend = variant.random.dirichlet(np.full(len(cover), 0.5)) @ np.array(cover) / 100
    own = blend[[ROLES.index(role) for role in variant.case.roles], None, None].astype(np.float32)
    return own * variant.gains(deviation) * variant.gains(deviation / 2, len(own))


def _surface(variant: Variant, cover: Cover) -> Array:
    """Levels of an uneven cover."""
    uneven = mixed(_spectrum(variant, cover), _spectrum(variant, cover), (0.3 + 0.3 * variant.noise()).clip(0, 1))
    return uneven * (1 + variant.uniform(0.02, 0.12) * variant.noise(largest=1.5)) / BRIGHT_LAND


def _greenness(variant: Variant, date: int) -> Array:
    """From 0 for bare ground to 1 for a closed canopy."""
    bands = dict(zip(variant.case.roles, variant.case.levels[date]))
    nir, visible = bands[Role.NIR], bands.get(Role.RED, bands.get(Role.GREEN))
    return (((nir - visible) / (nir + visible + 0.05) - 0.2) / 0.45).clip(0, 1)


def _is_land(variant: Variant) -> Array:
    return variant.case.levels[0, variant.case.roles.index(Role.NIR)] > 0.4


def _is_forest(variant: Variant) -> Array:
    """Trees shade each other, so they are darker than grass in the short-wave infrared."""
    bands = dict(zip(variant.case.roles, variant.case.levels[0]))
    short_wave = bands[Role.SWIR_1] if Role.SWIR_1 in bands else 2 * bands.get(Role.SWIR_2, 0)
    return (_greenness(variant, 0) > 0.7) & (short_wave < 0.7)


def _cover(variant: Variant, date: int, cover: Cover, share: Array) -> None:
    variant.case.levels[date] = mixed(variant.case.levels[date], _surface(variant, cover), share)


def _plant_lasting(variant: Variant, cover: Cover, where: Array, deviation: float) -> None:
    """The same cover on both dates, with the real ground's light and texture."""
    levels = variant.case.levels
    brightness = levels.mean(axis=1, keepdims=True) + 0.1
    shading = (brightness / np.median(brightness[0, 0, ::3, ::3])) ** variant.uniform(0, 0.4)
    planted = _surface(variant, cover) * shading * variant.gains(deviation, *levels.shape[:2])
    levels[:] = mixed(levels, planted, where)
    variant.replace_events(where)


def _plant_forest(variant: Variant) -> None:
    _plant_lasting(variant, FOREST, variant.patches(0.4, 1), 0.03)


def _lasting_water(variant: Variant) -> None:
    where = variant.patches(0.02, 0.7)
    _plant_lasting(variant, WATER, where, 0.1)
    _cover(variant, variant.random.integers(2), WATER, where * variant.uniform(0, 1))  # Silt comes and goes.


def _under_canopy(variant: Variant) -> None:
    """Trees that survive hide a part of each pixel on both dates."""
    variant.case.levels[:] = mixed(variant.case.levels, _surface(variant, FOREST), variant.uniform(0.2, 0.6))


def _plant(variant: Variant, mark: Mark, cover: Cover, where: Array) -> None:
    """Only clear events are planted: faint ones look like too much else, and are learned from the real pairs."""
    share = (variant.uniform(0.7, 1.2) + 0.15 * variant.noise()).clip(0.7, 1)
    _cover(variant, 1, cover, where * share)
    variant.replace_events(where)
    variant.mark(mark, where)


def _plant_burn(variant: Variant) -> None:
    _plant(variant, Mark.FIRE, BURNT, variant.patches(0.02, 0.95) * _is_land(variant))


def _plant_flood(variant: Variant) -> None:
    _plant(variant, Mark.FLOOD, WATER, variant.patches(0.02, 0.95) * _is_land(variant))


def _plant_clearing(variant: Variant) -> None:
    where = variant.patches(0.02, 0.95) if variant.chance(0.5) else variant.fields() < variant.log_uniform(0.02, 0.5)
    if variant.chance(0.7):
        _plant(variant, Mark.CLEARING, CLEARED, where * _is_forest(variant))
    else:  # Any dense green that is stripped bare is lost too.
        _plant(variant, Mark.CLEARING, BARE, where * (_greenness(variant, 0) > 0.6))


_PLANTERS = {Mark.FIRE: _plant_burn, Mark.FLOOD: _plant_flood, Mark.CLEARING: _plant_clearing}


def _spared(variant: Variant) -> Array:
    return 1 - variant.case.marks[: Mark.OTHER].max(axis=0)


def _farm(variant: Variant) -> None:
    """Fields are harvested, ploughed or sown. Whether a harvest is a loss of vegetation is left open."""
    fields, share = variant.fields(), variant.log_uniform(0.02, 0.2)
    for number, covers in enumerate(((CROP, BARE), (BARE, CROP), (BARE, BARE))):
        where = (fields // share == number) * _spared(variant)
        for date, cover in enumerate(covers):
            _cover(variant, date, cover, where)
        variant.mark(Mark.OTHER, where * (covers[0] is CROP))


def _season(variant: Variant) -> None:
    """What is green sheds its leaves on one date, here more and there less."""
    date = int(variant.chance(0.7))
    shed = (variant.uniform(0.1, 0.9) + variant.uniform(0.03, 0.2) * variant.noise(3)).clip(0, 1)
    shed *= _greenness(variant, date) * (_spared(variant) if date else 1)
    _cover(variant, date, LEAFLESS, shed)
    if date:
        variant.mark(Mark.SEASON, shed > 0.3)
    else:
        variant.obscure_events(shed > 0.6)


def _snow(variant: Variant) -> None:
    cover = variant.patches(0.05, 0.9, variant.log_uniform(0.1, 2)) * variant.uniform(0.4, 1)
    _cover(variant, int(variant.chance(0.4)), SNOW, cover)
    variant.obscure_events(cover > 0.1)
    variant.mark(Mark.SNOW, cover > 0.2)


def _shade(variant: Variant, date: int, direct_light: Array, skylight: Array) -> None:
    variant.case.levels[date] *= mixed(direct_light, 1, skylight)
    variant.obscure_events(direct_light < 0.25)


def _low_sun(variant: Variant) -> None:
    light = variant.sunlight(variant.uniform(0.1, 0.45), variant.random.uniform(17, 65, 2))
    skylight = _spectrum(variant, SKYLIGHT)
    for date in (0, 1):
        _shade(variant, date, light[date], skylight)
    variant.mark(Mark.SHADOW, light[1] < 0.5 * light[0])


def _clouds(variant: Variant) -> None:
    """On one date. The clouds themselves may have been masked."""
    date, opacity = int(variant.chance(0.6)), variant.uniform(0.5, 1)
    shadow, cloud = (variant.patches(0.03, 0.4, variant.log_uniform(0.2, 1.5)) * opacity for _ in range(2))
    _shade(variant, date, 1 - shadow, _spectrum(variant, SKYLIGHT))
    variant.mark(Mark.SHADOW, (shadow > 0.5) * date)
    if variant.chance(0.7):
        _cover(variant, date, CLOUD, cloud)
        variant.obscure_events(cloud > 0.15)
        variant.mark(Mark.CLOUD, cloud > 0.25)


def _haze(variant: Variant) -> None:
    """The air's own light on one date or both, and a thin veil on one."""
    dates = slice(None) if variant.chance(0.7) else variant.random.integers(2)
    variant.case.levels[dates] += _spectrum(variant, AIRLIGHT, 0.3) / BRIGHT_LAND
    veil = variant.log_uniform(0.01, 0.2) * (1 + 0.4 * variant.noise(6)).clip(0)
    _cover(variant, variant.random.integers(2), CLOUD, veil)


def _lighting(variant: Variant) -> None:
    """Brighter and darker lands, and dates that differ in light and calibration."""
    levels, strength = variant.case.levels, 1 if variant.case.calibrated else 2
    levels *= variant.gains(0.15) * variant.gains(0.06, levels.shape[1])
    levels *= variant.gains(0.05 * strength, 2, 1) * variant.gains(0.025 * strength, *levels.shape[:2])


def deliver(variant: Variant, event: Mark, roles: list[Role]) -> None:
    """Leave the case as a user might bring it: with these bands, as reflectance, raw numbers or a stretched export."""
    case = variant.case
    bands = dict(zip(case.roles, case.levels.clip(0, BRIGHTEST).swapaxes(0, 1)))
    if Role.VEGETATION_INDEX in roles:
        index = (bands[Role.NIR] - bands[Role.RED]) / (bands[Role.NIR] + bands[Role.RED] + 1e-3)
        bands[Role.VEGETATION_INDEX] = (index * variant.gains(0.08)).clip(0)
    case.levels, case.roles = np.stack([bands[role] for role in roles], axis=1), tuple(roles)
    if not {Role.SWIR_1, Role.SWIR_2} & set(roles):  # Then char and dark water look alike.
        variant.mark(Mark.UNLABELLED, case.marks[Mark.FLOOD if event == Mark.FIRE else Mark.FIRE])
    if variant.chance(0.6 if case.calibrated else 0.2):
        case.calibrated = True
        return
    if Role.VEGETATION_INDEX not in roles and variant.chance(0.4 if case.calibrated else 0.15):
        axes = [(0, 2, 3), (2, 3), (2, 3)][variant.random.integers(3)]  # Each band, over both dates or on each alone
        case.levels = stretched(case.levels, variant.uniform(0, 2), variant.uniform(98, 100), axes)
    elif case.calibrated:  # A sensor's own numbers have a gain for each band, and the air's light.
        case.levels = (case.levels + variant.uniform(0, 0.1)) * variant.gains(0.3, len(roles))
    case.levels = case.levels.clip(0, variant.log_uniform(1.3, BRIGHTEST))  # Cloud and snow saturate 8 bits.
    pixels = case.levels[..., ::2, ::2].reshape(2, len(roles), -1)
    black, bright = black_and_bright(pixels, stretched=variant.chance(0.7))
    footing = (case.levels - black[..., None, None]) / bright[..., None, None]
    case.levels, case.calibrated = (footing * variant.gains(0.1)).clip(0, BRIGHTEST).astype(np.float32), False
