"""Holds the settings of a time series, and splits its dates into a baseline period and a monitoring period."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..base.messages import ChangeMapError, tr
from ..base.runner import Runner
from ..base.types import Array
from ..base.validation import check_number

DAYS_PER_YEAR = 365.25
SENSITIVITY_LIMITS = 0.0, 100.0
# A pixel with fewer clear observations in either period is not analysed.
MIN_BASELINE_OBSERVATIONS = 6
MIN_PERIOD_OBSERVATIONS = 2
MIN_PRECEDING_OBSERVATIONS = 3  # A break with fewer before it may be a cloud that cleared.
MIN_DATES = MIN_BASELINE_OBSERVATIONS + MIN_PERIOD_OBSERVATIONS
# Where no start is given, the baseline should have both so many years and so many dates.
_DEFAULT_BASELINE_YEARS = 4
_DEFAULT_BASELINE_DATES = 24
_SHORT_BASELINE_DAYS = 0.9 * DAYS_PER_YEAR  # A shorter baseline may lack a season.


@dataclass(frozen=True)
class SeriesSettings:
    """The user's settings for a time series.

    `start` and `end` bound the monitoring period. `loss_only` maps only breaks that are a loss of vegetation, and
    `scene_wide` corrects each date for its scene-wide anomaly.
    """

    start: datetime.date | None = None
    end: datetime.date | None = None
    loss_only: bool = False
    sensitivity: float = 50.0
    scene_wide: bool = True

    def __post_init__(self) -> None:
        check_number("sensitivity", self.sensitivity, *SENSITIVITY_LIMITS)
        if self.start and self.end and self.start > self.end:
            text = tr("The monitoring period ends on {1} (TO), before it starts on {0} (FROM). Swap the dates.")
            raise ChangeMapError(text.format(self.start, self.end), "reversed-period")

    @property
    def threshold_factor(self) -> float:
        """The factor on the break threshold: 2 at a sensitivity of 0, 1 at 50, and 0.5 at 100."""
        return float(2 ** ((50 - self.sensitivity) / 50))


class Timeline(NamedTuple):
    """The dates of some observations: their ordinal `days` in rising order, and the index of each one's radar orbit.

    A day recurs if several orbits observed it. Optical images all have orbit 0. `orbit_count` includes any orbits that
    only earlier dates have.
    """

    days: Array
    orbits: Array
    orbit_count: int = 1

    def take(self, dates: slice) -> Timeline:
        """Return a part of the timeline."""
        return Timeline(self.days[dates], self.orbits[dates], self.orbit_count)

    def without_later_orbits(self) -> Timeline:
        """Return the timeline with only the orbits seen by its end, so that a fit is the same whichever follow."""
        return self._replace(orbit_count=self.orbits.max() + 1)

    def count_before(self, date: datetime.date) -> int:
        """Return the number of dates that precede a day."""
        return int(self.days.searchsorted(date.toordinal()))


class MonitoringPeriod(NamedTuple):
    """The first and last day on which a mapped change may begin."""

    first: datetime.date
    last: datetime.date

    def contains(self, date: datetime.date) -> bool:
        """Return whether a date lies in the period, both ends included."""
        return self.first <= date <= self.last

    def is_date_needed(self, date: datetime.date) -> bool:
        """Return whether to read a date. The year after the period can still confirm a change that began in it."""
        return (date - self.last).days <= DAYS_PER_YEAR


class SeriesPeriods(NamedTuple):
    """The monitoring period, and the first day after the baseline period, to which the models are fitted.

    The one begins where the other ends, unless the whole record is searched. Then they overlap.
    """

    monitoring: MonitoringPeriod
    baseline_end: datetime.date

    @property
    def is_whole_record(self) -> bool:
        return self.monitoring.first < self.baseline_end

    @classmethod
    def open_ended(cls, start: datetime.date) -> SeriesPeriods:
        """Return the periods of monitoring that begins on a day and has no end."""
        return cls(MonitoringPeriod(start, datetime.date.max), start)

    @classmethod
    def from_dates(cls, dates: Sequence[datetime.date], settings: SeriesSettings, runner: Runner) -> SeriesPeriods:
        """Choose and log the periods for these acquisition dates. Raise if either has too few of them."""
        dates = sorted(set(dates))
        if len(dates) < MIN_DATES:
            text = tr(
                "There are only {0} date(s). A time series needs at least {1}, and preferably some dozens over two "
                "years or more. Add images, or compare two dates with the automatic detector."
            )
            raise ChangeMapError(text.format(len(dates), MIN_DATES), "too-few-dates")

        last = settings.end or dates[-1]
        baseline_end = settings.start or _choose_baseline_end([date for date in dates if date <= last] or dates)
        period = MonitoringPeriod(settings.start or dates[MIN_PRECEDING_OBSERVATIONS], last)
        monitored = [date for date in dates if period.contains(date)]
        if len(monitored) < MIN_PERIOD_OBSERVATIONS:
            text = tr(
                "The monitoring period from {0} to {1} contains {2} acquisition date(s), and needs at least {3}. The "
                "images run from {4} to {5}. Change FROM and TO, or add images."
            )
            shown_end = settings.end or max(period.first, last)
            counts = len(monitored), MIN_PERIOD_OBSERVATIONS
            message = text.format(period.first, shown_end, *counts, dates[0], dates[-1])
            raise ChangeMapError(message, "too-few-period-dates")
        check_baseline(dates, baseline_end, runner)
        runner.note(tr("Monitoring period: {0} to {1}, {2} dates").format(*period, len(monitored)))
        if not settings.start:
            text = tr(
                "FROM is empty, so the whole record is searched, the baseline period too. A change before {0} cannot "
                "be judged, since too few images precede it. Where one is suspected, the map has NoData."
            )
            runner.note(text.format(period.first))
        return cls(period, baseline_end)


def check_baseline(dates: Sequence[datetime.date], baseline_end: datetime.date, runner: Runner) -> None:
    """Log the baseline period. Raise if it has too few dates, and warn if it is short."""
    baseline = sorted({date for date in dates if date < baseline_end})
    if len(baseline) < MIN_BASELINE_OBSERVATIONS:
        text = tr(
            "Only {0} date(s) lie before {1}, and the baseline period needs at least {2}. Add earlier images, or set "
            "FROM later."
        )
        message = text.format(len(baseline), baseline_end, MIN_BASELINE_OBSERVATIONS)
        raise ChangeMapError(message, "too-few-baseline-dates")
    runner.note(tr("Baseline period: {0} to {1}, {2} dates").format(baseline[0], baseline[-1], len(baseline)))
    if (baseline_end - baseline[0]).days < _SHORT_BASELINE_DAYS:
        text = tr(
            "The baseline period before {0} covers less than a year, so a season that it lacks may show as change. "
            "Add earlier images, or set FROM later."
        )
        runner.warn(text.format(baseline_end), "short-baseline")


def _choose_baseline_end(dates: list[datetime.date]) -> datetime.date:
    """Return the first date after a baseline of the default length.

    A short series spends half of its dates on the baseline, or its first year if that is more, but no more than three
    quarters. The minimum number of baseline observations overrides these limits.
    """

    def count_within(years: int) -> int:
        return sum((date - dates[0]).days < years * DAYS_PER_YEAR for date in dates)

    preferred = max(count_within(_DEFAULT_BASELINE_YEARS), _DEFAULT_BASELINE_DATES)
    affordable = min(max(len(dates) // 2, count_within(1)), len(dates) * 3 // 4)
    baseline_length = max(min(preferred, affordable), MIN_BASELINE_OBSERVATIONS)
    return dates[min(baseline_length, len(dates) - 1)]
