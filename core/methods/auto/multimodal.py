"""Detects change between different kinds of sensor, by predicting each date from the other.

Unchanged pixels that resemble each other on one date should do so on the other too. So each date is clustered, and the
mean of each cluster's pseudo-invariant pixels on the other date is the prediction for that cluster. Change is where the
prediction errors in both directions are large. The pseudo-invariant pixels are first sought where the dates share their
edges. All of this is smooth, and is computed at half the resolution.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...base.messages import ChangeMapError, tr
from ...base.types import Array
from ...base.windows import Tile
from ...metadata.bands import Role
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
from .difference import ChangeFeatures, GeneralChangeWeights

CLUSTER_COUNT = 32
COMPONENT_COUNT = 3
SMOOTHING_SIGMA = 3.5  # In half-resolution pixels
MAX_Z_SCORE = 3.5  # Radar's bright targets go far beyond this, and have no counterpart in any other image.
ITERATIONS = 5
INITIAL_INVARIANT_FRACTION = 0.4
INVARIANT_ERROR_MARGIN = 0.3  # The pseudo-invariant pixels grow to a log error so far above their median.
CHANGE_WEIGHT = 0.05  # Changed pixels still count a little, or a rare cluster such as water would have no mean.
_MAX_FIT_PIXELS = 6000
# The edges of a multimodal pair agree in orientation, but not in polarity.
_MIN_ORIENTATION_AGREEMENT = 0.2  # Of the edges' total weight
_MAX_POLARITY_AGREEMENT = 0.4  # Of the agreement in orientation

STRUCTURE_WEIGHTS = GeneralChangeWeights(
    context_weights=(-1,),
    exponential_tilt=4,
    strong_change_weight=0.6,
    threshold_offset=0.1,
    band_count_offset=0,
    min_strength=0.3,
    sufficient_log_magnitude=np.inf,
    logit_scale=7,
)


def is_multimodal(sample: Sample) -> bool:
    """Return whether the dates measure different quantities, by their metadata or clearly by their pixels.

    The pixels show it if the two dates' edges coincide, but do not agree on which side is the brighter. A file
    cut close around a fire or a flood can look so too, so two images with a near-infrared band are never tested.
    """
    if not is_comparable_pair(sample.metadata):
        return True
    if sample.conversion.is_radar or all(Role.NIR in image.roles for image in sample.metadata):
        return False
    greys, valid = downsample_by_two(to_greyscale(sample), sample.valid)
    indices = subsample_indices(valid, _MAX_FIT_PIXELS)
    gradients = [take_pixels(central_differences(grey, valid), indices) for grey in gaussian_blur(greys, valid, 0.7)]
    median_gradients = [_median_magnitude(gradient) for gradient in gradients]
    polarity, orientation, weight = _edge_agreement(gradients, median_gradients).sum(axis=1)
    edges_coincide = orientation > _MIN_ORIENTATION_AGREEMENT * weight + 10
    return bool(edges_coincide and polarity < _MAX_POLARITY_AGREEMENT * orientation)


@dataclass(frozen=True)
class StructureComparison:
    """Compares two images of different modalities. Each of its lists has one item for each date.

    In its `ChangeFeatures`, the log magnitude is the log prediction error less `median_log_error`, which is that of the
    pseudo-invariant pixels. The one context feature is how far the dates share their edges.
    """

    pcas: list[PrincipalComponents]
    median_gradients: list[float]
    clusters: list[SoftClusters]
    predictors: list[CrossDatePredictor]
    median_log_error: float

    # The attributes that it shares with `SpectralComparison`
    weights = STRUCTURE_WEIGHTS
    sigma = 2.0
    halo = 32
    component_count = 1

    @classmethod
    def fit(cls, sample: Sample) -> tuple[StructureComparison, ChangeFeatures]:
        """Fit the clusters, then the predictors and the pseudo-invariant pixels in turn. Also return the features."""
        pcas = _fit_pcas(sample)
        components, valid = _to_components(pcas, sample)
        _, representative = downsample_by_two(sample.representative, sample.representative)
        indices = subsample_indices(representative, _MAX_FIT_PIXELS)
        points = [take_pixels(image, indices) for image in components]
        clusters = [SoftClusters.fit(date_points) for date_points in points]
        memberships = _memberships(clusters, components)

        median_gradients = [
            _median_magnitude(take_pixels(central_differences(image[0], valid), indices)) for image in components
        ]
        shared_edges = _shared_edges(components, median_gradients, valid)
        edge_ranks = fractional_ranks(-take_pixels(shared_edges, indices))
        invariant = edge_ranks < INITIAL_INVARIANT_FRACTION
        for iteration in range(ITERATIONS):
            predictors = [
                CrossDatePredictor.fit(take_pixels(memberships[date], indices), points[1 - date], invariant)
                for date in (0, 1)
            ]
            log_error = _log_prediction_error(predictors, memberships, components, valid)
            point_errors = take_pixels(log_error, indices)
            median_log_error = float(np.median(point_errors[invariant]))
            if iteration == 0:
                # Edges alone also select the rim of a change, so the errors revise the selection once before it grows.
                invariant = fractional_ranks(edge_ranks + fractional_ranks(point_errors)) < INITIAL_INVARIANT_FRACTION
            else:
                invariant = point_errors < median_log_error + INVARIANT_ERROR_MARGIN
        comparison = cls(pcas, median_gradients, clusters, predictors, median_log_error)
        return comparison, comparison._build_features(log_error, shared_edges, components, sample.valid.shape)

    def compute_features(self, tile: Tile) -> ChangeFeatures:
        """Compare the two dates of a tile."""
        components, valid = _to_components(self.pcas, tile)
        log_error = _log_prediction_error(self.predictors, _memberships(self.clusters, components), components, valid)
        shared_edges = _shared_edges(components, self.median_gradients, valid)
        return self._build_features(log_error, shared_edges, components, tile.valid.shape)

    def describe(self) -> dict[str, str]:
        """Return its entry for the log and the report."""
        return {tr("Compared by"): tr("structure")}

    def _build_features(
        self, log_error: Array, shared_edges: Array, components: list[Array], shape: tuple[int, ...]
    ) -> ChangeFeatures:
        """Assemble the features from half-resolution images, for a tile of this shape."""
        log_magnitude = upsample_nearest(log_error - np.float32(self.median_log_error), 2, shape)
        stacked = upsample_nearest(np.concatenate(components), 2, shape)
        brightness = stacked[[0, len(components[0])]]
        return ChangeFeatures(log_magnitude, shared_edges[None], stacked, brightness)


@dataclass(frozen=True)
class SoftClusters:
    """The k-means clusters of one date, with soft memberships. `centres` is (clusters, components)."""

    centres: Array
    temperature: float

    @classmethod
    def fit(cls, points: Array) -> SoftClusters:
        """Cluster (components, n) points, starting from evenly spaced quantiles of the first component."""
        ranks = np.linspace(0, points.shape[1] - 1, CLUSTER_COUNT + 2).astype(int)[1:-1]
        initial_centres = points[:, np.argsort(points[0])[ranks]].T
        centres, labels = kmeans(points, initial_centres, max_iterations=10)
        squared_distances = np.square(points - centres[labels].T).sum(axis=0)
        return cls(centres, float(np.median(squared_distances)) + 1e-4)

    def memberships(self, components: Array) -> Array:
        """Return the softmax of the negative squared distances to the centres, as (clusters, rows, columns)."""
        # A pixel's own squared norm is the same for every cluster, so it is left out of the distances.
        weights = project_bands(2 * self.centres / self.temperature, components)
        weights -= (np.square(self.centres).sum(axis=1) / self.temperature).astype(np.float32)[:, None, None]
        weights -= weights.max(axis=0)
        np.clip(weights, -30, 0, out=weights)
        np.exp(weights, out=weights)
        weights /= weights.sum(axis=0)
        return weights


@dataclass(frozen=True)
class CrossDatePredictor:
    """Predicts the other date's components from one date's cluster memberships.

    `cluster_means` is (components, clusters). `whitening_matrix` gives unchanged pixels a median error of about 1.
    """

    cluster_means: Array
    whitening_matrix: Array

    @classmethod
    def fit(cls, memberships: Array, targets: Array, invariant: Array) -> CrossDatePredictor:
        """Fit to (clusters, n) memberships and the other date's (components, n), given an (n,) mask of unchanged."""
        weights = memberships * (invariant + CHANGE_WEIGHT)
        cluster_means = targets @ weights.T / (weights.sum(axis=1) + 1e-6)
        residuals = (targets - cluster_means @ memberships)[:, invariant]
        whitening = whitening_matrix(residuals, 0.5, 1e-6)
        return cls(cluster_means, whitening / (np.median(vector_norm(whitening @ residuals)) + 1e-3))

    def prediction_error(self, memberships: Array, targets: Array) -> Array:
        """Return the norm of each pixel's whitened residual, as (rows, columns)."""
        residuals = targets - project_bands(self.cluster_means, memberships)
        return vector_norm(project_bands(self.whitening_matrix, residuals))


def _fit_pcas(sample: Sample) -> list[PrincipalComponents]:
    """Fit principal components to each date on its own. Raise if one of them is blank."""
    indices = subsample_indices(sample.representative, _MAX_FIT_PIXELS)
    before, after = (PrincipalComponents.fit(indices, image) for image in sample.dates)
    if before is None or after is None:
        text = tr("One image is blank, so it has no structure to compare. Check its bands.")
        raise ChangeMapError(text, "blank-image")
    return [before, after]


def _to_components(pcas: list[PrincipalComponents], tile: Tile) -> tuple[list[Array], Array]:
    """Return each date's leading components, clipped and half whitened, and their mask, at half the resolution."""
    components = []
    for pca, image in zip(pcas, tile.dates):
        coarse, valid = downsample_by_two(image, tile.valid)
        stds = pca.component_stds[:COMPONENT_COUNT]
        z_scores = np.clip(pca.transform(coarse)[:COMPONENT_COUNT] / stds, -MAX_Z_SCORE, MAX_Z_SCORE)
        components.append(z_scores * np.sqrt(stds))
    return components, valid


def _memberships(clusters: list[SoftClusters], components: list[Array]) -> list[Array]:
    return [date_clusters.memberships(image) for date_clusters, image in zip(clusters, components)]


def _log_prediction_error(
    predictors: list[CrossDatePredictor], memberships: list[Array], components: list[Array], valid: Array
) -> Array:
    """Return the logarithm of the smoothed sum of the prediction errors in both directions."""
    forward = predictors[0].prediction_error(memberships[0], components[1])
    backward = predictors[1].prediction_error(memberships[1], components[0])
    return np.log(gaussian_blur(forward + backward, valid, SMOOTHING_SIGMA) + np.float32(0.01))


def _shared_edges(components: list[Array], median_gradients: list[float], valid: Array) -> Array:
    """Return the smoothed agreement in orientation between the edges of the dates' first components."""
    gradients = [central_differences(image[0], valid) for image in components]
    _, orientation, _ = _edge_agreement(gradients, median_gradients)
    return gaussian_blur(orientation, valid, SMOOTHING_SIGMA)


def _edge_agreement(gradients: Sequence[Array], median_gradients: Sequence[float]) -> Array:
    """Compare both dates' (2, ...) gradients, and return w cos(a), w cos(2a) and w as (3, ...).

    The angle between the gradients is a, so the first measures agreement in polarity and the second in orientation. The
    weight w is near 1 where both dates have a strong edge, and near 0 where either has none.
    """
    before, after = (
        gradient / (vector_norm(gradient) + np.float32(median)) for gradient, median in zip(gradients, median_gradients)
    )
    weight = vector_norm(before) * vector_norm(after)
    polarity = (before * after).sum(axis=0)
    orientation = 2 * polarity**2 / (weight + np.float32(1e-9)) - weight
    return np.stack([polarity, orientation, weight])


def _median_magnitude(gradients: Array) -> float:
    return float(np.median(vector_norm(gradients))) + 1e-9
