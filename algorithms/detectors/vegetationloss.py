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
    keywords = tr("deforestation,forest loss,clearing,logging,ndvi")
    help_paragraphs = detector_help(
        tr("Maps where forest or other dense vegetation was cleared, with no thresholds to set."),
        best_for=tr(
            "images from the same season, with red, near-infrared and short-wave infrared bands. It is less reliable "
            "with only the first two, or with an index such as NDVI."
        ),
        limitations=tr(
            "thinning, and clearings that have regrown. A harvest can count as a loss. The real clearings in its "
            "training data all lie in tropical forest."
        ),
        reference=tr("none. This is ChangeMap's own method."),
    )
    method = VegetationLoss
    roles = Role.NIR, Role.RED, Role.SWIR_1
