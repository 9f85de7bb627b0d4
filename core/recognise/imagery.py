"""Settles an image's kind: as it was found beside the other dates, unless the user chose one."""

from __future__ import annotations

from dataclasses import replace

from ..base.bands import Imagery, Quantity
from ..base.facts import Fact, Origin
from ..base.messages import ChangeMapError, tr
from ..base.record import ImageRecord
from ..base.runner import Runner


def with_settled_kind(
    record: ImageRecord, found: Quantity, radar_scale: Quantity, imagery: Imagery, runner: Runner
) -> ImageRecord:
    """`found` is what the image seems beside the other dates, and `radar_scale` what it would be as radar."""
    kind = record.kind if found == record.quantity else Fact(found, Origin.GUESSED)
    record = replace(record, kind=kind, evidence=record.evidence._replace(radar_scale=radar_scale))
    return _as_chosen(record, imagery, runner)


def _as_chosen(record: ImageRecord, imagery: Imagery, runner: Runner) -> ImageRecord:
    """The choice is obeyed, with a warning if the image contradicts it. Without one, the log gets what was found."""
    found, scale = record.quantity, record.evidence.radar_scale
    if imagery == Imagery.AUTOMATIC:
        if found != Quantity.OPTICAL:
            runner.note(tr("{0} is recognised as {1}.").format(record.label, found.label))
        return record
    if imagery == Imagery.SAR and not scale.is_linear_radar:
        text = tr(
            "The SAR values of {0} are mostly negative, so they look like decibels. Set the kind of imagery to that."
        )
        raise ChangeMapError(text.format(record.label), "negative-sar-values")
    chosen = {
        Imagery.OPTICAL: Quantity.OPTICAL if found.is_radar else found,
        Imagery.SAR: scale,
        Imagery.SAR_DECIBELS: Quantity.DECIBELS if scale.is_linear_radar else scale,
    }[imagery]
    # Decibels of uncalibrated counts are positive too, but lie between 10 and 80 and have no linear speckle.
    unlike_decibels = (
        chosen == Quantity.DECIBELS and scale.is_linear_radar and (found.is_radar or scale == Quantity.POWER)
    )
    radar_as_optical = found.is_radar and not chosen.is_radar
    optical_as_radar = chosen.is_radar and record.evidence.named_radar is False
    if radar_as_optical or optical_as_radar or unlike_decibels:
        text = tr(
            "{0} is read as {1}, as you chose, but it looks like {2}. If the map is poor, set the kind of imagery "
            "to automatic."
        )
        runner.warn(
            text.format(record.label, chosen.label, (scale if unlike_decibels else found).label),
            "imagery-type-mismatch",
        )
    return replace(record, kind=Fact(chosen, Origin.TYPED))
