"""Defines `changemap:flood`: flood extent."""

from __future__ import annotations

from typing import Any

from ...core.base.messages import tr
from ...core.metadata.bands import Role
from ...core.methods.events.detectors import Flood
from ..framework import parameters
from ..framework.detector import EventDetectorAlgorithm, detector_help


class FloodAlgorithm(EventDetectorAlgorithm):
    """Exposes the method `Flood` in the Processing Toolbox."""

    identifier = "flood"
    title = tr("Flood extent")
    manual_page = "methods#fire-flood-and-vegetation-loss"
    keywords = tr("inundation,water,sentinel-1,sar,ndwi")
    help_paragraphs = detector_help(
        tr("Maps new open water between two optical or two SAR images, with a pretrained neural network."),
        best_for=tr("open flood water, in SAR images of any scaling or in optical images with a near-infrared band."),
        limitations=tr(
            "water under trees or between buildings. Deep shadow can be mistaken for a flood. In SAR, so can a sea "
            "that strong wind made as bright as land in the before image."
        ),
        reference=tr("none. This is ChangeMap's own method."),
    )
    method = Flood
    roles = Role.NIR, Role.SWIR_1, Role.GREEN
    class_area_outputs = {1: "LASTING_WATER_HA", 2: "NEW_WATER_HA", 3: "GONE_WATER_HA"}

    def extra_outputs(self) -> list[Any]:
        help_text = tr("0 dry, 1 permanent water, 2 flooded, 3 receded water.")
        return [parameters.raster_output("CLASSES", tr("Water classes"), help_text, optional=True, by_default=True)]
