"""changemap:burn"""

from __future__ import annotations

from typing import Any

from ...core.base.messages import tr
from ...core.metadata.bands import Role
from ...core.methods.events.detectors import Burn
from ..framework import parameters
from ..framework.detector import EventDetectorAlgorithm, detector_help


class BurnAlgorithm(EventDetectorAlgorithm):
    identifier = "burn"
    title = tr("Burnt area")
    keywords = tr("fire,wildfire,burn scar,dnbr,nbr,severity")
    help_paragraphs = detector_help(
        tr("Maps what burnt between two optical images, and how severely, with nothing to type."),
        suits=tr(
            "Sentinel-2 and Landsat downloads from shortly before and after a fire, and other images with near and "
            "short-wave infrared."
        ),
        misses=tr("faint burns, and fields that were ploughed dark. Without short-wave infrared it is much less sure."),
        follows=tr("no paper for the outline. Severity is the dNBR classes of Key and Benson's Landscape assessment."),
    )
    method = Burn
    roles = Role.NIR, Role.SWIR_2, Role.RED
    classes_output, measure_output = "SEVERITY", "DNBR"
    class_area_outputs = {1: "VERY_LOW_HA", 2: "LOW_HA", 3: "MODERATE_LOW_HA", 4: "MODERATE_HIGH_HA", 5: "HIGH_HA"}

    def extra_outputs(self) -> list[Any]:
        severity = tr("0 outside the burn, and 1 (very low) to 5 (high) within. It needs reflectance.")
        dnbr = tr("The normalised burn ratio before, less that after.")
        return [
            parameters.raster_output("SEVERITY", tr("Burn severity"), severity, optional=True),
            parameters.raster_output("DNBR", tr("dNBR"), dnbr, optional=True),
        ]
