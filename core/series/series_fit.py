"""When nearly all of a scene departs far from its usual year, only time tells an odd year from a change.

Fits all that holds for a whole series, on a sample of its pixels.
"""

from __future__ import annotations

import datetime
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..base.libraries import ndimage, require
from ..base.messages import ChangeMapError, tr
from ..base.runner import Runner
from ..base.types import Array, Shape
from ..base.windows import Window
from ..metadata.bands import Imagery
from ..metadata.image_metadata import ImageMetadata
from ..metadata.reconcile_series import infer_series_metadata
from ..numerics.matrices import matmul, vector_norm
from .breaks import MIN_BREAK_DAYS, SATURATING_EXCESS, BreakCriteria, SpectralDirections
from .datacube import DataCube, SeriesReader, choose_preview_images, mosaic_cells, sample_cells_with_data
from .observations import RADAR_HALO, ObservationExtractor, Observations
from .period import DAYS_PER_YEAR, MIN_BASELINE_OBSERVATIONS, MonitoringPeriod, SeriesSettings
from .scene_model import SceneModel, SceneModelFit, fit_scene_model
from .series_model import SeriesModel

_LONGEST_ODD_DAYS = 1.5 * DAYS_PER_YEAR
_FEW = 0.2  # Of the scene. So little unchanged ground is found on some dates and lost on others.
_MOST_GAIN = 0.3  # By which two sensors or levels differ
_MOST_UNEXPLAINED = 0.25  # Of a step that such a difference accounts for
_FEWEST_DATES = 5


def exclude_lasting_anomalies(
    learned: SceneModelFit, rules: BreakCriteria, observer: ObservationExtractor, history: int, runner: Runner
) -> SceneModel:
    """The conditions, less any step of the anomalies that lasts. That then stays in the images, and is mapped."""
    conditions, medians = learned.scene_model, learned.median_residuals
    dates = history + np.flatnonzero(learned.has_enough_pixels[history:])
    if len(dates) < 2:
        return conditions
    days, anomalies, spreads = conditions.days, conditions.anomalies.copy(), conditions.noise_factors.copy()

    def size(departures: Array) -> Array:
        return vector_norm(rules.boost_clearing(matmul(conditions.whitening, departures[dates].T)))

    little_is_usual = (size(anomalies) > rules.threshold) | (learned.inlier_fractions[dates] < _FEW)
    dates_in_a_year = int(len(dates) * DAYS_PER_YEAR / (days[dates[-1]] - days[dates[0]] + DAYS_PER_YEAR))
    for stretch in _stretches(dates, little_is_usual & (size(medians) > rules.threshold), dates_in_a_year):
        step = np.median(medians[stretch], axis=0)
        with_step, without = (
            vector_norm(matmul(conditions.whitening, (medians[stretch] - shift).T)) for shift in (step, 0)
        )
        stepped = stretch[with_step <= without]  # Haze may have flagged some dates before it.
        first, last = _first_and_last(days[stepped if len(stepped) else stretch[:1]])
        is_other_make = _begins_new_make(observer, first, last) or _is_recalibration(step, conditions)
        if (last - first).days > _LONGEST_ODD_DAYS and not is_other_make:
            anomalies[stepped], spreads[stepped] = medians[stepped] - step, 1
            text = tr(
                "Nearly all of the scene departs from its usual year from {0} to {1}. That is too long for an odd "
                "year, so it is mapped as change. If the images' scaling or processing changed then, the map is wrong."
            )
            runner.warn(text.format(first, last), "lasting-scene-wide-change")

    odd = _stretches(dates, size(anomalies) > rules.threshold + SATURATING_EXCESS, 0)
    _warn_of_odd_seasons([_first_and_last(days[stretch]) for stretch in odd], runner)
    return replace(conditions, anomalies=anomalies, noise_factors=spreads)


def _first_and_last(days: Array) -> tuple[datetime.date, datetime.date]:
    return datetime.date.fromordinal(int(days[0])), datetime.date.fromordinal(int(days[-1]))


def _warn_of_odd_seasons(seasons: list[tuple[datetime.date, datetime.date]], runner: Runner) -> None:
    if spans := [
        tr("{0} to {1}").format(first, last) for first, last in seasons if (last - first).days >= MIN_BREAK_DAYS
    ]:
        text = tr(
            "Nearly all of the scene departs far from its usual year from {0}. That is taken for an odd season or "
            "another kind of image, and is not mapped. If it was an event, give images that reach further around it, "
            "or turn off SCENE_WIDE."
        )
        runner.warn(text.format(", ".join(spans)), "scene-wide-anomaly")


def _stretches(dates: Array, flagged: Array, span: int) -> list[Array]:
    """The runs of dates in which most of any `span` are flagged, with the flagged dates that adjoin them."""
    mostly = ndimage.median_filter(flagged, max(span, _FEWEST_DATES) | 1, mode="mirror")
    labels, count = ndimage.label(mostly | flagged)
    return [dates[labels == label] for label in range(1, count + 1) if mostly[labels == label].any()]


def _begins_new_make(observer: ObservationExtractor, first: datetime.date, last: datetime.date) -> bool:
    """Whether no image of a stretch has the sensor, level and scaling of any before it."""
    records = observer.image_metadata.values()
    earlier = {record.radiometric_group for record in records if record.day < first}
    return not any(record.radiometric_group in earlier for record in records if first <= record.day <= last)


def _is_recalibration(step: Array, conditions: SceneModel) -> bool:
    """Whether one gain and one offset for all bands explain a step. With two bands they would explain any."""
    causes = conditions.whitening @ np.stack([conditions.coefficients[0], np.ones(len(step))], axis=1)
    whitened = conditions.whitening @ step
    weights = np.linalg.lstsq(causes, whitened, rcond=None)[0]
    rest = np.linalg.norm(whitened - causes @ weights)
    return bool(len(step) > 2 and abs(weights[0]) < _MOST_GAIN and rest < _MOST_UNEXPLAINED * np.linalg.norm(whitened))


# The least departure, in units of noise. More bands have more noise between them.
_BASE_THRESHOLD, _THRESHOLD_PER_ROOT_BAND = 3.8, 0.6
_RADAR_THRESHOLD_FACTOR, _RADAR_RUN_LENGTH = 0.72, 1.5  # Smoothed radar has no clouds, and so few outliers.
_FALSE_ALARM_RATE = 0.01  # The share of pixels in which outliers may line up to a break, over the whole period
_LONGEST_RUN = 12
_MOST_SAMPLE_VALUES = 2**23


def fit_series(
    cube: DataCube,
    candidates: Sequence[Window],
    known: Sequence[ImageMetadata],
    shape: Shape,
    period: MonitoringPeriod,
    settings: SeriesSettings,
    imagery: Imagery,
    guess: bool,
    runner: Runner,
) -> SeriesModel:
    """Fit the scene-wide quantities of a series, on a sample of cells that is drawn from the `candidates`.

    `known` is what is stated of each image of the cube, and `shape` is the (rows, columns) of its grid.
    """
    require("scipy")
    runner.step(tr("Drawing a sample"), 0.01 if cube.is_loaded else 0.05)
    with cube.load_cells(candidates, runner.split_progress(0, 3), choose_preview_images(len(known))) as read:
        cells = sample_cells_with_data(candidates, read)
    # Whether the images are radar, and so need a halo, is only known once the sample has been read.
    with_halo = [cell.padded(RADAR_HALO).clipped(shape) for cell in cells]
    with cube.load_cells(with_halo, runner.split_progress(1, 3)) as read:
        stored, valid = mosaic_cells(list(runner.split_progress(2, 3).map(read, cells)))

        runner.step(tr("Recognising the images"), 0.04)
        observer = ObservationExtractor.from_metadata(
            infer_series_metadata(known, stored, valid, imagery, guess, runner), shape
        )
        observer.check_same_day_consistency(stored, valid)

        runner.step(tr("Learning the scene's usual year"), 0.02)
        history = int(np.searchsorted(observer.days, period.first.toordinal()))
        sample = runner.call(lambda: _sample(read, cells, (stored, valid), observer, history))
    learned = runner.call(lambda: fit_scene_model(observer.days, sample, history))
    rules = runner.call(lambda: _fit_rules(observer, learned, sample, history, settings))
    runner.note(rules.describe())

    conditions = learned.scene_model
    if settings.scene_wide:
        conditions = exclude_lasting_anomalies(learned, rules, observer, history, runner)
    else:
        conditions = replace(
            conditions, anomalies=0 * conditions.anomalies, noise_factors=np.ones_like(conditions.noise_factors)
        )
    return SeriesModel(observer, conditions, rules, period, settings.loss_only)


def _sample(
    read: SeriesReader,
    cells: Sequence[Window],
    mosaic: tuple[Array, Array],
    observer: ObservationExtractor,
    history: int,
) -> Observations:
    """The cells' pixels that have a history."""
    if observer.common_metadata.quantity.is_radar:  # Each cell is smoothed with its own surroundings.
        parts = [observer.extract(read, cell) for cell in cells]
        sample = Observations(*(np.concatenate(part, axis=-1) for part in zip(*parts)))
    else:
        shape = mosaic[1].shape[1:]
        sample = replace(observer, shape=shape).extract(lambda _: mosaic, Window.whole(shape))
    pixels = np.flatnonzero(sample.clear[:history].sum(axis=0) >= MIN_BASELINE_OBSERVATIONS)
    if not len(pixels) or history == len(observer.days):
        raise too_few_observations_error()
    return sample.take(pixels[:: len(pixels) * sample.values[..., 0].size // _MOST_SAMPLE_VALUES + 1])


def too_few_observations_error() -> ChangeMapError:
    text = tr(
        "No pixel is seen clearly on at least {0} dates before the period, and again within it. Add images, or move "
        "FROM. Also check the nodata values, clouds (QUALITY), the scaling, the mask and the area."
    )
    return ChangeMapError(text.format(MIN_BASELINE_OBSERVATIONS), "too-few-observations")


def _fit_rules(
    observer: ObservationExtractor, learned: SceneModelFit, sample: Observations, history: int, settings: SeriesSettings
) -> BreakCriteria:
    directions = SpectralDirections.from_bands(
        observer.common_metadata, observer.bands, learned.scene_model.coefficients[0]
    )
    if settings.loss_only and not directions.greenness.any():
        text = tr(
            "Nothing says which bands show vegetation, so its loss cannot be told from other change. Name the "
            "bands like red and nir, give an index such as NDVI, or look for all change."
        )
        raise ChangeMapError(text, "no-vegetation-bands")
    directions = _in_units_of_noise(directions, learned.scene_model)
    threshold = (
        _BASE_THRESHOLD + _THRESHOLD_PER_ROOT_BAND * math.sqrt(len(observer.bands))
    ) * settings.threshold_factor
    if observer.common_metadata.quantity.is_radar:
        return BreakCriteria(threshold * _RADAR_THRESHOLD_FACTOR, directions, _RADAR_RUN_LENGTH)
    return _with_run_lengths(BreakCriteria(threshold, directions), learned, sample, history)


def _in_units_of_noise(directions: SpectralDirections, conditions: SceneModel) -> SpectralDirections:
    """And of unit length."""
    causes = directions.clearing, directions.cloud, directions.shadow
    whitened: list[Array] = [conditions.whitening @ cause for cause in causes]
    # Greenness weighs bands, so it is converted the other way.
    whitened.append(np.linalg.solve(conditions.whitening.T, directions.greenness))
    return SpectralDirections(*((vector / (np.linalg.norm(vector) or 1)).astype(np.float32) for vector in whitened))


def _with_run_lengths(
    rules: BreakCriteria, learned: SceneModelFit, sample: Observations, history: int
) -> BreakCriteria:
    """The more lone outliers a series has, such as unmasked clouds, the longer the runs that they make by chance."""
    values = sample.values.copy()
    learned.scene_model.standardise(values)
    departures = rules.boost_clearing(
        learned.scene_model.standardised_residuals(learned.pixel_models, values).transpose(1, 0, 2)
    )
    # Each pixel's observations one after the other
    size, cloudlike = (plane.T[sample.clear.T] for plane in (vector_norm(departures), rules.is_cloudlike(departures)))
    is_lone = (size[:-2] < rules.threshold) & (size[2:] < rules.threshold)
    evidence = np.clip((size[1:-1][is_lone] - rules.threshold) / SATURATING_EXCESS, 0, 1)
    cloudlike = cloudlike[1:-1][is_lone]
    chances = max(sample.clear[history:].sum(axis=0).mean(), 1)

    def run_length(among: Array, least: float) -> float:
        rate = np.clip((evidence * among).sum() / max(len(evidence), 1), 1e-9, 0.9)
        return float(np.clip(np.log(_FALSE_ALARM_RATE / chances) / np.log(rate), least, _LONGEST_RUN))

    needed = run_length(~cloudlike, rules.run_length)
    if_cloudlike = run_length(cloudlike, max(rules.cloudlike_run_length, needed))
    return replace(rules, run_length=needed, cloudlike_run_length=if_cloudlike)
