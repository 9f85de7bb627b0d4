"""Defines `changemap:sample`: synthetic images with known change, for trying the detectors."""

from __future__ import annotations

from typing import Any

from ...core.base.messages import tr
from ...core.base.runner import Runner
from ...core.legends import change_legend, date_legend
from ...core.synthetic import CHANGE_PERIOD, Landscape
from ...tasks.synthetic_data import write_synthetic_pair, write_synthetic_series
from ..framework import display, parameters
from ..framework.base import PREPARE_GROUP, Algorithm, AlgorithmJob, AlgorithmResults
from ..framework.display import LayerRole
from ..framework.inputs import AlgorithmInputs
from ..framework.outputs import AlgorithmOutputs

_SIZE_LIMITS = (16, 200_000)  # Of the width and the height, in pixels
_IMAGE_STYLE = display.true_colour_style((1, 2, 3), maximum=2300)  # A fixed stretch keeps the dates comparable.


class SyntheticPairAlgorithm(Algorithm):
    """Writes a synthetic image pair and time series, with their true change."""

    identifier = "sample"
    title = tr("Create synthetic sample data")
    toolbox_group = PREPARE_GROUP
    manual_page = "tutorial"
    keywords = tr("example,demo,test,tutorial")
    help_paragraphs = (
        tr("Creates a before and an after image of a synthetic landscape, for trying the detectors."),
        tr(
            "Between the dates a town grows, a road is built, forest is cleared and burnt, and a river floods. The "
            "illumination differs and both images contain noise. They have 10 m pixels, and red, green, blue, "
            "near-infrared and two short-wave infrared bands."
        ),
        tr("To try 'Time-series change detection', also create the output 'Sample series'."),
    )

    def define_parameters(self) -> list[Any]:
        size_help = tr("A larger scene contains more towns and rivers.")
        seed_help = tr("Each seed gives a different landscape.")
        truth_help = tr("The reference change map, for accuracy assessment.")
        series_help = tr("The same landscape in 160 x 160 pixels, monthly from 2019 to 2024. Change begins in 2022.")
        dates_help = tr("The true date of change of each pixel in the series, as YYYYMMDD, or 0.")
        return [
            parameters.number("WIDTH", tr("Width (pixels)"), size_help, 640, _SIZE_LIMITS),
            parameters.number("HEIGHT", tr("Height (pixels)"), size_help, 640, _SIZE_LIMITS),
            *parameters.advanced(parameters.number("SEED", tr("Random seed"), seed_help, 0, (0, 10**6))),
            parameters.raster_output("BEFORE", tr("Sample before"), tr("The earlier synthetic image.")),
            parameters.raster_output("AFTER", tr("Sample after"), tr("The later synthetic image.")),
            parameters.raster_output("TRUTH", tr("True change"), truth_help, optional=True, by_default=True),
            parameters.raster_output("SERIES", tr("Sample series"), series_help, optional=True),
            parameters.raster_output("SERIES_TRUTH", tr("True dates of change"), dates_help, optional=True),
        ]

    def create_job(self, inputs: AlgorithmInputs) -> AlgorithmJob:
        shape = inputs.parameter_as("Int", "HEIGHT"), inputs.parameter_as("Int", "WIDTH")
        landscape = Landscape(shape, inputs.parameter_as("Int", "SEED"))

        def job(runner: Runner, outputs: AlgorithmOutputs) -> AlgorithmResults:
            path = outputs.staged_path
            write_synthetic_pair(landscape, path("BEFORE"), path("AFTER"), path("TRUTH"), runner)
            write_synthetic_series(landscape.seed, path("SERIES"), path("SERIES_TRUTH"), runner)
            for name in "AFTER", "BEFORE", "SERIES":
                outputs.set_display(name, LayerRole.IMAGE, _IMAGE_STYLE)
            outputs.set_display("SERIES_TRUTH", LayerRole.AUXILIARY, display.date_style(date_legend(CHANGE_PERIOD)))
            outputs.set_display("TRUTH", LayerRole.AUXILIARY, display.class_style(change_legend()))
            return {}

        return job
