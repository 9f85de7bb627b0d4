"""Defines `changemap:emmrf`: expectation-maximisation with a Markov random field."""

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
    """Exposes the method `EmMrf` in the Processing Toolbox."""

    identifier = "emmrf"
    title = tr("EM with a Markov random field")
    toolbox_group = CLASSIC_GROUP
    manual_page = "methods#classic-detectors"
    keywords = tr("mrf,bayes,expectation maximization,bruzzone")
    help_paragraphs = detector_help(
        tr(
            "Fits two Gaussian classes to the change magnitude by expectation-maximisation (EM), and adds spatial "
            "context with a Markov random field."
        ),
        best_for=tr("medium-resolution images with small or thin change."),
        limitations=tr("images with much natural variation, where it gives many false alarms."),
        reference=tr(
            'Bruzzone and Prieto, "Automatic analysis of the difference image for unsupervised change detection" '
            "(2000)."
        ),
    )
    method = EmMrf
    method_parameters = {
        "beta": BETA_PARAMETER,
        "em_rounds": MethodParameter(tr("Number of EM iterations"), EM_ITERATIONS_HELP),
        "literal": LITERAL_PARAMETER,
    }
