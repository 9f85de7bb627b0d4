"""changemap:vegetationloss"""

from __future__ import annotations

from ...core.base.messages import tr
from ...core.metadata.bands import Role
from ...core.methods.events.detectors import VegetationLoss
from ..framework.detector import EventDetectorAlgorithm, detector_help


class VegetationLossAlgorithm(EventDetectorAlgorithm):
    identifier = "vegetationloss"
    title = tr("Vegetation loss")
    keywords = tr("deforestation,forest loss,clearing,logging,ndvi")
    help_paragraphs = detector_help(
        tr("Maps where forest or other dense vegetation was cleared, with nothing to type."),
        suits=tr(
            "images from the same season, with red, near and short-wave infrared. It is less sure with only the first "
            "two, or with an index such as NDVI."
        ),
        misses=tr(
            "thinning, and clearings that have grown over. A harvest can count as a loss. The real clearings that it "
            "was fitted on all lie in tropical forest."
        ),
        follows=tr("no paper. It is ChangeMap's own method."),
    )
    method = VegetationLoss
    roles = Role.NIR, Role.RED, Role.SWIR_1
