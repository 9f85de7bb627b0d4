"""From what the user gives to a list of images in order of date."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from ...core.base.facts import Origin, guessed
from ...core.base.messages import ChangeMapError, tr
from ...core.base.runner import Runner
from ...core.recognise.dates import Dates, Spelling, dates_in
from ..reading.source import Source
from .finding import images_among
from .layers import images_of_layers, whole_and_partial
from .offers import Offer, contents_of

_MOST_NAMED = 3


def catalogue(sources: Sequence[Source], runner: Runner, masks: Sequence[Source] = ()) -> list[Offer]:
    """Every image, with its date. The run's own `masks` may lie among them."""
    if not sources:
        raise ChangeMapError(
            tr("No images are given. Choose the rasters of all dates, or the folder that holds them."), "no-images"
        )
    contents = list(runner.map(contents_of, images_among(sources, masks)))
    runner.warn_all(dict.fromkeys(warning for one in contents for warning in one.warnings))
    for spelling in {one.spelling.remark: one.spelling for one in contents if one.spelling}.values():
        _tell(spelling, runner)
    offers = _dated([one.image for one in contents if one.image], runner)
    offers, parts = whole_and_partial(offers)
    offers += images_of_layers([*(layer for one in contents for layer in one.layers), *parts])
    return sorted(offers, key=lambda offer: offer.day)


def names_of(offers: Sequence[Offer]) -> str:
    """Their names, for a message."""
    names = ", ".join(offer.record.label for offer in offers[:_MOST_NAMED])
    return names if len(offers) <= _MOST_NAMED else tr("{0} and {1} more").format(names, len(offers) - _MOST_NAMED)


def _tell(spelling: Spelling, runner: Runner) -> None:
    if spelling.is_doubtful:
        runner.warn(spelling.remark, "ambiguous-date-format")
    elif spelling.remark:
        runner.note(spelling.remark)


def _dated(offers: list[Offer], runner: Runner) -> list[Offer]:
    """A stated date comes first. Then each kind of hint is tried, unless it contradicts the dates that are known."""
    dates = [offer.day if offer.record.date and offer.record.date.origin > Origin.GUESSED else None for offer in offers]
    for kind, spelling in _spellings_of_hints(offers):
        adds_a_date = any(date and not known for known, date in zip(dates, spelling.dates))
        if adds_a_date and (kind == "file" or _is_plausible(spelling.dates, dates)):
            dates = [known or date for known, date in zip(dates, spelling.dates)]
            if kind == "saved":
                text = tr("Some dates come from the tag TIFFTAG_DATETIME, which may be the day of saving. Check it.")
                runner.warn(text, "date-from-tiff-tag")
            else:
                _tell(spelling, runner)
    if undated := [offer for offer, date in zip(offers, dates) if not date]:
        text = tr(
            "No date was found for {0}, in a name or in metadata. Put the date into the file's name, as 2020-01-31, or "
            "leave the file out. If its layers are dates, name each layer so."
        )
        raise ChangeMapError(text.format(names_of(undated)), "undated-images")
    return [
        offer if date == offer.day else replace(offer, record=replace(offer.record, date=guessed(date)))
        for offer, date in zip(offers, dates)
    ]


def _spellings_of_hints(offers: list[Offer]) -> list[tuple[str, Spelling]]:
    """The dates that each kind of hint gives. Those without days come last."""
    kinds = offers[0].hints if offers else ()
    spellings = {kind: dates_in([offer.hints[kind] for offer in offers]) for kind in kinds}
    return sorted(spellings.items(), key=lambda entry: not entry[1].has_days)


def _is_plausible(hinted: Dates, known: Dates) -> bool:
    """Not if they mostly contradict the known dates, or are all one day."""
    found = list(filter(None, hinted))
    agreeing = [one == other for one, other in zip(known, hinted) if one and other]
    return 2 * sum(agreeing) >= len(agreeing) and not (len(found) > 2 and len(set(found)) == 1)
