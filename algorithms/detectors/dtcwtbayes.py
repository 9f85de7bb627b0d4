"""Defines `changemap:dtcwtbayes`: Bayes thresholds on the dual-tree complex wavelet transform."""

from __future__ import annotations

from ...core.base.messages import tr
from ...core.methods.dtcwtbayes import DtcwtBayes
from ..framework.base import CLASSIC_GROUP
from ..framework.detector import OUYANG_CITATION, DetectorAlgorithm, MethodParameter, detector_help


class DtcwtBayesAlgorithm(DetectorAlgorithm):
    """Exposes the method `DtcwtBayes` in the Processing Toolbox."""

    identifier = "dtcwtbayes"
    title = tr("Dual-tree wavelets with Bayes thresholds")
    toolbox_group = CLASSIC_GROUP
    manual_page = "methods#classic-detectors"
    keywords = tr("dt-cwt,multiscale")
    help_paragraphs = detector_help(
        tr(
            "Thresholds every sub-band of the dual-tree complex wavelet transform (DT-CWT), and keeps the change that "
            "appears at all levels."
        ),
        best_for=tr("large patches in noisy images."),
        limitations=tr("boundaries, which come out blocky, and small patches."),
        reference=tr("the comparison method DTCWT-Bayes of {0}").format(OUYANG_CITATION),
    )
    method = DtcwtBayes
    method_parameters = {
        "levels": MethodParameter(
            tr("Number of wavelet levels"), tr("More levels remove more noise and more small patches.")
        ),
    }
