"""The colours of a raster of dates."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .settings import Period

_MOST_MONTHS = 24
_RAMP = ("#3b0f70", "#2166ac", "#1b9e77", "#e6ab02", "#d7301f")  # From early to late


class DateClass(NamedTuple):
    """A year or a month. `last` is at least its last day as YYYYMMDD."""

    name: str
    last: int
    colour: str


def date_classes(period: Period) -> list[DateClass]:
    """By month for a short period, else by year."""
    first, last = (12 * day.year + day.month - 1 for day in period)
    if last - first < _MOST_MONTHS:
        months = [(month // 12, month % 12 + 1) for month in range(first, last + 1)]
        spans = [(f"{year}-{month:02}", year * 10_000 + month * 100 + 31) for year, month in months]
    else:
        spans = [(str(year), year * 10_000 + 1231) for year in range(period.first.year, period.last.year + 1)]
    return [DateClass(name, end, colour) for (name, end), colour in zip(spans, _ramp_colours(len(spans)))]


def _ramp_colours(count: int) -> list[str]:
    stops = np.array([list(bytes.fromhex(stop[1:])) for stop in _RAMP])
    places = np.linspace(0, len(_RAMP) - 1, count)
    channels = [np.interp(places, range(len(_RAMP)), channel) for channel in stops.T]
    return ["#" + colour.tobytes().hex() for colour in np.transpose(channels).round().astype(np.uint8)]
