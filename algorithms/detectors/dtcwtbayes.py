"""changemap:dtcwtbayes"""

from __future__ import annotations

from ...core.base.messages import tr
from ...core.methods.dtcwtbayes import DtcwtBayes
from ..framework.base import CLASSIC_GROUP
from ..framework.detector import OUYANG_CITATION, DetectorAlgorithm, MethodParameter, detector_help


class DtcwtBayesAlgorithm(DetectorAlgorithm):
    identifier = "dtcwtbayes"
    title = tr("Dual-tree wavelets with Bayes thresholds")
    toolbox_group = CLASSIC_GROUP
    keywords = tr("dt-cwt,multiscale")
    help_paragraphs = detector_help(
        tr(
            "Thresholds every sub-band of the dual-tree wavelet transform, and keeps the change that shows at all "
            "levels."
        ),
        suits=tr("large patches in noisy images."),
        misses=tr("outlines, which come out in steps, and small patches."),
        follows=tr("the comparison method DTCWT-Bayes of {0}").format(OUYANG_CITATION),
    )
    method = DtcwtBayes
    method_parameters = {
        "levels": MethodParameter(tr("Wavelet levels"), tr("More levels remove more noise and more small patches.")),
    }
