"""Completes one image's record from its values. No other image is needed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..base.bands import Quantity
from ..base.facts import Fact, Origin
from ..base.record import ImageRecord
from ..base.scene import Array
from .classes import holds_classes
from .fill import find_fill, with_noise_floor, without_fill
from .index import is_index, with_index_scaling
from .probe import Probe
from .radar import SPECKLE, radar_evidence
from .reflectance import with_reflectance_scaling
from .stacks import with_usual_roles
from .witnesses import MoreWitnesses


def recognise(
    known: ImageRecord, probe: Probe | None, more_witnesses: MoreWitnesses, guess: bool, guess_roles: bool = False
) -> ImageRecord:
    """`known` holds what is typed or stated. A product whose metadata states everything needs no probe."""
    if probe is None:
        return _with_kind(known, None, guess)
    record = replace(known, fill=find_fill(probe)) if guess else known
    ground = without_fill(probe, record.fill)
    record = _with_eight_bits(record, ground.pixels())
    record = _with_kind(record, ground._replace(values=record.values(ground.values)), guess)
    if record.quantity.is_radar:
        return with_noise_floor(record, probe) if guess else record
    if not ground.valid.any():
        return record
    if is_index(record):  # It is of no use without its scale, so that is guessed in any case.
        return with_index_scaling(record, ground.pixels())
    if guess and guess_roles and record.paired:
        record = with_usual_roles(record, record.values(ground.pixels()))
    return with_reflectance_scaling(record, ground.pixels(), more_witnesses, guess)


def _with_eight_bits(record: ImageRecord, stored: Array) -> ImageRecord:
    """Whole numbers from 0 to 255 that nothing scales, in whatever type they are saved."""
    if any(band.has_given_scaling for band in record.bands):
        return record
    if not (stored.size and 0 <= stored.min() <= stored.max() <= 255 and (stored == np.round(stored)).all()):
        return record
    return replace(record.without_guessed_scaling(), eight_bits=True)


def _with_kind(record: ImageRecord, values: Probe | None, guess: bool) -> ImageRecord:
    """Without `guess`, only names tell radar."""
    like_class_map = guess and values is not None and holds_classes(values)
    evidence = radar_evidence(record, values)._replace(like_class_map=like_class_map)
    if evidence.named_radar or (evidence.named_radar is None and guess and evidence.speckle > SPECKLE):
        kind = Fact(evidence.radar_scale, Origin.STATED if evidence.scale_is_named else Origin.GUESSED)
    elif like_class_map:
        kind = Fact(Quantity.CLASSES, Origin.GUESSED)
    else:
        kind = Fact(Quantity.OPTICAL, Origin.GUESSED if evidence.named_radar is None else Origin.STATED)
    return replace(record, kind=kind, evidence=evidence)
