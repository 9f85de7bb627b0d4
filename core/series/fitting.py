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
from .breaks import FULL_EXCESS, LEAST_DAYS, Rules, departures_from
from .conditions import Conditions, Learned, learn_conditions
from .everywhere import without_lasting_change
from .model import SeriesModel
from .observations import Observations, Observer
from .settings import LEAST_HISTORY, Period, Settings
from .source import Reader, side_by_side
from .spectra import Directions

# The least departure, in units of noise. More bands have more noise between them.
_THRESHOLD, _THRESHOLD_PER_ROOT_BAND = 3.8, 0.6
_RADAR_SHARE, _RADAR_NEEDED = 0.72, 1.5  # Smoothed radar has no clouds, and so few outliers.
_CHANCE_BREAKS = 0.01  # The share of pixels in which outliers may line up to a break, over the whole period
_LONGEST_RUN = 12
_MOST_SAMPLE_VALUES = 2**23


def fit_series(
    read: Reader,
    cells: Sequence[Window],
    known: Sequence[ImageRecord],
    reading: tuple[Imagery, bool],
    shape: Shape,
    period: Period,
    settings: Settings,
    runner: Runner,
) -> SeriesModel:
    """`cells` are the sample. `known` is what is stated of each image. `reading` is IMAGERY and GUESS."""
    require("scipy")
    runner.step(tr("Drawing a sample"), 0.01)
    mosaic = side_by_side(list(runner.map(read, cells)))
    runner.step(tr("Recognising the images"), 0.04)
    observer = Observer.of(recognise_series(known, *mosaic, *reading, runner), shape)
    observer.refuse_unlike_twins(*mosaic)
    runner.step(tr("Learning the scene's usual year"), 0.02)
    history = int(np.searchsorted(observer.days, period.first.toordinal()))
    sample = runner.call(lambda: _sample(read, cells, mosaic, observer, history))
    learned = runner.call(lambda: learn_conditions(observer.days, sample, history))
    rules = _rules(observer, learned.conditions, settings)
    if not observer.record.quantity.is_radar:
        rules = runner.call(lambda: _with_run_lengths(rules, learned, sample, history))
    text = tr(
        "A break needs {0:.1f} observations far beyond {1:.1f} times the noise, or {2:.1f} that look like cloud or "
        "shadow, over at least {3} days."
    )
    runner.note(text.format(rules.needed, rules.threshold, rules.needed_if_cloudlike, LEAST_DAYS))
    conditions = learned.conditions
    if settings.scene_wide:
        conditions = without_lasting_change(learned, rules, observer, history, runner)
    else:
        conditions = replace(conditions, anomalies=0 * conditions.anomalies, spreads=np.ones_like(conditions.spreads))
    return SeriesModel(observer, conditions, rules, period, settings.loss_only)


def _sample(
    read: Reader, cells: Sequence[Window], mosaic: tuple[Array, Array], observer: Observer, history: int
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
        raise too_seldom_seen()
    return sample.at(pixels[:: len(pixels) * sample.values[..., 0].size // _MOST_SAMPLE_VALUES + 1])


def too_seldom_seen() -> ChangeMapError:
    text = tr(
        "No pixel is seen clearly on at least {0} dates before the period, and again within it. Add images, or move "
        "FROM. Also check the nodata values, clouds (QUALITY), the scaling, the mask and the area."
    )
    return ChangeMapError(text.format(LEAST_HISTORY))


def _rules(observer: Observer, conditions: Conditions, settings: Settings) -> Rules:
    plain = Directions.of(observer.record, observer.bands, conditions.season[0])
    if settings.loss_only and not plain.greenness.any():
        raise ChangeMapError(
            tr(
                "Nothing says which bands show vegetation, so its loss cannot be told from other change. Name the "
                "bands like red and nir, give an index such as NDVI, or look for all change."
            )
        )
    whitened: list[Array] = [conditions.whitening @ direction for direction in plain[:3]]
    # Greenness weighs bands, so it is converted the other way.
    whitened.append(np.linalg.solve(conditions.whitening.T, plain.greenness))
    directions = Directions(*((vector / (np.linalg.norm(vector) or 1)).astype(np.float32) for vector in whitened))
    threshold = _THRESHOLD + _THRESHOLD_PER_ROOT_BAND * math.sqrt(len(observer.bands))
    if observer.record.quantity.is_radar:
        return Rules(threshold * settings.strictness * _RADAR_SHARE, directions, _RADAR_NEEDED)
    return Rules(threshold * settings.strictness, directions)


def _with_run_lengths(rules: Rules, learned: Learned, sample: Observations, history: int) -> Rules:
    """The more lone outliers a series has, such as unmasked clouds, the longer the runs that they make by chance."""
    values = sample.values.copy()
    learned.conditions.standardise(values)
    departures = rules.weighed(
        departures_from(learned.usual, values, learned.conditions, slice(None)).transpose(1, 0, 2)
    )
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
