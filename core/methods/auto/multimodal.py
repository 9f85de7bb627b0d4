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
from ...base.types import Array
from ...base.windows import Tile
from ...metadata.image_metadata import is_comparable_pair
from ...numerics.classification import kmeans
from ...numerics.filters import central_differences, downsample_by_two, gaussian_blur, upsample_nearest
from ...numerics.matrices import (
    fractional_ranks,
    project_bands,
    subsample_indices,
    take_pixels,
    vector_norm,
    whitening_matrix,
)
from ...preprocess.components import PrincipalComponents, to_greyscale
from ...preprocess.sampling import Sample
from .difference import ChangeFeatures

CLUSTER_COUNT, COMPONENT_COUNT = 32, 3
SMOOTHING_SIGMA = 3.5  # In pixels of the halved image
MAX_Z_SCORE = 3.5  # Deviations. Radar's bright spots go far beyond, and have no match in any other image.
INITIAL_INVARIANT_FRACTION, INVARIANT_ERROR_MARGIN, ITERATIONS = (
    0.4,
    0.3,
    5,
)  # The ground grows to a logarithm of surprise so far above its median.
CHANGE_WEIGHT = 0.05  # Changed pixels still count a little, or a rare look such as water would lose its table.
_POINTS = 6000
_PARALLEL_EDGES, _SAME_SIDE_BRIGHT = 0.2, 0.4


def is_multimodal(sample: Sample) -> bool:
    """Whether the dates measure different things, by their records, or plainly by their pixels.

    Then their edges coincide, but not which side is the brighter.
    """
    if not is_comparable_pair(sample.metadata) or sample.conversion.is_radar:
        return not is_comparable_pair(sample.metadata)
    greys, valid = downsample_by_two(to_greyscale(sample), sample.valid)
    slopes = [
        take_pixels(central_differences(grey, valid), subsample_indices(valid, _POINTS))
        for grey in gaussian_blur(greys, valid, 0.7)
    ]
    same_side, parallel, strength = _edge_agreement(slopes, [_usual_slope(date) for date in slopes]).sum(axis=1)
    return bool(parallel > _PARALLEL_EDGES * strength + 10 and same_side < _SAME_SIDE_BRIGHT * parallel)


def _usual_slope(slopes: Array) -> float:
    return float(np.median(vector_norm(slopes))) + 1e-9


def _edge_agreement(slopes: Sequence[Array], usual: Sequence[float]) -> Array:
    """The cosine of the angle between both dates' gradients, that of twice the angle, and the weight that both have."""
    earlier, later = (date / (vector_norm(date) + np.float32(scale)) for date, scale in zip(slopes, usual))
    cosines, strengths = (earlier * later).sum(axis=0), vector_norm(earlier) * vector_norm(later)
    return np.stack([cosines, 2 * cosines**2 / (strengths + np.float32(1e-9)) - strengths, strengths])


@dataclass(frozen=True)
class SoftClusters:
    """One date's kinds of ground, as `centres` among its features."""

    centres: Array
    temperature: float

    @classmethod
    def fit(cls, features: Array) -> SoftClusters:
        even_ranks = np.linspace(0, features.shape[1] - 1, CLUSTER_COUNT + 2).astype(int)[1:-1]
        centres, nearest = kmeans(features, features[:, np.argsort(features[0])[even_ranks]].T, max_iterations=10)
        return cls(centres, float(np.median(np.square(features - centres[nearest].T).sum(axis=0))) + 1e-4)

    def memberships(self, features: Array) -> Array:
        """As (looks, rows, columns). They sum to 1, and fall off with the squared distance from each look's centre."""
        closeness = project_bands(2 * self.centres / self.temperature, features)
        closeness -= (np.square(self.centres).sum(axis=1) / self.temperature).astype(np.float32)[:, None, None]
        closeness -= closeness.max(axis=0)
        np.exp(np.clip(closeness, -30, 0, out=closeness), out=closeness)
        closeness /= closeness.sum(axis=0)
        return closeness


@dataclass(frozen=True)
class CrossDatePredictor:
    """`table` is the other date's features for each look. `scale` makes the surprise of unchanged ground 1."""

    cluster_means: Array
    whitening_matrix: Array

    @classmethod
    def fit(cls, memberships: Array, other: Array, ground: Array) -> CrossDatePredictor:
        weights = memberships * (ground + CHANGE_WEIGHT)
        table = other @ weights.T / (weights.sum(axis=1) + 1e-6)
        misses = (other - table @ memberships)[:, ground]
        scale = whitening_matrix(misses, 0.5, 1e-6)
        return cls(table, scale / (np.median(vector_norm(scale @ misses)) + 1e-3))

    def prediction_error(self, memberships: Array, other: Array) -> Array:
        return vector_norm(project_bands(self.whitening_matrix, other - project_bands(self.cluster_means, memberships)))


@dataclass(frozen=True)
class StructureComparison:
    """Its `size` is the logarithm of the surprise over the ground's `usual` one, and its context the shared edges."""

    pcas: list[PrincipalComponents]
    median_gradients: list[float]
    clusters: list[SoftClusters]
    predictors: list[CrossDatePredictor]
    median_log_error: float
    name, sigma, halo, component_count = "structure", 2.0, 32, 1

    @classmethod
    def fit(cls, sample: Sample) -> tuple[StructureComparison, ChangeFeatures]:
        places = subsample_indices(sample.representative, _POINTS)
        components = [own for image in sample.dates if (own := PrincipalComponents.fit(places, image))]
        if len(components) < 2:
            raise ChangeMapError(
                tr("One image is blank, so it has no structure to compare. Check its bands."), "blank-image"
            )
        features, valid = _features(components, sample)
        points = subsample_indices(downsample_by_two(sample.representative, sample.representative)[1], _POINTS)
        usual_slopes = [_usual_slope(take_pixels(central_differences(date[0], valid), points)) for date in features]
        at_points = [take_pixels(date, points) for date in features]
        looks = list(map(SoftClusters.fit, at_points))
        memberships = list(map(SoftClusters.memberships, looks, features))

        shared = _shared_edges(features, usual_slopes, valid)
        edge_ranks = fractional_ranks(-take_pixels(shared, points))
        ground = edge_ranks < INITIAL_INVARIANT_FRACTION
        for turn in range(ITERATIONS):
            tables = [
                CrossDatePredictor.fit(take_pixels(memberships[date], points), at_points[1 - date], ground)
                for date in (0, 1)
            ]
            surprise = _surprise(tables, memberships, features, valid)
            surprises = take_pixels(surprise, points)
            usual = float(np.median(surprises[ground]))
            # Edges alone also pick the rim of a change, so the ground is narrowed once before it grows.
            ground = (
                surprises < usual + INVARIANT_ERROR_MARGIN
                if turn
                else fractional_ranks(edge_ranks + fractional_ranks(surprises)) < INITIAL_INVARIANT_FRACTION
            )
        measures = _measures(surprise - np.float32(usual), shared, features, sample.valid)
        return cls(components, usual_slopes, looks, tables, usual), measures

    def compute_features(self, tile: Tile) -> ChangeFeatures:
        features, valid = _features(self.pcas, tile)
        surprise = _surprise(
            self.predictors, list(map(SoftClusters.memberships, self.clusters, features)), features, valid
        )
        shared = _shared_edges(features, self.median_gradients, valid)
        return _measures(surprise - np.float32(self.median_log_error), shared, features, tile.valid)

    def describe(self) -> dict[str, str]:
        return {tr("Compared by"): tr("structure")}


def _features(components: list[PrincipalComponents], tile: Tile) -> tuple[list[Array], Array]:
    """Each date's leading components on more even scales, and where they are valid."""
    features = []
    for own, image in zip(components, tile.dates):
        coarse, valid = downsample_by_two(image, tile.valid)
        deviations = own.component_stds[:COMPONENT_COUNT]
        features.append(
            np.clip(own.transform(coarse)[:COMPONENT_COUNT] / deviations, -MAX_Z_SCORE, MAX_Z_SCORE)
            * np.sqrt(deviations)
        )
    return features, valid


def _shared_edges(features: list[Array], usual_slopes: list[float], valid: Array) -> Array:
    return gaussian_blur(
        _edge_agreement([central_differences(date[0], valid) for date in features], usual_slopes)[1],
        valid,
        SMOOTHING_SIGMA,
    )


def _surprise(
    expectations: list[CrossDatePredictor], memberships: list[Array], features: list[Array], valid: Array
) -> Array:
    forwards, backwards = map(CrossDatePredictor.prediction_error, expectations, memberships, features[::-1])
    return np.log(gaussian_blur(forwards + backwards, valid, SMOOTHING_SIGMA) + np.float32(0.01))


def _measures(size: Array, shared: Array, features: list[Array], valid: Array) -> ChangeFeatures:
    values = upsample_nearest(np.concatenate(features), 2, valid.shape)
    return ChangeFeatures(upsample_nearest(size, 2, valid.shape), shared[None], values)
