"""The reasons for which an event detector distrusts its own map. Each message says what to do."""

from __future__ import annotations

import math

import numpy as np

from ...base.messages import tr
from ...base.scene import Array
from ..method import sensitivity_for
from .judge import Opinion
from .kinds import BURN, CLEARING, Kind

_SURE = 1.5  # Log-odds
_LEAST_SWAPPED_SHARE, _SWAPPED_TIMES = 0.002, 3
_LOOK_ALIKE_SHARES = 0.02, 0.1  # Less is never named, and more always is.
_LEAST_AGREEMENT = 0.5


def of_scene(opinion: Opinion) -> tuple[str, ...]:
    reasons = []
    if opinion.kind == BURN and not opinion.levels.has_short_wave:
        text = tr(
            "There is no short-wave infrared band, so the burn is mapped from red and near infrared. Shadow, wet soil "
            "and ploughed fields can pass for it, and light burns are missed."
        )
        reasons.append(text)
    if opinion.backwards().share(_SURE) > max(_LEAST_SWAPPED_SHARE, _SWAPPED_TIMES * opinion.share(_SURE)):
        text = tr("Taken the other way round, the images show {0}. Check that before and after are not swapped.")
        reasons.append(text.format(opinion.kind.label))
    if not opinion.is_familiar:
        text = tr(
            "The ground is brighter, darker or more changed than in the scenes that this detector was fitted on, so "
            "its map may be wrong. Check the bands and scalings in the log, and mask cloud, ice and open sea."
        )
        reasons.append(text)
    noticeable = np.clip(opinion.share(0) / 2, *_LOOK_ALIKE_SHARES)  # Beside a large event, a small look-alike is not.
    reasons += [_look_alike(name).format(share) for name, share in opinion.look_alikes().items() if share > noticeable]
    return tuple(reasons)


def _look_alike(name: str) -> str:
    return {
        "snow": tr(
            "About {0:.0%} of the scene looks like snow on one date, which hides what happened there. Mask it, or "
            "choose a date without snow."
        ),
        "cloud": tr(
            "About {0:.0%} of the scene looks like cloud on one date, which hides what happened there. Mask it, or "
            "choose a clearer date."
        ),
        "shadow": tr(
            "About {0:.0%} of the later image looks like new shadow, of clouds or of hills under a lower sun. Shadow "
            "can hide the event or pass for it. Mask it, or choose dates with a like sun."
        ),
        "season": tr(
            "About {0:.0%} of the scene looks as if it had lost its leaves to the season, which can hide the event or "
            "pass for it. Choose two dates from the same time of year."
        ),
        "orbits": tr(
            "About {0:.0%} of the scene looks like slopes that the radar saw from opposite sides, which can pass for "
            "a flood. Choose two images from the same orbit: both ascending, or both descending."
        ),
    }[name]


def of_outline(odds: Array, leaning: Array, valid: Array) -> tuple[str, ...]:
    """From the network's log-odds at half the resolution, and the leaning after the scene's own pixels had their say."""
    judged, outlined = (odds > 0) & valid[::2, ::2], ((leaning > 0) & valid)[::2, ::2]
    both, each = np.count_nonzero(judged & outlined), np.count_nonzero(judged) + np.count_nonzero(outlined)
    if not outlined.any() or 2 * both >= _LEAST_AGREEMENT * each:
        return ()
    text = tr(
        "The fitted model and the scene's own pixels agree on only {0:.0%} of the event, so its outline is uncertain. "
        "Compare the map with the images, and move the sensitivity if it holds too much or too little."
    )
    return (text.format(2 * both / each),)


def of_empty_map(kind: Kind, highest_score: float, threshold: float) -> str:
    nothing = {BURN: tr("No burn was found."), CLEARING: tr("No clearing was found.")}.get(kind, tr("No flood was found."))
    needed = math.floor(sensitivity_for(highest_score)) + 1
    nearness = tr("The highest score is {0:.2g}, and {1:.2g} would count.").format(highest_score, threshold)
    if needed <= 100:
        advice = tr("If you expect one, look at the score, or run again with a sensitivity of {0}.").format(needed)
    else:
        advice = tr("No sensitivity would mark any. If you expect one, check the dates, the area and the masks.")
    return f"{nothing} {nearness} {advice}"
