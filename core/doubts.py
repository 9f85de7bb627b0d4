"""Warnings where a map deserves doubt."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Callable

import numpy as np

from .base.messages import tr
from .base.runner import Runner
from .base.scene import CHANGED, UNCHANGED, Array, Tile, Window
from .methods.method import Doubting, Model, sensitivity_for
from .methods.trust import Doubt, how_to_correct
from .numerics.blocks import block_mean, enlarge
from .prepare.registration import Registration
from .prepare.sampling import Sample, SamplePlan

MIN_SEPARATION = 1.6
_NOTICEABLE_SHIFT, _NOTICEABLE_RESIDUAL = 0.45, 2.0
_BLOCK = 4
_NOTICEABLE_HIDDEN_SHARE, _FEWEST_HIDDEN = 0.05, 50  # Of the marked pixels, and as a count


def warn_of_identical_images(stored: Tile, runner: Runner) -> None:
    """The dialog opens with one layer as both dates, so it is easily run that way."""
    if all(((before == after) | ~stored.valid).all() for before, after in zip(stored.before, stored.after)):
        text = tr(
            "The before and the after image are the same, so no change can be found. Choose two images of "
            "different dates."
        )
        runner.warn(text)


def warn_of_classes(compared_as_such: bool, runner: Runner) -> None:
    if compared_as_such:
        runner.note(tr("Both images are class maps, so change is wherever their class codes differ."))
        return
    text = tr(
        "Both images look like class maps, whose codes this detector takes for measurements: it misses change "
        "between classes with close numbers. Use the automatic detector, which compares the codes."
    )
    runner.warn(text)


def tell_doubts(model: Model, registration: Registration, runner: Runner) -> str:
    """Warn or note, and give the statement of trust. A model that has none cannot tell what a doubt is worth."""
    misplaced = _misplacement(registration)
    if not isinstance(model, Doubting):
        warn_of_misplacement(registration, runner)
        return ""
    for warning in model.warnings:
        runner.warn(warning)
    trust = model.trust.with_doubts(Doubt(misplaced)) if misplaced else model.trust
    trust.tell(runner)
    return trust.statement


def warn_of_misplacement(registration: Registration, runner: Runner) -> None:
    if misplaced := _misplacement(registration):
        runner.warn(misplaced)


def warn_of_shift(registration: Registration, runner: Runner) -> None:
    """For a run without co-registration."""
    if registration.warp and registration.warp.longest > _NOTICEABLE_SHIFT:
        text = tr(
            "The two dates look shifted against each other by up to {0:.1f} pixels, which shows as false change "
            "along edges. Turn on co-registration (COREGISTER) to remove the shift."
        )
        runner.warn(text.format(registration.warp.longest))


def _misplacement(registration: Registration) -> str:
    """The doubt that co-registration cannot remove, if there is one."""
    if not registration.matching:
        return tr(
            "The two images do not match: no ground of one was found in the other, so the map may show only that. "
            "Check that they show the same place, and georeference them if they lie far apart or much turned."
        )
    if registration.unconfirmed > _NOTICEABLE_RESIDUAL:
        text = tr(
            "The two dates may lie up to {0:.0f} pixels apart, but moving one did not bring their edges together, so "
            "it was left in place. Compare a road or a shore in both images, and georeference them if it has moved."
        )
        return text.format(registration.unconfirmed)
    if registration.fit and registration.fit.error > _NOTICEABLE_RESIDUAL:
        text = tr(
            "The images do not match closely: about {0:.1f} pixels of misplacement cannot be removed, as where "
            "buildings lean. Expect false change along edges. Coarser pixels or a minimum patch size reduce it."
        )
        return text.format(registration.fit.error)
    return ""


@dataclass(frozen=True)
class MarkCounts:
    """Of a tile or a whole map: the changed pixels that are `marked`, and those that a flag of shadow keeps `hidden`.

    `highest_score` is only taken where nothing is marked.
    """

    marked: int = 0
    hidden: int = 0
    highest_score: float = 0.0

    @classmethod
    def of(cls, changed: Array, score: Array, shown: Array, withheld: Array) -> MarkCounts:
        marked, hidden = (int(np.count_nonzero(changed & part)) for part in (shown, withheld))
        return cls(marked, hidden, 0.0 if marked else float(np.where(shown, score, 0).max()))

    def __add__(self, other: MarkCounts) -> MarkCounts:
        highest_score = max(self.highest_score, other.highest_score)
        return MarkCounts(self.marked + other.marked, self.hidden + other.hidden, highest_score)

    def warn(self, model: Model, runner: Runner) -> None:
        if self.hidden > max(_NOTICEABLE_HIDDEN_SHARE * self.marked, _FEWEST_HIDDEN):
            text = tr(
                "{0:.0%} of what looks like the event is flagged as shadow by a quality layer or mask, and is left out "
                "of the map. Such layers often take water and burns for shadow. Compare with the later image, and if "
                "it is no shadow, run again without that mask and with QUALITY off."
            )
            runner.warn(text.format(self.hidden / (self.hidden + self.marked)))
        is_empty = self.highest_score > 0 and not self.marked  # Unless no pixel was valid
        if is_empty and isinstance(model, Doubting) and (nothing := model.found_nothing(self.highest_score)):
            runner.warn(f"{nothing} {_how_near(self.highest_score, model.threshold)} {how_to_correct()}")


def _how_near(highest_score: float, threshold: float) -> str:
    needed = math.floor(sensitivity_for(highest_score)) + 1
    nearness = tr("The highest score is {0:.2g}, and {1:.2g} would count.").format(highest_score, threshold)
    if needed <= 100:
        advice = tr("If you expect some, look at the score, or run again with a sensitivity of {0}.").format(needed)
    else:
        advice = tr("No sensitivity would mark any. If you expect some, check the dates, the area and the masks.")
    return f"{nearness} {advice}"


@dataclass(frozen=True)
class SeparationCheck:
    """The sample's change vectors, averaged over small blocks: noise cancels in them and real change does not."""

    plan: SamplePlan
    strength: Array
    counted: Array

    @classmethod
    def of(cls, plan: SamplePlan, sample: Sample) -> SeparationCheck:
        energy = sum(block_mean(after - before, _BLOCK) ** 2 for before, after in zip(sample.before, sample.after))
        return cls(plan, enlarge(np.sqrt(energy), _BLOCK, sample.valid.shape), sample.counted)

    def run(self, read_map: Callable[[Window], Array], mapped: Window, runner: Runner) -> None:
        """Warn if the changed class differs hardly more than the unchanged one, in the map of the window `mapped`."""
        parts = []
        for window in (window.moved(-mapped.top, -mapped.left) for window in self.plan.windows):
            parts.append(np.full(window.shape, UNCHANGED, np.uint8))  # The ground around is the standard, too.
            if (present := window.clipped(mapped.shape)).size:
                parts[-1][present.within(window)] = read_map(present)
        change = self.plan.mosaic(parts)
        changed, unchanged = (self.strength[self.counted & (change == value)] for value in (CHANGED, UNCHANGED))
        if len(changed) and (not len(unchanged) or np.median(changed) < MIN_SEPARATION * np.median(unchanged)):
            text = tr(
                "The changed and unchanged classes are not really separated, so this map may show noise rather than "
                "change. Most methods always find two classes; the automatic one can report no change."
            )
            runner.warn(f"{text} {how_to_correct()}")
