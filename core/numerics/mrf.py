"""Segmentation by a Markov random field with a Potts prior, minimised by iterated conditional modes (Besag 1986).

Pixels are updated in four interleaved lattices, those of even and odd rows and columns. No two neighbours then change
at once, so the energy cannot rise.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Callable

import numpy as np

from ..base.jobs import check_cancelled
from ..base.types import Array
from .filters import sum_3x3
from .matrices import fast_clip
from .thresholds import GaussianMixture1D, Histogram

MAX_SWEEPS = 30
ICM_HALO = 16  # In theory a change of label could travel further, but it dies out within a few pixels.
_NO_LABEL = 255  # Of missing pixels, and beyond the edges
_UNREACHABLE_COUNT = 64  # More neighbours than any pixel has
_LATTICE_ORDER = ((0, 0), (1, 1), (0, 1), (1, 0))


@dataclass(frozen=True)
class MrfSegmenter:
    """Segments an image into two Gaussian classes by ICM with eight neighbours, starting from a threshold.

    `beta` weighs the Potts prior. If `literal`, the energy is that of the papers, without the classes' priors.
    """

    initial_threshold: float
    mixture: GaussianMixture1D
    beta: float
    literal: bool = False

    @classmethod
    def from_threshold(cls, histogram: Histogram, threshold: float, beta: float, literal: bool = False) -> MrfSegmenter:
        """Estimate the two Gaussians from the parts of a histogram below and above a threshold."""
        return cls(threshold, GaussianMixture1D.fit(histogram, [threshold], iterations=0), beta, literal)

    def reestimate(self, image: Array, changed: Array, representative: Array, histogram: Histogram) -> MrfSegmenter:
        """Return a segmenter whose Gaussians are fitted to the `representative` pixels of the mask `changed`."""
        bins = len(histogram.counts)
        limits = histogram.edge(0), histogram.edge(bins)
        counts = [
            Histogram.from_values(image[representative & part], bins, limits).counts for part in (~changed, changed)
        ]
        mixture = GaussianMixture1D.from_responsibilities(histogram.centres, np.array(counts), histogram.bin_width)
        return replace(self, mixture=mixture)

    def segment(self, image: Array, valid: Array) -> Array:
        """Return the mask of the upper class in a (rows, columns) image."""
        return self.sweep(image, valid, image > self.initial_threshold, MAX_SWEEPS)

    def sweep(self, image: Array, valid: Array, labels: Array, sweeps: int = 1) -> Array:
        """Run up to so many sweeps of ICM from the mask `labels`, and return the new mask."""
        logits = self.mixture.log_likelihood_ratio(image) if self.literal else self.mixture.logit(image)
        return two_class_icm(logits, labels, valid, self.beta, sweeps)


@dataclass(frozen=True)
class AdaptiveMrfSegmenter(MrfSegmenter):
    """Segments by ICM whose Gaussians are re-estimated before every sweep.

    The estimates are made once, on the sample, and kept as `steps`. Every tile replays them, so that no seams arise.
    """

    steps: tuple[MrfSegmenter, ...] = ()

    @classmethod
    def fit(
        cls, first: MrfSegmenter, image: Array, valid: Array, representative: Array, histogram: Histogram
    ) -> MrfSegmenter:
        """Alternate a sweep and a re-estimation, starting with `first`, until no label changes."""
        labels = valid & (image > first.initial_threshold)
        steps = [first]
        while True:
            check_cancelled()
            previous = labels
            labels = steps[-1].sweep(image, valid, labels)
            if len(steps) == MAX_SWEEPS or (labels == previous).all():
                return cls(first.initial_threshold, steps[-1].mixture, first.beta, first.literal, tuple(steps))
            steps.append(first.reestimate(image, labels, representative, histogram))

    def segment(self, image: Array, valid: Array) -> Array:
        labels = image > self.initial_threshold
        for step in self.steps:
            labels = step.sweep(image, valid, labels)
        return labels


def two_class_icm(logits: Array, labels: Array, valid: Array, beta: float, sweeps: int = MAX_SWEEPS) -> Array:
    """Run ICM on a (rows, columns) mask with eight neighbours. `logits` is how much less a true label costs.

    With two classes, a pixel is true if more than a certain number of its neighbours are. So a sweep only adds and
    compares bytes, which is faster for all pixels than `icm` is for a few.
    """
    # The majority of true neighbours that outweighs a pixel's own logit. Adding 10 makes the cast round down.
    scale = np.float32(-1 / max(beta, 1e-9))
    majority = (fast_clip(logits * scale, -10, 8) + 10).astype(np.int8) - 10
    neighbours = (sum_3x3(valid.view(np.uint8)) - valid).view(np.int8)
    count_thresholds = ((neighbours + majority) >> 1) + ~valid * np.int8(_UNREACHABLE_COUNT)

    lattices = _split_lattices(labels & valid, 0)
    thresholds = _split_lattices(count_thresholds, _UNREACHABLE_COUNT)
    width = lattices.shape[-1]
    size = lattices[0, 0].size - 2 * width - 2
    flat = lattices.reshape(2, 2, -1)

    def view(row: int, column: int, offset: int = 0, extra: int = 0) -> Array:
        return flat[row, column, width + 1 + offset :][: size + extra]

    state = lattices.tobytes()  # Bytes are compared only up to their first difference.
    for _ in range(sweeps):
        check_cancelled()
        for row, column in _LATTICE_ORDER:
            up = (row - 1) * width
            left = column - 1
            beside = view(1 - row, 1 - column, up + left, 1) + view(1 - row, 1 - column, up + width + left, 1)
            beside += view(row, 1 - column, left, 1)
            count = beside[:-1] + beside[1:]
            count += view(1 - row, column, up)
            count += view(1 - row, column, up + width)
            np.greater(count, thresholds[row, column].ravel()[width + 1 :][:size], out=view(row, column).view(bool))
        previous = state
        state = lattices.tobytes()
        if state == previous:
            break

    result = np.empty(valid.shape, np.int8)
    for row, column in _LATTICE_ORDER:
        pixels = result[row::2, column::2]
        pixels[:] = lattices[row, column, 1:, 1:][: len(pixels), : pixels.shape[1]]
    return result.view(bool)


def _split_lattices(image: Array, padding: int) -> Array:
    """Split an image of bytes by the parity of row and column, into (2, 2, rows, columns) with a padded border."""
    lattices = np.full((2, 2, *((side + 1) // 2 + 2 for side in image.shape)), padding, np.int8)
    for row, column in _LATTICE_ORDER:
        pixels = image[row::2, column::2].view(np.int8)
        lattices[row, column, 1:, 1:][: len(pixels), : pixels.shape[1]] = pixels
    return lattices


def icm(
    costs_at: Callable[[Array], Array],
    max_gain: Array,
    labels: Array,
    valid: Array,
    beta: float,
    sweeps: int = MAX_SWEEPS,
) -> Array:
    """Run ICM on (rows, columns) labels of any number of classes, with four neighbours, and return the new labels.

    The energy is the sum of the pixels' costs, plus `beta` for each pair of valid neighbours with different labels.
    Only pixels that could change are visited: `costs_at` gives the (classes, n) costs at their flat indices, and
    `max_gain` bounds the cost that each pixel could save with another label.
    """
    rows, columns = valid.shape
    width = columns + 2
    offsets = [-width, -1, 1, width]
    field = np.full((rows + 2, width), _NO_LABEL, np.uint8)
    np.copyto(field[1:-1, 1:-1], labels, where=valid, casting="unsafe")
    flat = field.ravel()
    is_outside = flat == _NO_LABEL
    is_queued = _could_change(max_gain, field, beta)
    first = np.flatnonzero(is_queued & ~is_outside)
    is_queued |= is_outside  # So that they never join a queue
    first_lattices = _lattice_index(first, width)
    queues = [[first[first_lattices == lattice]] for lattice in range(4)]

    for _ in range(sweeps):
        check_cancelled()
        for lattice in (3, 0, 2, 1):  # `_LATTICE_ORDER`, in the padded field
            pixels = np.concatenate(queues[lattice])
            queues[lattice] = [first[:0]]
            if not len(pixels):
                continue
            is_queued[pixels] = False
            neighbour_labels = np.stack([flat.take(pixels + offset) for offset in offsets])
            current = flat.take(pixels)
            unpadded = pixels - 2 * (pixels // width) - columns - 1
            best = _best_labels(costs_at(unpadded), neighbour_labels, current, beta)
            changed = np.flatnonzero(best != current)
            if not len(changed):
                continue
            pixels = pixels[changed]
            best = best[changed]
            flat[pixels] = best
            for offset in offsets:
                neighbours = pixels + offset
                queue = queues[_lattice_index(neighbours[:1], width)[0]]
                # A neighbour whose own label has just gained support will keep it.
                neighbours = neighbours[~is_queued.take(neighbours) & (flat.take(neighbours) != best)]
                is_queued[neighbours] = True
                queue.append(neighbours)
        if not any(len(part) for queue in queues for part in queue):
            break
    return field[1:-1, 1:-1] * valid


def _lattice_index(pixels: Array, width: int) -> Array:
    """Return 0 to 3 for each flat index, from the parity of its row and its column."""
    rows = pixels // width
    return (rows & 1) * 2 + ((pixels - rows * width) & 1)


def _could_change(max_gain: Array, field: Array, beta: float) -> Array:
    """Return the flat mask of the pixels for which another label could lower the energy.

    With k neighbours of its own label, a pixel loses at least (2k - 4) * beta by changing.
    """
    labels = field[1:-1, 1:-1]
    neighbours = field[:-2, 1:-1], field[2:, 1:-1], field[1:-1, :-2], field[1:-1, 2:]
    majority = 2 * np.add.reduce([labels == other for other in neighbours], dtype=np.int8) - 4
    result = np.zeros(field.shape, bool)
    result[1:-1, 1:-1] = max_gain > majority * np.float32(0.99 * beta)  # A little less, so that rounding misses none
    return result.ravel()


def _best_labels(costs: Array, neighbour_labels: Array, current: Array, beta: float) -> Array:
    """Return the label of lowest energy for each of n pixels. A tie keeps the current one."""
    classes, count = costs.shape
    energies = np.concatenate([costs, costs[:1]])  # The last row takes the neighbours that have no label.
    flat = energies.ravel()
    columns = np.arange(count)
    for labels in np.minimum(neighbour_labels, np.full(count, classes, np.uint8)):
        flat[count * labels.astype(np.intp) + columns] -= costs.dtype.type(beta)
    best = current.copy()
    improvable = np.flatnonzero(flat.take(count * current.astype(np.intp) + columns) > energies[:-1].min(axis=0))
    best[improvable] = energies[:-1, improvable].argmin(axis=0)
    return best
