"""Defines `changemap:objectsvm`: an object-based support vector machine."""

from __future__ import annotations

from ...core.base.messages import tr
from ...core.methods.objectsvm import ObjectSvm
from ..framework.base import CLASSIC_GROUP
from ..framework.detector import SVM_PARAMETERS, WANG_CITATION, DetectorAlgorithm, MethodParameter, detector_help


class ObjectSvmAlgorithm(DetectorAlgorithm):
    """Exposes the method `ObjectSvm` in the Processing Toolbox."""

    identifier = "objectsvm"
    title = tr("Object-based SVM")
    toolbox_group = CLASSIC_GROUP
    manual_page = "methods#classic-detectors"
    keywords = tr("obcd,obia,segments,support vector machine")
    help_paragraphs = detector_help(
        tr(
            "Segments the two images into objects, and classifies them with a support vector machine (SVM) trained on "
            "automatically selected pixels. Requires scikit-learn and scikit-image."
        ),
        best_for=tr("change that affects whole fields or buildings."),
        limitations=tr("features thinner than a segment."),
        reference=tr("the comparison method OBCD-SVM of {0}").format(WANG_CITATION),
    )
    method = ObjectSvm
    method_parameters = {
        "segment_size": MethodParameter(tr("Segment size (pixels)"), tr("Objects are at least about twice this wide.")),
        **SVM_PARAMETERS,
    }
