"""Defines `changemap:samplepoints`: stratified random sampling of reference points."""

from __future__ import annotations

from functools import partial
from typing import Any

from qgis.core import QgsProcessingOutputNumber

from ...core.accuracy.planning import MAX_SAMPLE_SIZE
from ...core.accuracy.tables import POINT_COLUMNS
from ...core.base.messages import tr
from ...core.base.runner import Runner
from ...tasks.sample_points import draw_stratified_sample
from ..framework import parameters
from ..framework.base import ANALYSE_GROUP, Algorithm, AlgorithmJob, AlgorithmResults
from ..framework.inputs import AlgorithmInputs
from ..framework.label_form import configure_label_form
from ..framework.outputs import WKB_POINT, AlgorithmOutputs
from ..framework.reference_labels import crs_as_text


class SamplePointsAlgorithm(Algorithm):
    """Writes unlabelled reference points with their sampling design, and a form to label them."""

    identifier = "samplepoints"
    title = tr("Generate reference points")
    toolbox_group = ANALYSE_GROUP
    manual_page = "assessment#reference-points"
    keywords = tr("stratified,random,sample,validation,accuracy,check,olofsson")
    help_paragraphs = (
        tr("Draws a stratified random sample of points from the classes of a map, for you to label."),
        tr(
            "The points come in random order, with an attribute form that lists the map's classes and unsure, and "
            "hides the mapped class. Hide the map too, inspect both images at each point, and choose its label. Then "
            "pass the layer to 'Accuracy assessment', which estimates the accuracy and the true changed area."
        ),
        tr(
            "Each point stores its stratum and weight, so the same labels can also assess a corrected map or another "
            "detector's. You may label them in a spreadsheet if you keep all their columns."
        ),
    )

    def define_parameters(self) -> list[Any]:
        size_help = tr("Rare change needs more points.")
        precision_help = tr(
            "Instead of a number of points: draws enough for a 95% confidence interval of about plus or minus this "
            "percentage of the changed area."
        )
        seed_help = tr("The same seed gives the same points.")
        output_help = tr("A layer or table with an empty label field, the coordinates and the stratum.")
        return [
            parameters.class_map(),
            parameters.number("SIZE", tr("Number of points"), size_help, 300, (4, MAX_SAMPLE_SIZE)),
            parameters.number("PRECISION", tr("Target margin of error (%)"), precision_help, None, (1, 100)),
            *parameters.advanced(parameters.number("SEED", tr("Random seed"), seed_help, 0, (0,))),
            parameters.features_output("OUTPUT", tr("Reference points"), output_help, parameters.POINT_SOURCE),
            QgsProcessingOutputNumber("POINTS", tr("Number of points generated")),
        ]

    def create_job(self, inputs: AlgorithmInputs) -> AlgorithmJob:
        change_map = inputs.raster("INPUT")
        crs = inputs.footprint("INPUT").crs
        crs_name = crs_as_text(crs)
        percent = inputs.number("PRECISION")
        relative_margin = None if percent is None else percent / 100
        size = inputs.parameter_as("Int", "SIZE")
        seed = inputs.parameter_as("Int", "SEED")

        def job(runner: Runner, outputs: AlgorithmOutputs) -> AlgorithmResults:
            points, legend = draw_stratified_sample(change_map, size, relative_margin, seed, runner)
            rows = (
                (number, None, x, y, crs_name, design.stratum, design.area / design.drawn, design.drawn, (x, y))
                for number, (x, y, design) in enumerate(points, 1)
            )
            outputs.write_features("OUTPUT", POINT_COLUMNS, rows, crs, WKB_POINT)
            outputs.store_style("OUTPUT", partial(configure_label_form, legend=legend))
            return {"POINTS": len(points)}

        return job
