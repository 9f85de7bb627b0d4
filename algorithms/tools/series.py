"""Defines `changemap:series`: break detection in an image time series."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsProcessingOutputNumber,
    QgsProcessingParameterFile,
    QgsProcessingParameterFileDestination,
)

from ...core.base.messages import tr
from ...core.base.runner import Runner
from ...core.legends import date_legend
from ...core.metadata.bands import Imagery
from ...core.metadata.dates import parse_user_date
from ...core.series.period import SENSITIVITY_LIMITS, SeriesSettings
from ...rasters.reading.source import Source, absolute_path
from ...rasters.selection import PixelSelection
from ...tasks.series import SeriesInputs, SeriesOutputPaths, detect_series_changes
from ..framework import display, parameters
from ..framework.base import DETECT_GROUP, Algorithm, AlgorithmJob, AlgorithmResults
from ..framework.detector import define_change_output, define_map_results, publish_map
from ..framework.display import LayerRole
from ..framework.footprint import Footprint
from ..framework.inputs import AlgorithmInputs
from ..framework.outputs import AlgorithmOutputs

_VEGETATION_LOSS_ONLY = 1  # The index of that option of CHANGE
_TABLE_FILTER = "CSV (*.csv)"


class SeriesAlgorithm(Algorithm):
    """Maps and dates change in a time series of images."""

    identifier = "series"
    title = tr("Time-series change detection")
    toolbox_group = DETECT_GROUP
    manual_page = "series"
    keywords = tr("time series,stack,date,when,monitoring,breaks,deforestation,disturbance,CCDC,COLD,BFAST")
    help_paragraphs = (
        tr("Detects where and when change occurred, from dozens or hundreds of acquisitions of one area."),
        tr(
            "It fits a harmonic (seasonal) model to each pixel over the baseline period, and detects persistent "
            "deviations from it in the monitoring period. Seasons, transient clouds and shadows, gaps and scene-wide "
            "anomalies are not mapped as change. Provide at least one year of images before the monitoring period, and "
            "preferably three."
        ),
        tr(
            "The images may be optical bands, one index such as NDVI, or SAR. Provide one file or product per "
            "acquisition, with the date in its name or metadata, or one file per spectral band, whose layers are named "
            "by date, or a NetCDF or Zarr cube. The log has a table of what was understood."
        ),
        tr("To see why a pixel got its date, open Raster > ChangeMap > Plot a pixel's time series, and click the map."),
    )

    def define_parameters(self) -> list[Any]:
        images_help = tr("Rasters or products, in any order. Tiles are mosaicked, and cloud masks applied.")
        folder = QgsProcessingParameterFile(
            "FOLDER", tr("Folder of input images"), QgsProcessingParameterFile.Behavior.Folder, optional=True
        )
        start_help = tr(
            "A date such as 2020-01-01. Earlier images form the baseline period. If empty, the baseline is about the "
            "first four years, or half of a short series."
        )
        end_help = tr("The last day on which a change may begin. Later images still help to confirm it.")
        change_options = tr("All change"), tr("Vegetation loss only")
        change_help = tr("Vegetation loss includes clearing, fire and construction.")
        sensitivity_help = tr(
            "Higher values detect subtler change, and give more false alarms. At 100, the threshold is halved."
        )
        report_help = tr("An HTML file with the changed area over time, and all parameters.")
        return [
            parameters.image_list("IMAGES", tr("Input images"), images_help),
            parameters.with_help(folder, tr("All rasters and products in this folder and its subfolders are used.")),
            parameters.string("FROM", tr("Start of monitoring period"), start_help),
            parameters.string("TO", tr("End of monitoring period"), end_help),
            parameters.enum("CHANGE", tr("Change to detect"), change_help, change_options),
            parameters.number(
                "SENSITIVITY",
                tr("Sensitivity (0 to 100)"),
                sensitivity_help,
                SeriesSettings.sensitivity,
                SENSITIVITY_LIMITS,
            ),
            *self._define_advanced_parameters(),
            define_change_output(),
            *self._define_break_outputs(),
            parameters.report_output(report_help),
            self._define_table_output(),
            *define_map_results(),
            QgsProcessingOutputNumber("DATES", tr("Number of dates used")),
        ]

    @staticmethod
    def _define_advanced_parameters() -> list[Any]:
        """Define the parameters that select and interpret the pixels, and the scheduler."""
        scene_wide_help = tr(
            "Removes what shifts a whole scene alike, such as haze, a different sensor or a dry year. Uncheck if the "
            "images cover only the changed area."
        )
        bands_help = tr(
            "Band numbers in each acquisition's file, such as 3,4,5. If empty, blue to short-wave infrared are used."
        )
        table = QgsProcessingParameterFile("TABLE", tr("Table of images"), optional=True, fileFilter=_TABLE_FILTER)
        table_help = tr(
            "A CSV file with the columns path, band, date and role, for files whose names do not say what they are. "
            "Start from the table that a run writes (OUTPUT_TABLE)."
        )
        return parameters.advanced(
            parameters.boolean("SCENE_WIDE", tr("Correct scene-wide anomalies"), scene_wide_help, True),
            parameters.imagery(),
            parameters.string("BANDS", tr("Bands to compare"), bands_help),
            parameters.mask(),
            *parameters.area_and_extent(),
            parameters.quality(),
            parameters.nodata(),
            parameters.guess(),
            parameters.scaling("SCALING", tr("Scale and offset of all images")),
            parameters.scheduler(),
            parameters.layer_roles(),
            parameters.with_help(table, table_help),
        )

    @staticmethod
    def _define_table_output() -> Any:
        """Define OUTPUT_TABLE."""
        label = tr("Table of images as understood")
        table = QgsProcessingParameterFileDestination("OUTPUT_TABLE", label, _TABLE_FILTER, None, True, False)
        help_text = tr(
            "A CSV file with the path, band, date and role of every layer. It is written even if the run then fails, "
            "so that you can correct it and give it as the table of images (TABLE)."
        )
        return parameters.with_help(table, help_text)

    @staticmethod
    def _define_break_outputs() -> list[Any]:
        """Define the rasters that describe each pixel's breaks."""
        date_help = tr("The first changed observation of the first break, as YYYYMMDD. 0 is no change, and -1 NoData.")
        confirmed_help = tr("The observation that confirmed the first break, as YYYYMMDD.")
        size_help = tr("The deviation of the first break from the harmonic model, in multiples of the pixel's noise.")
        breaks_help = tr("Counts the breaks that began in the monitoring period.")
        return [
            parameters.raster_output("DATE", tr("Date of change"), date_help, optional=True, by_default=True),
            parameters.raster_output("CONFIRMED", tr("Date of confirmation"), confirmed_help, optional=True),
            parameters.raster_output("SIZE", tr("Change magnitude"), size_help, optional=True),
            parameters.raster_output("BREAKS", tr("Number of breaks"), breaks_help, optional=True),
        ]

    @staticmethod
    def read_series(inputs: AlgorithmInputs) -> SeriesInputs:
        """Read the images and settings. The panel that plots a pixel uses this too, to fit the same model."""
        template = Source(
            "", bands=inputs.integers("BANDS"), nodata=inputs.number("NODATA"), scaling=inputs.scaling("SCALING")
        )
        images = inputs.raster_list("IMAGES")
        if inputs.raw_value("FOLDER"):
            images.append(Source.from_uri(inputs.parameter_as("File", "FOLDER")))
        table = absolute_path(inputs.parameter_as("File", "TABLE")) if inputs.raw_value("TABLE") else ""
        settings = SeriesSettings(
            parse_user_date(inputs.text("FROM"), "FROM"),
            parse_user_date(inputs.text("TO"), "TO", is_end=True),
            inputs.parameter_as("Enum", "CHANGE") == _VEGETATION_LOSS_ONLY,
            inputs.parameter_as("Double", "SENSITIVITY"),
            inputs.parameter_as("Boolean", "SCENE_WIDE"),
        )
        imagery = Imagery(inputs.parameter_as("Enum", "IMAGERY"))
        series = SeriesInputs(images, settings, imagery=imagery, table=table, template=template)

        def find_footprint(selection: PixelSelection) -> Footprint:
            return Footprint(QgsCoordinateReferenceSystem(replace(series, selection=selection).read_grid().crs), None)

        return replace(series, selection=inputs.selection_from_footprint(find_footprint))

    def create_job(self, inputs: AlgorithmInputs) -> AlgorithmJob:
        series = self.read_series(inputs)
        scheduler = inputs.scheduler()
        output_names = "OUTPUT", "DATE", "CONFIRMED", "SIZE", "BREAKS", "REPORT", "OUTPUT_TABLE"

        def job(runner: Runner, outputs: AlgorithmOutputs) -> AlgorithmResults:
            paths = SeriesOutputPaths(*map(outputs.staged_path, output_names))
            provenance = outputs.provenance.with_date_file(outputs.paths.get("DATE", ""))
            summary, statistics = detect_series_changes(
                series, paths, provenance, outputs.transaction, runner, scheduler
            )
            period = statistics.period
            results = publish_map(summary, tr("{0} to {1}").format(*period), "SIZE", runner, outputs)
            outputs.set_display("DATE", LayerRole.CLASSES, display.date_style(date_legend(period)))
            confirmation_period = period._replace(last=statistics.dates[-1])  # A break may be confirmed after TO.
            outputs.set_display("CONFIRMED", LayerRole.AUXILIARY, display.date_style(date_legend(confirmation_period)))
            outputs.set_display("BREAKS", LayerRole.AUXILIARY, display.apply_count_style)
            return {**results, "DATES": len(statistics.dates)}

        return job
