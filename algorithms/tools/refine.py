"""changemap:refine"""

from __future__ import annotations

from typing import Any

from qgis.core import QgsProcessingOutputNumber, QgsProcessingParameterFeatureSource, QgsProcessingParameterField

from ...core.base.messages import tr
from ...core.base.runner import Runner
from ...tasks.mapfiles import Targets
from ...tasks.refinement import Refinement
from ..framework import parameters, widgets
from ..framework.base import DETECT, Algorithm, Job, Results
from ..framework.detector import map_outputs, present_map
from ..framework.inputs import Inputs
from ..framework.outputs import Outputs
from ..framework.reference import read_examples


class RefineAlgorithm(Algorithm):
    identifier = "refine"
    title = tr("Correct a change map from examples")
    toolbox_group = DETECT
    keywords = tr("refine,fix,improve,clicks,interactive,training,supervised,edit")
    paragraphs = (
        tr("Point at a few errors of any change map, and the whole map learns from them."),
        tr(
            "An example is a point, a line or a polygon, labelled as change or no change. It is obeyed, and it teaches "
            "all ground that looks like it on both dates, nearby ground most. Put examples in the middle of the "
            "largest errors. One class alone is enough, and some twenty do most of the good."
        ),
        tr("To click on the map and watch it follow, open Raster > ChangeMap > Correct a change map."),
    )

    def define(self) -> list[Any]:
        kinds = [widgets.POINTS, widgets.LINES, widgets.POLYGONS]
        examples = QgsProcessingParameterFeatureSource("EXAMPLES", tr("Examples"), kinds)
        field = QgsProcessingParameterField("LABEL_FIELD", tr("Their label field"), None, "EXAMPLES", optional=True)
        labels = tr(
            "Holds 1, yes or changed for change, and 0, no or unchanged for none. Leave unset if it has a usual name, "
            "such as label or changed."
        )
        score = tr("The score that was made with the map. It shows where the map was in doubt, and so saves examples.")
        return [
            *parameters.images(),
            parameters.change_map("INPUT"),
            widgets.raster("SCORE", tr("Its change score"), score, optional=True),
            widgets.described(examples, tr("Points, lines or polygons in any CRS.")),
            widgets.described(field, labels),
            *widgets.advanced(parameters.imagery(), *parameters.bands(), parameters.coregister(True)),
            *parameters.reading(),
            *widgets.advanced(parameters.scheduler()),
            *map_outputs("OUTPUT_SCORE"),
            QgsProcessingOutputNumber("EXAMPLES_USED", tr("Number of examples used")),
        ]

    @staticmethod
    def refinement(inputs: Inputs) -> Refinement:
        rasters = inputs.pair(), inputs.raster("INPUT"), inputs.optional_raster("SCORE")
        return Refinement(*rasters, inputs.options(), inputs.get("String", "SCHEDULER").strip())

    def plan(self, inputs: Inputs) -> Job:
        refinement, features = self.refinement(inputs), read_examples(inputs, inputs.footprint("INPUT", "BEFORE"))

        def job(runner: Runner, outputs: Outputs) -> Results:
            targets = Targets(outputs.path("OUTPUT"), outputs.path("OUTPUT_SCORE"), report=outputs.path("REPORT"))
            provenance = outputs.provenance.with_score(outputs.paths.get("OUTPUT_SCORE", ""))
            summary = refinement.run(features, targets, provenance, runner)
            results = present_map(summary, tr("Corrected"), "OUTPUT_SCORE", runner, outputs)
            return {**results, "EXAMPLES_USED": summary.examples}

        return job
