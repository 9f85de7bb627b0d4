"""Class names and colours. The colours, Okabe and Ito's and Paul Tol's, suit colour-blind readers.

The colours of a raster of dates.
"""

from __future__ import annotations

import numpy as np

from ..core.base.messages import tr
from ..core.methods.events.detectors import Burn, Flood
from ..core.methods.luminancesaturation import LuminanceSaturation
from ..core.methods.method import Method
from ..core.results import CHANGE_COLOUR
from ..core.series.period import DateClass, MonitoringPeriod
from ..rasters.geotiff import LegendEntry

_DISTINCT = (
    "#d55e00", "#0072b2", "#009e73", "#f0e442", "#cc79a7", "#56b4e9",
    "#e69f00", "#332288", "#882255", "#999933", "#44aa99", "#555555",
)  # fmt: skip


def change_legend() -> list[LegendEntry]:
    return [LegendEntry(tr("Unchanged"), ""), LegendEntry(tr("Changed"), CHANGE_COLOUR)]


def categorical_legend(names: list[str]) -> list[LegendEntry]:
    """No change, and then a class for each name."""
    return [LegendEntry(tr("Unchanged"), ""), *map(LegendEntry, names, _DISTINCT)]


def method_legend(method: type[Method]) -> list[LegendEntry]:
    """A method's finer classes, if it has any."""
    legends = {LuminanceSaturation: _joint_legend, Burn: _severity_legend, Flood: _water_legend}
    return next((legend() for kind, legend in legends.items() if issubclass(method, kind)), [])


def _severity_legend() -> list[LegendEntry]:
    return [
        LegendEntry(tr("Not burnt"), ""),
        LegendEntry(tr("Very low severity"), "#ffffb2"),
        LegendEntry(tr("Low severity"), "#fecc5c"),
        LegendEntry(tr("Moderate-low severity"), "#fd8d3c"),
        LegendEntry(tr("Moderate-high severity"), "#e31a1c"),
        LegendEntry(tr("High severity"), "#67001f"),
    ]


def _water_legend() -> list[LegendEntry]:
    names = tr("Dry"), tr("Lasting water"), tr("New water"), tr("Water that has gone")
    return list(map(LegendEntry, names, ("", "#332288", "#56b4e9", "#e69f00")))


def _joint_legend() -> list[LegendEntry]:
    """The nine classes of luminance and saturation."""
    luminance = tr("Same luminance"), tr("Darker"), tr("Brighter")
    saturation = tr("same saturation"), tr("less saturated"), tr("more saturated")
    colours = "", "#dddddd", "#eeeebb", "#bbccee", "#0072b2", "#009e73", "#ffcccc", "#d55e00", "#e69f00"
    return list(map(LegendEntry, (f"{first}, {second}" for first in luminance for second in saturation), colours))


def agreement_legend(detectors: int) -> list[LegendEntry]:
    """From pale where one detector finds change to dark where all do."""
    ramp = np.array([[254, 227, 145], [236, 112, 20], [102, 37, 6]])
    levels = np.linspace(2, 0, detectors)[::-1]
    colours = np.transpose([np.interp(levels, range(3), channel) for channel in ramp.T]).astype(np.uint8)
    names = (tr("{0} of {1} detectors").format(count, detectors) for count in range(1, detectors + 1))
    return [
        LegendEntry(tr("No detector"), ""),
        *(LegendEntry(name, "#" + rgb.tobytes().hex()) for name, rgb in zip(names, colours)),
    ]


_MAX_LEGEND_MONTHS = 24
_DATE_RAMP = ("#3b0f70", "#2166ac", "#1b9e77", "#e6ab02", "#d7301f")  # From early to late


def date_legend(period: MonitoringPeriod) -> list[DateClass]:
    """By month for a short period, else by year."""
    first, last = (12 * day.year + day.month - 1 for day in period)
    if last - first < _MAX_LEGEND_MONTHS:
        months = [(month // 12, month % 12 + 1) for month in range(first, last + 1)]
        spans = [(f"{year}-{month:02}", year * 10_000 + month * 100 + 31) for year, month in months]
    else:
        spans = [(str(year), year * 10_000 + 1231) for year in range(period.first.year, period.last.year + 1)]
    return [DateClass(name, end, colour) for (name, end), colour in zip(spans, _interpolate_date_ramp(len(spans)))]


def _interpolate_date_ramp(count: int) -> list[str]:
    stops = np.array([list(bytes.fromhex(stop[1:])) for stop in _DATE_RAMP])
    places = np.linspace(0, len(_DATE_RAMP) - 1, count)
    channels = [np.interp(places, range(len(_DATE_RAMP)), channel) for channel in stops.T]
    return ["#" + colour.tobytes().hex() for colour in np.transpose(channels).round().astype(np.uint8)]
