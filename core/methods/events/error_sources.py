"""Finds what may be wrong with an event detector's map: missing bands, swapped dates, snow, cloud, shadow or season."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...base.messages import tr
from ..confidence import ErrorSource
from .event_types import BURN, CLEARING, RADAR_FLOOD
from .scene_fit import EventSceneFit

_CONFIDENT_LOGIT = 1.0  # Only pixels above it count when the two orders of the dates are compared.
_MIN_EVENT_FRACTION = 0.002  # Of the scene
# The event's area with the dates reversed, over that in the given order, above which a warning is given
_SWAPPED_DATES_RATIO = 1.5
_BOTH_DIRECTIONS_RATIO = 0.4
_MIN_DARKENING = 0.05  # In log units
# A confounder that covers less of the scene than the first is never reported, and one above the second always is.
_CONFOUNDER_FRACTION_RANGE = (0.02, 0.1)


def find_error_sources(scene_fit: EventSceneFit) -> Iterator[ErrorSource]:
    """Yield each possible cause of error in this scene, with its remedy."""
    if scene_fit.event_type == BURN and not scene_fit.normaliser.has_swir:
        text = tr(
            "There is no short-wave infrared band, so the burn is mapped from red and near infrared. Shadow, wet soil "
            "and ploughed fields can be mistaken for it, and light burns are missed."
        )
        yield ErrorSource(text, "no-swir-band")
    yield from _check_reversed_dates(scene_fit)
    if not scene_fit.is_in_training_range:
        text = tr(
            "The land is brighter, darker or more changed than in the scenes that this detector was trained on, so the "
            "map may be wrong. Check the bands and their scale and offset in the log, and mask cloud, ice and open sea."
        )
        yield ErrorSource(text, "unlike-training-data", affected_fraction=1)
    if _is_darker_overall(scene_fit):
        text = tr(
            "All the land is darker in the later image, as under a lower sun or with less haze, and that can pass for "
            "a light burn. Use surface reflectance from one time of year, or match the two images (NORMALIZE)."
        )
        yield ErrorSource(text, "darker-overall")
    yield from _check_confounders(scene_fit)


def _is_darker_overall(scene_fit: EventSceneFit) -> bool:
    """Return whether a burn is sought in reflectance whose background darkened in every band."""
    is_relevant = scene_fit.event_type == BURN and scene_fit.normaliser.is_calibrated
    return is_relevant and bool(scene_fit.main_background.mean_change.max() < -_MIN_DARKENING)


def _check_reversed_dates(scene_fit: EventSceneFit) -> Iterator[ErrorSource]:
    """Compare the event's area with that found in reverse order.

    A real event shows in one direction only. What is mistaken for one, such as fields or slopes, mostly shows in both.
    """
    forward = scene_fit.event_fraction(_CONFIDENT_LOGIT)
    reverse = scene_fit.with_dates_swapped().event_fraction(_CONFIDENT_LOGIT)
    if reverse > max(_MIN_EVENT_FRACTION, _SWAPPED_DATES_RATIO * forward):
        text = tr("With the dates reversed, the images show {0}. Check that before and after are not swapped.")
        yield ErrorSource(text.format(scene_fit.event_type.label), "dates-may-be-swapped", reverse)
    if forward > _MIN_EVENT_FRACTION and reverse > _BOTH_DIRECTIONS_RATIO * forward:
        if scene_fit.event_type == RADAR_FLOOD:
            text = tr(
                "A large area also became brighter, so the mapped flood may be fields, or slopes that were seen from "
                "opposite sides. Use two images from the same orbit direction: both ascending, or both descending."
            )
            yield ErrorSource(text, "possible-orbit-mismatch", min(forward, reverse))
        else:
            text = tr(
                "A large area also changed in the opposite direction, so the mapped change may be fields. Compare the "
                "map with the images, and limit it to the event with AREA."
            )
            yield ErrorSource(text, "change-in-both-directions", min(forward, reverse))


def _check_confounders(scene_fit: EventSceneFit) -> Iterator[ErrorSource]:
    """Yield the confounders that cover enough of the scene to matter. Beside a large event, a small one does not."""
    min_fraction = np.clip(scene_fit.event_fraction(0) / 2, *_CONFOUNDER_FRACTION_RANGE)
    fractions = scene_fit.confounder_fractions()
    if scene_fit.event_type == CLEARING:
        # Seasonal change is unlabelled in this network's real training data, so the network seldom reports it.
        fractions["season"] = max(fractions["season"], scene_fit.senescent_fraction())
    for name, fraction in fractions.items():
        if fraction > min_fraction:
            yield _describe_confounder(name, fraction)


def _describe_confounder(name: str, fraction: float) -> ErrorSource:
    """Describe snow, cloud, shadow, a harvest or seasonal change that covers this fraction of the scene."""
    if name == "snow":
        text = tr(
            "About {0:.0%} of the scene looks like snow on one date, which hides any change there. Mask it, or choose "
            "a date without snow."
        )
        return ErrorSource(text.format(fraction), "possible-snow", fraction)
    if name == "cloud":
        text = tr(
            "About {0:.0%} of the scene looks like cloud on one date, which hides any change there. Mask it, or choose "
            "a clearer date."
        )
        return ErrorSource(text.format(fraction), "possible-cloud", fraction)
    if name == "shadow":
        text = tr(
            "About {0:.0%} of the later image looks like new shadow, from clouds or from terrain under a lower sun. "
            "Shadow can hide the event or be mistaken for it. Mask it, or choose dates with a similar sun elevation."
        )
        return ErrorSource(text.format(fraction), "possible-shadow", fraction)
    if name == "harvest":
        text = tr(
            "About {0:.0%} of the scene looks like harvested crops, which were no forest and are left out. If it was "
            "forest, raise the sensitivity or use the automatic detector."
        )
        return ErrorSource(text.format(fraction), "possible-harvest")
    text = tr(
        "About {0:.0%} of the scene looks like seasonal leaf fall, which can hide the event or be mistaken for it. "
        "Choose two dates from the same time of year."
    )
    return ErrorSource(text.format(fraction), "possible-seasonal-change", fraction)
