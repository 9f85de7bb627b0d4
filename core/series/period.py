"""What the user asks of a series, and the period that follows from it."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..base.messages import ChangeMapError, tr
from ..base.runner import Runner
from ..base.validation import check_number

DAYS_PER_YEAR = 365.25  # Days
MIN_BASELINE_OBSERVATIONS, MIN_PERIOD_OBSERVATIONS = 6, 2  # Clear observations, without which a pixel is not judged
SENSITIVITY_LIMITS = 0.0, 100.0
_DEFAULT_BASELINE_YEARS, _DEFAULT_BASELINE_DATES = 4, 24  # The history, where no start is given


@dataclass(frozen=True)
class SeriesSettings:
    """Change is sought from `start` to `end`. With `scene_wide`, what the whole scene does is no change."""

    start: datetime.date | None = None
    end: datetime.date | None = None
    loss_only: bool = False
    sensitivity: float = 50.0
    scene_wide: bool = True

    def __post_init__(self) -> None:
        check_number("sensitivity", self.sensitivity, *SENSITIVITY_LIMITS)
        if self.start and self.end and self.start > self.end:
            text = tr("The period ends on {1} (TO), before it starts on {0} (FROM). Swap them.")
            raise ChangeMapError(text.format(self.start, self.end), "reversed-period")

    @property
    def threshold_factor(self) -> float:
        """What the least departure is multiplied by: from 2 at a sensitivity of 0 to a half at 100."""
        return float(2 ** ((50 - self.sensitivity) / 50))


class MonitoringPeriod(NamedTuple):
    """The first and last day on which a change may begin. The dates before it are the history."""

    first: datetime.date
    last: datetime.date

    @classmethod
    def from_dates(cls, dates: Sequence[datetime.date], settings: SeriesSettings, runner: Runner) -> MonitoringPeriod:
        """Refuses dates that leave too little to learn from, or to look at."""
        dates = sorted(set(dates))
        if len(dates) < MIN_BASELINE_OBSERVATIONS + MIN_PERIOD_OBSERVATIONS:
            text = tr(
                "There are only {0} date(s), and a series needs at least {1}: better some dozens, over two years or "
                "more. Add images, or compare two dates with the automatic detector."
            )
            raise ChangeMapError(
                text.format(len(dates), MIN_BASELINE_OBSERVATIONS + MIN_PERIOD_OBSERVATIONS), "too-few-dates"
            )
        last = settings.end or dates[-1]
        period = cls(settings.start or _choose_default_start([day for day in dates if day <= last] or dates), last)
        history, within = [day for day in dates if day < period.first], [day for day in dates if period.contains(day)]
        if len(within) < MIN_PERIOD_OBSERVATIONS:
            text = tr(
                "The period from {0} to {1} holds {2} image date(s), and needs at least {3}. The images run from {4} "
                "to {5}. Change FROM and TO, or add images."
            )
            shown_end = max(period) if settings.end is None else last
            raise ChangeMapError(
                text.format(period.first, shown_end, len(within), MIN_PERIOD_OBSERVATIONS, dates[0], dates[-1]),
                "too-few-period-dates",
            )
        if len(history) < MIN_BASELINE_OBSERVATIONS:
            text = tr(
                "Only {0} date(s) lie before {1}, and the usual year is learned from at least {2}. Add earlier images, "
                "or set FROM later. Left empty, it follows the first years of the images."
            )
            raise ChangeMapError(
                text.format(len(history), period.first, MIN_BASELINE_OBSERVATIONS), "too-few-baseline-dates"
            )
        period._describe(history, within, runner)
        return period

    def _describe(self, history: list[datetime.date], within: list[datetime.date], runner: Runner) -> None:
        text = tr("The usual year is learned from {0} dates, {1} to {2}. Change is sought in {3} dates, {4} to {5}.")
        runner.note(text.format(len(history), history[0], history[-1], len(within), *self))
        if (self.first - history[0]).days < 0.9 * DAYS_PER_YEAR:
            text = tr(
                "The images before {0} cover less than a year, so a season that they lack may show as change. Add "
                "earlier images, or set FROM later."
            )
            runner.warn(text.format(self.first), "short-baseline")

    def contains(self, day: datetime.date) -> bool:
        return self.first <= day <= self.last

    def is_date_needed(self, day: datetime.date) -> bool:
        """The year after it can still confirm a change that began in it."""
        return (day - self.last).days <= DAYS_PER_YEAR


def _choose_default_start(dates: list[datetime.date]) -> datetime.date:
    """Four years and two dozen dates. A short series gives half of its dates, but a year if that leaves any."""

    def count_within(years: int) -> int:
        return sum((day - dates[0]).days < years * DAYS_PER_YEAR for day in dates)

    wanted = max(count_within(_DEFAULT_BASELINE_YEARS), _DEFAULT_BASELINE_DATES)
    affordable = min(max(len(dates) // 2, count_within(1)), len(dates) * 3 // 4)
    history = max(min(wanted, affordable), MIN_BASELINE_OBSERVATIONS)
    return dates[min(history, len(dates) - 1)]


class DateClass(NamedTuple):
    """A year or a month. `last` is at least its last day as YYYYMMDD."""

    name: str
    last_date: int
    colour: str
