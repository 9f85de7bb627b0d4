"""What may be wrong with an event detector's map. Each message says what to do."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...base.messages import tr
from ..trust import ErrorSource
from .judge import Assessment
from .kinds import BURN, CLEARING, RADAR_FLOOD

_SURE = 1.0  # Log-odds
_LEAST_SHARE, _SWAPPED_TIMES, _TWO_WAY_TIMES = 0.002, 2, 0.4
_LOOK_ALIKE_SHARES = 0.02, 0.1  # Less is never named, and more always is.


def error_sources(assessment: Assessment) -> Iterator[ErrorSource]:
    if assessment.kind == BURN and not assessment.levels.has_short_wave:
        text = tr(
            "There is no short-wave infrared band, so the burn is mapped from red and near infrared. Shadow, wet soil "
            "and ploughed fields can pass for it, and light burns are missed."
        )
        yield ErrorSource(text, "no-swir-band")
    yield from _of_direction(assessment)
    if not assessment.is_familiar:
        text = tr(
            "The ground is brighter, darker or more changed than in the scenes that this detector was fitted on, so "
            "its map may be wrong. Check the bands and scalings in the log, and mask cloud, ice and open sea."
        )
        yield ErrorSource(text, "unlike-training-data", affected_fraction=1)
    noticeable = np.clip(
        assessment.share(0) / 2, *_LOOK_ALIKE_SHARES
    )  # Beside a large event, a small look-alike is not.
    shares = assessment.look_alikes()
    if assessment.kind == CLEARING:  # It was fitted on seasons that nobody labelled, so it seldom names one.
        shares["season"] = max(shares["season"], assessment.browned_share())
    for name, share in shares.items():
        if share > noticeable:
            yield _look_alike(name, share)


def _of_direction(assessment: Assessment) -> Iterator[ErrorSource]:
    """An event goes one way. What passes for it, such as fields or slopes, mostly goes both ways."""
    forwards, backwards = assessment.share(_SURE), assessment.backwards().share(_SURE)
    if backwards > max(_LEAST_SHARE, _SWAPPED_TIMES * forwards):
        text = tr("Taken the other way round, the images show {0}. Check that before and after are not swapped.")
        yield ErrorSource(text.format(assessment.kind.label), "dates-may-be-swapped", backwards)
    if forwards > _LEAST_SHARE and backwards > _TWO_WAY_TIMES * forwards:
        orbits = tr(
            "Much ground also turned brighter, so what is marked may be fields, or slopes that were seen from opposite "
            "sides. Use two images from the same orbit: both ascending, or both descending."
        )
        fields = tr(
            "Much ground also changed in the opposite way, so what is marked may be fields. Compare the map with the "
            "images, and limit it to the event with AREA."
        )
        if assessment.kind == RADAR_FLOOD:
            yield ErrorSource(orbits, "possible-orbit-mismatch", min(forwards, backwards))
        else:
            yield ErrorSource(fields, "change-in-both-directions", min(forwards, backwards))


def _look_alike(name: str, fraction: float) -> ErrorSource:
    """Describe snow, cloud, shadow or seasonal change that covers this fraction of the scene."""
    if name == "snow":
        text = tr(
            "About {0:.0%} of the scene looks like snow on one date, which hides what happened there. Mask it, or "
            "choose a date without snow."
        )
        return ErrorSource(text.format(fraction), "possible-snow", fraction)
    if name == "cloud":
        text = tr(
            "About {0:.0%} of the scene looks like cloud on one date, which hides what happened there. Mask it, or "
            "choose a clearer date."
        )
        return ErrorSource(text.format(fraction), "possible-cloud", fraction)
    if name == "shadow":
        text = tr(
            "About {0:.0%} of the later image looks like new shadow, of clouds or of hills under a lower sun. Shadow "
            "can hide the event or pass for it. Mask it, or choose dates with a like sun."
        )
        return ErrorSource(text.format(fraction), "possible-shadow", fraction)
    text = tr(
        "About {0:.0%} of the scene looks as if it had lost its leaves to the season, which can hide the event or "
        "pass for it. Choose two dates from the same time of year."
    )
    return ErrorSource(text.format(fraction), "possible-seasonal-change", fraction)
