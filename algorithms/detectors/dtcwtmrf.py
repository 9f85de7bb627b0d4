"""changemap:dtcwtmrf"""

from __future__ import annotations

from ...core.base.messages import tr
from ...core.methods.dtcwtmrf import DtcwtMrf
from ..framework.base import DETECT_GROUP
from ..framework.detector import OUYANG_CITATION, WAVELET_PARAMETERS, DetectorAlgorithm, detector_help


class DtcwtMrfAlgorithm(DetectorAlgorithm):
    identifier = "dtcwtmrf"
    title = tr("Dual-tree wavelets and MRF")
    toolbox_group = DETECT_GROUP
    keywords = tr("dt-cwt,markov random field,multiscale,ouyang")
    help_paragraphs = detector_help(
        tr(
            "Segments the difference image at three scales of the dual-tree complex wavelet transform, and lets "
            "the three maps vote."
        ),
        suits=tr("noisy images and change of mixed sizes. It gives smooth outlines."),
        misses=tr("features a pixel or two wide, and scenes with very little change."),
        follows=OUYANG_CITATION,
    )
    method = DtcwtMrf
    method_parameters = WAVELET_PARAMETERS
