"""A first guess for images that lie far apart: whole overviews are matched, at several angles and scales.

Co-registration: finds how the later image lies against the earlier, from coarse to fine.

Most pairs are well placed, and the sample's windows show that at once by agreeing on one small shift. Otherwise
`coarse` guesses, `matching` finds tie points all over the scene, and `warps` fits the simplest model that they support.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Callable

import numpy as np

from ...base.messages import tr
from ...base.runner import Runner, estimate_tile_bytes
from ...base.types import Array, Shape
from ...base.windows import Thumbnail, Tile, Window, tile_windows
from ...metadata.image_metadata import PairMetadata
from ...metadata.scene import ArrayScene, Scene
from ...numerics.filters import block_mean
from ..sampling import SamplePlan
from .phase_correlation import (
    MIN_VALID_FRACTION,
    CorrelationPeak,
    TiePoints,
    correlation_at,
    edge_correlation,
    matching_features,
    phase_correlate,
    take_evenly,
)
from .resampling import Resampler
from .warps import TOLERANCE_PIXELS, Warp, WarpFit, WarpType, fit_simplest_warp, node_positions

_OVERVIEW_SIDE = 256
_DEGREES, _SCALES = (0, -2, 2, -4, 4, -6, 6), (1, 0.965, 1.035)
_LEAST_SIDE_TO_TURN = 200  # In a smaller scene, a few degrees move little.
_REACH = 0.3  # Of the scene's side
_LEAST_PEAK, _SURE_PEAK = 7.5, 15  # So many trials give chance more room than a window does.


def overview_factor(scene: Scene) -> int:
    return -(-max(scene.shape) // _OVERVIEW_SIDE)


def estimate_coarse_warp(scene: Scene, runner: Runner) -> Warp | None:
    """None if the overviews match in no position."""
    factor = overview_factor(scene)
    small = matching_features(_overview(scene, factor, runner), scene.metadata)
    small = Tile(small.before.mean(axis=0)[None], small.after.mean(axis=0)[None], small.valid)
    trials = list(product(_DEGREES, _SCALES))
    outcomes = [runner.call(partial(_trial, small, trials[0]))]
    if outcomes[0][0] < _SURE_PEAK and min(scene.shape) >= _LEAST_SIDE_TO_TURN:
        outcomes += runner.map(partial(_trial, small), trials[1:])
    height, turning, move = max(outcomes, key=lambda outcome: outcome[0])
    if height < _LEAST_PEAK:
        return None
    return (
        _turned(turning, factor * move, scene.shape) if turning.any() else Warp.from_shift(factor * move, scene.shape)
    )


def _trial(small: Tile, trial: tuple[float, float]) -> tuple[float, Array, Array]:
    """The peak's height, the turn as a matrix less the identity, and the move at the centre."""
    angle, scale = np.radians(trial[0]), trial[1]
    turning = scale * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]) - np.eye(2)
    shape = small.valid.shape
    after, covered = Resampler(_turned(turning, np.zeros(2), shape), linear=True).read(
        lambda part: (small.after[part.slices], small.valid[part.slices]), Window.whole(shape)
    )
    side = -(-max(shape) // 32) * 32
    found = phase_correlate(Tile(small.before, after, small.valid & covered), side, _REACH, min_valid_fraction=0.005)
    if not found or found.shift is None:
        return 0.0, turning, np.zeros(2)
    return found.height, turning, found.shift + turning @ found.shift


def _turned(turning: Array, move: Array, shape: tuple[int, ...]) -> Warp:
    from_centre = node_positions(shape, 2) - (np.array(shape) - 1) / 2
    return Warp((from_centre @ turning.T + move).T.reshape(2, 2, 2), shape, WarpType.AFFINE)


def _overview(scene: Scene, factor: int, runner: Runner) -> Tile:
    """The mean of the valid pixels in each block."""
    side = -(-runner.tile_side(scene.bands) // factor) * factor
    windows, means = tile_windows(scene.shape, side), Thumbnail(scene.shape, factor)
    job = partial(_block_means, scene, factor)
    for window, part in zip(windows, runner.map(job, windows, estimate_tile_bytes(side, scene.bands), remote=True)):
        means.paste(window, part)
    shares = means.pixels[-1]
    before, after = np.split(means.pixels[:-1] / np.maximum(shares, 1e-6), 2)
    return Tile(before, after, shares > 0.5)


def _block_means(scene: Scene, factor: int, window: Window) -> Array:
    tile = scene.read(window)
    with np.errstate(over="ignore", invalid="ignore"):
        dates = tile.dates if tile.valid.all() else [np.where(tile.valid, image, 0) for image in tile.dates]
        return np.nan_to_num(np.concatenate([block_mean(planes, factor) for planes in (*dates, tile.valid[None])]))


_FIRST_WINDOWS, _MOST_WINDOWS = 48, 400
_LEAST_GAIN = 1.005  # A shift must raise the correlation by this factor to be worth a resampling.
_MIN_EDGE_CORRELATION_GAIN = 0.002
_LEAST_SIDE, _FINE_SIDE, _COARSE_SIDE = 24, 64, 128
_LARGE_SHIFT = 2  # Pixels. The windows' taper pulls a larger one towards zero, so it is measured again.
_MANY_POINTS = 12
_FAR_OFF = 3.0  # Pixels by which a model may miss its tie points and still be believed


@dataclass(frozen=True)
class Registration:
    """`fit` is None where the tie points support no model. `matching` is false where nothing in the dates matches.

    `unconfirmed` is the length of a move that the tie points agreed on, but that did not bring the edges together.
    """

    tie_points: TiePoints
    fit: WarpFit | None = None
    improves_alignment: bool = False
    images_match: bool = True
    unconfirmed_shift: float = 0.0

    @property
    def warp(self) -> Warp | None:
        """If it is worth removing."""
        return self.fit.warp if self.fit and self.improves_alignment else None

    def resampler(self, scene: Scene) -> Resampler | None:
        return Resampler(self.warp, scene.metadata[1].quantity.is_linear_radar) if self.warp else None

    def describe(self) -> str:
        """What was found, and whether co-registration acts on it."""
        if not self.fit:
            return tr("Co-registration: no reliable shift was found or applied.")
        warp, (down, right) = self.fit.warp, self.fit.warp.centre_shift
        found = {
            WarpType.SHIFT: tr("removed a shift of the later image of {1:+.2f} pixels to the right and {2:+.2f} down"),
            WarpType.AFFINE: tr("removed a shift, turn and scale (an affine model) of up to {0:.1f} pixels"),
            WarpType.FIELD: tr("removed a bend (a smooth field) of up to {0:.1f} pixels"),
        }[warp.warp_type]
        found = (
            found
            if self.improves_alignment
            else tr("the images already match to {0:.2f} pixels, so no shift was applied")
        )
        text = tr("Co-registration: {0} ({1} of {2} test patches agree, to within {3:.2f} pixels).")
        return text.format(
            found.format(warp.max_shift, right, down),
            self.fit.inliers.sum(),
            self.tie_points.windows_tried,
            self.fit.median_residual,
        )


def estimate_registration(scene: Scene, stored: Tile, plan: SamplePlan, runner: Runner) -> Registration:
    """`stored` is the scene's sample, as `plan` read it."""
    scene = scene if plan.side else ArrayScene(stored, scene.metadata)  # A small scene is in memory by now.
    found = _search(scene, stored, plan, runner)
    resampler = found.resampler(scene)
    if (
        resampler
        and resampler.warp.max_shift > TOLERANCE_PIXELS
        and not _improves(scene, resampler, found.tie_points, runner)
    ):
        return Registration(found.tie_points, unconfirmed_shift=resampler.warp.max_shift)
    return found


def _search(scene: Scene, stored: Tile, plan: SamplePlan, runner: Runner) -> Registration:
    side = plan.side or min(_COARSE_SIDE if min(scene.shape) >= 384 else _FINE_SIDE, *scene.shape)
    if min(side, *scene.shape) < _LEAST_SIDE:
        return Registration(TiePoints.from_peaks([], []))
    sample = ArrayScene(stored, scene.metadata)
    first = _first_look(sample, plan, side, scene.shape, runner)
    if first.fit and first.fit.median_residual <= TOLERANCE_PIXELS and first.fit.warp.max_shift <= _LARGE_SHIFT:
        return first
    guess = first.fit.warp if first.fit else estimate_coarse_warp(scene, runner)
    best = _refined(scene, guess or Warp.from_shift(np.zeros(2), scene.shape), side, runner)
    if not best.fit:
        in_place = guess and guess.max_shift <= _LARGE_SHIFT * overview_factor(scene)
        return first if first.fit else replace(best, images_match=bool(in_place) or not best.tie_points.windows_tried)
    if best.fit.warp.warp_type != WarpType.SHIFT or best.fit.warp.max_shift > _LARGE_SHIFT:
        return best
    beyond_its_error = best.fit.warp.max_shift > 2 * max(best.fit.median_residual, TOLERANCE_PIXELS)
    return first if first.fit else replace(best, improves_alignment=beyond_its_error)


def _first_look(sample: ArrayScene, plan: SamplePlan, side: int, shape: Shape, runner: Runner) -> Registration:
    """The shift that most of the sample's windows agree on."""
    slots = tile_windows(sample.shape, side)
    usable = [
        (slot, window)
        for slot, window in zip(slots, plan.windows if plan.side else slots)
        if np.count_nonzero(sample.tile.valid[slot.slices]) > MIN_VALID_FRACTION * side**2
    ]
    chosen = take_evenly(usable, _FIRST_WINDOWS)
    gutter = 1 if plan.side else 0  # A window with no missing pixel is matched much faster.
    inside = [slot._replace(bottom=slot.bottom - gutter, right=slot.right - gutter) for slot, _ in chosen]
    matches = list(runner.map(partial(_match_window, sample.read, sample.metadata, side), inside))
    points = TiePoints.from_peaks([window for _, window in chosen], matches)
    if not len(points.shifts):
        return Registration(points)
    within_a_pixel = np.linalg.norm(points.shifts[:, None] - points.shifts, axis=2) < 1
    agreeing = within_a_pixel[within_a_pixel.sum(axis=1).argmax()]
    if 2 * agreeing.sum() <= len(agreeing) or agreeing.sum() < max(
        min(3, points.windows_tried), 0.25 * points.windows_tried
    ):
        return Registration(points)
    move = np.median(points.shifts[agreeing], axis=0)
    # Judged on the spectra, because resampling would also smooth away noise and so always seem to help.
    pooled = np.sum([found.spectrum for found in matches if found and found.shift is not None], axis=0)
    when_moved, when_still = (correlation_at(pooled, at[:1], at[1:]).item() for at in (move, np.zeros(2)))
    return Registration(points, WarpFit.from_shift(move, points, shape), when_moved > _LEAST_GAIN * when_still)


def _refined(scene: Scene, warp: Warp, side: int, runner: Runner) -> Registration:
    """Each round matches windows of the scene as the last one moved it: first large windows, then small ones."""
    wide = max(side, 2 ** int(np.log2(min(8 * overview_factor(scene), 512, *scene.shape))))
    fine, best = min(side, _FINE_SIDE), None
    first_round = wide, _FIRST_WINDOWS if wide > fine else _MOST_WINDOWS
    for size, most in (first_round, (fine, _MOST_WINDOWS), (fine, _MOST_WINDOWS)):
        points, fit, settled = _tie_points(scene, warp, size, most, runner), None, True
        if len(points.positions) >= max(min(4, points.windows_tried), 0.08 * points.windows_tried, 1):
            fit = runner.call(partial(fit_simplest_warp, points, scene.shape))
        if fit and _is_supported(fit):
            settled = bool(np.abs(fit.warp.shifts_at(points.positions) - warp.shifts_at(points.positions)).max() < 1)
            warp, best = fit.warp, Registration(points, fit, improves_alignment=True)
        if settled and size == fine:
            break
    return best or Registration(points)


def _is_supported(fit: WarpFit) -> bool:
    """A few tie points must nearly all agree: they may be split between the ground and leaning roofs."""
    return fit.median_residual <= _FAR_OFF and bool(fit.inliers.sum() >= _MANY_POINTS or fit.inliers.mean() >= 0.75)


def _improves(scene: Scene, resampler: Resampler, points: TiePoints, runner: Runner) -> bool:
    """A check by other means. On very smooth ground, such as heights, phase correlation can agree on a false move."""
    reach = _FINE_SIDE // 2
    centres = take_evenly(points.positions.astype(int).tolist(), _FIRST_WINDOWS // 2)
    windows = [Window(row, column, row, column).padded(reach).clipped(scene.shape) for row, column in centres]

    def gain(window: Window) -> float:
        aligned = matching_features(resampler.read_aligned(scene.read, window), scene.metadata)
        original = matching_features(scene.read(window), scene.metadata)
        return edge_correlation(aligned) - edge_correlation(original)

    return bool(np.median(list(runner.map(gain, windows))) > _MIN_EDGE_CORRELATION_GAIN)


def _tie_points(scene: Scene, warp: Warp, side: int, most: int, runner: Runner) -> TiePoints:
    step = max(side / 2, np.sqrt(scene.shape[0] * scene.shape[1] / most))
    tops, lefts = (np.linspace(0, length - side, int((length - side) / step) + 1).astype(int) for length in scene.shape)
    windows = [Window(top, left, top + side, left + side) for top in map(int, tops) for left in map(int, lefts)]
    if warp.warp_type == WarpType.SHIFT:
        warp = Warp.from_shift(np.round(warp.centre_shift), scene.shape)
    read: Callable[[Window], Tile] = scene.read
    if warp.max_shift:
        read = partial(Resampler(warp, linear=True).read_aligned, scene.read)
    if isinstance(scene, ArrayScene):  # Overlapping windows share the work.
        looks = runner.call(lambda: matching_features(read(Window.whole(scene.shape)), scene.metadata))
        matches = runner.map(
            lambda window: phase_correlate(ArrayScene(looks, scene.metadata).read(window), side), windows
        )
    else:
        matches = runner.map(partial(_match_window, read, scene.metadata, side), windows)
    left_over = TiePoints.from_peaks(windows, matches)
    return left_over._replace(shifts=left_over.shifts + warp.shifts_at(left_over.positions + left_over.shifts))


def _match_window(
    read: Callable[[Window], Tile], records: PairMetadata, side: int, window: Window
) -> CorrelationPeak | None:
    return phase_correlate(matching_features(read(window), records), side)
