"""Keeps a series open on a thread of its own, and draws the stories of its pixels."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

import numpy as np
from qgis.PyQt.QtCore import pyqtSignal

from ..algorithms.tools.series import SeriesAlgorithm
from ..core.base.libraries import require
from ..core.base.messages import tr
from ..core.base.runner import Runner
from ..rasters.images.image import grid_of_image
from ..rasters.masks.shapes import read_features
from ..rasters.reading.source import Source
from ..reports.provenance import LIST_SEPARATOR
from ..reports.story import story_figure, story_in_words
from ..tasks.series import FittedSeries, Series
from .background import Background
from .parameters import inputs_of

_NOT_PARAMETERS = "AREA", "EXTENT"  # They come from the map itself.


class Plotter(Background):
    """It fits the series again as the map's run did, so its plots are those that decided the map."""

    opened = pyqtSignal(list)  # Any warnings
    plotted = pyqtSignal(bytes, str)  # A PNG, and what it shows in words

    def __init__(self) -> None:
        super().__init__()
        self._fitted: FittedSeries | None = None

    @property
    def is_open(self) -> bool:
        return self._fitted is not None

    def open(self, metadata: dict[str, str], map_path: str) -> None:
        """From the metadata of any raster of the run."""
        series = _series_of(metadata)

        def job(runner: Runner) -> None:
            require("matplotlib")
            within = _within_the_map(series, metadata.get("AREA", ""), map_path)
            self._fitted = self._files.enter_context(within.fitted(runner, to_map=False))
            text = tr("The map was made from {0}, but now there are {1}. The plots may differ from it.")
            now = self._fitted.model.fingerprint
            self.opened.emit([] if now == metadata["SERIES"] else [text.format(metadata["SERIES"], now)])

        self._submit(job, self._feedback_until_closed())

    def plot(self, x: float, y: float, inches: tuple[float, float], dpi: float) -> None:
        """A place in the map's CRS. It cancels any plot that is not drawn yet."""

        def job(runner: Runner) -> None:
            if self._fitted:
                last = np.subtract(self._fitted.grid.shape[::-1], 1)
                column, row = np.clip(self._fitted.grid.to_pixels(np.array([[x], [y]]))[:, 0], 0, last)
                story = self._fitted.story(int(row), int(column), runner)
                self.plotted.emit(story_figure(story, inches, dpi), story_in_words(story))

        self._submit(job, self._supersede_last())


def _series_of(metadata: dict[str, str]) -> Series:
    parameters: dict[str, Any] = {name: value for name, value in metadata.items() if name not in _NOT_PARAMETERS}
    parameters["IMAGES"] = metadata.get("IMAGES", "").split(LIST_SEPARATOR)
    with inputs_of(SeriesAlgorithm(), parameters) as inputs:
        return SeriesAlgorithm.series(inputs)


def _within_the_map(series: Series, area: str, map_path: str) -> Series:
    """An area that was a temporary layer is gone. Its rectangle then gives nearly the same sample."""
    grid = grid_of_image(Source(map_path))
    (west, south), (east, north) = (edge(grid.to_map(grid.outline(2)), axis=1) for edge in (np.min, np.max))
    polygons = [wkb for wkb, _ in read_features(area, grid.crs)] if os.path.isfile(area) else None
    return replace(series, selection=replace(series.selection, area=polygons, extent=(west, south, east, north)))
