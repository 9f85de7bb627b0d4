"""changemap:burn"""

from __future__ import annotations

from typing import Any

from ...core.base.bands import Role
from ...core.base.messages import tr
from ...core.methods.events import Burn
from ..framework import widgets
from ..framework.detector import about
from .event import EventDetector


class BurnAlgorithm(EventDetector):
    identifier = "burn"
    title = tr("Burnt area")
    keywords = tr("fire,wildfire,burn scar,dnbr,nbr,severity")
    paragraphs = about(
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
    class_results = {1: "VERY_LOW_HA", 2: "LOW_HA", 3: "MODERATE_LOW_HA", 4: "MODERATE_HIGH_HA", 5: "HIGH_HA"}

    def further_outputs(self) -> list[Any]:
        severity = tr("0 outside the burn, and 1 (very low) to 5 (high) within. It needs reflectance.")
        dnbr = tr("The normalised burn ratio before, less that after.")
        return [
            widgets.raster_output("SEVERITY", tr("Burn severity"), severity, optional=True),
            widgets.raster_output("DNBR", tr("dNBR"), dnbr, optional=True),
        ]
