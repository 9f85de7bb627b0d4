"""Finds breaks: lasting runs of large residuals from a pixel's harmonic model.

The test is a cumulative sum (CUSUM), as in Page's "Continuous inspection schemes". A residual whose norm exceeds the
threshold starts a run. Each later one is projected on the run's spectral direction, and raises the sum if that exceeds
the threshold too, or else lowers it. Its contribution is capped, so no single outlier confirms a break. A break is
confirmed when the sum reaches 1 and the run has lasted `MIN_BREAK_DAYS`. It is then dated by a backward CUSUM, a new
harmonic model is fitted from that date on, and the search continues.

Residuals and thresholds are in standard deviations of the pixel's whitened noise, so a norm is a Mahalanobis distance.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..base.jobs import check_cancelled
from ..base.messages import tr
from ..base.types import Array
from ..metadata.bands import POLARISATIONS, Band, Role
from ..metadata.image_metadata import ImageMetadata
from ..metadata.names import parse_role
from ..numerics.matrices import blas_inner_products, vector_norm
from .harmonic import (
    HarmonicModel,
    find_baseline_steps,
    fit_harmonic_model,
    harmonic_design_matrix,
    split_pixel_batches,
)
from .observations import Observations
from .period import DAYS_PER_YEAR
from .scene_model import SceneModel

SATURATING_EXCESS = 2.0  # A residual so far beyond the threshold makes the largest possible contribution.
MIN_BREAK_DAYS = 20  # From the first observation of a run to the one that confirms it
_CLEARING_GAIN = 1.6  # A residual towards a clearing is multiplied by up to this, as little else resembles one.
_MIN_CLOUD_COSINE = 0.75  # Between a cloud-like residual and the direction of cloud or shadow
_SHORTFALL_PENALTY = 0.25  # What the CUSUM loses for each standard deviation by which a residual is below the threshold
_ONSET_THRESHOLD_FRACTION = 0.8  # Of the threshold. Once a break is confirmed, a smaller residual may be its onset.
_ONSET_MAGNITUDE_FRACTION = 0.25  # Of the confirming residual. One that is far smaller than the break is chance.
_MIN_TRAINING_OBSERVATIONS = 8  # For the model after a break. Its training period also lasts at least a year.
_RECENT_YEARS = 2  # The end of the baseline is searched too, or a break there would be dated to the monitoring period.
_VALUES_PER_BATCH = 2**20  # So that a batch fits the processor's cache

# The reflectance of bare soil minus that of closed forest
_CLEARING_SPECTRUM = {
    Role.BLUE: 0.01, Role.GREEN: 0.02, Role.RED: 0.05, Role.NIR: -0.05, Role.SWIR_1: 0.1, Role.SWIR_2: 0.09,
}  # fmt: skip
# What a cloud adds and what fraction a shadow removes, relative to 1 in the bands not listed. A white cloud adds most
# where the surface is dark. Skylight, which is blue, still lights a shadow.
_CLOUD_SPECTRUM = {Role.NIR: 0.7, Role.SWIR_1: 0.7, Role.SWIR_2: 0.6}
_SHADOW_SPECTRUM = {Role.BLUE: 0.5, Role.GREEN: 0.7, Role.RED: 0.8}
_COPOLARISED_WEIGHT = 0.25  # A canopy depolarises, so VV and HH fall less with its loss than VH and HV do.


class SpectralDirections(NamedTuple):
    """The directions in band space in which a clearing, a cloud and a shadow move a pixel. Only proportions matter.

    `greenness` is a weight for each band, such that the weighted sum of a residual is negative if vegetation was lost.
    A vector is zero if the bands cannot show its cause.
    """

    clearing: Array
    cloud: Array
    shadow: Array
    greenness: Array

    @classmethod
    def from_bands(cls, metadata: ImageMetadata, bands: Sequence[Band], band_means: Array) -> SpectralDirections:
        """Return the directions in physical units, for a scene with these annual means."""
        roles = [band.role for band in bands]
        zeros = np.zeros(len(bands))
        loss_weights = np.array([metadata.quantity.is_radar or _rises_with_vegetation(band) for band in bands], float)
        if loss_weights.any():
            loss_weights *= [_COPOLARISED_WEIGHT if role in (Role.VV, Role.HH) else 1 for role in roles]
            return cls(-loss_weights, zeros, zeros, loss_weights)

        def look_up(spectrum: dict[Role, float], default: float) -> Array:
            return np.array([spectrum.get(role, default) if role else default for role in roles])

        clearing = look_up(_CLEARING_SPECTRUM, 0.0)
        if len(bands) == 1:
            return cls(clearing, zeros, zeros, -clearing)
        shadow = -look_up(_SHADOW_SPECTRUM, 1.0) * np.abs(band_means)
        return cls(clearing, look_up(_CLOUD_SPECTRUM, 1.0), shadow, _greenness_weights(roles, band_means))

    def whiten(self, whitening: Array) -> SpectralDirections:
        """Return the directions as unit vectors in the space of whitened values."""
        vectors: list[Array] = [whitening @ vector for vector in (self.clearing, self.cloud, self.shadow)]
        vectors.append(np.linalg.solve(whitening.T, self.greenness))  # Weights transform by the inverse transpose.
        return SpectralDirections(*((vector / (np.linalg.norm(vector) or 1)).astype(np.float32) for vector in vectors))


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

    def boost_clearing(self, residuals: Array) -> Array:
        """Multiply (bands, ...) residuals by max(1, `_CLEARING_GAIN` * their cosine with a clearing's direction)."""
        projection = np.einsum("b,b...->...", self.directions.clearing, residuals)
        return residuals * np.maximum(_CLEARING_GAIN * projection / (vector_norm(residuals) + 1e-6), 1)

    def is_cloudlike(self, residuals: Array) -> Array:
        """Return which (bands, ...) residuals point closely towards cloud or shadow, and less so towards a clearing."""
        directions = np.stack([self.directions.cloud, self.directions.shadow, self.directions.clearing])
        cloud, shadow, clearing = np.einsum("cb,b...->c...", directions, residuals)
        return np.maximum(cloud, shadow) > np.maximum(_MIN_CLOUD_COSINE * vector_norm(residuals), clearing)

    def describe(self) -> str:
        """Return the criteria as a line for the log."""
        text = tr(
            "Break criteria: residuals well above {0:.1f} standard deviations for at least {1} days, on about {2:.0f} "
            "dates ({3:.0f} if they resemble cloud or shadow)"
        )
        return text.format(self.threshold, MIN_BREAK_DAYS, self.run_length, self.cloudlike_run_length)


class DetectedBreaks(NamedTuple):
    """One break for each of the `pixels` with these indices. `onset` and `confirmation` are indices of dates.

    `mean_residual` is the (bands, pixels) mean from the onset to the confirmation. Its norm is the change magnitude.
    """

    pixels: Array
    onset: Array
    confirmation: Array
    mean_residual: Array


class Segment(NamedTuple):
    """A stable part of some pixels' series: the index of its first date, its model, and the breaks that end it."""

    start: Array
    harmonic_model: HarmonicModel
    breaks: DetectedBreaks


def find_breaks(
    observations: Observations, scene: SceneModel, criteria: BreakCriteria, baseline_length: int
) -> Iterator[Segment]:
    """Yield the first segment of all pixels, then the second of those that broke, and so on until none breaks.

    The observations must be standardised by the scene model, and every pixel must have enough of them in the baseline.
    """
    date_indices = np.arange(len(scene.days))[:, None]
    search_start = np.searchsorted(scene.days, scene.days[baseline_length] - _RECENT_YEARS * DAYS_PER_YEAR)
    pixels: Array = np.arange(observations.clear.shape[1])
    start, model, training_end = _fit_first_segment(observations, scene, baseline_length)
    while True:
        check_cancelled()
        tested = observations.clear & (date_indices >= np.maximum(training_end, search_start))
        confirmation, direction = _confirm_next_breaks(observations._replace(clear=tested), model, scene, criteria)

        broken = np.flatnonzero(confirmation >= 0)
        pixels = pixels[broken]
        observations = observations.take(broken)
        confirmation = confirmation[broken]
        direction = direction[:, broken]
        broken_model = model.take(broken)
        candidates = np.take(tested, broken, axis=1) & (date_indices <= confirmation)

        onset = np.zeros(len(broken), int)
        mean_residual = np.empty_like(direction)
        for batch in split_pixel_batches(observations.values, _VALUES_PER_BATCH):
            values = observations.values[..., batch]
            onset[batch], mean_residual[:, batch] = _date_breaks(
                values, candidates[:, batch], broken_model.take(batch), direction[:, batch], scene, criteria
            )
        yield Segment(start, model, DetectedBreaks(pixels, onset, confirmation, mean_residual))

        if not len(pixels):
            return
        start = onset
        model, training_end = _fit_segment(start, observations, scene, baseline_length)


def _fit_first_segment(
    observations: Observations, scene: SceneModel, baseline_length: int
) -> tuple[Array, HarmonicModel, Array]:
    """Fit the baseline, or only its part after a step change. Return each pixel's start, model and training end."""
    first_date = np.zeros(observations.clear.shape[1], int)
    model, training_end = _fit_segment(first_date, observations, scene, baseline_length)
    design = harmonic_design_matrix(scene.days)[:baseline_length]
    start = find_baseline_steps(model, design, observations.values, observations.clear)
    stepped = np.flatnonzero(start)
    if len(stepped):
        refitted, training_end[stepped] = _fit_segment(
            start[stepped], observations.take(stepped), scene, baseline_length
        )
        for array, refitted_array in zip(model, refitted):
            array[..., stepped] = refitted_array
    return start, model, training_end


def _fit_segment(
    start: Array, observations: Observations, scene: SceneModel, baseline_length: int
) -> tuple[HarmonicModel, Array]:
    """Fit each pixel's model from its `start` date on, and return it with the date index at which its training ends.

    Training takes a year and `_MIN_TRAINING_OBSERVATIONS`, and no break is sought in it. If it ends within the
    baseline, the fit uses the rest of the baseline too.
    """
    days = scene.days
    date_indices = np.arange(len(days))[:, None]
    clear = observations.clear & (date_indices >= start)
    end_by_count = (np.cumsum(clear, axis=0, dtype=np.int16) < _MIN_TRAINING_OBSERVATIONS).sum(axis=0) + 1
    end_by_time = np.searchsorted(days, days[start] + DAYS_PER_YEAR)
    training_end = np.maximum(end_by_time, end_by_count)
    # Training from the very first date stops at the monitoring period, however short the baseline is.
    training_end = np.where(start > 0, training_end, np.minimum(training_end, baseline_length))

    used = clear & (date_indices < np.maximum(training_end, baseline_length))
    span = slice(start.min(), max(training_end.max(), baseline_length))
    design = harmonic_design_matrix(days[span])
    return fit_harmonic_model(design, observations.values[span], used[span], scene.ridge_penalties), training_end


def _confirm_next_breaks(
    observations: Observations, model: HarmonicModel, scene: SceneModel, criteria: BreakCriteria
) -> tuple[Array, Array]:
    """Run the CUSUM test through the clear observations, date by date.

    Return the index of the date that confirms each pixel's first break, or -1, and its (bands, pixels) direction.
    """
    values, clear, water = observations
    _, bands, pixel_count = values.shape
    cusum = _CusumTest(bands, pixel_count, criteria)
    confirmation = np.full(pixel_count, -1)
    dates = np.flatnonzero(clear.any(axis=1))
    if not len(dates):
        return confirmation, cusum.direction

    dates_per_batch = max(_VALUES_PER_BATCH // values[0].size, 1)
    for first in range(dates[0], dates[-1] + 1, dates_per_batch):
        batch = scene.standardised_residuals(model, values, slice(first, first + dates_per_batch))
        for date, residuals in enumerate(batch, first):
            pixels = np.flatnonzero(clear[date] & (confirmation < 0) & cusum.needs_update(residuals))
            if len(pixels):
                confirmed = cusum.update(
                    pixels, residuals[:, pixels], water[date, pixels], scene.days[date], scene.noise_factors[date]
                )
                confirmation[confirmed] = date
    return confirmation, cusum.direction


class _CusumTest:
    """The state of each pixel's current run of large residuals.

    `statistic` is the cumulative sum, from 0 (no run) to 1 (enough for a break). `direction` is the (bands, pixels) sum
    of the run's residuals, and `first_day` the ordinal of its first date.
    """

    def __init__(self, bands: int, pixels: int, criteria: BreakCriteria) -> None:
        self._criteria = criteria
        self.statistic = np.zeros(pixels, np.float32)
        self.direction = np.zeros((bands, pixels), np.float32)
        self.first_day = np.zeros(pixels, int)

    def needs_update(self, residuals: Array) -> Array:
        """Return which pixels are in a run, or would start one with these residuals. Most do neither."""
        clearing = blas_inner_products(self._criteria.directions.clearing[:, None], residuals)[0]
        boosted_norm = np.maximum(vector_norm(residuals), _CLEARING_GAIN * clearing)
        return (boosted_norm > self._criteria.threshold) | (self.statistic > 0)

    def update(self, pixels: Array, residuals: Array, water: Array, day: int, noise_factor: float) -> Array:
        """Add one date's (bands, pixels) residuals to some pixels' runs, and return those whose break it confirms."""
        criteria = self._criteria
        residuals = criteria.boost_clearing(residuals)
        is_cloudlike = criteria.is_cloudlike(residuals) & ~water  # A flood is as dark as a shadow.
        run_length = np.where(is_cloudlike, criteria.cloudlike_run_length, criteria.run_length)

        def increment(distance: Array) -> Array:
            excess = distance - criteria.threshold
            gain = np.minimum(excess / SATURATING_EXCESS, 1) / run_length
            loss = excess * _SHORTFALL_PENALTY / noise_factor**2  # A noisy date is weak evidence against a run too.
            return np.where(excess > 0, gain, loss)

        # A run continues while its sum stays positive. Otherwise this residual may start one in its own direction.
        direction = self.direction[:, pixels]
        projection = np.einsum("bn,bn->n", residuals, direction) / (vector_norm(direction) + 1e-6)
        norm = vector_norm(residuals)
        previous = self.statistic[pixels]
        continued = previous + increment(projection)
        continues = (previous > 0) & (continued > 0)
        statistic = np.clip(np.where(continues, continued, increment(norm)), 0, 1)

        # The norm is capped, so that one bright cloud cannot turn the run's direction.
        capped = residuals / np.maximum(norm / (criteria.threshold + SATURATING_EXCESS), 1)
        self.statistic[pixels] = statistic
        self.direction[:, pixels] = direction * continues + capped
        self.first_day[pixels[~continues]] = day
        has_lasted = day - self.first_day[pixels] >= MIN_BREAK_DAYS
        return pixels[(statistic > 0.999) & has_lasted]


def _date_breaks(
    values: Array, candidates: Array, model: HarmonicModel, direction: Array, scene: SceneModel, criteria: BreakCriteria
) -> tuple[Array, Array]:
    """Date each break at the observation that maximises the evidence from there to its confirmation (backward CUSUM).

    `candidates` is the (dates, pixels) mask of the observations tested, up to the confirming one. Return the index of
    each onset date, and the (bands, pixels) mean residual from the onset to the confirmation.
    """
    dates = np.flatnonzero(candidates.any(axis=1))
    span = slice(dates[0], dates[-1] + 1)
    candidates = candidates[span]
    residuals = scene.standardised_residuals(model, values, span).transpose(1, 0, 2)
    projection = np.einsum("btn,bn->tn", criteria.boost_clearing(residuals), direction / vector_norm(direction))

    confirmation = len(projection) - 1 - candidates[::-1].argmax(axis=0)
    confirming = np.take_along_axis(projection, confirmation[None], axis=0)
    onset_threshold = np.maximum(_ONSET_THRESHOLD_FRACTION * criteria.threshold, _ONSET_MAGNITUDE_FRACTION * confirming)
    evidence = np.clip(projection - onset_threshold, -criteria.threshold, SATURATING_EXCESS) * candidates
    backward_sums = np.cumsum(evidence[::-1], axis=0)[::-1]
    onset = np.where(candidates, backward_sums, -np.inf).argmax(axis=0)

    in_run = candidates & (np.arange(len(candidates))[:, None] >= onset)
    # The noise factors are multiplied back in, so that a noisy date does not lessen the magnitude.
    sums = np.einsum("btn,tn->bn", residuals, in_run * scene.noise_factors[span, None])
    return span.start + onset, sums / in_run.sum(axis=0)


def _rises_with_vegetation(band: Band) -> bool:
    return (band.role or parse_role(band.name)) in (Role.VEGETATION_INDEX, *POLARISATIONS)


def _greenness_weights(roles: list[Role | None], band_means: Array) -> Array:
    """Return band weights that contrast near infrared, or else green, with the red and SWIR that leaves absorb.

    Each is divided by its band's mean, so that a change of overall brightness cancels.
    """
    reflected_role = Role.NIR if Role.NIR in roles else Role.GREEN
    reflected = np.array([role == reflected_role for role in roles])
    absorbed = np.array([role in (Role.RED, Role.SWIR_1, Role.SWIR_2) for role in roles])
    if not absorbed.any():
        return np.zeros(len(roles))
    contrast = reflected - absorbed / absorbed.sum()
    min_mean = 0.1 * np.abs(band_means).max() or 1
    return contrast / np.maximum(np.abs(band_means), min_mean)
