"""changemap:normalize"""

from __future__ import annotations

from typing import Any

from ...core.base.messages import tr
from ...core.base.runner import Runner
from ...tasks.matching import normalize
from ..framework import parameters, widgets
from ..framework.base import PREPARE, Algorithm, Job, Results
from ..framework.inputs import Inputs
from ..framework.outputs import Outputs


class NormalizeAlgorithm(Algorithm):
    identifier = "normalize"
    title = tr("Match brightness between two dates")
    toolbox_group = PREPARE
    keywords = tr("radiometric,normalize,normalise,normalization,histogram matching,regression")
    paragraphs = (
        tr("Gives the after image the brightness and value scale of the before image (radiometric normalisation)."),
        tr(
            "The match is measured on pixels that did not change, within the mask, area and extent, and applied to the "
            "whole after image. The detectors do this by themselves; use it for mosaics, figures or other tools."
        ),
    )

    def define(self) -> list[Any]:
        text = tr("The after image on its own grid, as floating-point values in the before image's units.")
        return [
            *parameters.images(),
            parameters.imagery(),
            parameters.normalize(),
            parameters.mask(),
            *parameters.bands(),
            *parameters.limits(),
            widgets.raster_output("OUTPUT", tr("Matched after image"), text),
        ]

    def plan(self, inputs: Inputs) -> Job:
        pair, options = inputs.pair(), inputs.options()

        def job(runner: Runner, outputs: Outputs) -> Results:
            normalize(pair, options, outputs.path("OUTPUT"), runner)
            return {}

        return job
