"""changemap:morphologicalsvm"""

from __future__ import annotations

from ...core.base.messages import tr
from ...core.methods.morphologicalsvm import MorphologicalSvm
from ..framework.base import DETECT_GROUP
from ..framework.detector import (
    LITERAL_PARAMETER,
    SVM_PARAMETERS,
    WANG_CITATION,
    DetectorAlgorithm,
    MethodParameter,
    detector_help,
)


class MorphologicalSvmAlgorithm(DetectorAlgorithm):
    identifier = "morphologicalsvm"
    title = tr("Morphological profiles and SVM")
    toolbox_group = DETECT_GROUP
    keywords = tr("support vector machine,vhr,aerial,wang")
    help_paragraphs = detector_help(
        tr(
            "Picks its own training pixels, and trains a support vector machine on the size and shape of what "
            "differs. Needs scikit-learn."
        ),
        suits=tr("very high resolution images, where it removes speckled noise and keeps outlines."),
        misses=tr("scenes with very little change. It is the slowest of the published methods."),
        follows=WANG_CITATION,
    )
    method = MorphologicalSvm
    method_parameters = {
        "max_radius": MethodParameter(
            tr("Largest disk radius in pixels"), tr("The profile uses disks from radius 1 up to this.")
        ),
        **SVM_PARAMETERS,
        "literal": LITERAL_PARAMETER,
    }
