"""Defines `changemap:polygons`: vectorisation of a change map."""

from __future__ import annotations

from typing import Any

from qgis.core import QgsProcessingOutputNumber

from ...core.base.messages import tr
from ...core.base.runner import Runner
from ...tasks.polygons import polygonize_patches
from ...tasks.reports.markup import format_hectares
from ..framework import display, parameters
from ..framework.base import ANALYSE_GROUP, Algorithm, AlgorithmJob, AlgorithmResults
from ..framework.display import LayerRole
from ..framework.inputs import AlgorithmInputs
from ..framework.outputs import AlgorithmOutputs

_COLUMNS = {"id": int, "pixels": int, "area_ha": float, "mean_score": float}


class PolygonsAlgorithm(Algorithm):
    """Writes one polygon for each connected patch of change."""

    identifier = "polygons"
    title = tr("Change map to polygons")
    toolbox_group = ANALYSE_GROUP
    keywords = tr("polygonize,vectorize,patches,hectares,area")
    help_paragraphs = (
        tr("Converts each changed patch to a polygon with its area in hectares."),
        tr(
            "Areas are ellipsoidal, so they are correct in any CRS. Pixels that touch only at a corner belong to "
            "different patches (4-connectedness). With a change score raster, each polygon also gets its mean score."
        ),
    )

    def define_parameters(self) -> list[Any]:
        score_help = tr("The detector's change score, to rank the patches by.")
        return [
            parameters.change_map("INPUT"),
            parameters.raster("SCORE", tr("Change score"), score_help, optional=True),
            parameters.number("MIN_AREA", tr("Minimum area (ha)"), tr("Smaller patches are omitted."), 0.0, (0,)),
            parameters.features_output(
                "OUTPUT", tr("Changed patches"), tr("One polygon per patch."), parameters.POLYGON_SOURCE
            ),
            QgsProcessingOutputNumber("POLYGONS", tr("Number of polygons")),
        ]

    def create_job(self, inputs: AlgorithmInputs) -> AlgorithmJob:
        change_map = inputs.raster("INPUT")
        score = inputs.optional_raster("SCORE")
        crs = inputs.footprint("INPUT").crs
        min_hectares = inputs.parameter_as("Double", "MIN_AREA")

        def job(runner: Runner, outputs: AlgorithmOutputs) -> AlgorithmResults:
            with polygonize_patches(change_map, score, min_hectares, runner) as (areas, patches):
                outputs.write_features("OUTPUT", _COLUMNS, patches, crs)
            if areas.any():
                text = tr("Polygons written: {0:,} (total area {1}, largest {2})")
                outputs.log_result(text.format(len(areas), format_hectares(areas.sum()), format_hectares(areas.max())))
            else:
                outputs.log_result(tr("Polygons written: {0:,}").format(len(areas)))
            outputs.set_display("OUTPUT", LayerRole.FEATURES, display.apply_polygon_style)
            return {"POLYGONS": len(areas)}

        return job
