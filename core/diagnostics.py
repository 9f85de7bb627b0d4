"""Checks of the images and of the finished map that apply to every method. Each returns a list of diagnostics."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Callable

import numpy as np

from .base.messages import Diagnostic, tr
from .base.types import CHANGED, UNCHANGED, Array
from .base.windows import Tile, Window
from .metadata.bands import Quantity
from .metadata.image_metadata import PairMetadata, is_comparable_pair
from .metadata.requirements import Requirements
from .methods.confidence import correction_hint
from .methods.method import Model
from .numerics.filters import block_mean, upsample_nearest
from .preprocess.registration.coarse_to_fine import Registration
from .preprocess.sampling import Sample, SamplePlan

MIN_SEPARATION = 1.6
_NOTICEABLE_SHIFT, _NOTICEABLE_RESIDUAL = 0.45, 2.0
_BLOCK = 4
_NOTICEABLE_HIDDEN_SHARE, _FEWEST_HIDDEN = 0.05, 50  # Of the marked pixels, and as a count


def check_images_differ(stored: Tile) -> list[Diagnostic]:
    """Warn if the sample is the same on both dates. The dialog opens with one layer as both, so that is common."""
    if not all(((before == after) | ~stored.valid).all() for before, after in zip(stored.before, stored.after)):
        return []
    text = tr(
        "The before and the after image are the same, so no change can be found. Choose two images of different dates."
    )
    return [Diagnostic(text, "identical-images")]


def check_image_types(records: PairMetadata, requirements: Requirements) -> list[Diagnostic]:
    """Warn of class maps, and of a multimodal pair, if the method is not made for them."""
    diagnostics = []
    has_classes = any(record.quantity == Quantity.CLASSES for record in records)
    if has_classes and requirements.compares_classes:
        text = tr("Both images are class maps, so change is wherever their class codes differ.")
        diagnostics.append(Diagnostic(text, "class-maps-compared", is_warning=False))
    elif has_classes:
        text = tr(
            "Both images look like class maps, whose codes this detector takes for measurements: it misses change "
            "between classes with close numbers. Use the automatic detector, which compares the codes."
        )
        diagnostics.append(Diagnostic(text, "class-maps-unsupported"))
    if not is_comparable_pair(records) and not requirements.accepts_multimodal:
        text = tr(
            "One image is radar and the other is not, so this detector's map means little. The automatic detector "
            "can compare them by structure."
        )
        diagnostics.append(Diagnostic(text, "multimodal-pair-unsupported"))
    return diagnostics


def check_uncorrected_shift(registration: Registration) -> list[Diagnostic]:
    """Warn of a shift that co-registration would remove, in a run without it."""
    if registration.warp and registration.warp.max_shift > _NOTICEABLE_SHIFT:
        text = tr(
            "The two dates look shifted against each other by up to {0:.1f} pixels, which shows as false change "
            "along edges. Turn on co-registration (COREGISTER) to remove the shift."
        )
        return [Diagnostic(text.format(registration.warp.max_shift), "uncorrected-shift")]
    return []


def check_misalignment(registration: Registration, is_warning: bool = True) -> list[Diagnostic]:
    """Report misalignment that co-registration cannot remove."""
    if not registration.images_match:
        text = tr(
            "The two images do not match: no ground of one was found in the other, so the map may show only that. "
            "Check that they show the same place, and georeference them if they lie far apart or much turned."
        )
        return [Diagnostic(text, "alignment-not-verified", is_warning)]
    if registration.unconfirmed_shift > _NOTICEABLE_RESIDUAL:
        text = tr(
            "The two dates may lie up to {0:.0f} pixels apart, but moving one did not bring their edges together, so "
            "it was left in place. Compare a road or a shore in both images, and georeference them if it has moved."
        )
        return [Diagnostic(text.format(registration.unconfirmed_shift), "shift-not-confirmed", is_warning)]
    if registration.fit and registration.fit.median_residual > _NOTICEABLE_RESIDUAL:
        text = tr(
            "The images do not match closely: about {0:.1f} pixels of misplacement cannot be removed, as where "
            "buildings lean. Expect false change along edges. Coarser pixels or a minimum patch size reduce it."
        )
        return [Diagnostic(text.format(registration.fit.median_residual), "residual-misalignment", is_warning)]
    return []


@dataclass(frozen=True)
class ChangeCounts:
    """Of a tile or a whole map: the changed pixels that are `marked`, and those that a flag of shadow keeps `hidden`.

    `highest_score` is only taken where nothing is marked.
    """

    changed: int = 0
    masked_as_shadow: int = 0
    highest_score: float = 0.0

    @classmethod
    def from_tile(cls, changed: Array, score: Array, shown: Array, withheld: Array) -> ChangeCounts:
        marked, hidden = (int(np.count_nonzero(changed & part)) for part in (shown, withheld))
        return cls(marked, hidden, 0.0 if marked else float(np.where(shown, score, 0).max()))

    def __add__(self, other: ChangeCounts) -> ChangeCounts:
        highest_score = max(self.highest_score, other.highest_score)
        return ChangeCounts(self.changed + other.changed, self.masked_as_shadow + other.masked_as_shadow, highest_score)

    def diagnostics(self, model: Model) -> list[Diagnostic]:
        """Warn if a shadow mask hides much of the change, or if the map is empty and the model expected change."""
        diagnostics = []
        if self.masked_as_shadow > max(_NOTICEABLE_HIDDEN_SHARE * self.changed, _FEWEST_HIDDEN):
            text = tr(
                "{0:.0%} of what looks like the event is flagged as shadow by a quality layer or mask, and is left out "
                "of the map. Such layers often take water and burns for shadow. Compare with the later image, and if "
                "it is no shadow, run again without that mask and with QUALITY off."
            )
            diagnostics.append(
                Diagnostic(
                    text.format(self.masked_as_shadow / (self.masked_as_shadow + self.changed)),
                    "change-masked-as-shadow",
                )
            )
        if not self.changed and self.highest_score > 0:  # The score is 0 if no pixel was valid.
            diagnostics += model.empty_map_diagnostics(self.highest_score)
        return diagnostics


@dataclass(frozen=True)
class SeparationCheck:
    """The sample's change vectors, averaged over small blocks: noise cancels in them and real change does not."""

    plan: SamplePlan
    strength: Array
    representative: Array

    @classmethod
    def from_sample(cls, plan: SamplePlan, sample: Sample) -> SeparationCheck:
        energy = sum(block_mean(after - before, _BLOCK) ** 2 for before, after in zip(sample.before, sample.after))
        return cls(plan, upsample_nearest(np.sqrt(energy), _BLOCK, sample.valid.shape), sample.representative)

    def diagnostics(self, read_map: Callable[[Window], Array], mapped: Window) -> list[Diagnostic]:
        """Warn if the changed class differs hardly more than the unchanged one, in the map of the window `mapped`."""
        parts = []
        for window in (window.shifted(-mapped.top, -mapped.left) for window in self.plan.windows):
            parts.append(np.full(window.shape, UNCHANGED, np.uint8))  # The ground around is the standard, too.
            if (present := window.clipped(mapped.shape)).size:
                parts[-1][present.slices_in(window)] = read_map(present)
        change = self.plan.mosaic(parts)
        changed, unchanged = (self.strength[self.representative & (change == value)] for value in (CHANGED, UNCHANGED))
        if len(changed) and (not len(unchanged) or np.median(changed) < MIN_SEPARATION * np.median(unchanged)):
            text = tr(
                "The changed and unchanged classes are not really separated, so this map may show noise rather than "
                "change. Most methods always find two classes; the automatic one can report no change."
            )
            return [Diagnostic(f"{text} {correction_hint()}", "classes-not-separated")]
        return []
