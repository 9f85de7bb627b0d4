"""changemap:refine"""

from __future__ import annotations

from typing import Any

from qgis.core import QgsProcessingOutputNumber, QgsProcessingParameterFeatureSource, QgsProcessingParameterField

from ...core.base.messages import tr
from ...core.base.runner import Runner
from ...tasks.map_writer import OutputPaths
from ...tasks.refinement import Refinement
from ..framework import parameters
from ..framework import parameters as widgets
from ..framework.base import DETECT_GROUP, Algorithm, AlgorithmJob, AlgorithmResults
from ..framework.detector import define_map_outputs, publish_map
from ..framework.inputs import AlgorithmInputs
from ..framework.outputs import AlgorithmOutputs
from ..framework.reference_labels import read_examples


class RefineAlgorithm(Algorithm):
    identifier = "refine"
    title = tr("Correct a change map from examples")
    toolbox_group = DETECT_GROUP
    keywords = tr("refine,fix,improve,clicks,interactive,training,supervised,edit")
    help_paragraphs = (
        tr("Point at a few errors of any change map, and the whole map learns from them."),
        tr(
            "An example is a point, a line or a polygon, labelled as change or no change. It is obeyed, and it teaches "
            "all ground that looks like it on both dates, nearby ground most. Put examples in the middle of the "
            "largest errors. One class alone is enough, and some twenty do most of the good."
        ),
        tr("To click on the map and watch it follow, open Raster > ChangeMap > Correct a change map."),
    )

    def define_parameters(self) -> list[Any]:
        kinds = [widgets.POINT_SOURCE, widgets.LINE_SOURCE, widgets.POLYGON_SOURCE]
        examples = QgsProcessingParameterFeatureSource("EXAMPLES", tr("Examples"), kinds)
        field = QgsProcessingParameterField("LABEL_FIELD", tr("Their label field"), None, "EXAMPLES", optional=True)
        labels = tr(
            "Holds 1, yes or changed for change, and 0, no or unchanged for none. Leave unset if it has a usual name, "
            "such as label or changed."
        )
        score = tr("The score that was made with the map. It shows where the map was in doubt, and so saves examples.")
        return [
            *parameters.image_pair(),
            parameters.change_map("INPUT"),
            widgets.raster("SCORE", tr("Its change score"), score, optional=True),
            widgets.with_help(examples, tr("Points, lines or polygons in any CRS.")),
            widgets.with_help(field, labels),
            *widgets.advanced(parameters.imagery(), *parameters.bands(), parameters.coregister(True)),
            *parameters.metadata_options(),
            *widgets.advanced(parameters.scheduler()),
            *define_map_outputs("OUTPUT_SCORE"),
            QgsProcessingOutputNumber("EXAMPLES_USED", tr("Number of examples used")),
        ]

    @staticmethod
    def read_refinement(inputs: AlgorithmInputs) -> Refinement:
        rasters = inputs.pair(), inputs.raster("INPUT"), inputs.optional_raster("SCORE")
        return Refinement(*rasters, inputs.options(), inputs.parameter_as("String", "SCHEDULER").strip())

    def create_job(self, inputs: AlgorithmInputs) -> AlgorithmJob:
        refinement, features = self.read_refinement(inputs), read_examples(inputs, inputs.footprint("INPUT", "BEFORE"))

        def job(runner: Runner, outputs: AlgorithmOutputs) -> AlgorithmResults:
            targets = OutputPaths(
                outputs.staged_path("OUTPUT"), outputs.staged_path("OUTPUT_SCORE"), report=outputs.staged_path("REPORT")
            )
            provenance = outputs.provenance.with_score_file(outputs.paths.get("OUTPUT_SCORE", ""))
            summary = refinement.run(features, targets, provenance, runner)
            results = publish_map(summary, tr("Corrected"), "OUTPUT_SCORE", runner, outputs)
            return {**results, "EXAMPLES_USED": summary.examples}

        return job
