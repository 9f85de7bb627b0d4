"""Markov random fields with a Potts prior, minimised by iterated conditional modes (Besag 1986).

Splits an image into two Gaussian classes that neighbours tend to share.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Callable

import numpy as np

from ..base.jobs import check_cancelled
from ..base.types import Array
from .filters import sum_3x3
from .thresholds import GaussianMixture1D, Histogram

MAX_SWEEPS = 30
ICM_HALO = 16  # A flip could travel further in theory, but dies out within a few pixels.
_OUTSIDE = 255
_NEVER = 64  # More neighbours than any pixel has
_LATTICE_ORDER = ((0, 0), (1, 1), (0, 1), (1, 0))


def icm(
    costs_at: Callable[[Array], Array],
    excess: Array,
    labels: Array,
    valid: Array,
    beta: float,
    sweeps: int = MAX_SWEEPS,
) -> Array:
    """Lower the sum of the pixels' costs plus `beta` for each pair of unlike valid neighbours.

    Starts from `labels` and has four neighbours. Pixels are updated in four interleaved lattices, so that
    no two neighbours move at once and the energy cannot rise. Only pixels that may want to move are visited:
    `costs_at` gives (classes, n) for their flat indices, and `excess` bounds what each could save by another label.
    """
    rows, columns = valid.shape
    width = columns + 2
    offsets = [-width, -1, 1, width]
    field = np.full((rows + 2, width), _OUTSIDE, np.uint8)
    np.copyto(field[1:-1, 1:-1], labels, where=valid, casting="unsafe")
    flat = field.ravel()
    # A pixel that is outside counts as waiting for ever, so that it never joins a queue.
    waiting, outside = _unsettled(excess, field, beta), flat == _OUTSIDE
    first = np.flatnonzero(waiting & ~outside)
    waiting |= outside
    lattice_of_first = _lattice(first, width)
    queues = [[first[lattice_of_first == lattice]] for lattice in range(4)]

    for _ in range(sweeps):
        check_cancelled()
        for lattice in (3, 0, 2, 1):
            pixels, queues[lattice] = np.concatenate(queues[lattice]), [first[:0]]
            if not len(pixels):
                continue
            waiting[pixels] = False
            around, current = np.stack([flat.take(pixels + offset) for offset in offsets]), flat.take(pixels)
            unpadded = pixels - 2 * (pixels // width) - columns - 1
            best = _best_labels(costs_at(unpadded), around, current, beta)
            moved = np.flatnonzero(best != current)
            pixels = pixels[moved]
            flat[pixels] = best = best[moved]
            for offset in offsets if len(moved) else ():
                woken = pixels + offset
                target = _lattice(woken[:1], width)[0]
                woken = woken[~waiting.take(woken) & (flat.take(woken) != best)]  # One that is joined will stay.
                waiting[woken] = True
                queues[target].append(woken)
        if not any(len(part) for queue in queues for part in queue):
            break
    return field[1:-1, 1:-1] * valid


def _lattice(pixels: Array, width: int) -> Array:
    """0 to 3, from whether the row and the column of each flat index are odd."""
    rows = pixels // width
    return (rows & 1) * 2 + ((pixels - rows * width) & 1)


def _unsettled(excess: Array, field: Array, beta: float) -> Array:
    """Flat mask of the pixels that might move: with k like neighbours, another label gains at most 4 - 2k of them."""
    labels, waiting = field[1:-1, 1:-1], np.zeros(field.shape, bool)
    neighbours = field[:-2, 1:-1], field[2:, 1:-1], field[1:-1, :-2], field[1:-1, 2:]
    lead = 2 * np.add.reduce([labels == other for other in neighbours], dtype=np.int8) - 4
    waiting[1:-1, 1:-1] = excess > lead * np.float32(0.99 * beta)  # A little less, so that rounding misses no pixel
    return waiting.ravel()


def _best_labels(costs: Array, around: Array, current: Array, beta: float) -> Array:
    """The label of least energy for each pixel; a tie keeps the current one."""
    classes, count = costs.shape
    energies = np.concatenate([costs, costs[:1]])  # The last row is for neighbours that are outside.
    flat, own = energies.ravel(), np.arange(count)
    for labels in np.minimum(around, np.full(count, classes, np.uint8)):
        flat[count * labels.astype(np.intp) + own] -= costs.dtype.type(beta)
    best = current.copy()
    moving = np.flatnonzero(flat.take(count * current.astype(np.intp) + own) > energies[:-1].min(axis=0))
    best[moving] = energies[:-1, moving].argmin(axis=0)
    return best


def two_class_icm(evidence: Array, labels: Array, valid: Array, beta: float, sweeps: int = MAX_SWEEPS) -> Array:
    """`icm` for a mask and eight neighbours. `evidence` is how much less a marked pixel costs than an unmarked one.

    With two classes, a pixel is marked if more than a certain number of its neighbours are. So a sweep only adds and
    compares bytes, which is faster for all pixels than `icm` is for a few.
    """
    rows, columns = valid.shape
    # The lead in neighbours that outweighs a pixel's own evidence. The 10 makes the cast round down.
    scale = np.float32(-1 / max(beta, 1e-9))
    lead = (np.clip(evidence * scale, -10, 8) + 10).astype(np.int8) - 10
    neighbours = (sum_3x3(valid.view(np.uint8)) - valid).view(np.int8)
    most_to_stay_unmarked = ((neighbours + lead) >> 1) + ~valid * np.int8(_NEVER)
    marked, limits = _lattices(labels & valid, 0), _lattices(most_to_stay_unmarked, _NEVER)
    width = marked.shape[-1]
    size, flat = marked[0, 0].size - 2 * width - 2, marked.reshape(2, 2, -1)

    def part(row: int, column: int, offset: int = 0, extra: int = 0) -> Array:
        return flat[row, column, width + 1 + offset :][: size + extra]

    state = marked.tobytes()  # Bytes are compared only up to their first difference.
    for _ in range(sweeps):
        check_cancelled()
        for row, column in _LATTICE_ORDER:
            up, left = (row - 1) * width, column - 1
            beside = part(1 - row, 1 - column, up + left, 1) + part(1 - row, 1 - column, up + width + left, 1)
            beside += part(row, 1 - column, left, 1)
            count = beside[:-1] + beside[1:]
            count += part(1 - row, column, up)
            count += part(1 - row, column, up + width)
            np.greater(count, limits[row, column].ravel()[width + 1 :][:size], out=part(row, column).view(bool))
        state, earlier = marked.tobytes(), state
        if state == earlier:
            break
    result = np.empty(valid.shape, np.int8)
    for row, column in _LATTICE_ORDER:
        result[row::2, column::2] = marked[row, column, 1:, 1:][: (rows + 1 - row) // 2, : (columns + 1 - column) // 2]
    return result.view(bool)


def _lattices(image: Array, outside: int) -> Array:
    """The pixels of even and odd rows and columns, as (2, 2, rows, columns) bytes in a frame of `outside`."""
    planes = np.full((2, 2, *((side + 1) // 2 + 2 for side in image.shape)), outside, np.int8)
    for row, column in _LATTICE_ORDER:
        pixels = image[row::2, column::2].view(np.int8)
        planes[row, column, 1:, 1:][: len(pixels), : pixels.shape[1]] = pixels
    return planes


@dataclass(frozen=True)
class MrfSegmenter:
    """Splits an image in two: a threshold to start from, then ICM over two Gaussian classes and eight neighbours.

    The `literal` energy is the papers': the Gaussians alone, without the classes' priors.
    """

    initial_threshold: float
    mixture: GaussianMixture1D
    beta: float
    literal: bool = False

    @classmethod
    def from_threshold(cls, histogram: Histogram, start: float, beta: float, literal: bool = False) -> MrfSegmenter:
        return cls(start, GaussianMixture1D.fit(histogram, [start], iterations=0), beta, literal)

    def reestimate(self, image: Array, changed: Array, counted: Array, histogram: Histogram) -> MrfSegmenter:
        """With the classes measured on a segmentation."""
        limits = histogram.edge(0), histogram.edge(len(histogram.counts))
        mass = [
            Histogram.from_values(image[counted & part], len(histogram.counts), limits).counts
            for part in (~changed, changed)
        ]
        return replace(
            self,
            mixture=GaussianMixture1D.from_responsibilities(histogram.centres, np.array(mass), histogram.bin_width),
        )

    def segment(self, image: Array, valid: Array) -> Array:
        return self.sweep(image, valid, image > self.initial_threshold, MAX_SWEEPS)

    def sweep(self, image: Array, valid: Array, labels: Array, times: int = 1) -> Array:
        evidence = self.mixture.log_likelihood_ratio(image) if self.literal else self.mixture.logit(image)
        return two_class_icm(evidence, labels, valid, self.beta, times)


@dataclass(frozen=True)
class AdaptiveMrfSegmenter(MrfSegmenter):
    """ICM whose classes were measured anew before every sweep. Tiles replay those `steps`, so that all agree."""

    steps: tuple[MrfSegmenter, ...] = ()

    @classmethod
    def fit(cls, first: MrfSegmenter, image: Array, valid: Array, counted: Array, histogram: Histogram) -> MrfSegmenter:
        labels, steps = valid & (image > first.initial_threshold), [first]
        while True:
            check_cancelled()
            labels, earlier = steps[-1].sweep(image, valid, labels), labels
            if len(steps) == MAX_SWEEPS or (labels == earlier).all():
                return cls(first.initial_threshold, steps[-1].mixture, first.beta, first.literal, tuple(steps))
            steps.append(first.reestimate(image, labels, counted, histogram))

    def segment(self, image: Array, valid: Array) -> Array:
        labels = image > self.initial_threshold
        for step in self.steps:
            labels = step.sweep(image, valid, labels)
        return labels
