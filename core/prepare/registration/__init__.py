"""Co-registration: finds how the later image lies against the earlier, from coarse to fine.

Most pairs are well placed, and the sample's windows show that at once by agreeing on one small shift. Otherwise
`coarse` guesses, `matching` finds tie points all over the scene, and `warps` fits the simplest model that they support.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Callable

import numpy as np

from ...base.messages import tr
from ...base.record import Records
from ...base.runner import Runner
from ...base.scene import ArrayScene, Scene, Shape, Tile, Window, tiling
from ..sampling import SamplePlan
from .coarse import factor_of_overview, first_guess
from .matching import LEAST_VALID_SHARE, Match, TiePoints, appearance, correlation_at, edge_likeness, match, thinned
from .resampling import Resampler
from .warps import CLOSE_ENOUGH, Fit, Shaping, Warp, simplest_fit

_FIRST_WINDOWS, _MOST_WINDOWS = 48, 400
_LEAST_GAIN = 1.005  # A shift must raise the correlation by this factor to be worth a resampling.
_LEAST_LIKENESS_GAINED = 0.002
_LEAST_SIDE, _FINE_SIDE, _COARSE_SIDE = 24, 64, 128
_LARGE_SHIFT = 2  # Pixels. The windows' taper pulls a larger one towards zero, so it is measured again.
_MANY_POINTS = 12
_FAR_OFF = 3.0  # Pixels by which a model may miss its tie points and still be believed


@dataclass(frozen=True)
class Registration:
    """`fit` is None where the tie points support no model. `matching` is false where nothing in the dates matches.

    `unconfirmed` is the length of a move that the tie points agreed on, but that did not bring the edges together.
    """

    points: TiePoints
    fit: Fit | None = None
    helps: bool = False
    matching: bool = True
    unconfirmed: float = 0.0

    @property
    def warp(self) -> Warp | None:
        """If it is worth removing."""
        return self.fit.warp if self.fit and self.helps else None

    def resampler(self, scene: Scene) -> Resampler | None:
        return Resampler(self.warp, scene.records[1].quantity.is_linear_radar) if self.warp else None

    def describe(self) -> str:
        """What was found, and whether co-registration acts on it."""
        if not self.fit:
            return tr("Co-registration: no reliable shift was found or applied.")
        warp, (down, right) = self.fit.warp, self.fit.warp.middle
        found = {
            Shaping.SHIFT: tr("removed a shift of the later image of {1:+.2f} pixels to the right and {2:+.2f} down"),
            Shaping.AFFINE: tr("removed a shift, turn and scale (an affine model) of up to {0:.1f} pixels"),
            Shaping.FIELD: tr("removed a bend (a smooth field) of up to {0:.1f} pixels"),
        }[warp.shaping]
        found = found if self.helps else tr("the images already match to {0:.2f} pixels, so no shift was applied")
        text = tr("Co-registration: {0} ({1} of {2} test patches agree, to within {3:.2f} pixels).")
        return text.format(
            found.format(warp.longest, right, down), self.fit.kept.sum(), self.points.tried, self.fit.error
        )


def register(scene: Scene, stored: Tile, plan: SamplePlan, runner: Runner) -> Registration:
    """`stored` is the scene's sample, as `plan` read it."""
    scene = scene if plan.side else ArrayScene(stored, scene.records)  # A small scene is in memory by now.
    found = _search(scene, stored, plan, runner)
    resampler = found.resampler(scene)
    if resampler and resampler.warp.longest > CLOSE_ENOUGH and not _improves(scene, resampler, found.points, runner):
        return Registration(found.points, unconfirmed=resampler.warp.longest)
    return found


def _search(scene: Scene, stored: Tile, plan: SamplePlan, runner: Runner) -> Registration:
    side = plan.side or min(_COARSE_SIDE if min(scene.shape) >= 384 else _FINE_SIDE, *scene.shape)
    if min(side, *scene.shape) < _LEAST_SIDE:
        return Registration(TiePoints.of([], []))
    sample = ArrayScene(stored, scene.records)
    first = _first_look(sample, plan, side, scene.shape, runner)
    if first.fit and first.fit.error <= CLOSE_ENOUGH and first.fit.warp.longest <= _LARGE_SHIFT:
        return first
    guess = first.fit.warp if first.fit else first_guess(scene, runner)
    best = _refined(scene, guess or Warp.shift(np.zeros(2), scene.shape), side, runner)
    if not best.fit:
        in_place = guess and guess.longest <= _LARGE_SHIFT * factor_of_overview(scene)
        return first if first.fit else replace(best, matching=bool(in_place) or not best.points.tried)
    if best.fit.warp.shaping != Shaping.SHIFT or best.fit.warp.longest > _LARGE_SHIFT:
        return best
    beyond_its_error = best.fit.warp.longest > 2 * max(best.fit.error, CLOSE_ENOUGH)
    return first if first.fit else replace(best, helps=beyond_its_error)


def _first_look(sample: ArrayScene, plan: SamplePlan, side: int, shape: Shape, runner: Runner) -> Registration:
    """The shift that most of the sample's windows agree on."""
    slots = tiling(sample.shape, side)
    usable = [
        (slot, window)
        for slot, window in zip(slots, plan.windows if plan.side else slots)
        if np.count_nonzero(sample.whole.valid[slot.slices]) > LEAST_VALID_SHARE * side**2
    ]
    chosen = thinned(usable, _FIRST_WINDOWS)
    gutter = 1 if plan.side else 0  # A window with no missing pixel is matched much faster.
    inside = [slot._replace(bottom=slot.bottom - gutter, right=slot.right - gutter) for slot, _ in chosen]
    matches = list(runner.map(partial(_match_window, sample.read, sample.records, side), inside))
    points = TiePoints.of([window for _, window in chosen], matches)
    if not len(points.moves):
        return Registration(points)
    within_a_pixel = np.linalg.norm(points.moves[:, None] - points.moves, axis=2) < 1
    agreeing = within_a_pixel[within_a_pixel.sum(axis=1).argmax()]
    if 2 * agreeing.sum() <= len(agreeing) or agreeing.sum() < max(min(3, points.tried), 0.25 * points.tried):
        return Registration(points)
    move = np.median(points.moves[agreeing], axis=0)
    # Judged on the spectra, because resampling would also smooth away noise and so always seem to help.
    pooled = np.sum([found.spectrum for found in matches if found and found.move is not None], axis=0)
    when_moved, when_still = (correlation_at(pooled, at[:1], at[1:]).item() for at in (move, np.zeros(2)))
    return Registration(points, Fit.of_shift(move, points, shape), when_moved > _LEAST_GAIN * when_still)


def _refined(scene: Scene, warp: Warp, side: int, runner: Runner) -> Registration:
    """Each round matches windows of the scene as the last one moved it: first large windows, then small ones."""
    wide = max(side, 2 ** int(np.log2(min(8 * factor_of_overview(scene), 512, *scene.shape))))
    fine, best = min(side, _FINE_SIDE), None
    first_round = wide, _FIRST_WINDOWS if wide > fine else _MOST_WINDOWS
    for size, most in (first_round, (fine, _MOST_WINDOWS), (fine, _MOST_WINDOWS)):
        points, fit, settled = _tie_points(scene, warp, size, most, runner), None, True
        if len(points.places) >= max(min(4, points.tried), 0.08 * points.tried, 1):
            fit = runner.call(partial(simplest_fit, points, scene.shape))
        if fit and _is_supported(fit):
            settled = bool(np.abs(fit.warp.at(points.places) - warp.at(points.places)).max() < 1)
            warp, best = fit.warp, Registration(points, fit, helps=True)
        if settled and size == fine:
            break
    return best or Registration(points)


def _is_supported(fit: Fit) -> bool:
    """A few tie points must nearly all agree: they may be split between the ground and leaning roofs."""
    return fit.error <= _FAR_OFF and bool(fit.kept.sum() >= _MANY_POINTS or fit.kept.mean() >= 0.75)


def _improves(scene: Scene, resampler: Resampler, points: TiePoints, runner: Runner) -> bool:
    """A check by other means. On very smooth ground, such as heights, phase correlation can agree on a false move."""
    reach = _FINE_SIDE // 2
    centres = thinned(points.places.astype(int).tolist(), _FIRST_WINDOWS // 2)
    windows = [Window(row, column, row, column).grown(reach).clipped(scene.shape) for row, column in centres]

    def gain(window: Window) -> float:
        aligned = appearance(resampler.read_aligned(scene.read, window), scene.records)
        original = appearance(scene.read(window), scene.records)
        return edge_likeness(aligned) - edge_likeness(original)

    return bool(np.median(list(runner.map(gain, windows))) > _LEAST_LIKENESS_GAINED)


def _tie_points(scene: Scene, warp: Warp, side: int, most: int, runner: Runner) -> TiePoints:
    step = max(side / 2, np.sqrt(scene.shape[0] * scene.shape[1] / most))
    tops, lefts = (np.linspace(0, length - side, int((length - side) / step) + 1).astype(int) for length in scene.shape)
    windows = [Window(top, left, top + side, left + side) for top in map(int, tops) for left in map(int, lefts)]
    if warp.shaping == Shaping.SHIFT:
        warp = Warp.shift(np.round(warp.middle), scene.shape)
    read: Callable[[Window], Tile] = scene.read
    if warp.longest:
        read = partial(Resampler(warp, linear=True).read_aligned, scene.read)
    if isinstance(scene, ArrayScene):  # Overlapping windows share the work.
        looks = runner.call(lambda: appearance(read(Window.whole(scene.shape)), scene.records))
        matches = runner.map(lambda window: match(ArrayScene(looks, scene.records).read(window), side), windows)
    else:
        matches = runner.map(partial(_match_window, read, scene.records, side), windows)
    left_over = TiePoints.of(windows, matches)
    return left_over._replace(moves=left_over.moves + warp.at(left_over.places + left_over.moves))


def _match_window(read: Callable[[Window], Tile], records: Records, side: int, window: Window) -> Match | None:
    return match(appearance(read(window), records), side)
