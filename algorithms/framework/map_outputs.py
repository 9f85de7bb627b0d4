"""Defines and publishes the outputs of every algorithm that writes a change map: the map, its score and its areas."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from qgis.core import QgsProcessingOutputNumber

from ...core.base.messages import tr
from ...core.base.runner import Runner
from ...core.legends import change_legend
from ...core.results import Summary, to_hectares
from ...tasks.reports.detection_report import describe_class_areas, detection_headline
from . import display, parameters
from .base import AlgorithmResults
from .display import LayerRole
from .outputs import AlgorithmOutputs


def define_map_outputs(score_name: str, extra_outputs: Sequence[Any] = ()) -> list[Any]:
    """Define the outputs of an algorithm that maps a pair: change map, change score, report and numeric results."""
    score_help = tr(
        "Higher where change is more likely. By default, the automatic and event detectors mark a score above 1."
    )
    report_help = tr("An HTML file with the areas, the map over its image, and all parameters.")
    return [
        define_change_output(),
        parameters.raster_output(score_name, tr("Change score"), score_help, optional=True),
        *extra_outputs,
        parameters.report_output(report_help),
        *define_map_results(),
    ]


def define_change_output() -> Any:
    """Define OUTPUT, the change map."""
    return parameters.raster_output("OUTPUT", tr("Change map"), tr("A GeoTIFF: 0 unchanged, 1 changed, 255 NoData."))


def define_map_results() -> list[Any]:
    """Define the numeric results that `publish_map` returns."""
    return [
        QgsProcessingOutputNumber("CHANGED_PIXELS", tr("Number of changed pixels")),
        QgsProcessingOutputNumber("CHANGED_FRACTION", tr("Changed fraction of the compared pixels")),
        QgsProcessingOutputNumber("CHANGED_AREA", tr("Changed area (square metres)")),
        QgsProcessingOutputNumber("CHANGED_HA", tr("Changed area (ha)")),
        QgsProcessingOutputNumber("UNOBSERVED_HA", tr("Area that was not observed (ha)")),
    ]


def name_with_date(name: str, summary: Summary) -> str:
    """Append the date of a run's later image to a name for its layers, if that is known."""
    return f"{name}, {summary.after_date}" if summary.after_date else name


def publish_map(
    summary: Summary, name_suffix: str, score_name: str, runner: Runner, outputs: AlgorithmOutputs
) -> AlgorithmResults:
    """Log the changed area, name and style the change map and its score, and return the numeric results."""
    for line in describe_class_areas(summary):
        runner.note(line)
    outputs.log_result(detection_headline(summary, outputs.provenance))
    outputs.append_to_layer_names(name_suffix)
    outputs.set_display("OUTPUT", LayerRole.MAP, display.class_style(change_legend(outputs.provenance.detector)))
    outputs.set_display(score_name, LayerRole.AUXILIARY, display.apply_score_style)
    return {
        "CHANGED_PIXELS": summary.changed_pixels,
        "CHANGED_FRACTION": summary.changed_fraction,
        "CHANGED_AREA": summary.changed_area,
        "CHANGED_HA": to_hectares(summary.changed_area),
        "UNOBSERVED_HA": to_hectares(summary.unobserved_area),
    }
