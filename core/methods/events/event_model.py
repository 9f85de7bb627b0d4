"""The fitted model of an event detector, which maps a tile in full or after screening it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Callable

import numpy as np

from ...base.messages import Diagnostic, tr
from ...base.types import Array
from ...base.windows import Tile, Window
from ...numerics.filters import gaussian_blur, upsample_nearest
from ...preprocess.sampling import Sample
from ..boundary import (
    BoundaryClassifier,
    describe_score_threshold,
    logit_to_score,
    score_to_logit,
)
from ..confidence import ConfidenceEstimate
from ..method import Model, Prediction, empty_map_warning
from .classifier import EventClassifier, EventEvidence
from .pixel_features import to_log_bands
from .screening import CELL_SIDE, MARGIN, OVERVIEW_MARGIN, cover_cells, estimate_upper_bound, is_mostly_clear
from .severity_and_water import ClassRule


@dataclass(frozen=True)
class EventModel(Model):
    """A fitted event detector. With `has_extras`, its `class_rule` gives dNBR and severity, or the water classes."""

    classifier: EventClassifier
    boundary: BoundaryClassifier
    threshold: float
    confidence: ConfidenceEstimate
    class_rule: ClassRule | None = None
    has_extras: bool = False
    is_screened: bool = False

    @property
    def halo(self) -> int:
        return self.classifier.halo

    def predict(self, tile: Tile) -> Prediction:
        """Run the network, refine its boundaries, and threshold the score."""
        bands = self.classifier.normaliser.transform(tile)
        evidence = self.classifier.predict_evidence(bands, tile)
        logits = self._refine_boundaries(bands, evidence, tile.valid)
        score = logit_to_score(logits)
        extras = self.class_rule.classify(bands, tile.valid) if self.has_extras and self.class_rule else ()
        return Prediction(score > self.threshold, score, *extras)

    def _refine_boundaries(self, bands: Array, evidence: EventEvidence, valid: Array) -> Array:
        """Blend the network's logits with the boundary classifier's, smooth them, and cap them at the upper bound."""
        to_features = partial(to_log_bands, roles=self.classifier.normaliser.roles)
        blended = self.boundary.blend_logits(bands, evidence.logits, valid, to_features=to_features)
        smoothed = gaussian_blur(blended, valid, self.classifier.event_type.smoothing_sigma)
        return np.minimum(smoothed, evidence.upper_bound)

    def with_screening(self, sample: Sample) -> EventModel:
        """Screen unless the pixels are so coarse that single ones count, or candidates lie all over the scene."""
        if self.classifier.block_side == 1:
            return self
        bound = self._estimate_upper_bound(sample)
        return replace(self, is_screened=is_mostly_clear(self._find_candidates(bound, MARGIN), sample))

    def predict_screened(self, tile: Tile, with_measure: bool = False) -> Prediction:
        if not self.is_screened:
            return self.predict(tile)
        return self._predict_candidates(tile, lambda window: tile.cropped(window.slices), MARGIN, with_measure)

    def predict_from_overview(self, overview: Tile, read_detail: Callable[[Window], Tile]) -> Prediction:
        """Screen a tile that has half the detail, and read only the windows of it that may hold the event."""
        return self._predict_candidates(overview, read_detail, OVERVIEW_MARGIN, with_measure=False)

    def needs_detail(self, overview: Tile) -> bool:
        """Return whether `predict_from_overview` would read any of a tile."""
        bound = self._estimate_upper_bound(overview)
        return bool(self._find_candidates(bound, OVERVIEW_MARGIN).any())

    def _predict_candidates(
        self, tile: Tile, read_detail: Callable[[Window], Tile], margin: float, with_measure: bool
    ) -> Prediction:
        """Predict the windows around the candidate cells. Elsewhere, the estimated upper bound stands for the score."""
        shape = tile.valid.shape
        bound = self._estimate_upper_bound(tile)
        extras: tuple[Array | None, ...] = ()
        if self.has_extras and self.class_rule and with_measure:
            extras = self.class_rule.classify(self.classifier.normaliser.transform(tile), tile.valid)
        elif self.has_extras and self.class_rule:
            extras = (self.class_rule.classify_unchanged(tile),)
        prediction = Prediction(
            np.zeros(shape, bool), upsample_nearest(logit_to_score(bound), CELL_SIDE, shape), *extras
        )
        for window in cover_cells(self._find_candidates(bound, margin), shape, self.halo):
            outer = window.padded(self.halo).clipped(shape)
            for plane, part in zip(prediction, self.predict(read_detail(outer))):
                if plane is not None and part is not None:
                    plane[window.slices] = part[window.slices_in(outer)]
        return prediction

    def _estimate_upper_bound(self, tile: Tile) -> Array:
        return estimate_upper_bound(self.classifier, tile, score_to_logit(self.threshold))

    def _find_candidates(self, bound: Array, margin: float) -> Array:
        return bound > score_to_logit(self.threshold) - margin

    def with_extras(self) -> EventModel:
        return replace(self, has_extras=True)

    def extras_diagnostics(self) -> list[Diagnostic]:
        return self.class_rule.diagnostics() if self.class_rule else []

    def empty_map_diagnostics(self, highest_score: float) -> list[Diagnostic]:
        return [empty_map_warning(self.classifier.event_type.empty_map_message, highest_score, self.threshold)]

    def describe(self) -> dict[str, str]:
        calibrated = tr("treated as calibrated, so pixels are classified by their absolute values.")
        uncalibrated = tr("unknown scale, so pixels are classified relative to the rest of the scene.")
        refined = tr("refined from the most clearly changed and unchanged pixels of these images.")
        unrefined = tr("not refined, as these images have too few clearly changed or unchanged pixels.")
        return {
            tr("Radiometry"): calibrated if self.classifier.normaliser.is_calibrated else uncalibrated,
            tr("Boundaries"): refined if self.boundary.regression else unrefined,
            **describe_score_threshold(self.threshold),
        }
