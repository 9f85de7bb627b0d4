"""One pixel's story, as a figure and in words."""

from __future__ import annotations

import datetime
import textwrap
from collections.abc import Iterable

import numpy as np

from ..core.base.bands import Role
from ..core.base.messages import tr
from ..core.results import CHANGE_COLOUR
from ..core.series.model import Story
from .figures import BLUE, GREY, PALE, as_png, time_chart

_TELLING_BANDS = Role.RED, Role.NIR, Role.SWIR_1
_MOST_PANELS = 3


def story_in_words(story: Story) -> str:
    lines = [tr("{0} clear observations.").format(len(story.days))]
    for found in story.breaks:
        kind = tr("Loss of vegetation") if found.is_loss else tr("Break")
        line = tr("{0} on {1}, confirmed on {2}. It is {3:.1f} times the pixel's noise.").format(
            kind, found.onset, found.confirmation, found.size
        )
        lines.append(line if found.mapped else tr("Not mapped: {0}").format(line))
    if not story.breaks:
        lines.append(tr("No break.") if story.curves else tr("Too few of them lie before or in the period to judge."))
    return "\n".join(lines)


def story_figure(story: Story, inches: tuple[float, float], dpi: float = 100) -> bytes:
    """A pixel's observations, its usual years and its breaks, in its most telling bands."""
    roles = [band.role for band in story.bands]
    telling = [roles.index(role) for role in _TELLING_BANDS if role in roles]
    shown = telling if len(telling) == _MOST_PANELS else list(range(len(roles)))[-_MOST_PANELS:]
    chart, panels = time_chart(len(shown), inches, dpi)
    dates = _dates(story.days)
    is_evidence = [any(found.onset <= date <= found.confirmation for found in story.breaks) for date in dates]
    for band, axes in zip(shown, panels):
        axes.axvspan(*story.period, color=PALE, label=tr("Period"))
        axes.plot(dates, story.values[:, band], "x", color=GREY, markersize=3, alpha=0.6, label=tr("Observed"))
        axes.plot(
            dates, story.corrected[:, band], ".", color="black", markersize=4, label=tr("Corrected for the whole scene")
        )
        for days, values in story.curves:
            axes.plot(_dates(days), values[:, band], color=BLUE, linewidth=1.2, label=tr("Usual year"))
        for found in story.breaks:
            style = (CHANGE_COLOUR, "-", tr("Break")) if found.mapped else (GREY, "--", tr("Break, not mapped"))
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
    return as_png(chart)


def _dates(days: Iterable[int]) -> list[datetime.date]:
    return [datetime.date.fromordinal(int(day)) for day in days]
