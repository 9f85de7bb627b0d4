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

_MAX_UNCORRECTED_SHIFT_PIXELS = 0.45
_MAX_MISALIGNMENT_PIXELS = 2.0
# Change that a shadow mask hides is reported if it exceeds both a fraction of the mapped change and a pixel count.
_MAX_SHADOW_FRACTION = 0.05
_MAX_SHADOW_PIXELS = 50
_MIN_SEPARATION = 1.6  # Median change magnitude of the changed class over that of the unchanged class
_SEPARATION_BLOCK_SIZE = 4  # Pixels


def check_images_differ(sample: Tile) -> list[Diagnostic]:
    """Warn if the sample is the same on both dates. The dialog opens with one layer as both, so that is common."""
    if any(((before != after) & sample.valid).any() for before, after in zip(sample.before, sample.after)):
        return []
    text = tr(
        "The before and the after image are the same, so no change can be found. Choose two images of different dates."
    )
    return [Diagnostic(text, "identical-images")]


def check_image_types(metadata: PairMetadata, requirements: Requirements) -> list[Diagnostic]:
    """Warn of class maps, and of a multimodal pair, if the method is not made for them."""
    diagnostics = []
    has_classes = any(image.quantity == Quantity.CLASSES for image in metadata)
    if has_classes and requirements.compares_classes:
        text = tr("Both images are class maps, so change is mapped wherever their class codes differ.")
        diagnostics.append(Diagnostic(text, "class-maps-compared", is_warning=False))
    elif has_classes:
        text = tr(
            "Both images appear to be class maps. This detector treats class codes as measurements, so it misses "
            "change between classes with similar codes. Use the automatic detector, which compares the codes."
        )
        diagnostics.append(Diagnostic(text, "class-maps-unsupported"))
    if not is_comparable_pair(metadata) and not requirements.accepts_multimodal:
        text = tr(
            "One image is radar and the other is not, so this detector's map is unreliable. Use the automatic "
            "detector, which can compare them by structure."
        )
        diagnostics.append(Diagnostic(text, "multimodal-pair-unsupported"))
    return diagnostics


def check_uncorrected_shift(registration: Registration) -> list[Diagnostic]:
    """Warn of a shift that co-registration would remove, in a run without it."""
    if registration.warp and registration.warp.max_shift > _MAX_UNCORRECTED_SHIFT_PIXELS:
        text = tr(
            "The two images appear to be shifted by up to {0:.1f} pixels, which causes false change along edges. "
            "Turn on co-registration (COREGISTER) to remove the shift."
        )
        return [Diagnostic(text.format(registration.warp.max_shift), "uncorrected-shift")]
    return []


def check_misalignment(registration: Registration, is_warning: bool = True) -> list[Diagnostic]:
    """Report misalignment that co-registration cannot remove."""
    if not registration.images_match:
        text = tr(
            "Alignment could not be verified: the two images have no matching features, so the map may show only "
            "their misalignment. Check that they cover the same area, and georeference them if they are strongly "
            "shifted or rotated."
        )
        return [Diagnostic(text, "alignment-not-verified", is_warning)]
    if registration.unconfirmed_shift > _MAX_MISALIGNMENT_PIXELS:
        text = tr(
            "The two images may be shifted by up to {0:.0f} pixels, but removing that shift did not align their edges "
            "better, so they were not co-registered. Compare a road or a shoreline in both images, and georeference "
            "them if it has moved."
        )
        return [Diagnostic(text.format(registration.unconfirmed_shift), "shift-not-confirmed", is_warning)]
    if registration.fit and registration.fit.median_residual > _MAX_MISALIGNMENT_PIXELS:
        text = tr(
            "The images have a residual misalignment of about {0:.1f} pixels that co-registration cannot remove, such "
            "as from building lean. Expect false change along edges. A coarser resolution or a minimum patch size "
            "reduces it."
        )
        return [Diagnostic(text.format(registration.fit.median_residual), "residual-misalignment", is_warning)]
    return []


@dataclass(frozen=True)
class ChangeCounts:
    """Pixel counts of a tile, which add up to those of the whole map.

    `masked_as_shadow` counts the pixels that the model calls changed but a shadow mask keeps out of the map.
    `highest_score` is only needed for an empty map, so it is 0 in a tile that has change.
    """

    changed: int = 0
    masked_as_shadow: int = 0
    highest_score: float = 0.0

    @classmethod
    def from_tile(cls, changed: Array, score: Array, valid: Array, shadow: Array) -> ChangeCounts:
        """Count one tile. All arrays are (rows, columns), and `valid` excludes the `shadow`."""
        changed_pixels = int(np.count_nonzero(changed & valid))
        highest_score = 0.0 if changed_pixels else float((score if valid.all() else np.where(valid, score, 0)).max())
        return cls(changed_pixels, int(np.count_nonzero(changed & shadow)), highest_score)

    def __add__(self, other: ChangeCounts) -> ChangeCounts:
        highest_score = max(self.highest_score, other.highest_score)
        return ChangeCounts(self.changed + other.changed, self.masked_as_shadow + other.masked_as_shadow, highest_score)

    def diagnostics(self, model: Model) -> list[Diagnostic]:
        """Warn if a shadow mask hides much of the change, or if the map is empty and the model expected change."""
        diagnostics = []
        if self.masked_as_shadow > max(_MAX_SHADOW_FRACTION * self.changed, _MAX_SHADOW_PIXELS):
            text = tr(
                "{0:.0%} of the detected event is flagged as shadow by a quality band or mask, and is left out of the "
                "map. Such masks often mistake water and burnt areas for shadow. Compare with the after image, and if "
                "it is not shadow, run again without that mask and with QUALITY off."
            )
            fraction = self.masked_as_shadow / (self.masked_as_shadow + self.changed)
            diagnostics.append(Diagnostic(text.format(fraction), "change-masked-as-shadow"))
        if not self.changed and self.highest_score > 0:  # The score is 0 if no pixel was valid.
            diagnostics += model.empty_map_diagnostics(self.highest_score)
        return diagnostics


@dataclass(frozen=True)
class SeparationCheck:
    """A check that a map's changed class has a clearly larger change magnitude than its unchanged class.

    `magnitude` is that of the sample's change vectors after averaging them over small blocks, in which noise cancels
    and real change does not.
    """

    plan: SamplePlan
    magnitude: Array
    representative: Array

    @classmethod
    def from_sample(cls, plan: SamplePlan, sample: Sample) -> SeparationCheck:
        """Keep what the check needs of the sample, so that the sample itself can be freed."""
        bands = zip(sample.before, sample.after)
        squares = sum(block_mean(after - before, _SEPARATION_BLOCK_SIZE) ** 2 for before, after in bands)
        magnitude = upsample_nearest(np.sqrt(squares), _SEPARATION_BLOCK_SIZE, sample.valid.shape)
        return cls(plan, magnitude, sample.representative)

    def diagnostics(self, read_map: Callable[[Window], Array], extent: Window) -> list[Diagnostic]:
        """Warn if the classes are not separated in a finished map, which covers `extent` of the scene."""
        change = self._read_map_at_sample(read_map, extent)
        changed = self.magnitude[self.representative & (change == CHANGED)]
        unchanged = self.magnitude[self.representative & (change == UNCHANGED)]
        if len(changed) and (not len(unchanged) or np.median(changed) < _MIN_SEPARATION * np.median(unchanged)):
            text = tr(
                "The changed and unchanged classes are poorly separated, so this map may show noise rather than "
                "change. Most detectors always find two classes; the automatic detector can report no change."
            )
            return [Diagnostic(f"{text} {correction_hint()}", "classes-not-separated")]
        return []

    def _read_map_at_sample(self, read_map: Callable[[Window], Array], extent: Window) -> Array:
        """Read the map in the sample's layout. What lies outside `extent` counts as unchanged background."""
        parts = []
        for scene_window in self.plan.windows:
            window = scene_window.shifted(-extent.top, -extent.left)
            part = np.full(window.shape, UNCHANGED, np.uint8)
            overlap = window.clipped(extent.shape)
            if overlap.size:
                part[overlap.slices_in(window)] = read_map(overlap)
            parts.append(part)
        return self.plan.mosaic(parts)
