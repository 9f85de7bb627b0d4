"""Detect and mask fill: pixels that hold no measurement, although no NoData tag declares them.

Fill is detected once, on a sample of an image's stored values, and the resulting `FillRules` then mask every window.

- Exact values. Providers use only a few fill values. Such a value is fill if the valid data lie far from it, or if the
  areas that hold it end at a sharp edge. Dark water that was clipped to zero fades into its surroundings, and is kept.
- Collars: the black or white margin of an 8-bit image, after JPEG compression has blurred its value. Dark water and
  white cloud may reach an image's border too, but a collar is flat inside and has a straight, sharp edge.
- Radar border noise, which `quantity.detect_border_noise` adds once the radar quantity is known.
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

_KERNEL_SIZE = 5  # Pixels. It is the side of the smallest area that counts as solid.

# Exact values
_LOW_FILL_VALUES = (
    -9999, -999, -10000, -28672, -99999, -999999, -32768, -32767, -2147483648, -2147483647, -1e20, -1e30, -1e38,
)  # fmt: skip
_HIGH_FILL_VALUES = (9999, 32767, 65535, 1e20, 9.969209968386869e36)  # These may also be single saturated pixels.
_WHITE = 255
_MIN_DISTINCT_VALUES = 24  # In a band with fewer, any value may be a class code.
_MIN_GAP_FRACTION = 0.2  # The gap from a fill value to the data's range, as a fraction of its distance to the median
_MIN_SOLID_FRACTION = 0.75  # Clipped shadows and water come with many isolated pixels; fill does not.
_MIN_FILL_EDGE_RATIO = 0.7  # The contrast with the fill value 1 pixel outside the fill, over that 4 pixels outside
_MIN_FILL_EDGE_STEPS = 4  # The contrast 1 pixel outside the fill, in quantisation steps

# Collars. The limits separate collars from contrast-stretched water, with a margin on both sides, on the benchmark's
# aerial and satellite images.
JPEG_BLOCK_SIZE = 16  # Pixels. Compression spreads an edge no further than this.
_MAX_JPEG_NOISE = 8  # Grey levels by which compression moves a pixel inside a collar
_MAX_JPEG_RINGING = 40  # The same, near the collar's edge
_MIN_BORDER_FRACTION = 0.05  # Of the image's border, which a collar or white fill must cover
_MIN_FLAT_FRACTION = 0.9  # Of a collar's interior, which must be within one grey level of its value
_MAX_EDGE_ROUGHNESS = 2.5  # Pixels by which a collar's edge deviates from a smooth line, on average
_MIN_COLLAR_EDGE_RATIO = 0.65  # Like `_MIN_FILL_EDGE_RATIO`


class FillRule(NamedTuple):
    """A rule that marks the pixels with one exact value as fill. Its methods take a (bands, ...) array."""

    value: Any  # In the image's own data type
    bands: Array  # A boolean for each band: whether it is tested
    in_any_band: bool  # Whether one tested band with the value is enough, or all must have it
    needs_solid_area: bool  # Whether isolated pixels with the value are valid data

    def match_values(self, image: Array) -> Array:
        """Return the mask of the pixels that have the value, regardless of their neighbours."""
        first, *others = np.flatnonzero(self.bands)
        matches = image[first] == self.value
        for band in others:
            if self.in_any_band:
                matches |= image[band] == self.value
            elif not matches.any():
                break
            else:
                matches &= image[band] == self.value
        return matches

    def mask(self, image: Array) -> Array:
        """Return the (rows, columns) mask of the fill."""
        matches = self.match_values(image)
        if self.needs_solid_area and matches.any():
            return matches & dilate_mask(open_mask(matches))
        return matches


class Collar(NamedTuple):
    """The black (0) or white (255) margin of an 8-bit image, whose pixels compression has left only near `value`."""

    value: int

    def distances(self, image: Array) -> Array:
        """Return each pixel's largest difference from the collar's value over the bands, in grey levels."""
        return np.asarray(255 - image.min(axis=0) if self.value else image.max(axis=0))

    def core_mask(self, distances: Array) -> Array:
        """Return the solid areas that are within JPEG noise of the collar's value."""
        return open_mask(distances <= _MAX_JPEG_NOISE)

    def add_ringing(self, core: Array, distances: Array) -> Array:
        """Grow the core over the JPEG ringing along its edge, by geodesic dilation."""
        return ndimage.binary_dilation(core, iterations=JPEG_BLOCK_SIZE, mask=distances <= _MAX_JPEG_RINGING)

    def mask(self, image: Array) -> Array:
        """Return the (rows, columns) mask of the collar, with its ringing and a margin of two pixels."""
        distances = self.distances(image)
        core = self.core_mask(distances)
        return dilate_mask(self.add_ringing(core, distances)) if core.any() else core


@dataclass(frozen=True)
class FillRules:
    """All the rules that find one image's fill in its stored values."""

    rules: tuple[FillRule, ...] = ()
    noise_floor: Array | None = None  # A stored value for each radar band. Below it in all bands is border noise.
    collars: tuple[Collar, ...] = ()

    @property
    def halo(self) -> int:
        """The margin in pixels that `masks` needs around a window."""
        if self.collars:
            return JPEG_BLOCK_SIZE + 2 * _KERNEL_SIZE
        if self.noise_floor is not None or any(rule.needs_solid_area for rule in self.rules):
            return 2 * _KERNEL_SIZE
        return 0

    def match_values(self, image: Array, valid: Array) -> Array:
        """Return the mask of the valid pixels that have some rule's exact value, regardless of their neighbours."""
        # Few pixels are as extreme as a fill value, and only those are tested against each rule.
        matches = np.zeros(valid.shape, bool)
        if low := [rule.value for rule in self.rules if rule.value <= 0]:
            matches |= image.min(axis=0) <= max(low)
        if high := [rule.value for rule in self.rules if rule.value > 0]:
            matches |= image.max(axis=0) >= min(high)
        matches &= valid
        if matches.any():
            candidates = image[:, matches]
            matches[matches] = np.logical_or.reduce([rule.match_values(candidates) for rule in self.rules])
        return matches

    def masks(self, image: Array, valid: Array) -> dict[str, Array]:
        """Return a mask for each type of fill that occurs among the valid pixels, keyed by its name in the log."""
        masks = {tr("value {0:g}").format(rule.value): rule.mask(image) for rule in self.rules}
        if self.noise_floor is not None:
            masks[tr("radar border noise")] = dilate_mask(is_below_floor(image, self.noise_floor))
        for collar in self.collars:
            masks[tr("collar with values near {0}").format(collar.value)] = collar.mask(image)
        among_valid = {name: mask & valid for name, mask in masks.items() if mask.any()}
        return {name: mask for name, mask in among_valid.items() if mask.any()}


def detect_fill(sample: PixelSample) -> FillRules:
    """Detect exact fill values and collars in a sample of stored values."""
    dtype = sample.values.dtype
    known_values = (*_LOW_FILL_VALUES, *_HIGH_FILL_VALUES, 0, _WHITE)
    candidates = {value: dtype.type(value) for value in known_values if _can_represent(dtype, value)}
    low, median, high = np.transpose([_data_range(band, list(candidates.values())) for band in sample.valid_pixels()])
    continuous_bands = np.isfinite(median)
    if not continuous_bands.any():
        return FillRules()

    rules = []
    for value, stored in candidates.items():
        far_below = low - value > _MIN_GAP_FRACTION * (median - value)
        far_above = value - high > _MIN_GAP_FRACTION * (value - median)
        distant_bands = far_below | far_above
        if value in _LOW_FILL_VALUES and distant_bands.any():
            rules.append(FillRule(stored, distant_bands, in_any_band=True, needs_solid_area=False))
        elif value == 0 and distant_bands.any():
            rules.append(_choose_zero_rule(sample, stored, distant_bands, continuous_bands))
        else:
            rule = FillRule(stored, continuous_bands, in_any_band=False, needs_solid_area=True)
            if _has_sharp_edge(sample, rule):
                rules.append(rule)
    return FillRules(tuple(rules), collars=detect_collars(sample))


def mask_fill(sample: PixelSample, fill: FillRules) -> PixelSample:
    """Return the sample with its fill marked as not valid."""
    masks = fill.masks(sample.values, sample.valid).values()
    return sample._replace(valid=np.logical_and.reduce([sample.valid, *(~mask for mask in masks)]))


def may_be_fill(image: Array) -> Array:
    """Return the mask of a (bands, rows, columns) image's pixels that hold a common fill value in all bands."""
    values = [value for value in (0, *_LOW_FILL_VALUES, *_HIGH_FILL_VALUES) if _can_represent(image.dtype, value)]
    return np.isin(image[0], np.array(values, image.dtype)) & (image == image[0]).all(axis=0)


def describe_fill(label: str, names: Iterable[str]) -> str:
    """Return the log line for the types of fill that were found in an image."""
    text = tr(
        "NoData in {0}: {1} (auto-detected). This untagged fill is excluded. If it is valid data, turn off "
        "auto-detection (GUESS)."
    )
    return text.format(label, ", ".join(sorted(names)))


def _can_represent(dtype: np.dtype[Any], value: float) -> bool:
    if dtype.kind == "b":
        return False
    limits: Any = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
    return bool(float(limits.min) <= value <= float(limits.max))


def _data_range(band: Array, fill_values: list[Any]) -> Array:
    """Return the percentiles 0.1, 50 and 99.9 of a band's pixels other than the possible fill values.

    They are NaN if the band has too few distinct values to distinguish fill from a class code.
    """
    data = band[~np.isin(band, fill_values)].astype(float)
    stride = len(data) // 2000 | 1
    if len(np.unique(data[::stride])) < _MIN_DISTINCT_VALUES:
        return np.full(3, np.nan)
    return np.percentile(data, (0.1, 50, 99.9))


def _choose_zero_rule(sample: PixelSample, zero: Any, distant_bands: Array, continuous_bands: Array) -> FillRule:
    """Return the rule for zero as fill, given the bands whose data lie far from it.

    Normally all bands must be zero. But one band's coverage may end before the others' does, which leaves solid areas
    of zero in that band alone. Then a zero in any distant band is fill.
    """
    in_any_band = FillRule(zero, distant_bands, in_any_band=True, needs_solid_area=True)
    in_all_bands = FillRule(zero, continuous_bands, in_any_band=False, needs_solid_area=False)
    only_in_some = in_any_band.mask(sample.values) & ~in_all_bands.match_values(sample.values) & sample.valid
    return in_any_band._replace(needs_solid_area=False) if only_in_some.any() else in_all_bands


def _has_sharp_edge(sample: PixelSample, rule: FillRule) -> bool:
    """Return whether a rule's value forms solid areas that end abruptly, and do not fade into their surroundings."""
    matches = rule.match_values(sample.values) & sample.valid
    if not matches.any():
        return False
    solid = open_mask(matches)
    if solid.sum() < _MIN_SOLID_FRACTION * matches.sum():
        return False
    if rule.value == _WHITE and (solid & sample.border).sum() < _MIN_BORDER_FRACTION * sample.border.sum():
        return False  # Roofs and clouds are white too, but white fill lies along the image's border.
    pixels_away = ndimage.distance_transform_cdt(~solid, "taxicab")
    adjacent = sample.valid & (pixels_away == 1)
    further = sample.valid & (pixels_away == 4)
    if not (adjacent.any() and further.any()):
        return False
    contrast = np.abs(sample.values[rule.bands].astype(float) - float(rule.value)).max(axis=0)
    steps = np.diff(np.unique(contrast[adjacent | further]), prepend=0)
    quantisation_step = float(steps[steps > 0].min(initial=np.inf))
    edge_contrast = np.median(contrast[adjacent])
    return bool(
        edge_contrast >= _MIN_FILL_EDGE_RATIO * np.median(contrast[further])
        and edge_contrast > _MIN_FILL_EDGE_STEPS * quantisation_step
    )


# Collars


def detect_collars(sample: PixelSample) -> tuple[Collar, ...]:
    """Detect black and white collars in a sample of 8-bit values.

    Pixels that a NoData tag covers count too, since compression leaves their neighbours just off that value.
    """
    if sample.values.dtype != np.uint8:
        return ()
    black = Collar(0)
    white = Collar(_WHITE)
    # Warping adds black corners around a white collar, so their edge counts as the border for white.
    corners = black.core_mask(black.distances(sample.values))
    borders = {black: sample.border, white: (sample.border | dilate_mask(corners)) & ~corners}
    return tuple(collar for collar, border in borders.items() if _has_collar(sample, collar, border))


def _has_collar(sample: PixelSample, collar: Collar, border: Array) -> bool:
    """Return whether a noisy but flat area near the collar's value lines the border, with a straight, sharp edge."""
    distances = collar.distances(sample.values)
    core = collar.core_mask(distances)
    if (core & border).sum() <= _MIN_BORDER_FRACTION * border.sum():
        return False
    # An edge means nothing where two of the sample's windows meet.
    off_seams = ~ndimage.maximum_filter(~sample.valid.any(axis=0), 2 * JPEG_BLOCK_SIZE + 1)
    fine = _majority_filter(core, 2 * (JPEG_BLOCK_SIZE // 4) + 1)
    smooth = _majority_filter(core, 2 * JPEG_BLOCK_SIZE + 1)
    edge_length = (ndimage.maximum_filter(smooth, 3) & ~smooth & off_seams).sum()
    is_straight = ((fine ^ smooth) & off_seams).sum() < _MAX_EDGE_ROUGHNESS * edge_length
    is_noisy = (distances[core] > 0).sum() > edge_length / 2  # If not, the rules for exact values do better.
    interior = distances[ndimage.minimum_filter(core, JPEG_BLOCK_SIZE + 1)]
    is_flat = interior.size and np.mean(interior <= 1) > _MIN_FLAT_FRACTION
    if not (is_noisy and is_flat and is_straight):
        return False
    pixels_away = ndimage.distance_transform_cdt(~collar.add_ringing(core, distances), "taxicab")
    adjacent = distances[off_seams & (pixels_away == 1)]
    further = distances[off_seams & (pixels_away == 4)]
    return bool(adjacent.size and further.size and np.median(adjacent) >= _MIN_COLLAR_EDGE_RATIO * np.median(further))


# Binary morphology


def open_mask(mask: Array) -> Array:
    """Return the morphological opening of a mask, which keeps only its solid areas."""
    return ndimage.maximum_filter(ndimage.minimum_filter(mask, _KERNEL_SIZE), _KERNEL_SIZE)


def dilate_mask(mask: Array) -> Array:
    """Return a mask dilated by two pixels."""
    return ndimage.maximum_filter(mask, _KERNEL_SIZE)


def is_below_floor(image: Array, floor: Array) -> Array:
    """Return the mask of where a (bands, rows, columns) image is below a (bands,) floor in all bands.

    Speckle takes single pixels across the floor in both directions, so the mask is majority-filtered.
    """
    below = np.asarray((image < floor[:, None, None]).all(axis=0))
    return _majority_filter(below, _KERNEL_SIZE) if below.any() else below


def _majority_filter(mask: Array, size: int) -> Array:
    return ndimage.uniform_filter(mask.astype(np.float32), size) > 0.5
