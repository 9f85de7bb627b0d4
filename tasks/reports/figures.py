"""Draw the reports' figures as PNG. Matplotlib is used without pyplot, which is not safe on a worker thread."""

from __future__ import annotations

import io
import math
from typing import Any, NamedTuple

import numpy as np

from ...core.base.messages import tr
from ...core.base.types import CHANGED, NODATA, UNCHANGED, Array
from ...core.legends import CHANGE_COLOUR, CLASS_ALPHA, Legend, unobserved_entry
from ...core.metadata.bands import RGB_BANDS, Role
from ...core.results import Preview

GREY = "#8c97a1"
BLUE = "#0072b2"
LIGHT_GREY = "#eceff1"
_MIN_PICTURE_PIXELS = 500  # Along the longer side
_DISPLAY_GAMMA = 0.8  # Brightens the dark tones


class ContrastStretch(NamedTuple):
    """A percentile contrast stretch: the values that are drawn as black and as white, for all bands or for each."""

    low: Array
    high: Array

    @classmethod
    def fit(cls, values: Array, calibrated: bool) -> ContrastStretch:
        """Fit a 1% to 99% stretch to values (bands, n). Calibrated bands get a common one, for true colour."""
        if not values.size:
            values = np.zeros((len(values), 1))
        low, high = np.percentile(values, (1, 99), axis=1)[..., None, None].astype(np.float32)
        return cls(low.min(), high.max()) if calibrated else cls(low, high)

    def to_rgba(self, image: Array, valid: Array) -> Array:
        """Stretch an image of one band or three to RGBA (rows, columns, 4) from 0 to 1, with `valid` as its alpha."""
        span = np.where(self.high > self.low, self.high - self.low, 1)
        brightness = np.clip((image - self.low) / span, 0, 1) ** _DISPLAY_GAMMA
        return np.dstack([*np.broadcast_to(brightness, (3, *valid.shape)), valid])


def render_pair(preview: Preview) -> tuple[Array, Array]:
    """Render both images as RGBA with the before image's stretch. NoData pixels are transparent."""
    valid = preview.change != NODATA
    stretch = ContrastStretch.fit(preview.before[:, valid], preview.metadata[0].calibrated)
    return stretch.to_rgba(preview.before, valid), stretch.to_rgba(preview.after, valid)


def pair_captions(preview: Preview) -> list[str]:
    """Return the captions of the two images, with their dates if known and a note if they are in false colour."""
    names = tr("Before"), tr("After (preprocessed)")
    dated = [f"{name}: {image.date.value}" if image.date else name for name, image in zip(names, preview.metadata)]
    roles = set(preview.metadata[0].roles)
    is_false_colour = len(preview.before) == 3 and Role.NIR in roles and not roles >= set(RGB_BANDS)
    return [tr("{0} (in false colour)").format(caption) for caption in dated] if is_false_colour else dated


def mute(colours: Array) -> Array:
    """Make (..., 3) RGB values from 0 to 1 paler and greyer, so that a map stands out on them."""
    grey = colours.mean(axis=-1, keepdims=True)
    return 0.25 + 0.75 * (grey + 0.4 * (colours - grey))


def render_classes(classes: Array, legend: Legend, image: Array | None = None) -> Array:
    """Render class indices and NODATA as RGBA: translucent over a muted copy of an RGBA image, or else opaque."""
    palette = np.tile(np.array([255, 255, 255, 0], np.float32), (256, 1))  # Any other value stays blank.
    palette[: len(legend)] = [entry.rgba for entry in legend]
    palette[NODATA] = unobserved_entry().rgba
    colours = palette[classes]
    if image is None:
        background = np.array(list(bytes.fromhex(LIGHT_GREY[1:]))) / 255
        opacity = colours[..., 3:] / CLASS_ALPHA
    else:
        background = mute(image[..., :3])
        opacity = np.where(image[..., 3:] > 0, colours[..., 3:] / 255, 1)
    blended = opacity * colours[..., :3] / 255 + (1 - opacity) * background
    return np.dstack([blended, np.ones(classes.shape, np.float32)])


def round_length(limit: float) -> float:
    """Return the longest of 1, 2 or 5 times a power of ten that is within a limit, for a scale bar."""
    power = 10.0 ** math.floor(math.log10(limit))
    return max(factor * power for factor in (1, 2, 5) if factor * power <= limit)


def image_to_png(picture: Array) -> bytes:
    """Encode an RGBA picture as PNG. A small one is enlarged by repeating pixels, because a browser would blur it."""
    from matplotlib.image import imsave

    zoom = math.ceil(_MIN_PICTURE_PIXELS / max(picture.shape[:2]))
    enlarged = (picture * 255).astype(np.uint8).repeat(zoom, 0).repeat(zoom, 1)
    file = io.BytesIO()
    imsave(file, enlarged, format="png", metadata={"Software": None})
    return file.getvalue()


def plot_score_histogram(preview: Preview) -> bytes:
    """Plot the histograms of the change score in the unchanged and the changed pixels, with the threshold, as PNG."""
    from matplotlib.figure import Figure

    scores_by_class = [preview.score[preview.change == value] for value in (UNCHANGED, CHANGED)]
    limits = [preview.threshold]
    for scores in scores_by_class:
        if len(scores):
            limits.extend(np.percentile(scores, (0.1, 99)))
    low = min(limits)
    high = max(limits)
    margin = 0.03 * (high - low) or max(abs(high), 1.0)
    edges = np.linspace(low - margin, high + margin, 101)
    figure = Figure(figsize=(8, 3), dpi=110)
    axes = figure.subplots()
    for scores, colour, name in zip(scores_by_class, (GREY, CHANGE_COLOUR), (tr("Unchanged"), tr("Changed"))):
        counts, _ = np.histogram(scores, edges)
        # One polygon is drawn several times faster than a bar for each bin.
        axes.fill_between(edges, np.append(counts, 0), step="post", facecolor=colour, alpha=0.8, label=name)
    axes.axvline(
        preview.threshold, color="black", linestyle="--", label=tr("Threshold: {0:.4g}").format(preview.threshold)
    )
    axes.set(
        xlabel=tr("Change score"),
        ylabel=tr("Pixels in the preview"),
        ylim=(0.7, max(preview.change.size, 10)),
        yscale="log",
    )
    axes.spines["top"].set_visible(False)
    axes.spines["right"].set_visible(False)
    axes.legend(frameon=False)
    return figure_to_png(figure)


def figure_to_png(figure: Any) -> bytes:
    """Encode a matplotlib figure as PNG, cropped to its content."""
    file = io.BytesIO()
    figure.savefig(file, format="png", bbox_inches="tight", metadata={"Software": None})
    return file.getvalue()


def create_time_axes(rows: int, inches: tuple[float, float], dpi: float = 110) -> tuple[Any, list[Any]]:
    """Create a figure of `rows` stacked plots with a common date axis, and return it with their axes."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
    from matplotlib.figure import Figure

    figure = Figure(figsize=inches, dpi=dpi, constrained_layout=True)
    locator = AutoDateLocator()
    panels = list(figure.subplots(rows, sharex=True, squeeze=False)[:, 0])
    panels[-1].xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    for axes in panels:
        axes.spines["top"].set_visible(False)
        axes.spines["right"].set_visible(False)
    return figure, panels
