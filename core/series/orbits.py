"""Sorts the radar images of a series by orbit, from what their files state and from their spatial patterns.

A slope that faces one orbit is bright from there and dark from the opposite one, so each orbit has its own pattern: its
backscatter at some pixels. Another orbit brightens as many slopes as it darkens, while a flood or a clearing moves
pixels one way. Rain moves all alike.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..base.jobs import check_cancelled
from ..base.messages import ChangeMapError, tr
from ..base.types import Array
from ..metadata.viewing_geometry import ViewingGeometry

MAX_ORBITS = 12
_PATTERN_PIXELS = 2000
_MIN_SHARED_PIXELS = 25
_NEIGHBOURING_DATES = 4  # Among so many successive dates, one orbit recurs.
_SAME_ORBIT_RATIO = 1.6  # Of the typical distance between two dates of one orbit
_MAX_ASYMMETRY = 0.6  # The sum of the outer deciles of two orbits' difference, as a fraction of their range


def extract_patterns(values: Array, clear: Array) -> Array:
    """Return the (dates, pixels) backscatter of a subsample, averaged over the bands, with NaN for gaps."""
    step = clear.shape[1] // _PATTERN_PIXELS + 1
    return np.where(clear[:, ::step], values[..., ::step].mean(axis=1), np.nan).astype(np.float32)


@dataclass
class Orbits:
    """The orbits that a series has had so far: what is stated of each, and its latest pattern.

    A date whose pattern is further than `max_distance` from all of theirs may be of a new one. If that is None, only
    what is stated counts.
    """

    geometries: list[ViewingGeometry]
    patterns: list[Array]
    max_distance: float | None

    @classmethod
    def from_baseline(cls, patterns: Array, guess: bool) -> Orbits:
        """Begin with no orbit, and learn from a baseline's (dates, pixels) patterns how alike those of one are."""
        nearest = [
            min(_measure_distance(pattern - other) for other in patterns[max(date - _NEIGHBOURING_DATES, 0) : date])
            for date, pattern in enumerate(patterns[1:], 1)
        ]
        known = [distance for distance in nearest if distance < np.inf]
        return cls([], [], _SAME_ORBIT_RATIO * float(np.median(known)) if guess and known else None)

    def assign(self, geometries: Sequence[ViewingGeometry], patterns: Array) -> Array:
        """Return the index of each date's orbit, and remember the dates. They must come in order."""
        # A time in a name need not be that of the acquisition, so the pattern decides instead.
        stated = [geometry._replace(seconds=None) for geometry in geometries]
        return np.array([self._assign_date(geometry, pattern) for geometry, pattern in zip(stated, patterns)])

    def _assign_date(self, geometry: ViewingGeometry, pattern: Array) -> int:
        check_cancelled()
        possible = [index for index, known in enumerate(self.geometries) if not known.differs_from(geometry)]
        if not possible:
            return self._add(geometry, pattern)
        distance, nearest = min((_measure_distance(pattern - self.patterns[index]), index) for index in possible)
        known = self.geometries[nearest]
        is_certain = geometry.track is not None and known.track is not None
        if is_certain or self.max_distance is None or not self.max_distance < distance < np.inf:
            self.geometries[nearest] = known.complete_with(geometry)
            self.patterns[nearest] = np.where(np.isnan(pattern), self.patterns[nearest], pattern)
            return nearest
        lower, upper = np.nanpercentile(pattern - self.patterns[nearest], (10, 90))
        is_symmetric = abs(lower + upper) < _MAX_ASYMMETRY * (upper - lower)
        return self._add(geometry, pattern) if is_symmetric and len(self.geometries) < MAX_ORBITS else nearest

    def _add(self, geometry: ViewingGeometry, pattern: Array) -> int:
        if len(self.geometries) == MAX_ORBITS:
            text = tr(
                "The radar images are from more than {0} orbits. Give those of a smaller area, or of fewer orbits."
            )
            raise ChangeMapError(text.format(MAX_ORBITS), "too-many-orbits")
        self.geometries.append(geometry)
        self.patterns.append(pattern)
        return len(self.geometries) - 1


def _measure_distance(difference: Array) -> float:
    """Return the median absolute deviation of two patterns' difference, or infinity if they share too few pixels."""
    shared = difference[np.isfinite(difference)]
    return float(np.median(abs(shared - np.median(shared)))) if len(shared) >= _MIN_SHARED_PIXELS else np.inf
