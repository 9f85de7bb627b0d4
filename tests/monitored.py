"""Runs the job of `monitor` without QGIS."""

import datetime
from typing import NamedTuple

import numpy as np
from files import fresh, read

from changemap.core.base.runner import Feedback, Runner
from changemap.core.series.period import SeriesSettings
from changemap.rasters.reading.gdal_calls import gdal_environment
from changemap.rasters.reading.source import Source
from changemap.rasters.selection import PixelSelection
from changemap.rasters.transaction import Transaction
from changemap.tasks.monitoring.alert_maps import AlertPaths
from changemap.tasks.monitoring.run import monitor_place
from changemap.tasks.reports.provenance import Provenance
from changemap.tasks.series import SeriesInputs

START = datetime.date(2019, 1, 1)


class Outcome(NamedTuple):
    codes: np.ndarray
    dates: np.ndarray
    warnings: list


def monitor(state, files, start=None, feedback=None, tile_size=0, selection=None, alerts=None, **settings):
    inputs = SeriesInputs(
        [Source(str(file)) for file in files], SeriesSettings(start, **settings), selection or PixelSelection()
    )
    runner, targets = Runner(feedback or Feedback(), tile_size=tile_size), (alerts or fresh(), fresh())
    with gdal_environment(runner.memory_mb), runner.running(), Transaction() as transaction:
        paths = AlertPaths(*(transaction.add_raster(str(target)) for target in targets))
        with monitor_place(inputs, str(state), paths, None, Provenance("changemap:monitor"), transaction, runner):
            runner.check_cancelled()
    return Outcome(*map(read, targets), runner.warnings)


def contents(state):
    return {path.name: path.read_bytes() for path in state.iterdir()}
