"""ChangeMap's own method.

1. `prepare.ground` finds unchanged ground. `difference` measures every pixel against it.
2. `threshold` cuts that evidence, and stays high where no class stands out.
3. `event` adds a fire or a flood that forms a solid region.
4. These labels train a small classifier on the values of both dates. Its vote raises the score of pixels that look
   like this scene's change and lowers that of the rest, and neighbours that look alike even out their scores.
5. `doubts` says where the map should not be trusted.

Images from unlike sensors go another way, through `structure`.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from ...base.bands import Quantity
from ...base.messages import ChangeMapError, numbers, tr
from ...base.record import are_alike
from ...base.scene import Array, Tile
from ...numerics.bilateral import bilateral
from ...numerics.filters import blur
from ...numerics.picking import pick, scattered_indices
from ...numerics.pointwise import at_least, clamp, in_strips
from ...numerics.voter import Voter
from ...prepare.sampling import Sample
from ..method import Doubting, MagnitudeModel, Method, Model, Prediction, sensitivity_threshold, setting
from .difference import FIT_PIXELS, Components, Difference, Measures
from .doubts import doubts
from .event import Event, find_events, is_event
from .structure import StructureModel, looks_unlike
from .threshold import Cut, without_cloud

# The score is multiplied by exp(VOTE_GAIN * probability - VOTE_OFFSET). Change the two together.
VOTE_GAIN, VOTE_OFFSET = 2.0, 0.65
ALIKE = 0.45  # Neighbours share their scores if they differ by less than about this, in deviations of the scene.
_FEWEST_EXAMPLES = 10
_SOME_CHANGE = 0.8  # A clarity


class Comparison(IntEnum):
    AUTOMATIC = 0
    VALUES = 1
    STRUCTURE = 2


@dataclass(frozen=True)
class Auto(Method):
    """Every 25 points of `sensitivity` above 50 halve the score that counts as change."""

    coregister = despike = uses_reflectance = True
    compares_classes = True

    sensitivity: float = setting(50.0, 0.0, 100.0)
    compare: Comparison = Comparison.AUTOMATIC

    @property
    def takes_unlike(self) -> bool:
        return self.compare != Comparison.VALUES

    def fit(self, sample: Sample) -> Model:
        if sample.records[0].quantity == Quantity.CLASSES:
            return MagnitudeModel(0.5 / sample.conversion.unit)
        if self._by_structure(sample):
            before, after = (_components(sample.counted, image) for image in (sample.before, sample.after))
            if not (before and after):
                raise ChangeMapError(tr("One image is blank, so it has no structure to compare. Check its bands."))
            model = StructureModel.fit(sample, [before, after])
            return replace(model, threshold=sensitivity_threshold(self.sensitivity))
        return self._by_values(sample)

    def _by_structure(self, sample: Sample) -> bool:
        if self.compare != Comparison.AUTOMATIC:
            return self.compare == Comparison.STRUCTURE
        return not are_alike(sample.records) or (not sample.conversion.radar and looks_unlike(sample))

    def _by_values(self, sample: Sample) -> Model:
        dates = sample.before, sample.after
        components = _components(sample.ground.textured, *dates) or _components(sample.counted, *dates)
        if components is None:
            return MagnitudeModel(sample.magnitude_limit() / 2)
        for learned, basis in _choices(sample, components):
            difference, measures = Difference.fit(sample, basis, learned)
            cut = Cut.fit(sample, difference, measures, learned)
            if cut.clarity >= _SOME_CHANGE:
                break

        score, model = cut.score(measures), AutoModel((), difference, cut)
        events = find_events(sample)
        if events and is_event(events[0], score > 1, sample.counted):
            event = Event.of(events[0], sample)
            model, score = replace(model, event=event), event.joined(score, events[0].strength)
        examples = scattered_indices(learned, FIT_PIXELS // 2)
        labels = pick(score, examples) > 1
        if min(labels.sum(), (~labels).sum()) >= _FEWEST_EXAMPLES:
            as_a_column = pick(measures.dates, examples)[..., None]
            model = replace(model, voter=Voter.fit(basis.features(as_a_column)[..., 0], labels))
        reasons = doubts(sample, score, events, model.event is not None)
        return replace(model, doubts=reasons, threshold=sensitivity_threshold(self.sensitivity))


def _choices(sample: Sample, components: Components) -> Iterator[tuple[Array, Components]]:
    """The pixels to learn from. Very bright patches are left out, unless they are the only change there is."""
    textured = sample.ground.textured
    clear = textured if sample.conversion.radar else without_cloud(sample, components)
    if clear is not textured:
        yield clear, _components(clear, sample.before, sample.after) or components
    yield textured, components


def _components(pixels: Array, *images: Array) -> Components | None:
    """None if no band varies there."""
    points = scattered_indices(pixels, FIT_PIXELS, len(images[0]))
    values = np.hstack([pick(image, points) for image in images]).astype(float)
    return Components.fit(values) if np.ptp(values, axis=1).any() else None


@dataclass(frozen=True)
class AutoModel(Doubting):
    """The score is the evidence after the vote, as a multiple of its threshold."""

    difference: Difference
    cut: Cut
    event: Event | None = None
    voter: Voter | None = None
    threshold: float = 1.0

    @property
    def goes_by_magnitude(self) -> bool:
        return self.event is None

    @property
    def halo(self) -> int:
        return 14 + round(3 * self.difference.sigma)

    def predict(self, tile: Tile) -> Prediction:
        measures = self.difference.measure(tile)
        score = self.cut.score(measures)
        if self.event:
            score = self.event.joined(score, self.event.strength(tile))
        leaning = np.log(at_least(score, 1e-20))
        if self.voter:
            leaning += self._vote(self.voter, measures, tile.valid)
        leaning += self._pull_of_neighbours(leaning, measures, tile.valid)
        score = np.exp(leaning, out=leaning)
        return Prediction(score > self.threshold, score)

    def _vote(self, voter: Voter, measures: Measures, valid: Array) -> Array:
        chance = in_strips(lambda dates: voter.probability(self.difference.components.features(dates)), measures.dates)
        return VOTE_GAIN * blur(chance, valid, self.difference.sigma) - VOTE_OFFSET

    def _pull_of_neighbours(self, leaning: Array, measures: Measures, valid: Array) -> Array:
        """What evens out the leaning among neighbours that look alike on both dates, but not across edges."""
        bounded = clamp(leaning, -1, 1, out=np.empty_like(leaning))  # So that strong change does not spill
        brightness = self.difference.components.brightness(measures.dates)
        return bilateral(bounded, brightness, valid, max(2, round(self.difference.sigma)), ALIKE) - bounded

    def describe(self) -> dict[str, str]:
        found = {tr("Mapped as a whole"): self.event.judge.kind.label} if self.event else {}
        return {
            **found,
            tr("Smoothing chosen for this pair, in pixels"): numbers(round(self.difference.sigma, 1)),
            tr("Score that counts as change"): numbers(self.threshold),
        }
