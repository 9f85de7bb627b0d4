"""changemap:normalize"""

from __future__ import annotations

from typing import Any

from ...core.base.messages import tr
from ...core.base.runner import Runner
from ...tasks.image_export import write_normalised
from ..framework import parameters
from ..framework import parameters as widgets
from ..framework.base import PREPARE_GROUP, Algorithm, AlgorithmJob, AlgorithmResults
from ..framework.inputs import AlgorithmInputs
from ..framework.outputs import AlgorithmOutputs


class NormalizeAlgorithm(Algorithm):
    identifier = "normalize"
    title = tr("Match brightness between two dates")
    toolbox_group = PREPARE_GROUP
    keywords = tr("radiometric,normalize,normalise,normalization,histogram matching,regression")
    help_paragraphs = (
        tr("Gives the after image the brightness and value scale of the before image (radiometric normalisation)."),
        tr(
            "The match is measured on pixels that did not change, within the mask, area and extent, and applied to the "
            "whole after image. The detectors do this by themselves; use it for mosaics, figures or other tools."
        ),
    )

    def define_parameters(self) -> list[Any]:
        text = tr("The after image on its own grid, as floating-point values in the before image's units.")
        return [
            *parameters.image_pair(),
            parameters.imagery(),
            parameters.normalize(),
            parameters.mask(),
            *parameters.bands(),
            *parameters.advanced_input_options(),
            widgets.raster_output("OUTPUT", tr("Matched after image"), text),
        ]

    def create_job(self, inputs: AlgorithmInputs) -> AlgorithmJob:
        pair, options = inputs.pair(), inputs.options()

        def job(runner: Runner, outputs: AlgorithmOutputs) -> AlgorithmResults:
            write_normalised(pair, options, outputs.staged_path("OUTPUT"), runner)
            return {}

        return job
