"""changemap:coregister"""

from __future__ import annotations

from typing import Any

from qgis.core import QgsProcessingOutputBoolean, QgsProcessingOutputNumber

from ...core.base.messages import tr
from ...core.base.runner import Runner
from ...tasks.matching import coregister, tie_point_rows
from ..framework import parameters, widgets
from ..framework.base import PREPARE, Algorithm, Job, Results
from ..framework.inputs import Inputs
from ..framework.outputs import POINT, Outputs

_COLUMNS = {"shift_x": float, "shift_y": float, "residual": float, "used": int}


class CoregisterAlgorithm(Algorithm):
    identifier = "coregister"
    title = tr("Co-register two dates")
    toolbox_group = PREPARE
    keywords = tr("coregister,registration,align,shift,offset")
    paragraphs = (
        tr("Measures how the after image lies against the before image, and writes it moved into place."),
        tr(
            "It corrects a shift of up to a fifth of the scene, a few degrees of rotation, a few percent of scale and "
            "a smooth bend, with the simplest model that its tie points support. Real change, cloud and water do not "
            "mislead it. It cannot correct the lean of tall buildings."
        ),
    )

    def define(self) -> list[Any]:
        text = tr("The after image on the before image's grid, as floating-point values.")
        return [
            *parameters.images(),
            parameters.imagery(),
            parameters.mask(),
            *parameters.bands(),
            *parameters.limits(),
            widgets.raster_output("OUTPUT", tr("Co-registered after image"), text),
            widgets.features_output(
                "TIE_POINTS",
                tr("Tie points"),
                tr("Each matched window, with its shift and the model's residual in pixels, and whether it was used."),
                widgets.POINTS,
                optional=True,
                by_default=False,
            ),
            QgsProcessingOutputNumber("RESIDUAL", tr("Median residual of the tie points, in pixels")),
            QgsProcessingOutputNumber("SHIFT_X", tr("Shift of the after image to the right, in pixels")),
            QgsProcessingOutputNumber("SHIFT_Y", tr("Shift of the after image downwards, in pixels")),
            QgsProcessingOutputBoolean("APPLIED", tr("Whether the shift was removed")),
        ]

    def plan(self, inputs: Inputs) -> Job:
        pair, crs = inputs.pair(), inputs.footprint("BEFORE").crs

        def job(runner: Runner, outputs: Outputs) -> Results:
            registration, grid = coregister(pair, outputs.path("OUTPUT"), runner)
            outputs.write_features("TIE_POINTS", _COLUMNS, tie_point_rows(registration, grid), crs, POINT)
            fit = registration.fit
            y, x = fit.warp.middle.tolist() if fit else (None, None)
            return {"SHIFT_X": x, "SHIFT_Y": y, "APPLIED": bool(registration.warp), "RESIDUAL": fit and fit.error}

        return job
