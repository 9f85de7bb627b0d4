"""Defines `changemap:monitor`: alerts of change as new images of a place arrive."""

from __future__ import annotations

import datetime
from typing import Any

from qgis.core import QgsCoordinateReferenceSystem, QgsProcessingOutputNumber

from ...core.base.messages import ChangeMapError, tr
from ...core.base.runner import Runner
from ...core.legends import date_legend, detector_legend
from ...core.results import to_hectares
from ...core.series.alerts import Alert
from ...rasters.reading.source import absolute_path
from ...tasks.monitoring.alert_maps import AlertPaths
from ...tasks.monitoring.run import monitor_place
from ...tasks.monitoring.state_folder import read_state_crs
from ...tasks.polygons import PatchPolygon
from ..framework import display, feature_styles, parameters, series_inputs
from ..framework.base import DETECT_GROUP, Algorithm, AlgorithmJob, AlgorithmResults
from ..framework.display import LayerRole
from ..framework.inputs import AlgorithmInputs
from ..framework.outputs import AlgorithmOutputs

_COLUMNS = {
    "id": int,
    "alert": int,
    "status": str,
    "date": datetime.date,
    "first_date": datetime.date,
    "last_date": datetime.date,
    "area_ha": float,
    "pixels": int,
}


class MonitorAlgorithm(Algorithm):
    """Continues a time series from a stored state, and maps what is new."""

    identifier = "monitor"
    title = tr("Monitor a place for change")
    toolbox_group = DETECT_GROUP
    manual_page = "series#monitoring"
    keywords = tr("alerts,monitoring,near real time,weekly,watch,deforestation,disturbance,time series")
    help_paragraphs = (
        tr("Raises alerts of change as new images of a place arrive. Run it each week, by hand or from a scheduler."),
        tr(
            "The first run needs the start of monitoring, and at least a year of images before it. It keeps what it "
            "has learned in the state folder. Later runs read only the images that are new, so the old ones may go."
        ),
        tr(
            "An alert is provisional until further images confirm it. After that it never vanishes or changes its "
            "date. The method is that of 'Time-series change detection'."
        ),
    )

    def define_parameters(self) -> list[Any]:
        state_help = tr("Keeps what is known of the place between runs. Use one for each place, and back it up.")
        start_help = tr(
            "Needed on the first run only. The images before this date, such as 2024-01-01, are the baseline."
        )
        alerts_help = tr(
            "0 is none, 1 confirmed earlier, 2 confirmed by this run, 3 provisional, and 255 not observed."
        )
        date_help = tr("The first changed observation of each confirmed alert, as YYYYMMDD. 0 is none, and -1 NoData.")
        polygons_help = tr(
            "The alerts that this run confirmed, and the provisional ones, with their dates and hectares."
        )
        area_help = tr("Smaller patches get no polygon. The rasters keep them.")
        return [
            *series_inputs.define_images(),
            parameters.folder("STATE", tr("State folder"), state_help),
            parameters.string("FROM", tr("Start of monitoring"), start_help),
            *series_inputs.define_sensitivity(),
            *parameters.advanced(
                parameters.number("MIN_AREA", tr("Minimum area of a polygon (ha)"), area_help, 0.0, (0,))
            ),
            *series_inputs.define_advanced(with_scheduler=False),
            parameters.raster_output("ALERTS", tr("Alerts"), alerts_help),
            parameters.raster_output("DATE", tr("Date of change"), date_help, optional=True, by_default=True),
            parameters.features_output(
                "POLYGONS", tr("New alerts"), polygons_help, parameters.POLYGON_SOURCE, optional=True
            ),
            parameters.report_output(tr("An HTML file with the map and the hectares of the alerts.")),
            QgsProcessingOutputNumber("NEW_HA", tr("Hectares that this run confirmed")),
            QgsProcessingOutputNumber("PROVISIONAL_HA", tr("Hectares of provisional alerts")),
            QgsProcessingOutputNumber("CONFIRMED_HA", tr("Hectares of all confirmed alerts")),
            QgsProcessingOutputNumber("UNOBSERVED_HA", tr("Hectares that are not observed")),
            QgsProcessingOutputNumber("NEW_DATES", tr("Number of dates that this run read")),
        ]

    def create_job(self, inputs: AlgorithmInputs) -> AlgorithmJob:
        if not inputs.text("STATE"):
            raise ChangeMapError(tr("Choose a folder for the state (STATE), which later runs need."), "no-state-folder")
        folder = absolute_path(inputs.parameter_as("File", "STATE"))
        series = series_inputs.read_series(inputs, lambda: read_state_crs(folder))
        min_hectares = inputs.parameter_as("Double", "MIN_AREA") if inputs.raw_value("POLYGONS") else None

        def job(runner: Runner, outputs: AlgorithmOutputs) -> AlgorithmResults:
            paths = AlertPaths(*map(outputs.staged_path, ("ALERTS", "DATE", "REPORT")))
            arguments = series, folder, paths, min_hectares, outputs.provenance, outputs.transaction, runner
            with monitor_place(*arguments) as (alerts, patches):
                if patches:
                    crs = QgsCoordinateReferenceSystem(patches.crs)
                    outputs.write_features("POLYGONS", _COLUMNS, map(_to_row, patches.polygons), crs)
                    outputs.store_symbols("POLYGONS", feature_styles.patch_style(patches.classes, "alert"))
            outputs.log_result(alerts.headline())
            outputs.append_to_layer_names(str(alerts.dates[-1]))
            outputs.set_display("ALERTS", LayerRole.MAP, display.class_style(detector_legend(self.identifier)))
            outputs.set_display("DATE", LayerRole.AUXILIARY, display.date_style(date_legend(alerts.period)))
            return {
                "NEW_HA": to_hectares(alerts.area(Alert.NEW)),
                "PROVISIONAL_HA": to_hectares(alerts.area(Alert.PROVISIONAL)),
                "CONFIRMED_HA": to_hectares(alerts.summary.changed_area),
                "UNOBSERVED_HA": to_hectares(alerts.summary.unobserved_area),
                "NEW_DATES": len(alerts.new_dates),
            }

        return job


def _to_row(patch: PatchPolygon) -> list[Any]:
    status = "confirmed" if patch.value == Alert.NEW else "provisional"  # Scripts rely on it, so it is not translated.
    return [patch.number, patch.value, status, *patch.dates, patch.hectares, patch.pixels, patch.wkb]
