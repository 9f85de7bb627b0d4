"""Estimates each date's scene-wide anomaly and noise from a sample of pixels, and tells anomalies from change.

The sample is followed through time like any other pixels, and its residuals on a date give that date's correction. If
nearly all of it shifts, the cause may be a dry year or another sensor, or else an event that fills the scene. Only the
shift's spectrum and its duration tell them apart. So it is corrected as an anomaly until it has lasted longer than its
spectrum allows, and is then mapped with the date on which it began.
"""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..base.jobs import check_cancelled
from ..base.messages import Diagnostic, tr
from ..base.types import Array
from ..metadata.bands import Role
from ..numerics.matrices import vector_norm
from .breaks import MIN_BREAK_DAYS, SATURATING_EXCESS
from .detector import BreakDetector, DateCorrection, Innovations, PixelStates
from .observations import ObservationExtractor, Observations, SpectralLayout
from .period import DAYS_PER_YEAR
from .scene_model import MIN_ANOMALY_PIXELS, SceneModel, find_nearest_mode, measure_inlier_fraction, measure_spread

_MAX_SAMPLE_LEVERAGE = 5  # A pixel with more has hardly been seen from this orbit, or since its break.
_MIN_STABLE_FRACTION = 0.2  # Of the scene. The anomaly follows a smaller unchanged part on some dates, but not on all.
_MIN_UNCHANGED_FRACTION = 0.1  # Of the clear pixels. Fewer may be those whose change is yet to be confirmed.
_MAX_LEAD_DATES = 8  # An episode outlives so many dates on which the scene looks normal, if as many were shifted.
_MAX_ANOMALY_DAYS = 1.5 * DAYS_PER_YEAR  # Any shift that lasts longer is change.
_MAX_SEASON_DAYS = 150  # Snow or a late spring can look like a severe loss of vegetation for so long.
# A severe loss. The first is the lower limit of moderate burn severity in Key and Benson, "Landscape assessment".
_SEVERE_NBR_DROP = 0.27
_SEVERE_INDEX_DROP = 0.2
_SEVERE_BACKSCATTER_DROP = 2.5  # Decibels
_MAX_RECALIBRATION_GAIN = 0.3  # The relative difference in gain between two sensors or processing levels
_MAX_RECALIBRATION_RESIDUAL = 0.25  # The fraction of a step's norm that a gain and an offset may leave unexplained


class Episode(NamedTuple):
    """A span of dates on most of which nearly all that could be seen was shifted in one direction.

    Attributes
    ----------
    first_day, last_day, dates
        The ordinals of the first and the last shifted date, and the number of those dates.
    mean_residual
        The mean of their whitened median residuals.
    seen
        The mask of the sample's pixels that they showed.
    lead
        By how many dates the shifted ones outnumber the others, up to a limit. The episode ends at 0.
    has_old_sensor
        Whether any of them had a sensor and a scaling that were in use before the episode.
    is_local
        Whether a date in between showed another part of the scene to be normal.
    is_change
        Whether it is no longer corrected as an anomaly.

    Notes
    -----
    The names of these fields are part of the format of `monitor`'s state file.
    """

    first_day: int
    last_day: int
    dates: int
    mean_residual: Array
    seen: Array
    lead: int
    has_old_sensor: bool
    is_local: bool = False
    is_change: bool = False


@dataclass
class SceneTracker:
    """Follows the sample of a scene through time. `monitor` stores it between its runs.

    Attributes
    ----------
    states
        The sample's pixels.
    episode
        The current shift of the whole scene, if there is one.
    event_days
        The ordinals on which the latest scene-wide change began and was recognised, or zeros.
    first_days
        The first day of each radiometric group, which is a sensor with a processing level and a scaling. It is 0 for
        the group with which the record begins.
    """

    states: PixelStates
    episode: Episode | None = None
    event_days: tuple[int, int] = (0, 0)
    first_days: dict[str, int] = field(default_factory=dict)

    def follow(
        self, sample: Observations, extractor: ObservationExtractor, detector: BreakDetector
    ) -> tuple[list[DateCorrection], list[Diagnostic]]:
        """Advance through the standardised observations of new dates, and return their corrections and any warnings."""
        timeline = extractor.timeline
        layout = extractor.layout
        self.states = self.states.with_orbits(timeline.orbit_count)
        corrections = []
        episodes: dict[int, Episode] = {}  # The last state of each, by its first day
        for date, (day, image) in enumerate(zip(timeline.days.tolist(), extractor.first_images)):
            check_cancelled()
            group_start = self.first_days.setdefault(image.radiometric_group, day if self.first_days else 0)
            correction = DateCorrection(np.zeros(sample.values.shape[1], np.float32), 1.0, *self.event_days)
            if day >= detector.search_start:
                new = detector.compare(self.states, sample, extractor, date)
                used = self._choose_pixels(new)
                if len(used) >= MIN_ANOMALY_PIXELS:
                    water = sample.water[date, used]
                    correction = self._estimate_correction(new, used, water, group_start, detector, layout)
                if self.episode:
                    episodes[self.episode.first_day] = self.episode
                detector.advance(self.states, new, sample.water[date], correction)
            corrections.append(correction)
        return corrections, _describe_episodes(list(episodes.values()), int(timeline.days[-1]), detector, layout)

    def _estimate_correction(
        self,
        new: Innovations,
        used: Array,
        water: Array,
        group_start: int,
        detector: BreakDetector,
        layout: SpectralLayout,
    ) -> DateCorrection:
        """Estimate a date's correction from the sample's pixels with the indices `used`, and update the episode."""
        criteria = detector.criteria
        residuals = new.residuals[:, used]
        anomaly = find_nearest_mode(residuals).astype(np.float32)
        centred = residuals - anomaly[:, None]
        spread = measure_spread(centred / np.sqrt(self.states.model.variance[used] + new.shift_variance[used]))
        noise_factor = float(detector.scene.noise_factor(spread))

        median = np.median(residuals, axis=1)
        anomaly_size, median_size = criteria.boosted_norm(np.stack([anomaly, median], axis=1))
        few_are_stable = anomaly_size > criteria.threshold or measure_inlier_fraction(centred) < _MIN_STABLE_FRACTION
        is_shifted = bool(few_are_stable and median_size > criteria.threshold)
        is_in_episode = self._update_episode(new, median, is_shifted, group_start)
        episode = self.episode
        if episode and is_in_episode:
            if not episode.is_change and _is_change(episode, water.mean() > 0.5, detector, layout):
                episode = self.episode = episode._replace(is_change=True)
                self.event_days = episode.first_day, new.day
            if episode.is_change:
                return DateCorrection(np.zeros_like(anomaly), 1.0, *self.event_days)
        return DateCorrection(anomaly, noise_factor, *self.event_days)

    def _choose_pixels(self, new: Innovations) -> Array:
        """Return the indices of the pixels that stand for the scene: those that have not changed, if enough are left.

        A cleared patch shares neither a drought nor snow with the rest, and its small residuals would be the mode.
        """
        is_usable = new.tested & (new.leverage < _MAX_SAMPLE_LEVERAGE)
        unchanged = np.flatnonzero(is_usable & ~self.states.recovery.has_changed)
        is_enough = len(unchanged) >= max(MIN_ANOMALY_PIXELS, _MIN_UNCHANGED_FRACTION * np.count_nonzero(is_usable))
        return unchanged if is_enough else np.flatnonzero(is_usable)

    def _update_episode(self, new: Innovations, median: Array, is_shifted: bool, group_start: int) -> bool:
        """Extend, weaken, end or begin an episode, and return whether the date is part of the current one."""
        episode = self.episode
        if episode and is_shifted and np.linalg.norm(median - episode.mean_residual) <= np.linalg.norm(median):
            self.episode = episode._replace(
                last_day=new.day,
                dates=episode.dates + 1,
                mean_residual=episode.mean_residual + (median - episode.mean_residual) / np.float32(episode.dates + 1),
                seen=episode.seen | new.tested,
                lead=min(episode.lead + 1, _MAX_LEAD_DATES),
                has_old_sensor=episode.has_old_sensor or group_start < episode.first_day,
            )
            return True
        if episode and not is_shifted and _shows_other_pixels(new, episode):
            self.episode = episode._replace(is_local=True)
            return False
        if episode and episode.lead > 1:
            self.episode = episode._replace(lead=episode.lead - 1)
            return False
        self.episode = None
        if is_shifted:
            has_old_sensor = group_start < new.day
            self.episode = Episode(new.day, new.day, 1, median, new.tested, lead=1, has_old_sensor=has_old_sensor)
        return is_shifted


def _shows_other_pixels(new: Innovations, episode: Episode) -> bool:
    """Return whether a date lies close to an episode in time, and shows mostly another tile than the episode's did."""
    overlap = np.count_nonzero(new.tested & episode.seen) / min(new.tested.sum(), episode.seen.sum())
    return bool(overlap < 0.5 and new.day - episode.last_day <= _MAX_SEASON_DAYS)


def _is_change(episode: Episode, is_water: bool, detector: BreakDetector, layout: SpectralLayout) -> bool:
    """Return whether an episode has outlasted any anomaly with its spectrum. No season chars or floods a scene."""
    step = detector.scene.inverse_whitening @ episode.mean_residual
    if episode.dates < 2 or not episode.has_old_sensor or _is_recalibration(step, detector.scene):
        return False
    is_severe, is_charred = _classify_loss(episode, detector, layout)
    expected = dict(zip(layout.roles, detector.scene.predict(np.array([episode.last_day]))[0]))
    is_flooded = is_water and expected[Role.NIR] > expected[Role.GREEN]  # A lake is water anyway.
    if is_flooded or is_charred or (is_severe and episode.is_local):
        return True
    return episode.last_day - episode.first_day > (_MAX_SEASON_DAYS if is_severe else _MAX_ANOMALY_DAYS)


def _classify_loss(episode: Episode, detector: BreakDetector, layout: SpectralLayout) -> tuple[bool, bool]:
    """Return whether an episode is a severe loss of vegetation, and whether it has also left char."""
    expected = detector.scene.predict(np.array([episode.last_day]))[0]
    observed = expected + detector.scene.inverse_whitening @ episode.mean_residual
    loss, is_char = _measure_vegetation_loss(expected, observed, layout)
    is_severe = bool(loss > 1 and not detector.criteria.is_cloudlike(episode.mean_residual))
    return is_severe, is_severe and is_char


def _measure_vegetation_loss(before: Array, after: Array, layout: SpectralLayout) -> tuple[float, bool]:
    """Return the loss between two physical spectra as a multiple of a severe one, and whether the second is char.

    Char reflects more short-wave than near infrared, so its normalised burn ratio (NBR) is negative.
    """
    roles = layout.roles
    if layout.is_radar:
        return float(np.max(before - after)) / _SEVERE_BACKSCATTER_DROP, False
    if not layout.is_calibrated:
        return 0.0, False
    if Role.VEGETATION_INDEX in roles:
        return float((before - after)[roles.index(Role.VEGETATION_INDEX)]) / _SEVERE_INDEX_DROP, False
    absorbed = next((role for role in (Role.SWIR_2, Role.SWIR_1, Role.RED) if role in roles), None)
    if Role.NIR not in roles or not absorbed:
        return 0.0, False
    nir, other = (np.array([before, after])[:, roles.index(role)] for role in (Role.NIR, absorbed))
    index_before, index_after = (nir - other) / np.maximum(nir + other, 1e-6)
    severe_drop = _SEVERE_INDEX_DROP if absorbed == Role.RED else _SEVERE_NBR_DROP
    return float(index_before - index_after) / severe_drop, bool(absorbed == Role.SWIR_2 and index_after < 0)


def _is_recalibration(step: Array, scene: SceneModel) -> bool:
    """Return whether one modest gain and one offset for all bands explain a scene-wide step, by least squares."""
    if len(step) <= 2:  # They would explain any step.
        return False
    design = scene.whitening @ np.stack([scene.coefficients[0], np.ones(len(step))], axis=1)
    whitened = scene.whitening @ step
    gain_and_offset = np.linalg.lstsq(design, whitened, rcond=None)[0]
    unexplained = np.linalg.norm(whitened - design @ gain_and_offset)
    is_modest = abs(gain_and_offset[0]) < _MAX_RECALIBRATION_GAIN
    return bool(is_modest and unexplained < _MAX_RECALIBRATION_RESIDUAL * np.linalg.norm(whitened))


def _describe_episodes(
    episodes: Sequence[Episode], last_day: int, detector: BreakDetector, layout: SpectralLayout
) -> list[Diagnostic]:
    """Warn of the episodes that count as change, and of large ones that would be breaks if left uncorrected."""
    criteria = detector.criteria
    period_start = detector.periods.monitoring.first.toordinal()
    onsets = []
    spans = []
    for episode in episodes:
        first, last = map(datetime.date.fromordinal, (episode.first_day, episode.last_day))
        is_large = vector_norm(criteria.boost_clearing(episode.mean_residual)) > criteria.threshold + SATURATING_EXCESS
        has_lasted = (last - first).days >= MIN_BREAK_DAYS and episode.dates > 2
        may_be_new_event = episode.last_day == last_day and _classify_loss(episode, detector, layout)[0]
        if episode.is_change:
            if episode.first_day >= period_start and not episode.is_local:
                onsets.append(str(first))
        elif episode.last_day >= period_start and is_large and (has_lasted or may_be_new_event):
            spans.append(tr("{0} to {1}").format(first, last))
    warnings = []
    if onsets:
        text = tr(
            "Nearly the whole scene differs from its baseline from {0} on. That is too severe or too long for an "
            "anomalous season, so it is mapped as change where it lasts. If the images' scaling or processing changed "
            "then, the map is wrong."
        )
        warnings.append(Diagnostic(text.format(", ".join(onsets)), "lasting-scene-wide-change"))
    if spans:
        text = tr(
            "Nearly the whole scene differs strongly from its baseline from {0}. This is treated as a scene-wide "
            "anomaly, such as an unusual season or another type of image, and is not mapped unless it lasts. If it was "
            "an event, give images that include more of its surroundings, or turn off 'Correct scene-wide anomalies' "
            "(SCENE_WIDE)."
        )
        warnings.append(Diagnostic(text.format(", ".join(spans)), "scene-wide-anomaly"))
    return warnings
