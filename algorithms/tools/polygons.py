"""Defines `changemap:polygons`: vectorisation of a change map."""

from __future__ import annotations

import datetime
from typing import Any

from qgis.core import QgsProcessingOutputNumber

from ...core.base.messages import tr
from ...core.base.runner import Runner
from ...tasks.polygons import Patches, PatchPolygon, polygonize_patches
from ...tasks.reports.markup import format_hectares
from ..framework import feature_styles, parameters
from ..framework.base import ANALYSE_GROUP, Algorithm, AlgorithmJob, AlgorithmResults
from ..framework.display import LayerRole
from ..framework.inputs import AlgorithmInputs
from ..framework.outputs import AlgorithmOutputs

_COLUMNS = {"id": int, "pixels": int, "area_ha": float, "mean_score": float}
_CLASS_COLUMNS = {"class": int, "class_name": str}
_DATE_COLUMNS = dict.fromkeys(("date", "first_date", "last_date"), datetime.date)


class PolygonsAlgorithm(Algorithm):
    """Writes one polygon for each connected patch of change, or of one class."""

    identifier = "polygons"
    title = tr("Change map to polygons")
    toolbox_group = ANALYSE_GROUP
    manual_page = "results#polygons-and-change-types"
    keywords = tr("polygonize,vectorize,patches,hectares,area")
    help_paragraphs = (
        tr("Converts each changed patch to a polygon with its area in hectares."),
        tr("Burn severity and water classes give polygons of each class. Those of a time series carry their date."),
        tr(
            "Areas are ellipsoidal, so they are correct in any CRS. Pixels that touch only at a corner belong to "
            "different patches (4-connectedness). With a change score raster, each polygon also gets its mean score."
        ),
    )

    def define_parameters(self) -> list[Any]:
        score_help = tr("The detector's change score, to rank the patches by.")
        return [
            parameters.class_map(),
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
            with polygonize_patches(change_map, score, min_hectares, runner) as patches:
                columns = {
                    **_COLUMNS,
                    **({} if patches.is_binary else _CLASS_COLUMNS),
                    **(_DATE_COLUMNS if patches.has_dates else {}),
                }
                outputs.write_features("OUTPUT", columns, (_to_row(patch, patches) for patch in patches.polygons), crs)
            areas = patches.areas
            if areas.any():
                text = tr("Polygons written: {0:,} (total area {1}, largest {2})")
                outputs.log_result(text.format(len(areas), format_hectares(areas.sum()), format_hectares(areas.max())))
            else:
                outputs.log_result(tr("Polygons written: {0:,}").format(len(areas)))
            style = feature_styles.patch_style(patches.classes, "" if patches.is_binary else "class")
            outputs.set_display("OUTPUT", LayerRole.FEATURES, style)
            outputs.append_to_layer_names(change_map.title)
            return {"POLYGONS": len(areas)}

        return job


def _to_row(patch: PatchPolygon, patches: Patches) -> list[Any]:
    """Return a patch's values for the columns that this kind of map has, followed by its polygon."""
    row: list[Any] = [patch.number, patch.pixels, patch.hectares, patch.mean_score]
    if not patches.is_binary:
        row += [patch.value, patches.classes[patch.value].name]
    if patches.has_dates:
        row += patch.dates or [None] * len(_DATE_COLUMNS)
    return [*row, patch.wkb]
