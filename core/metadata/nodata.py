"""Fill: pixels that hold no measurement, though no nodata tag says so. Its rules apply to stored numbers.

Has an 8-bit image a black or white collar that JPEG compression has smudged?

Dark water and white cloud may also reach an image's edge. But a collar is flat inside, straight, and ends in a cliff.

Which stored numbers are fill?

Only a few values are ever used as fill. Such a value is fill if the image's ground lies far from it, or else if the
areas that hold it end in a cliff. Dark water that was clipped to zero fades into its surroundings instead, and stays.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..base.libraries import ndimage
from ..base.messages import tr
from ..base.types import Array
from .pixel_sample import PixelSample

_SOLID = 5  # The side of the smallest area of fill, where single pixels of that value are data
JPEG_BLOCK_SIZE = 16  # Pixels. Compression spreads an edge no further than this.
_USUAL_SMUDGE, _SMUDGE_AT_EDGE = 8, 40  # How far it takes a collar's pixels off their value


class FillRule(NamedTuple):
    """Fill is where the `bands` that count equal `value`: all of them, or `any`. It may have to be `solid`."""

    value: Any  # In the image's own type
    bands: Array
    in_any_band: bool
    needs_solid_area: bool

    def match_values(self, image: Array) -> Array:
        first, *others = np.flatnonzero(self.bands)
        equal = image[first] == self.value
        for band in others:
            if self.in_any_band:
                equal |= image[band] == self.value
            elif not equal.any():
                break
            else:
                equal &= image[band] == self.value
        return equal

    def mask(self, image: Array) -> Array:
        equal = self.match_values(image)
        return equal & dilate_mask(open_mask(equal)) if self.needs_solid_area and equal.any() else equal


class Collar(NamedTuple):
    """The black or white around an 8-bit image, which compression has left only nearly at its `value`."""

    value: int

    def distances(self, image: Array) -> Array:
        return np.asarray(255 - image.min(axis=0) if self.value else image.max(axis=0))

    def core_mask(self, distances: Array) -> Array:
        return open_mask(distances <= _USUAL_SMUDGE)

    def add_ringing(self, core: Array, distances: Array) -> Array:
        return ndimage.binary_dilation(core, iterations=JPEG_BLOCK_SIZE, mask=distances <= _SMUDGE_AT_EDGE)

    def mask(self, image: Array) -> Array:
        distances = self.distances(image)
        core = self.core_mask(distances)
        return dilate_mask(self.add_ringing(core, distances)) if core.any() else core


@dataclass(frozen=True)
class FillRules:
    """An image's rules. Radar numbers under `floor` in all bands are the noise along its border."""

    rules: tuple[FillRule, ...] = ()
    noise_floor: Array | None = None
    collars: tuple[Collar, ...] = ()

    @property
    def halo(self) -> int:
        """How many pixels around it decide whether a pixel is fill."""
        if self.collars:
            return JPEG_BLOCK_SIZE + 2 * _SOLID
        return 2 * _SOLID if self.noise_floor is not None or any(rule.needs_solid_area for rule in self.rules) else 0

    def match_values(self, image: Array, among: Array) -> Array:
        """The pixels `among` some that hold a rule's value, whatever their neighbours hold."""
        found = np.zeros(among.shape, bool)
        if low := [rule.value for rule in self.rules if rule.value <= 0]:
            found |= image.min(axis=0) <= max(low)
        if high := [rule.value for rule in self.rules if rule.value > 0]:
            found |= image.max(axis=0) >= min(high)
        found &= among
        if found.any():  # Few pixels are so extreme, and only they are tried against each rule.
            suspects = image[:, found]
            found[found] = np.logical_or.reduce([rule.match_values(suspects) for rule in self.rules])
        return found

    def masks(self, image: Array, valid: Array) -> dict[str, Array]:
        """The fill among the valid pixels, under what the log calls each kind."""
        found = {tr("the value {0:g}").format(rule.value): rule.mask(image) for rule in self.rules}
        if self.noise_floor is not None:
            found[tr("the noise floor along its border")] = dilate_mask(is_below_floor(image, self.noise_floor))
        for collar in self.collars:
            found[tr("a collar of nearly {0}").format(collar.value)] = collar.mask(image)
        return {name: among for name, pixels in found.items() if pixels.any() and (among := pixels & valid).any()}


def open_mask(mask: Array) -> Array:
    return ndimage.maximum_filter(ndimage.minimum_filter(mask, _SOLID), _SOLID)


def dilate_mask(mask: Array) -> Array:
    return ndimage.maximum_filter(mask, _SOLID)


def is_below_floor(image: Array, floor: Array) -> Array:
    """Speckle takes single pixels across the floor in both directions, so the neighbours vote."""
    under = np.asarray((image < floor[:, None, None]).all(axis=0))
    return ndimage.uniform_filter(under.astype(np.float32), _SOLID) > 0.5 if under.any() else under


# Collars and stretched water were set apart on the benchmark's aerial and satellite images, with room on both sides.
_LEAST_BORDER_SHARE = 0.05
_LEAST_FLAT_SHARE = 0.9
_MOST_RAGGED = 2.5  # Pixels by which the outline strays from a smooth one
_MIN_COLLAR_EDGE_RATIO = (
    0.65  # Beside a collar, the ground is at least this share as far from its colour as it is further in.
)


def detect_collars(probe: PixelSample) -> tuple[Collar, ...]:
    """Pixels that a nodata tag covers count too: compression leaves their neighbours just off that value."""
    if probe.values.dtype != np.uint8:
        return ()
    black, white = Collar(0), Collar(255)
    corners = black.core_mask(black.distances(probe.values))  # Warping adds them around a white collar.
    rims = {black: probe.border, white: (probe.border | dilate_mask(corners)) & ~corners}
    return tuple(collar for collar, rim in rims.items() if _is_there(collar, rim, probe))


def _is_there(collar: Collar, rim: Array, probe: PixelSample) -> bool:
    distances = collar.distances(probe.values)
    core = collar.core_mask(distances)
    if (core & rim).sum() <= _LEAST_BORDER_SHARE * rim.sum():
        return False
    # Where two of a probe's windows meet, an outline means nothing.
    judged = ~ndimage.maximum_filter(~probe.valid.any(axis=0), 2 * JPEG_BLOCK_SIZE + 1)
    fine, smooth = (_smoothed(core, reach) for reach in (JPEG_BLOCK_SIZE // 4, JPEG_BLOCK_SIZE))
    outline = (ndimage.maximum_filter(smooth, 3) & ~smooth & judged).sum()
    is_smudged = (distances[core] > 0).sum() > outline / 2  # If not, the rules for exact values do better.
    inside = distances[ndimage.minimum_filter(core, JPEG_BLOCK_SIZE + 1)]
    is_flat = inside.size and np.mean(inside <= 1) > _LEAST_FLAT_SHARE
    if not (is_smudged and is_flat and ((fine ^ smooth) & judged).sum() < _MOST_RAGGED * outline):
        return False
    steps_away = ndimage.distance_transform_cdt(~collar.add_ringing(core, distances), "taxicab")
    beside, further = (distances[judged & (steps_away == steps)] for steps in (1, 4))
    return bool(beside.size and further.size and np.median(beside) >= _MIN_COLLAR_EDGE_RATIO * np.median(further))


def _smoothed(mask: Array, reach: int) -> Array:
    return ndimage.uniform_filter(mask.astype(np.float32), 2 * reach + 1) > 0.5


_LOW_MARKERS = (
    -9999, -999, -10000, -28672, -99999, -999999, -32768, -32767, -2147483648, -2147483647, -1e20, -1e30, -1e38,
)  # fmt: skip
_HIGH_MARKERS = (9999, 32767, 65535, 1e20, 9.969209968386869e36)  # These may also be single saturated pixels.
_WHITE = 255
_FEWEST_LEVELS = 24  # Among fewer distinct values, any may be a class.
_SOLID_SHARE = 0.75  # Clipped shadows and water come with many specks; fill does not.
_MIN_FILL_EDGE_RATIO = (
    0.7  # Beside fill, the ground is at least this share as far from the fill's value as it is further in.
)
_FEWEST_STEPS = 4  # Between fill and the ground beside it, in steps of the image's own resolution


def detect_fill(probe: PixelSample) -> FillRules:
    """From a probe of stored numbers."""
    dtype = probe.values.dtype
    possible = {
        value: dtype.type(value) for value in (*_LOW_MARKERS, *_HIGH_MARKERS, 0, _WHITE) if _can_hold(dtype, value)
    }
    low, middle, high = np.transpose([_range_of_ground(band, list(possible.values())) for band in probe.valid_pixels()])
    varied = np.isfinite(middle)
    if not varied.any():
        return FillRules()

    rules = []
    for value, stored in possible.items():
        far = (low - value > 0.2 * (middle - value)) | (value - high > 0.2 * (value - middle))
        if value in _LOW_MARKERS and far.any():
            rules.append(FillRule(stored, far, in_any_band=True, needs_solid_area=False))
        elif value == 0 and far.any():  # A band that lies far from zero may end before the others do.
            in_some = FillRule(stored, far, in_any_band=True, needs_solid_area=True)
            in_all = FillRule(stored, varied, in_any_band=False, needs_solid_area=False)
            ends_sooner = in_some.mask(probe.values) & ~in_all.match_values(probe.values) & probe.valid
            rules.append(in_some._replace(needs_solid_area=False) if ends_sooner.any() else in_all)
        elif _ends_in_a_cliff(probe, rule := FillRule(stored, varied, in_any_band=False, needs_solid_area=True)):
            rules.append(rule)
    return FillRules(tuple(rules), collars=detect_collars(probe))


def _range_of_ground(band: Array, possible_fill: list[Any]) -> Array:
    """Its low end, median and high end. They are NaN if the band has too few levels to tell fill from a class."""
    ground = band[~np.isin(band, possible_fill)].astype(float)
    is_varied = len(np.unique(ground[:: len(ground) // 2000 | 1])) >= _FEWEST_LEVELS
    return np.percentile(ground, (0.1, 50, 99.9)) if is_varied else np.full(3, np.nan)


def mask_fill(probe: PixelSample, fill: FillRules) -> PixelSample:
    filled = fill.masks(probe.values, probe.valid).values()
    return probe._replace(valid=np.logical_and.reduce([probe.valid, *(~pixels for pixels in filled)]))


def describe_fill(label: str, kinds: Iterable[str]) -> str:
    text = tr("{0}: {1} was taken for untagged fill, and left out. If it is data, turn off guessing (GUESS).")
    return text.format(label, ", ".join(sorted(kinds)))


def _can_hold(dtype: np.dtype[Any], value: float) -> bool:
    if dtype.kind == "b":
        return False
    limits: Any = (np.finfo if dtype.kind == "f" else np.iinfo)(dtype)
    return bool(float(limits.min) <= value <= float(limits.max))


def _ends_in_a_cliff(probe: PixelSample, rule: FillRule) -> bool:
    equal = rule.match_values(probe.values) & probe.valid
    if not equal.any():
        return False
    solid = open_mask(equal)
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
    return bool(
        edge >= _MIN_FILL_EDGE_RATIO * np.median(distances[further])
        and edge > _FEWEST_STEPS * _least_positive(resolution)
    )


def _least_positive(values: Array) -> float:
    return float(values[values > 0].min(initial=np.inf))
