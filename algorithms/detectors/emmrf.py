"""changemap:emmrf"""

from __future__ import annotations

from ...core.base.messages import tr
from ...core.methods.emmrf import EmMrf
from ..framework.base import CLASSIC_GROUP
from ..framework.detector import (
    BETA_PARAMETER,
    EM_ITERATIONS_HELP,
    LITERAL_PARAMETER,
    DetectorAlgorithm,
    MethodParameter,
    detector_help,
)


class EmMrfAlgorithm(DetectorAlgorithm):
    identifier = "emmrf"
    title = tr("EM with a Markov random field")
    toolbox_group = CLASSIC_GROUP
    keywords = tr("mrf,bayes,expectation maximization,bruzzone")
    help_paragraphs = detector_help(
        tr("Fits two Gaussian classes to the change magnitude, and lets neighbouring pixels influence each other."),
        suits=tr("medium-resolution images with small or thin change."),
        misses=tr("images with much natural variation, where it marks too much."),
        follows=tr(
            'Bruzzone and Prieto, "Automatic analysis of the difference image for unsupervised change detection" '
            "(2000)."
        ),
    )
    method = EmMrf
    method_parameters = {
        "beta": BETA_PARAMETER,
        "em_rounds": MethodParameter(tr("Rounds of EM"), EM_ITERATIONS_HELP),
        "literal": LITERAL_PARAMETER,
    }
