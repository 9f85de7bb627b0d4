"""Compares unlike sensors. Ground that looks alike on one date should look alike on the other.

Each date's pixels are sorted into a few looks. A table says how unchanged ground of each look appears on the other
date, and change is where both dates are far from what the other leads one to expect. That ground is first sought where
the dates share their edges. All this is smooth, and done at half the resolution.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...base.messages import ChangeMapError, tr
from ...base.record import are_alike
from ...base.scene import Array, Tile
from ...numerics.blocks import enlarge, halved
from ...numerics.clustering import kmeans
from ...numerics.filters import blur, gradients
from ...numerics.picking import pick, scattered_indices
from ...numerics.robust import ranks
from ...numerics.vectors import length, project, whitening
from ...prepare.sampling import Sample
from .components import Components, greys_of
from .difference import Measures

LOOKS, COMPONENTS = 32, 3
SMOOTHING = 3.5  # In pixels of the halved image
FARTHEST = 3.5  # Deviations. Radar's bright spots go far beyond, and have no match in any other image.
FIRST_SHARE, GROWTH, ROUNDS = 0.4, 0.3, 5  # The ground grows to a logarithm of surprise so far above its median.
CHANGE_WEIGHT = 0.05  # Changed pixels still count a little, or a rare look such as water would lose its table.
_POINTS = 6000
_PARALLEL_EDGES, _SAME_SIDE_BRIGHT = 0.2, 0.4


def are_unlike(sample: Sample) -> bool:
    """Whether the dates measure different things, by their records, or plainly by their pixels.

    Then their edges coincide, but not which side is the brighter.
    """
    if not are_alike(sample.records) or sample.conversion.radar:
        return not are_alike(sample.records)
    greys, valid = halved(greys_of(sample), sample.valid)
    slopes = [pick(gradients(grey, valid), scattered_indices(valid, _POINTS)) for grey in blur(greys, valid, 0.7)]
    same_side, parallel, strength = _edge_agreement(slopes, [_usual_slope(date) for date in slopes]).sum(axis=1)
    return bool(parallel > _PARALLEL_EDGES * strength + 10 and same_side < _SAME_SIDE_BRIGHT * parallel)


def _usual_slope(slopes: Array) -> float:
    return float(np.median(length(slopes))) + 1e-9


def _edge_agreement(slopes: Sequence[Array], usual: Sequence[float]) -> Array:
    """The cosine of the angle between both dates' gradients, that of twice the angle, and the weight that both have."""
    earlier, later = (date / (length(date) + np.float32(scale)) for date, scale in zip(slopes, usual))
    cosines, strengths = (earlier * later).sum(axis=0), length(earlier) * length(later)
    return np.stack([cosines, 2 * cosines**2 / (strengths + np.float32(1e-9)) - strengths, strengths])


@dataclass(frozen=True)
class Clusters:
    """One date's kinds of ground, as `centres` among its features."""

    centres: Array
    softness: float

    @classmethod
    def fit(cls, features: Array) -> Clusters:
        even_ranks = np.linspace(0, features.shape[1] - 1, LOOKS + 2).astype(int)[1:-1]
        centres, nearest = kmeans(features, features[:, np.argsort(features[0])[even_ranks]].T, rounds=10)
        return cls(centres, float(np.median(np.square(features - centres[nearest].T).sum(axis=0))) + 1e-4)

    def memberships(self, features: Array) -> Array:
        """As (looks, rows, columns). They sum to 1, and fall off with the squared distance from each look's centre."""
        closeness = project(2 * self.centres / self.softness, features)
        closeness -= (np.square(self.centres).sum(axis=1) / self.softness).astype(np.float32)[:, None, None]
        closeness -= closeness.max(axis=0)
        np.exp(np.clip(closeness, -30, 0, out=closeness), out=closeness)
        closeness /= closeness.sum(axis=0)
        return closeness


@dataclass(frozen=True)
class Expectation:
    """`table` is the other date's features for each look. `scale` makes the surprise of unchanged ground 1."""

    table: Array
    scale: Array

    @classmethod
    def fit(cls, memberships: Array, other: Array, ground: Array) -> Expectation:
        weights = memberships * (ground + CHANGE_WEIGHT)
        table = other @ weights.T / (weights.sum(axis=1) + 1e-6)
        misses = (other - table @ memberships)[:, ground]
        scale = whitening(misses, 0.5, 1e-6)
        return cls(table, scale / (np.median(length(scale @ misses)) + 1e-3))

    def surprise(self, memberships: Array, other: Array) -> Array:
        return length(project(self.scale, other - project(self.table, memberships)))


@dataclass(frozen=True)
class Structure:
    """Its `size` is the logarithm of the surprise over the ground's `usual` one, and its context the shared edges."""

    components: list[Components]
    usual_slopes: list[float]
    looks: list[Clusters]
    expectations: list[Expectation]
    usual: float
    name, sigma, halo, bands = "structure", 2.0, 32, 1

    @classmethod
    def fit(cls, sample: Sample) -> tuple[Structure, Measures]:
        places = scattered_indices(sample.counted, _POINTS)
        components = [own for image in sample.dates if (own := Components.fit(places, image))]
        if len(components) < 2:
            raise ChangeMapError(
                tr("One image is blank, so it has no structure to compare. Check its bands."), "blank-image"
            )
        features, valid = _features(components, sample)
        points = scattered_indices(halved(sample.counted, sample.counted)[1], _POINTS)
        usual_slopes = [_usual_slope(pick(gradients(date[0], valid), points)) for date in features]
        at_points = [pick(date, points) for date in features]
        looks = list(map(Clusters.fit, at_points))
        memberships = list(map(Clusters.memberships, looks, features))

        shared = _shared_edges(features, usual_slopes, valid)
        edge_ranks = ranks(-pick(shared, points))
        ground = edge_ranks < FIRST_SHARE
        for turn in range(ROUNDS):
            tables = [Expectation.fit(pick(memberships[date], points), at_points[1 - date], ground) for date in (0, 1)]
            surprise = _surprise(tables, memberships, features, valid)
            surprises = pick(surprise, points)
            usual = float(np.median(surprises[ground]))
            # Edges alone also pick the rim of a change, so the ground is narrowed once before it grows.
            ground = surprises < usual + GROWTH if turn else ranks(edge_ranks + ranks(surprises)) < FIRST_SHARE
        measures = _measures(surprise - np.float32(usual), shared, features, sample.valid)
        return cls(components, usual_slopes, looks, tables, usual), measures

    def measure(self, tile: Tile) -> Measures:
        features, valid = _features(self.components, tile)
        surprise = _surprise(self.expectations, list(map(Clusters.memberships, self.looks, features)), features, valid)
        shared = _shared_edges(features, self.usual_slopes, valid)
        return _measures(surprise - np.float32(self.usual), shared, features, tile.valid)

    def describe(self) -> dict[str, str]:
        return {tr("Compared by"): tr("structure")}


def _features(components: list[Components], tile: Tile) -> tuple[list[Array], Array]:
    """Each date's leading components on more even scales, and where they are valid."""
    features = []
    for own, image in zip(components, tile.dates):
        coarse, valid = halved(image, tile.valid)
        deviations = own.deviations[:COMPONENTS]
        features.append(np.clip(own.of(coarse)[:COMPONENTS] / deviations, -FARTHEST, FARTHEST) * np.sqrt(deviations))
    return features, valid


def _shared_edges(features: list[Array], usual_slopes: list[float], valid: Array) -> Array:
    return blur(_edge_agreement([gradients(date[0], valid) for date in features], usual_slopes)[1], valid, SMOOTHING)


def _surprise(expectations: list[Expectation], memberships: list[Array], features: list[Array], valid: Array) -> Array:
    forwards, backwards = map(Expectation.surprise, expectations, memberships, features[::-1])
    return np.log(blur(forwards + backwards, valid, SMOOTHING) + np.float32(0.01))


def _measures(size: Array, shared: Array, features: list[Array], valid: Array) -> Measures:
    values = enlarge(np.concatenate(features), 2, valid.shape)
    return Measures(enlarge(size, 2, valid.shape), shared[None], values)
