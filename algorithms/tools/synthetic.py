"""changemap:sample, which draws the synthetic pair."""

from __future__ import annotations

from typing import Any

from ...core.base.messages import tr
from ...core.base.runner import Runner
from ...core.synthetic import CHANGE_PERIOD, Landscape
from ...tasks.legends import change_legend, date_legend
from ...tasks.synthetic_data import write_synthetic_pair, write_synthetic_series
from ..framework import display, parameters
from ..framework.base import PREPARE_GROUP, Algorithm, AlgorithmJob, AlgorithmResults
from ..framework.display import LayerRole
from ..framework.inputs import AlgorithmInputs
from ..framework.outputs import AlgorithmOutputs

_SIDES = (16, 200_000)
_ONE_STRETCH = display.true_colour_style((1, 2, 3), white=2300)


class SyntheticPairAlgorithm(Algorithm):
    identifier = "sample"
    title = tr("Create a synthetic sample pair")
    toolbox_group = PREPARE_GROUP
    keywords = tr("example,demo,test,tutorial")
    help_paragraphs = (
        tr("Draws a before and an after image of an invented landscape, to try the detectors on."),
        tr(
            "Between the dates a town grows, a road is built, forest is cleared and burnt, and a river floods. "
            "The light differs and both images have noise. They have 10 m pixels of red, green, blue, near infrared "
            "and two short-wave infrared bands."
        ),
        tr("To try 'Date change in a series of images', also choose the output 'Sample series'."),
    )

    def define_parameters(self) -> list[Any]:
        truth = parameters.raster_output(
            "TRUTH", tr("True change"), tr("What really changed, to assess accuracy."), optional=True, by_default=True
        )
        series = tr("The same land in 160 x 160 pixels, monthly from 2019 to 2024. It changes from 2022 on.")
        true_dates = tr("When each pixel of the series really changed, as YYYYMMDD, or 0.")
        return [
            parameters.number(
                "WIDTH", tr("Width in pixels"), tr("A larger scene holds more towns and rivers."), 640, _SIDES
            ),
            parameters.number(
                "HEIGHT", tr("Height in pixels"), tr("A larger scene holds more towns and rivers."), 640, _SIDES
            ),
            *parameters.advanced(
                parameters.number("SEED", tr("Seed"), tr("Each seed gives its own landscape."), 0, (0, 10**6))
            ),
            parameters.raster_output("BEFORE", tr("Sample before"), tr("The earlier synthetic image.")),
            parameters.raster_output("AFTER", tr("Sample after"), tr("The later synthetic image.")),
            truth,
            parameters.raster_output("SERIES", tr("Sample series"), series, optional=True),
            parameters.raster_output("SERIES_TRUTH", tr("True dates of change"), true_dates, optional=True),
        ]

    def create_job(self, inputs: AlgorithmInputs) -> AlgorithmJob:
        landscape = Landscape(
            (inputs.parameter_as("Int", "HEIGHT"), inputs.parameter_as("Int", "WIDTH")),
            inputs.parameter_as("Int", "SEED"),
        )

        def job(runner: Runner, outputs: AlgorithmOutputs) -> AlgorithmResults:
            write_synthetic_pair(
                landscape,
                outputs.staged_path("BEFORE"),
                outputs.staged_path("AFTER"),
                outputs.staged_path("TRUTH"),
                runner,
            )
            write_synthetic_series(
                landscape.seed, outputs.staged_path("SERIES"), outputs.staged_path("SERIES_TRUTH"), runner
            )
            for name in "AFTER", "BEFORE", "SERIES":
                outputs.set_display(name, LayerRole.IMAGE, _ONE_STRETCH)
            outputs.set_display("SERIES_TRUTH", LayerRole.AUXILIARY, display.date_style(date_legend(CHANGE_PERIOD)))
            outputs.set_display("TRUTH", LayerRole.AUXILIARY, display.class_style(change_legend()))
            return {}

        return job
