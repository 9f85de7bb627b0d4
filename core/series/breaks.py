"""Tests runs of residuals for a break, and dates the breaks.

The test is a cumulative sum (CUSUM), as in Page's "Continuous inspection schemes". A residual whose norm exceeds the
threshold starts a run. Each later one is projected on the run's spectral direction, and raises the sum if that exceeds
the threshold too, or else lowers it. Its contribution is capped, so no single outlier confirms a break. A break is
confirmed when the sum reaches 1 and the run has lasted `MIN_BREAK_DAYS`. It is then dated by a backward CUSUM.

Residuals and thresholds are in standard deviations of the pixel's whitened noise, so a norm is a Mahalanobis distance.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..base.messages import tr
from ..base.types import Array
from ..numerics.matrices import blas_inner_products, vector_norm
from .directions import SpectralDirections
from .period import DAYS_PER_YEAR

SATURATING_EXCESS = 2.0  # A residual so far beyond the threshold makes the largest possible contribution.
MIN_BREAK_DAYS = 20  # From the first observation of a run to the one that confirms it

# The break threshold, in standard deviations. The norm of pure noise grows with the root of the number of bands.
_BASE_THRESHOLD = 3.8
_THRESHOLD_PER_ROOT_BAND = 0.6
# Smoothed radar has no clouds, and so few outliers.
_RADAR_THRESHOLD_FACTOR = 0.72
_RADAR_RUN_LENGTH = 1.5
_FALSE_ALARM_RATE = 0.002  # The fraction of pixels in which outliers may line up to a break, each year
_MAX_RUN_LENGTH = 12

_CLEARING_GAIN = 1.5  # A residual towards a clearing is multiplied by up to this, as little else resembles one.
_MIN_CLOUD_COSINE = 0.75  # Between a cloud-like residual and the direction of cloud or shadow
_SHORTFALL_PENALTY = 0.25  # What the CUSUM loses for each standard deviation by which a residual is below the threshold
_ONSET_THRESHOLD_FRACTION = 0.75  # Of the threshold. Once a break is confirmed, a smaller residual may be its onset.
_ONSET_MAGNITUDE_FRACTION = 0.25  # Of the confirming residual. One that is far smaller than the break is chance.
_RECENT_OBSERVATIONS = 8  # They are kept for dating a break.
_QUIET_OBSERVATIONS = 3  # After so many small residuals in a row, no earlier one can be an onset.


@dataclass(frozen=True)
class BreakCriteria:
    """The parameters of the test for a break, with whitened `directions`.

    `run_length` is the number of residuals far beyond the `threshold` that confirm a break, and `cloudlike_run_length`
    that number for residuals which could be cloud or shadow. Neither need be whole.
    """

    threshold: float
    directions: SpectralDirections
    run_length: float = 2.0
    cloudlike_run_length: float = 5.0

    @classmethod
    def for_imagery(cls, directions: SpectralDirections, is_radar: bool, threshold_factor: float) -> BreakCriteria:
        """Set the threshold from the number of bands, the type of imagery and the user's sensitivity."""
        bands = len(directions.clearing)
        threshold = (_BASE_THRESHOLD + _THRESHOLD_PER_ROOT_BAND * math.sqrt(bands)) * threshold_factor
        if is_radar:
            return cls(threshold * _RADAR_THRESHOLD_FACTOR, directions, _RADAR_RUN_LENGTH)
        return cls(threshold, directions)

    def calibrate_run_lengths(self, residuals: Array, clear: Array, days: Array) -> BreakCriteria:
        """Lengthen the runs until chance runs of outliers, such as unmasked clouds, stay within the false alarm rate.

        `residuals` are the (dates, bands, pixels) z-scores of a baseline. The rate p of outliers is measured on
        observations whose two neighbours in time are below the threshold, which excludes real change. Among a pixel's
        m observations of a year, a run of n has a probability near m * p**n.
        """
        residuals = self.boost_clearing(residuals.transpose(1, 0, 2))
        # These list the clear observations in order of date, one pixel after the other.
        norms = vector_norm(residuals).T[clear.T]
        is_cloudlike = self.is_cloudlike(residuals).T[clear.T]

        is_isolated = (norms[:-2] < self.threshold) & (norms[2:] < self.threshold)
        outlier_weights = np.clip((norms[1:-1][is_isolated] - self.threshold) / SATURATING_EXCESS, 0, 1)
        is_cloudlike = is_cloudlike[1:-1][is_isolated]
        yearly_observations = max(clear.sum(axis=0).mean() / max(np.ptp(days) / DAYS_PER_YEAR, 1), 1)

        def solve_run_length(counted: Array, minimum: float) -> float:
            rate = np.clip((outlier_weights * counted).sum() / max(len(outlier_weights), 1), 1e-9, 0.9)
            length = np.log(_FALSE_ALARM_RATE / yearly_observations) / np.log(rate)
            return float(np.clip(length, minimum, _MAX_RUN_LENGTH))

        run_length = solve_run_length(~is_cloudlike, self.run_length)
        cloudlike_run_length = solve_run_length(is_cloudlike, max(self.cloudlike_run_length, run_length))
        return replace(self, run_length=run_length, cloudlike_run_length=cloudlike_run_length)

    def boost_clearing(self, residuals: Array) -> Array:
        """Multiply (bands, ...) residuals by max(1, `_CLEARING_GAIN` * their cosine with a clearing's direction)."""
        projection = np.einsum("b,b...->...", self.directions.clearing, residuals)
        return residuals * np.maximum(_CLEARING_GAIN * projection / (vector_norm(residuals) + 1e-6), 1)

    def boosted_norm(self, residuals: Array) -> Array:
        """Return the norm that (bands, pixels) residuals have after `boost_clearing`."""
        clearing = blas_inner_products(self.directions.clearing[:, None], residuals)[0]
        return np.maximum(vector_norm(residuals), _CLEARING_GAIN * clearing)

    @property
    def onset_threshold(self) -> float:
        """The smallest residual that may be the onset of a break."""
        return _ONSET_THRESHOLD_FRACTION * self.threshold

    def is_cloudlike(self, residuals: Array) -> Array:
        """Return which (bands, ...) residuals point closely towards cloud or shadow, and less so towards a clearing."""
        directions = np.stack([self.directions.cloud, self.directions.shadow, self.directions.clearing])
        cloud, shadow, clearing = np.einsum("cb,b...->c...", directions, residuals)
        return np.maximum(cloud, shadow) > np.maximum(_MIN_CLOUD_COSINE * vector_norm(residuals), clearing)

    def is_vegetation_loss(self, residuals: Array) -> Array:
        """Return which (bands, pixels) residuals show less vegetation than the model."""
        return np.einsum("b,bn->n", self.directions.greenness, residuals) < 0

    def describe(self) -> str:
        """Return the criteria as a line for the log."""
        text = tr(
            "Break criteria: residuals well above {0:.1f} standard deviations for at least {1} days, on about {2:.0f} "
            "dates ({3:.0f} if they resemble cloud or shadow)"
        )
        return text.format(self.threshold, MIN_BREAK_DAYS, self.run_length, self.cloudlike_run_length)


def _weigh_excess(excess: Array, run_length: Array) -> Array:
    """Return how many observations a residual counts for, which is 1 at `SATURATING_EXCESS` beyond the threshold.

    Far larger residuals make up for the fractional part of the run length. Otherwise a length of 2.01 would act as 3,
    and the map would jump with the sample that the length was calibrated on.
    """
    relative = np.maximum(excess / SATURATING_EXCESS, 1e-6)
    whole = np.floor(run_length)
    bonus = np.clip(1 - relative**-0.25, 0, run_length - whole) / whole  # It nears its limit only for huge residuals.
    return np.minimum(relative, 1) + bonus * (whole > 1)


class Runs(NamedTuple):
    """Each pixel's current run of large residuals. All arrays are zero for a pixel that has had none lately.

    Attributes
    ----------
    statistic
        The cumulative sum, from 0 (no run) to 1 (enough for a break).
    direction
        The (bands, pixels) sum of the run's residuals.
    first_day
        The ordinal of the run's first date.
    recent_residuals, recent_days, recent_noise
        The (observations, bands, pixels) latest residuals, oldest first, and for each its day and its noise factor.
    remaining
        The number of further small residuals after which the recent ones are forgotten.
    """

    statistic: Array
    direction: Array
    first_day: Array
    recent_residuals: Array
    recent_days: Array
    recent_noise: Array
    remaining: Array

    @classmethod
    def empty(cls, bands: int, pixels: int) -> Runs:
        """Return the state of pixels without a run."""
        return cls(
            np.zeros(pixels, np.float32),
            np.zeros((bands, pixels), np.float32),
            np.zeros(pixels, np.int32),
            np.zeros((_RECENT_OBSERVATIONS, bands, pixels), np.float32),
            np.zeros((_RECENT_OBSERVATIONS, pixels), np.int32),
            np.zeros((_RECENT_OBSERVATIONS, pixels), np.float32),
            np.zeros(pixels, np.uint8),
        )

    def extend(
        self, residuals: Array, days: Array, water: Array, noise_factor: float, weights: Array, criteria: BreakCriteria
    ) -> Runs:
        """Return the runs after one more observation of each pixel, with these (bands, pixels) residuals.

        `weights` say how much a small residual counts against a run. It counts little if its prediction is uncertain.
        """
        boosted = criteria.boost_clearing(residuals)
        is_cloudlike = criteria.is_cloudlike(boosted) & ~water  # A flood is as dark as a shadow.
        run_length = np.where(is_cloudlike, criteria.cloudlike_run_length, criteria.run_length).astype(np.float32)

        def increment(distance: Array) -> Array:
            excess = distance - criteria.threshold
            gain = _weigh_excess(excess, run_length) / run_length
            return np.where(excess > 0, gain, excess * _SHORTFALL_PENALTY * weights)

        # A run continues while its sum stays positive. Otherwise this residual may start one in its own direction.
        projection = np.einsum("bn,bn->n", boosted, self.direction) / (vector_norm(self.direction) + 1e-6)
        norm = vector_norm(boosted)
        continued = self.statistic + increment(projection)
        continues = (self.statistic > 0) & (continued > 0)
        statistic = np.clip(np.where(continues, continued, increment(norm)), 0, 1)
        # The norm is capped, so that one bright cloud cannot turn the run's direction.
        capped = boosted / np.maximum(norm / (criteria.threshold + SATURATING_EXCESS), 1)

        is_large = (norm > criteria.onset_threshold) | (statistic > 0)
        remaining = np.where(is_large, _QUIET_OBSERVATIONS, np.maximum(self.remaining, 1) - 1).astype(np.uint8)
        extended = Runs(
            statistic,
            self.direction * continues + capped,
            np.where(continues, self.first_day, days),
            np.concatenate([self.recent_residuals[1:], residuals[None]]),
            np.concatenate([self.recent_days[1:], days[None]]),
            np.concatenate([self.recent_noise[1:], np.full_like(statistic, noise_factor)[None]]),
            remaining,
        )
        extended.reset(np.flatnonzero(remaining == 0))
        return extended

    def reset(self, pixels: Array) -> None:
        """End the runs of the pixels with these indices, in place."""
        for array in self:
            array[..., pixels] = 0

    def is_confirmed(self, day: int) -> Array:
        """Return the mask of the runs that are breaks by this day."""
        return (self.statistic > 0.999) & (day - self.first_day >= MIN_BREAK_DAYS)

    def find_onsets(self, criteria: BreakCriteria) -> tuple[Array, Array]:
        """Date each run at the observation that maximises the evidence from there to its end (a backward CUSUM).

        Return each onset as an ordinal, and the (bands, pixels) mean residual since. Its norm is the change magnitude.
        """
        residuals = self.recent_residuals.transpose(1, 0, 2)
        is_observed = self.recent_days > 0
        unit_direction = self.direction / (vector_norm(self.direction) + 1e-6)
        projection = np.einsum("btn,bn->tn", criteria.boost_clearing(residuals), unit_direction)
        onset_threshold = np.maximum(criteria.onset_threshold, _ONSET_MAGNITUDE_FRACTION * projection[-1])
        evidence = np.clip(projection - onset_threshold, -criteria.threshold, SATURATING_EXCESS) * is_observed
        backward_sums = np.cumsum(evidence[::-1], axis=0)[::-1]
        first = np.where(is_observed, backward_sums, -np.inf).argmax(axis=0)

        in_run = is_observed & (np.arange(_RECENT_OBSERVATIONS)[:, None] >= first)
        # The noise factors are multiplied back in, so that a noisy date does not lessen the magnitude.
        sums = np.einsum("btn,tn->bn", residuals, in_run * self.recent_noise)
        onset = np.take_along_axis(self.recent_days, first[None], axis=0)[0]
        # A slow run may have begun before the oldest residual that is kept.
        onset = np.where(first == 0, np.minimum(onset, self.first_day), onset)
        return onset, (sums / in_run.sum(axis=0)).astype(np.float32)
