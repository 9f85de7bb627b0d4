"""Change detection by random walker segmentation of the principal components of the change vectors.

The equations are those of Liu, Liu and Wang, "Unsupervised change detection for multispectral remote sensing images
using random walks". docs/methods.md lists where the defaults depart from it.

The paper leaves these details open. The change vectors are not centred before projection, so that zero still means no
difference. EM starts from Otsu's three classes. The edge weights use one scene-wide scale, so that all tiles agree.
An uncertain region that touches no seed of change is unchanged.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np

from ..base.messages import format_numbers, tr
from ..base.types import Array
from ..base.windows import Tile
from ..numerics.filters import gaussian_kernel, normalised_convolution
from ..numerics.matrices import fit_pca, project_bands
from ..numerics.random_walker import edge_weights, random_walker_probabilities
from ..numerics.thresholds import GaussianMixture1D, multi_otsu_thresholds, upper_outlier_bound
from ..preprocess.sampling import Sample
from .method import Method, Model, Prediction, bounded_field

_STACK_KERNEL = gaussian_kernel(sigma=3, radius=2)  # Between two levels of the Gaussian stack
_MAX_COMPONENTS = 16
_MIN_WEAK_CHANGE_STDS = 10  # A middle class so many standard deviations beyond no change is itself change.
_ITERATIONS_TO_CONVERGE = 1000


@dataclass(frozen=True)
class RandomWalk(Method):
    """Seeds the confident pixels of the best principal components, and lets random walks label the rest.

    Parameters
    ----------
    selection : float, default 0.8
        The paper's t: components are selected until they hold this fraction of the summed separability index.
    levels : int, default 2
        Levels of the Gaussian stack, the paper's l. More levels drop small patches.
    beta : float, default 90
        Strength of edges. Higher values keep the walks from crossing them.
    em_rounds : int, default 10
        Iterations of expectation-maximisation. The paper runs it to convergence.
    weigh_by_spread : bool, default True
        Multiply each component's index by its standard deviation, so that noise is not selected.
    literal : bool, default False
        Follow the paper exactly, without the departures that the manual lists. This overrides
        `em_rounds` and `weigh_by_spread`.
    """

    selection: float = bounded_field(0.8, 0.01, 1.0)
    levels: int = bounded_field(2, 0, 12)
    beta: float = bounded_field(90.0, 0.0, 10_000.0)
    em_rounds: int = bounded_field(10, 0, 1000)
    weigh_by_spread: bool = True
    literal: bool = False

    def fit(self, sample: Sample) -> RandomWalkModel:
        vectors = sample.take_pixels(sample.after) - sample.take_pixels(sample.before)
        _, variances, axes = fit_pca(vectors)
        axes = axes[variances >= 1e-8 * variances[0]]  # Constant and repeated bands add empty components.
        if not self.literal:
            axes = axes[:_MAX_COMPONENTS]
        mixtures = [self._fit_mixture(sample, np.abs(project_bands(axis[None], vectors)[0])) for axis in axes]
        separability = np.array([separability_index(mixture) for mixture in mixtures])
        if self.weigh_by_spread and not self.literal:
            # F alone often prefers noise, and can even pass over the strongest component.
            weighted = separability * np.sqrt(variances[: len(axes)])
            selected = sorted({0, *select_components(weighted, self.selection)})
        else:
            selected = select_components(separability, self.selection)
        components = [SelectedComponent.fit(sample, n, axes[n], mixtures[n], self.literal) for n in selected]
        return RandomWalkModel(tuple(components), self.levels, self.beta)

    def _fit_mixture(self, sample: Sample, values: Array) -> GaussianMixture1D:
        """Fit the Gaussians of no change, uncertain and change to one component's absolute values (eq. 11)."""
        histogram = sample.histogram(values)
        iterations = _ITERATIONS_TO_CONVERGE if self.literal else self.em_rounds
        return GaussianMixture1D.fit(histogram, multi_otsu_thresholds(histogram), iterations)


@dataclass(frozen=True)
class RandomWalkModel(Model):
    """Scores a pixel by the probability that a walk ends on change, extended beyond 0 and 1 where that is certain."""

    components: tuple[SelectedComponent, ...]
    levels: int
    beta: float
    threshold = 0.5

    @property
    def halo(self) -> int:
        return 44 + 2 * self.levels

    def predict(self, tile: Tile) -> Prediction:
        score = reduce(np.maximum, (self._score(tile, component) for component in self.components))  # Eq. 23
        return Prediction(score > self.threshold, score)  # Eq. 9

    def _score(self, tile: Tile, component: SelectedComponent) -> Array:
        """Run the random walker on one component (eq. 1 and 8)."""
        image = change_along(component.axis, tile)
        unchanged, changed = component.find_seeds(image, tile.valid, self.levels)
        scaled = np.minimum(image / np.float32(component.max_value), 1)
        probability = random_walker_probabilities(edge_weights(scaled, self.beta), tile.valid, unchanged, changed)
        return probability + (probability >= 1) * scaled - (probability <= 0) * (1 - scaled)

    def describe(self) -> dict[str, str]:
        fitted = {tr("Selected principal components"): format_numbers(*(part.number + 1 for part in self.components))}
        for part in self.components:
            name = tr("Component {0} seed thresholds (no change, change)").format(part.number + 1)
            fitted[name] = format_numbers(part.low, part.high)
        return fitted


@dataclass(frozen=True)
class SelectedComponent:
    """A selected principal component, with no change up to `low` and change above `high`.

    Its values are divided by `max_value` for the edge weights. If it has a `mixture`, Bayes' rule gives the classes
    instead of the thresholds, as in eq. 19.
    """

    number: int
    axis: Array
    low: float
    high: float
    max_value: float
    mixture: GaussianMixture1D | None = None

    @classmethod
    def fit(
        cls, sample: Sample, number: int, axis: Array, mixture: GaussianMixture1D, literal: bool
    ) -> SelectedComponent:
        """Turn eq. 19 into two thresholds, which keeps the three classes in order."""
        values = sample.take_pixels(change_along(axis, sample))
        low = mixture.bayes_threshold(0)
        high = mixture.bayes_threshold(1)
        if literal:
            return cls(number, axis, low, high, float(values.max()) or 1.0, mixture)
        unchanged_mean, uncertain_mean, _ = mixture.means
        if uncertain_mean - unchanged_mean > _MIN_WEAK_CHANGE_STDS * np.sqrt(mixture.variances[0]):  # Eq. 15
            high = max(low, float(unchanged_mean + uncertain_mean) / 2)
        return cls(number, axis, min(low, high), high, max(upper_outlier_bound(values), high))

    def find_seeds(self, image: Array, valid: Array, levels: int) -> tuple[Array, Array]:
        """Mask the pixels that are unchanged, and changed, at both ends of the Gaussian stack (eq. 20 to 22)."""
        smoothed = image if self.mixture else np.minimum(image, self.max_value)
        for _ in range(levels):
            smoothed = normalised_convolution(smoothed, valid, _STACK_KERNEL)
        if self.mixture:
            bottom, top = (
                self.mixture.log_joint(plane.ravel()).argmax(axis=0).reshape(image.shape) for plane in (image, smoothed)
            )
            return valid & (bottom == 0) & (top == 0), valid & (bottom == 2) & (top == 2)
        return valid & (np.maximum(image, smoothed) <= self.low), valid & (np.minimum(image, smoothed) > self.high)


def change_along(axis: Array, tile: Tile) -> Array:
    """Return the absolute value of each pixel's change vector in one principal component."""
    return np.abs(project_bands(axis[None], tile.difference())[0])


def separability_index(mixture: GaussianMixture1D) -> float:
    """Return the index F (eq. 16): the distance of change from the other two classes, over their own distance."""
    unchanged, uncertain, changed = mixture.means
    unchanged_variance, uncertain_variance, _ = mixture.variances
    distance = (changed - unchanged) ** 2 / unchanged_variance + (changed - uncertain) ** 2 / uncertain_variance
    return float(distance / max((uncertain - unchanged) ** 2 / unchanged_variance, 1e-6))


def select_components(separability: Array, selection: float) -> list[int]:
    """Select the best components whose fractions of the total sum to at most t, and always one (eq. 17)."""
    order = np.argsort(-separability, kind="stable")
    kept = np.cumsum(separability[order]) <= (selection + 1e-9) * separability.sum()
    return sorted(int(number) for number in order[: max(int(kept.sum()), 1)])
