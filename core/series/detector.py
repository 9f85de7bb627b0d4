"""Follows pixels through time, one date after the other, and finds their breaks.

No step looks ahead. So all that is known of a pixel after a date is its `PixelStates`, which `series` keeps in memory,
and `monitor` stores between its runs. Each observation is compared with the pixel's harmonic model:

- A small residual updates the model, for as long as that is uncertain of the season or the orbit.
- A large one starts or extends a run, which `breaks` tests.
- After a break, a model of the new cover is begun. The former model is kept for a year beside it. If the pixel returns
  to that, the event was a passing one, and the former model is taken up again.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..base.types import Array
from ..numerics.matrices import project_bands, vector_norm
from .breaks import BreakCriteria, Runs
from .harmonic import (
    HARMONIC_TERMS,
    HarmonicModel,
    find_baseline_steps,
    fit_harmonic_model,
    orbit_design_matrix,
    put_columns,
    take_columns,
)
from .observations import ObservationExtractor, Observations, Shift
from .period import DAYS_PER_YEAR, MIN_PRECEDING_OBSERVATIONS, SeriesPeriods, Timeline
from .scene_model import SceneModel, noise_radius

_RECENT_YEARS = 2  # The end of the baseline is searched too, or a break there would be dated to the monitoring period.
_MAX_SETTLED_LEVERAGE = 0.2  # A model with less is not updated, or it would follow a slow change.
_FORMER_MODEL_DAYS = round(DAYS_PER_YEAR)
_MISALIGNMENT_ERROR = 0.12  # Half a pixel's shift adds noise with this fraction of a pixel's contrast as its deviation.
_RETURN_OBSERVATIONS = 2  # So many in a row must fit the former model, or only one if the covers are very different.
_MIN_DISTINCT_BANDS = 3  # In fewer, a cloud may fit by chance.


class DateCorrection(NamedTuple):
    """The scene-wide correction of one date's residuals.

    `anomaly` is the scene's whitened shift in each band. `noise_factor` is at least 1. If a scene-wide shift was
    taken for an anomaly from `event_onset` on, and proved to be a change on `event_recognised`, these are their
    ordinals.
    """

    anomaly: Array
    noise_factor: float = 1.0
    event_onset: int = 0
    event_recognised: int = 0


class Progress(NamedTuple):
    """The dates that each pixel has been fitted to, tested from and observed on. Days are date ordinals.

    Attributes
    ----------
    tested_from
        The first day that is tested for a break.
    judged_from
        The first day on which a break can be told from a cloud, because enough observations precede it.
    fitted_until
        The first day that the fit to the baseline did not use.
    last_day, last_orbit
        The day and the radar orbit of the latest clear observation.
    period_observations
        The number of clear observations in the monitoring period, up to 255.
    """

    tested_from: Array
    judged_from: Array
    fitted_until: Array
    last_day: Array
    last_orbit: Array
    period_observations: Array


class Edges(NamedTuple):
    """The mean squared norm of each pixel's whitened difference from its two neighbours along each axis."""

    down: Array
    across: Array


class Recovery(NamedTuple):
    """Says whether each pixel `has_changed` and not returned, by a break or by a step in its baseline.

    Its former model is kept `until` an ordinal, or else that is 0. `matches` counts the observations in a row that
    fit it.
    """

    has_changed: Array
    until: Array
    matches: Array


class Findings(NamedTuple):
    """The mapped breaks of each pixel: their `break_count`, and the ordinals and magnitude of the first, or zeros.

    `is_doubtful` marks the pixels with a break that came too early in the record to be judged.
    """

    break_count: Array
    onset: Array
    confirmation: Array
    magnitude: Array
    is_doubtful: Array


class PixelStates(NamedTuple):
    """All that is remembered of some pixels. The last axis of each array counts them.

    The names of these fields, and of their own fields, are part of the format of `monitor`'s state file.
    """

    model: HarmonicModel
    former_model: HarmonicModel
    recovery: Recovery
    runs: Runs
    edges: Edges
    progress: Progress
    findings: Findings

    def with_orbits(self, orbit_count: int) -> PixelStates:
        """Return the states with an intercept for each of so many orbits."""
        terms = HARMONIC_TERMS + orbit_count - 1
        return self._replace(model=self.model.with_terms(terms), former_model=self.former_model.with_terms(terms))


class Breaks(NamedTuple):
    """The breaks that one date has confirmed, at the `pixels` with these indices."""

    pixels: Array
    onset: Array
    magnitude: Array
    is_loss: Array
    is_mapped: Array


class Innovations(NamedTuple):
    """One date's (bands, pixels) residuals from models that have not yet seen it, as in a Kalman filter.

    `regressors` are the date's row of the design matrix, and `leverage` is that of the date in each model.
    `shift_variance` is what the date's misalignment adds to the noise. `clear` masks the pixels that were observed, and
    `tested` those of them that are tested for a break.
    """

    day: int
    orbit: int
    regressors: Array
    residuals: Array
    leverage: Array
    shift_variance: Array
    clear: Array
    tested: Array


@dataclass(frozen=True)
class BreakDetector:
    """Holds the rules by which pixels are followed, and which of their breaks are mapped."""

    scene: SceneModel
    criteria: BreakCriteria
    periods: SeriesPeriods
    loss_only: bool

    @property
    def search_start(self) -> int:
        """The ordinal of the first day that is tested for a break."""
        return self.periods.monitoring.first.toordinal() - round(_RECENT_YEARS * DAYS_PER_YEAR)

    def fit_baseline(self, observations: Observations, timeline: Timeline, anomalies: Array) -> PixelStates:
        """Fit the pixels' models to standardised observations, of which the baseline's dates have `anomalies`.

        A model across a step change would blend two covers. If the step precedes the search, only the dates after it
        are fitted. Otherwise only those before it are, so that the search finds it.
        """
        baseline = slice(len(anomalies))
        timeline = timeline.take(baseline)
        days = timeline.days.astype(np.int32)
        design = orbit_design_matrix(timeline.without_later_orbits())
        values = observations.values[baseline] - anomalies[..., None]
        clear = observations.clear[baseline]
        model = fit_harmonic_model(design, values, clear, self.scene.ridge_penalties)

        steps = find_baseline_steps(model, design, values, clear)
        is_searched = (steps > 0) & (days[steps] >= self.search_start)
        fitted_from = np.where(is_searched, days[0], days[steps])
        fitted_until = np.where(is_searched, days[steps], days[-1] + 1)
        stepped = np.flatnonzero(steps)
        if len(stepped):
            used = clear[:, stepped] & (days[:, None] >= fitted_from[stepped]) & (days[:, None] < fitted_until[stepped])
            refitted = fit_harmonic_model(design, np.take(values, stepped, axis=2), used, self.scene.ridge_penalties)
            put_columns(model, stepped, refitted)

        _, bands, pixels = values.shape
        first_judged = (np.cumsum(clear, axis=0, dtype=np.int16) <= MIN_PRECEDING_OBSERVATIONS).sum(axis=0)

        def zeros(*dtypes: type) -> list[Array]:
            return [np.zeros(pixels, dtype) for dtype in dtypes]

        whitened = (project_bands(self.scene.whitening, contrast) for contrast in observations.contrasts)
        above, below, left, right = (np.square(contrast).sum(axis=0) for contrast in whitened)
        tested_from = np.maximum(fitted_from, self.search_start)
        return PixelStates(
            model,
            HarmonicModel(*(np.zeros(array.shape, array.dtype) for array in model)),
            Recovery(steps > 0, *zeros(np.int32, np.uint8)),
            Runs.empty(bands, pixels),
            Edges((above + below) / 2, (left + right) / 2),
            Progress(tested_from, days[first_judged], fitted_until, *zeros(np.int32, np.uint8, np.uint8)),
            Findings(*zeros(np.uint8, np.int32, np.int32, np.float32, bool)),
        ).with_orbits(timeline.orbit_count)

    def compare(
        self, states: PixelStates, observations: Observations, extractor: ObservationExtractor, date: int
    ) -> Innovations:
        """Compare the standardised observations of the date with this index with the pixels' models."""
        timeline = extractor.timeline
        day = int(timeline.days[date])
        orbit = int(timeline.orbits[date])
        design = orbit_design_matrix(timeline.take(slice(date, date + 1)))
        progress = states.progress
        # A second frame of an overpass may come in a later run than the first, and overlap it.
        clear = observations.clear[date] & ((progress.last_day != day) | (progress.last_orbit != orbit))
        residuals = observations.values[date] - states.model.predict(design)[0]
        leverage = states.model.leverage(design)[0]
        # A fraction of a pixel leaves errors at edges even if it is removed, as resampling loses the finest detail.
        shift = extractor.shifts.get(date, Shift())
        down, across = ((_MISALIGNMENT_ERROR * math.sin(math.pi * part)) ** 2 for part in (shift.down, shift.right))
        shift_variance = down * states.edges.down + across * states.edges.across
        tested = clear & (progress.tested_from <= day)
        return Innovations(day, orbit, design[0], residuals, leverage, shift_variance, clear, tested)

    def advance(self, states: PixelStates, new: Innovations, water: Array, correction: DateCorrection) -> Breaks | None:
        """Update the states in place with one date, and return any breaks that it confirms.

        Most pixels are close to their model. For speed, only the others are tested for a break or a recovery.
        """
        residuals = new.residuals - correction.anomaly[:, None]
        std = np.sqrt(states.model.variance * (1 + new.leverage) * correction.noise_factor**2 + new.shift_variance)
        is_large = self.criteria.boosted_norm(residuals) > self.criteria.onset_threshold * std
        is_recovering = states.recovery.until > 0
        has_run = states.runs.remaining > 0
        is_disturbed = new.tested & (is_large | is_recovering | has_run)
        is_uncertain = (new.leverage > _MAX_SETTLED_LEVERAGE) & (states.progress.fitted_until <= new.day)
        is_learning = new.tested & (is_uncertain | is_recovering)

        unexplained = residuals
        breaks = None
        if len(pixels := np.flatnonzero(is_disturbed)):
            unexplained = residuals.copy()
            unexplained[:, pixels], has_returned = self._remove_explained(states, pixels, new, correction)
            z_scores = unexplained[:, pixels] / std[pixels]
            is_running = has_run[pixels] | (self.criteria.boosted_norm(z_scores) > self.criteria.onset_threshold)
            broken = self._extend_runs(states, pixels[is_running], z_scores[:, is_running], new, water, correction)
            is_learning[pixels] &= (states.runs.statistic[pixels] == 0) & ~has_returned
            if len(broken):
                breaks = self._record_breaks(states, broken, new.day)
                self._begin_new_models(states, breaks, residuals[:, broken], new)
            if len(returned := pixels[has_returned]):
                self._resume_former_models(states, returned)
        if len(pixels := np.flatnonzero(is_learning)):
            updated = states.model.take(pixels).update(new.regressors, residuals[:, pixels], unexplained[:, pixels])
            put_columns(states.model, pixels, updated)
        self._record_progress(states.progress, new)
        return breaks

    def _remove_explained(
        self, states: PixelStates, pixels: Array, new: Innovations, correction: DateCorrection
    ) -> tuple[Array, Array]:
        """Return the part of some pixels' residuals that no anomaly or recovery explains, and which have recovered.

        A pixel need not share the scene's anomaly, as an evergreen wood does not share the fields' drought. So any
        fraction of the anomaly is allowed, and the correction never makes a residual larger. Likewise, a pixel on its
        way back may show any mixture of its new cover and its former one.
        """
        raw = new.residuals[:, pixels]
        anomaly = correction.anomaly[:, None]
        residuals = _subtract_nearest_fraction(raw, anomaly)
        has_returned = np.zeros(len(pixels), bool)
        recovery = states.recovery
        recovery.until[pixels] *= recovery.until[pixels] >= new.day
        recovering = np.flatnonzero(recovery.until[pixels])
        if len(recovering):
            pixels = pixels[recovering]
            former = states.former_model.take(pixels)
            differences = former.coefficients - np.take(states.model.coefficients, pixels, axis=-1)
            to_former = np.einsum("k,kbn->bn", new.regressors, differences)
            distance = vector_norm(raw[:, recovering] - anomaly - to_former)
            std = np.sqrt(former.variance * (1 + np.minimum(former.leverage(new.regressors[None])[0], 1)))
            fits_former = distance < noise_radius(len(raw)) * std
            recovery.matches[pixels] = (recovery.matches[pixels] + 1) * fits_former
            is_far = vector_norm(to_former) > 2 * self.criteria.threshold * std
            is_distinct = is_far & (len(raw) >= _MIN_DISTINCT_BANDS)
            has_returned[recovering] = recovery.matches[pixels] >= np.where(is_distinct, 1, _RETURN_OBSERVATIONS)
            residuals[:, recovering] = _subtract_nearest_fraction(residuals[:, recovering], to_former)
        return residuals, has_returned

    def _extend_runs(
        self,
        states: PixelStates,
        pixels: Array,
        z_scores: Array,
        new: Innovations,
        water: Array,
        correction: DateCorrection,
    ) -> Array:
        """Add some pixels' residuals to their runs, and return the indices of the pixels whose break is confirmed."""
        if not len(pixels):
            return pixels
        # The first residual that shows a scene-wide change is dated to when that began.
        is_first_since_event = states.progress.last_day[pixels] < correction.event_recognised
        days = np.where(is_first_since_event, correction.event_onset, new.day).astype(np.int32)
        weights = 1 / (correction.noise_factor**2 * np.maximum(new.leverage[pixels], 1))
        runs = take_columns(states.runs, pixels)
        runs = runs.extend(z_scores, days, water[pixels], correction.noise_factor, weights, self.criteria)
        put_columns(states.runs, pixels, runs)
        return pixels[runs.is_confirmed(new.day)]

    def summarise_runs(self, states: PixelStates, pixels: Array) -> Breaks:
        """Return the current runs of some pixels as the breaks that they are, or would be if they were confirmed."""
        onset, mean_residual = take_columns(states.runs, pixels).find_onsets(self.criteria)
        is_loss = self.criteria.is_vegetation_loss(mean_residual)
        first, last = (date.toordinal() for date in self.periods.monitoring)
        is_mapped = (onset >= np.maximum(first, states.progress.judged_from[pixels])) & (onset <= last)
        return Breaks(pixels, onset, vector_norm(mean_residual), is_loss, is_mapped & (is_loss | (not self.loss_only)))

    def _record_breaks(self, states: PixelStates, pixels: Array, day: int) -> Breaks:
        """Add the confirmed runs of some pixels to their findings."""
        breaks = self.summarise_runs(states, pixels)
        findings = states.findings
        is_first = breaks.is_mapped & (findings.break_count[pixels] == 0)
        findings.onset[pixels[is_first]] = breaks.onset[is_first]
        findings.confirmation[pixels[is_first]] = day
        findings.magnitude[pixels[is_first]] = breaks.magnitude[is_first]
        findings.break_count[pixels] += breaks.is_mapped & (findings.break_count[pixels] < 254)
        if self.periods.is_whole_record:
            findings.is_doubtful[pixels] |= breaks.onset < states.progress.judged_from[pixels]
        return breaks

    def _begin_new_models(self, states: PixelStates, breaks: Breaks, steps: Array, new: Innovations) -> None:
        """Replace the models of broken pixels, and keep the last settled one of each in case the event passes."""
        pixels = breaks.pixels
        recovery = states.recovery
        # If the record begins with the break, the model describes a later cover. Reaching that is no return.
        is_kept = (recovery.until[pixels] == 0) & (breaks.onset >= states.progress.judged_from[pixels])
        put_columns(states.former_model, pixels[is_kept], states.model.take(pixels[is_kept]))
        recovery.until[pixels[is_kept | (recovery.until[pixels] > 0)]] = new.day + _FORMER_MODEL_DAYS
        recovery.matches[pixels] = 0
        recovery.has_changed[pixels] = True
        restarted = states.model.take(pixels).restart(new.regressors, steps, self.scene.seasonal_variance)
        put_columns(states.model, pixels, restarted)
        states.progress.fitted_until[pixels] = 0
        states.runs.reset(pixels)

    @staticmethod
    def _resume_former_models(states: PixelStates, pixels: Array) -> None:
        """Give the pixels that have recovered from a break the models that they had before it."""
        put_columns(states.model, pixels, states.former_model.take(pixels))
        states.recovery.until[pixels] = 0
        states.recovery.has_changed[pixels] = False
        states.runs.reset(pixels)

    def _record_progress(self, progress: Progress, new: Innovations) -> None:
        """Record the date as the latest observation of its clear pixels, and count it if it is in the period."""
        np.copyto(progress.last_day, new.day, where=new.clear)
        np.copyto(progress.last_orbit, new.orbit, where=new.clear, casting="unsafe")
        first, last = self.periods.monitoring
        if first.toordinal() <= new.day <= last.toordinal():
            progress.period_observations[:] += new.clear & (progress.period_observations < 255)


def _subtract_nearest_fraction(residuals: Array, shifts: Array) -> Array:
    """Subtract from (bands, pixels) residuals the fraction of their shift, from none to all, that leaves least."""
    fractions = (residuals * shifts).sum(axis=0) / (np.square(shifts).sum(axis=0) + 1e-12)
    return residuals - np.clip(fractions, 0, 1) * shifts
