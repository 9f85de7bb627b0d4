"""Defines `changemap:morphologicalsvm`: a support vector machine on morphological profiles."""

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
    """Exposes the method `MorphologicalSvm` in the Processing Toolbox."""

    identifier = "morphologicalsvm"
    title = tr("Morphological profiles and SVM")
    toolbox_group = DETECT_GROUP
    manual_page = "methods#morphological-profiles-and-svm"
    keywords = tr("support vector machine,vhr,aerial,wang")
    help_paragraphs = detector_help(
        tr(
            "Selects training pixels automatically, and trains a support vector machine (SVM) on morphological "
            "profiles, which describe the size and shape of the differences. Requires scikit-learn."
        ),
        best_for=tr("very high resolution images, where it removes salt-and-pepper noise and preserves boundaries."),
        limitations=tr("scenes with very little change. It is the slowest of the published methods."),
        reference=WANG_CITATION,
    )
    method = MorphologicalSvm
    method_parameters = {
        "max_radius": MethodParameter(
            tr("Maximum disk radius (pixels)"),
            tr("The morphological profile uses structuring elements from radius 1 up to this."),
        ),
        **SVM_PARAMETERS,
        "literal": LITERAL_PARAMETER,
    }
