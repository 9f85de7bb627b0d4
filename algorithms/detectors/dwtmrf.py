"""changemap:dwtmrf"""

from __future__ import annotations

from ...core.base.messages import tr
from ...core.methods.dwtmrf import DwtMrf
from ..framework.base import CLASSIC_GROUP
from ..framework.detector import OUYANG_CITATION, WAVELET_PARAMETERS, DetectorAlgorithm, detector_help


class DwtMrfAlgorithm(DetectorAlgorithm):
    identifier = "dwtmrf"
    title = tr("Plain wavelets and MRF")
    toolbox_group = CLASSIC_GROUP
    keywords = tr("dwt,markov random field,multiscale")
    help_paragraphs = detector_help(
        tr("Segments three ever smoother versions of the difference image, and lets the three maps vote."),
        suits=tr("compact change in noisy images."),
        misses=tr("fine detail, all of which it discards."),
        follows=tr("the comparison method DWT-MRF-Bayes of {0}").format(OUYANG_CITATION),
    )
    method = DwtMrf
    method_parameters = WAVELET_PARAMETERS
