"""Defines `changemap:vegetationloss`: vegetation loss."""

from __future__ import annotations

from ...core.base.messages import tr
from ...core.metadata.bands import Role
from ...core.methods.events.detectors import VegetationLoss
from ..framework.detector import EventDetectorAlgorithm, detector_help


class VegetationLossAlgorithm(EventDetectorAlgorithm):
    """Exposes the method `VegetationLoss` in the Processing Toolbox."""

    identifier = "vegetationloss"
    title = tr("Vegetation loss")
    manual_page = "methods#fire-flood-and-vegetation-loss"
    keywords = tr("deforestation,forest loss,clearing,logging,ndvi")
    help_paragraphs = detector_help(
        tr("Maps where forest was cleared or has died, with no thresholds to set."),
        best_for=tr(
            "images from the same season, with red, near-infrared and short-wave infrared bands. It is less reliable "
            "with only the first two, or with an index such as NDVI or NDMI."
        ),
        limitations=tr(
            "thinning, and clearings that have regrown. Without reflectance in short-wave infrared, a harvest can "
            "count as a loss."
        ),
        reference=tr("none. This is ChangeMap's own method."),
    )
    method = VegetationLoss
    roles = Role.NIR, Role.RED, Role.SWIR_1
