"""Fits everything that holds for a whole time series, on a sample of its pixels, and extends that to later dates.

The baseline alone decides the sample, the reference image, the scene model and the criteria for a break. Each date then
gets its shift and its correction from what precedes it. So later dates can be added without altering earlier results.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from ..base.libraries import require
from ..base.messages import ChangeMapError, Table, tr
from ..base.runner import Runner
from ..base.types import Array, Shape
from ..base.windows import Window
from ..metadata.bands import Imagery
from ..metadata.image_metadata import ImageMetadata
from ..metadata.reconcile import SeriesMetadata, infer_series_metadata
from .anomalies import SceneTracker
from .breaks import BreakCriteria
from .coregistration import ReferenceImage, choose_windows
from .datacube import (
    CELL_SIDE,
    DataCube,
    SeriesReader,
    choose_preview_images,
    read_cells_with_halo,
    sample_cells_with_data,
)
from .detector import BreakDetector, DateCorrection
from .directions import SpectralDirections
from .gap_filling import GapFilling, detect_gap_filling
from .observations import MIN_HALO, ObservationExtractor, Observations
from .orbits import Orbits, extract_patterns
from .period import MIN_BASELINE_OBSERVATIONS, SeriesPeriods, SeriesSettings
from .scene_model import SceneModelFit, fit_scene_model
from .series_model import SeriesModel

_MAX_SAMPLE_VALUES = 2**23  # The baseline's dates times bands times pixels
_VALUES_PER_JOB = 2**23  # Of the cells that are read together, with their halos

# Completes the metadata of a cube's images, from their (images, bands, rows, columns) sample and its valid mask.
MetadataInference = Callable[[Array, Array], SeriesMetadata]


@dataclass
class SeriesContext:
    """The scene-wide knowledge with which a series can be continued. `extend_series` updates it.

    Attributes
    ----------
    detector, scene_wide
        The rules for the pixels, and whether scene-wide anomalies are corrected.
    cells, sample_pixels
        The cells of the sample, and the indices of those of their pixels that are used.
    reference
        The image to which dates are co-registered.
    orbits
        The radar orbits so far, or None for optical images.
    tracker
        The state of the sample after the latest date.
    """

    detector: BreakDetector
    scene_wide: bool
    cells: list[Window]
    sample_pixels: Array
    reference: ReferenceImage
    orbits: Orbits | None
    tracker: SceneTracker


def fit_series(
    cube: DataCube,
    candidates: Sequence[Window],
    stated_metadata: Sequence[ImageMetadata],
    shape: Shape,
    periods: SeriesPeriods,
    settings: SeriesSettings,
    imagery: Imagery,
    guess: bool,
    runner: Runner,
) -> tuple[SeriesModel, SeriesContext]:
    """Fit the scene-wide quantities of a series, on a sample of cells that is drawn from the `candidates`.

    `stated_metadata` is what the files and the user say of each image of the cube, and `guess` allows inferring the
    rest. `shape` is the (rows, columns) of the cube.
    """
    require("scipy")
    cells = _draw_cells(cube, candidates, stated_metadata, periods, runner)
    windows = choose_windows(cells, shape)

    def infer_metadata(stored: Array, valid: Array) -> SeriesMetadata:
        return infer_series_metadata(stated_metadata, stored, valid, imagery, guess, runner)

    with _open_images(cube, cells, windows, shape, infer_metadata, runner) as (extractor, read):
        extractor = replace(extractor, baseline_length=extractor.timeline.count_before(periods.baseline_end))
        runner.step(tr("Co-registering the dates"), 0.03)
        reference = ReferenceImage.from_baseline(read, windows, extractor, runner.split_progress(0, 4))
        extractor = replace(extractor, shifts=reference.measure_shifts(read, extractor, runner))
        runner.step(tr("Fitting the seasonal model of the scene"), 0.03)
        sample = _read_sample(cube, read, cells, extractor, runner)

    extractor = replace(extractor, gap_filling=_mask_gap_filling(sample, extractor, guess, runner))
    pixels = _choose_sample_pixels(sample, extractor.baseline_length)
    sample = sample.take(pixels)
    orbits = _fit_orbits(sample, extractor.baseline_length, guess, runner) if extractor.layout.is_radar else None
    if orbits:
        extractor = _assign_orbits(extractor, sample, orbits, runner)

    detector, anomalies = _fit_detector(sample, extractor, periods, settings, runner)
    detector.scene.standardise(sample.values, extractor.timeline.days)
    tracker = SceneTracker(runner.call(lambda: detector.fit_baseline(sample, extractor.timeline, anomalies)))
    context = SeriesContext(detector, settings.scene_wide, cells, pixels, reference, orbits, tracker)
    return _correct_dates(context, extractor, sample, anomalies, runner), context


def extend_series(
    context: SeriesContext, cube: DataCube, shape: Shape, infer_metadata: MetadataInference, runner: Runner
) -> SeriesModel:
    """Return the model of a cube's images, which follow those that the `context` has seen, and update that."""
    require("scipy")
    windows = context.reference.windows
    with _open_images(cube, context.cells, windows, shape, infer_metadata, runner) as (extractor, read):
        runner.step(tr("Co-registering the dates"), 0.03)
        extractor = replace(extractor, shifts=context.reference.measure_shifts(read, extractor, runner))
        runner.step(tr("Estimating scene-wide anomalies"), 0.03)
        sample = _read_sample(cube, read, context.cells, extractor, runner).take(context.sample_pixels)
    if context.orbits:
        extractor = _assign_orbits(extractor, sample, context.orbits, runner)
    context.detector.scene.standardise(sample.values, extractor.timeline.days)
    return _correct_dates(context, extractor, sample, np.empty((0, 0), np.float32), runner)


def too_few_observations_error() -> ChangeMapError:
    """Return the error for a series in which no pixel can be analysed."""
    text = tr(
        "No pixel has at least {0} clear observations in the baseline period and enough in the monitoring period. Add "
        "images, or change FROM. Also check the NoData values, the cloud mask (QUALITY), the scaling, the mask and the "
        "area."
    )
    return ChangeMapError(text.format(MIN_BASELINE_OBSERVATIONS), "too-few-observations")


def _draw_cells(
    cube: DataCube,
    candidates: Sequence[Window],
    stated_metadata: Sequence[ImageMetadata],
    periods: SeriesPeriods,
    runner: Runner,
) -> list[Window]:
    """Draw the cells of the sample from those candidates that have data in a few images of the baseline."""
    runner.step(tr("Drawing a sample"), 0.01 if cube.is_loaded else 0.05)
    previews = choose_preview_images(sum(metadata.day < periods.baseline_end for metadata in stated_metadata))
    with cube.load_cells(candidates, runner.split_progress(0, 3), previews) as read:
        return sample_cells_with_data(candidates, read, len(stated_metadata[0].bands))


@contextmanager
def _open_images(
    cube: DataCube,
    cells: Sequence[Window],
    windows: Sequence[Window],
    shape: Shape,
    infer_metadata: MetadataInference,
    runner: Runner,
) -> Iterator[tuple[ObservationExtractor, SeriesReader]]:
    """Load the cells and windows, and give an extractor for the images, with their reader."""
    with_halo = [cell.padded(MIN_HALO).clipped(shape) for cell in cells]
    with cube.load_cells([*with_halo, *windows], runner.split_progress(1, 3)) as read:
        stored, valid, _ = runner.call(lambda: read_cells_with_halo(read, cells, 0, shape))
        runner.step(tr("Detecting sensors and scaling"), 0.04)
        images = infer_metadata(stored, valid)
        extractor = ObservationExtractor.from_metadata(images, shape)
        extractor.check_same_day_consistency(stored, valid)
        yield extractor, read


def _read_sample(
    cube: DataCube, read: SeriesReader, cells: Sequence[Window], extractor: ObservationExtractor, runner: Runner
) -> Observations:
    """Return the observations of the cells' pixels. `read` covers the cells, but only the least halo."""
    with runner.exit_stack() as stack:
        if extractor.halo > MIN_HALO:
            with_halo = [cell.padded(extractor.halo).clipped(extractor.shape) for cell in cells]
            read = stack.enter_context(cube.load_cells(with_halo, runner.split_progress(0, 2)))

        planes = len(extractor.image_metadata) * len(extractor.common_metadata.bands)
        cells_per_job = max(_VALUES_PER_JOB // (planes * (CELL_SIDE + 2 * extractor.halo) ** 2), 1)

        def extract(first: int) -> Observations:
            part = cells[first : first + cells_per_job]
            return extractor.extract_pixels(*read_cells_with_halo(read, part, extractor.halo, extractor.shape))

        parts = list(runner.split_progress(1, 2).map(extract, range(0, len(cells), cells_per_job)))
    return Observations(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts)))


def _mask_gap_filling(
    sample: Observations, extractor: ObservationExtractor, guess: bool, runner: Runner
) -> GapFilling | None:
    """Return how the series was gap-filled, if it was, and remove the filled values from the sample's clear mask."""
    tested = sample.take(_choose_sample_pixels(sample, extractor.baseline_length))
    gap_filling = detect_gap_filling(extractor.timeline.days, tested.values, tested.clear, guess, runner)
    if gap_filling:
        sample.clear[:] &= ~gap_filling.find_filled(sample.values, sample.clear)
    return gap_filling


def _choose_sample_pixels(sample: Observations, baseline_length: int) -> Array:
    """Return the indices of the pixels that have enough observations in the baseline, thinned if they are too many."""
    pixels = np.flatnonzero(sample.clear[:baseline_length].sum(axis=0) >= MIN_BASELINE_OBSERVATIONS)
    if not len(pixels):
        raise too_few_observations_error()
    dates, bands, _ = sample.values[:baseline_length].shape
    return pixels[:: dates * bands * len(pixels) // _MAX_SAMPLE_VALUES + 1]


def _fit_orbits(sample: Observations, baseline_length: int, guess: bool, runner: Runner) -> Orbits:
    """Learn from the baseline of a radar series how alike the dates of one orbit are."""
    patterns = extract_patterns(sample.values[:baseline_length], sample.clear[:baseline_length])
    return runner.call(lambda: Orbits.from_baseline(patterns, guess))


def _assign_orbits(
    extractor: ObservationExtractor, sample: Observations, orbits: Orbits, runner: Runner
) -> ObservationExtractor:
    """Give each date its orbit, and list the orbits in the log if there are several."""
    geometries = [image.geometry for image in extractor.first_images]
    indices = runner.call(lambda: orbits.assign(geometries, extract_patterns(sample.values, sample.clear)))
    count = len(orbits.geometries)
    if count > 1:
        rows = [
            [orbit.describe(), str(dates)]
            for orbit, dates in zip(orbits.geometries, np.bincount(indices, minlength=count))
        ]
        runner.note(Table(tr("Radar orbits, each with its own mean backscatter"), [tr("Orbit"), tr("Dates")], rows))
    return replace(extractor, timeline=extractor.timeline._replace(orbits=indices, orbit_count=count))


def _fit_detector(
    sample: Observations,
    extractor: ObservationExtractor,
    periods: SeriesPeriods,
    settings: SeriesSettings,
    runner: Runner,
) -> tuple[BreakDetector, Array]:
    """Fit the scene model and the criteria for a break to the baseline. Also return its (dates, bands) anomalies."""
    baseline = slice(extractor.baseline_length)
    timeline = extractor.timeline.take(baseline).without_later_orbits()
    baseline_sample = sample._replace(values=sample.values[baseline], clear=sample.clear[baseline])
    fit = runner.call(lambda: fit_scene_model(timeline, baseline_sample))
    criteria = runner.call(lambda: _choose_criteria(extractor, fit, timeline.days, settings))
    runner.note(criteria.describe())
    return BreakDetector(fit.scene_model, criteria, periods, settings.loss_only), fit.anomalies * settings.scene_wide


def _choose_criteria(
    extractor: ObservationExtractor, fit: SceneModelFit, days: Array, settings: SeriesSettings
) -> BreakCriteria:
    """Choose the criteria for a break, from the bands and from the outliers on the baseline's `days`."""
    scene = fit.scene_model
    directions = SpectralDirections.from_bands(extractor.common_metadata, extractor.bands, scene.coefficients[0])
    if settings.loss_only and not directions.greenness.any():
        text = tr(
            "It is not known which bands show vegetation, so vegetation loss cannot be separated from other change. "
            "Name the bands like red and nir, give an index such as NDVI, or map all change."
        )
        raise ChangeMapError(text, "no-vegetation-bands")
    is_radar = extractor.layout.is_radar
    criteria = BreakCriteria.for_imagery(directions.whiten(scene.whitening), is_radar, settings.threshold_factor)
    return criteria if is_radar else criteria.calibrate_run_lengths(fit.residuals, fit.used, days)


def _correct_dates(
    context: SeriesContext, extractor: ObservationExtractor, sample: Observations, anomalies: Array, runner: Runner
) -> SeriesModel:
    """Follow the standardised sample through the extractor's dates, and return the model with their corrections."""
    corrections = [DateCorrection(np.zeros(len(extractor.bands), np.float32))] * len(extractor.timeline.days)
    if context.scene_wide:
        corrections, warnings = runner.call(lambda: context.tracker.follow(sample, extractor, context.detector))
        runner.log_diagnostics(warnings)
    return SeriesModel(extractor, context.detector, anomalies, corrections)
