"""Measures how each pixel differs between the dates, against what unchanged ground does."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...base.libraries import ndimage
from ...base.messages import numbers, tr
from ...base.scene import Array, Tile
from ...numerics.blocks import enlarge, halved
from ...numerics.filters import blur, gradients
from ...numerics.picking import pick, scattered_indices
from ...numerics.vectors import length, project, whitening
from ...prepare.sampling import Sample
from .components import LEADING, Components, greys_of

MISMATCHES, SIGMAS = (0.25, 0.5), (0.8, 8.0)  # The less the edges of the two dates agree, the wider the smoothing.
RIDGE = 0.05  # Holds back the regression of the difference on the earlier date, in variances of the scene.
FAINTEST_EDGE = 0.1  # A gradient energy, in variances of the scene. Less is the noise of even ground.
SIGNED_SHARE = 0.35  # Of the smoothing, what is done before the difference loses its sign
WIDE = 3  # The surroundings reach so many times as far as the smoothing.
SMOOTHED = 0.6, 3  # Times a pixel's own size. Beyond these, smoothing would wipe out thin roads, or widen them.
GLARE = 1.25  # Cloud is so many times as far above the median as the brightest ground of the other date.
ROOF, RIM = 3, 10  # Radii in pixels: of bright patches too small for cloud, and of its haze
_POINTS = 20_000
_LEAST = 0.05  # Keeps logarithms finite
_LEAST_VARIANCES = 0.003, 1e-5  # Of the ground's mean one, and of the scene's. Images without noise have that much.


class Measures(NamedTuple):
    """`size` is a logarithm of how much each pixel differs. Its `context` is smooth, and has half the resolution.

    `values` are the leading components of both dates.
    """

    size: Array
    context: Array
    values: Array


@dataclass(frozen=True)
class Difference:
    """`matrix` and `centre` give the whitened difference, in units of its noise, from both dates' components.

    An optical pixel's context is the size around it, the mismatch of the edges, and its `_oddity`. Radar has none.
    `faint` is the gradient energy below which edges hardly count, and `sigma` the smoothing that suits the pair.
    """

    components: Components
    radar: bool
    faint: float = FAINTEST_EDGE
    sigma: float = SIGMAS[0]
    matrix: Array | None = None
    centre: Array | None = None

    @classmethod
    def fit(cls, sample: Sample, cloudless: Array) -> tuple[Difference, Measures] | None:
        """None if no band varies."""
        usual, valid = scattered_indices(sample.ground.textured & cloudless, _POINTS, len(sample.before)), sample.valid
        components = Components.fit(usual, *sample.dates) or Components.fit(np.flatnonzero(valid), *sample.dates)
        if components is None:
            return None
        fitted = cls(components, sample.conversion.radar)
        dates, mismatch = fitted._dates(sample), None
        if not fitted.radar:
            energies = fitted._edge_energies(dates, valid)
            fitted = replace(fitted, faint=float(np.median(pick(energies, usual).mean(axis=0))) / 2 + FAINTEST_EDGE)
            mismatch = fitted._mismatch(energies, valid)
            del energies  # The fit is the run's peak of memory.
            best_agreeing = np.percentile(pick(enlarge(mismatch, 2, valid.shape), usual), 25)
            fitted = replace(fitted, sigma=float(np.exp(np.interp(best_agreeing, MISMATCHES, np.log(SIGMAS)))))
        dates = fitted._smoothed(dates, valid)
        fitted = fitted._whitening(np.concatenate(pick(dates, sample.ground.unchanged)).astype(float))
        noise = max(float(np.median(length(fitted._grain(dates, valid, usual)))), 2 * _LEAST)
        fitted = replace(fitted, matrix=np.asarray(fitted.matrix) / noise, centre=np.asarray(fitted.centre) / noise)
        return fitted, fitted._measures(dates, mismatch, valid)

    @property
    def name(self) -> str:
        """That of its weights."""
        return "radar" if self.radar else "optical"

    @property
    def bands(self) -> int:
        return len(self.components.axes)

    @property
    def halo(self) -> int:
        return 10 + round(2.5 * WIDE * self.sigma)

    def describe(self) -> dict[str, str]:
        text = tr("evened out over about {0} pixels, so smaller change may be missed.")
        return {tr("Noise"): text.format(numbers(round(self.sigma, 1)))}

    def measure(self, tile: Tile) -> Measures:
        dates, valid = self._dates(tile), tile.valid
        mismatch = None if self.radar else self._mismatch(self._edge_energies(dates, valid), valid)
        return self._measures(self._smoothed(dates, valid), mismatch, valid)

    def _dates(self, tile: Tile) -> Array:
        dates = np.empty((2, len(self.components.axes), *tile.valid.shape), np.float32)
        for components, image in zip(dates, tile.dates):
            self.components.of(_despeckled(image, tile.valid) if self.radar else image, out=components)
        return dates

    def _smoothed(self, dates: Array, valid: Array) -> Array:
        return blur(dates, valid, self.sigma * (1 if self.radar else SIGNED_SHARE))

    def _whitening(self, ground: Array) -> Difference:
        """Take away what the earlier date predicts of the difference, such as a season's, and whiten the rest."""
        mean = ground.mean(axis=1, keepdims=True)
        before, after = np.split(ground - mean, 2)
        identity, count = np.eye(len(before)), ground.shape[1]
        predicted = np.linalg.solve(before @ before.T / count + RIDGE * identity, before @ (after - before).T / count).T
        to_residual = np.hstack([-identity - (0 if self.radar else predicted), identity])
        matrix = whitening(to_residual @ (ground - mean), *_LEAST_VARIANCES) @ to_residual
        return replace(self, matrix=matrix, centre=(matrix @ mean).astype(np.float32)[..., None])

    def _whitened(self, dates: Array) -> Array:
        difference = project(np.asarray(self.matrix), dates.reshape(-1, *dates.shape[2:]))
        difference -= self.centre
        return difference

    def _grain(self, dates: Array, valid: Array, pixels: Array) -> Array:
        """Change of any extent is smooth inside, so the fine grain of the difference shows the noise alone."""
        sigma = WIDE * max(self.sigma / 2, 1)
        planes = self._whitened(dates)
        return np.array([pick(plane, pixels) - pick(blur(plane, valid, sigma), pixels) for plane in planes])

    def _measures(self, dates: Array, mismatch: Array | None, valid: Array) -> Measures:
        leading, scales = dates[:, :LEADING], 1 / self.components.deviations[:LEADING]
        if mismatch is None:  # Speckle cancels in a signed mean. Thin change survives at one scale, faint at the other.
            whitened = self._whitened(dates)
            size, context = length(whitened + blur(whitened, valid, WIDE)) / 2, np.zeros_like(dates[0, :1, ::2, ::2])
        else:
            own = length(self._whitened(dates))
            roots = np.sqrt(own)  # They keep strong change inside its outline.
            size = np.square(blur(roots, valid, self.sigma))
            np.maximum(size, own * np.float32(SMOOTHED[0]), out=size)
            np.minimum(size, own * np.float32(SMOOTHED[1]), out=size)
            wide = blur(*halved(roots, valid), WIDE * self.sigma / 2)
            own_oddity = _oddity(scales, leading[..., ::2, ::2])
            oddity = blur(own_oddity, valid[::2, ::2], WIDE * self.sigma / 2)
            context = np.stack([np.log(np.square(wide) + _LEAST), np.log(mismatch + _LEAST), oddity])
        return Measures(np.log(size + _LEAST), context, leading.reshape(-1, *valid.shape))

    def _edge_energies(self, dates: Array, valid: Array) -> Array:
        """The squared gradients of the difference between the dates' grey images, and of their sum.

        The mean of the two is the sum of both dates' own squared gradients.
        """
        weights, planes = self.components.grey_weights, dates.reshape(-1, *valid.shape)
        energies = project(np.block([[-weights, weights], [weights, weights]]), planes)
        for grey in energies:
            steps = gradients(grey, valid)
            np.einsum("d...,d...->...", steps, steps, out=grey)
        return energies

    def _mismatch(self, energies: Array, valid: Array) -> Array:
        """0 where the dates have the same edges or none, 1 where they are unrelated."""
        energies, coarse_valid = halved(energies, valid)
        of_difference, of_sum = blur(energies, coarse_valid, 1)
        return np.abs(blur(of_difference / ((of_difference + of_sum) / 2 + self.faint), coarse_valid, 2.5))


def without_cloud(sample: Sample) -> Array:
    """All but patches far brighter than anything on the other date, and their rims, which would hide all change.

    On even ground such patches are all the contrast that there is, and stay.
    """
    greys = greys_of(sample)
    middle, top = np.percentile(sample.values(greys, _POINTS), (50, 99.5), axis=1).min(axis=1)
    bright = greys.max(axis=0) > middle + GLARE * (top - middle)
    patches = ndimage.minimum_filter(bright, 2 * ROOF + 1)
    if not (patches.any() and sample.ground.has_texture):
        return sample.valid
    clear = ~(bright | ndimage.maximum_filter(patches, 2 * RIM + 1))
    return clear if pick(clear, sample.ground.unchanged).any() else sample.valid


def _oddity(scales: Array, leading: Array) -> Array:
    """Of the more ordinary date. What is odd on both, such as a white roof, differs much with the light alone."""
    weights = np.square(scales).reshape(1, -1) / len(scales)
    earlier, later = (project(weights, np.square(date))[0] for date in leading)
    return np.sqrt(np.minimum(np.minimum(earlier, later), 9))


def _despeckled(logarithms: Array, valid: Array) -> Array:
    """Averaging square roots, rather than logarithms, tames the dark tail of speckle."""
    roots = blur(np.exp(np.minimum(logarithms / 2, 80)), valid, SIGMAS[0])
    return 2 * np.log(np.maximum(roots, 1e-30))
