"""The kinds of event that can be mapped from a place and a date, and which dates suit the images of each."""

from __future__ import annotations

import datetime
from dataclasses import dataclass
from typing import NamedTuple

from ...core.base.messages import ChangeMapError, tr
from ...core.methods.auto.automatic import Auto
from ...core.methods.events.detectors import Burn, EventMethod, Flood, VegetationLoss
from ...rasters.stac.missions import LANDSAT_L2, SENTINEL_1_RTC, SENTINEL_2_L2A, Mission

_DAYS_PER_YEAR = 365.25
# An older image lengthens the period that is mapped. So a year of age costs as much as being a month out of season.
_AGE_PENALTY = 1 / 12


class DateRange(NamedTuple):
    """A range of local dates, with both ends included."""

    first: datetime.date
    last: datetime.date

    def check(self) -> None:
        """Reject a range that begins in the future, or ends before it begins."""
        if self.first > datetime.date.today():
            raise ChangeMapError(tr("The first day ({0}) lies in the future.").format(self.first), "date-in-the-future")
        if self.last < self.first:
            text = tr("The last day ({1}) lies before the first day ({0}). Swap or correct them.")
            raise ChangeMapError(text.format(*self), "dates-out-of-order")


class EventKind(NamedTuple):
    """One kind of event, with how long before its first day and after its last day its images are sought."""

    method: type[EventMethod] | type[Auto]
    max_days_before: int
    max_days_after: int
    prefers_same_season: bool = False


FLOOD_EVENT = EventKind(Flood, 90, 30)
EVENT_KINDS = (  # In the order of the options of EVENT
    EventKind(Burn, 90, 90),
    FLOOD_EVENT,
    EventKind(VegetationLoss, 400, 180, prefers_same_season=True),
    EventKind(Auto, 400, 180, prefers_same_season=True),
)


@dataclass(frozen=True)
class Event:
    """An event with its first and last day. `source` is the mission that the user chose, or None for automatic."""

    kind: EventKind
    start: datetime.date
    end: datetime.date
    source: Mission | None = None

    def __post_init__(self) -> None:
        DateRange(self.start, self.end).check()
        if self.end > datetime.date.today():
            text = tr("{0} lies in the future. For an event that still goes on, give a recent day as its last.")
            raise ChangeMapError(text.format(self.end), "date-in-the-future")
        if self.source and self.source.is_radar and self.kind.method not in (Flood, Auto):
            text = tr("Fires and vegetation loss need optical images. Choose another source than Sentinel-1.")
            raise ChangeMapError(text, "optical-images-required")
        if not self.missions:
            raise too_early_error(self.source or LANDSAT_L2)

    @property
    def is_flood(self) -> bool:
        return self.kind is FLOOD_EVENT

    @property
    def missions(self) -> list[Mission]:
        """The missions to try, the preferred one first."""
        automatic = [SENTINEL_2_L2A, SENTINEL_1_RTC, LANDSAT_L2] if self.is_flood else [SENTINEL_2_L2A, LANDSAT_L2]
        return [mission for mission in ([self.source] if self.source else automatic) if mission.first_day < self.start]

    @property
    def dates_before(self) -> DateRange:
        """The dates that may show the ground before the event."""
        return DateRange(_add_days(self.start, -self.kind.max_days_before), _add_days(self.start, -1))

    @property
    def dates_after(self) -> DateRange:
        """The dates that may show the event's whole effect.

        A flood must be seen while it lasts, and any other event when it is over. Neither can be told from an image of
        the first day, which may have been taken before the event began.
        """
        first = _add_days(self.start if self.is_flood else self.end, 1)
        return DateRange(first, _add_days(self.end, self.kind.max_days_after))

    def distance_before(self, day: datetime.date, after_day: datetime.date) -> float:
        """Return how many days an earlier image is from its ideal date.

        That is the event's first day, or for an event that prefers the same season, the anniversary of `after_day`.
        """
        days_early = (self.start - day).days
        if not self.kind.prefers_same_season:
            return days_early
        season = (after_day - day).days % _DAYS_PER_YEAR
        return min(season, _DAYS_PER_YEAR - season) + _AGE_PENALTY * days_early

    def distance_after(self, day: datetime.date) -> int:
        """Return how many days a later image is from the start of a flood, or from the end of another event."""
        return (day - self.dates_after.first).days + 1


def too_early_error(mission: Mission) -> ChangeMapError:
    """Return the error for dates before a mission's first images."""
    text = tr("There are no {0} images from before {1}. Check the dates, or choose another source.")
    return ChangeMapError(text.format(mission.name, mission.first_day), "before-first-images")


def _add_days(day: datetime.date, days: int) -> datetime.date:
    return day + datetime.timedelta(days=days)
