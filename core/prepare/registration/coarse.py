"""A first guess for images that lie far apart: whole overviews are matched, at several angles and scales."""

from __future__ import annotations

from functools import partial
from itertools import product

import numpy as np

from ...base.runner import Runner, job_bytes
from ...base.scene import Array, Scene, Thumbnail, Tile, Window, tiling
from ...numerics.blocks import block_mean
from .matching import appearance, match
from .resampling import Resampler
from .warps import Shaping, Warp, node_places

_SIDE = 256
_DEGREES, _SCALES = (0, -2, 2, -4, 4, -6, 6), (1, 0.965, 1.035)
_LEAST_SIDE_TO_TURN = 200  # In a smaller scene, a few degrees move little.
_REACH = 0.3  # Of the scene's side
_LEAST_PEAK, _SURE_PEAK = 7.5, 15  # So many trials give chance more room than a window does.


def factor_of_overview(scene: Scene) -> int:
    return -(-max(scene.shape) // _SIDE)


def first_guess(scene: Scene, runner: Runner) -> Warp | None:
    """None if the overviews match in no position."""
    factor = factor_of_overview(scene)
    small = appearance(_overview(scene, factor, runner), scene.records)
    small = Tile(small.before.mean(axis=0)[None], small.after.mean(axis=0)[None], small.valid)
    trials = list(product(_DEGREES, _SCALES))
    outcomes = [runner.call(partial(_trial, small, trials[0]))]
    if outcomes[0][0] < _SURE_PEAK and min(scene.shape) >= _LEAST_SIDE_TO_TURN:
        outcomes += runner.map(partial(_trial, small), trials[1:])
    height, turning, move = max(outcomes, key=lambda outcome: outcome[0])
    if height < _LEAST_PEAK:
        return None
    return _turned(turning, factor * move, scene.shape) if turning.any() else Warp.shift(factor * move, scene.shape)


def _trial(small: Tile, trial: tuple[float, float]) -> tuple[float, Array, Array]:
    """The peak's height, the turn as a matrix less the identity, and the move at the centre."""
    angle, scale = np.radians(trial[0]), trial[1]
    turning = scale * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]) - np.eye(2)
    shape = small.valid.shape
    after, covered = Resampler(_turned(turning, np.zeros(2), shape), linear=True).read(
        lambda part: (small.after[part.slices], small.valid[part.slices]), Window.whole(shape)
    )
    side = -(-max(shape) // 32) * 32
    found = match(Tile(small.before, after, small.valid & covered), side, _REACH, least_valid=0.005)
    if not found or found.move is None:
        return 0.0, turning, np.zeros(2)
    return found.height, turning, found.move + turning @ found.move


def _turned(turning: Array, move: Array, shape: tuple[int, ...]) -> Warp:
    from_centre = node_places(shape, 2) - (np.array(shape) - 1) / 2
    return Warp((from_centre @ turning.T + move).T.reshape(2, 2, 2), shape, Shaping.AFFINE)


def _overview(scene: Scene, factor: int, runner: Runner) -> Tile:
    """The mean of the valid pixels in each block."""
    side = -(-runner.tile_side(scene.bands) // factor) * factor
    windows, means = tiling(scene.shape, side), Thumbnail(scene.shape, factor)
    job = partial(_block_means, scene, factor)
    for window, part in zip(windows, runner.map(job, windows, job_bytes(side, scene.bands), remote=True)):
        means.place(window, part)
    shares = means.pixels[-1]
    before, after = np.split(means.pixels[:-1] / np.maximum(shares, 1e-6), 2)
    return Tile(before, after, shares > 0.5)


def _block_means(scene: Scene, factor: int, window: Window) -> Array:
    tile = scene.read(window)
    with np.errstate(over="ignore", invalid="ignore"):
        dates = tile.dates if tile.valid.all() else [np.where(tile.valid, image, 0) for image in tile.dates]
        return np.nan_to_num(np.concatenate([block_mean(planes, factor) for planes in (*dates, tile.valid[None])]))
