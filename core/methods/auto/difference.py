"""Detects general change from the Mahalanobis distance of the two dates' difference, with an adaptive threshold.

The difference is whitened by its covariance over the pseudo-invariant pixels, and the threshold lies between the level
of those pixels and that of the scene's strong change. Neither depends much on how much of the scene has changed.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ...base.libraries import ndimage
from ...base.messages import format_numbers, tr
from ...base.types import Array
from ...base.windows import Tile, row_strips
from ...numerics.filters import central_differences, downsample_by_two, gaussian_blur, upsample_nearest
from ...numerics.matrices import project_bands, subsample_indices, take_pixels, vector_norm
from ...preprocess.components import LEADING_COMPONENTS, PrincipalComponents, to_greyscale
from ...preprocess.sampling import Sample
from .background import GroupNormalization, fit_whitening

# As the mismatch of the two dates' edges rises over the first range, the smoothing widens over the second.
EDGE_MISMATCH_RANGE = (0.25, 0.5)
SMOOTHING_SIGMA_RANGE = (0.8, 8.0)  # Pixels
MIN_EDGE_ENERGY = 0.1  # A squared gradient, in variances of the scene. Less is the noise of uniform land.
SIGNED_SMOOTHING_FRACTION = 0.35  # Of sigma: the smoothing of optical images before the magnitude is taken
CONTEXT_SIGMA_FACTOR = 3  # The context of a pixel is so many times as wide as the smoothing.
# Times a pixel's own magnitude. Without these limits, smoothing would erase thin roads, or widen them.
SMOOTHED_MAGNITUDE_LIMITS = (0.6, 3)

_MIN_NOISE = 0.1  # Of the whitened difference
_LOG_OFFSET = 0.05  # Keeps logarithms finite
_MAX_FIT_PIXELS = 20_000

CLOUD_BRIGHTNESS_FACTOR = 1.25  # Cloud lies so many times as far above the median as the other date's brightest land.
MIN_CLOUD_RADIUS = 3  # Pixels. Smaller bright patches, such as roofs, are not cloud.
CLOUD_BUFFER_RADIUS = 10  # Pixels, to cover the haze around a cloud


class ChangeFeatures(NamedTuple):
    """The result of comparing the two dates of a tile.

    Attributes
    ----------
    log_magnitude
        The logarithm of each pixel's change magnitude, as (rows, columns).
    context
        Smooth features of each pixel's surroundings, at half the resolution, as (features, rows / 2, columns / 2).
    components
        The leading principal components of both dates, for the boundary classifier, as (components, rows, columns).
    brightness
        The first component of each date, in standard deviations of the scene, as (2, rows, columns).
    """

    log_magnitude: Array
    context: Array
    components: Array
    brightness: Array


@dataclass(frozen=True)
class SpectralComparison:
    """Compares two images of one modality by their values.

    Its methods pass on both dates' principal components as one (dates, components, rows, columns) array.

    Attributes
    ----------
    groups
        What removes the seams between date groups from the components.
    edge_energy_floor
        The squared gradient below which edges hardly count in the edge mismatch.
    sigma
        The width of the Gaussian smoothing that suits the pair, in pixels.
    whitening_matrix, whitened_mean
        The matrix times both dates' components, less the mean, is the whitened difference in units of its noise.
    """

    pca: PrincipalComponents
    is_radar: bool
    groups: GroupNormalization = field(default_factory=GroupNormalization)
    edge_energy_floor: float = MIN_EDGE_ENERGY
    sigma: float = SMOOTHING_SIGMA_RANGE[0]
    whitening_matrix: Array | None = None
    whitened_mean: Array | None = None

    @classmethod
    def fit(
        cls, sample: Sample, cloud_free: Array, indices_by_group: Mapping[int, Array]
    ) -> tuple[SpectralComparison, ChangeFeatures] | None:
        """Fit the components, the smoothing and the whitening, and return them with the sample's features.

        `indices_by_group` are the date groups' pseudo-invariant pixels. Return None if no band varies.
        """
        valid = sample.valid
        textured = subsample_indices(sample.invariant.textured & cloud_free, _MAX_FIT_PIXELS, len(sample.before))
        pca = PrincipalComponents.fit(textured, *sample.dates)
        if pca is None:
            pca = PrincipalComponents.fit(np.flatnonzero(valid), *sample.dates)
        if pca is None:
            return None
        comparison = cls(pca, sample.conversion.is_radar)
        components = comparison._to_components(sample)
        groups = GroupNormalization.fit(components, indices_by_group, comparison.is_radar)
        comparison = replace(comparison, groups=groups)
        groups.apply(components, sample.date_groups)
        mismatch = None
        if not comparison.is_radar:
            comparison, mismatch = comparison._fit_smoothing(components, valid, textured)
        components = comparison._smooth(components, valid)
        comparison = comparison._fit_whitening(components, sample.invariant.indices)
        comparison = comparison._scale_to_noise(components, valid, textured)
        return comparison, comparison._build_features(components, mismatch, valid)

    def compute_features(self, tile: Tile) -> ChangeFeatures:
        """Compare the two dates of a tile."""
        valid = tile.valid
        components = self._to_components(tile)
        mismatch = None if self.is_radar else self._edge_mismatch(self._edge_energies(components, valid), valid)
        return self._build_features(self._smooth(components, valid), mismatch, valid)

    @property
    def weights(self) -> GeneralChangeWeights:
        return RADAR_WEIGHTS if self.is_radar else OPTICAL_WEIGHTS

    @property
    def component_count(self) -> int:
        return len(self.pca.axes)

    @property
    def halo(self) -> int:
        return 10 + round(2.5 * CONTEXT_SIGMA_FACTOR * self.sigma)

    def describe(self) -> dict[str, str]:
        """Return its entry for the log and the report."""
        text = tr("about {0} pixels, to suppress noise. Smaller changes may be missed.")
        return {tr("Smoothing"): text.format(format_numbers(round(self.sigma, 1)))}

    def _fit_smoothing(self, components: Array, valid: Array, indices: Array) -> tuple[SpectralComparison, Array]:
        """Choose the smoothing from how well the dates' edges agree at `indices`. Also return the edge mismatch."""
        energies = self._edge_energies(components, valid)
        median_energy = float(np.median(take_pixels(energies, indices).mean(axis=0)))
        fitted = replace(self, edge_energy_floor=median_energy / 2 + MIN_EDGE_ENERGY)
        mismatch = fitted._edge_mismatch(energies, valid)
        del energies  # The fit is the run's peak of memory.
        lower_quartile = np.percentile(take_pixels(upsample_nearest(mismatch, 2, valid.shape), indices), 25)
        log_sigma = np.interp(lower_quartile, EDGE_MISMATCH_RANGE, np.log(SMOOTHING_SIGMA_RANGE))
        return replace(fitted, sigma=float(np.exp(log_sigma))), mismatch

    def _fit_whitening(self, components: Array, invariant_indices: Array) -> SpectralComparison:
        """Fit the transform that gives the difference unit covariance over the pseudo-invariant pixels."""
        transform = fit_whitening(take_pixels(components, invariant_indices), self.is_radar)
        mean = -transform[:, -1, None, None].astype(np.float32)
        return replace(self, whitening_matrix=transform[:, :-1], whitened_mean=mean)

    def _scale_to_noise(self, components: Array, valid: Array, indices: Array) -> SpectralComparison:
        """Rescale the whitening so that the noise at `indices` has a median magnitude of 1.

        A changed area of any size is smooth inside, so the high-pass filtered difference shows the noise alone.
        """
        sigma = CONTEXT_SIGMA_FACTOR * max(self.sigma / 2, 1)
        high_pass = [
            take_pixels(band, indices) - take_pixels(gaussian_blur(band, valid, sigma), indices)
            for band in self._whitened_difference(components)
        ]
        noise = max(float(np.median(vector_norm(np.array(high_pass)))), _MIN_NOISE)
        return replace(
            self,
            whitening_matrix=np.asarray(self.whitening_matrix) / noise,
            whitened_mean=np.asarray(self.whitened_mean) / noise,
        )

    def _to_components(self, tile: Tile) -> Array:
        components = np.empty((2, self.component_count, *tile.valid.shape), np.float32)
        for date, image in enumerate(tile.dates):
            self.pca.transform(_despeckle(image, tile.valid) if self.is_radar else image, out=components[date])
        return self.groups.apply(components, tile.date_groups)

    def _smooth(self, components: Array, valid: Array) -> Array:
        sigma = self.sigma if self.is_radar else self.sigma * SIGNED_SMOOTHING_FRACTION
        return gaussian_blur(components, valid, sigma)

    def _whitened_difference(self, components: Array) -> Array:
        difference = project_bands(np.asarray(self.whitening_matrix), components.reshape(-1, *components.shape[2:]))
        difference -= self.whitened_mean
        return difference

    def _build_features(self, components: Array, mismatch: Array | None, valid: Array) -> ChangeFeatures:
        """Compute the features from the smoothed components. Radar has no edge `mismatch`, and its context is 0."""
        if mismatch is None:
            magnitude = self._radar_magnitude(components, valid)
            context = np.zeros_like(components[0, :1, ::2, ::2])
        else:
            magnitude, context = self._optical_magnitude_and_context(components, mismatch, valid)
        leading = components[:, :LEADING_COMPONENTS].reshape(-1, *valid.shape)
        brightness = components[:, 0] * (1 / self.pca.component_stds[0])
        return ChangeFeatures(np.log(magnitude + _LOG_OFFSET), context, leading, brightness)

    def _radar_magnitude(self, components: Array, valid: Array) -> Array:
        """Return the magnitude of the whitened log-ratio, averaged over two scales.

        Speckle cancels in a signed mean. Thin change survives at the fine scale, and weak change at the coarse one.
        """
        difference = self._whitened_difference(components)
        return vector_norm(difference + gaussian_blur(difference, valid, CONTEXT_SIGMA_FACTOR)) / 2

    def _optical_magnitude_and_context(self, components: Array, mismatch: Array, valid: Array) -> tuple[Array, Array]:
        """Return the smoothed Mahalanobis distance, and three context features.

        They are the logarithms of the surrounding magnitude and of the edge mismatch, and the smoothed outlier score.
        """
        distance = np.empty(valid.shape, np.float32)
        for rows in row_strips(components):
            distance[rows] = vector_norm(self._whitened_difference(components[..., rows, :]))
        roots = np.sqrt(distance)  # Smoothing square roots keeps strong change from spreading beyond its boundary.
        magnitude = np.square(gaussian_blur(roots, valid, self.sigma))
        min_factor, max_factor = SMOOTHED_MAGNITUDE_LIMITS
        np.maximum(magnitude, distance * np.float32(min_factor), out=magnitude)
        np.minimum(magnitude, distance * np.float32(max_factor), out=magnitude)

        context_sigma = CONTEXT_SIGMA_FACTOR * self.sigma / 2  # At half the resolution
        surrounding = np.square(gaussian_blur(*downsample_by_two(roots, valid), context_sigma))
        stds = self.pca.component_stds[:LEADING_COMPONENTS]
        outlier_score = _outlier_score(components[:, :LEADING_COMPONENTS, ::2, ::2], stds)
        outlier_score = gaussian_blur(outlier_score, valid[::2, ::2], context_sigma)
        context = np.stack([np.log(surrounding + _LOG_OFFSET), np.log(mismatch + _LOG_OFFSET), outlier_score])
        return magnitude, context

    def _edge_energies(self, components: Array, valid: Array) -> Array:
        """Return the squared gradients of the difference and of the sum of the dates' greyscale images.

        The result is (2, rows, columns). The mean of the two equals the sum of both dates' own squared gradients.
        """
        weights = self.pca.grey_weights
        to_difference_and_sum = np.block([[-weights, weights], [weights, weights]])
        energies = project_bands(to_difference_and_sum, components.reshape(-1, *valid.shape))
        for image in energies:
            gradient = central_differences(image, valid)
            np.einsum("d...,d...->...", gradient, gradient, out=image)
        return energies

    def _edge_mismatch(self, energies: Array, valid: Array) -> Array:
        """Return, at half the resolution, 0 where the dates have the same edges or none, and 1 for unrelated edges."""
        energies, coarse_valid = downsample_by_two(energies, valid)
        difference_energy, sum_energy = gaussian_blur(energies, coarse_valid, 1)
        ratio = difference_energy / ((difference_energy + sum_energy) / 2 + self.edge_energy_floor)
        return np.abs(gaussian_blur(ratio, coarse_valid, 2.5))


def _outlier_score(components: Array, stds: Array) -> Array:
    """Return each pixel's RMS z-score in PCA space: the smaller of the two dates', capped at 3.

    It serves to down-weight pixels that are outliers on both dates, such as white roofs. Their large differences come
    from illumination alone.
    """
    weights = np.square(1 / stds).reshape(1, -1) / len(stds)
    before, after = (project_bands(weights, np.square(image))[0] for image in components)
    return np.sqrt(np.minimum(np.minimum(before, after), 9))


def _despeckle(log_image: Array, valid: Array) -> Array:
    """Smooth a radar image that is in logarithms. Averaging square roots instead reduces the dark tail of speckle."""
    roots = gaussian_blur(np.exp(np.minimum(log_image / 2, 80)), valid, SMOOTHING_SIGMA_RANGE[0])
    return 2 * np.log(np.maximum(roots, 1e-30))


def estimate_cloud_free_mask(sample: Sample) -> Array:
    """Return a mask without the patches that are far brighter than anything on the other date, or their surroundings.

    In the fit, such patches would hide all other change. They are kept if the unchanged land has no texture, because
    they are then all the contrast that there is.
    """
    greys = to_greyscale(sample)
    median, brightest = np.percentile(sample.take_pixels(greys, _MAX_FIT_PIXELS), (50, 99.5), axis=1).min(axis=1)
    bright = greys.max(axis=0) > median + CLOUD_BRIGHTNESS_FACTOR * (brightest - median)
    cloud_cores = ndimage.minimum_filter(bright, 2 * MIN_CLOUD_RADIUS + 1)
    if not (cloud_cores.any() and sample.invariant.has_texture):
        return sample.valid
    cloud_free = ~(bright | ndimage.maximum_filter(cloud_cores, 2 * CLOUD_BUFFER_RADIUS + 1))
    return cloud_free if take_pixels(cloud_free, sample.invariant.indices).any() else sample.valid


class GeneralChangeWeights(NamedTuple):
    """The weights that turn `ChangeFeatures` into logits of change of any kind.

    They are constants, which were chosen with the benchmarks' pairs in view. Those are no independent test of them.

    Attributes
    ----------
    context_weights
        A pixel's change strength is its log magnitude, plus its context features times these.
    exponential_tilt
        The level of strong change is the median strength when each pixel is weighted by exp(tilt * strength). So even
        rare change outweighs the tail of the unchanged pixels.
    strong_change_weight, threshold_offset
        The threshold lies this fraction of the way from the unchanged level to that of strong change, plus the offset.
    band_count_offset
        Raises the threshold by this over the square root of the number of components. The noise of few bands has
        longer tails.
    min_strength, sufficient_log_magnitude
        Change must also exceed one of these, because in a scene without change the threshold would mark noise.
    logit_scale
        The logits for each unit of strength above the threshold.
    """

    context_weights: tuple[float, ...]
    exponential_tilt: float
    strong_change_weight: float
    threshold_offset: float
    band_count_offset: float
    min_strength: float
    sufficient_log_magnitude: float
    logit_scale: float

    def change_strength(self, features: ChangeFeatures) -> Array:
        """Return each pixel's log magnitude plus its weighted context, as (rows, columns)."""
        context = project_bands(np.array([self.context_weights]), features.context)[0]
        return features.log_magnitude + upsample_nearest(context, 2, features.log_magnitude.shape)

    def estimate_threshold(
        self, invariant_strength: float, strengths: Array, area_weights: Array, component_count: int
    ) -> float:
        """Estimate the threshold from the pseudo-invariant pixels' median strength and a weighted subsample."""
        order = np.argsort(strengths)
        weights = area_weights * np.exp(self.exponential_tilt * (strengths - strengths.max()))
        cumulative = np.cumsum(weights[order])
        strong_level = np.interp(cumulative[-1] / 2, cumulative, strengths[order])
        between = self.strong_change_weight * strong_level + (1 - self.strong_change_weight) * invariant_strength
        return float(between + self.threshold_offset + self.band_count_offset / np.sqrt(component_count))

    def predict_logits(self, log_magnitude: Array, strength: Array, threshold: float) -> Array:
        """Return logits that are positive where a pixel exceeds both the threshold and the noise."""
        logits = strength - np.float32(self.min_strength)
        np.maximum(logits, log_magnitude - np.float32(self.sufficient_log_magnitude), out=logits)  # Above the noise
        np.minimum(logits, strength - np.float32(threshold), out=logits)
        logits *= np.float32(self.logit_scale)
        return logits


OPTICAL_WEIGHTS = GeneralChangeWeights(
    context_weights=(0.6, 1.2, -0.4),
    exponential_tilt=2.7,
    strong_change_weight=0.4,
    threshold_offset=-0.4,
    band_count_offset=2.3,
    min_strength=0.6,
    sufficient_log_magnitude=2.0,
    logit_scale=2.7,
)
RADAR_WEIGHTS = GeneralChangeWeights(
    context_weights=(0,),
    exponential_tilt=4,
    strong_change_weight=1,
    threshold_offset=-0.7,  # Half of the strong change, since the strength is a logarithm
    band_count_offset=0,
    min_strength=1.5,  # Less marks the speckle of a single look.
    sufficient_log_magnitude=np.inf,
    logit_scale=4,
)
