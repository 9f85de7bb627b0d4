"""The reasons for which an event detector distrusts its own map. Each message says what to do."""

from __future__ import annotations

import math

import numpy as np

from ...base.messages import tr
from ...base.scene import Array
from ..method import sensitivity_for
from .judge import Opinion
from .kinds import BURN, CLEARING, RADAR_FLOOD, Kind

_SURE = 1.0  # Log-odds
_LEAST_SHARE, _SWAPPED_TIMES, _TWO_WAY_TIMES = 0.002, 2, 0.4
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
    reasons += _of_direction(opinion)
    if not opinion.is_familiar:
        text = tr(
            "The ground is brighter, darker or more changed than in the scenes that this detector was fitted on, so "
            "its map may be wrong. Check the bands and scalings in the log, and mask cloud, ice and open sea."
        )
        reasons.append(text)
    noticeable = np.clip(opinion.share(0) / 2, *_LOOK_ALIKE_SHARES)  # Beside a large event, a small look-alike is not.
    shares = opinion.look_alikes()
    if opinion.kind == CLEARING:  # Its real examples are full of seasons that nobody labelled, so it seldom names one.
        shares["season"] = max(shares["season"], opinion.browned_share())
    reasons += [_look_alike(name).format(share) for name, share in shares.items() if share > noticeable]
    return tuple(reasons)


def _of_direction(opinion: Opinion) -> list[str]:
    """An event goes one way. What passes for it, such as fields or slopes, mostly goes both ways."""
    forwards, backwards = opinion.share(_SURE), opinion.backwards().share(_SURE)
    reasons = []
    if backwards > max(_LEAST_SHARE, _SWAPPED_TIMES * forwards):
        text = tr("Taken the other way round, the images show {0}. Check that before and after are not swapped.")
        reasons.append(text.format(opinion.kind.label))
    both_ways = forwards > _LEAST_SHARE and backwards > _TWO_WAY_TIMES * forwards
    if both_ways and opinion.kind == RADAR_FLOOD:
        text = tr(
            "Much ground also turned brighter, so what is marked may be fields, or slopes that were seen from opposite "
            "sides. Use two images from the same orbit: both ascending, or both descending."
        )
        reasons.append(text)
    elif both_ways:
        text = tr(
            "Much ground also changed in the opposite way, so what is marked may be fields. Compare the map with the "
            "images, and limit it to the event with AREA."
        )
        reasons.append(text)
    return reasons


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
    }[name]


def of_outline(odds: Array, leaning: Array, valid: Array) -> tuple[str, ...]:
    """From the network's log-odds at half the resolution, and the leaning once the scene's own pixels have voted."""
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
    findings = {BURN: tr("No burn was found."), CLEARING: tr("No clearing was found.")}
    nothing = findings.get(kind, tr("No flood was found."))
    needed = math.floor(sensitivity_for(highest_score)) + 1
    nearness = tr("The highest score is {0:.2g}, and {1:.2g} would count.").format(highest_score, threshold)
    if needed <= 100:
        advice = tr("If you expect one, look at the score, or run again with a sensitivity of {0}.").format(needed)
    else:
        advice = tr("No sensitivity would mark any. If you expect one, check the dates, the area and the masks.")
    return f"{nothing} {nearness} {advice}"
