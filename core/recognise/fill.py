"""Which stored numbers are fill?

Only a few values are ever used as fill. Such a value is fill if the image's ground lies far from it, or else if the
areas that hold it end in a cliff. Dark water that was clipped to zero fades into its surroundings instead, and stays.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ..base.bands import Quantity
from ..base.fill import Fill, FillRule, grown, mostly_under, solid_areas
from ..base.libraries import ndimage
from ..base.messages import tr
from ..base.record import ImageRecord
from ..base.scaling import scaled
from ..base.scene import Array
from .collar import find_collars
from .probe import Probe

_LOW_MARKERS = (
    -9999, -999, -10000, -28672, -99999, -999999, -32768, -32767, -2147483648, -2147483647, -1e20, -1e30, -1e38,
)  # fmt: skip
_HIGH_MARKERS = (9999, 32767, 65535, 1e20, 9.969209968386869e36)  # These may also be single saturated pixels.
_WHITE = 255
_FEWEST_LEVELS = 24  # Among fewer distinct values, any may be a class.
_SOLID_SHARE = 0.75  # Clipped shadows and water come with many specks; fill does not.
_CLIFF = 0.7  # Beside fill, the ground is at least this share as far from the fill's value as it is further in.
_FEWEST_STEPS = 4  # Between fill and the ground beside it, in steps of the image's own resolution
_FLOOR_DECIBELS = 22  # Below the upper quartile. Calm water lies about 15 below land.
_LEAST_RIM_SHARE = 0.1


def find_fill(probe: Probe) -> Fill:
    """From a probe of stored numbers."""
    dtype = probe.values.dtype
    possible = {
        value: dtype.type(value) for value in (*_LOW_MARKERS, *_HIGH_MARKERS, 0, _WHITE) if _can_hold(dtype, value)
    }
    low, middle, high = np.transpose([_range_of_ground(band, list(possible.values())) for band in probe.pixels()])
    varied = np.isfinite(middle)
    if not varied.any():
        return Fill()

    rules = []
    for value, stored in possible.items():
        far = (low - value > 0.2 * (middle - value)) | (value - high > 0.2 * (value - middle))
        if value in _LOW_MARKERS and far.any():
            rules.append(FillRule(stored, far, any=True, solid=False))
        elif value == 0 and far.any():  # A band that lies far from zero may end before the others do.
            in_some = FillRule(stored, far, any=True, solid=True)
            in_all = FillRule(stored, varied, any=False, solid=False)
            ends_sooner = in_some.covers(probe.values) & ~in_all.matches(probe.values) & probe.valid
            rules.append(in_some._replace(solid=False) if ends_sooner.any() else in_all)
        elif _ends_in_a_cliff(probe, rule := FillRule(stored, varied, any=False, solid=True)):
            rules.append(rule)
    return Fill(tuple(rules), collars=find_collars(probe))


def _range_of_ground(band: Array, possible_fill: list[Any]) -> Array:
    """Its low end, median and high end. They are NaN if the band has too few levels to tell fill from a class."""
    ground = band[~np.isin(band, possible_fill)].astype(float)
    is_varied = len(np.unique(ground[:: len(ground) // 2000 | 1])) >= _FEWEST_LEVELS
    return np.percentile(ground, (0.1, 50, 99.9)) if is_varied else np.full(3, np.nan)


def without_fill(probe: Probe, fill: Fill) -> Probe:
    filled = fill.covers(probe.values, probe.valid).values()
    return probe._replace(valid=np.logical_and.reduce([probe.valid, *(~pixels for pixels in filled)]))


def with_noise_floor(record: ImageRecord, probe: Probe) -> ImageRecord:
    """For radar: is a strip along the border far darker than any ground?"""
    record = replace(record, fill=replace(record.fill, floor=None))
    if not record.quantity.is_radar or record.eight_bits or not (probe := without_fill(probe, record.fill)).valid.any():
        return record
    bright = np.percentile(record.values(probe.pixels()), 75, axis=1)
    physical_floor = {
        Quantity.AMPLITUDE: bright * 10 ** (-_FLOOR_DECIBELS / 20),
        Quantity.POWER: bright * 10 ** (-_FLOOR_DECIBELS / 10),
        Quantity.DECIBELS: bright - _FLOOR_DECIBELS,
        Quantity.DECIBELS_TIMES_100: bright - 100 * _FLOOR_DECIBELS,
    }[record.quantity]
    floor = scaled(physical_floor, [band.physical.inverse() for band in record.bands])
    dark = mostly_under(probe.values, floor) & probe.valid
    rim = probe.valid & (probe.border | grown(solid_areas(~probe.valid)))
    patches = ndimage.label(dark)[0]
    on_rim = np.isin(patches, patches[dark & rim])
    lines_the_rim = (dark & rim).sum() > _LEAST_RIM_SHARE * rim.sum()
    # Water that is so dark would also lie inland, or be more than a strip.
    only_there = on_rim.sum() > 0.9 * dark.sum() and dark.sum() < 0.25 * probe.valid.sum()
    return replace(record, fill=replace(record.fill, floor=floor)) if lines_the_rim and only_there else record


def fill_note(label: str, kinds: Iterable[str]) -> str:
    text = tr("{0}: {1} was taken for untagged fill, and left out. If it is data, turn off guessing (GUESS).")
    return text.format(label, ", ".join(sorted(kinds)))


def _can_hold(dtype: np.dtype[Any], value: float) -> bool:
    if dtype.kind == "b":
        return False
    limits: Any = (np.finfo if dtype.kind == "f" else np.iinfo)(dtype)
    return bool(float(limits.min) <= value <= float(limits.max))


def _ends_in_a_cliff(probe: Probe, rule: FillRule) -> bool:
    equal = rule.matches(probe.values) & probe.valid
    if not equal.any():
        return False
    solid = solid_areas(equal)
    if solid.sum() < _SOLID_SHARE * equal.sum():
        return False
    if rule.value == _WHITE and (solid & probe.border).sum() < 0.05 * probe.border.sum():
        return False  # Roofs and clouds are white too, but a collar lies along the edge.
    steps_away = ndimage.distance_transform_cdt(~solid, "taxicab")
    beside, further = (probe.valid & (steps_away == steps) for steps in (1, 4))
    if not (beside.any() and further.any()):
        return False
    distances = np.abs(probe.values[rule.bands].astype(float) - float(rule.value)).max(axis=0)
    resolution = np.diff(np.unique(distances[beside | further]), prepend=0)
    edge = np.median(distances[beside])
    return bool(edge >= _CLIFF * np.median(distances[further]) and edge > _FEWEST_STEPS * _least_positive(resolution))


def _least_positive(values: Array) -> float:
    return float(values[values > 0].min(initial=np.inf))
