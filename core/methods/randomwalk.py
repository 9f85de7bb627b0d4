"""Liu, Liu and Wang, "Unsupervised change detection for multispectral remote sensing images using random walks"."""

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

_STACK_TAPS = gaussian_kernel(sigma=3, radius=2)
_MAX_COMPONENTS = 16
_BEYOND_DOUBT = 10
_ROUNDS_TO_CONVERGE = 1000


@dataclass(frozen=True)
class RandomWalk(Method):
    """Labels the sure pixels of the telling principal components, and lets random walks decide the rest.

    `selection` is the paper's t and `levels` its l. The paper runs EM to convergence, and weighs nothing, and so
    does `literal`.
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
        axes = axes[variances >= 1e-8 * variances[0]]  # Constant and repeated bands add empty ones.
        axes, rounds = (axes, _ROUNDS_TO_CONVERGE) if self.literal else (axes[:_MAX_COMPONENTS], self.em_rounds)
        histograms = [sample.histogram(np.abs(project_bands(axis[None], vectors)[0])) for axis in axes]
        mixtures = [
            GaussianMixture1D.fit(histogram, multi_otsu_thresholds(histogram), rounds) for histogram in histograms
        ]  # Eq. 11
        index = np.array([separability_index(mixture) for mixture in mixtures])
        # F alone often prefers noise, and can even pass over the strongest component.
        if self.weigh_by_spread and not self.literal:
            selected = sorted({0, *select_components(index * np.sqrt(variances[: len(axes)]), self.selection)})
        else:
            selected = select_components(index, self.selection)
        components = tuple(
            _component(sample, number, axes[number], mixtures[number], self.literal) for number in selected
        )
        return RandomWalkModel(components, self.levels, self.beta)


def change_along(axis: Array, tile: Tile) -> Array:
    """The size of each pixel's change in one principal component."""
    return np.abs(project_bands(axis[None], tile.difference())[0])


def separability_index(mixture: GaussianMixture1D) -> float:
    """Eq. 16, the index F: how far change lies from the other two classes, against their own distance."""
    (still, unsure, changed), (still_variance, unsure_variance, _) = mixture.means, mixture.variances
    far = (changed - still) ** 2 / still_variance + (changed - unsure) ** 2 / unsure_variance
    return float(far / max((unsure - still) ** 2 / still_variance, 1e-6))


def select_components(index: Array, selection: float) -> list[int]:
    """Eq. 17 and steps 3 and 4: the strongest components whose shares sum to at most t, and at least one."""
    order = np.argsort(-index, kind="stable")
    kept = np.cumsum(index[order]) <= (selection + 1e-9) * index.sum()
    return sorted(int(number) for number in order[: max(int(kept.sum()), 1)])


@dataclass(frozen=True)
class SelectedComponent:
    """A selected component: no change up to `low`, change above `high`, and the step that counts as a full edge.

    With a `mixture`, Bayes' rule gives the classes instead, as it stands in eq. 19.
    """

    number: int
    axis: Array
    low: float
    high: float
    full_step: float
    mixture: GaussianMixture1D | None = None


def _component(
    sample: Sample, number: int, axis: Array, mixture: GaussianMixture1D, literal: bool
) -> SelectedComponent:
    """Eq. 19 as two thresholds, which keeps the three classes in order."""
    image = change_along(axis, sample)
    low, high = mixture.bayes_threshold(0), mixture.bayes_threshold(1)
    if literal:
        return SelectedComponent(number, axis, low, high, float(sample.take_pixels(image).max()) or 1.0, mixture)
    (still, unsure, _), deviation = mixture.means, np.sqrt(mixture.variances[0])
    if unsure - still > _BEYOND_DOUBT * deviation:  # Eq. 15: the middle class is a fainter change, and needs seeds too.
        high = max(low, float(still + unsure) / 2)
    low = min(low, high)
    return SelectedComponent(number, axis, low, high, max(upper_outlier_bound(sample.take_pixels(image)), high))


def seeds(image: Array, valid: Array, component: SelectedComponent, levels: int) -> tuple[Array, Array]:
    """Eq. 20 to 22: the pixels that are unchanged, and changed, at both the bottom and the top of the stack."""
    top = image if component.mixture else np.minimum(image, component.full_step)
    for _ in range(levels):
        top = normalised_convolution(top, valid, _STACK_TAPS)
    if component.mixture:
        below, above = (
            component.mixture.log_joint(level.ravel()).argmax(axis=0).reshape(image.shape) for level in (image, top)
        )
        return valid & (below == 0) & (above == 0), valid & (below == 2) & (above == 2)
    return valid & (np.maximum(image, top) <= component.low), valid & (np.minimum(image, top) > component.high)


@dataclass(frozen=True)
class RandomWalkModel(Model):
    """The score is the chance that a walk ends on change, continued below 0 and above 1 where that is certain."""

    components: tuple[SelectedComponent, ...]
    levels: int
    beta: float
    threshold = 0.5

    @property
    def halo(self) -> int:
        return 44 + 2 * self.levels

    def predict(self, tile: Tile) -> Prediction:
        score = reduce(np.maximum, (self._walk(tile, part) for part in self.components))  # Eq. 23
        return Prediction(score > self.threshold, score)  # Eq. 9

    def _walk(self, tile: Tile, component: SelectedComponent) -> Array:
        image, valid = change_along(component.axis, tile), tile.valid
        unchanged, changed = seeds(image, valid, component, self.levels)
        level = np.minimum(image / np.float32(component.full_step), 1)
        chance = random_walker_probabilities(edge_weights(level, self.beta), valid, unchanged, changed)  # Eq. 1 and 8
        return chance + (chance >= 1) * level - (chance <= 0) * (1 - level)

    def describe(self) -> dict[str, str]:
        fitted = {tr("Selected principal components"): format_numbers(*(part.number + 1 for part in self.components))}
        for part in self.components:
            name = tr("Component {0}: seeds of no change below, and of change above").format(part.number + 1)
            fitted[name] = format_numbers(part.low, part.high)
        return fitted
