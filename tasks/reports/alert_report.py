"""Describes what a run of `monitor` has found, in a sentence and in a short HTML report."""

from __future__ import annotations

import datetime
from typing import NamedTuple

from ...core.base.messages import tr
from ...core.base.types import Array
from ...core.legends import detector_legend
from ...core.results import PixelSize, Summary
from ...core.series.alerts import Alert
from ...core.series.period import MonitoringPeriod
from .figures import render_classes
from .map_figure import render_map_section
from .markup import format_hectares, format_percent, log_sections, render_page, section, table
from .provenance import Provenance

UNSEEN_DAYS = 90


class AlertSummary(NamedTuple):
    """The outcome of a run.

    Attributes
    ----------
    summary, counts
        The areas and the log, and the number of pixels with each `Alert`.
    unseen_fraction
        The fraction of the monitored pixels that have no alert, and no clear observation in the last `UNSEEN_DAYS`.
    period, dates, new_dates
        The period monitored so far, the days of all its images and the baseline's, and those that this run has read.
    thumbnail, pixel_metres
        The alerts at a reduced size, and the size of its pixels if that is known.
    """

    summary: Summary
    counts: list[int]
    unseen_fraction: float
    period: MonitoringPeriod
    dates: list[datetime.date]
    new_dates: list[datetime.date]
    thumbnail: Array
    pixel_metres: PixelSize | None

    def area(self, alert: Alert) -> float | None:
        """Return the square metres with an alert, or None if the images have no CRS."""
        return None if self.summary.changed_area is None else self.summary.areas_by_class.get(alert, 0.0)

    def headline(self) -> str:
        """Say what is new, what is suspected and what was known, and up to which day."""

        def size(alert: Alert) -> str:
            area = self.area(alert)
            return tr("{0:,} pixels").format(self.counts[alert]) if area is None else format_hectares(area)

        text = tr("Newly confirmed: {0}. Provisional: {1}. Confirmed earlier: {2}. The latest image is of {3}.")
        sentence = text.format(size(Alert.NEW), size(Alert.PROVISIONAL), size(Alert.EARLIER), self.dates[-1])
        return sentence if self.new_dates else f"{tr('There was no new image.')} {sentence}"


def render_alert_report(alerts: AlertSummary, provenance: Provenance) -> str:
    """Return the report's page: the map with the area of each kind of alert, the images behind it, and the log."""
    legend = detector_legend("monitor")
    areas = [(legend[alert], alerts.area(alert)) for alert in (Alert.NEW, Alert.PROVISIONAL, Alert.EARLIER)]
    caption = tr("A provisional alert needs further images, and may be withdrawn. A confirmed one stays.")
    new_dates = alerts.new_dates
    rows = [
        (tr("Monitored since"), str(alerts.period.first)),
        (tr("Dates so far"), _describe_dates(alerts.dates)),
        (tr("Dates read by this run"), _describe_dates(new_dates) if new_dates else tr("none")),
        (tr("Without a clear view in the last {0} days").format(UNSEEN_DAYS), format_percent(alerts.unseen_fraction)),
    ]
    return render_page(
        provenance,
        alerts.headline(),
        alerts.summary.warnings,
        render_map_section(
            render_classes(alerts.thumbnail, legend), alerts.pixel_metres, caption, areas, alerts.summary
        ),
        section(tr("Observations"), table(rows)),
        log_sections(alerts.summary.notes),
    )


def _describe_dates(dates: list[datetime.date]) -> str:
    return str(dates[0]) if len(dates) == 1 else tr("{0}, from {1} to {2}").format(len(dates), dates[0], dates[-1])
