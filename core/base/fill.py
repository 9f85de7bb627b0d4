"""Fill: pixels that hold no measurement, though no nodata tag says so. Its rules apply to stored numbers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .libraries import ndimage
from .messages import tr
from .scene import Array

_SOLID = 5  # The side of the smallest area of fill, where single pixels of that value are data
JPEG_BLOCK = 16  # Pixels. Compression spreads an edge no further than this.
_USUAL_SMUDGE, _SMUDGE_AT_EDGE = 8, 40  # How far it takes a collar's pixels off their value


class FillRule(NamedTuple):
    """Fill is where the `bands` that count equal `value`: all of them, or `any`. It may have to be `solid`."""

    value: Any  # In the image's own type
    bands: Array
    any: bool
    solid: bool

    def matches(self, image: Array) -> Array:
        first, *others = np.flatnonzero(self.bands)
        equal = image[first] == self.value
        for band in others:
            if self.any:
                equal |= image[band] == self.value
            elif not equal.any():
                break
            else:
                equal &= image[band] == self.value
        return equal

    def covers(self, image: Array) -> Array:
        equal = self.matches(image)
        return equal & grown(solid_areas(equal)) if self.solid and equal.any() else equal


class Collar(NamedTuple):
    """The black or white around an 8-bit image, which compression has left only nearly at its `value`."""

    value: int

    def distances(self, image: Array) -> Array:
        return np.asarray(255 - image.min(axis=0) if self.value else image.max(axis=0))

    def core(self, distances: Array) -> Array:
        return solid_areas(distances <= _USUAL_SMUDGE)

    def with_ripples(self, core: Array, distances: Array) -> Array:
        return ndimage.binary_dilation(core, iterations=JPEG_BLOCK, mask=distances <= _SMUDGE_AT_EDGE)

    def covers(self, image: Array) -> Array:
        distances = self.distances(image)
        core = self.core(distances)
        return grown(self.with_ripples(core, distances)) if core.any() else core


@dataclass(frozen=True)
class Fill:
    """An image's rules. Radar numbers under `floor` in all bands are the noise along its border."""

    rules: tuple[FillRule, ...] = ()
    floor: Array | None = None
    collars: tuple[Collar, ...] = ()

    @property
    def reach(self) -> int:
        """How many pixels around it decide whether a pixel is fill."""
        if self.collars:
            return JPEG_BLOCK + 2 * _SOLID
        return 2 * _SOLID if self.floor is not None or any(rule.solid for rule in self.rules) else 0

    def matches(self, image: Array, among: Array) -> Array:
        """The pixels `among` some that hold a rule's value, whatever their neighbours hold."""
        found = np.zeros(among.shape, bool)
        if low := [rule.value for rule in self.rules if rule.value <= 0]:
            found |= image.min(axis=0) <= max(low)
        if high := [rule.value for rule in self.rules if rule.value > 0]:
            found |= image.max(axis=0) >= min(high)
        found &= among
        if found.any():  # Few pixels are so extreme, and only they are tried against each rule.
            suspects = image[:, found]
            found[found] = np.logical_or.reduce([rule.matches(suspects) for rule in self.rules])
        return found

    def covers(self, image: Array, valid: Array) -> dict[str, Array]:
        """The fill among the valid pixels, under what the log calls each kind."""
        found = {tr("the value {0:g}").format(rule.value): rule.covers(image) for rule in self.rules}
        if self.floor is not None:
            found[tr("the noise floor along its border")] = grown(mostly_under(image, self.floor))
        for collar in self.collars:
            found[tr("a collar of nearly {0}").format(collar.value)] = collar.covers(image)
        return {name: among for name, pixels in found.items() if pixels.any() and (among := pixels & valid).any()}


def solid_areas(mask: Array) -> Array:
    return ndimage.maximum_filter(ndimage.minimum_filter(mask, _SOLID), _SOLID)


def grown(mask: Array) -> Array:
    return ndimage.maximum_filter(mask, _SOLID)


def mostly_under(image: Array, floor: Array) -> Array:
    """Speckle takes single pixels across the floor in both directions, so the neighbours vote."""
    under = np.asarray((image < floor[:, None, None]).all(axis=0))
    return ndimage.uniform_filter(under.astype(np.float32), _SOLID) > 0.5 if under.any() else under
