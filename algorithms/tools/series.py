"""Defines `changemap:series`: break detection in an image time series."""

from __future__ import annotations

from typing import Any

from qgis.core import QgsProcessingOutputNumber

from ...core.base.messages import tr
from ...core.base.runner import Runner
from ...core.legends import date_legend
from ...tasks.series import SeriesOutputPaths, detect_series_changes
from ..framework import display, parameters, series_inputs
from ..framework.base import DETECT_GROUP, Algorithm, AlgorithmJob, AlgorithmResults
from ..framework.display import LayerRole
from ..framework.inputs import AlgorithmInputs
from ..framework.map_outputs import define_change_output, define_map_results, publish_map
from ..framework.outputs import AlgorithmOutputs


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
        start_help = tr(
            "A date such as 2020-01-01. Earlier images form the baseline period. If empty, the whole record is "
            "searched."
        )
        end_help = tr("The last day on which a change may begin. Later images still help to confirm it.")
        report_help = tr("An HTML file with the changed area over time, and all parameters.")
        return [
            *series_inputs.define_images(),
            parameters.string("FROM", tr("Start of monitoring period"), start_help),
            parameters.string("TO", tr("End of monitoring period"), end_help),
            *series_inputs.define_sensitivity(),
            *series_inputs.define_advanced(with_scheduler=True),
            define_change_output(),
            *self._define_break_outputs(),
            parameters.report_output(report_help),
            self._define_table_output(),
            *define_map_results(),
            QgsProcessingOutputNumber("DATES", tr("Number of dates used")),
        ]

    @staticmethod
    def _define_table_output() -> Any:
        """Define OUTPUT_TABLE."""
        label = tr("Table of images as understood")
        help_text = tr(
            "A CSV file with the path, band, date and role of every layer. It is written even if the run then fails, "
            "so that you can correct it and give it as the table of images (TABLE)."
        )
        return parameters.file_output("OUTPUT_TABLE", label, help_text, series_inputs.TABLE_FILTER, optional=True)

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

    def create_job(self, inputs: AlgorithmInputs) -> AlgorithmJob:
        series = series_inputs.read_series(inputs)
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
            return {**results, "DATES": len(set(statistics.dates))}

        return job
