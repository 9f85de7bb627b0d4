"""Defines `changemap:burn`: burnt area and burn severity."""

from __future__ import annotations

from typing import Any

from ...core.base.messages import tr
from ...core.metadata.bands import Role
from ...core.methods.events.detectors import Burn
from ..framework import parameters
from ..framework.detector import EventDetectorAlgorithm, MethodParameter, detector_help

_THRESHOLD_HELP = tr("A burnt pixel has this severity from this dNBR on. It does not alter the burnt area.")
_THRESHOLD_LABELS = {
    "low_dnbr": tr("dNBR threshold of low severity"),
    "moderate_low_dnbr": tr("dNBR threshold of moderate-low severity"),
    "moderate_high_dnbr": tr("dNBR threshold of moderate-high severity"),
    "high_dnbr": tr("dNBR threshold of high severity"),
}


class BurnAlgorithm(EventDetectorAlgorithm):
    """Exposes the method `Burn` in the Processing Toolbox."""

    identifier = "burn"
    title = tr("Burnt area")
    manual_page = "methods#fire-flood-and-vegetation-loss"
    keywords = tr("fire,wildfire,burn scar,dnbr,nbr,severity")
    help_paragraphs = detector_help(
        tr("Maps burnt area and burn severity from two optical images, with a pretrained neural network."),
        best_for=tr(
            "Sentinel-2 and Landsat products from shortly before and after a fire, and other images with near-infrared "
            "and short-wave infrared bands."
        ),
        limitations=tr(
            "low-severity burns, and dark, freshly ploughed fields. It is much less reliable without short-wave "
            "infrared."
        ),
        reference=tr(
            'none for the burnt area. Severity follows the dNBR classes of Key and Benson, "Landscape assessment".'
        ),
    )
    method = Burn
    method_parameters = {
        **EventDetectorAlgorithm.method_parameters,
        **{
            name: MethodParameter(label, _THRESHOLD_HELP, is_optional=True) for name, label in _THRESHOLD_LABELS.items()
        },
    }
    roles = Role.NIR, Role.SWIR_2, Role.RED
    classes_output = "SEVERITY"
    measure_output = "DNBR"
    class_area_outputs = {1: "VERY_LOW_HA", 2: "LOW_HA", 3: "MODERATE_LOW_HA", 4: "MODERATE_HIGH_HA", 5: "HIGH_HA"}

    def extra_outputs(self) -> list[Any]:
        severity = tr("0 outside the burnt area, and 1 (very low) to 5 (high) inside it. Requires reflectance.")
        dnbr = tr(
            "The fall in the normalised burn ratio, (NIR - SWIR) / (NIR + SWIR). Higher means more severely burnt. "
            "Without short-wave infrared, it holds the fall in NDVI."
        )
        return [
            parameters.raster_output("SEVERITY", tr("Burn severity"), severity, optional=True, by_default=True),
            parameters.raster_output("DNBR", tr("dNBR"), dnbr, optional=True),
        ]
