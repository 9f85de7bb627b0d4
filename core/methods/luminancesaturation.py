"""Change detection from the luminance and the saturation of the HSL colour space.

The equations are those of Ye and Chen, "An unsupervised urban change detection procedure by using luminance and
saturation for multispectral remotely sensed images". Their two-fold regression is in preprocess/normalization.py, and
docs/methods.md lists where the defaults depart from the paper.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..base.messages import ChangeMapError, format_numbers, tr
from ..base.options import Normalization
from ..base.types import Array
from ..base.windows import Tile
from ..metadata.bands import RGB_BANDS, Role
from ..metadata.requirements import Requirements
from ..numerics.matrices import fast_clip
from ..numerics.mrf import ICM_HALO, icm
from ..numerics.thresholds import two_sided_t_points
from ..preprocess.sampling import Sample
from .method import Method, Model, Prediction, bounded_field

# A feature's three classes. A pixel's joint class is 3 * that of luminance + that of saturation.
SAME, LOWER, HIGHER = range(3)
_BOTH_CHANGED = np.array([joint // 3 != SAME and joint % 3 != SAME for joint in range(9)])
_OUTLIER_PERCENT = 0.02  # At each end of the range from black to white


@dataclass(frozen=True)
class LuminanceSaturation(Method):
    """Detects change in both the luminance and the saturation of three bands: red, green and blue.

    Parameters
    ----------
    beta : float, default 3
        Weight of the neighbours in the Markov random field. Higher values give smoother maps.
    saturation_scale : float, default 1
        Multiplies the thresholds of saturation. Well below 1 they lie in the noise, and luminance decides alone.
    literal : bool, default False
        Follow the paper exactly, without the departures that the manual lists. This overrides `saturation_scale`.
    """

    beta: float = bounded_field(3.0, 0.0, 100.0)
    saturation_scale: float = bounded_field(1.0, 0.01, 4.0)
    literal: bool = False

    def requirements(self) -> Requirements:
        return replace(
            super().requirements(),
            choose_bands=self._choose_bands,
            needs_rgb=True,
            normalization=Normalization.LEAST_SQUARES if self.literal else Normalization.REGRESSION,
        )

    def _choose_bands(self, roles: Sequence[Role | None]) -> list[int]:
        """Return the indices of red, green and blue. A colour that no band is known to be gets index 0, 1 or 2."""
        if len(roles) < 3:
            text = tr("The images have {0} band(s), but this method needs red, green and blue. Use another detector.")
            raise ChangeMapError(text.format(len(roles)), "rgb-bands-required")
        return [roles.index(colour) if colour in roles else index for index, colour in enumerate(RGB_BANDS)]

    def fit(self, sample: Sample) -> LuminanceSaturationModel:
        if len(sample.before) != 3:
            text = tr("Luminance and saturation need exactly three bands (red, green and blue), not {0}.")
            raise ChangeMapError(text.format(len(sample.before)), "three-bands-required")
        before, after = (sample.take_pixels(image) for image in sample.dates)
        limits = value_range(before, after, 0 if self.literal else _OUTLIER_PERCENT)
        differences = feature_differences(limits, before, after)
        luminance = ClassDensities.fit(differences[0], 1.0, self.literal)
        saturation = ClassDensities.fit(differences[1], 1.0 if self.literal else self.saturation_scale, self.literal)
        return LuminanceSaturationModel(limits, luminance, saturation, self.beta)


@dataclass(frozen=True)
class LuminanceSaturationModel(Model):
    """Classifies both differences jointly. The score is the smaller of them, each as a multiple of its threshold."""

    limits: tuple[float, float]
    luminance: ClassDensities
    saturation: ClassDensities
    beta: float
    threshold = 1.0
    halo = ICM_HALO

    def predict(self, tile: Tile) -> Prediction:
        luminance, saturation = feature_differences(self.limits, *tile.dates)

        def costs_at(pixels: Array) -> Array:
            luminance_costs = self.luminance.costs(luminance.take(pixels))
            saturation_costs = self.saturation.costs(saturation.take(pixels))
            return (luminance_costs[:, None] + saturation_costs).reshape(9, -1)  # Eq. 2, naive Bayes

        initial = 3 * self.luminance.classify(luminance) + self.saturation.classify(saturation)
        max_gain = self.luminance.max_cost_reduction(luminance) + self.saturation.max_cost_reduction(saturation)
        classes = icm(costs_at, max_gain, initial, tile.valid, self.beta)  # Eq. 4
        score = self.luminance.threshold_ratio(luminance)
        if self.saturation.is_constant:
            changed = classes // 3 != SAME
        else:
            changed = _BOTH_CHANGED.take(classes)
            score = np.minimum(score, self.saturation.threshold_ratio(saturation))
        return Prediction(changed, score, np.stack([classes] * 2))

    def describe(self) -> dict[str, str]:
        if self.saturation.is_constant:
            saturation = tr("none, because the images are grey; luminance decides alone")
        else:
            saturation = format_numbers(*self.saturation.thresholds)
        return {
            tr("Values taken as black and white"): format_numbers(*self.limits),
            tr("Luminance thresholds"): format_numbers(*self.luminance.thresholds),
            tr("Saturation thresholds"): saturation,
        }


def value_range(before: Array, after: Array, outlier_percent: float) -> tuple[float, float]:
    """Return the values of black and white for both dates.

    Black is 0 unless values are negative, because only then does illumination leave saturation unchanged.
    """
    low, high = map(float, np.percentile([before, after], (outlier_percent, 100 - outlier_percent)))
    black = min(low, 0.0)
    return black, high if high > black else black + 1


def luminance_saturation(rgb: Array, limits: tuple[float, float]) -> tuple[Array, Array]:
    """Convert (3, ...) values between black and white to the L and S of the HSL colour space, from 0 to 1."""
    black, white = limits
    highest = fast_clip((rgb.max(axis=0) - black) / (white - black), 0, 1)
    lowest = fast_clip((rgb.min(axis=0) - black) / (white - black), 0, 1)
    total = highest + lowest
    return total / 2, (highest - lowest) / np.maximum(np.minimum(total, 2 - total), 1e-6)


def feature_differences(limits: tuple[float, float], before: Array, after: Array) -> Array:
    """Return the signed differences of luminance and of saturation, as (2, ...)."""
    features = zip(luminance_saturation(before, limits), luminance_saturation(after, limits))
    return np.stack([later - earlier for earlier, later in features])


@dataclass(frozen=True)
class ClassDensities:
    """The densities of one feature's three classes, scaled to peak at 1: a Gaussian between two sigmoids.

    `thresholds` and `extremes` hold the negative side, then the positive one.
    """

    thresholds: tuple[float, float]
    extremes: tuple[float, float]
    standard_deviation: float

    @classmethod
    def fit(cls, values: Array, scale: float, literal: bool = False) -> ClassDensities:
        """Fit n signed differences. The thresholds are their T-points, multiplied by `scale`."""
        min_threshold = 1e-4 * float(np.abs(values).max()) + 1e-6
        low, high = two_sided_t_points(values, clipped=not literal)
        low = min(low, -min_threshold)
        high = max(high, min_threshold)
        unchanged = values[(low <= values) & (values <= high)]
        min_std = max(-low, high) / (30 if literal else 6)  # The lower bound only keeps the numbers finite.
        std = max(float(unchanged.std()) if len(unchanged) else 0.0, min_std)
        low *= scale
        high *= scale
        return cls((low, high), (min(float(values.min()), 2 * low), max(float(values.max()), 2 * high)), std)

    @property
    def is_constant(self) -> bool:
        """Whether the feature never differs, like saturation in a grey image."""
        return max(-self.extremes[0], self.extremes[1]) < 1e-5

    def classify(self, values: Array) -> Array:
        """Return SAME, LOWER or HIGHER for each difference, by the thresholds alone."""
        low, high = self.thresholds
        return (values < low) * np.uint8(LOWER) + (values > high) * np.uint8(HIGHER)

    def threshold_ratio(self, values: Array) -> Array:
        """Return each difference as a multiple of the threshold on its side."""
        return np.maximum(values / self.thresholds[0], values / self.thresholds[1])

    def costs(self, values: Array) -> Array:
        """Return the negative log densities of SAME (eq. 3), LOWER and HIGHER, as (3, ...)."""
        sides = (self._sigmoid_cost(values, *side) for side in zip(self.thresholds, self.extremes))
        return np.stack([self._gaussian_cost(values), *sides])

    def max_cost_reduction(self, values: Array) -> Array:
        """Bound how much less any class can cost than the one that `classify` gives.

        The bound holds because each class costs less within its thresholds than beyond them.
        """
        lower, higher = sorted(self._gaussian_cost(np.array(self.thresholds)))
        return fast_clip(self._gaussian_cost(values) - np.float32(lower), 0, higher - lower)

    def _gaussian_cost(self, values: Array) -> Array:
        return np.square(values * np.float32(0.5**0.5 / self.standard_deviation))

    def _sigmoid_cost(self, values: Array, threshold: float, extreme: float) -> Array:
        """Return the negative log of a sigmoid that meets the Gaussian at the threshold and is 1 at the extreme.

        These conditions, stated above eq. 3, leave its steepness open. It is made to rise over that whole span.
        """
        threshold_cost = 0.5 * (threshold / self.standard_deviation) ** 2
        slope = (threshold_cost + 3) / (extreme - threshold)
        decay = np.exp(-threshold_cost - 3)
        odds = np.expm1(threshold_cost) / (1 - np.exp(-3))
        exponent = np.float32(np.log(odds)) - np.float32(slope) * (values - np.float32(threshold))
        softplus = np.maximum(exponent, np.log(1 + np.exp(fast_clip(exponent, -20, 20))))
        return np.maximum(softplus - np.float32(np.log1p(odds * decay)), 0)
