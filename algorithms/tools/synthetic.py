"""changemap:sample, which draws the synthetic pair."""

from __future__ import annotations

from typing import Any

from ...core.base.messages import tr
from ...core.base.runner import Runner
from ...core.series.legend import date_classes
from ...core.synthetic import Landscape
from ...core.synthetic_series import YEARS_OF_CHANGE
from ...tasks.legends import change_legend
from ...tasks.synthetic import write_landscape, write_series
from ..framework import styles, widgets
from ..framework.base import PREPARE, Algorithm, Job, Results
from ..framework.inputs import Inputs
from ..framework.loading import Level
from ..framework.outputs import Outputs

_SIDES = (16, 200_000)
_ONE_STRETCH = styles.true_colour((1, 2, 3), white=2300)


class SyntheticPairAlgorithm(Algorithm):
    identifier = "sample"
    title = tr("Create a synthetic sample pair")
    toolbox_group = PREPARE
    keywords = tr("example,demo,test,tutorial")
    paragraphs = (
        tr("Draws a before and an after image of an invented landscape, to try the detectors on."),
        tr(
            "Between the dates a town grows, a road is built, forest is cleared and burnt, and a river floods. "
            "The light differs and both images have noise. They have 10 m pixels of red, green, blue, near infrared "
            "and two short-wave infrared bands."
        ),
        tr("To try 'Date change in a series of images', also choose the output 'Sample series'."),
    )

    def define(self) -> list[Any]:
        truth = widgets.raster_output(
            "TRUTH", tr("True change"), tr("What really changed, to assess accuracy."), optional=True, by_default=True
        )
        series = tr("The same land in 160 x 160 pixels, monthly from 2019 to 2024. It changes from 2022 on.")
        true_dates = tr("When each pixel of the series really changed, as YYYYMMDD, or 0.")
        return [
            widgets.number(
                "WIDTH", tr("Width in pixels"), tr("A larger scene holds more towns and rivers."), 640, _SIDES
            ),
            widgets.number(
                "HEIGHT", tr("Height in pixels"), tr("A larger scene holds more towns and rivers."), 640, _SIDES
            ),
            *widgets.advanced(
                widgets.number("SEED", tr("Seed"), tr("Each seed gives its own landscape."), 0, (0, 10**6))
            ),
            widgets.raster_output("BEFORE", tr("Sample before"), tr("The earlier synthetic image.")),
            widgets.raster_output("AFTER", tr("Sample after"), tr("The later synthetic image.")),
            truth,
            widgets.raster_output("SERIES", tr("Sample series"), series, optional=True),
            widgets.raster_output("SERIES_TRUTH", tr("True dates of change"), true_dates, optional=True),
        ]

    def plan(self, inputs: Inputs) -> Job:
        landscape = Landscape((inputs.get("Int", "HEIGHT"), inputs.get("Int", "WIDTH")), inputs.get("Int", "SEED"))

        def job(runner: Runner, outputs: Outputs) -> Results:
            write_landscape(landscape, outputs.path("BEFORE"), outputs.path("AFTER"), outputs.path("TRUTH"), runner)
            write_series(landscape.seed, outputs.path("SERIES"), outputs.path("SERIES_TRUTH"), runner)
            for name in "AFTER", "BEFORE", "SERIES":
                outputs.show(name, Level.IMAGE, _ONE_STRETCH)
            outputs.show("SERIES_TRUTH", Level.EXTRA, styles.dates(date_classes(YEARS_OF_CHANGE)))
            outputs.show("TRUTH", Level.EXTRA, styles.classes(change_legend()))
            return {}

        return job
