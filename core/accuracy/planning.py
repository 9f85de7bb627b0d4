"""Plan a stratified random sample of a map: its size, and its allocation to the map's classes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..base.types import Array
from .estimation import CHANGED_AREA, Stratum, estimate_stratified

MAX_SAMPLE_SIZE = 100_000
# A sample is planned for a map with this accuracy.
_EXPECTED_USERS_ACCURACY = 0.8
_EXPECTED_MISSED_FRACTION = 0.2  # The change that the map misses, as a fraction of the mapped change
# This fraction of the sample is spread evenly over the strata, but no more than this many points for each.
_EVEN_FRACTION = 0.5
_MAX_EVEN_POINTS = 100


@dataclass(frozen=True)
class SamplePlanner:
    """Plans a sample for a map with these pixel `counts` in its classes, of which some are change."""

    counts: Sequence[int]
    is_change: Sequence[bool] = (False, True)

    @property
    def changed_pixels(self) -> int:
        return int(np.dot(self.counts, self.is_change))

    @property
    def min_size(self) -> int:
        """The smallest sample that gives an estimate, which needs two points in each stratum."""
        return int(np.minimum(self.counts, 2).sum())

    def allocate(self, size: int) -> list[int]:
        """Divide a sample of at least `min_size` points among the classes, by Neyman allocation.

        That gives the narrowest confidence interval for the area. Each class also gets a minimum number of points, so
        that a rare one's accuracy can be estimated, but never more than it has pixels.
        """
        counts = np.array(self.counts)
        size = min(size, int(counts.sum()))
        strata = max(np.count_nonzero(counts), 2)
        minimum = np.minimum(counts, np.clip(round(_EVEN_FRACTION * size / strata), 2, _MAX_EVEN_POINTS))
        proportions = self._expected_change()
        weights = counts * np.sqrt(proportions * (1 - proportions))
        weights = np.maximum(weights, 1e-9 * counts)  # Where no change is expected, points go by area.

        # Bisection finds the number of points for each unit of weight at which the bounded shares add up to the size.
        low, high = 0.0, size / weights[weights > 0].min()
        for _ in range(200):
            middle = (low + high) / 2
            if np.clip(middle * weights, minimum, counts).sum() < size:
                low = middle
            else:
                high = middle
        totals = np.round(np.cumsum(np.clip(high * weights, minimum, counts)[::-1]).round(6)).astype(int)
        return list(np.diff(totals, prepend=0)[::-1].tolist())

    def expected_precision(self, size: int) -> float:
        """Return the changed area's relative margin of error from `size` points, if the map is as good as expected."""
        strata = [
            Stratum.from_map_class(count, is_change, proportion * points, points)._replace(is_one_pixel=count == 1)
            for count, is_change, proportion, points in zip(
                self.counts, self.is_change, self._expected_change(), self.allocate(size)
            )
        ]
        area = estimate_stratified(strata).get(CHANGED_AREA)
        return area.margin / area.value if area and area.value else np.inf

    def required_size(self, precision: float) -> int:
        """Search in steps of 5% up to MAX_SAMPLE_SIZE for the smallest sample with a relative margin of error."""
        size = max(20, self.min_size)
        while size < min(MAX_SAMPLE_SIZE, sum(self.counts)) and self.expected_precision(size) > precision:
            size = round(1.05 * size)
        return min(size, MAX_SAMPLE_SIZE)

    def _expected_change(self) -> Array:
        """Return the proportion of each class that really changed, on a map of the expected accuracy."""
        unchanged = sum(self.counts) - self.changed_pixels
        missed = min(_EXPECTED_MISSED_FRACTION * self.changed_pixels / max(unchanged, 1), 1 - _EXPECTED_USERS_ACCURACY)
        return np.where(self.is_change, _EXPECTED_USERS_ACCURACY, missed)
