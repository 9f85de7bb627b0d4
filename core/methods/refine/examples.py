"""The user's examples on the map's grid: which pixels they label, and which of those are learned from."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, Protocol

import numpy as np

from ...base.messages import ChangeMapError, tr
from ...base.runner import Runner
from ...base.scene import CHANGED, NODATA, UNCHANGED, Array, Shape, Window, tiling
from ...numerics.picking import lots
from .mapped import FirstMap

MOST_CLICKS = 256  # Each costs as much time as the next on every pixel of the map.
_MOST_OF_ONE, _SIDE_PER_CLICK = 32, 4  # A shape gives a click for every so many pixels of the root of its area.
_ONE_SIDED = 10  # Examples
_SIDE = 1024


class Example(Protocol):
    """A place that the user has labelled as CHANGED or UNCHANGED."""

    @property
    def label(self) -> int: ...

    @property
    def window(self) -> Window:
        """It lies within this, which may reach beyond the map."""

    def read(self, window: Window) -> Array:
        """The mask of its pixels."""


class Click(NamedTuple):
    """An example of one pixel. Larger ones are learned from as a few clicks."""

    row: int
    column: int
    label: int

    @property
    def window(self) -> Window:
        return Window(self.row, self.column, self.row + 1, self.column + 1)

    def read(self, window: Window) -> Array:
        mask = np.zeros(window.shape, bool)
        mask[self.window.moved(-window.top, -window.left).clipped(window.shape).slices] = True
        return mask


def counts_of(clicks: Sequence[Click]) -> list[int]:
    return [sum(click.label == label for click in clicks) for label in (UNCHANGED, CHANGED)]


class Screening(NamedTuple):
    """The `clicks` to learn from, and how many examples are `used`, `off_the_map` and `contradicted`."""

    clicks: list[Click]
    used: int
    off_the_map: int
    contradicted: int
    unlabelled: int

    def problems(self) -> str:
        counts = {
            tr("{0} example(s) lie off the map or on its missing pixels; check their CRS."): self.off_the_map,
            tr("{0} example(s) have no label; use 1, yes or changed, and 0, no or unchanged."): self.unlabelled,
            tr("{0} example(s) contradict another where they overlap; remove any wrong ones."): self.contradicted,
        }
        return " ".join(text.format(count) for text, count in counts.items() if count)

    def caution(self) -> str:
        """Once the large errors are gone, such clicks fall on the fringe of real change, and wear it away."""
        text = tr("All these examples say that nothing changed. If real change has gone too, add one on that.")
        return text if self.used >= _ONE_SIDED and not counts_of(self.clicks)[CHANGED] else ""

    def tell(self, runner: Runner) -> None:
        if not self.used:
            problems = self.problems() or tr("Add some where the map is wrong.")
            raise ChangeMapError(tr("There is no example to learn from. {0}").format(problems), "no-usable-examples")
        if problems := self.problems():
            runner.warn(tr("Some examples are left out, whole or in part. {0}").format(problems), "examples-ignored")
        if caution := self.caution():
            runner.warn(caution, "only-unchanged-examples")
        text = tr("{0} example(s) are obeyed. The map learns from {1} of their pixels: {2} unchanged and {3} changed.")
        runner.note(text.format(self.used, len(self.clicks), *counts_of(self.clicks)))


@dataclass(frozen=True)
class UserExamples:
    """`unlabelled` counts those that were given with no known label, and `unplaced` those with no known place."""

    examples: Sequence[Example]
    unlabelled: int = 0
    unplaced: int = 0

    @cached_property
    def _edges(self) -> Array:
        return np.reshape([example.window for example in self.examples], (-1, 4)).T

    def read(self, window: Window) -> Array:
        """Each pixel's label: NODATA where it has none, or both. A click within a shape marks an exception to it."""
        labels = np.full(window.shape, NODATA, np.uint8)
        top, left, bottom, right = self._edges
        near = (top < window.bottom) & (bottom > window.top) & (left < window.right) & (right > window.left)
        examples = [self.examples[index] for index in np.flatnonzero(near)]
        for are_clicks in (False, True):
            if kind := [example for example in examples if isinstance(example, Click) == are_clicks]:
                unchanged, changed = _drawn(kind, window)
                np.copyto(labels, changed, where=unchanged != changed)
                labels[unchanged & changed] = NODATA
        return labels

    def screened(self, first_map: FirstMap, shape: Shape, runner: Runner) -> Screening:
        found = list(runner.map(partial(self._screen, first_map, shape), self.examples))
        offers = [offer for offer, _ in found]
        off_the_map = self.unplaced + sum(not offer and not contradicted for offer, contradicted in found)
        counts = sum(map(bool, offers)), off_the_map, sum(contradicted for _, contradicted in found), self.unlabelled
        return Screening(_shared_out(offers), *counts)

    def _screen(self, first_map: FirstMap, shape: Shape, example: Example) -> tuple[list[Click], bool]:
        """The clicks that an example offers, and whether any of its pixels is contradicted."""
        whole, area, contradicted = example.window.clipped(shape), 0, False
        drawn: Array = np.zeros(0, np.int64)
        for window in (part.moved(whole.top, whole.left) for part in tiling(whole.shape, _SIDE)):
            inside = example.read(window) & (first_map.read(window) != NODATA)
            agreed = inside & (self.read(window) == example.label) if inside.any() else inside
            contradicted |= bool((inside != agreed).any())
            rows, columns = np.nonzero(agreed)
            area += len(rows)
            drawn = _first_by_lot(np.concatenate([drawn, (rows + window.top) * shape[1] + columns + window.left]))
        wanted = math.ceil(math.sqrt(area) / _SIDE_PER_CLICK)
        return [Click(*divmod(int(index), shape[1]), example.label) for index in drawn[:wanted]], contradicted


def _drawn(examples: Sequence[Example], window: Window) -> Array:
    """The mask of each label."""
    masks = np.zeros((2, *window.shape), bool)
    for example in examples:
        part = example.window.moved(-window.top, -window.left).clipped(window.shape)
        masks[example.label][part.slices] |= example.read(part.moved(window.top, window.left))
    return masks


def _first_by_lot(indices: Array) -> Array:
    if len(indices) > _MOST_OF_ONE:
        indices = indices[np.argpartition(lots(indices), _MOST_OF_ONE)[:_MOST_OF_ONE]]
    return indices[np.argsort(lots(indices))]


def _shared_out(offers: list[list[Click]]) -> list[Click]:
    """Up to `MOST_CLICKS`. Every example gives one before any gives two, and a rare label is not crowded out."""
    turns = {click: turn for offer in offers for turn, click in enumerate(offer)}
    draws = dict(zip(sorted(turns), np.random.default_rng(0).random(len(turns))))
    in_turn = sorted(turns, key=lambda click: turns[click] + draws[click])
    by_label = ([click for click in in_turn if click.label == label] for label in (UNCHANGED, CHANGED))
    ranked = sorted((rank, click) for clicks in by_label for rank, click in enumerate(clicks))
    return sorted(click for _, click in ranked[:MOST_CLICKS])
