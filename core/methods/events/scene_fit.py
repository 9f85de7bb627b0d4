"""Adapts an event's pretrained network to one scene, and measures what the warnings need.

Adapting retrains nothing. It estimates the background change of each of the scene's regions, on which some of the
network's input features depend.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...base.types import Array
from ...metadata.bands import Role
from ...numerics.matrices import subsample_indices, take_pixels
from ...preprocess.sampling import Sample
from .background import BackgroundChange
from .classifier import EventClassifier
from .event_types import EventType
from .lookalikes import estimate_level_change
from .network import MultilayerPerceptron, apply_affine
from .pixel_features import BandNormaliser
from .regions import MAX_FIT_BLOCKS, RegionFinder, fit_background

COARSE_PIXEL_METRES = 100  # From this size, a fire of some square kilometres has only a few pixels.
_MIN_SENESCENCE = 0.4  # The rise of log(red / near infrared) when a forest sheds a third of its leaves


@dataclass(frozen=True)
class EventSceneFit:
    """A classifier that is adapted to one scene, and the scene-wide statistics that follow from it.

    `descriptors` are those of a representative subsample of the scene, as (descriptors, n), and `labels` give the index
    of each one's background. Only the `classifier` is kept for predicting.
    """

    classifier: EventClassifier
    descriptors: Array
    labels: Array

    @classmethod
    def from_sample(cls, event_type: EventType, sample: Sample, undo_normalization: bool = False) -> EventSceneFit:
        """Fit the band scaling, load the network, and estimate the backgrounds of the scene and of its date groups."""
        roles = event_type.select_roles(sample.metadata[0].roles)
        normaliser = BandNormaliser.fit(sample, roles, undo_normalization)
        network = MultilayerPerceptron.load(event_type.network_name(normaliser.is_calibrated))
        is_coarse = (sample.metadata[0].pixel_metres or 0) >= COARSE_PIXEL_METRES
        classifier = EventClassifier(event_type, normaliser, network, block_side=1 if is_coarse else 2)
        descriptors, valid = classifier.describe_blocks(normaliser.transform(sample), sample.valid)
        blocks = np.s_[:: classifier.block_side, :: classifier.block_side]
        representative = sample.representative[blocks]
        if not representative.any():
            representative = valid

        finder = RegionFinder(
            descriptors,
            representative,
            sample.area_weights[blocks],
            classifier.classify_points,
            event_type.max_unchanged_logit,
        )
        regions = finder.fit_scene(valid)
        classifier = classifier.with_backgrounds(None, [region.background for region in regions])
        if sample.date_groups is not None:
            for group, its_regions in finder.fit_date_groups(valid, sample.date_groups[blocks], regions).items():
                classifier = classifier.with_backgrounds(group, [region.background for region in its_regions])

        indices = subsample_indices(representative, MAX_FIT_BLOCKS)
        labels = classifier.assign_backgrounds(descriptors, valid, sample.date_groups)
        points = take_pixels(descriptors, indices)
        if normaliser.is_radar:
            classifier = replace(classifier, level_change=estimate_level_change(points, regions[0].background))
        return cls(classifier, points, take_pixels(labels, indices))

    @property
    def event_type(self) -> EventType:
        return self.classifier.event_type

    @property
    def normaliser(self) -> BandNormaliser:
        return self.classifier.normaliser

    def _predict_event_logits(self) -> Array:
        return self.classifier.run_network(self.descriptors, self.labels)[0]

    def with_dates_swapped(self) -> EventSceneFit:
        """Return the fit for the same two images in reverse order, with the same regions."""
        by_date = self.descriptors.reshape(2, 2, -1, self.descriptors.shape[1])  # Pixel or neighbourhood, date, band, n
        swapped = by_date[:, ::-1].reshape(self.descriptors.shape)
        backgrounds = list(self.classifier.backgrounds)
        for label in np.unique(self.labels):
            backgrounds[label], _ = fit_background(swapped[:, self.labels == label], self.classifier.classify_points)
        return replace(self, classifier=replace(self.classifier, backgrounds=tuple(backgrounds)), descriptors=swapped)

    def event_fraction(self, min_logit: float) -> float:
        """Return the fraction of the scene whose logit of the event is above `min_logit`."""
        return float(np.mean(self._predict_event_logits() > min_logit))

    def confounder_fractions(self) -> dict[str, float]:
        """Return the fraction of the scene that the network takes for each confounder, by name."""
        logits = self.classifier.run_network(self.descriptors, self.labels, output_count=None)
        fractions = (logits[1:] > 0).mean(axis=1)
        return dict(zip(self.classifier.network.confounders, fractions.tolist()))

    def senescent_fraction(self) -> float:
        """Return the fraction of the scene that turned brown but is not the event. It needs the bands for clearings."""
        neighbourhood = self.descriptors[len(self.descriptors) // 2 :]
        before, after = np.split(neighbourhood, 2)
        change = dict(zip(self.normaliser.roles, after - before))
        # The descriptor of a vegetation index already is the log ratio of red to near infrared.
        red = change.get(Role.RED, change.get(Role.VEGETATION_INDEX))
        nir = change.get(Role.NIR, 0)
        is_senescent = (red - nir > _MIN_SENESCENCE) & (nir <= 0)  # Haze brightens red too, but darkens no infrared.
        return float(np.mean(is_senescent & (self._predict_event_logits() < 0)))

    @property
    def main_background(self) -> BackgroundChange:
        """The background of the largest part of the scene."""
        return self.classifier.backgrounds[np.bincount(self.labels).argmax()]

    @property
    def is_in_training_range(self) -> bool:
        """Whether the main background's brightness and change lie within those of the network's training scenes."""
        background = self.main_background
        features = apply_affine(self.classifier.feature_matrix(background), background.mean_descriptor)[:, 0]
        low, high = self.classifier.network.feature_range
        return bool(((low <= features) & (features <= high)).all())
