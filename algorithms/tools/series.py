"""changemap:series"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from qgis.core import QgsCoordinateReferenceSystem, QgsProcessingOutputNumber, QgsProcessingParameterFile

from ...core.base.bands import Imagery
from ...core.base.messages import tr
from ...core.base.runner import Runner
from ...core.recognise.dates import typed_date
from ...core.series.legend import date_classes
from ...core.series.settings import SENSITIVITY_LIMITS, Settings
from ...rasters.reading.source import Source
from ...tasks.dating import SeriesTargets, date_changes
from ...tasks.series import Series, grid_of_series
from ..framework import parameters, styles, widgets
from ..framework.base import DETECT, Algorithm, Job, Results
from ..framework.detector import change_output, map_results, present_map
from ..framework.inputs import Inputs
from ..framework.layers import Footprint
from ..framework.loading import Level
from ..framework.outputs import Outputs

_LOSS_ONLY = 1


class SeriesAlgorithm(Algorithm):
    identifier = "series"
    title = tr("Date change in a series of images")
    toolbox_group = DETECT
    keywords = tr("time series,stack,when,monitoring,breaks,deforestation,disturbance,CCDC,COLD,BFAST")
    paragraphs = (
        tr("Finds where and when the ground changed, in dozens or hundreds of dates of one place."),
        tr(
            "It learns each pixel's usual year from the dates before the period, and looks for lasting departures from "
            "it. Seasons, passing clouds and shadows, gaps, and a year that is odd across the whole scene are no "
            "change. Give at least a year of images before the period, and better three."
        ),
        tr(
            "The images may be optical bands, one index such as NDVI, or radar. Give one file or product for each "
            "date, with the date in its name or metadata, or one file for each band, whose layers are named by date."
        ),
        tr("To see why a pixel got its date, open Raster > ChangeMap > Plot a pixel's series, and click on the map."),
    )

    def define(self) -> list[Any]:
        images = tr("Rasters or products, in any order. The result lies on the grid that most dates share.")
        folder = QgsProcessingParameterFile(
            "FOLDER", tr("Or a folder of them"), QgsProcessingParameterFile.Behavior.Folder, optional=True
        )
        start = tr("Such as 2020-01-01. Earlier images teach the usual year. Left empty, the first years do.")
        end = tr("The last day on which a change may begin. Later images still help to confirm it.")
        kinds = tr("All change"), tr("Only loss of vegetation")
        sensitivity = tr("Higher finds fainter change, and more false change. At 100, half the departure is enough.")
        return [
            widgets.images("IMAGES", tr("Images of all dates"), images),
            widgets.described(folder, tr("All rasters and products in it and in its folders are taken.")),
            widgets.words("FROM", tr("Look for change from"), start),
            widgets.words("TO", tr("Look for change up to"), end),
            widgets.choice("CHANGE", tr("What to map"), tr("Clearing, fire and building all lose vegetation."), kinds),
            widgets.number("SENSITIVITY", tr("Sensitivity"), sensitivity, Settings.sensitivity, SENSITIVITY_LIMITS),
            *widgets.advanced(*self._advanced()),
            change_output(),
            *self._further_rasters(),
            widgets.report_output(tr("One HTML file with the changed area over time, and all settings."), False),
            *map_results(),
            QgsProcessingOutputNumber("DATES", tr("Number of dates used")),
        ]

    @staticmethod
    def _advanced() -> list[Any]:
        scene_wide = tr(
            "Haze, another sensor and a dry year move a whole scene alike. Turn it off if the images show nothing but "
            "the changed ground."
        )
        bands = tr("Their numbers in each date's file, such as 3,4,5. Leave empty for blue to short-wave infrared.")
        return [
            widgets.switch("SCENE_WIDE", tr("Ignore what the whole scene does"), scene_wide, True),
            parameters.imagery(),
            widgets.words("BANDS", tr("Bands to compare"), bands),
            parameters.mask(),
            *parameters.areas(),
            parameters.quality(),
            parameters.nodata(),
            parameters.guess(),
            parameters.scaling("SCALING", tr("Scale and offset of all images")),
            parameters.scheduler(),
        ]

    @staticmethod
    def _further_rasters() -> list[Any]:
        date = tr("The first changed observation of the first break, as YYYYMMDD. 0 is no change, and -1 no data.")
        confirmed = tr("The observation that made that break certain, as YYYYMMDD.")
        size = tr("How far that break departs from the usual year, in units of the pixel's own noise.")
        return [
            widgets.raster_output("DATE", tr("Date of change"), date, optional=True, by_default=True),
            widgets.raster_output("CONFIRMED", tr("Date of confirmation"), confirmed, optional=True),
            widgets.raster_output("SIZE", tr("Size of change"), size, optional=True),
            widgets.raster_output(
                "BREAKS", tr("Number of breaks"), tr("Those that began in the period."), optional=True
            ),
        ]

    @staticmethod
    def series(inputs: Inputs) -> Series:
        folders = [Source.at(inputs.get("File", "FOLDER"))] if inputs.raw("FOLDER") else []
        bands, nodata, scaling = inputs.numbers("BANDS"), inputs.number("NODATA"), inputs.scaling("SCALING")
        given = *inputs.raster_list("IMAGES"), *folders
        images = [replace(source, bands=bands, nodata=nodata, scaling=scaling) for source in given]
        settings = Settings(
            typed_date(inputs.text("FROM"), "FROM"),
            typed_date(inputs.text("TO"), "TO", is_end=True),
            inputs.get("Enum", "CHANGE") == _LOSS_ONLY,
            inputs.get("Double", "SENSITIVITY"),
            inputs.get("Boolean", "SCENE_WIDE"),
        )
        selection = inputs.selection_in(
            lambda masks: Footprint(QgsCoordinateReferenceSystem(grid_of_series(images, masks).crs), None)
        )
        return Series(images, settings, selection, Imagery(inputs.get("Enum", "IMAGERY")))

    def plan(self, inputs: Inputs) -> Job:
        series, scheduler = self.series(inputs), inputs.get("String", "SCHEDULER").strip()

        def job(runner: Runner, outputs: Outputs) -> Results:
            targets = SeriesTargets(*map(outputs.path, ("OUTPUT", "DATE", "CONFIRMED", "SIZE", "BREAKS", "REPORT")))
            summary, tally = date_changes(series, targets, outputs.provenance, outputs.spare, runner, scheduler)
            results = present_map(summary, tr("{0} to {1}").format(*tally.period), "SIZE", runner, outputs)
            outputs.show("DATE", Level.CLASSES, styles.dates(date_classes(tally.period)))
            up_to_the_last = tally.period._replace(last=tally.dates[-1])
            outputs.show("CONFIRMED", Level.EXTRA, styles.dates(date_classes(up_to_the_last)))
            outputs.show("BREAKS", Level.EXTRA, styles.counts)
            return {**results, "DATES": len(tally.dates)}

        return job
