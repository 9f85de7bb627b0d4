"""Coarse-to-fine estimation of the warp between two images.

1. Most pairs are already well aligned, which shows at once when the sample's windows agree on one small shift.
2. Otherwise, overviews of the whole images are matched at several rotations and scales, for an initial warp.
3. Windows all over the scene then give tie points (`phase_correlation`), and the simplest warp that they support is
   fitted (`warps`). This is repeated on the warped image.
4. A warp beyond `TOLERANCE_PIXELS` is accepted only if it also raises the correlation of the images' edges.

Positions and shifts are (row, column) in pixels, so a positive shift is down and to the right.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Callable, NamedTuple

import numpy as np

from ...base.messages import tr
from ...base.runner import Runner, estimate_tile_bytes
from ...base.types import Array, Shape
from ...base.windows import Thumbnail, Tile, Window, round_up, tile_windows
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

# Tie points
MIN_WINDOW_SIDE = 24  # Pixels
_FINE_WINDOW_SIDE = 64
_COARSE_WINDOW_SIDE = 128
_MAX_INITIAL_WINDOWS = 48
_MAX_WINDOWS = 400
MAX_SMALL_SHIFT = 2  # Pixels. The windows' taper biases a larger shift towards zero, so that is measured again.

# Matching of overviews
_OVERVIEW_SIDE = 256  # Pixels
_TRIAL_DEGREES = (0, -2, 2, -4, 4, -6, 6)
_TRIAL_SCALES = (1, 0.965, 1.035)
_MIN_SIDE_FOR_ROTATION = 200  # Pixels. In a smaller scene, a few degrees move little.
_MAX_OVERVIEW_SHIFT_FRACTION = 0.3  # Of the scene's side
_MIN_OVERVIEW_PEAK = 7.5  # Standard deviations. It is stricter than for a window, because there are many trials.
_CONCLUSIVE_OVERVIEW_PEAK = 15  # If the first trial is this good, the others are skipped.

# Acceptance of a warp
_MIN_CORRELATION_RATIO = 1.005  # A shift must raise the phase correlation by this factor to be worth resampling.
_MIN_EDGE_CORRELATION_GAIN = 0.002
_MAX_RESIDUAL_PIXELS = 3.0
_MIN_INLIERS = 12  # Fewer suffice only if they are `_MIN_INLIER_FRACTION` of the tie points.
_MIN_INLIER_FRACTION = 0.75


@dataclass(frozen=True)
class Registration:
    """The estimated misalignment of the later image.

    Attributes
    ----------
    tie_points
        The tie points that were found.
    fit
        The warp that they support with its residuals, or None if they support none.
    improves_alignment
        Whether that warp is worth applying.
    images_match
        False if windows were tried, but neither they nor the overviews show that the images are aligned.
    unconfirmed_shift
        The largest shift, in pixels, of a warp that the tie points supported but that did not align the edges better.
    """

    tie_points: TiePoints
    fit: WarpFit | None = None
    improves_alignment: bool = False
    images_match: bool = True
    unconfirmed_shift: float = 0.0

    @property
    def warp(self) -> Warp | None:
        """The warp to apply, or None if there is none that improves the alignment."""
        return self.fit.warp if self.fit and self.improves_alignment else None

    def resampler(self, scene: Scene) -> Resampler | None:
        """Return the resampler of the scene's later image, or None if there is no warp to apply."""
        return Resampler(self.warp, linear=scene.metadata[1].quantity.is_linear_radar) if self.warp else None

    def describe(self) -> str:
        """Return the line for the log."""
        if not self.fit:
            return tr("Co-registration: no reliable shift was found or applied")
        warp = self.fit.warp
        if not self.improves_alignment:
            action = tr("the images already match to {0:.2f} pixels, so no shift was applied")
        elif warp.warp_type == WarpType.SHIFT:
            action = tr("removed a shift of the after image of {1:+.2f} pixels to the right and {2:+.2f} down")
        elif warp.warp_type == WarpType.AFFINE:
            action = tr("removed a shift, rotation and scale (an affine transformation) of up to {0:.1f} pixels")
        else:
            action = tr("removed local distortion (a smooth field of shifts) of up to {0:.1f} pixels")
        down, right = warp.centre_shift
        text = tr("Co-registration: {0} ({1} tie points from {2} windows agree; median residual {3:.2f} pixels)")
        return text.format(
            action.format(warp.max_shift, right, down),
            self.fit.inliers.sum(),
            self.tie_points.windows_tried,
            self.fit.median_residual,
        )


def estimate_registration(scene: Scene, raw_sample: Tile, plan: SamplePlan, runner: Runner) -> Registration:
    """Estimate and verify the warp of a scene's later image. `raw_sample` is what `plan` read from the scene."""
    if not plan.side:  # A small scene is its own sample, so it is already in memory.
        scene = ArrayScene(raw_sample, scene.metadata)
    registration = _find_warp(scene, raw_sample, plan, runner)
    resampler = registration.resampler(scene)
    if not resampler or resampler.warp.max_shift <= TOLERANCE_PIXELS:
        return registration
    if _improves_edge_correlation(scene, resampler, registration.tie_points, runner):
        return registration
    return Registration(registration.tie_points, unconfirmed_shift=resampler.warp.max_shift)


def _find_warp(scene: Scene, raw_sample: Tile, plan: SamplePlan, runner: Runner) -> Registration:
    """Take steps 1 to 3, stopping after the first if it finds a small and consistent shift."""
    preferred_side = _COARSE_WINDOW_SIDE if min(scene.shape) >= 3 * _COARSE_WINDOW_SIDE else _FINE_WINDOW_SIDE
    side = plan.side or min(preferred_side, *scene.shape)
    if min(side, *scene.shape) < MIN_WINDOW_SIDE:
        return Registration(TiePoints.from_peaks([], []))
    initial = _estimate_sample_shift(ArrayScene(raw_sample, scene.metadata), plan, side, scene.shape, runner)
    if initial.fit and initial.fit.median_residual <= TOLERANCE_PIXELS and _is_small_shift(initial.fit.warp):
        return initial

    coarse_warp = initial.fit.warp if initial.fit else estimate_coarse_warp(scene, runner)
    refined = _refine_warp(scene, coarse_warp or Warp.from_shift(np.zeros(2), scene.shape), side, runner)
    if refined.fit and not _is_small_shift(refined.fit.warp):
        return refined
    if initial.fit:
        return initial
    if refined.fit:
        is_significant = refined.fit.warp.max_shift > 2 * max(refined.fit.median_residual, TOLERANCE_PIXELS)
        return replace(refined, improves_alignment=is_significant)
    overviews_align = coarse_warp is not None and coarse_warp.max_shift <= MAX_SMALL_SHIFT * overview_factor(scene)
    return replace(refined, images_match=overviews_align or not refined.tie_points.windows_tried)


def _is_small_shift(warp: Warp) -> bool:
    return warp.warp_type == WarpType.SHIFT and warp.max_shift <= MAX_SMALL_SHIFT


def _estimate_sample_shift(
    sample: ArrayScene, plan: SamplePlan, side: int, shape: Shape, runner: Runner
) -> Registration:
    """Match some of the sample's windows, and find the shift that most agree on. `shape` is the scene's."""
    slots = tile_windows(sample.shape, side)  # Where the windows lie in the sample
    scene_windows = plan.windows if plan.side else slots
    usable = [
        (slot, window)
        for slot, window in zip(slots, scene_windows)
        if np.count_nonzero(sample.tile.valid[slot.slices]) > MIN_VALID_FRACTION * side**2
    ]
    chosen = take_evenly(usable, _MAX_INITIAL_WINDOWS)
    gutter = 1 if plan.side else 0  # It is cropped, because a window with no invalid pixel is matched much faster.
    cropped = [slot._replace(bottom=slot.bottom - gutter, right=slot.right - gutter) for slot, _ in chosen]
    peaks = list(runner.map(partial(_match_window, sample.read, sample.metadata, side), cropped))
    return find_consensus_shift([window for _, window in chosen], peaks, shape)


def find_consensus_shift(
    windows: Sequence[Window], peaks: Sequence[CorrelationPeak | None], shape: Shape
) -> Registration:
    """Find the shift that most windows' correlation peaks agree on, if there is one. `shape` is the scene's."""
    points = TiePoints.from_peaks(windows, peaks)
    if not len(points.shifts):
        return Registration(points)

    within_a_pixel = np.linalg.norm(points.shifts[:, None] - points.shifts, axis=2) < 1
    consensus = within_a_pixel[within_a_pixel.sum(axis=1).argmax()]
    is_majority = 2 * consensus.sum() > len(consensus)
    min_consensus = max(min(3, points.windows_tried), 0.25 * points.windows_tried)
    if not is_majority or consensus.sum() < min_consensus:
        return Registration(points)

    shift = np.median(points.shifts[consensus], axis=0)
    # The benefit is measured on the spectra, because resampling also smooths away noise and so always seems to help.
    spectrum = np.sum([peak.spectrum for peak in peaks if peak and peak.shift is not None], axis=0)
    with_shift = correlation_at(spectrum, shift[:1], shift[1:]).item()
    without_shift = correlation_at(spectrum, np.zeros(1), np.zeros(1)).item()
    improves_alignment = with_shift > _MIN_CORRELATION_RATIO * without_shift
    return Registration(points, WarpFit.from_shift(shift, points, shape), improves_alignment)


def estimate_coarse_warp(scene: Scene, runner: Runner) -> Warp | None:
    """Phase-correlate overviews of the two images at several rotations and scales. Return None if none matches."""
    factor = overview_factor(scene)
    features = matching_features(_read_overview(scene, factor, runner), scene.metadata)
    overview = Tile(features.before.mean(axis=0)[None], features.after.mean(axis=0)[None], features.valid)
    identity, *other_trials = product(_TRIAL_DEGREES, _TRIAL_SCALES)
    matches = [runner.call(partial(_match_overview, overview, identity))]
    if matches[0].peak_height < _CONCLUSIVE_OVERVIEW_PEAK and min(scene.shape) >= _MIN_SIDE_FOR_ROTATION:
        matches += runner.map(partial(_match_overview, overview), other_trials)
    best = max(matches, key=lambda match: match.peak_height)
    if best.peak_height < _MIN_OVERVIEW_PEAK:
        return None
    if best.deformation.any():
        return _affine_warp(best.deformation, factor * best.centre_shift, scene.shape)
    return Warp.from_shift(factor * best.centre_shift, scene.shape)


def overview_factor(scene: Scene) -> int:
    """Return the side of one pixel of the overview, in pixels of the scene."""
    return math.ceil(max(scene.shape) / _OVERVIEW_SIDE)


class _OverviewMatch(NamedTuple):
    """The result of one trial. `deformation` is its 2 x 2 matrix of rotation and scale, minus the identity."""

    peak_height: float
    deformation: Array
    centre_shift: Array


def _match_overview(overview: Tile, trial: tuple[float, float]) -> _OverviewMatch:
    """Rotate and scale the later overview by a trial's (degrees, scale), and find the remaining shift."""
    degrees, scale = trial
    angle = np.radians(degrees)
    deformation = scale * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]) - np.eye(2)
    shape = overview.valid.shape
    resampler = Resampler(_affine_warp(deformation, np.zeros(2), shape), linear=True)
    after, after_valid = resampler.read(
        lambda window: (overview.after[window.slices], overview.valid[window.slices]), Window.whole(shape)
    )
    rotated = Tile(overview.before, after, overview.valid & after_valid)
    peak = phase_correlate(rotated, round_up(max(shape), 32), _MAX_OVERVIEW_SHIFT_FRACTION, min_valid_fraction=0.005)
    if not peak or peak.shift is None:
        return _OverviewMatch(0.0, deformation, np.zeros(2))
    return _OverviewMatch(peak.height, deformation, peak.shift + deformation @ peak.shift)


def _affine_warp(deformation: Array, centre_shift: Array, shape: Shape) -> Warp:
    """Return the warp that shifts a pixel by `deformation @ (position - centre) + centre_shift`."""
    corners_from_centre = node_positions(shape, 2) - (np.array(shape) - 1) / 2
    corner_shifts = corners_from_centre @ deformation.T + centre_shift
    return Warp(corner_shifts.T.reshape(2, 2, 2), shape, WarpType.AFFINE)


def _read_overview(scene: Scene, factor: int, runner: Runner) -> Tile:
    """Downsample a scene to the mean of the valid pixels in each block. A block must be more than half valid."""
    side = round_up(runner.tile_side(scene.bands), factor)
    windows = tile_windows(scene.shape, side)
    means = Thumbnail(scene.shape, factor)
    job = partial(_read_block_means, scene, factor)
    for window, part in zip(windows, runner.map(job, windows, estimate_tile_bytes(side, scene.bands), remote=True)):
        means.paste(window, part)
    valid_fraction = means.pixels[-1]
    before, after = np.split(means.pixels[:-1] / np.maximum(valid_fraction, 1e-6), 2)
    return Tile(before, after, valid_fraction > 0.5)


def _read_block_means(scene: Scene, factor: int, window: Window) -> Array:
    """Stack the block means of both dates' bands, with invalid pixels as 0, and of the validity mask."""
    tile = scene.read(window)
    with np.errstate(over="ignore", invalid="ignore"):
        dates = tile.dates if tile.valid.all() else [np.where(tile.valid, image, 0) for image in tile.dates]
        return np.nan_to_num(np.concatenate([block_mean(planes, factor) for planes in (*dates, tile.valid[None])]))


def _refine_warp(scene: Scene, warp: Warp, side: int, runner: Runner) -> Registration:
    """Find tie points under the latest warp and refit it, in up to three rounds: with large windows, then small."""
    large_side = max(side, 2 ** int(np.log2(min(8 * overview_factor(scene), 512, *scene.shape))))
    small_side = min(side, _FINE_WINDOW_SIDE)
    best = None
    for window_side in (large_side, small_side, small_side):
        is_fine = window_side == small_side
        points = _find_tie_points(scene, warp, window_side, _MAX_WINDOWS if is_fine else _MAX_INITIAL_WINDOWS, runner)
        fit = _fit_supported_warp(points, scene.shape, runner)
        has_converged = True
        if fit:
            update = np.abs(fit.warp.shifts_at(points.positions) - warp.shifts_at(points.positions))
            has_converged = bool(update.max() < 1)
            warp = fit.warp
            best = Registration(points, fit, improves_alignment=True)
        if has_converged and is_fine:
            break
    return best or Registration(points)


def _fit_supported_warp(points: TiePoints, shape: Shape, runner: Runner) -> WarpFit | None:
    """Fit a warp, or return None if the tie points are too few or disagree.

    A few tie points must nearly all agree, because they may be split between the terrain and leaning roofs.
    """
    if len(points.positions) < max(min(4, points.windows_tried), 0.08 * points.windows_tried, 1):
        return None
    fit = runner.call(partial(fit_simplest_warp, points, shape))
    has_enough_inliers = fit.inliers.sum() >= _MIN_INLIERS or fit.inliers.mean() >= _MIN_INLIER_FRACTION
    return fit if fit.median_residual <= _MAX_RESIDUAL_PIXELS and has_enough_inliers else None


def _find_tie_points(scene: Scene, warp: Warp, side: int, max_windows: int, runner: Runner) -> TiePoints:
    """Match a regular grid of windows after applying a warp. The shifts that are returned include that warp."""
    step = max(side / 2, np.sqrt(scene.shape[0] * scene.shape[1] / max_windows))
    tops, lefts = (np.linspace(0, length - side, int((length - side) / step) + 1).astype(int) for length in scene.shape)
    windows = [Window(top, left, top + side, left + side) for top in map(int, tops) for left in map(int, lefts)]
    if warp.warp_type == WarpType.SHIFT:  # A shift by whole pixels does not blur the image.
        warp = Warp.from_shift(np.round(warp.centre_shift), scene.shape)
    read: Callable[[Window], Tile] = scene.read
    if warp.max_shift:
        read = partial(Resampler(warp, linear=True).read_aligned, scene.read)
    if isinstance(scene, ArrayScene):  # The windows overlap, so it is faster to compute the features once for all.
        whole = runner.call(lambda: matching_features(read(Window.whole(scene.shape)), scene.metadata))
        features = ArrayScene(whole, scene.metadata)
        peaks = runner.map(lambda window: phase_correlate(features.read(window), side), windows)
    else:
        peaks = runner.map(partial(_match_window, read, scene.metadata, side), windows)
    residual = TiePoints.from_peaks(windows, peaks)
    return residual._replace(shifts=residual.shifts + warp.shifts_at(residual.positions + residual.shifts))


def _match_window(
    read: Callable[[Window], Tile], metadata: PairMetadata, side: int, window: Window
) -> CorrelationPeak | None:
    return phase_correlate(matching_features(read(window), metadata), side)


def _improves_edge_correlation(scene: Scene, resampler: Resampler, points: TiePoints, runner: Runner) -> bool:
    """Return True if resampling raises the correlation of the dates' gradients around the tie points.

    This is an independent check: on very smooth data, such as elevation, phase correlation can agree on a false shift.
    """
    radius = _FINE_WINDOW_SIDE // 2
    centres = take_evenly(points.positions.astype(int).tolist(), _MAX_INITIAL_WINDOWS // 2)
    windows = [Window(row, column, row, column).padded(radius).clipped(scene.shape) for row, column in centres]

    def measure_gain(window: Window) -> float:
        aligned = matching_features(resampler.read_aligned(scene.read, window), scene.metadata)
        original = matching_features(scene.read(window), scene.metadata)
        return edge_correlation(aligned) - edge_correlation(original)

    return bool(np.median(list(runner.map(measure_gain, windows))) > _MIN_EDGE_CORRELATION_GAIN)
