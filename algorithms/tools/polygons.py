"""changemap:polygons"""

from __future__ import annotations

from typing import Any

from qgis.core import QgsProcessingOutputNumber

from ...core.base.messages import tr
from ...core.base.runner import Runner
from ...tasks.polygons import polygonize_patches
from ...tasks.reports.markup import format_hectares
from ..framework import display, parameters
from ..framework import parameters as widgets
from ..framework.base import ANALYSE_GROUP, Algorithm, AlgorithmJob, AlgorithmResults
from ..framework.display import LayerRole
from ..framework.inputs import AlgorithmInputs
from ..framework.outputs import AlgorithmOutputs

_COLUMNS = {"id": int, "pixels": int, "area_ha": float, "mean_score": float}


class PolygonsAlgorithm(Algorithm):
    identifier = "polygons"
    title = tr("Change map to polygons")
    toolbox_group = ANALYSE_GROUP
    keywords = tr("polygonize,vectorize,patches,hectares,area")
    help_paragraphs = (
        tr("Turns each changed patch into a polygon with its area in hectares."),
        tr(
            "Areas are measured on the ellipsoid, so they are right in any CRS. Pixels that touch only at a corner "
            "belong to different patches. With a score raster, each polygon also gets its mean score."
        ),
    )

    def define_parameters(self) -> list[Any]:
        return [
            parameters.change_map("INPUT"),
            widgets.raster(
                "SCORE", tr("Change score"), tr("The detector's score, to rank the patches by."), optional=True
            ),
            widgets.number("MIN_AREA", tr("Minimum area in hectares"), tr("Smaller patches are left out."), 0.0, (0,)),
            widgets.features_output(
                "OUTPUT", tr("Changed patches"), tr("One polygon a patch."), widgets.POLYGON_SOURCE
            ),
            QgsProcessingOutputNumber("POLYGONS", tr("Number of polygons")),
        ]

    def create_job(self, inputs: AlgorithmInputs) -> AlgorithmJob:
        change, score, crs = inputs.raster("INPUT"), inputs.optional_raster("SCORE"), inputs.footprint("INPUT").crs
        min_hectares = inputs.parameter_as("Double", "MIN_AREA")

        def job(runner: Runner, outputs: AlgorithmOutputs) -> AlgorithmResults:
            with polygonize_patches(change, score, min_hectares, runner) as (areas, patches):
                outputs.write_features("OUTPUT", _COLUMNS, patches, crs)
            written = tr("{0:,} polygons were written.").format(len(areas))
            if areas.any():
                text = tr("{0} They cover {1}, and the largest {2}.")
                written = text.format(written, format_hectares(areas.sum()), format_hectares(areas.max()))
            outputs.log_result(written)
            outputs.set_display("OUTPUT", LayerRole.FEATURES, display.apply_polygon_style)
            return {"POLYGONS": len(areas)}

        return job
