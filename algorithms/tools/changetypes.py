"""changemap:changetypes"""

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
from ..framework import parameters as widgets
from ..framework.base import ANALYSE_GROUP, Algorithm, AlgorithmJob, AlgorithmResults
from ..framework.display import LayerRole
from ..framework.inputs import AlgorithmInputs
from ..framework.outputs import AlgorithmOutputs


class ChangeTypesAlgorithm(Algorithm):
    identifier = "changetypes"
    title = tr("Sort change into kinds")
    toolbox_group = ANALYSE_GROUP
    keywords = tr("types,classes,direction,change vector,cluster")
    help_paragraphs = (
        tr(
            "Groups the changed pixels by how their bands moved, so that clearing and regrowth, or flooding and "
            "drying, come apart."
        ),
        tr(
            "The table gives each kind's area and its mean change in every band (after minus before, with brightness "
            "matched; for SAR the natural logarithm of their ratio). Naming the kinds is up to you."
        ),
    )

    def define_parameters(self) -> list[Any]:
        count = tr("0 lets the data choose from one to six kinds.")
        return [
            *parameters.image_pair(),
            parameters.change_map("CHANGE"),
            parameters.imagery(),
            widgets.number("KINDS", tr("Number of kinds (0: automatic)"), count, 0, (0, MAX_CHANGE_TYPES)),
            *parameters.bands(),
            *widgets.advanced(parameters.normalize(), parameters.coregister(False), parameters.mask()),
            *parameters.advanced_input_options(),
            widgets.raster_output(
                "OUTPUT", tr("Kinds of change"), tr("0 unchanged, the kinds from 1 by size, 255 no data.")
            ),
            widgets.features_output(
                "TABLE", tr("Table of kinds"), tr("A row for each kind."), widgets.TABLE_SOURCE, optional=True
            ),
            QgsProcessingOutputNumber("KINDS_FOUND", tr("Number of kinds found")),
        ]

    def create_job(self, inputs: AlgorithmInputs) -> AlgorithmJob:
        sorting = ChangeTypeClustering(
            inputs.pair(), inputs.raster("CHANGE"), inputs.options(), inputs.parameter_as("Int", "KINDS")
        )

        def job(runner: Runner, outputs: AlgorithmOutputs) -> AlgorithmResults:
            bands, kinds, legend = sorting.run(outputs.staged_path("OUTPUT"), outputs.provenance, runner)
            outputs.set_display("OUTPUT", LayerRole.CLASSES, display.class_style(legend))
            for kind in kinds:
                size = tr("{0:,} pixels").format(kind.pixels) if kind.area is None else format_hectares(kind.area)
                outputs.log_result(tr("Kind {0} ({1})").format(kind.name, size))
            # A band that is compared with several others gets a column for each.
            names = [f"band_{band}" + "_" * bands[:index].count(band) for index, band in enumerate(bands)]
            columns = {"kind": int, "name": str, "pixels": int, "area_ha": float, **dict.fromkeys(names, float)}
            rows = ((kind.number, kind.name, kind.pixels, to_hectares(kind.area), *kind.mean_change) for kind in kinds)
            outputs.write_features("TABLE", columns, rows)
            return {"KINDS_FOUND": len(kinds)}

        return job
