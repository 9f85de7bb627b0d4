"""changemap:coregister"""

from __future__ import annotations

from typing import Any

from qgis.core import QgsProcessingOutputBoolean, QgsProcessingOutputNumber

from ...core.base.messages import tr
from ...core.base.runner import Runner
from ...tasks.image_export import tie_point_rows, write_coregistered
from ..framework import parameters
from ..framework import parameters as widgets
from ..framework.base import PREPARE_GROUP, Algorithm, AlgorithmJob, AlgorithmResults
from ..framework.inputs import AlgorithmInputs
from ..framework.outputs import WKB_POINT, AlgorithmOutputs

_COLUMNS = {"shift_x": float, "shift_y": float, "residual": float, "used": int}


class CoregisterAlgorithm(Algorithm):
    identifier = "coregister"
    title = tr("Co-register two dates")
    toolbox_group = PREPARE_GROUP
    keywords = tr("coregister,registration,align,shift,offset")
    help_paragraphs = (
        tr("Measures how the after image lies against the before image, and writes it moved into place."),
        tr(
            "It corrects a shift of up to a fifth of the scene, a few degrees of rotation, a few percent of scale and "
            "a smooth bend, with the simplest model that its tie points support. Real change, cloud and water do not "
            "mislead it. It cannot correct the lean of tall buildings."
        ),
    )

    def define_parameters(self) -> list[Any]:
        text = tr("The after image on the before image's grid, as floating-point values.")
        return [
            *parameters.image_pair(),
            parameters.imagery(),
            parameters.mask(),
            *parameters.bands(),
            *parameters.advanced_input_options(),
            widgets.raster_output("OUTPUT", tr("Co-registered after image"), text),
            widgets.features_output(
                "TIE_POINTS",
                tr("Tie points"),
                tr("Each matched window, with its shift and the model's residual in pixels, and whether it was used."),
                widgets.POINT_SOURCE,
                optional=True,
                by_default=False,
            ),
            QgsProcessingOutputNumber("RESIDUAL", tr("Median residual of the tie points, in pixels")),
            QgsProcessingOutputNumber("SHIFT_X", tr("Shift of the after image to the right, in pixels")),
            QgsProcessingOutputNumber("SHIFT_Y", tr("Shift of the after image downwards, in pixels")),
            QgsProcessingOutputBoolean("APPLIED", tr("Whether the shift was removed")),
        ]

    def create_job(self, inputs: AlgorithmInputs) -> AlgorithmJob:
        pair, crs = inputs.pair(), inputs.footprint("BEFORE").crs

        def job(runner: Runner, outputs: AlgorithmOutputs) -> AlgorithmResults:
            registration, grid = write_coregistered(pair, outputs.staged_path("OUTPUT"), runner)
            outputs.write_features("TIE_POINTS", _COLUMNS, tie_point_rows(registration, grid), crs, WKB_POINT)
            fit = registration.fit
            y, x = fit.warp.centre_shift.tolist() if fit else (None, None)
            return {
                "SHIFT_X": x,
                "SHIFT_Y": y,
                "APPLIED": bool(registration.warp),
                "RESIDUAL": fit and fit.median_residual,
            }

        return job
