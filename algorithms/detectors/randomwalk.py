"""changemap:randomwalk"""

from __future__ import annotations

from ...core.base.messages import tr
from ...core.methods.randomwalk import RandomWalk
from ..framework.base import DETECT_GROUP
from ..framework.detector import (
    EM_ITERATIONS_HELP,
    LITERAL_PARAMETER,
    LIU_CITATION,
    DetectorAlgorithm,
    MethodParameter,
    detector_help,
)


class RandomWalkAlgorithm(DetectorAlgorithm):
    identifier = "randomwalk"
    title = tr("Random walks")
    toolbox_group = DETECT_GROUP
    keywords = tr("segmentation,gaussian mixture,liu")
    help_paragraphs = detector_help(
        tr(
            "Marks the pixels that surely did or did not change, and gives each of the others to the class that a "
            "random walk from it reaches first."
        ),
        suits=tr(
            "solid patches with clear edges, in multispectral or very high resolution images. It raises few false "
            "alarms."
        ),
        misses=tr(
            "small or thin change, which gets no sure pixels, and kinds of change that lie in a component that "
            "was not selected."
        ),
        follows=LIU_CITATION,
    )
    method = RandomWalk
    method_parameters = {
        "levels": MethodParameter(
            tr("Levels of the Gaussian stack (l)"),
            tr("More levels drop small patches. The paper uses 2 for Landsat and 4 to 6 for very high resolution."),
        ),
        "selection": MethodParameter(
            tr("Share of components to select (t)"),
            tr("Higher values add principal components, and so more kinds of change and more noise."),
        ),
        "beta": MethodParameter(
            tr("Strength of edges (beta)"), tr("Higher values keep the walks from crossing edges.")
        ),
        "em_rounds": MethodParameter(tr("Rounds of EM for the mixtures"), EM_ITERATIONS_HELP),
        "weigh_by_spread": MethodParameter(
            tr("Weigh components by their spread"),
            tr("Turn off for the index of the paper, which often selects a component that holds only noise."),
        ),
        "literal": LITERAL_PARAMETER,
    }
