"""changemap:flood"""

from __future__ import annotations

from typing import Any

from ...core.base.messages import tr
from ...core.metadata.bands import Role
from ...core.methods.events.detectors import Flood
from ..framework import parameters
from ..framework.detector import EventDetectorAlgorithm, detector_help


class FloodAlgorithm(EventDetectorAlgorithm):
    identifier = "flood"
    title = tr("Flood")
    keywords = tr("inundation,water,sentinel-1,sar,ndwi")
    help_paragraphs = detector_help(
        tr("Maps new water between two optical or two radar images, with nothing to type."),
        suits=tr("open flood water, in radar of any scale or in optical images with near infrared."),
        misses=tr(
            "water under trees or between buildings. Deep shadow can pass for a flood, and so can, in radar, a sea "
            "that a gale made as bright as land on the earlier date."
        ),
        follows=tr("no paper. It is ChangeMap's own method."),
    )
    method = Flood
    roles = Role.NIR, Role.SWIR_1, Role.GREEN
    class_area_outputs = {1: "LASTING_WATER_HA", 2: "NEW_WATER_HA", 3: "GONE_WATER_HA"}

    def extra_outputs(self) -> list[Any]:
        text = tr("0 dry, 1 lasting water, 2 new water, 3 water that has gone.")
        return [parameters.raster_output("CLASSES", tr("Water classes"), text, optional=True)]
