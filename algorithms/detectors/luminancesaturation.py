"""Defines `changemap:luminancesaturation`: change in luminance and saturation."""

from __future__ import annotations

from typing import Any

from ...core.base.messages import tr
from ...core.methods.luminancesaturation import LuminanceSaturation
from ..framework import parameters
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
    """Exposes the method `LuminanceSaturation` in the Processing Toolbox."""

    identifier = "luminancesaturation"
    title = tr("Luminance and saturation")
    toolbox_group = DETECT_GROUP
    manual_page = "methods#luminance-and-saturation"
    keywords = tr("hsl,colour,color,rgb,urban,ye,chen")
    help_paragraphs = detector_help(
        tr(
            "Finds the pixels whose luminance and colour saturation have both changed, from the red, green and blue "
            "bands."
        ),
        best_for=tr(
            "construction and land clearing in true-colour images, where a change of brightness alone or of colour "
            "alone should be ignored."
        ),
        limitations=tr(
            "change from one grey to another, such as a new roof on bare soil. It cannot use infrared bands or SAR."
        ),
        reference=YE_CITATION,
    )
    method = LuminanceSaturation
    method_parameters = {
        "beta": BETA_PARAMETER,
        "saturation_scale": MethodParameter(
            tr("Saturation threshold factor"),
            tr(
                "Lower values require less change in saturation. The paper uses 1. Near 0.25 more change is found, but "
                "luminance then decides almost alone, and differences in illumination appear as change."
            ),
        ),
        "literal": LITERAL_PARAMETER,
    }

    def band_parameters(self) -> list[Any]:
        help_text = tr(
            "If not set, the bands named or tagged red, green and blue are used, or otherwise bands 1, 2 and 3."
        )
        colours = ("RED", tr("Red band")), ("GREEN", tr("Green band")), ("BLUE", tr("Blue band"))
        return [
            *(parameters.band(name, label, help_text, "BEFORE") for name, label in colours),
            *parameters.advanced(parameters.after_bands()),
        ]

    def extra_outputs(self) -> list[Any]:
        help_text = tr("3 times the class of luminance, plus that of saturation. Each is 0 same, 1 lower or 2 higher.")
        return [parameters.raster_output("CLASSES", tr("Luminance and saturation classes"), help_text, optional=True)]
