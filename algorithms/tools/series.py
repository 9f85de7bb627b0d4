"""changemap:series"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from qgis.core import QgsCoordinateReferenceSystem, QgsProcessingOutputNumber, QgsProcessingParameterFile

from ...core.base.messages import tr
from ...core.base.runner import Runner
from ...core.metadata.bands import Imagery
from ...core.metadata.dates import parse_user_date
from ...core.series.period import SENSITIVITY_LIMITS, SeriesSettings
from ...rasters.reading.source import Source
from ...tasks.legends import date_legend
from ...tasks.series import SeriesInputs, SeriesOutputPaths, detect_series_changes, read_series_grid
from ..framework import display, parameters
from ..framework import parameters as widgets
from ..framework.base import DETECT_GROUP, Algorithm, AlgorithmJob, AlgorithmResults
from ..framework.detector import define_change_output, define_map_results, publish_map
from ..framework.display import LayerRole
from ..framework.inputs import AlgorithmInputs, Footprint
from ..framework.outputs import AlgorithmOutputs

_LOSS_ONLY = 1


class SeriesAlgorithm(Algorithm):
    identifier = "series"
    title = tr("Date change in a series of images")
    toolbox_group = DETECT_GROUP
    keywords = tr("time series,stack,when,monitoring,breaks,deforestation,disturbance,CCDC,COLD,BFAST")
    help_paragraphs = (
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

    def define_parameters(self) -> list[Any]:
        images = tr("Rasters or products, in any order. The result lies on the grid that most dates share.")
        folder = QgsProcessingParameterFile(
            "FOLDER", tr("Or a folder of them"), QgsProcessingParameterFile.Behavior.Folder, optional=True
        )
        start = tr("Such as 2020-01-01. Earlier images teach the usual year. Left empty, the first years do.")
        end = tr("The last day on which a change may begin. Later images still help to confirm it.")
        kinds = tr("All change"), tr("Only loss of vegetation")
        sensitivity = tr("Higher finds fainter change, and more false change. At 100, half the departure is enough.")
        return [
            widgets.image_list("IMAGES", tr("Images of all dates"), images),
            widgets.with_help(folder, tr("All rasters and products in it and in its folders are taken.")),
            widgets.string("FROM", tr("Look for change from"), start),
            widgets.string("TO", tr("Look for change up to"), end),
            widgets.enum("CHANGE", tr("What to map"), tr("Clearing, fire and building all lose vegetation."), kinds),
            widgets.number(
                "SENSITIVITY", tr("Sensitivity"), sensitivity, SeriesSettings.sensitivity, SENSITIVITY_LIMITS
            ),
            *widgets.advanced(*self._advanced()),
            define_change_output(),
            *self._further_rasters(),
            widgets.report_output(tr("One HTML file with the changed area over time, and all settings."), False),
            *define_map_results(),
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
            widgets.boolean("SCENE_WIDE", tr("Ignore what the whole scene does"), scene_wide, True),
            parameters.imagery(),
            widgets.string("BANDS", tr("Bands to compare"), bands),
            parameters.mask(),
            *parameters.area_and_extent(),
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
    def read_series(inputs: AlgorithmInputs) -> SeriesInputs:
        folders = [Source.from_uri(inputs.parameter_as("File", "FOLDER"))] if inputs.raw_value("FOLDER") else []
        bands, nodata, scaling = inputs.integers("BANDS"), inputs.number("NODATA"), inputs.scaling("SCALING")
        given = *inputs.raster_list("IMAGES"), *folders
        images = [replace(source, bands=bands, nodata=nodata, scaling=scaling) for source in given]
        settings = SeriesSettings(
            parse_user_date(inputs.text("FROM"), "FROM"),
            parse_user_date(inputs.text("TO"), "TO", is_end=True),
            inputs.parameter_as("Enum", "CHANGE") == _LOSS_ONLY,
            inputs.parameter_as("Double", "SENSITIVITY"),
            inputs.parameter_as("Boolean", "SCENE_WIDE"),
        )
        selection = inputs.selection_from_footprint(
            lambda masks: Footprint(QgsCoordinateReferenceSystem(read_series_grid(images, masks).crs), None)
        )
        return SeriesInputs(images, settings, selection, Imagery(inputs.parameter_as("Enum", "IMAGERY")))

    def create_job(self, inputs: AlgorithmInputs) -> AlgorithmJob:
        series, scheduler = self.read_series(inputs), inputs.parameter_as("String", "SCHEDULER").strip()

        def job(runner: Runner, outputs: AlgorithmOutputs) -> AlgorithmResults:
            targets = SeriesOutputPaths(
                *map(outputs.staged_path, ("OUTPUT", "DATE", "CONFIRMED", "SIZE", "BREAKS", "REPORT"))
            )
            summary, tally = detect_series_changes(
                series, targets, outputs.provenance, outputs.protect_inputs, runner, scheduler
            )
            results = publish_map(summary, tr("{0} to {1}").format(*tally.period), "SIZE", runner, outputs)
            outputs.set_display("DATE", LayerRole.CLASSES, display.date_style(date_legend(tally.period)))
            up_to_the_last = tally.period._replace(last=tally.dates[-1])
            outputs.set_display("CONFIRMED", LayerRole.AUXILIARY, display.date_style(date_legend(up_to_the_last)))
            outputs.set_display("BREAKS", LayerRole.AUXILIARY, display.apply_count_style)
            return {**results, "DATES": len(tally.dates)}

        return job
