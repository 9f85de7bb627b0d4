"""Ye and Chen, "An unsupervised urban change detection procedure by using luminance and saturation for multispectral
remotely sensed images". Their two-fold regression is in `prepare.brightness`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..base.messages import ChangeMapError, format_numbers, tr
from ..base.options import Normalization
from ..base.types import Array
from ..base.windows import Tile
from ..metadata.bands import RGB_BANDS, Role
from ..metadata.requirements import Requirements
from ..numerics.mrf import ICM_HALO, icm
from ..numerics.thresholds import two_sided_t_points
from ..preprocess.sampling import Sample
from .method import Method, Model, Prediction, bounded_field

# A feature's three classes. A pixel's joint class is 3 * luminance's + saturation's.
SAME, LOWER, HIGHER = range(3)
_OUTLYING_PERCENT = 0.02
_BOTH_CHANGED = np.array([joint // 3 != SAME and joint % 3 != SAME for joint in range(9)])


@dataclass(frozen=True)
class LuminanceSaturation(Method):
    """Finds change in both the luminance and the saturation of three bands: red, green and blue.

    `saturation_scale` multiplies saturation's T-points. Well below 1 they lie in the noise, and luminance decides.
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
        """Red, green and blue. For a colour that no band is known to be, the first, second or third band."""
        if len(roles) < 3:
            text = tr("The images give {0} band(s), but this method needs red, green and blue. Use another detector.")
            raise ChangeMapError(text.format(len(roles)), "rgb-bands-required")
        return [roles.index(colour) if colour in roles else place for place, colour in enumerate(RGB_BANDS)]

    def fit(self, sample: Sample) -> LuminanceSaturationModel:
        if len(sample.before) != 3:
            text = tr("Luminance and saturation need exactly three bands (red, green and blue), not {0}.")
            raise ChangeMapError(text.format(len(sample.before)), "three-bands-required")
        pixels = Tile(*(sample.take_pixels(image) for image in (sample.before, sample.after, sample.valid)))
        limits = value_range(pixels, 0 if self.literal else _OUTLYING_PERCENT)
        scales = 1.0, 1.0 if self.literal else self.saturation_scale
        luminance, saturation = map(
            partial(ClassDensities.fit, literal=self.literal), feature_differences(limits, *pixels.dates), scales
        )
        return LuminanceSaturationModel(limits, luminance, saturation, self.beta)


def value_range(pixels: Tile, outlying_percent: float) -> tuple[float, float]:
    """Black and white for both dates. Black is 0 where it can be: only then does lighting leave saturation alone."""
    low, high = map(float, np.percentile([pixels.before, pixels.after], (outlying_percent, 100 - outlying_percent)))
    black = min(low, 0.0)
    return black, high if high > black else black + 1


def luminance_saturation(rgb: Array, limits: tuple[float, float]) -> tuple[Array, Array]:
    """L and S of the HSL colour space."""
    black, white = limits
    top, bottom = (np.clip((extreme - black) / (white - black), 0, 1) for extreme in (rgb.max(axis=0), rgb.min(axis=0)))
    total = top + bottom
    return total / 2, (top - bottom) / np.maximum(np.minimum(total, 2 - total), 1e-6)


def feature_differences(limits: tuple[float, float], before: Array, after: Array) -> Array:
    """The signed differences of luminance and of saturation."""
    features = zip(luminance_saturation(before, limits), luminance_saturation(after, limits))
    return np.stack([later - earlier for earlier, later in features])


@dataclass(frozen=True)
class ClassDensities:
    """One feature's three class densities, scaled to peak at 1. Pairs hold the negative side, then the positive."""

    thresholds: tuple[float, float]
    extremes: tuple[float, float]
    standard_deviation: float

    @classmethod
    def fit(cls, values: Array, scale: float, literal: bool = False) -> ClassDensities:
        least = 1e-4 * float(np.abs(values).max()) + 1e-6
        low, high = two_sided_t_points(values, clipped=not literal)
        low, high = min(low, -least), max(high, least)
        unchanged = values[(low <= values) & (values <= high)]
        floor = max(-low, high) / (30 if literal else 6)  # The lower floor only keeps the numbers finite.
        deviation = max(float(unchanged.std()) if len(unchanged) else 0.0, floor)
        low, high = scale * low, scale * high
        return cls((low, high), (min(float(values.min()), 2 * low), max(float(values.max()), 2 * high)), deviation)

    @property
    def is_constant(self) -> bool:
        """Whether the feature never differs, as saturation in a grey image."""
        return max(-self.extremes[0], self.extremes[1]) < 1e-5

    def costs(self, values: Array) -> Array:
        """Minus the log density of SAME (eq. 3), LOWER and HIGHER: (3, ...)."""
        sides = (self._sigmoid_cost(values, *side) for side in zip(self.thresholds, self.extremes))
        return np.stack([self._gaussian_cost(values), *sides])

    def max_cost_reduction(self, values: Array) -> Array:
        """By any class against the one that the thresholds give. Each costs less within its bounds than beyond them."""
        cheaper, dearer = sorted(self._gaussian_cost(np.array(self.thresholds)))
        return np.clip(self._gaussian_cost(values) - np.float32(cheaper), 0, dearer - cheaper)

    def _gaussian_cost(self, values: Array) -> Array:
        return np.square(values * np.float32(0.5**0.5 / self.standard_deviation))

    def _sigmoid_cost(self, values: Array, threshold: float, extreme: float) -> Array:
        """The conditions above eq. 3: it rises outwards, meets the Gaussian at the threshold, and is 1 at the extreme.

        They leave its steepness open: it rises over the whole span from the threshold to the extreme.
        """
        gaussian = 0.5 * (threshold / self.standard_deviation) ** 2
        slope, fall = (gaussian + 3) / (extreme - threshold), np.exp(-gaussian - 3)
        odds = np.expm1(gaussian) / (1 - np.exp(-3))
        exponent = np.float32(np.log(odds)) - np.float32(slope) * (values - np.float32(threshold))
        softplus = np.maximum(exponent, np.log(1 + np.exp(np.clip(exponent, -20, 20))))
        return np.maximum(softplus - np.float32(np.log1p(odds * fall)), 0)


@dataclass(frozen=True)
class LuminanceSaturationModel(Model):
    """The score is the smaller of the two differences, each as a multiple of its threshold."""

    limits: tuple[float, float]
    luminance: ClassDensities
    saturation: ClassDensities
    beta: float
    threshold = 1.0
    halo = ICM_HALO

    def predict(self, tile: Tile) -> Prediction:
        differences = feature_differences(self.limits, *tile.dates)
        features = list(zip((self.luminance, self.saturation), differences))

        def costs_at(pixels: Array) -> Array:
            first, second = (densities.costs(values.take(pixels)) for densities, values in features)
            return (first[:, None] + second).reshape(9, -1)  # Eq. 2, naive Bayes

        start = 3 * _classify(*features[0]) + _classify(*features[1])
        most_saved = self.luminance.max_cost_reduction(differences[0]) + self.saturation.max_cost_reduction(
            differences[1]
        )
        classes = icm(costs_at, most_saved, start, tile.valid, self.beta)  # Eq. 4
        if self.saturation.is_constant:
            return Prediction(classes // 3 != SAME, _excess(*features[0]), np.stack([classes] * 2))
        return Prediction(
            _BOTH_CHANGED.take(classes),
            np.minimum(_excess(*features[0]), _excess(*features[1])),
            np.stack([classes] * 2),
        )

    def describe(self) -> dict[str, str]:
        grey = tr("none, because the images are grey; luminance decides alone")
        return {
            tr("Values taken as black and white"): format_numbers(*self.limits),
            tr("Luminance thresholds"): format_numbers(*self.luminance.thresholds),
            tr("Saturation thresholds"): grey
            if self.saturation.is_constant
            else format_numbers(*self.saturation.thresholds),
        }


def _classify(densities: ClassDensities, values: Array) -> Array:
    low, high = densities.thresholds
    return (values < low) * np.uint8(LOWER) + (values > high) * np.uint8(HIGHER)


def _excess(densities: ClassDensities, values: Array) -> Array:
    return np.maximum(values / densities.thresholds[0], values / densities.thresholds[1])
