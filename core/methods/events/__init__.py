"""Maps one kind of event: a fire, a flood or the loss of vegetation.

1. `levels` puts the bands on one footing, and `features` describes each pixel and its neighbourhood.
2. `judge` sets a fitted `network` up for the scene. It says whether and where a pixel looks like the event.
3. The scene's own sure pixels draw the `outline`.
4. `doubts` names what may be wrong with the map, and `trust` says how far it can be believed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from ...base.bands import POLARISATIONS, Role
from ...base.messages import ChangeMapError, Diagnostic, tr
from ...base.options import Normalization
from ...base.requirements import Requirements
from ...base.scene import Array, Tile
from ...numerics.blocks import enlarge
from ...numerics.filters import blur
from ...prepare.sampling import Sample
from ...prepare.weighted import WeightedPixels
from ..method import Method, Model, Prediction, empty_map_warning, sensitivity_threshold, setting
from ..outline import LOUDEST_VOTE, Outline, described_score, leaning_of, score_of
from ..trust import Trust
from . import classes, doubts
from .features import logarithms
from .judge import HALO, Assessment, Judge
from .kinds import BURN, CLEARING, FLOOD, RADAR_FLOOD, EventKind

SMOOTHING = 1.0  # Pixels


@dataclass(frozen=True)
class EventMethod(Method):
    """Every 25 points of `sensitivity` above 50 halve the score that counts as the event."""

    kind: ClassVar[EventKind]  # For optical images

    sensitivity: float = setting(50.0, 0.0, 100.0)

    def requirements(self) -> Requirements:
        return replace(
            super().requirements(),
            choose_bands=self._choose_bands,
            uses_reflectance=True,
            despike=True,
            coregister=True,
            normalization=Normalization.NONE,  # Normalising would hide an event that covers most of the scene.
            sampling_priority=self._sampling_priority,
        )

    def _choose_bands(self, roles: Sequence[Role | None]) -> list[int] | None:
        wanted = self.kind.roles(roles)
        if missing := [role for role in wanted if role not in roles]:
            text = tr(
                "No band is known to be {0}. Choose the bands under the advanced parameters ({1}), or name them "
                "like red and nir. For names like B5, put the satellite into the file's name, as S2, LC08 or LT05."
            )
            labels, names = zip(*((role.label, role.name) for role in missing))
            raise ChangeMapError(text.format(tr(" or ").join(labels), ", ".join(names)), "required-band-missing")
        return [roles.index(role) for role in wanted]

    def fit(self, sample: Sample) -> EventModel:
        assessment = Assessment.of(self._kind(sample), sample)
        judge, levels = assessment.judge, assessment.levels.of(sample)
        evidence, logs = judge.evidence(levels, sample.valid), logarithms(levels, judge.levels.roles)
        odds = blur(evidence.odds, sample.valid, SMOOTHING)
        drawn, threshold = WeightedPixels.draw(sample, odds), sensitivity_threshold(self.sensitivity)
        outline = Outline.fit(drawn, logs, odds, SMOOTHING, judge.kind.vote_weight)
        supported = np.minimum(odds, evidence.ceiling)
        trust = Trust.of(sample, drawn, outline, logs, supported, leaning_of(threshold), alike=True)
        confidence = replace(trust, error_sources=tuple(doubts.error_sources(assessment)))
        return EventModel(judge, outline, threshold, confidence)

    def _kind(self, sample: Sample) -> EventKind:
        if any(image.quantity.is_radar for image in sample.records):
            text = tr("This detector needs optical images, not radar. Use the automatic detector.")
            raise ChangeMapError(text, "optical-images-required")
        return self.kind

    def _sampling_priority(self, sample: Sample) -> Array:
        """Not their logarithm: a few sure pixels are to outweigh many that are merely possible."""
        judge = Assessment.of(self._kind(sample), sample, undo_match=True).judge
        log_odds = judge.log_odds(judge.levels.of(sample), sample.valid)
        return enlarge(np.exp(log_odds.clip(-20, 20)), 2, sample.valid.shape)


@dataclass(frozen=True)
class Burn(EventMethod):
    """Burnt area, from near and short-wave infrared, or less surely from red and near infrared."""

    kind = BURN

    def requirements(self) -> Requirements:
        return replace(super().requirements(), keeps_shadow=True)


@dataclass(frozen=True)
class Flood(EventMethod):
    """New water, from radar or from the infrared of optical images."""

    kind = FLOOD

    def requirements(self) -> Requirements:
        return replace(super().requirements(), keeps_shadow=True)

    def _choose_bands(self, roles: Sequence[Role | None]) -> list[int] | None:
        may_be_radar = len(roles) <= 2 and Role.NIR not in roles
        return None if may_be_radar or set(roles) & set(POLARISATIONS) else super()._choose_bands(roles)

    def _kind(self, sample: Sample) -> EventKind:
        if not sample.conversion.radar and Role.NIR not in sample.records[0].roles:
            text = tr(
                "The images are not recognised as radar, and no band is known to be near infrared. Set the kind of "
                "imagery, or choose that band under the advanced parameters (NIR)."
            )
            raise ChangeMapError(text, "radar-or-infrared-required")
        return RADAR_FLOOD if sample.conversion.radar else FLOOD


@dataclass(frozen=True)
class VegetationLoss(EventMethod):
    """Cleared forest, from red, near and if possible short-wave infrared, or from one band of an index."""

    kind = CLEARING

    def requirements(self) -> Requirements:
        return replace(super().requirements(), single_band_role=Role.VEGETATION_INDEX)

    def _choose_bands(self, roles: Sequence[Role | None]) -> list[int] | None:
        return [0] if list(roles) == [None] else super()._choose_bands(roles)


@dataclass(frozen=True)
class EventModel(Model):
    judge: Judge
    outline: Outline
    threshold: float
    confidence: Trust
    has_extras: bool = False
    halo = HALO

    def predict(self, tile: Tile) -> Prediction:
        levels = self.judge.levels.of(tile)
        odds, ceiling = self.judge.evidence(levels, tile.valid)
        voted = self.outline.leaning(levels, odds, tile.valid, shown=partial(logarithms, roles=self.judge.levels.roles))
        leaning = np.minimum(blur(voted, tile.valid, SMOOTHING), ceiling)
        if self.judge.kind in (FLOOD, RADAR_FLOOD) and self.judge.levels.calibrated:
            # The references count many a river as flooded. Only calibration tells one surely from dark ground.
            np.copyto(leaning, -2 * LOUDEST_VOTE, where=classes.is_water(self.judge.levels, levels[0], tile.valid))
        score = score_of(leaning)
        extras = self._extras(levels, tile.valid) if self.has_extras else ()
        return Prediction(score > self.threshold, score, *extras)

    def _extras(self, levels: Array, valid: Array) -> tuple[Array | None, Array | None]:
        """The classes and the measure."""
        if self.judge.kind == BURN:
            dnbr = classes.dnbr(levels)
            return classes.severity_classes(dnbr) if self.judge.levels.shows_severity else None, dnbr
        return None if self.judge.kind == CLEARING else classes.water_classes(self.judge.levels, levels, valid), None

    def with_extras(self) -> EventModel:
        return replace(self, has_extras=True)

    def diagnostics(self) -> list[Diagnostic]:
        if self.has_extras and self.judge.kind == BURN and not self.judge.levels.shows_severity:
            return [self._severity_warning(), *self.confidence.diagnostics()]
        return self.confidence.diagnostics()

    def _severity_warning(self) -> Diagnostic:
        """Explain why these images give no burn severity."""
        text = tr(
            "Severity needs reflectance in the near and short-wave infrared, which these images are not known to "
            "hold. So that raster is left empty, and dNBR has no physical scale."
        )
        if not self.judge.levels.has_short_wave:
            return Diagnostic(text, "severity-needs-swir")
        remedy = tr("Give the downloads with their metadata, or fill in BEFORE_SCALING and AFTER_SCALING.")
        return Diagnostic(f"{text} {remedy}", "severity-needs-scaling")

    def empty_map_diagnostics(self, highest_score: float) -> list[Diagnostic]:
        findings = {BURN: tr("No burn was found."), CLEARING: tr("No clearing was found.")}
        finding = findings.get(self.judge.kind, tr("No flood was found."))
        return [empty_map_warning(finding, highest_score, self.threshold)]

    def describe(self) -> dict[str, str]:
        physical = tr("taken as calibrated, so each pixel is judged by how bright it really is.")
        relative = tr("their physical scale is unknown, so each pixel is judged against the rest of the scene.")
        sharpened = tr("sharpened from the clearest changed and unchanged pixels of these images.")
        plain = tr("not sharpened, as these images have too few clearly changed or unchanged pixels.")
        return {
            tr("Values"): physical if self.judge.levels.calibrated else relative,
            tr("Edges"): sharpened if self.outline.voter else plain,
            **described_score(self.threshold),
        }
