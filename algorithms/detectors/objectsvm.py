"""changemap:objectsvm"""

from __future__ import annotations

from ...core.base.messages import tr
from ...core.methods.objectsvm import ObjectSvm
from ..framework.base import CLASSIC_GROUP
from ..framework.detector import SVM_PARAMETERS, WANG_CITATION, DetectorAlgorithm, MethodParameter, detector_help


class ObjectSvmAlgorithm(DetectorAlgorithm):
    identifier = "objectsvm"
    title = tr("Object-based SVM")
    toolbox_group = CLASSIC_GROUP
    keywords = tr("obcd,obia,segments,support vector machine")
    help_paragraphs = detector_help(
        tr(
            "Cuts the two images into objects, and classifies them with an SVM trained on pixels of its "
            "own choosing. Needs scikit-learn and scikit-image."
        ),
        suits=tr("change that comes in whole fields or buildings."),
        misses=tr("features thinner than a segment."),
        follows=tr("the comparison method OBCD-SVM of {0}").format(WANG_CITATION),
    )
    method = ObjectSvm
    method_parameters = {
        "segment_size": MethodParameter(tr("Segment size in pixels"), tr("Objects are at least about twice so wide.")),
        **SVM_PARAMETERS,
    }
