"""Defines `changemap:coregister`: image-to-image co-registration."""

from __future__ import annotations

from typing import Any

from qgis.core import QgsProcessingOutputBoolean, QgsProcessingOutputNumber

from ...core.base.messages import tr
from ...core.base.runner import Runner
from ...tasks.image_export import tie_point_rows, write_coregistered
from ..framework import parameters
from ..framework.base import PREPARE_GROUP, Algorithm, AlgorithmJob, AlgorithmResults
from ..framework.inputs import AlgorithmInputs
from ..framework.outputs import WKB_POINT, AlgorithmOutputs

_COLUMNS = {"shift_x": float, "shift_y": float, "residual": float, "used": int}


class CoregisterAlgorithm(Algorithm):
    """Writes the after image aligned to the before image, and the tie points."""

    identifier = "coregister"
    title = tr("Co-register images")
    toolbox_group = PREPARE_GROUP
    manual_page = "inputs#grids-and-co-registration"
    keywords = tr("coregister,registration,align,shift,offset")
    help_paragraphs = (
        tr("Measures the misregistration between two images, and aligns the after image to the before image."),
        tr(
            "It corrects a shift of up to a fifth of the scene, a few degrees of rotation, a few percent of scale and "
            "a smooth distortion, with the simplest transformation that the tie points support. It is robust to real "
            "change, cloud and water. It cannot correct the relief displacement of tall buildings."
        ),
    )

    def define_parameters(self) -> list[Any]:
        output_help = tr("The after image on the grid of the before image, as floating-point values.")
        return [
            *parameters.image_pair(),
            parameters.imagery(),
            parameters.mask(),
            *parameters.bands(),
            *parameters.advanced_input_options(),
            parameters.raster_output("OUTPUT", tr("Co-registered after image"), output_help),
            parameters.features_output(
                "TIE_POINTS",
                tr("Tie points"),
                tr("One point per matched window, with its shift and residual in pixels, and whether it was used."),
                parameters.POINT_SOURCE,
                optional=True,
                by_default=False,
            ),
            QgsProcessingOutputNumber("RESIDUAL", tr("Median residual of the tie points (pixels)")),
            QgsProcessingOutputNumber("SHIFT_X", tr("Shift of the after image to the right (pixels)")),
            QgsProcessingOutputNumber("SHIFT_Y", tr("Shift of the after image downwards (pixels)")),
            QgsProcessingOutputBoolean("APPLIED", tr("Whether the shift was corrected")),
        ]

    def create_job(self, inputs: AlgorithmInputs) -> AlgorithmJob:
        pair = inputs.pair()
        crs = inputs.footprint("BEFORE").crs

        def job(runner: Runner, outputs: AlgorithmOutputs) -> AlgorithmResults:
            registration, grid = write_coregistered(pair, outputs.staged_path("OUTPUT"), runner)
            outputs.write_features("TIE_POINTS", _COLUMNS, tie_point_rows(registration, grid), crs, WKB_POINT)
            fit = registration.fit
            shift_y, shift_x = fit.warp.centre_shift.tolist() if fit else (None, None)
            return {
                "SHIFT_X": shift_x,
                "SHIFT_Y": shift_y,
                "APPLIED": bool(registration.warp),
                "RESIDUAL": fit.median_residual if fit else None,
            }

        return job
