"""Random walker segmentation: the Dirichlet problem on a 4-connected grid (Grady 2006).

Most walks end within a few pixels, so a few iterations of successive over-relaxation (SOR) find most probabilities.
The rest come from a sparse LU factorisation, which on its own would make a whole run nearly twice as slow.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Callable

import numpy as np

from ..base.jobs import check_cancelled
from ..base.libraries import ndimage, sparse, sparse_linalg
from ..base.types import Array

_MIN_EDGE_WEIGHT = 1e-6  # Keeps the system solvable where an edge all but cuts a region off.
_SOR_ITERATIONS = 41
_SOR_FACTOR = 1.82
_SOR_TOLERANCE = 4e-3  # The largest influence that its starting value may keep on a probability
_MIN_PROBABILITY = 1e-7  # Exactly 0 and 1 are kept for walks that cannot end otherwise.

EdgeWeights = Callable[[Array, Array], Array]


def edge_weights(image: Array, beta: float) -> EdgeWeights:
    """Return a function of two arrays of flat indices that gives the Gaussian weights of the edges between them.

    The (rows, columns) image must be scaled to the range from 0 to 1.
    """
    flat = image.ravel()

    def weights(one: Array, other: Array) -> Array:
        exponents = -beta * np.square(flat.take(one) - flat.take(other))
        return np.exp(np.maximum(exponents, -50)) + _MIN_EDGE_WEIGHT  # Denormal results are slow.

    return weights


def random_walker_probabilities(weights: EdgeWeights, valid: Array, zeros: Array, ones: Array) -> Array:
    """Return each pixel's probability that a walk from it meets a seed in `ones` before one in `zeros`.

    The unseeded pixels form connected components. Only those that touch seeds of both classes need solving.
    """
    unseeded = valid & ~zeros & ~ones
    components, count = ndimage.label(unseeded)
    touched_seeds = np.zeros(count + 1, np.uint8)  # Bit flags
    for flag, seeds in ((1, zeros), (2, ones)):
        touched_seeds[components.take(np.flatnonzero(_adjacent_to(seeds) & unseeded))] |= flag
    flags = touched_seeds.take(components)
    probabilities = (ones | (flags == 2)).astype(np.float32)
    unknown = flags == 3
    if unknown.any():
        unconverged = _solve_by_relaxation(weights, valid, unknown, probabilities.ravel())
        if len(unconverged):
            _solve_directly(weights, valid, unconverged, probabilities.ravel())
    return probabilities


def _adjacent_to(mask: Array) -> Array:
    padded = np.pad(mask, 1)
    return padded[:-2, 1:-1] | padded[2:, 1:-1] | padded[1:-1, :-2] | padded[1:-1, 2:]


def _edges(weights: EdgeWeights, valid: Array, pixels: Array) -> tuple[Array, Array]:
    """Return the flat indices of n pixels' neighbours and the edges' weights, as (4, n). A missing one weighs 0."""
    width = valid.shape[1]
    padded_valid = np.pad(valid, 1).ravel()
    padded_pixels = pixels + 2 * (pixels // width) + width + 3
    is_linked = np.stack([padded_valid.take(padded_pixels + offset) for offset in (-width - 2, -1, 1, width + 2)])
    neighbours = pixels + is_linked * np.array([[-width], [-1], [1], [width]])
    return neighbours, weights(pixels, neighbours) * is_linked


def _solve_by_relaxation(weights: EdgeWeights, valid: Array, unknown: Array, probabilities: Array) -> Array:
    """Estimate the `unknown` flat probabilities in place by red-black SOR, and return the unconverged indices.

    The same iteration runs on an error term that starts at 1 and is 0 at the seeds, which shows how much of its
    starting value each pixel retains. It is held in the imaginary part, so that one sparse product does both.
    """
    is_red = np.equal.outer(*(np.arange(side) % 2 == 0 for side in valid.shape))
    red = np.flatnonzero(unknown & is_red)
    pixels = np.concatenate([red, np.flatnonzero(unknown & ~is_red)])
    neighbours, edges = _edges(weights, valid, pixels)
    position = probabilities.astype(np.int32) + len(pixels)  # In `values`, the two classes of seeds come last.
    position[pixels] = np.arange(len(pixels))
    columns = position.take(neighbours)
    transitions = (edges / edges.sum(axis=0)).astype(np.complex64)

    half_sweeps = []
    for colour in (slice(0, len(red)), slice(len(red), len(pixels))):
        count = colour.stop - colour.start
        csr = transitions[:, colour].T.ravel(), columns[:, colour].T.ravel(), 4 * np.arange(count + 1, dtype=np.int32)
        half_sweeps.append((colour, sparse.csr_matrix(csr, (count, len(pixels) + 2))))

    values = np.full(len(pixels) + 2, 0.5 + 1j, np.complex64)
    values[-2:] = 0, 1
    for (colour, matrix), factor in zip(half_sweeps * _SOR_ITERATIONS, _relaxation_factors()):
        current = values[colour].view(np.float32)
        update = (matrix @ values).view(np.float32)
        update -= current
        update *= factor
        current += update
    probabilities[pixels] = np.clip(values.real[:-2], _MIN_PROBABILITY, 1 - _MIN_PROBABILITY)
    return np.sort(pixels[np.abs(values.imag[:-2]) > _SOR_TOLERANCE])


def _relaxation_factors() -> Iterator[float]:
    """Yield factors that approach `_SOR_FACTOR` and converge sooner, by Golub and Varga's cyclic Chebyshev method."""
    quarter_squared_radius = (_SOR_FACTOR - 1) / _SOR_FACTOR**2  # Of the Jacobi iteration for which it is optimal
    yield 1.0
    factor = 2.0
    while True:
        check_cancelled()
        factor = 1 / (1 - quarter_squared_radius * factor)
        yield factor


def _solve_directly(weights: EdgeWeights, valid: Array, pixels: Array, probabilities: Array) -> None:
    """Solve the graph Laplacian at some flat indices in place, with the probabilities around them as the boundary."""
    neighbours, edges = _edges(weights, valid, pixels)
    edges = edges.astype(float)
    count = len(pixels)
    position = np.full(valid.size, -1, np.int32)
    position[pixels] = np.arange(count)
    columns = position.take(neighbours)
    is_unknown = columns >= 0
    boundary = (edges * ~is_unknown * probabilities.take(neighbours)).sum(axis=0)
    adjacency = sparse.csc_matrix((edges[is_unknown], (np.nonzero(is_unknown)[1], columns[is_unknown])), (count, count))
    laplacian = sparse.diags(edges.sum(axis=0), format="csc") - adjacency
    factors = sparse_linalg.splu(
        laplacian, "MMD_AT_PLUS_A", diag_pivot_thresh=0, relax=1, panel_size=1, options={"SymmetricMode": True}
    )
    probabilities[pixels] = np.clip(factors.solve(boundary), _MIN_PROBABILITY, 1 - _MIN_PROBABILITY)
