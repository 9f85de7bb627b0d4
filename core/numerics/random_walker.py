"""The random walker's Dirichlet problem on a four-connected grid (Grady 2006).

Most walks end within a few pixels, so a few rounds of averaging settle most chances. The rest are solved exactly.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Callable

import numpy as np

from ..base.jobs import check_cancelled
from ..base.libraries import ndimage, sparse, sparse_linalg
from ..base.types import Array

_WEAKEST_EDGE = 1e-6  # Keeps the system solvable where an edge all but cuts a region off.
_ROUNDS, _OVERSHOOT = 41, 1.82  # Of successive over-relaxation
_TOLERANCE = 4e-3
_NEVER_SURE = 1e-7  # Only a walk that cannot end otherwise has a chance of exactly 0 or 1.

EdgeWeights = Callable[[Array, Array], Array]


def edge_weights(image: Array, beta: float) -> EdgeWeights:
    """Gaussian weights of the edges between pixels given by flat index, for an image scaled to 0..1."""
    flat = image.ravel()

    def weights(one: Array, other: Array) -> Array:
        exponents = -beta * np.square(flat.take(one) - flat.take(other))
        return np.exp(np.maximum(exponents, -50)) + _WEAKEST_EDGE  # Denormal results are slow.

    return weights


def random_walker_probabilities(weights: EdgeWeights, valid: Array, zeros: Array, ones: Array) -> Array:
    """Each pixel's chance that a walk from it reaches a seed in `ones` before one in `zeros`.

    The unseeded pixels fall into separate regions. Only those that touch both kinds of seed need solving.
    """
    unseeded = valid & ~zeros & ~ones
    regions, count = ndimage.label(unseeded)
    touches = np.zeros(count + 1, np.uint8)
    for flag, seeds in ((1, zeros), (2, ones)):
        touches[regions.take(np.flatnonzero(_beside(seeds) & unseeded))] |= flag
    touching = touches.take(regions)
    chance, unknown = (ones | (touching == 2)).astype(np.float32), touching == 3
    if unknown.any():
        unsettled = _relax(weights, valid, unknown, chance.ravel())
        if len(unsettled):
            _solve(weights, valid, unsettled, chance.ravel())
    return chance


def _beside(mask: Array) -> Array:
    padded = np.pad(mask, 1)
    return padded[:-2, 1:-1] | padded[2:, 1:-1] | padded[1:-1, :-2] | padded[1:-1, 2:]


def _edges(weights: EdgeWeights, valid: Array, pixels: Array) -> tuple[Array, Array]:
    """The four neighbours of n pixels, and the weights of the edges to them, as (4, n). A missing one weighs 0."""
    width, framed = valid.shape[1], np.pad(valid, 1).ravel()
    in_frame = pixels + 2 * (pixels // width) + width + 3
    linked = np.stack([framed.take(in_frame + step) for step in (-width - 2, -1, 1, width + 2)])
    neighbours = pixels + linked * np.array([[-width], [-1], [1], [width]])
    return neighbours, weights(pixels, neighbours) * linked


def _relax(weights: EdgeWeights, valid: Array, unknown: Array, chance: Array) -> Array:
    """Move each unknown `chance` to the weighted mean of its neighbours, again and again. Returns where that fails.

    The two colours of a chequerboard take turns. A doubt that starts at 1 fades in the same way, and shows how much
    of its starting value each pixel still holds.
    """
    even = np.equal.outer(*(np.arange(side) % 2 == 0 for side in valid.shape))
    first, second = np.flatnonzero(unknown & even), np.flatnonzero(unknown & ~even)
    pixels = np.concatenate([first, second])
    neighbours, edges = _edges(weights, valid, pixels)
    place = chance.astype(np.int32) + len(pixels)  # The two kinds of seed follow the unknowns.
    place[pixels] = np.arange(len(pixels))
    columns, shares = place.take(neighbours), (edges / edges.sum(axis=0)).astype(np.complex64)

    turns = []
    for colour in (slice(0, len(first)), slice(len(first), len(pixels))):
        count = colour.stop - colour.start
        rows = shares[:, colour].T.ravel(), columns[:, colour].T.ravel(), 4 * np.arange(count + 1, dtype=np.int32)
        turns.append((colour, sparse.csr_matrix(rows, (count, len(pixels) + 2))))
    values = np.full(len(pixels) + 2, 0.5 + 1j, np.complex64)  # The doubt is the imaginary part: one product does both.
    values[-2:] = 0, 1
    for (colour, means), overshoot in zip(turns * _ROUNDS, _overshoots()):
        parts, steps = values[colour].view(np.float32), (means @ values).view(np.float32)
        steps -= parts
        steps *= overshoot
        parts += steps
    estimate, doubt = values.real[:-2].copy(), values.imag[:-2]
    chance[pixels] = np.clip(estimate, _NEVER_SURE, 1 - _NEVER_SURE)
    return np.sort(pixels[np.abs(doubt) > _TOLERANCE])


def _overshoots() -> Iterator[float]:
    """Factors that approach `_OVERSHOOT`, and save some rounds: Golub and Varga's cyclic Chebyshev method."""
    quarter = (_OVERSHOOT - 1) / _OVERSHOOT**2  # Of the square of the slowest rate that is meant to settle
    yield 1.0
    overshoot = 2.0
    while True:
        check_cancelled()
        overshoot = 1 / (1 - quarter * overshoot)
        yield overshoot


def _solve(weights: EdgeWeights, valid: Array, pixels: Array, chance: Array) -> None:
    """Solve the Laplacian of some pixels against the pull of the chances around them."""
    neighbours, edges = _edges(weights, valid, pixels)
    edges, own = edges.astype(float), np.arange(len(pixels))
    row_of = np.full(valid.size, -1, np.int32)
    row_of[pixels] = own
    others = row_of.take(neighbours)
    inside = others >= 0
    pull = (edges * ~inside * chance.take(neighbours)).sum(axis=0)
    links = sparse.csc_matrix((edges[inside], (np.nonzero(inside)[1], others[inside])), (len(own), len(own)))
    laplacian = sparse.diags(edges.sum(axis=0), format="csc") - links
    options = {"SymmetricMode": True}
    factors = sparse_linalg.splu(
        laplacian, "MMD_AT_PLUS_A", diag_pivot_thresh=0, relax=1, panel_size=1, options=options
    )
    chance[pixels] = np.clip(factors.solve(pull), _NEVER_SURE, 1 - _NEVER_SURE)
