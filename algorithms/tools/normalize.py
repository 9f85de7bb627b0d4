"""Defines `changemap:normalize`: relative radiometric normalisation."""

from __future__ import annotations

from typing import Any

from ...core.base.messages import tr
from ...core.base.runner import Runner
from ...tasks.image_export import write_normalised
from ..framework import parameters
from ..framework.base import PREPARE_GROUP, Algorithm, AlgorithmJob, AlgorithmResults
from ..framework.inputs import AlgorithmInputs
from ..framework.outputs import AlgorithmOutputs


class NormalizeAlgorithm(Algorithm):
    """Writes the after image normalised to the before image."""

    identifier = "normalize"
    title = tr("Radiometric normalisation")
    toolbox_group = PREPARE_GROUP
    manual_page = "inputs#radiometric-normalisation"
    keywords = tr("match brightness,normalize,normalise,normalization,histogram matching,regression,pif")
    help_paragraphs = (
        tr("Matches the brightness and scaling of the after image to those of the before image."),
        tr(
            "The correction is estimated from pseudo-invariant (unchanged) pixels, subject to the mask, area of "
            "interest and extent, and is applied to the whole after image. The detectors do this themselves; use it "
            "for mosaics, figures or other tools."
        ),
    )

    def define_parameters(self) -> list[Any]:
        output_help = tr("The after image on its own grid, as floating-point values in the units of the before image.")
        return [
            *parameters.image_pair(),
            parameters.imagery(),
            parameters.normalize(),
            parameters.mask(),
            *parameters.bands(),
            *parameters.advanced_input_options(),
            parameters.raster_output("OUTPUT", tr("Normalised after image"), output_help),
        ]

    def create_job(self, inputs: AlgorithmInputs) -> AlgorithmJob:
        pair = inputs.pair()
        options = inputs.options()

        def job(runner: Runner, outputs: AlgorithmOutputs) -> AlgorithmResults:
            write_normalised(pair, options, outputs.staged_path("OUTPUT"), runner)
            return {}

        return job
