"""The opening of a report: the area of each class as a legend, beside the map with its scale bar."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ...core.base.messages import tr
from ...core.base.types import Array
from ...core.legends import LegendEntry, unobserved_entry
from ...core.results import PixelSize, Summary
from .figures import image_to_png, round_length
from .markup import Html, figure, format_hectares, format_length, table, tag

_MAX_HEIGHT_EM = 42  # A tall map still fits a screen.


def render_map_section(
    picture: Array,
    pixel_metres: PixelSize | None,
    caption: str,
    areas: Iterable[tuple[LegendEntry, float | None]],
    summary: Summary,
) -> Html:
    """Return an RGBA picture of a map, with a legend that gives each class's square metres and what is unobserved."""
    rows = []
    for entry, area in *areas, (unobserved_entry(), summary.unobserved_area):
        swatch = tag("span", class_="swatch", style=f"background: {entry.colour}")
        rows.append((tag("span", swatch, entry.name), format_hectares(area)))
    scale_bar = []
    if pixel_metres:
        scale_bar.append(_render_scale_bar(picture.shape[1] * pixel_metres[0]))
        picture = _to_square_pixels(picture, *pixel_metres)
    width = _MAX_HEIGHT_EM * picture.shape[1] / picture.shape[0]
    drawn = tag("div", figure(image_to_png(picture), caption, *scale_bar), style=f"max-width: {width:.1f}em")
    return tag("div", table(rows, (tr("Class"), tr("Area"))), drawn, class_="result")


def _render_scale_bar(map_metres: float) -> Html:
    """Return a bar of a round length, whose width is a percentage of a map that is so many metres wide."""
    metres = round_length(map_metres / 3)
    return tag("div", format_length(metres), class_="scale", style=f"width: {metres / map_metres:.2%}")


def _to_square_pixels(picture: Array, width: float, height: float) -> Array:
    """Repeat rows or columns so that the pixels are square on the ground. In a map in degrees, they are not."""
    for axis, size in enumerate((height, width)):
        count = picture.shape[axis]
        stretched = round(count * size / min(width, height))
        picture = picture.take(np.arange(stretched) * count // stretched, axis)
    return picture
