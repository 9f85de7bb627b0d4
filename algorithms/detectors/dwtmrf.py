"""Defines `changemap:dwtmrf`: the discrete wavelet transform with a Markov random field."""

from __future__ import annotations

from ...core.base.messages import tr
from ...core.methods.dwtmrf import DwtMrf
from ..framework.base import CLASSIC_GROUP
from ..framework.detector import OUYANG_CITATION, WAVELET_PARAMETERS, DetectorAlgorithm, detector_help


class DwtMrfAlgorithm(DetectorAlgorithm):
    """Exposes the method `DwtMrf` in the Processing Toolbox."""

    identifier = "dwtmrf"
    title = tr("Discrete wavelets and MRF")
    toolbox_group = CLASSIC_GROUP
    manual_page = "methods#classic-detectors"
    keywords = tr("dwt,markov random field,multiscale")
    help_paragraphs = detector_help(
        tr(
            "Segments three wavelet approximations of the difference image with a Markov random field (MRF), and fuses "
            "the three maps by neighbourhood voting."
        ),
        best_for=tr("compact change in noisy images."),
        limitations=tr("fine detail, all of which it discards."),
        reference=tr("the comparison method DWT-MRF-Bayes of {0}").format(OUYANG_CITATION),
    )
    method = DwtMrf
    method_parameters = WAVELET_PARAMETERS
