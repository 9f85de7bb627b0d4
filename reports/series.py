"""The report of a series."""

from __future__ import annotations

import numpy as np

from ..core.base.messages import tr
from ..core.base.scene import Array
from ..core.results import CHANGE_COLOUR, Summary
from ..core.series.legend import DateClass
from ..core.series.model import NO_DATE, as_yyyymmdd
from ..core.series.tally import Tally
from . import figures
from .detection import headline
from .figures import BLUE, GREY, PALE
from .page import Html, figure, hectares, log_section, page, section, table, tag
from .provenance import Provenance


def series_report(
    summary: Summary, tally: Tally, small_dates: Array, classes: list[DateClass], provenance: Provenance
) -> str:
    map_caption = tr(
        "The date of each change, in the colours of the table. Grey did not change, and white is not judged."
    )
    when = figure(figures.png(_date_picture(small_dates, classes)), map_caption), _table(tally, classes)
    area_caption = tr("Each change counts from its first changed observation.")
    clear_caption = tr(
        "Change can only be dated as closely as the ground is seen. The grey dates are outside the period."
    )
    return page(
        provenance,
        headline(summary, provenance),
        summary.warnings,
        section(tr("Where and when"), tag("div", when[0], tag("div", when[1]), class_="gallery")),
        section(tr("Changed area over time"), figure(_area_over_time(tally), area_caption)),
        section(tr("Clear observations of each date"), figure(_clear_observations(tally), clear_caption)),
        log_section(tr("What was done and assumed"), summary.notes),
    )


def _class_of(numbers: Array, classes: list[DateClass]) -> Array:
    return np.minimum(np.searchsorted([entry.last for entry in classes], numbers), len(classes) - 1)


def _date_picture(dates: Array, classes: list[DateClass]) -> Array:
    colours = np.array([[*bytes.fromhex(colour[1:]), 255] for colour in (*(entry.colour for entry in classes), PALE)])
    picture = colours[np.where(dates > NO_DATE, _class_of(dates, classes), -1)] / 255
    return picture * (dates >= NO_DATE)[..., None]


def _table(tally: Tally, classes: list[DateClass]) -> Html:
    places = _class_of(as_yyyymmdd(tally.dates), classes)
    pixels, areas = (np.bincount(places, amounts, len(classes)) for amounts in (tally.changed, tally.area))
    rows = [
        (
            tag("span", tag("span", "\u25a0 ", style=f"color: {entry.colour}"), entry.name),
            f"{count:,.0f}",
            hectares(area if tally.area.any() else None),
        )
        for entry, count, area in zip(classes, pixels, areas)
    ]
    return table(rows, (tr("When"), tr("Changed pixels"), tr("Area")))


def _area_over_time(tally: Tally) -> bytes:
    amounts, unit = (tally.area / 10_000, tr("Hectares")) if tally.area.any() else (tally.changed, tr("Pixels"))
    within = np.array([tally.period.holds(date) for date in tally.dates])
    dates = np.array(tally.dates)[within]
    chart, (axes,) = figures.time_chart(1, (9, 3))
    axes.fill_between(
        dates, np.cumsum(amounts[within]), step="post", color=CHANGE_COLOUR, alpha=0.25, label=tr("So far")
    )
    axes.vlines(dates, 0, amounts[within], color=CHANGE_COLOUR, label=tr("On that date"))
    axes.set(ylabel=unit, ylim=(0, None))
    axes.legend(frameon=False, loc="upper left")
    return figures.as_png(chart)


def _clear_observations(tally: Tally) -> bytes:
    chart, (axes,) = figures.time_chart(1, (9, 2.4))
    colours = [BLUE if tally.period.holds(date) else GREY for date in tally.dates]
    axes.vlines(tally.dates, 0, 100 * tally.clear / (tally.judged + tally.seldom_seen), color=colours, linewidth=1)
    axes.set(ylabel=tr("Clear pixels, %"), ylim=(0, 102))
    return figures.as_png(chart)
