"""Synthetic events, planted into real plots: a share of each pixel is given the spectrum of a new cover."""

from __future__ import annotations

import datetime
from functools import partial
from typing import Callable

import numpy as np
from stacks import Stack

from changemap.core.base.types import Array

# Reflectance from blue to the second short-wave infrared
CHAR, WATER, ROOFS, SOIL, CLOUD, DROUGHT = np.array(
    [
        [0.04, 0.045, 0.05, 0.09, 0.16, 0.16], [0.04, 0.06, 0.05, 0.03, 0.015, 0.01],
        [0.18, 0.2, 0.22, 0.27, 0.3, 0.27], [0.07, 0.1, 0.13, 0.24, 0.32, 0.22],
        [0.6, 0.58, 0.58, 0.61, 0.51, 0.4], [1.1, 1.1, 1.4, 0.8, 1.3, 1.5],
    ],
    np.float32,
)[..., None, None]  # fmt: skip
Course = Callable[[Array], Array]  # From the years since an event to the share of its cover


def event(cover: Array, course: Course, stack: Stack, share: float = 0.3, at_once: bool = False) -> Stack:
    """On a share of the plots. Each begins on one of its clear dates in the first six years of the period."""
    random, first = np.random.default_rng(0), stack.start.toordinal() if stack.start else 0
    wanted = first + 365 * (np.full(stack.truth.shape, 3.5) if at_once else random.uniform(0.2, 6, stack.truth.shape))
    days, chosen = stack.days[:, None, None], random.random(stack.truth.shape) < share
    onset = np.where(np.isfinite(stack.images[:, 0]) & (days >= wanted), days, days.max()).min(axis=0)
    mixed = (course((days - onset) / 365.25) * chosen)[:, None].astype(np.float32)
    return stack._replace(images=stack.images + mixed * (cover - stack.images), truth=onset * chosen)


def cleared_long_before(stack: Stack) -> Stack:
    """The plots that later burn were cleared in the middle of their history."""
    burnt = event(CHAR, _lasting, stack)
    is_bare = (stack.days[:, None, None] > datetime.date(2001, 7, 1).toordinal()) & (burnt.truth > 0)
    return event(CHAR, _lasting, stack._replace(images=stack.images + 0.6 * is_bare[:, None] * (SOIL - stack.images)))


def odd_year(stack: Stack) -> Stack:
    is_dry = np.array([datetime.date.fromordinal(day).year == 2008 for day in stack.days])
    return stack._replace(images=np.where(is_dry[:, None, None, None], stack.images * DROUGHT, stack.images))


def clouded(stack: Stack) -> Stack:
    """A tenth of all observations under unmasked cloud of any thickness, and a twentieth in shadow."""
    draw, thickness = np.random.default_rng(0).random((2, len(stack.days), 1, *stack.truth.shape), np.float32)
    cover, share = np.where(draw < 0.1, CLOUD, 0.2 * stack.images), (0.1 + 0.7 * thickness) * (draw < 0.15)
    return stack._replace(images=stack.images + share * (cover - stack.images))


def as_index(stack: Stack) -> Stack:
    red, infrared = (np.where(stack.images > 0, stack.images, np.nan)[:, [band]] for band in (2, 3))
    return stack._replace(images=(infrared - red) / (infrared + red), bands=("ndvi",))


def harder(stack: Stack) -> dict[str, Stack]:
    recent = stack.days >= datetime.date(2000, 1, 1).toordinal()
    return {
        "every second date": stack._replace(days=stack.days[::2], images=stack.images[::2]),
        "from 2000, no period given": stack._replace(
            days=stack.days[recent], images=stack.images[recent], start=None, end=None
        ),
        "added clouds": clouded(stack),
        "NDVI alone": as_index(stack),
        "NDVI with added clouds": as_index(clouded(stack)),
    }


def _lasting(years: Array) -> Array:
    return 0.7 * (years >= 0)


EVENTS: dict[str, Callable[[Stack], Stack]] = {
    "fire, which fades in some years": partial(event, CHAR, lambda years: _lasting(years) * np.exp(-abs(years) / 1.5)),
    "flood of four months": partial(event, WATER, lambda years: 1.0 * ((years >= 0) & (years < 1 / 3))),
    "building": partial(event, ROOFS, _lasting),
    "regrowth over four years": partial(event, SOIL, lambda years: 0.7 * np.clip(1 - years / 4, 0, 1)),
    "fire on ground that was cleared before the period": cleared_long_before,
    "clearing of 85% of the scene at once": partial(event, SOIL, _lasting, share=0.85, at_once=True),
    "clearing of all of it": partial(event, SOIL, _lasting, share=1, at_once=True),
    "a dry year everywhere": odd_year,
    "clouds and shadows": clouded,
    "nothing": lambda stack: stack,
}
