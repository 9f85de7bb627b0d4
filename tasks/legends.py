"""The class names and colours of the output rasters.

The categorical colours are Okabe and Ito's and Paul Tol's, which suit colour-blind readers. A class whose colour is
empty is transparent.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..core.base.messages import tr
from ..core.base.types import Array
from ..core.methods.events.detectors import Burn, Flood
from ..core.methods.luminancesaturation import LuminanceSaturation
from ..core.methods.method import Method
from ..core.results import CHANGE_COLOUR, DateClass
from ..core.series.period import MonitoringPeriod
from ..rasters.geotiff import LegendEntry

_CATEGORICAL_COLOURS = (
    "#d55e00", "#0072b2", "#009e73", "#f0e442", "#cc79a7", "#56b4e9",
    "#e69f00", "#332288", "#882255", "#999933", "#44aa99", "#555555",
)  # fmt: skip
_AGREEMENT_RAMP = ("#fee391", "#ec7014", "#662506")  # From one detector to all
_DATE_RAMP = ("#3b0f70", "#2166ac", "#1b9e77", "#e6ab02", "#d7301f")  # From early to late
_MAX_LEGEND_MONTHS = 24


def change_legend() -> list[LegendEntry]:
    """Return the legend of a binary change map."""
    return [LegendEntry(tr("Unchanged"), ""), LegendEntry(tr("Changed"), CHANGE_COLOUR)]


def categorical_legend(names: list[str]) -> list[LegendEntry]:
    """Return a legend of the unchanged class, followed by a distinctly coloured class for each name."""
    return [LegendEntry(tr("Unchanged"), ""), *map(LegendEntry, names, _CATEGORICAL_COLOURS)]


def method_legend(method: type[Method]) -> list[LegendEntry]:
    """Return the legend of a method's class raster, or an empty list if it has none."""
    if issubclass(method, LuminanceSaturation):
        return _luminance_saturation_legend()
    if issubclass(method, Burn):
        return _severity_legend()
    if issubclass(method, Flood):
        return _water_legend()
    return []


def _severity_legend() -> list[LegendEntry]:
    """Return the classes of burn severity."""
    return [
        LegendEntry(tr("Not burnt"), ""),
        LegendEntry(tr("Very low severity"), "#ffffb2"),
        LegendEntry(tr("Low severity"), "#fecc5c"),
        LegendEntry(tr("Moderate-low severity"), "#fd8d3c"),
        LegendEntry(tr("Moderate-high severity"), "#e31a1c"),
        LegendEntry(tr("High severity"), "#67001f"),
    ]


def _water_legend() -> list[LegendEntry]:
    """Return the classes of a flood map: water on neither date, on both, only after, and only before."""
    return [
        LegendEntry(tr("Dry"), ""),
        LegendEntry(tr("Permanent water"), "#332288"),
        LegendEntry(tr("New water"), "#56b4e9"),
        LegendEntry(tr("Receded water"), "#e69f00"),
    ]


def _luminance_saturation_legend() -> list[LegendEntry]:
    """Return the nine combinations of change in luminance and change in saturation."""
    luminances = tr("Same luminance"), tr("Darker"), tr("Brighter")
    saturations = tr("same saturation"), tr("less saturated"), tr("more saturated")
    names = [f"{luminance}, {saturation}" for luminance in luminances for saturation in saturations]
    colours = "", "#dddddd", "#eeeebb", "#bbccee", "#0072b2", "#009e73", "#ffcccc", "#d55e00", "#e69f00"
    return list(map(LegendEntry, names, colours))


def agreement_legend(detectors: int) -> list[LegendEntry]:
    """Return a legend that runs from pale where one detector finds change to dark where all do."""
    # Spaced from the dark end, so that a single detector gets the darkest colour
    positions = np.linspace(len(_AGREEMENT_RAMP) - 1, 0, detectors)[::-1]
    colours = _to_hex(_interpolate_ramp(_AGREEMENT_RAMP, positions))
    names = [tr("{0} of {1} detectors").format(count, detectors) for count in range(1, detectors + 1)]
    return [LegendEntry(tr("No detector"), ""), *map(LegendEntry, names, colours)]


def date_legend(period: MonitoringPeriod) -> list[DateClass]:
    """Return the classes of a raster of YYYYMMDD dates: months for a period of up to 24 months, and else years."""
    first_month, last_month = (12 * day.year + day.month - 1 for day in period)
    if last_month - first_month < _MAX_LEGEND_MONTHS:
        months = [(month // 12, month % 12 + 1) for month in range(first_month, last_month + 1)]
        spans = [(f"{year}-{month:02}", year * 10_000 + month * 100 + 31) for year, month in months]
    else:
        spans = [(str(year), year * 10_000 + 1231) for year in range(period.first.year, period.last.year + 1)]
    positions = np.linspace(0, len(_DATE_RAMP) - 1, len(spans))
    colours = _to_hex(_interpolate_ramp(_DATE_RAMP, positions).round())
    return [DateClass(name, end, colour) for (name, end), colour in zip(spans, colours)]


def _interpolate_ramp(ramp: Sequence[str], positions: Array) -> Array:
    """Interpolate a colour ramp linearly at fractional indices of its stops. Return RGB from 0 to 255, as (n, 3)."""
    stops = np.array([list(bytes.fromhex(stop[1:])) for stop in ramp])
    return np.transpose([np.interp(positions, range(len(ramp)), channel) for channel in stops.T])


def _to_hex(colours: Array) -> list[str]:
    return ["#" + rgb.tobytes().hex() for rgb in colours.astype(np.uint8)]
