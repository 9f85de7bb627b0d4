"""Plants synthetic events into real plots, by linear spectral mixing with a new land cover."""

from __future__ import annotations

import datetime
from functools import partial
from typing import Callable

import numpy as np
from stacks import Stack

from changemap.core.base.types import Array

CoverFraction = Callable[[Array], Array]  # Gives the new cover's fraction of a pixel, from the years since the event.


def _spectrum(*values: float) -> Array:
    return np.array(values, np.float32)[:, None, None]


# Reflectance in blue, green, red, NIR, SWIR 1 and SWIR 2
CHAR = _spectrum(0.04, 0.045, 0.05, 0.09, 0.16, 0.16)
WATER = _spectrum(0.04, 0.06, 0.05, 0.03, 0.015, 0.01)
ROOFS = _spectrum(0.18, 0.2, 0.22, 0.27, 0.3, 0.27)
SOIL = _spectrum(0.07, 0.1, 0.13, 0.24, 0.32, 0.22)
CLOUD = _spectrum(0.6, 0.58, 0.58, 0.61, 0.51, 0.4)
DROUGHT_FACTORS = _spectrum(1.1, 1.1, 1.4, 0.8, 1.3, 1.5)


def plant_event(
    cover: Array, cover_fraction: CoverFraction, stack: Stack, probability: float = 0.3, at_once: bool = False
) -> Stack:
    """Mix a cover into each plot with some probability, and make the onsets the truth.

    A plot's event begins on its first clear date after a random time in the first six years of the monitoring period,
    or with `at_once` after 3.5 years.
    """
    random = np.random.default_rng(0)
    first_day = stack.start.toordinal() if stack.start else 0
    years = np.full(stack.truth.shape, 3.5) if at_once else random.uniform(0.2, 6, stack.truth.shape)
    is_chosen = random.random(stack.truth.shape) < probability
    days = stack.days[:, None, None]
    may_begin = np.isfinite(stack.images[:, 0]) & (days >= first_day + 365 * years)
    onset = np.where(may_begin, days, days.max()).min(axis=0)
    fraction = (cover_fraction((days - onset) / 365.25) * is_chosen)[:, None].astype(np.float32)
    return stack._replace(images=stack.images + fraction * (cover - stack.images), truth=onset * is_chosen)


def plant_fire_after_clearing(stack: Stack) -> Stack:
    """Plant fires on plots that were cleared in the middle of their baseline."""
    will_burn = plant_event(CHAR, _permanent, stack).truth > 0
    is_bare = (stack.days[:, None, None] > datetime.date(2001, 7, 1).toordinal()) & will_burn
    cleared = stack._replace(images=stack.images + 0.6 * is_bare[:, None] * (SOIL - stack.images))
    return plant_event(CHAR, _permanent, cleared)


def add_drought(stack: Stack) -> Stack:
    """Make 2008 a dry year in all plots, which is a scene-wide anomaly and no change."""
    is_dry = np.array([datetime.date.fromordinal(day).year == 2008 for day in stack.days])
    return stack._replace(images=np.where(is_dry[:, None, None, None], stack.images * DROUGHT_FACTORS, stack.images))


def add_clouds(stack: Stack) -> Stack:
    """Put a tenth of all observations under unmasked cloud of random thickness, and a twentieth in shadow."""
    draw, thickness = np.random.default_rng(0).random((2, len(stack.days), 1, *stack.truth.shape), np.float32)
    cover = np.where(draw < 0.1, CLOUD, 0.2 * stack.images)
    fraction = (0.1 + 0.7 * thickness) * (draw < 0.15)
    return stack._replace(images=stack.images + fraction * (cover - stack.images))


def to_ndvi(stack: Stack) -> Stack:
    """Replace the six bands by their NDVI."""
    positive = np.where(stack.images > 0, stack.images, np.nan)
    red = positive[:, [2]]
    nir = positive[:, [3]]
    return stack._replace(images=(nir - red) / (nir + red), bands=("ndvi",))


def fill_gaps(stack: Stack, step_days: int = 0) -> Stack:
    """Interpolate each pixel linearly from 2000 on: on the stack's own dates, or else every so many days."""
    recent = stack.days >= datetime.date(2000, 1, 1).toordinal()
    known_days = stack.days[recent]
    days = np.arange(known_days[0], known_days[-1], step_days) if step_days else known_days

    def interpolate(values: Array) -> Array:
        is_seen = np.isfinite(values)
        return np.interp(days, known_days[is_seen], values[is_seen]) if is_seen.any() else days * np.nan

    return stack._replace(days=days, images=np.apply_along_axis(interpolate, 0, stack.images[recent]).astype("f4"))


def list_harder_variants(stack: Stack) -> dict[str, Stack]:
    """Return copies of a stack with fewer dates, fewer bands, added clouds or filled gaps, by name."""
    recent = stack.days >= datetime.date(2000, 1, 1).toordinal()
    return {
        "on every second date": stack._replace(days=stack.days[::2], images=stack.images[::2]),
        "from 2000 on, with no period given": stack._replace(
            days=stack.days[recent], images=stack.images[recent], start=None, end=None
        ),
        "with added cloud and shadow": add_clouds(stack),
        "from 2000 on, with the gaps filled linearly": fill_gaps(stack),
        "from 2000 on, interpolated every 16 days": fill_gaps(stack, 16),
        "on NDVI alone": to_ndvi(stack),
        "on NDVI with added cloud and shadow": to_ndvi(add_clouds(stack)),
    }


def _permanent(years: Array) -> Array:
    return 0.7 * (years >= 0)


def _fading(years: Array) -> Array:
    return _permanent(years) * np.exp(-abs(years) / 1.5)


def _four_months(years: Array) -> Array:
    return 1.0 * ((years >= 0) & (years < 1 / 3))


def _regrowing(years: Array) -> Array:
    """Return a cover that is there from the start, and disappears over the four years after the event."""
    return 0.7 * np.clip(1 - years / 4, 0, 1)


EVENTS: dict[str, Callable[[Stack], Stack]] = {
    "fire, which fades in some years": partial(plant_event, CHAR, _fading),
    "flood of four months": partial(plant_event, WATER, _four_months),
    "building": partial(plant_event, ROOFS, _permanent),
    "regrowth over four years": partial(plant_event, SOIL, _regrowing),
    "fire on land that was cleared in the baseline period": plant_fire_after_clearing,
    "clearing of 85% of the scene at once": partial(plant_event, SOIL, _permanent, probability=0.85, at_once=True),
    "clearing of all of it": partial(plant_event, SOIL, _permanent, probability=1, at_once=True),
    "a dry year everywhere": add_drought,
    "clouds and shadows": add_clouds,
    "nothing": lambda stack: stack,
}
