"""Fits all that holds for a whole series, on a sample of its pixels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..base.bands import Imagery
from ..base.libraries import require
from ..base.messages import ChangeMapError, tr
from ..base.record import ImageRecord
from ..base.runner import Runner
from ..base.scene import Array, Shape, Window
from ..numerics.vectors import length
from ..recognise.series import recognise_series
from .breaks import FULL_EXCESS, Rules
from .cells import SeriesReader, cells_with_ground, scouts, side_by_side
from .conditions import Conditions, LearnedConditions, learn_conditions
from .datacube import DataCube
from .model import SeriesModel
from .observations import RADAR_HALO, Observations, Observer
from .scene_wide import without_lasting_change
from .settings import LEAST_HISTORY, Period, Settings
from .spectra import Directions

# The least departure, in units of noise. More bands have more noise between them.
_THRESHOLD, _THRESHOLD_PER_ROOT_BAND = 3.8, 0.6
_RADAR_SHARE, _RADAR_NEEDED = 0.72, 1.5  # Smoothed radar has no clouds, and so few outliers.
_CHANCE_BREAKS = 0.01  # The share of pixels in which outliers may line up to a break, over the whole period
_LONGEST_RUN = 12
_MOST_SAMPLE_VALUES = 2**23


def fit_series(
    cube: DataCube,
    candidates: Sequence[Window],
    known: Sequence[ImageRecord],
    shape: Shape,
    period: Period,
    settings: Settings,
    imagery: Imagery,
    guess: bool,
    runner: Runner,
) -> SeriesModel:
    """Fit the scene-wide quantities of a series, on a sample of cells that is drawn from the `candidates`.

    `known` is what is stated of each image of the cube, and `shape` is the (rows, columns) of its grid.
    """
    require("scipy")
    runner.step(tr("Drawing a sample"), 0.01 if cube.is_loaded else 0.05)
    with cube.load_cells(candidates, runner.part(0, 3), scouts(len(known))) as read:
        cells = cells_with_ground(candidates, read)
    # Whether the images are radar, and so need a halo, is only known once the sample has been read.
    with_halo = [cell.grown(RADAR_HALO).clipped(shape) for cell in cells]
    with cube.load_cells(with_halo, runner.part(1, 3)) as read:
        stored, valid = side_by_side(list(runner.part(2, 3).map(read, cells)))

        runner.step(tr("Recognising the images"), 0.04)
        observer = Observer.of(recognise_series(known, stored, valid, imagery, guess, runner), shape)
        observer.refuse_unlike_images_of_a_day(stored, valid)

        runner.step(tr("Learning the scene's usual year"), 0.02)
        history = int(np.searchsorted(observer.days, period.first.toordinal()))
        sample = runner.call(lambda: _sample(read, cells, (stored, valid), observer, history))
    learned = runner.call(lambda: learn_conditions(observer.days, sample, history))
    rules = runner.call(lambda: _fit_rules(observer, learned, sample, history, settings))
    runner.note(rules.describe())

    conditions = learned.conditions
    if settings.scene_wide:
        conditions = without_lasting_change(learned, rules, observer, history, runner)
    else:
        conditions = replace(conditions, anomalies=0 * conditions.anomalies, spreads=np.ones_like(conditions.spreads))
    return SeriesModel(observer, conditions, rules, period, settings.loss_only)


def _sample(
    read: SeriesReader, cells: Sequence[Window], mosaic: tuple[Array, Array], observer: Observer, history: int
) -> Observations:
    """The cells' pixels that have a history."""
    if observer.record.quantity.is_radar:  # Each cell is smoothed with its own surroundings.
        parts = [observer.observe(read, cell) for cell in cells]
        sample = Observations(*(np.concatenate(part, axis=-1) for part in zip(*parts)))
    else:
        shape = mosaic[1].shape[1:]
        sample = replace(observer, shape=shape).observe(lambda _: mosaic, Window.whole(shape))
    pixels = np.flatnonzero(sample.seen[:history].sum(axis=0) >= LEAST_HISTORY)
    if not len(pixels) or history == len(observer.days):
        raise too_seldom_seen_error()
    return sample.at(pixels[:: len(pixels) * sample.values[..., 0].size // _MOST_SAMPLE_VALUES + 1])


def too_seldom_seen_error() -> ChangeMapError:
    text = tr(
        "No pixel is seen clearly on at least {0} dates before the period, and again within it. Add images, or move "
        "FROM. Also check the nodata values, clouds (QUALITY), the scaling, the mask and the area."
    )
    return ChangeMapError(text.format(LEAST_HISTORY), "too-few-observations")


def _fit_rules(
    observer: Observer, learned: LearnedConditions, sample: Observations, history: int, settings: Settings
) -> Rules:
    directions = Directions.of(observer.record, observer.bands, learned.conditions.season[0])
    if settings.loss_only and not directions.greenness.any():
        text = tr(
            "Nothing says which bands show vegetation, so its loss cannot be told from other change. Name the "
            "bands like red and nir, give an index such as NDVI, or look for all change."
        )
        raise ChangeMapError(text, "no-vegetation-bands")
    directions = _in_units_of_noise(directions, learned.conditions)
    threshold = (_THRESHOLD + _THRESHOLD_PER_ROOT_BAND * math.sqrt(len(observer.bands))) * settings.strictness
    if observer.record.quantity.is_radar:
        return Rules(threshold * _RADAR_SHARE, directions, _RADAR_NEEDED)
    return _with_run_lengths(Rules(threshold, directions), learned, sample, history)


def _in_units_of_noise(directions: Directions, conditions: Conditions) -> Directions:
    """And of unit length."""
    causes = directions.clearing, directions.cloud, directions.shadow
    whitened: list[Array] = [conditions.whitening @ cause for cause in causes]
    # Greenness weighs bands, so it is converted the other way.
    whitened.append(np.linalg.solve(conditions.whitening.T, directions.greenness))
    return Directions(*((vector / (np.linalg.norm(vector) or 1)).astype(np.float32) for vector in whitened))


def _with_run_lengths(rules: Rules, learned: LearnedConditions, sample: Observations, history: int) -> Rules:
    """The more lone outliers a series has, such as unmasked clouds, the longer the runs that they make by chance."""
    values = sample.values.copy()
    learned.conditions.standardise(values)
    departures = rules.weighed(learned.conditions.departures(learned.usual, values).transpose(1, 0, 2))
    # Each pixel's observations one after the other
    size, cloudlike = (plane.T[sample.seen.T] for plane in (length(departures), rules.is_cloudlike(departures)))
    is_lone = (size[:-2] < rules.threshold) & (size[2:] < rules.threshold)
    evidence = np.clip((size[1:-1][is_lone] - rules.threshold) / FULL_EXCESS, 0, 1)
    cloudlike = cloudlike[1:-1][is_lone]
    chances = max(sample.seen[history:].sum(axis=0).mean(), 1)

    def run_length(among: Array, least: float) -> float:
        rate = np.clip((evidence * among).sum() / max(len(evidence), 1), 1e-9, 0.9)
        return float(np.clip(np.log(_CHANCE_BREAKS / chances) / np.log(rate), least, _LONGEST_RUN))

    needed = run_length(~cloudlike, rules.needed)
    if_cloudlike = run_length(cloudlike, max(rules.needed_if_cloudlike, needed))
    return replace(rules, needed=needed, needed_if_cloudlike=if_cloudlike)
