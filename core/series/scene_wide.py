"""When nearly all of a scene departs far from its usual year, only time tells an odd year from a change."""

from __future__ import annotations

import datetime
from dataclasses import replace

import numpy as np

from ..base.libraries import ndimage
from ..base.messages import tr
from ..base.runner import Runner
from ..base.scene import Array
from ..numerics.vectors import length, mix
from .breaks import FULL_EXCESS, LEAST_DAYS, Rules
from .conditions import Conditions, LearnedConditions
from .observations import Observer
from .settings import YEAR

_LONGEST_ODD_DAYS = 1.5 * YEAR
_FEW = 0.2  # Of the scene. So little unchanged ground is found on some dates and lost on others.
_MOST_GAIN = 0.3  # By which two sensors or levels differ
_MOST_UNEXPLAINED = 0.25  # Of a step that such a difference accounts for
_FEWEST_DATES = 5


def without_lasting_change(
    learned: LearnedConditions, rules: Rules, observer: Observer, history: int, runner: Runner
) -> Conditions:
    """The conditions, less any step of the anomalies that lasts. That then stays in the images, and is mapped."""
    conditions, medians = learned.conditions, learned.median_departures
    dates = history + np.flatnonzero(learned.measured[history:])
    if len(dates) < 2:
        return conditions
    days, anomalies, spreads = conditions.days, conditions.anomalies.copy(), conditions.spreads.copy()

    def size(departures: Array) -> Array:
        return length(rules.weighed(mix(conditions.whitening, departures[dates].T)))

    little_is_usual = (size(anomalies) > rules.threshold) | (learned.inlier_shares[dates] < _FEW)
    dates_in_a_year = int(len(dates) * YEAR / (days[dates[-1]] - days[dates[0]] + YEAR))
    for stretch in _stretches(dates, little_is_usual & (size(medians) > rules.threshold), dates_in_a_year):
        step = np.median(medians[stretch], axis=0)
        with_step, without = (length(mix(conditions.whitening, (medians[stretch] - shift).T)) for shift in (step, 0))
        stepped = stretch[with_step <= without]  # Haze may have flagged some dates before it.
        first, last = _first_and_last(days[stepped if len(stepped) else stretch[:1]])
        is_other_make = _begins_new_make(observer, first, last) or _is_recalibration(step, conditions)
        if (last - first).days > _LONGEST_ODD_DAYS and not is_other_make:
            anomalies[stepped], spreads[stepped] = medians[stepped] - step, 1
            text = tr(
                "Nearly all of the scene departs from its usual year from {0} to {1}. That is too long for an odd "
                "year, so it is mapped as change. If the images' scaling or processing changed then, the map is wrong."
            )
            runner.warn(text.format(first, last), "lasting-scene-wide-change")

    odd = _stretches(dates, size(anomalies) > rules.threshold + FULL_EXCESS, 0)
    _warn_of_odd_seasons([_first_and_last(days[stretch]) for stretch in odd], runner)
    return replace(conditions, anomalies=anomalies, spreads=spreads)


def _first_and_last(days: Array) -> tuple[datetime.date, datetime.date]:
    return datetime.date.fromordinal(int(days[0])), datetime.date.fromordinal(int(days[-1]))


def _warn_of_odd_seasons(seasons: list[tuple[datetime.date, datetime.date]], runner: Runner) -> None:
    if spans := [tr("{0} to {1}").format(first, last) for first, last in seasons if (last - first).days >= LEAST_DAYS]:
        text = tr(
            "Nearly all of the scene departs far from its usual year from {0}. That is taken for an odd season or "
            "another kind of image, and is not mapped. If it was an event, give images that reach further around it, "
            "or turn off SCENE_WIDE."
        )
        runner.warn(text.format(", ".join(spans)), "scene-wide-anomaly")


def _stretches(dates: Array, flagged: Array, span: int) -> list[Array]:
    """The runs of dates in which most of any `span` are flagged, with the flagged dates that adjoin them."""
    mostly = ndimage.median_filter(flagged, max(span, _FEWEST_DATES) | 1, mode="mirror")
    labels, count = ndimage.label(mostly | flagged)
    return [dates[labels == label] for label in range(1, count + 1) if mostly[labels == label].any()]


def _begins_new_make(observer: Observer, first: datetime.date, last: datetime.date) -> bool:
    """Whether no image of a stretch has the sensor, level and scaling of any before it."""
    records = observer.records.values()
    earlier = {record.make for record in records if record.day < first}
    return not any(record.make in earlier for record in records if first <= record.day <= last)


def _is_recalibration(step: Array, conditions: Conditions) -> bool:
    """Whether one gain and one offset for all bands explain a step. With two bands they would explain any."""
    causes = conditions.whitening @ np.stack([conditions.season[0], np.ones(len(step))], axis=1)
    whitened = conditions.whitening @ step
    weights = np.linalg.lstsq(causes, whitened, rcond=None)[0]
    rest = np.linalg.norm(whitened - causes @ weights)
    return bool(len(step) > 2 and abs(weights[0]) < _MOST_GAIN and rest < _MOST_UNEXPLAINED * np.linalg.norm(whitened))
