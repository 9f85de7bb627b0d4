"""The report of a series.

One pixel's story, as a figure and in words.
"""

from __future__ import annotations

import datetime
import textwrap
from collections.abc import Iterable

import numpy as np

from ...core.base.messages import tr
from ...core.base.types import Array
from ...core.metadata.bands import Role
from ...core.results import CHANGE_COLOUR, Summary
from ...core.series.mapping import SeriesStatistics
from ...core.series.period import DateClass
from ...core.series.series_model import NO_DATE, PixelTimeSeries, as_yyyymmdd
from . import figures
from .detection_report import detection_headline
from .figures import BLUE, GREY, LIGHT_GREY, create_time_axes, figure_to_png
from .markup import Html, figure, format_hectares, list_section, render_page, section, table, tag
from .provenance import Provenance


def render_series_report(
    summary: Summary, tally: SeriesStatistics, small_dates: Array, classes: list[DateClass], provenance: Provenance
) -> str:
    map_caption = tr(
        "The date of each change, in the colours of the table. Grey did not change, and white is not judged."
    )
    when = figure(figures.image_to_png(_date_picture(small_dates, classes)), map_caption), _table(tally, classes)
    area_caption = tr("Each change counts from its first changed observation.")
    clear_caption = tr(
        "Change can only be dated as closely as the ground is seen. The grey dates are outside the period."
    )
    return render_page(
        provenance,
        detection_headline(summary, provenance),
        summary.warnings,
        section(tr("Where and when"), tag("div", when[0], tag("div", when[1]), class_="gallery")),
        section(tr("Changed area over time"), figure(_area_over_time(tally), area_caption)),
        section(tr("Clear observations of each date"), figure(_clear_observations(tally), clear_caption)),
        list_section(tr("What was done and assumed"), summary.notes),
    )


def _class_of(numbers: Array, classes: list[DateClass]) -> Array:
    return np.minimum(np.searchsorted([entry.last_date for entry in classes], numbers), len(classes) - 1)


def _date_picture(dates: Array, classes: list[DateClass]) -> Array:
    colours = np.array(
        [[*bytes.fromhex(colour[1:]), 255] for colour in (*(entry.colour for entry in classes), LIGHT_GREY)]
    )
    picture = colours[np.where(dates > NO_DATE, _class_of(dates, classes), -1)] / 255
    return picture * (dates >= NO_DATE)[..., None]


def _table(tally: SeriesStatistics, classes: list[DateClass]) -> Html:
    places = _class_of(as_yyyymmdd(tally.dates), classes)
    pixels, areas = (
        np.bincount(places, amounts, len(classes)) for amounts in (tally.changed_counts, tally.changed_areas)
    )
    rows = [
        (
            tag("span", tag("span", "\u25a0 ", style=f"color: {entry.colour}"), entry.name),
            f"{count:,.0f}",
            format_hectares(area if tally.changed_areas.any() else None),
        )
        for entry, count, area in zip(classes, pixels, areas)
    ]
    return table(rows, (tr("When"), tr("Changed pixels"), tr("Area")))


def _area_over_time(tally: SeriesStatistics) -> bytes:
    amounts, unit = (
        (tally.changed_areas / 10_000, tr("Hectares"))
        if tally.changed_areas.any()
        else (tally.changed_counts, tr("Pixels"))
    )
    within = np.array([tally.period.contains(date) for date in tally.dates])
    dates = np.array(tally.dates)[within]
    chart, (axes,) = figures.create_time_axes(1, (9, 3))
    axes.fill_between(
        dates, np.cumsum(amounts[within]), step="post", color=CHANGE_COLOUR, alpha=0.25, label=tr("So far")
    )
    axes.vlines(dates, 0, amounts[within], color=CHANGE_COLOUR, label=tr("On that date"))
    axes.set(ylabel=unit, ylim=(0, None))
    axes.legend(frameon=False, loc="upper left")
    return figures.figure_to_png(chart)


def _clear_observations(tally: SeriesStatistics) -> bytes:
    chart, (axes,) = figures.create_time_axes(1, (9, 2.4))
    colours = [BLUE if tally.period.contains(date) else GREY for date in tally.dates]
    axes.vlines(
        tally.dates,
        0,
        100 * tally.clear_counts / (tally.analysed_pixels + tally.sparse_pixels),
        color=colours,
        linewidth=1,
    )
    axes.set(ylabel=tr("Clear pixels, %"), ylim=(0, 102))
    return figures.figure_to_png(chart)


_TELLING_BANDS = Role.RED, Role.NIR, Role.SWIR_1
_MOST_PANELS = 3


def describe_pixel_series(story: PixelTimeSeries) -> str:
    lines = [tr("{0} clear observations.").format(len(story.days))]
    for found in story.breaks:
        kind = tr("Loss of vegetation") if found.is_loss else tr("Break")
        line = tr("{0} on {1}, confirmed on {2}. It is {3:.1f} times the pixel's noise.").format(
            kind, found.onset, found.confirmation, found.magnitude
        )
        lines.append(line if found.is_mapped else tr("Not mapped: {0}").format(line))
    if not story.breaks:
        lines.append(tr("No break.") if story.curves else tr("Too few of them lie before or in the period to judge."))
    return "\n".join(lines)


def plot_pixel_series(story: PixelTimeSeries, inches: tuple[float, float], dpi: float = 100) -> bytes:
    """A pixel's observations, its usual years and its breaks, in its most telling bands."""
    roles = [band.role for band in story.bands]
    telling = [roles.index(role) for role in _TELLING_BANDS if role in roles]
    shown = telling if len(telling) == _MOST_PANELS else list(range(len(roles)))[-_MOST_PANELS:]
    chart, panels = create_time_axes(len(shown), inches, dpi)
    dates = _dates(story.days)
    is_evidence = [any(found.onset <= date <= found.confirmation for found in story.breaks) for date in dates]
    for band, axes in zip(shown, panels):
        axes.axvspan(*story.period, color=LIGHT_GREY, label=tr("Period"))
        axes.plot(dates, story.values[:, band], "x", color=GREY, markersize=3, alpha=0.6, label=tr("Observed"))
        axes.plot(
            dates, story.corrected[:, band], ".", color="black", markersize=4, label=tr("Corrected for the whole scene")
        )
        for days, values in story.curves:
            axes.plot(_dates(days), values[:, band], color=BLUE, linewidth=1.2, label=tr("Usual year"))
        for found in story.breaks:
            style = (CHANGE_COLOUR, "-", tr("Break")) if found.is_mapped else (GREY, "--", tr("Break, not mapped"))
            axes.axvline(found.onset, color=style[0], linestyle=style[1], label=style[2])
        if len(dates) > 10:  # A few clouds would flatten the rest.
            values = story.corrected[:, band]
            in_view = [
                np.percentile(values, (10, 90)),
                values[is_evidence],
                *(curve[:, band] for _, curve in story.curves),
            ]
            low, high = np.hstack(in_view).min(), np.hstack(in_view).max()
            margin = 0.4 * (high - low) or 1
            axes.set_ylim(low - margin, high + margin)
        axes.set_ylabel(textwrap.fill(story.bands[band].label, 12, max_lines=2).replace("$", "\\$"), fontsize=8)
        axes.tick_params(labelsize=8)
    entries = dict(zip(*panels[0].get_legend_handles_labels()[::-1]))
    panels[0].legend(
        entries.values(), entries, frameon=False, fontsize=8, ncol=3, loc="lower left", bbox_to_anchor=(0, 1)
    )
    return figure_to_png(chart)


def _dates(days: Iterable[int]) -> list[datetime.date]:
    return [datetime.date.fromordinal(int(day)) for day in days]
