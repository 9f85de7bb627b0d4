"""changemap:luminancesaturation"""

from __future__ import annotations

from typing import Any

from ...core.base.messages import tr
from ...core.methods.luminancesaturation import LuminanceSaturation
from ..framework import parameters
from ..framework import parameters as widgets
from ..framework.base import DETECT_GROUP
from ..framework.detector import (
    BETA_PARAMETER,
    LITERAL_PARAMETER,
    YE_CITATION,
    DetectorAlgorithm,
    MethodParameter,
    detector_help,
)


class LuminanceSaturationAlgorithm(DetectorAlgorithm):
    identifier = "luminancesaturation"
    title = tr("Luminance and saturation")
    toolbox_group = DETECT_GROUP
    keywords = tr("hsl,colour,color,rgb,urban,ye,chen")
    help_paragraphs = detector_help(
        tr("Finds the pixels whose luminance and colour saturation have both changed, in red, green and blue."),
        suits=tr(
            "building and clearing in true-colour images, where changes of brightness alone or of colour alone "
            "should be ignored."
        ),
        misses=tr(
            "grey turning into another grey, such as a roof on bare ground. It cannot use infrared bands or SAR."
        ),
        follows=YE_CITATION,
    )
    method = LuminanceSaturation
    method_parameters = {
        "beta": BETA_PARAMETER,
        "saturation_scale": MethodParameter(
            tr("Scale of saturation's thresholds"),
            tr(
                "Lower values ask for less change of saturation. The paper uses 1. Near 0.25 more change is found, "
                "but luminance then decides almost alone, and lighting shows as change."
            ),
        ),
        "literal": LITERAL_PARAMETER,
    }

    def band_parameters(self) -> list[Any]:
        text = tr("Leave unset for the bands named or tagged red, green and blue, or without those bands 1, 2 and 3.")
        colours = ("RED", tr("Red band")), ("GREEN", tr("Green band")), ("BLUE", tr("Blue band"))
        return [
            *(widgets.band(name, label, text, "BEFORE") for name, label in colours),
            *widgets.advanced(parameters.after_bands()),
        ]

    def extra_outputs(self) -> list[Any]:
        text = tr("The nine combinations of luminance and saturation staying, falling or rising.")
        return [widgets.raster_output("CLASSES", tr("Luminance and saturation classes"), text, optional=True)]
