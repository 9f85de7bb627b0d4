"""Varies a radar case by physics, and plants synthetic floods and look-alikes in it.

The work is done in decibels against bright land.
"""

from __future__ import annotations

import numpy as np
from cases import Mark
from variant import Variant, mixed, stretched

from changemap.core.base.bands import Role
from changemap.core.base.scene import Array
from changemap.core.methods.events.levels import BRIGHTEST, bright_radar

PLANTED = 0.5  # The share of the variants without a flood that are given one
DISPLAYED_DECIBELS = 13, 22  # How far black lies below bright land in an export for display
FLOOD_WATER, ROUGH_WATER = (-18, -7), (-14, -8)


def vary(variant: Variant, unaltered_share: float) -> None:
    case, span = variant.case, variant.uniform(*DISPLAYED_DECIBELS)
    levels = case.levels.mean(axis=1, keepdims=True)
    case.levels, case.roles = 20 * np.log10(levels + 1e-3) if case.calibrated else span * (levels - 1), (Role.VV,)
    if not variant.chance(unaltered_share):
        steps = (
            (0 if case.marks[Mark.FLOOD].any() else PLANTED, _plant_flood), (0.35, _lasting_water),
            (0.1, Variant.swap_dates), (0.3, _farm), (0.25, _hills), (0.3, _speckle), (1, _moisture),
        )  # fmt: skip
        variant.take(steps)
    _deliver(variant, span)


def _water(variant: Variant, decibels: float) -> Array:
    waves = variant.uniform(0, 1.5) * variant.noise(3) + variant.uniform(0.3, 1.5) * variant.noise(largest=1)
    return decibels + waves


def _plant_flood(variant: Variant) -> None:
    levels = variant.case.levels
    where = variant.patches(0.02, 0.95) * (levels[0, 0] > -7.5)
    levels[1] = mixed(levels[1], np.minimum(_water(variant, variant.uniform(*FLOOD_WATER)), levels[0] - 4), where)
    variant.replace_events(where)
    variant.mark(Mark.FLOOD, where)


def _lasting_water(variant: Variant) -> None:
    """Wind roughens it on one date."""
    where = variant.patches(0.02, 0.7)
    rough = variant.uniform(*ROUGH_WATER)
    dates = [_water(variant, rough), _water(variant, rough - variant.uniform(0, 7))]
    variant.case.levels[:] = mixed(variant.case.levels, variant.random.permutation(dates)[:, None], where)
    variant.replace_events(where)


def _farm(variant: Variant) -> None:
    """Fields turn a few decibels brighter or darker, as they are tilled and grow."""
    fields = variant.fields()
    change = np.where(fields < 0.5, 4 * fields - 1, 0) * variant.uniform(1, 4)
    variant.case.levels[variant.random.integers(2)] += change * (1 - variant.case.marks[Mark.FLOOD])


def _hills(variant: Variant) -> None:
    """Slopes that face the satellite are bright, and from the opposite orbit the others are."""
    facing = np.gradient(variant.noise(1.5, 6))[1]
    relief = variant.uniform(1, 5) * facing / facing.std() * (1 - variant.case.marks[Mark.FLOOD])
    opposite = variant.chance(0.6)
    variant.case.levels += np.stack([relief, -relief if opposite else relief])[:, None]


def _speckle(variant: Variant) -> None:
    looks = variant.log_uniform(3, 30)
    variant.case.levels += 10 * np.log10(variant.random.gamma(looks, 1 / looks, variant.case.levels.shape))


def _moisture(variant: Variant) -> None:
    variant.case.levels[1] += variant.random.normal(0, 1) + variant.uniform(0, 1) * variant.noise(6)


def _deliver(variant: Variant, span: float) -> None:
    """As amplitude, or for display: in decibels or amplitude, on one scale or with each date stretched on its own."""
    case = variant.case
    decibels, case.calibrated = case.levels, variant.chance(0.45)
    if case.calibrated:  # References often count a river as flooded, and only calibration tells it from a dark field.
        variant.obscure_events(decibels[0, 0] < ROUGH_WATER[1])
    levels = 10 ** (decibels / 20) if case.calibrated or variant.chance(0.15) else (1 + decibels / span).clip(0)
    if not case.calibrated and variant.chance(0.25):  # A hard stretch, in which all water is black
        levels = (levels - variant.uniform(0.2, 0.55)).clip(0)
    elif not case.calibrated and variant.chance(0.4):
        # Black and white lie at each date's extremes, which single pixels of speckle push further out.
        below, above = variant.random.uniform(0, 0.5, (2, 2, 1, 1, 1))
        levels = (stretched(levels, 0.2, 99.8, (2, 3)) + below) / (1 + below + above)
    bright = bright_radar(levels[..., ::2, ::2].reshape(2, 1, -1), stretched=True)[..., None, None]
    case.levels = (levels / bright * variant.gains(0.07)).clip(0, BRIGHTEST).astype(np.float32)
