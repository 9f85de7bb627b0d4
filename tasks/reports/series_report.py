"""Renders the HTML report of a time series, and plots and describes the series of a single pixel."""

from __future__ import annotations

import datetime
import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np

from ...core.base.messages import tr
from ...core.base.types import NODATA, Array
from ...core.legends import CHANGE_COLOUR, Legend
from ...core.metadata.bands import Role
from ...core.results import PixelSize, Summary
from ...core.series.mapping import SeriesStatistics
from ...core.series.series_model import UNKNOWN_DATE, PixelTimeSeries, as_yyyymmdd
from .detection_report import detection_headline
from .figures import BLUE, GREY, LIGHT_GREY, create_time_axes, figure_to_png, render_classes
from .map_figure import render_map_section
from .markup import figure, log_sections, render_page, section
from .provenance import Provenance

_PREFERRED_BANDS = Role.RED, Role.NIR, Role.SWIR_1  # For a pixel's plot, which has at most so many panels


def render_series_report(
    summary: Summary,
    statistics: SeriesStatistics,
    date_thumbnail: Array,
    pixel_metres: PixelSize | None,
    legend: Legend,
    provenance: Provenance,
) -> str:
    """Return the report's page: a map and table of the dates of change, two charts over time, and the log."""
    map_caption = tr("The date of each change. Light grey is unchanged.")
    area_caption = tr("Each change is counted on the date of its first changed observation.")
    clear_caption = tr(
        "A change can only be dated as precisely as clear observations allow. Grey dates are outside the monitoring "
        "period."
    )
    date_map = render_classes(_classify_dates(date_thumbnail, legend), legend)
    classes = _classify_dates(as_yyyymmdd(statistics.dates), legend)
    totals = np.bincount(classes, statistics.changed_areas, len(legend))
    areas = [(entry, area if pixel_metres else None) for entry, area in zip(legend[1:], totals[1:].tolist())]
    return render_page(
        provenance,
        detection_headline(summary, provenance),
        summary.warnings,
        render_map_section(date_map, pixel_metres, map_caption, areas, summary),
        section(tr("Changed area over time"), figure(_plot_changed_area(statistics), area_caption)),
        section(tr("Clear observations by date"), figure(_plot_clear_observations(statistics), clear_caption)),
        log_sections(summary.notes),
    )


def _classify_dates(yyyymmdd: Array, legend: Legend) -> Array:
    """Return the index of each date's class in the legend, or NODATA. Later dates fall into the last class."""
    classes = np.minimum(np.searchsorted([entry.last_date for entry in legend], yyyymmdd), len(legend) - 1)
    return np.where(yyyymmdd == UNKNOWN_DATE, NODATA, classes)


def _plot_changed_area(statistics: SeriesStatistics) -> bytes:
    """Plot the change on each date of the monitoring period and its running total, in hectares if areas are known."""
    has_areas = statistics.changed_areas.any()
    amounts = statistics.changed_areas / 10_000 if has_areas else statistics.changed_counts
    in_period = np.array([statistics.period.contains(date) for date in statistics.dates])
    dates = np.array(statistics.dates)[in_period]
    amounts = amounts[in_period]
    chart, (axes,) = create_time_axes(1, (9, 3))
    axes.fill_between(dates, np.cumsum(amounts), step="post", color=CHANGE_COLOUR, alpha=0.25, label=tr("Cumulative"))
    axes.vlines(dates, 0, amounts, color=CHANGE_COLOUR, label=tr("On that date"))
    axes.set(ylabel=tr("Hectares") if has_areas else tr("Pixels"), ylim=(0, None))
    axes.legend(frameon=False, loc="upper left")
    return figure_to_png(chart)


def _plot_clear_observations(statistics: SeriesStatistics) -> bytes:
    """Plot each date's clear pixels, as a percentage of those that are clear on any date."""
    percentages = 100 * statistics.clear_counts / statistics.observed_pixels
    colours = [BLUE if statistics.period.contains(date) else GREY for date in statistics.dates]
    chart, (axes,) = create_time_axes(1, (9, 2.4))
    axes.vlines(statistics.dates, 0, percentages, color=colours, linewidth=1)
    axes.set(ylabel=tr("Clear pixels, %"), ylim=(0, 102))
    return figure_to_png(chart)


def describe_pixel_series(series: PixelTimeSeries) -> str:
    """Return a line with the number of a pixel's observations, and a line for each of its breaks."""
    lines = [tr("{0} clear observations.").format(len(series.days))]
    for break_ in series.breaks:
        text = tr("{0} on {1}, confirmed on {2}. Change magnitude: {3:.1f} times the pixel's noise.")
        label = tr("Loss of vegetation") if break_.is_loss else tr("Break")
        line = text.format(label, break_.onset, break_.confirmation, break_.magnitude)
        lines.append(line if break_.is_mapped else tr("Not mapped: {0}").format(line))
    if not series.curves:
        lines.append(tr("Not analysed: too few of them lie in the baseline period or in the monitoring period."))
    elif not series.breaks:
        lines.append(tr("No break."))
    return "\n".join(lines)


def plot_pixel_series(series: PixelTimeSeries, inches: tuple[float, float], dpi: float = 100) -> bytes:
    """Return a PNG of a pixel's observations, harmonic models and breaks, in red, NIR and SWIR or its last bands."""
    roles = [band.role for band in series.bands]
    if set(_PREFERRED_BANDS) <= set(roles):
        bands = [roles.index(role) for role in _PREFERRED_BANDS]
    else:
        bands = list(range(len(roles)))[-len(_PREFERRED_BANDS) :]
    chart, panels = create_time_axes(len(bands), inches, dpi)
    for band, axes in zip(bands, panels):
        _plot_band(axes, series, band)
    handles, labels = panels[0].get_legend_handles_labels()
    entries = dict(zip(labels, handles))  # Each label once
    panels[0].legend(
        entries.values(), entries, frameon=False, fontsize=8, ncol=3, loc="lower left", bbox_to_anchor=(0, 1)
    )
    return figure_to_png(chart)


def _plot_band(axes: Any, series: PixelTimeSeries, band: int) -> None:
    """Draw the panel of the band with this index."""
    dates = _to_dates(series.days)
    axes.axvspan(*series.period, color=LIGHT_GREY, label=tr("Monitoring period"))
    axes.plot(dates, series.values[:, band], "x", color=GREY, markersize=3, alpha=0.6, label=tr("Observed"))
    axes.plot(dates, series.corrected[:, band], ".", color="black", markersize=4, label=tr("Anomaly-corrected"))
    for days, fitted in series.curves:
        axes.plot(_to_dates(days), fitted[:, band], color=BLUE, linewidth=1.2, label=tr("Harmonic model"))
    for break_ in series.breaks:
        if break_.is_mapped:
            axes.axvline(break_.onset, color=CHANGE_COLOUR, linestyle="-", label=tr("Break"))
        else:
            axes.axvline(break_.onset, color=GREY, linestyle="--", label=tr("Break, not mapped"))
    if len(dates) > 10:
        axes.set_ylim(*_choose_value_range(series, band))
    label = textwrap.fill(series.bands[band].label, 12, max_lines=2)
    axes.set_ylabel(label.replace("$", "\\$"), fontsize=8)  # matplotlib reads text between dollar signs as a formula.
    axes.tick_params(labelsize=8)


def _choose_value_range(series: PixelTimeSeries, band: int) -> tuple[float, float]:
    """Return axis limits that show the curves, the breaks and most observations. A few clouds would flatten those."""
    values = series.corrected[:, band]
    is_in_break = [
        any(break_.onset <= date <= break_.confirmation for break_ in series.breaks) for date in _to_dates(series.days)
    ]
    curves = [fitted[:, band] for _, fitted in series.curves]
    shown = np.hstack([np.percentile(values, (10, 90)), values[is_in_break], *curves])
    margin = 0.4 * np.ptp(shown) or 1
    return shown.min() - margin, shown.max() + margin


def _to_dates(days: Iterable[int]) -> list[datetime.date]:
    return [datetime.date.fromordinal(int(day)) for day in days]
