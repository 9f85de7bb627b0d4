"""changemap:samplepoints"""

from __future__ import annotations

from typing import Any

from qgis.core import QgsProcessingOutputNumber

from ...core.analysis.planning import MOST_POINTS
from ...core.analysis.tables import POINT_COLUMNS
from ...core.base.messages import tr
from ...core.base.runner import Runner
from ...tasks.points import draw_points
from ..framework import parameters, widgets
from ..framework.base import ANALYSE, Algorithm, Job, Results
from ..framework.inputs import Inputs
from ..framework.labelling import points_to_label
from ..framework.outputs import POINT, Outputs
from ..framework.reference import crs_as_text


class SamplePointsAlgorithm(Algorithm):
    identifier = "samplepoints"
    title = tr("Draw points to check a change map")
    toolbox_group = ANALYSE
    keywords = tr("stratified,random,sample,validation,reference,olofsson")
    paragraphs = (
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

    def define(self) -> list[Any]:
        precision = tr("In place of a number: draws enough points for a 95% interval of about this size each way.")
        seed = tr("The same seed gives the same points.")
        return [
            parameters.change_map("INPUT"),
            widgets.number("SIZE", tr("Number of points"), tr("Rare change needs more."), 300, (4, MOST_POINTS)),
            widgets.number("PRECISION", tr("Wanted precision of the changed area (%)"), precision, None, (1, 100)),
            *widgets.advanced(widgets.number("SEED", tr("Random seed"), seed, 0, (0,))),
            widgets.features_output(
                "OUTPUT",
                tr("Points to label"),
                tr("A layer or a table, with an empty label, coordinates and a stratum."),
                widgets.POINTS,
            ),
            QgsProcessingOutputNumber("POINTS", tr("Number of points drawn")),
        ]

    def plan(self, inputs: Inputs) -> Job:
        change, crs, percent = inputs.raster("INPUT"), inputs.footprint("INPUT").crs, inputs.number("PRECISION")
        size, seed, crs_name = inputs.get("Int", "SIZE"), inputs.get("Int", "SEED"), crs_as_text(crs)

        def job(runner: Runner, outputs: Outputs) -> Results:
            points = draw_points(change, size, percent and percent / 100, seed, runner)
            rows = (
                (number, None, x, y, crs_name, origin.stratum, origin.area / origin.drawn, origin.drawn, (x, y))
                for number, (x, y, origin) in enumerate(points, 1)
            )
            outputs.write_features("OUTPUT", POINT_COLUMNS, rows, crs, POINT)
            outputs.store_style("OUTPUT", points_to_label)
            return {"POINTS": len(points)}

        return job
