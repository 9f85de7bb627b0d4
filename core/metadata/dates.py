"""Parse dates from the names of files and layers, from metadata, and from what the user types.

One name alone gives a date only in a format that cannot be mistaken (`date_in`). The names of a time series are read
together (`dates_in`), which also settles formats such as 01-02-2020, or a year without a day.
"""

from __future__ import annotations

import calendar
import datetime
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple, Optional

from ..base.messages import ChangeMapError, tr
from .names import parse_band_suffix

Dates = list[Optional[datetime.date]]

DATE_KEY = "CHANGEMAP_DATE"  # The tag of a layer that ChangeMap has made from a product

# Tags that are defined to hold the acquisition date. They outrank a date in the file's name.
_ACQUISITION_TAGS = (
    DATE_KEY, "ACQUISITIONDATETIME", "SENSING_TIME", "PRODUCT_START_TIME", "DATE_ACQUIRED", "RANGEBEGINNINGDATE",
    "NC_GLOBAL#time_coverage_start",
)  # fmt: skip
# Patterns for other tags that may hold it, the likeliest first, and for tags that hold some other date.
_LIKELY_TAGS = r"acqui|sensing|observ|captur", r"time_?start|start_?(date|time)|^netcdf_dim_", r"date|time"
_UNRELATED_TAGS = r"process|generat|creat|produc|modif|updat|ingest|publi|export|tifftag|calibrat|_values|_def|#"

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_YEAR, _GAP = r"(?P<year>19[7-9]\d|20[0-6]\d)", r"[-_./: ]"
_NAMED_MONTH = rf"(?<![a-z])(?P<month>{'|'.join(_MONTHS)})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?(?![a-z])"
_DAY_OF_YEAR = r"(?P<day_of_year>\d{3})"
_CLOCK = r"(?:(?:[01]\d|2[0-3])(?:[0-5]\d(?:[0-5]\d(?:\d{3})?)?)?)?"
_UNIT_DAYS = {"day": 1, "hour": 1 / 24, "minute": 1 / 1440, "second": 1 / 86400, "millisecond": 1 / 86_400_000}
_NAMES_PER_DATE = 2  # More names with other numbers in them tell a part of the year, in a way that is not known.

_UNAMBIGUOUS_DAYS = (
    r"(?<!\d)(?P<year>(?:19|20)\d\d)-?(?P<month>\d\d)-?(?P<day>\d\d)(?!\d)",
    rf"(?:doy|\bA|(?<!\d)(?=\d{{7}}T\d))(?P<year>(?:19|20)\d\d){_DAY_OF_YEAR}(?:\d{{6}})?(?!\d)",
)
_DAYS = (
    rf"l[cemot]\d{{7}}{_YEAR}{_DAY_OF_YEAR}(?=[a-z]{{3}}\d\d|\b|_)",  # Landsat's old scene id, after path and row
    rf"{_YEAR}(?P<gap>{_GAP})(?P<month>\d\d?)(?P=gap)(?P<day>\d\d?)(?!k?m(?![a-z]))",  # Not a pixel size
    rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d){_CLOCK}",
    rf"{_YEAR}{_GAP}?{_NAMED_MONTH}{_GAP}?(?P<day>\d\d?)",
    rf"(?P<day>\d\d?){_GAP}?{_NAMED_MONTH}{_GAP}?{_YEAR}",
    rf"{_NAMED_MONTH}{_GAP}?(?P<day>\d\d?),?{_GAP}{_YEAR}",
    rf"{_YEAR}{_DAY_OF_YEAR}(?:\d{{6}})?",
)
_LOOSE_DAYS = (rf"{_YEAR}{_GAP}?(?:doy|d|{_GAP}){_GAP}?{_DAY_OF_YEAR}(?![a-z])",)  # It may be a mere counter.
_DAY_FIRST = rf"(?P<day>\d\d?){_GAP}(?P<month>\d\d?){_GAP}{_YEAR}", rf"(?P<day>\d\d)(?P<month>\d\d){_YEAR}"
_MONTH_FIRST = rf"(?P<month>\d\d?){_GAP}(?P<day>\d\d?){_GAP}{_YEAR}", rf"(?P<month>\d\d)(?P<day>\d\d){_YEAR}"
_PARTS_OF_YEARS = (
    (rf"{_YEAR}{_GAP}?{_NAMED_MONTH}", rf"{_NAMED_MONTH}{_GAP}?{_YEAR}", rf"{_YEAR}{_GAP}?q(?P<quarter>[1-4])"),
    (rf"{_YEAR}(?:{_GAP}?(?:m|month)?(?=\d\d)|{_GAP})(?P<month>\d\d?)(?!k?m(?![a-z]))",),
    (rf"(?P<month>\d\d){_GAP}?(?:year)?{_YEAR}",),
)


class ParsedDates(NamedTuple):
    """The dates that one way of reading gives, and what to tell the user of it."""

    dates: Dates
    message: str = ""
    is_ambiguous: bool = False
    has_days: bool = True


def parse_date(text: str) -> datetime.date | None:
    """Return the first date in a text, or None if it has none in an unambiguous format.

    The formats are 20221005 and 2022-10-05, and failing those the day of the year: 2022278T1154, A2022278, doy2022278.
    """
    for pattern in _UNAMBIGUOUS_DAYS:
        for match in re.finditer(pattern, text):
            with suppress(ValueError):
                return _date_of(match.groupdict())
    return None


def parse_acquisition_date(tags: Mapping[str, str]) -> datetime.date | None:
    """Return the date in a raster's standard acquisition tags, such as SENSING_TIME, or None."""
    return parse_date(" ".join(tags.get(key, "") for key in _ACQUISITION_TAGS))


def infer_date_from_tags(tags: Mapping[str, str], file_tags: Mapping[str, str]) -> datetime.date | None:
    """Return the date in the tag whose name best suggests an acquisition time, or None.

    `tags` are those of a file or of one of its layers. NetCDF counts a layer's time in units that `file_tags` give.
    """
    candidates = [key for key in sorted(tags) if not re.search(_UNRELATED_TAGS, key.lower())]
    ranked = [key for pattern in _LIKELY_TAGS for key in candidates if re.search(pattern, key.lower())]
    for key in ranked:
        units = file_tags.get(key.removeprefix("NETCDF_DIM_") + "#units", "")
        if date := parse_tag_date(tags[key], units):
            return date
    return None


def parse_user_date(given: object, name: str, is_end: bool = False) -> datetime.date | None:
    """Parse the value of the parameter `name`, which is a date or its ISO text. Return None if it is empty.

    A year or a month stands for its first day, or with `is_end` for its last.
    """
    text = "" if given is None else str(given).strip()
    if not text:
        return None
    if match := re.fullmatch(r"(\d{4})(?:[-/.]?(\d\d?)(?:[-/.]?(\d\d?)(?:[T ].*)?)?)?", text):
        with suppress(ValueError):
            year = int(match[1])
            month = int(match[2] or (12 if is_end else 1))
            _, last_day = calendar.monthrange(year, month)
            day = int(match[3] or (last_day if is_end else 1))
            return datetime.date(year, month, day)
    message = tr("{0} must be a date such as 2020-01-31, not '{1}'.").format(name, text)
    raise ChangeMapError(message, "invalid-date")


def parse_series_dates(names: Sequence[str]) -> ParsedDates:
    """None for a name without a date. One that all names share beside another, as an export's, is passed over."""
    by_day = _spelling_of_days(names)
    has_several_days = len(set(filter(None, by_day.dates))) > 1
    return by_day if has_several_days else _spelling_without_days(names) or by_day


def _spelling_of_days(names: Sequence[str]) -> ParsedDates:
    usual = _date_of_each(names, _DAYS)
    day_first, month_first = (_date_of_each(names, (*order, *_DAYS)) for order in (_DAY_FIRST, _MONTH_FIRST))
    if _counts(usual) >= max(_counts(day_first), _counts(month_first)):
        return ParsedDates(usual)
    if _counts(month_first) > _counts(day_first):
        return ParsedDates(month_first, tr("The dates are read as month, day and year."))
    if _counts(month_first) < _counts(day_first) or month_first == day_first:
        return ParsedDates(day_first, tr("The dates are read as day, month and year."))
    text = tr("The dates are read as day, month and year, but the month may come first. Write them as 2020-01-31.")
    return ParsedDates(day_first, text, is_ambiguous=True)


def _spelling_without_days(names: Sequence[str]) -> ParsedDates | None:
    """So few digits are a date only if most names have them, and they differ."""
    candidates = [_date_of_each(names, patterns) for patterns in (*_PARTS_OF_YEARS, [_YEAR])]
    dates = max(candidates, key=lambda dates: _counts(dates)[::-1])
    numberings = {tuple(re.findall(r"\d+", name.replace(parse_band_suffix(name), ""))) for name in names}
    found, distinct = _counts(dates)
    if found > len(names) / 2 and distinct > 2 and len(numberings) <= _NAMES_PER_DATE * distinct:
        text = tr("The names give no day, so each image is dated to the start of its month, quarter or year.")
        return ParsedDates(dates, text, has_days=False)
    return None


def parse_tag_date(value: str, units: str = "") -> datetime.date | None:
    """From a metadata value: a date, a count of `units` such as "days since 1970-01-01", or Unix time."""
    counting = re.match(
        rf"({'|'.join(_UNIT_DAYS)})s? since (\d{{1,4}})-(\d\d?)-(\d\d?)(?:[ t](\d+):(\d+))?", units.strip().lower()
    )
    with suppress(ValueError, OverflowError):
        if counting:
            year, month, day, hour, minute = (int(part or 0) for part in counting.groups()[1:])
            since = datetime.timedelta(float(value) * _UNIT_DAYS[counting[1]] + 1e-6)
            return (datetime.datetime(year, month, day, hour, minute) + since).date()
    if found := next(_dates_matching(value, _DAYS), None):
        return found
    if re.fullmatch(r"\d{9,10}(\d{3})?(\.\d*)?", value.strip()):  # In seconds or, from Earth Engine, in milliseconds
        return parse_tag_date(value, f"{'milli' * (float(value) > 1e10)}seconds since 1970-01-01")
    return None


def _counts(dates: Dates) -> tuple[int, int]:
    """How many are found, and how many of those differ."""
    found = list(filter(None, dates))
    return len(found), len(set(found))


def _date_of_each(names: Sequence[str], patterns: Sequence[str]) -> Dates:
    every = [list(dict.fromkeys(_dates_matching(name, patterns))) for name in names]
    dated = [set(dates) for dates in every if dates]
    shared = set.intersection(*dated) if len(dated) > 2 else set()
    return [min(dates, key=lambda date: date in shared, default=None) for dates in every]


def _dates_matching(name: str, patterns: Sequence[str]) -> Iterator[datetime.date]:
    """From left to right: the day of taking comes before that of processing."""
    for alike in patterns, _LOOSE_DAYS:
        matches = (
            match for pattern in alike for match in re.finditer(rf"(?<!\d)(?=(?:{pattern})(?!\d))", name.lower())
        )
        for match in sorted(matches, key=lambda match: match.start()):
            with suppress(ValueError):
                yield _date_of(match.groupdict())


def _date_of(parts: dict[str, str]) -> datetime.date:
    if "day_of_year" in parts:
        return datetime.datetime.strptime(parts["year"] + parts["day_of_year"], "%Y%j").date()
    month = parts.get("month") or str(3 * int(parts.get("quarter", 1)) - 2)
    number = _MONTHS.index(month) + 1 if month in _MONTHS else int(month)
    return datetime.date(int(parts["year"]), number, int(parts.get("day", 1)))
