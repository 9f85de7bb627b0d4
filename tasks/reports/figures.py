"""Figures as PNG. They use matplotlib without pyplot, which is not safe on a worker thread."""

from __future__ import annotations

import io
from typing import Any, NamedTuple

import numpy as np

from ...core.base.messages import tr
from ...core.base.types import CHANGED, NODATA, UNCHANGED, Array
from ...core.metadata.bands import RGB_BANDS, Role
from ...core.results import CHANGE_COLOUR, Preview

GREY, BLUE, LIGHT_GREY = "#8c97a1", "#0072b2", "#eceff1"
_MIN_SIDE = 500


class ContrastStretch(NamedTuple):
    """The values that are drawn as black and as white, for all bands or for each."""

    low: Array
    high: Array

    @classmethod
    def fit(cls, values: Array, calibrated: bool) -> ContrastStretch:
        """From (bands, n). Calibrated bands keep their balance, and so their true colour."""
        values = values if values.size else np.zeros((len(values), 1))
        low, high = np.percentile(values, (1, 99), axis=1)[..., None, None].astype(np.float32)
        return cls(low.min(), high.max()) if calibrated else cls(low, high)

    def to_rgba(self, image: Array, valid: Array) -> Array:
        """RGBA from 0 to 1, of one band or three."""
        levels = np.clip((image - self.low) / np.where(self.high > self.low, self.high - self.low, 1), 0, 1) ** 0.8
        return np.dstack([*np.broadcast_to(levels, (3, *valid.shape)), valid])


def render_pair(preview: Preview) -> tuple[Array, Array]:
    """Both dates as RGBA under one stretch; missing pixels are transparent."""
    valid = preview.change != NODATA
    stretch = ContrastStretch.fit(preview.before[:, valid], preview.metadata[0].calibrated)
    return stretch.to_rgba(preview.before, valid), stretch.to_rgba(preview.after, valid)


def pair_captions(preview: Preview) -> list[str]:
    """For the two dates' pictures."""
    names = tr("Before"), tr("After, as it was compared")
    dated = [f"{name}: {image.date.value}" if image.date else name for name, image in zip(names, preview.metadata)]
    roles = set(preview.metadata[0].roles)
    shows_infrared = len(preview.before) == 3 and Role.NIR in roles and not roles >= set(RGB_BANDS)
    return [tr("{0} (in false colour)").format(caption) for caption in dated] if shows_infrared else dated


def render_change_overlay(preview: Preview) -> Array:
    """Change in colour over a pale grey copy of the later date."""
    picture = render_pair(preview)[1]
    picture[..., :3] = 0.5 + 0.5 * picture[..., :3].mean(axis=2, keepdims=True)
    picture[preview.change == CHANGED, :3] = np.array(list(bytes.fromhex(CHANGE_COLOUR[1:]))) / 255
    return picture


def image_to_png(picture: Array) -> bytes:
    """A small picture is enlarged here, because a browser would blur it."""
    from matplotlib.image import imsave

    zoom, file = -(-_MIN_SIDE // max(picture.shape[:2])), io.BytesIO()
    imsave(
        file,
        (picture * 255).astype(np.uint8).repeat(zoom, 0).repeat(zoom, 1),
        format="png",
        metadata={"Software": None},
    )
    return file.getvalue()


def plot_score_histogram(preview: Preview) -> bytes:
    """The scores of the unchanged and the changed pixels, and the decision between them."""
    from matplotlib.figure import Figure

    classes = [preview.score[preview.change == value] for value in (UNCHANGED, CHANGED)]
    marks = [preview.threshold, *(limit for part in classes if len(part) for limit in np.percentile(part, (0.1, 99)))]
    low, high = min(marks), max(marks)
    margin = 0.03 * (high - low) or max(abs(high), 1.0)
    edges = np.linspace(low - margin, high + margin, 101)
    figure = Figure(figsize=(8, 3), dpi=110)
    axes = figure.subplots()
    for part, colour, name in zip(classes, (GREY, CHANGE_COLOUR), (tr("Unchanged"), tr("Changed"))):
        axes.bar(
            edges[:-1], np.histogram(part, edges)[0], np.diff(edges), align="edge", color=colour, alpha=0.8, label=name
        )
    axes.axvline(
        preview.threshold, color="black", linestyle="--", label=tr("Decision at {0:.4g}").format(preview.threshold)
    )
    axes.set(
        xlabel=tr("Change score"),
        ylabel=tr("Pixels in the figure"),
        ylim=(0.7, max(preview.change.size, 10)),
        yscale="log",
    )
    axes.spines["top"].set_visible(False)
    axes.spines["right"].set_visible(False)
    axes.legend(frameon=False)
    return figure_to_png(figure)


def figure_to_png(figure: Any) -> bytes:
    file = io.BytesIO()
    figure.savefig(file, format="png", bbox_inches="tight", metadata={"Software": None})
    return file.getvalue()


def create_time_axes(rows: int, inches: tuple[float, float], dpi: float = 110) -> tuple[Any, list[Any]]:
    """Panels one above the other, over one axis of time."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
    from matplotlib.figure import Figure

    chart, locator = Figure(figsize=inches, dpi=dpi, constrained_layout=True), AutoDateLocator()
    panels = list(chart.subplots(rows, sharex=True, squeeze=False)[:, 0])
    panels[-1].xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    for axes in panels:
        axes.spines["top"].set_visible(False)
        axes.spines["right"].set_visible(False)
    return chart, panels
