"""Measures how each pixel differs between the dates, against what unchanged ground does.

Evidence of change of any kind. Its threshold lies between the unchanged ground and the scene's strong change.

Both depend little on how much of the scene has changed.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...base.libraries import ndimage
from ...base.messages import format_numbers, tr
from ...base.types import Array
from ...base.windows import Tile
from ...numerics.filters import central_differences, downsample_by_two, gaussian_blur, upsample_nearest
from ...numerics.matrices import project_bands, subsample_indices, take_pixels, vector_norm, whitening_matrix
from ...preprocess.components import LEADING_COMPONENTS, PrincipalComponents, to_greyscale
from ...preprocess.sampling import Sample

EDGE_MISMATCH_RANGE, SMOOTHING_SIGMA_RANGE = (
    (0.25, 0.5),
    (0.8, 8.0),
)  # The less the edges of the two dates agree, the wider the smoothing.
RIDGE_PENALTY = 0.05  # Holds back the regression of the difference on the earlier date, in variances of the scene.
MIN_EDGE_ENERGY = 0.1  # A gradient energy, in variances of the scene. Less is the noise of even ground.
SIGNED_SMOOTHING_FRACTION = 0.35  # Of the smoothing, what is done before the difference loses its sign
CONTEXT_SIGMA_FACTOR = 3  # The surroundings reach so many times as far as the smoothing.
SMOOTHED_MAGNITUDE_LIMITS = (
    0.6,
    3,
)  # Times a pixel's own size. Beyond these, smoothing would wipe out thin roads, or widen them.
CLOUD_BRIGHTNESS_FACTOR = (
    1.25  # Cloud is so many times as far above the median as the brightest ground of the other date.
)
MIN_CLOUD_RADIUS, CLOUD_BUFFER_RADIUS = 3, 10  # Radii in pixels: of bright patches too small for cloud, and of its haze
_POINTS = 20_000
_LEAST = 0.05  # Keeps logarithms finite
_LEAST_VARIANCES = 0.003, 1e-5  # Of the ground's mean one, and of the scene's. Images without noise have that much.


class ChangeFeatures(NamedTuple):
    """`size` is a logarithm of how much each pixel differs. Its `context` is smooth, and has half the resolution.

    `values` are the leading components of both dates.
    """

    log_magnitude: Array
    context: Array
    components: Array


@dataclass(frozen=True)
class SpectralComparison:
    """`matrix` and `centre` give the whitened difference, in units of its noise, from both dates' components.

    An optical pixel's context is the size around it, the mismatch of the edges, and its `_oddity`. Radar has none.
    `faint` is the gradient energy below which edges hardly count, and `sigma` the smoothing that suits the pair.
    """

    pca: PrincipalComponents
    is_radar: bool
    edge_energy_floor: float = MIN_EDGE_ENERGY
    sigma: float = SMOOTHING_SIGMA_RANGE[0]
    whitening_matrix: Array | None = None
    whitened_mean: Array | None = None

    @classmethod
    def fit(cls, sample: Sample, cloudless: Array) -> tuple[SpectralComparison, ChangeFeatures] | None:
        """None if no band varies."""
        usual, valid = (
            subsample_indices(sample.invariant.textured & cloudless, _POINTS, len(sample.before)),
            sample.valid,
        )
        components = PrincipalComponents.fit(usual, *sample.dates) or PrincipalComponents.fit(
            np.flatnonzero(valid), *sample.dates
        )
        if components is None:
            return None
        fitted = cls(components, sample.conversion.is_radar)
        dates, mismatch = fitted._dates(sample), None
        if not fitted.is_radar:
            energies = fitted._edge_energies(dates, valid)
            fitted = replace(
                fitted,
                edge_energy_floor=float(np.median(take_pixels(energies, usual).mean(axis=0))) / 2 + MIN_EDGE_ENERGY,
            )
            mismatch = fitted._mismatch(energies, valid)
            del energies  # The fit is the run's peak of memory.
            best_agreeing = np.percentile(take_pixels(upsample_nearest(mismatch, 2, valid.shape), usual), 25)
            fitted = replace(
                fitted,
                sigma=float(np.exp(np.interp(best_agreeing, EDGE_MISMATCH_RANGE, np.log(SMOOTHING_SIGMA_RANGE)))),
            )
        dates = fitted._smoothed(dates, valid)
        fitted = fitted._whitening(np.concatenate(take_pixels(dates, sample.invariant.indices)).astype(float))
        noise = max(float(np.median(vector_norm(fitted._grain(dates, valid, usual)))), 2 * _LEAST)
        fitted = replace(
            fitted,
            whitening_matrix=np.asarray(fitted.whitening_matrix) / noise,
            whitened_mean=np.asarray(fitted.whitened_mean) / noise,
        )
        return fitted, fitted._measures(dates, mismatch, valid)

    @property
    def name(self) -> str:
        """That of its weights."""
        return "radar" if self.is_radar else "optical"

    @property
    def component_count(self) -> int:
        return len(self.pca.axes)

    @property
    def halo(self) -> int:
        return 10 + round(2.5 * CONTEXT_SIGMA_FACTOR * self.sigma)

    def describe(self) -> dict[str, str]:
        text = tr("evened out over about {0} pixels, so smaller change may be missed.")
        return {tr("Noise"): text.format(format_numbers(round(self.sigma, 1)))}

    def compute_features(self, tile: Tile) -> ChangeFeatures:
        dates, valid = self._dates(tile), tile.valid
        mismatch = None if self.is_radar else self._mismatch(self._edge_energies(dates, valid), valid)
        return self._measures(self._smoothed(dates, valid), mismatch, valid)

    def _dates(self, tile: Tile) -> Array:
        dates = np.empty((2, len(self.pca.axes), *tile.valid.shape), np.float32)
        for components, image in zip(dates, tile.dates):
            self.pca.transform(_despeckled(image, tile.valid) if self.is_radar else image, out=components)
        return dates

    def _smoothed(self, dates: Array, valid: Array) -> Array:
        return gaussian_blur(dates, valid, self.sigma * (1 if self.is_radar else SIGNED_SMOOTHING_FRACTION))

    def _whitening(self, ground: Array) -> SpectralComparison:
        """Take away what the earlier date predicts of the difference, such as a season's, and whiten the rest."""
        mean = ground.mean(axis=1, keepdims=True)
        before, after = np.split(ground - mean, 2)
        identity, count = np.eye(len(before)), ground.shape[1]
        predicted = np.linalg.solve(
            before @ before.T / count + RIDGE_PENALTY * identity, before @ (after - before).T / count
        ).T
        to_residual = np.hstack([-identity - (0 if self.is_radar else predicted), identity])
        matrix = whitening_matrix(to_residual @ (ground - mean), *_LEAST_VARIANCES) @ to_residual
        return replace(self, whitening_matrix=matrix, whitened_mean=(matrix @ mean).astype(np.float32)[..., None])

    def _whitened(self, dates: Array) -> Array:
        difference = project_bands(np.asarray(self.whitening_matrix), dates.reshape(-1, *dates.shape[2:]))
        difference -= self.whitened_mean
        return difference

    def _grain(self, dates: Array, valid: Array, pixels: Array) -> Array:
        """Change of any extent is smooth inside, so the fine grain of the difference shows the noise alone."""
        sigma = CONTEXT_SIGMA_FACTOR * max(self.sigma / 2, 1)
        planes = self._whitened(dates)
        return np.array(
            [take_pixels(plane, pixels) - take_pixels(gaussian_blur(plane, valid, sigma), pixels) for plane in planes]
        )

    def _measures(self, dates: Array, mismatch: Array | None, valid: Array) -> ChangeFeatures:
        leading, scales = dates[:, :LEADING_COMPONENTS], 1 / self.pca.component_stds[:LEADING_COMPONENTS]
        if mismatch is None:  # Speckle cancels in a signed mean. Thin change survives at one scale, faint at the other.
            whitened = self._whitened(dates)
            size, context = (
                vector_norm(whitened + gaussian_blur(whitened, valid, CONTEXT_SIGMA_FACTOR)) / 2,
                np.zeros_like(dates[0, :1, ::2, ::2]),
            )
        else:
            own = vector_norm(self._whitened(dates))
            roots = np.sqrt(own)  # They keep strong change inside its outline.
            size = np.square(gaussian_blur(roots, valid, self.sigma))
            np.maximum(size, own * np.float32(SMOOTHED_MAGNITUDE_LIMITS[0]), out=size)
            np.minimum(size, own * np.float32(SMOOTHED_MAGNITUDE_LIMITS[1]), out=size)
            wide = gaussian_blur(*downsample_by_two(roots, valid), CONTEXT_SIGMA_FACTOR * self.sigma / 2)
            own_oddity = _oddity(scales, leading[..., ::2, ::2])
            oddity = gaussian_blur(own_oddity, valid[::2, ::2], CONTEXT_SIGMA_FACTOR * self.sigma / 2)
            context = np.stack([np.log(np.square(wide) + _LEAST), np.log(mismatch + _LEAST), oddity])
        return ChangeFeatures(np.log(size + _LEAST), context, leading.reshape(-1, *valid.shape))

    def _edge_energies(self, dates: Array, valid: Array) -> Array:
        """The squared gradients of the difference between the dates' grey images, and of their sum.

        The mean of the two is the sum of both dates' own squared gradients.
        """
        weights, planes = self.pca.grey_weights, dates.reshape(-1, *valid.shape)
        energies = project_bands(np.block([[-weights, weights], [weights, weights]]), planes)
        for grey in energies:
            steps = central_differences(grey, valid)
            np.einsum("d...,d...->...", steps, steps, out=grey)
        return energies

    def _mismatch(self, energies: Array, valid: Array) -> Array:
        """0 where the dates have the same edges or none, 1 where they are unrelated."""
        energies, coarse_valid = downsample_by_two(energies, valid)
        of_difference, of_sum = gaussian_blur(energies, coarse_valid, 1)
        return np.abs(
            gaussian_blur(of_difference / ((of_difference + of_sum) / 2 + self.edge_energy_floor), coarse_valid, 2.5)
        )


def estimate_cloud_free_mask(sample: Sample) -> Array:
    """All but patches far brighter than anything on the other date, and their rims, which would hide all change.

    On even ground such patches are all the contrast that there is, and stay.
    """
    greys = to_greyscale(sample)
    middle, top = np.percentile(sample.take_pixels(greys, _POINTS), (50, 99.5), axis=1).min(axis=1)
    bright = greys.max(axis=0) > middle + CLOUD_BRIGHTNESS_FACTOR * (top - middle)
    patches = ndimage.minimum_filter(bright, 2 * MIN_CLOUD_RADIUS + 1)
    if not (patches.any() and sample.invariant.has_texture):
        return sample.valid
    clear = ~(bright | ndimage.maximum_filter(patches, 2 * CLOUD_BUFFER_RADIUS + 1))
    return clear if take_pixels(clear, sample.invariant.indices).any() else sample.valid


def _oddity(scales: Array, leading: Array) -> Array:
    """Of the more ordinary date. What is odd on both, such as a white roof, differs much with the light alone."""
    weights = np.square(scales).reshape(1, -1) / len(scales)
    earlier, later = (project_bands(weights, np.square(date))[0] for date in leading)
    return np.sqrt(np.minimum(np.minimum(earlier, later), 9))


def _despeckled(logarithms: Array, valid: Array) -> Array:
    """Averaging square roots, rather than logarithms, tames the dark tail of speckle."""
    roots = gaussian_blur(np.exp(np.minimum(logarithms / 2, 80)), valid, SMOOTHING_SIGMA_RANGE[0])
    return 2 * np.log(np.maximum(roots, 1e-30))


class GeneralChangeWeights(NamedTuple):
    """Fitted weights. A pixel's strength is its size, plus its context times the weights for that.

    Strong change is the median strength if every pixel counts exp(`tilt` * strength) times, so that even rare change
    outweighs the ground's own tail.

    The threshold lies the share `towards_strong` of the way from the ground's strength to that of strong change, plus
    an `offset`, which `few_bands` raises: their noise has longer tails. In a quiet scene that would mark noise, so
    change must also pass a `floor`, or have a size that is `obvious`. The `sharpness` turns the excess into log-odds.
    """

    context_weights: list[float]
    exponential_tilt: float
    strong_change_weight: float
    threshold_offset: float
    band_count_offset: float
    min_strength: float
    sufficient_log_magnitude: float
    logit_scale: float

    def change_strength(self, measures: ChangeFeatures) -> Array:
        context = project_bands(np.array([self.context_weights]), measures.context)[0]
        return measures.log_magnitude + upsample_nearest(context, 2, measures.log_magnitude.shape)

    def estimate_threshold(self, ground: float, strengths: Array, areas: Array, bands: int) -> float:
        """The threshold, from the median strength of the ground, and those of drawn pixels with their areas."""
        order = np.argsort(strengths)
        weights = np.cumsum((areas * np.exp(self.exponential_tilt * (strengths - strengths.max())))[order])
        strong = np.interp(weights[-1] / 2, weights, strengths[order])
        between = self.strong_change_weight * strong + (1 - self.strong_change_weight) * ground
        return float(between + self.threshold_offset + self.band_count_offset / np.sqrt(bands))

    def predict_logits(self, size: Array, strength: Array, cut: float) -> Array:
        """Log-odds."""
        beyond_noise = np.maximum(
            strength - np.float32(self.min_strength), size - np.float32(self.sufficient_log_magnitude)
        )
        return np.float32(self.logit_scale) * np.minimum(strength - np.float32(cut), beyond_noise)
