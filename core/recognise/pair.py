"""The step after recognising: two records are compared, and what one left in doubt the other may settle."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..base.bands import BandNeeds, Imagery, Quantity
from ..base.facts import Fact, Origin
from ..base.messages import tr
from ..base.record import ImageRecord, Look, Records, are_alike
from ..base.runner import Runner
from .account import give_account
from .agreement import with_agreeing_readings
from .fill import with_noise_floor, without_fill
from .imagery import as_chosen
from .probe import Probe
from .radar import SPECKLE
from .reflectance import with_reflectance_scaling
from .stacks import with_roles_of
from .sun import under_the_sun

_FAINT_SPECKLE = 0.08  # Enough for one date, if the other plainly has speckle


def as_pair(
    alone: Sequence[ImageRecord],
    probes: Sequence[Probe | None],
    imagery: Imagery,
    guess: bool,
    needs: BandNeeds,
    runner: Runner,
) -> Records:
    """From each image's own record. Its probe serves only if it turns out to be of another kind."""
    alone = list(map(_with_lent_roles, alone, alone[::-1], probes))
    records, scales = [], _radar_scales([record.look for record in alone])
    quantities = _agreed_quantities(alone, all(probes), guess, needs.takes_unlike)
    for first, probe, quantity, scale in zip(alone, probes, quantities, scales):
        kind = first.kind if quantity == first.quantity else Fact(quantity, Origin.GUESSED)
        record = replace(first, kind=kind, look=first.look._replace(radar_scale=scale))
        choice_applies = record.paired or quantity.is_radar  # Of unlike images, only one may be radar.
        record = as_chosen(record, imagery if choice_applies else Imagery.AUTOMATIC, runner)
        if record.quantity != first.quantity and probe and guess:
            record = with_noise_floor(record, probe)
        records.append(record.without_guessed_scaling() if record.quantity.is_radar else record)
    before, after = map(under_the_sun, with_agreeing_readings((records[0], records[1])))
    for record in (before, after):
        give_account(record, tr("BEFORE_SCALING and AFTER_SCALING (advanced parameters)"), needs.uses_scale, runner)
    _warn_of_mismatch(before, after, runner)
    comparable = needs.one_unit and before.calibrated and after.calibrated and are_alike((before, after))
    return before.in_units_of(before), after.in_units_of(before if comparable else after)


def _with_lent_roles(record: ImageRecord, other: ImageRecord, probe: Probe | None) -> ImageRecord:
    """With roles, its scaling can be guessed too."""
    lent = with_roles_of(other, record)
    if lent is record or not probe or not (ground := without_fill(probe, record.fill)).valid.any():
        return lent
    return with_reflectance_scaling(lent, ground.pixels(), lambda: None, guess=True)


def _agreed_quantities(
    records: Sequence[ImageRecord], both_probed: bool, guess: bool, may_differ: bool
) -> list[Quantity]:
    looks = [record.look for record in records]
    named = [look.named_radar for look in looks]
    one_is_radar = any(record.quantity.is_radar for record in records) or max(look.speckle for look in looks) > SPECKLE
    radar = [
        guess and one_is_radar and look.speckle > _FAINT_SPECKLE if look.named_radar is None else look.named_radar
        for look in looks
    ]
    plainly_differ = may_differ and named == [None, None] and not min(look.speckle for look in looks)
    if radar[0] != radar[1] and named[radar[0]] is None and records[0].paired and both_probed and not plainly_differ:
        radar = [any(named)] * 2  # Of two images alike in their bands, one that says nothing is taken for the same.
    if not any(radar) and all(look.classes for look in looks):
        return [Quantity.CLASSES] * 2
    return [scale if is_radar else Quantity.OPTICAL for scale, is_radar in zip(_radar_scales(looks), radar)]


def _radar_scales(looks: list[Look]) -> list[Quantity]:
    """Amplitude and power look much alike. Two dates differ in that only if one is plainly the other's square."""
    scales = [look.radar_scale for look in looks]
    if not all(scale.is_linear_radar for scale in scales) or all(look.scale_is_named for look in looks):
        return scales
    smooth, rough = sorted(looks, key=lambda look: look.speckle)
    if rough.speckle > 1.5 * smooth.speckle > 0 and min(smooth.bright, rough.bright) > 0:
        as_square, as_alike = (abs(np.log(rough.bright / smooth.bright**power)) for power in (2, 1))
        if as_square < np.log(2) < as_alike or rough.bright < 1 < 10 < smooth.bright:  # Or calibrated against counts
            return [Quantity.POWER if look is rough else Quantity.AMPLITUDE for look in looks]
    return [scales[int(looks[1].scale_is_named)]] * 2


def _warn_of_mismatch(before: ImageRecord, after: ImageRecord, runner: Runner) -> None:
    if before.date and after.date and before.date.value > after.date.value:
        text = tr("The before image is from {0}, which is later than the after image of {1}. Are they swapped?")
        runner.warn(text.format(before.date.value, after.date.value))
    if before.level and after.level and before.level.value != after.level.value:
        runner.warn(
            tr(
                "The processing levels are mixed: one image holds surface reflectance and the other top-of-atmosphere "
                "reflectance, so haze may show as change. Use the same level for both dates."
            )
        )
