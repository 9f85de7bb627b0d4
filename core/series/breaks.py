"""How a clearing, a cloud and a shadow move each band. Only the proportions count.

Lasting departures from the usual year. Each is followed by a new usual year, and perhaps by another break.

Evidence adds up over a pixel's observations while they depart in one direction, as in Page's "Continuous inspection
schemes". One observation can only add a part, however far off it lies.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..base.jobs import check_cancelled
from ..base.messages import tr
from ..base.types import Array, Shape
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

# Bare ground less closed forest, in reflectance
_CLEARING = {
    Role.BLUE: 0.01, Role.GREEN: 0.02, Role.RED: 0.05, Role.NIR: -0.05, Role.SWIR_1: 0.1, Role.SWIR_2: 0.09,
}  # fmt: skip
_COPOLARISED_WEIGHT = 0.25  # Crowns cross the polarisation, so VV and HH lose less with them than VH and HV.
# A white cloud adds most where the ground is dark. Skylight, which is blue, still reaches into its shadow.
_CLOUD = {Role.NIR: 0.7, Role.SWIR_1: 0.7, Role.SWIR_2: 0.6}
_SHADOW = {Role.BLUE: 0.5, Role.GREEN: 0.7, Role.RED: 0.8}


class SpectralDirections(NamedTuple):
    """A vector over the bands for each cause, and zeros where the bands cannot show it.

    `greenness` weighs a departure's bands, so that their sum is negative if vegetation was lost.
    """

    clearing: Array
    cloud: Array
    shadow: Array
    greenness: Array

    @classmethod
    def from_bands(cls, record: ImageMetadata, bands: Sequence[Band], level: Array) -> SpectralDirections:
        """`level` is the scene's usual value in each band."""
        roles, nothing = [band.role for band in bands], np.zeros(len(bands))
        loss_weights = np.array([record.quantity.is_radar or _falls_with_vegetation(band) for band in bands], float)
        if loss_weights.any():
            loss_weights *= [_COPOLARISED_WEIGHT if role in (Role.VV, Role.HH) else 1 for role in roles]
            return cls(-loss_weights, nothing, nothing, loss_weights)
        clearing = np.array([_CLEARING.get(role, 0.0) if role else 0.0 for role in roles])
        if len(bands) == 1:
            return cls(clearing, nothing, nothing, -clearing)
        cloud, shadow = (
            np.array([table.get(role, 1.0) if role else 1.0 for role in roles]) for table in (_CLOUD, _SHADOW)
        )
        return cls(clearing, cloud, -shadow * np.abs(level), _greenness(roles, level))


def _falls_with_vegetation(band: Band) -> bool:
    return (band.role or parse_role(band.name)) in (Role.VEGETATION_INDEX, *POLARISATIONS)


def _greenness(roles: list[Role | None], level: Array) -> Array:
    """Leaves reflect near infrared, or else green, and absorb red and short-wave infrared. Mere brightness cancels."""
    reflected = np.array([role == (Role.NIR if Role.NIR in roles else Role.GREEN) for role in roles])
    absorbed = np.array([role in (Role.RED, Role.SWIR_1, Role.SWIR_2) for role in roles])
    shares = reflected * absorbed.any() - absorbed / max(absorbed.sum(), 1)
    return shares / np.maximum(np.abs(level), 0.1 * np.abs(level).max() or 1)


SATURATING_EXCESS = 2.0  # An observation that departs by so much more than the threshold gives all that it can.
MIN_BREAK_DAYS = 20  # That a departure must last
_CLEARING_GAIN = 1.6  # A departure towards a clearing counts so many times, as little else looks like it.
_MIN_CLOUD_COSINE = 0.75  # The cosine between a departure and a cloud or shadow
_SHORTFALL_PENALTY = 0.25  # The evidence lost for each unit by which an observation falls short of the threshold
_ONSET_THRESHOLD_FRACTION = 0.8  # Of the threshold: once a break is certain, a smaller departure may be its start.
_ONSET_MAGNITUDE_FRACTION = 0.25  # But far smaller than the break, it is chance.
_LEARNING_OBSERVATIONS = 8  # After a break. They must also span a year.
_RECENT_YEARS = 2  # Of the history, in which a break is sought too, so that it is not taken for one in the period
_VALUES_IN_CACHE = 2**20


@dataclass(frozen=True)
class BreakCriteria:
    """What makes a break. The `directions` are of unit length, in units of noise.

    `needed` is the number of observations far beyond the `threshold` that confirm one, and `needed_if_cloudlike` that
    of those which might be cloud or shadow.
    """

    threshold: float
    directions: SpectralDirections
    run_length: float = 2.0
    cloudlike_run_length: float = 5.0

    def boost_clearing(self, departures: Array) -> Array:
        """(bands, ...) departures, lengthened as far as they point towards a clearing."""
        towards = np.einsum("b,b...->...", self.directions.clearing, departures)
        return departures * np.maximum(_CLEARING_GAIN * towards / (vector_norm(departures) + 1e-6), 1)

    def is_cloudlike(self, departures: Array) -> Array:
        causes = np.stack([self.directions.cloud, self.directions.shadow, self.directions.clearing])
        cloud, shadow, clearing = np.einsum("cb,b...->c...", causes, departures)
        return np.maximum(cloud, shadow) > np.maximum(_MIN_CLOUD_COSINE * vector_norm(departures), clearing)

    def describe(self) -> str:
        text = tr(
            "A change counts once it has lasted {3} days and shows on about {0:.0f} dates, or {2:.0f} if it looks like "
            "cloud or shadow. It must lie well over {1:.1f} times the pixel's noise from its usual year."
        )
        return text.format(self.run_length, self.threshold, self.cloudlike_run_length, MIN_BREAK_DAYS)


class DetectedBreaks(NamedTuple):
    """One break for each of some `pixels`. Its `onset` and its `confirmation` are places among the dates.

    `departure` is the (bands, pixels) mean of the observations between the two, in units of the pixel's noise.
    """

    pixels: Array
    onset: Array
    confirmation: Array
    mean_residual: Array


class Segment(NamedTuple):
    """The usual year that some pixels have `since` their last break, and the next break of those that have one."""

    start: Array
    harmonic_model: HarmonicModel
    breaks: DetectedBreaks


def find_breaks(
    observations: Observations, conditions: SceneModel, rules: BreakCriteria, history: int
) -> Iterator[Segment]:
    """From observations in units of noise, of pixels that all have a `history`: the first so many dates."""
    days, places = conditions.days, np.arange(len(conditions.days))[:, None]
    recent = np.searchsorted(days, days[history] - _RECENT_YEARS * DAYS_PER_YEAR)
    pixels: Array = np.arange(observations.clear.shape[1])
    since, usual, learned = _first_usual_year(observations, conditions, history)
    while True:
        check_cancelled()
        watched = observations.clear & (places >= np.maximum(learned, recent))
        confirmation, direction = _first_confirmed(observations._replace(clear=watched), usual, conditions, rules)

        broken = np.flatnonzero(confirmation >= 0)
        pixels, observations, confirmation = pixels[broken], observations.take(broken), confirmation[broken]
        leading_up = np.take(watched, broken, axis=1) & (places <= confirmation)
        usual_of_broken, direction = usual.take(broken), direction[:, broken]
        onset, departure = np.zeros(len(broken), int), np.empty_like(direction)
        for batch in split_pixel_batches(observations.values, _VALUES_IN_CACHE):
            values, own_usual = observations.values[..., batch], usual_of_broken.take(batch)
            onset[batch], departure[:, batch] = _onsets(
                values, leading_up[:, batch], own_usual, direction[:, batch], conditions, rules
            )
        yield Segment(since, usual, DetectedBreaks(pixels, onset, confirmation, departure))

        if not len(pixels):
            return
        since = onset
        usual, learned = _usual_since(since, observations, conditions, history)


def _first_usual_year(
    observations: Observations, conditions: SceneModel, history: int
) -> tuple[Array, HarmonicModel, Array]:
    """The date since which it holds, and what `_usual_since` gives. A change within the history starts it anew."""
    usual, learned = _usual_since(np.zeros(observations.clear.shape[1], int), observations, conditions, history)
    since = find_baseline_steps(
        usual, harmonic_design_matrix(conditions.days)[:history], observations.values, observations.clear
    )
    if len(stepped := np.flatnonzero(since)):
        anew, learned[stepped] = _usual_since(since[stepped], observations.take(stepped), conditions, history)
        for part, new_part in zip(usual, anew):
            part[..., stepped] = new_part
    return since, usual, learned


def _usual_since(
    since: Array, observations: Observations, conditions: SceneModel, history: int
) -> tuple[HarmonicModel, Array]:
    """It is fitted up to the end of the history, or to the date by which enough is `learned`, which is also given."""
    days, places = conditions.days, np.arange(len(conditions.days))[:, None]
    seen = observations.clear & (places >= since)
    enough_seen = (np.cumsum(seen, axis=0, dtype=np.int16) < _LEARNING_OBSERVATIONS).sum(axis=0) + 1
    learned = np.maximum(np.searchsorted(days, days[since] + DAYS_PER_YEAR), enough_seen)
    learned = np.where(since > 0, learned, np.minimum(learned, history))
    used = seen & (places < np.maximum(learned, history))
    span = slice(since.min(), max(learned.max(), history))
    usual = fit_harmonic_model(
        harmonic_design_matrix(days[span]), observations.values[span], used[span], conditions.ridge_penalties
    )
    return usual, learned


class _Runs:
    """Each pixel's current run of departures: its evidence, which confirms it at 1, its direction and first day."""

    def __init__(self, shape: Shape, rules: BreakCriteria) -> None:
        (bands, pixels), self._rules = shape, rules
        self.evidence, self.first_day = np.zeros(pixels, np.float32), np.zeros(pixels, int)
        self.direction = np.zeros((bands, pixels), np.float32)

    def may_matter(self, departures: Array) -> Array:
        """Most observations neither start a run nor belong to one."""
        towards = blas_inner_products(self._rules.directions.clearing[:, None], departures)[0]
        return (np.maximum(vector_norm(departures), _CLEARING_GAIN * towards) > self._rules.threshold) | (
            self.evidence > 0
        )

    def add(self, pixels: Array, departures: Array, wet: Array, day: int, spread: float) -> Array:
        """Take one observation of some pixels, and give those whose run it confirms."""
        rules, evidence, direction = self._rules, self.evidence[pixels], self.direction[:, pixels]
        departures = rules.boost_clearing(departures)
        needed = np.where(rules.is_cloudlike(departures) & ~wet, rules.cloudlike_run_length, rules.run_length)
        size, along = (
            vector_norm(departures),
            np.einsum("bn,bn->n", departures, direction) / (vector_norm(direction) + 1e-6),
        )

        def gain(reach: Array) -> Array:
            excess = reach - rules.threshold
            doubt = excess * _SHORTFALL_PENALTY / spread**2  # A noisy date says little against a run, as for one.
            return np.where(excess > 0, np.minimum(excess / SATURATING_EXCESS, 1) / needed, doubt)

        continued = evidence + gain(along)
        goes_on = (evidence > 0) & (continued > 0)
        self.evidence[pixels] = evidence = np.clip(np.where(goes_on, continued, gain(size)), 0, 1)
        limited = departures / np.maximum(
            size / (rules.threshold + SATURATING_EXCESS), 1
        )  # So that no cloud turns a run
        self.direction[:, pixels] = direction * goes_on + limited
        self.first_day[pixels[~goes_on]] = day
        return pixels[(evidence > 0.999) & (day - self.first_day[pixels] >= MIN_BREAK_DAYS)]


def _first_confirmed(
    observations: Observations, usual: HarmonicModel, conditions: SceneModel, rules: BreakCriteria
) -> tuple[Array, Array]:
    """The date that confirms each pixel's first break, or -1, and that break's direction."""
    values, seen, wet = observations
    runs, confirmation = _Runs(values.shape[1:], rules), np.full(seen.shape[1], -1)
    step, dates = max(_VALUES_IN_CACHE // values[0].size, 1), np.flatnonzero(seen.any(axis=1))
    for first in range(dates[0], dates[-1] + 1, step) if len(dates) else ():
        for date, departures in enumerate(
            conditions.standardised_residuals(usual, values, slice(first, first + step)), first
        ):
            pixels = np.flatnonzero(seen[date] & (confirmation < 0) & runs.may_matter(departures))
            if len(pixels):
                day, spread = conditions.days[date], conditions.noise_factors[date]
                confirmed = runs.add(pixels, departures[:, pixels], wet[date, pixels], day, spread)
                confirmation[confirmed] = date
    return confirmation, runs.direction


def _onsets(
    values: Array,
    leading_up: Array,
    usual: HarmonicModel,
    direction: Array,
    conditions: SceneModel,
    rules: BreakCriteria,
) -> tuple[Array, Array]:
    """The observation since which most has spoken for each break, among those `leading_up` to it, and their mean."""
    dates = np.flatnonzero(leading_up.any(axis=1))
    span = slice(dates[0], dates[-1] + 1)
    departures, leading_up = conditions.standardised_residuals(usual, values, span).transpose(1, 0, 2), leading_up[span]
    along = np.einsum("btn,bn->tn", rules.boost_clearing(departures), direction / vector_norm(direction))
    last_seen = len(along) - 1 - leading_up[::-1].argmax(axis=0)
    confirming = np.take_along_axis(along, last_seen[None], axis=0)
    least = np.maximum(_ONSET_THRESHOLD_FRACTION * rules.threshold, _ONSET_MAGNITUDE_FRACTION * confirming)
    support = np.clip(along - least, -rules.threshold, SATURATING_EXCESS) * leading_up
    from_then_on = np.cumsum(support[::-1], axis=0)[::-1]
    onset = np.where(leading_up, from_then_on, -np.inf).argmax(axis=0)
    within = leading_up & (np.arange(len(leading_up))[:, None] >= onset)
    mean = np.einsum("btn,tn->bn", departures, within * conditions.noise_factors[span, None]) / within.sum(axis=0)
    return span.start + onset, mean
