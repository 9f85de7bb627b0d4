"""Defines `changemap:changetypes`: clustering of change vectors by direction."""

from __future__ import annotations

from typing import Any

from qgis.core import QgsProcessingOutputNumber

from ...core.accuracy.change_directions import MAX_CHANGE_TYPES
from ...core.base.messages import tr
from ...core.base.runner import Runner
from ...core.results import to_hectares
from ...tasks.change_types import ChangeTypeClustering
from ...tasks.reports.markup import format_hectares
from ..framework import display, parameters
from ..framework.base import ANALYSE_GROUP, Algorithm, AlgorithmJob, AlgorithmResults
from ..framework.display import LayerRole
from ..framework.inputs import AlgorithmInputs
from ..framework.outputs import AlgorithmOutputs


class ChangeTypesAlgorithm(Algorithm):
    """Splits the changed pixels of a map into change types, and tabulates them."""

    identifier = "changetypes"
    title = tr("Cluster change types")
    toolbox_group = ANALYSE_GROUP
    manual_page = "results#polygons-and-change-types"
    keywords = tr("kinds,classes,direction,change vector,k-means")
    help_paragraphs = (
        tr(
            "Clusters the changed pixels by the direction of their spectral change vectors, which separates clearing "
            "from regrowth, or flooding from drying."
        ),
        tr(
            "The table gives the area of each type and its mean change in every band (after minus before, after "
            "radiometric normalisation; for SAR, the natural logarithm of their ratio). Interpreting the types is up "
            "to you."
        ),
    )

    def define_parameters(self) -> list[Any]:
        count_help = tr("0 selects between one and six types from the data.")
        map_help = tr("0 unchanged, 255 NoData. The types are numbered from 1, largest first.")
        table_help = tr("One row per change type.")
        return [
            *parameters.image_pair(),
            parameters.change_map("CHANGE"),
            parameters.imagery(),
            parameters.number("KINDS", tr("Number of types (0 = automatic)"), count_help, 0, (0, MAX_CHANGE_TYPES)),
            *parameters.bands(),
            *parameters.advanced(parameters.normalize(), parameters.coregister(False), parameters.mask()),
            *parameters.advanced_input_options(),
            parameters.raster_output("OUTPUT", tr("Change types"), map_help),
            parameters.features_output(
                "TABLE", tr("Change type statistics"), table_help, parameters.TABLE_SOURCE, optional=True
            ),
            QgsProcessingOutputNumber("KINDS_FOUND", tr("Number of change types found")),
        ]

    def create_job(self, inputs: AlgorithmInputs) -> AlgorithmJob:
        clustering = ChangeTypeClustering(
            inputs.pair(), inputs.raster("CHANGE"), inputs.options(), inputs.parameter_as("Int", "KINDS")
        )

        def job(runner: Runner, outputs: AlgorithmOutputs) -> AlgorithmResults:
            bands, clusters, legend = clustering.run(outputs.staged_path("OUTPUT"), outputs.provenance, runner)
            outputs.set_display("OUTPUT", LayerRole.CLASSES, display.class_style(legend))
            rows = []
            for cluster in clusters:
                if cluster.area is None:
                    size = tr("{0:,} pixels").format(cluster.pixels)
                else:
                    size = format_hectares(cluster.area)
                outputs.log_result(tr("Change type {0} ({1})").format(cluster.name, size))
                rows.append(
                    (cluster.number, cluster.name, cluster.pixels, to_hectares(cluster.area), *cluster.mean_change)
                )
            # A band that is compared with several others gets a column for each: band_1, band_1_ and so on.
            band_columns = {f"band_{band}" + "_" * bands[:index].count(band): float for index, band in enumerate(bands)}
            columns = {"kind": int, "name": str, "pixels": int, "area_ha": float, **band_columns}
            outputs.write_features("TABLE", columns, rows)
            return {"KINDS_FOUND": len(clusters)}

        return job
