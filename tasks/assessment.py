"""Assess a change map's accuracy against a reference raster, labelled polygons or reference points.

A raster or polygons give an error matrix of pixel counts. Points are a probability sample, and also give stratified
estimates of the whole map's accuracy and of the changed area. A map of several classes is assessed as change against
no change, and also class by class.
"""

from __future__ import annotations

from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from ..core.accuracy.cell_values import UNLABELLED, UNSURE
from ..core.accuracy.class_estimation import (
    collapse_to_change,
    cross_tabulate,
    estimate_change_in_classes,
    estimate_classes,
)
from ..core.accuracy.connected_components import PlaneReader
from ..core.accuracy.estimation import CHANGED_AREA, MAX_RELATIVE_MARGIN, AccuracyAssessment, ClassAssessment
from ..core.accuracy.reference_points import PointDesign, has_missing_stratum
from ..core.accuracy.strata import MapAtPoints, estimate_from_design, to_change
from ..core.base.messages import ChangeMapError, tr
from ..core.base.runner import Runner
from ..core.base.types import NODATA, Array
from ..core.base.windows import Window
from ..core.numerics.matrices import look_up
from ..rasters.reading.source import Source
from ..rasters.vector import Geometries
from .class_labels import warn_of_unused_classes
from .class_map import ClassMap
from .reference_data import PointsOnGrid, Reference, ReferenceFeatures, create_polygon_reader
from .vector_examples import parse_example_geometries

# Training examples on up to this fraction of a reference map's pixels hardly bias the accuracy, and get no warning.
_MAX_TRAINING_FRACTION = 0.01


@dataclass(frozen=True)
class _Tabulator:
    """Counts a map's classes against labels, which are indices of the same classes or else CHANGED and UNCHANGED."""

    class_map: ClassMap
    has_class_labels: bool

    @property
    def is_label_change(self) -> list[bool]:
        return self.class_map.is_change if self.has_class_labels else [False, True]

    def count(self, classes: Array, labels: Array) -> Array:
        """Return the (classes, labels) matrix of counts."""
        return cross_tabulate(classes, labels, (len(self.class_map.legend), len(self.is_label_change)))

    def count_pixels(self, read_reference: PlaneReader, runner: Runner) -> Array:
        """Return the matrix of counts of every pixel that has a reference label."""
        class_map = self.class_map

        def count_window(window: Window) -> Array:
            return self.count(class_map.read(window), read_reference(window))

        runner.step(tr("Comparing with the reference"), 0.9)
        counts = sum(runner.map(count_window, class_map.windows))
        _warn_of_training_examples(class_map, read_reference, _MAX_TRAINING_FRACTION * np.sum(counts), runner)
        return np.asarray(counts)

    def assess(self, counts: Array) -> AccuracyAssessment:
        """Return the assessment that a matrix of counts gives, which has no estimates."""
        legend = self.class_map.legend
        names = [entry.name for entry in legend]
        keys = [entry.key for entry in legend]
        classes = None if self.class_map.is_binary else ClassAssessment(names, keys, counts, self.has_class_labels)
        matrix = collapse_to_change(counts, self.class_map.is_change, self.is_label_change)
        return AccuracyAssessment(matrix, classes=classes)


def assess_accuracy(change: Source, reference: Reference, runner: Runner) -> AccuracyAssessment:
    """Compare a map with reference data. A reference raster is first resampled to the map's grid."""
    with runner.exit_stack() as stack:
        change_map = stack.enter_context(closing(ClassMap.open(change, runner)))
        change_map.check_change_classes(runner)
        if isinstance(reference, Source):
            reference_map = stack.enter_context(closing(ClassMap.open(reference, runner, change_map.is_binary)))
            assessment = _assess_by_raster(change_map, reference_map, runner)
        else:
            assessment = _assess_by_features(change_map, reference.match_with(change_map), runner)
    matrix = assessment.matrix
    if not matrix.total:
        text = tr(
            "No reference label falls on a valid pixel of {0}. Check that they overlap, and check the CRS of each."
        )
        raise ChangeMapError(text.format(change.label), "reference-outside-map")
    if matrix.reference_change in (0, matrix.total):
        text = tr("The reference has only one class on this map, so most measures say little. Is 0 its NoData value?")
        runner.warn(text, "single-class-reference")
    return assessment


def _assess_by_raster(change_map: ClassMap, reference: ClassMap, runner: Runner) -> AccuracyAssessment:
    """Assess the map by a binary reference, or by one whose pixel values are those of the map's classes."""
    reference = reference.align_to(change_map.aligned.raster, change_map.grid)
    for note in reference.aligned.describe():
        runner.note(note)
    to_labels = np.arange(256, dtype=np.uint8)
    if not reference.is_binary:
        for index, value in enumerate(reference.values):
            if value not in change_map.values:
                text = tr(
                    "{0} has the class '{1}', which {2} lacks. Give the reference the map's class numbers, or 0 for "
                    "unchanged and 1 for changed."
                )
                message = text.format(reference.label, reference.legend[index].name, change_map.label)
                raise ChangeMapError(message, "unknown-reference-class")
            to_labels[index] = change_map.values.index(value)
    tabulator = _Tabulator(change_map, not reference.is_binary)
    return tabulator.assess(tabulator.count_pixels(lambda window: look_up(to_labels, reference.read(window)), runner))


def _assess_by_features(change_map: ClassMap, features: ReferenceFeatures, runner: Runner) -> AccuracyAssessment:
    """Assess the map by polygons, by points, or by both."""
    sample = PointsOnGrid(features.points, change_map.grid, runner) if features.points else None
    if sample:
        features = replace(features, points=sample.points)
    _warn_of_excluded_features(features, runner)
    if not change_map.is_binary:
        as_classes = tr("Labels: the map's classes (auto-detected)")
        runner.note(as_classes if features.have_class_labels else tr("Labels: change and no change (auto-detected)"))
    tabulator = _Tabulator(change_map, features.have_class_labels)
    if not sample:
        assessment = tabulator.assess(tabulator.count_pixels(create_polygon_reader(features, change_map.grid), runner))
    elif features.has_labelled_polygons:
        assessment = _assess_by_points_and_polygons(tabulator, features, sample, runner)
    else:
        assessment = _assess_by_points(tabulator, sample, features.drawn_on, runner)
    if sample:
        _warn_of_training_examples(change_map, sample.read, 0, runner)
        if features.have_class_labels and assessment.classes and not features.polygons:
            warn_of_unused_classes(assessment.classes.counts, change_map.legend, runner)
    return replace(assessment, unsure_count=features.count(UNSURE))


def _assess_by_points_and_polygons(
    tabulator: _Tabulator, features: ReferenceFeatures, sample: PointsOnGrid, runner: Runner
) -> AccuracyAssessment:
    """Add the error matrices of the polygons' pixels and of the points. They are no sample, so nothing is estimated."""
    text = tr(
        "The reference holds {0} point(s) and {1} polygon(s). Each point counts as one pixel beside the polygons' "
        "pixels, and no area is estimated. For an estimate, give only points that were drawn at random."
    )
    runner.warn(text.format(len(features.points), len(features.polygons)), "mixed-reference-geometry")
    polygon_counts = tabulator.count_pixels(create_polygon_reader(features, sample.grid), runner)
    runner.step(tr("Comparing with the reference"), 0.9)
    point_counts = _count_points(tabulator, sample, sample.sample_map(tabulator.class_map, runner), runner)
    return tabulator.assess(polygon_counts + point_counts)


def _assess_by_points(
    tabulator: _Tabulator, sample: PointsOnGrid, drawn_on: Source | None, runner: Runner
) -> AccuracyAssessment:
    """Count the points' error matrix and, if every stratum has points, estimate the accuracy and the changed area."""
    runner.step(tr("Comparing with the reference"), 0.5 if drawn_on else 0.9)
    at_points = sample.sample_map(tabulator.class_map, runner)
    all_counts = _count_points(tabulator, sample, at_points, runner)
    if not all_counts.any():
        return tabulator.assess(all_counts)

    all_designs, has_all_strata = _resolve_designs(sample, at_points, drawn_on, runner)
    used = [index for index, design in enumerate(all_designs) if design]
    designs = list(filter(None, all_designs))
    labels = sample.labels[used]
    at_points = at_points._replace(classes=at_points.classes[used])
    counts = tabulator.count(at_points.classes, labels)
    if counts.sum() < all_counts.sum():
        text = tr(
            "{0} labelled point(s) belong to no stratum, as when points are added by hand or from another sample. "
            "The area that they represent is unknown, so they are excluded."
        )
        runner.warn(text.format(all_counts.sum() - counts.sum()), "points-without-stratum")
    assessment = replace(
        tabulator.assess(counts), mapped_area=at_points.changed_area, in_square_metres=sample.grid.has_ellipsoid
    )

    if has_all_strata:
        identifiers = [sample.points[index].identifier for index in used]
        changes = to_change(labels, tabulator.is_label_change)
        strata, estimates = estimate_from_design(designs, identifiers, changes, at_points, runner)
        assessment = replace(assessment, strata=strata, estimates=estimates)
        if assessment.classes and CHANGED_AREA in estimates:
            estimate = estimate_classes if tabulator.has_class_labels else estimate_change_in_classes
            by_class = estimate(strata, [design.stratum_without_seed for design in designs], labels, at_points)
            assessment = replace(assessment, classes=replace(assessment.classes, estimates=by_class))
    _warn_of_small_sample(assessment, runner)
    _warn_of_chance_agreement(assessment, runner)
    return assessment


def _count_points(tabulator: _Tabulator, sample: PointsOnGrid, at_points: MapAtPoints, runner: Runner) -> Array:
    """Cross-tabulate the labelled points on the map, and warn of those that are off it."""
    counts = tabulator.count(at_points.classes, sample.labels)
    labelled = int(np.count_nonzero(sample.labels != NODATA))
    if counts.sum() < labelled:
        text = tr("{0} of {1} points lie outside the map or on NoData, so their labels are excluded.")
        runner.warn(text.format(labelled - counts.sum(), labelled), "points-outside-map")
    return counts


def _resolve_designs(
    sample: PointsOnGrid, at_points: MapAtPoints, drawn_on: Source | None, runner: Runner
) -> tuple[list[PointDesign | None], bool]:
    """Return each point's sampling design, and whether every stratum has points.

    The design is the one that the points carry. Without one, the strata are the classes of `drawn_on`, or else are
    assumed to be those of the assessed map.
    """
    stored = [point.design for point in sample.points]
    if any(stored):
        if drawn_on:
            text = tr("The points carry their own sampling design, so {0} (DRAWN_ON) is not used.")
            runner.warn(text.format(drawn_on.label), "drawn-on-ignored")
        return stored, not has_missing_stratum([design for design in stored if design])
    if drawn_on:
        at_points = _sample_stratification_map(sample, drawn_on, runner)
    else:
        text = tr(
            "The points carry no sampling design (they lack the columns stratum, weight and drawn). It is assumed "
            "that they were drawn at random, over the whole of this map or within its classes. If they were drawn on "
            "another map, or on this one before it was corrected, the area and accuracies are wrong until you choose "
            "that map under the advanced parameters (DRAWN_ON)."
        )
        runner.warn(text, "sampling-design-assumed")
    return at_points.designs_from_classes(), at_points.has_points_in_each_class


def _sample_stratification_map(sample: PointsOnGrid, drawn_on: Source, runner: Runner) -> MapAtPoints:
    """Sample the map that the points were drawn on, and refuse it if none lies on it."""
    with closing(ClassMap.open(drawn_on, runner)) as stratification_map:
        runner.step(tr("Finding the points' strata"), 0.9)
        at_points = sample.sample_map(stratification_map, runner)
    if (at_points.classes == NODATA).all():
        text = tr("No point lies on {0}. Choose the map that they were drawn on.")
        raise ChangeMapError(text.format(drawn_on.label), "points-outside-drawn-on")
    runner.note(tr("Strata: the classes of {0} (set by user)").format(drawn_on.label))
    return at_points


def _warn_of_excluded_features(features: ReferenceFeatures, runner: Runner) -> None:
    """Warn of unlabelled and unsure features, since leaving them out can bias the result."""
    if unlabelled := features.count(UNLABELLED):
        text = tr(
            "{0} reference feature(s) have no label, and are excluded. The result is unbiased only if the others were "
            "not chosen by their location or appearance."
        )
        runner.warn(text.format(unlabelled), "unlabelled-features")
    if unsure := features.count(UNSURE):
        text = tr(
            "{0} reference feature(s) are unsure, and are excluded. If the map is wrong more often there than "
            "elsewhere, its accuracy is overstated."
        )
        runner.warn(text.format(unsure), "unsure-features")


def _warn_of_small_sample(assessment: AccuracyAssessment, runner: Runner) -> None:
    """Warn if there are too few points for any estimate, or for a useful one of the area."""
    area = assessment.estimates.get(CHANGED_AREA)
    if not assessment.estimates:
        text = tr(
            "A stratum (a class of the map that the points were drawn on) has fewer than two labelled points, so no "
            "area is estimated, and the measures describe the points and not the map. Label more, or draw points in "
            "every class with 'Generate reference points'."
        )
        runner.warn(text, "too-few-labelled-points")
    elif area and area.margin > MAX_RELATIVE_MARGIN * area.value:
        text = tr(
            "More points are needed: the changed area's margin of error (95% confidence) is over half the estimate. "
            "Draw more with another seed, and merge the two layers."
        )
        runner.warn(text, "wide-confidence-interval")


def _warn_of_chance_agreement(assessment: AccuracyAssessment, runner: Runner) -> None:
    """Warn if kappa's confidence interval reaches 0, which is the only sign of labels that slipped to other rows."""
    kappa = assessment.estimates.get("KAPPA")
    if kappa and kappa.low <= 0 and assessment.matrix.mapped_change:
        text = tr(
            "The labels do not agree with the map significantly better than chance. If the map looks right, check that "
            "the labels were not sorted or pasted separately from the coordinates, which would make the area wrong too."
        )
        runner.warn(text, "chance-agreement")


def _warn_of_training_examples(
    change_map: ClassMap, read_reference: PlaneReader, max_pixels: float, runner: Runner
) -> None:
    """Warn if over `max_pixels` of the reference lie on a corrected map's training examples, which it always obeys."""
    geometries = parse_example_geometries(change_map.aligned.raster.gdal_metadata)
    if not geometries:
        return
    examples = Geometries(geometries)

    def count_overlap(window: Window) -> int:
        is_example = examples.rasterize(change_map.grid.crop(window))
        if not is_example.any():
            return 0
        return int(np.count_nonzero(read_reference(window)[is_example] != NODATA))

    overlap = sum(runner.map(count_overlap, change_map.windows))
    if overlap > max_pixels:
        text = tr(
            "{0:,} of the reference's points or pixels were training examples for correcting this map. The map obeys "
            "those, so the accuracy is overstated. Draw new points with 'Generate reference points'."
        )
        runner.warn(text.format(overlap), "reference-reuses-examples")
