"""How far a map can be trusted: the kappa that maps with the same signs reached on labelled pairs.

This one estimate decides whether a map's possible sources of error are warnings, or only lines of the log.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..base.libraries import special
from ..base.messages import Diagnostic, tr
from ..base.scene import Array
from ..numerics.blocks import block_mean
from ..numerics.filters import blur
from ..prepare.ground import BLOCK
from ..prepare.sampling import Sample
from ..prepare.weighted import WeightedPixels
from . import weights
from .outline import Outline

LOW, HIGH = 0.45, 0.65  # Expected kappas
NUDGE = 1.0  # Log-odds
NEARBY = 8  # Pixels
ENOUGH_TEXTURE = 0.3  # The persistence that nearly all optical pairs of satellite images have


def steadiness(odds: Array, drawn: WeightedPixels) -> float:
    """The area that the drawn pixels' log-odds mark when they are nudged down, over that when they are nudged up."""
    return drawn.area(odds > NUDGE) / (drawn.area(odds > -NUDGE) + 1)


def nearby(plane: Array, drawn: WeightedPixels, sigma: float) -> Array:
    """The mean of a sample's plane around each drawn pixel."""
    blocks = block_mean(plane, BLOCK)
    return drawn.of_blocks(blur(blocks, np.ones(blocks.shape, bool), sigma / BLOCK), BLOCK)


def solidity(marked: Array, drawn: WeightedPixels) -> float:
    """The share of its surroundings that is marked too, for the average marked pixel of a sample."""
    return drawn.mean(nearby(marked, drawn, NEARBY), drawn.of(marked))


class Signs(NamedTuple):
    """What speaks for a map, which is the more of each the better.

    `agreement` is that of the evidence and the scene's own vote. `rarity` falls with the share that is marked.
    `persistence` is of the unmarked ground's texture, and `texture` is negative as far as an optical pair lacks that.
    """

    steadiness: float
    agreement: float
    solidity: float
    rarity: float
    persistence: float
    texture: float


class Calibration(NamedTuple):
    """Fitted: the log-odds of kappa are the `offset`, plus the `slopes` times how far the signs exceed the `usual`."""

    offset: float
    slopes: list[float]
    usual: list[float]

    def terms(self, signs: Signs) -> Signs:
        return Signs(*np.multiply(self.slopes, np.subtract(signs, self.usual)))

    def kappa(self, signs: Signs) -> float:
        return float(special.expit(self.offset + sum(self.terms(signs))))


class ErrorSource(NamedTuple):
    """A possible cause of error with its remedy, its diagnostic code, and the fraction of the scene that it affects."""

    message: str
    code: str
    affected_fraction: float = 0.0


@dataclass(frozen=True)
class Trust:
    """`marked` is the share of the scene that the map marks."""

    signs: Signs
    marked: float
    error_sources: tuple[ErrorSource, ...] = ()

    @classmethod
    def of(
        cls,
        sample: Sample,
        drawn: WeightedPixels,
        outline: Outline,
        values: Array,
        odds: Array,
        least: float,
        alike: bool,
    ) -> Trust:
        """From a sample's values and log-odds. Change is a leaning above `least`.

        Only dates that are compared as `alike` are expected to share their texture.
        """
        seen, own = drawn.of(values), drawn.of(odds)
        leaning = outline.leaning(seen[:, None], own[None], np.ones((1, len(own)), bool))[0] - least  # As one row
        judged, voted = own - least, outline.vote(seen) > least
        marked = drawn.mean(leaning > 0)
        persistence = max(drawn.mean(drawn.of_blocks(sample.ground.persistence, BLOCK), leaning <= 0), 0)
        signs = Signs(
            steadiness(judged, drawn),
            2 * drawn.area((judged > 0) & voted) / (drawn.area(judged > 0) + drawn.area(voted) + 1),
            solidity(odds > least, drawn),
            -math.log(marked + 0.002),
            math.sqrt(persistence) * alike,
            min(persistence - ENOUGH_TEXTURE, 0) * (alike and not sample.conversion.radar),
        )
        return cls(signs, marked)

    @cached_property
    def _calibration(self) -> Calibration:
        return weights.load("trust", Calibration)

    @property
    def estimate(self) -> float:
        """The expected kappa, less the part of the map that its sources of error may affect."""
        affected = sum(source.affected_fraction for source in self.error_sources)
        return self._calibration.kappa(self.signs) * self.marked / (self.marked + affected + 1e-12)

    @property
    def statement(self) -> str:
        """In plain words. An empty map has none, as there is nothing to be right about."""
        if not self.marked:
            return ""
        if (estimate := self.estimate) < LOW:
            text = tr("Trust in this map is low: similar maps in our tests were often wrong (kappa about {0:.1f}).")
        elif estimate < HIGH:
            text = tr(
                "Trust in this map is moderate: similar maps in our tests showed the main change, but also missed "
                "some and invented some (kappa about {0:.1f})."
            )
        else:
            text = tr("Trust in this map is high: similar maps in our tests were mostly right (kappa about {0:.1f}).")
        return text.format(min(estimate, 0.9))

    @property
    def is_low(self) -> bool:
        """Whether the estimate is so low that possible causes of error are warnings, and not only notes."""
        return self.estimate < LOW

    def diagnostics(self) -> list[Diagnostic]:
        """Return the statement with any advice, and then the sources of error."""
        sources = [Diagnostic(source.message, source.code, self.is_low) for source in self.error_sources]
        if not self.marked:
            return sources
        sentences = [self.statement]
        if self._calibration.kappa(self.signs) < LOW:
            sentences.append(_weakness(self._calibration.terms(self.signs)))
        if self.estimate < HIGH:
            sentences.append(how_to_correct())
        if self.is_low:
            return [Diagnostic(" ".join(sentences), "low-confidence"), *sources]
        return [Diagnostic(" ".join(sentences), "confidence-estimate", is_warning=False), *sources]


def how_to_correct() -> str:
    return tr("Where the map is wrong, a few clicks teach it: Raster > ChangeMap > Correct a change map (refine).")


def _weakness(terms: Signs) -> str:
    """What lowers the estimate most, and what to do about it."""
    close = tr("Much of the scene lies close to the threshold. Look at the change score, and try another sensitivity.")
    specks = tr(
        "The change is in specks and thin lines, as noise and misplacement are. Compare it with the images, and set a "
        "smallest patch (MIN_SIZE) if it is false."
    )
    ground = tr(
        "It is uncertain which ground is unchanged, so the map may be incomplete or inverted. Compare it with the "
        "images. Use images that include unchanged surroundings, and set an extent instead of cutting them."
    )
    losses = {
        close: terms.steadiness + terms.agreement,
        specks: terms.solidity + max(terms.rarity, 0),
        ground: 2 * (terms.persistence + terms.texture + min(terms.rarity, 0)),  # It is also a cause of the others.
    }
    return min(losses, key=losses.__getitem__)
