"""The class names and colours of the output rasters.

The categorical colours are Okabe and Ito's and Paul Tol's, which suit colour-blind readers. The first class of every
legend is the absence of change, and is transparent.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .base.messages import tr
from .base.types import Array
from .series.period import MonitoringPeriod

CHANGE_COLOUR = "#d55e00"
UNCHANGED_COLOUR = "#0072b2"
CLASS_ALPHA = 180  # Of 255. Roads and names show through a map.
CATEGORICAL_COLOURS = (
    "#d55e00", "#0072b2", "#009e73", "#f0e442", "#cc79a7", "#56b4e9",
    "#e69f00", "#332288", "#882255", "#999933", "#44aa99", "#555555",
)  # fmt: skip
_BURN_COLOUR = "#d7191c"
_FLOOD_COLOUR = "#0a84ff"
_UNOBSERVED_COLOUR = "#d5b3f0"  # Lilac, as grey would be lost on bare soil or on a radar image
_AGREEMENT_RAMP = ("#fee391", "#ec7014", "#662506")  # From one detector to all
_DATE_RAMP = ("#3b0f70", "#2166ac", "#1b9e77", "#e6ab02", "#d7301f")  # From early to late
_MAX_LEGEND_MONTHS = 24


class LegendEntry(NamedTuple):
    """One class of a map.

    Attributes
    ----------
    name
        The name for readers, which is translated.
    colour
        "#rrggbb", or empty for transparent.
    key
        The name in tables, such as "high" in the field `high_ha`. Users' files and scripts rely on it.
    is_change
        Whether the class is a part of the change. Permanent water, for example, is not.
    last_date
        For a year or a month of a date map, its last day as YYYYMMDD.
    """

    name: str
    colour: str
    key: str = ""
    is_change: bool = True
    last_date: int = 0

    @property
    def rgba(self) -> tuple[int, ...]:
        return (*bytes.fromhex(self.colour[1:]), CLASS_ALPHA) if self.colour else (255, 255, 255, 0)


Legend = Sequence[LegendEntry]


def unobserved_entry() -> LegendEntry:
    """Return the class of a map's NoData pixels."""
    return LegendEntry(tr("Not observed"), _UNOBSERVED_COLOUR, "unobserved", is_change=False)


def change_legend(detector: str = "") -> list[LegendEntry]:
    """Return the legend of a binary change map, which names the event if the detector with this id maps one."""
    events = {
        "burn": (tr("Not burnt"), tr("Burnt"), _BURN_COLOUR),
        "flood": (tr("Not flooded"), tr("Flooded"), _FLOOD_COLOUR),
        "vegetationloss": (tr("No loss"), tr("Vegetation lost"), CHANGE_COLOUR),
    }
    unchanged, changed, colour = events.get(detector, (tr("Unchanged"), tr("Changed"), CHANGE_COLOUR))
    return [LegendEntry(unchanged, "", "unchanged", is_change=False), LegendEntry(changed, colour, "changed")]


def is_binary_legend(legend: Legend) -> bool:
    """Return whether a legend is one that `change_legend` gives."""
    return legend[-1].key == "changed"


def categorical_legend(names: list[str]) -> list[LegendEntry]:
    """Return a legend of the unchanged class, followed by a distinctly coloured class for each name."""
    return [change_legend()[0], *map(LegendEntry, names, CATEGORICAL_COLOURS)]


def detector_legend(detector: str) -> list[LegendEntry]:
    """Return the legend of the class raster of the detector with this id, or an empty list if it has none."""
    legends = {
        "burn": _severity_legend,
        "flood": _water_legend,
        "luminancesaturation": _luminance_saturation_legend,
        "monitor": _alert_legend,
    }
    return legends[detector]() if detector in legends else []


def find_detector_by_colours(colours: Sequence[str]) -> str:
    """Return the id of the detector whose class raster has this colour table, or an empty string."""
    for detector in "burn", "flood":
        if [entry.colour for entry in detector_legend(detector)[1:]] == list(colours[1:]):
            return detector
    return ""


def _severity_legend() -> list[LegendEntry]:
    """Return the classes of burn severity."""
    return [
        LegendEntry(tr("Not burnt"), "", "unburnt", is_change=False),
        LegendEntry(tr("Very low severity"), "#ffffb2", "very_low"),
        LegendEntry(tr("Low severity"), "#fecc5c", "low"),
        LegendEntry(tr("Moderate-low severity"), "#fd8d3c", "moderate_low"),
        LegendEntry(tr("Moderate-high severity"), "#e31a1c", "moderate_high"),
        LegendEntry(tr("High severity"), "#67001f", "high"),
    ]


def _water_legend() -> list[LegendEntry]:
    """Return the classes of a flood map: water on neither date, on both, only after, and only before."""
    return [
        LegendEntry(tr("Dry"), "", "dry", is_change=False),
        LegendEntry(tr("Permanent water"), "#002b5c", "permanent_water", is_change=False),
        LegendEntry(tr("Flooded"), _FLOOD_COLOUR, "flooded"),
        LegendEntry(tr("Receded water"), "#e69f00", "receded_water", is_change=False),
    ]


def _alert_legend() -> list[LegendEntry]:
    """Return the classes of `monitor`. A provisional alert does not count as change yet."""
    return [
        LegendEntry(tr("No alert"), "", "no_alert", is_change=False),
        LegendEntry(tr("Confirmed earlier"), "#332288", "earlier"),
        LegendEntry(tr("Newly confirmed"), _BURN_COLOUR, "new"),
        LegendEntry(tr("Provisional"), "#f0b400", "provisional", is_change=False),
    ]


def _luminance_saturation_legend() -> list[LegendEntry]:
    """Return the nine combinations of change in luminance and change in saturation."""
    luminances = tr("Same luminance"), tr("Darker"), tr("Brighter")
    saturations = tr("same saturation"), tr("less saturated"), tr("more saturated")
    names = [f"{luminance}, {saturation}" for luminance in luminances for saturation in saturations]
    colours = "", "#dddddd", "#eeeebb", "#bbccee", "#0072b2", "#009e73", "#ffcccc", "#d55e00", "#e69f00"
    return [
        LegendEntry(name, colour, numbered_key(number), is_change=bool(colour))
        for number, (name, colour) in enumerate(zip(names, colours))
    ]


def numbered_key(value: int) -> str:
    """Return the key of a class that has only its pixel value to go by."""
    return f"class_{value}"


def agreement_legend(detectors: int) -> list[LegendEntry]:
    """Return a legend that runs from pale where one detector finds change to dark where all do."""
    # Spaced from the dark end, so that a single detector gets the darkest colour
    positions = np.linspace(len(_AGREEMENT_RAMP) - 1, 0, detectors)[::-1]
    colours = _to_hex(_interpolate_ramp(_AGREEMENT_RAMP, positions))
    names = [tr("{0} of {1} detectors").format(count, detectors) for count in range(1, detectors + 1)]
    return [LegendEntry(tr("No detector"), "", is_change=False), *map(LegendEntry, names, colours)]


def date_legend(period: MonitoringPeriod, by_year: bool = False) -> list[LegendEntry]:
    """Return the legend of a raster of YYYYMMDD dates, in which 0 is unchanged.

    Its classes are years if the period is longer than 24 months or `by_year` is set, and otherwise months.
    """
    first_month, last_month = (12 * day.year + day.month - 1 for day in period)
    if last_month - first_month < _MAX_LEGEND_MONTHS and not by_year:
        months = [(month // 12, month % 12 + 1) for month in range(first_month, last_month + 1)]
        spans = [(f"{year}-{month:02}", year * 10_000 + month * 100 + 31) for year, month in months]
    else:
        spans = [(str(year), year * 10_000 + 1231) for year in range(period.first.year, period.last.year + 1)]
    positions = np.linspace(0, len(_DATE_RAMP) - 1, len(spans))
    colours = _to_hex(_interpolate_ramp(_DATE_RAMP, positions).round())
    entries = [
        LegendEntry(name, colour, "y" + name.replace("-", "_"), last_date=last_date)
        for (name, last_date), colour in zip(spans, colours)
    ]
    return [change_legend()[0], *entries]


def _interpolate_ramp(ramp: Sequence[str], positions: Array) -> Array:
    """Interpolate a colour ramp linearly at fractional indices of its stops. Return RGB from 0 to 255, as (n, 3)."""
    stops = np.array([list(bytes.fromhex(stop[1:])) for stop in ramp])
    return np.transpose([np.interp(positions, range(len(ramp)), channel) for channel in stops.T])


def _to_hex(colours: Array) -> list[str]:
    return ["#" + rgb.tobytes().hex() for rgb in colours.astype(np.uint8)]
