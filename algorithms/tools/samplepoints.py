"""changemap:samplepoints"""

from __future__ import annotations

from typing import Any

from qgis.core import QgsProcessingOutputNumber

from ...core.accuracy.estimation import MAX_SAMPLE_SIZE
from ...core.accuracy.tables import POINT_COLUMNS
from ...core.base.messages import tr
from ...core.base.runner import Runner
from ...tasks.sample_points import draw_stratified_sample
from ..framework import parameters
from ..framework import parameters as widgets
from ..framework.base import ANALYSE_GROUP, Algorithm, AlgorithmJob, AlgorithmResults
from ..framework.inputs import AlgorithmInputs
from ..framework.label_form import configure_label_form
from ..framework.outputs import WKB_POINT, AlgorithmOutputs
from ..framework.reference_labels import crs_as_text


class SamplePointsAlgorithm(Algorithm):
    identifier = "samplepoints"
    title = tr("Draw points to check a change map")
    toolbox_group = ANALYSE_GROUP
    keywords = tr("stratified,random,sample,validation,reference,olofsson")
    help_paragraphs = (
        tr("Draws random points within the changed and the unchanged class of a map, for you to label."),
        tr(
            "They come in random order, with a form that offers change, no change and unsure, and hides the map's "
            "class. Hide the map too, look at both images at each point, and choose its label. Then give the layer to "
            "'Assess a change map's accuracy', which estimates the accuracy and the true changed area."
        ),
        tr(
            "Each point remembers how it was drawn, so the same labels also judge a corrected map or another "
            "detector's. They may go through a spreadsheet: keep all their columns."
        ),
    )

    def define_parameters(self) -> list[Any]:
        precision = tr("In place of a number: draws enough points for a 95% interval of about this size each way.")
        seed = tr("The same seed gives the same points.")
        return [
            parameters.change_map("INPUT"),
            widgets.number("SIZE", tr("Number of points"), tr("Rare change needs more."), 300, (4, MAX_SAMPLE_SIZE)),
            widgets.number("PRECISION", tr("Wanted precision of the changed area (%)"), precision, None, (1, 100)),
            *widgets.advanced(widgets.number("SEED", tr("Random seed"), seed, 0, (0,))),
            widgets.features_output(
                "OUTPUT",
                tr("Points to label"),
                tr("A layer or a table, with an empty label, coordinates and a stratum."),
                widgets.POINT_SOURCE,
            ),
            QgsProcessingOutputNumber("POINTS", tr("Number of points drawn")),
        ]

    def create_job(self, inputs: AlgorithmInputs) -> AlgorithmJob:
        change, crs, percent = inputs.raster("INPUT"), inputs.footprint("INPUT").crs, inputs.number("PRECISION")
        size, seed, crs_name = inputs.parameter_as("Int", "SIZE"), inputs.parameter_as("Int", "SEED"), crs_as_text(crs)

        def job(runner: Runner, outputs: AlgorithmOutputs) -> AlgorithmResults:
            points = draw_stratified_sample(change, size, percent and percent / 100, seed, runner)
            rows = (
                (number, None, x, y, crs_name, origin.stratum, origin.area / origin.drawn, origin.drawn, (x, y))
                for number, (x, y, origin) in enumerate(points, 1)
            )
            outputs.write_features("OUTPUT", POINT_COLUMNS, rows, crs, WKB_POINT)
            outputs.store_style("OUTPUT", configure_label_form)
            return {"POINTS": len(points)}

        return job
