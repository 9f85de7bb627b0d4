"""Varies a radar case by physics, and plants synthetic floods and look-alikes in it.

The work is done in decibels against bright land.
"""

from __future__ import annotations

import numpy as np
from augmentation import AugmentedCrop, blend, percentile_stretch
from datasets import PixelClass

from changemap.core.base.types import Array
from changemap.core.metadata.bands import Role
from changemap.core.methods.events.pixel_features import MAX_NORMALISED_VALUE, estimate_bright_land_amplitude

SYNTHETIC_FLOOD_PROBABILITY = 0.5  # The share of the variants without a flood that are given one
DISPLAYED_DECIBELS = 13, 22  # How far black lies below bright land in an export for display
FLOOD_WATER, ROUGH_WATER = (-18, -7), (-14, -8)


def augment_radar(variant: AugmentedCrop, unaltered_share: float) -> None:
    case, span = variant.pair, variant.uniform(*DISPLAYED_DECIBELS)
    levels = case.bands.mean(axis=1, keepdims=True)
    case.bands, case.roles = 20 * np.log10(levels + 1e-3) if case.is_calibrated else span * (levels - 1), (Role.VV,)
    if not variant.bernoulli(unaltered_share):
        steps = (
            (0 if case.class_fractions[PixelClass.FLOOD].any() else SYNTHETIC_FLOOD_PROBABILITY, _plant_flood),
            (0.35, _lasting_water),
            (0.1, AugmentedCrop.swap_dates), (0.3, _farm), (0.25, _hills), (0.3, _speckle), (1, _moisture),
        )  # fmt: skip
        variant.apply_steps(steps)
    _deliver(variant, span)


def _water(variant: AugmentedCrop, decibels: float) -> Array:
    waves = variant.uniform(0, 1.5) * variant.smooth_noise(3) + variant.uniform(0.3, 1.5) * variant.smooth_noise(
        largest=1
    )
    return decibels + waves


def _plant_flood(variant: AugmentedCrop) -> None:
    levels = variant.pair.bands
    where = variant.random_patches(0.02, 0.95) * (levels[0, 0] > -7.5)
    levels[1] = blend(levels[1], np.minimum(_water(variant, variant.uniform(*FLOOD_WATER)), levels[0] - 4), where)
    variant.clear_labels(where)
    variant.add_label(PixelClass.FLOOD, where)


def _lasting_water(variant: AugmentedCrop) -> None:
    """Wind roughens it on one date."""
    where = variant.random_patches(0.02, 0.7)
    rough = variant.uniform(*ROUGH_WATER)
    dates = [_water(variant, rough), _water(variant, rough - variant.uniform(0, 7))]
    variant.pair.bands[:] = blend(variant.pair.bands, variant.random.permutation(dates)[:, None], where)
    variant.clear_labels(where)


def _farm(variant: AugmentedCrop) -> None:
    """Fields turn a few decibels brighter or darker, as they are tilled and grow."""
    fields = variant.random_fields()
    change = np.where(fields < 0.5, 4 * fields - 1, 0) * variant.uniform(1, 4)
    variant.pair.bands[variant.random.integers(2)] += change * (1 - variant.pair.class_fractions[PixelClass.FLOOD])


def _hills(variant: AugmentedCrop) -> None:
    """Slopes that face the satellite are bright, and from the opposite orbit the others are."""
    facing = np.gradient(variant.smooth_noise(1.5, 6))[1]
    relief = variant.uniform(1, 5) * facing / facing.std() * (1 - variant.pair.class_fractions[PixelClass.FLOOD])
    opposite = variant.bernoulli(0.6)
    variant.pair.bands += np.stack([relief, -relief if opposite else relief])[:, None]


def _speckle(variant: AugmentedCrop) -> None:
    looks = variant.log_uniform(3, 30)
    variant.pair.bands += 10 * np.log10(variant.random.gamma(looks, 1 / looks, variant.pair.bands.shape))


def _moisture(variant: AugmentedCrop) -> None:
    variant.pair.bands[1] += variant.random.normal(0, 1) + variant.uniform(0, 1) * variant.smooth_noise(6)


def _deliver(variant: AugmentedCrop, span: float) -> None:
    """As amplitude, or for display: in decibels or amplitude, on one scale or with each date stretched on its own."""
    case = variant.pair
    decibels, case.is_calibrated = case.bands, variant.bernoulli(0.45)
    if (
        case.is_calibrated
    ):  # References often count a river as flooded, and only calibration tells it from a dark field.
        variant.unlabel_events(decibels[0, 0] < ROUGH_WATER[1])
    levels = 10 ** (decibels / 20) if case.is_calibrated or variant.bernoulli(0.15) else (1 + decibels / span).clip(0)
    if not case.is_calibrated and variant.bernoulli(0.25):  # A hard stretch, in which all water is black
        levels = (levels - variant.uniform(0.2, 0.55)).clip(0)
    elif not case.is_calibrated and variant.bernoulli(0.4):
        # Black and white lie at each date's extremes, which single pixels of speckle push further out.
        below, above = variant.random.uniform(0, 0.5, (2, 2, 1, 1, 1))
        levels = (percentile_stretch(levels, 0.2, 99.8, (2, 3)) + below) / (1 + below + above)
    bright = estimate_bright_land_amplitude(levels[..., ::2, ::2].reshape(2, 1, -1), stretched=True)[..., None, None]
    case.bands = (levels / bright * variant.random_gains(0.07)).clip(0, MAX_NORMALISED_VALUE).astype(np.float32)
