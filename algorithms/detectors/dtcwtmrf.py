"""Defines `changemap:dtcwtmrf`: the dual-tree complex wavelet transform with a Markov random field."""

from __future__ import annotations

from ...core.base.messages import tr
from ...core.methods.dtcwtmrf import DtcwtMrf
from ..framework.base import DETECT_GROUP
from ..framework.detector import OUYANG_CITATION, WAVELET_PARAMETERS, DetectorAlgorithm, detector_help


class DtcwtMrfAlgorithm(DetectorAlgorithm):
    """Exposes the method `DtcwtMrf` in the Processing Toolbox."""

    identifier = "dtcwtmrf"
    title = tr("Dual-tree wavelets and MRF")
    toolbox_group = DETECT_GROUP
    manual_page = "methods#dual-tree-wavelets-and-mrf"
    keywords = tr("dt-cwt,markov random field,multiscale,ouyang")
    help_paragraphs = detector_help(
        tr(
            "Segments the difference image with a Markov random field (MRF) at three scales of the dual-tree complex "
            "wavelet transform (DT-CWT), and fuses the three maps by neighbourhood voting."
        ),
        best_for=tr("noisy images and change of mixed sizes. It gives smooth boundaries."),
        limitations=tr("features a pixel or two wide, and scenes with very little change."),
        reference=OUYANG_CITATION,
    )
    method = DtcwtMrf
    method_parameters = WAVELET_PARAMETERS
