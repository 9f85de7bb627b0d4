"""Defines `changemap:randomwalk`: random walker segmentation."""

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
    """Exposes the method `RandomWalk` in the Processing Toolbox."""

    identifier = "randomwalk"
    title = tr("Random walks")
    toolbox_group = DETECT_GROUP
    manual_page = "methods#random-walks"
    keywords = tr("segmentation,gaussian mixture,liu")
    help_paragraphs = detector_help(
        tr(
            "Takes the clearly changed and clearly unchanged pixels as seeds, and assigns every other pixel to the "
            "class that a random walk from it is most likely to reach first."
        ),
        best_for=tr(
            "compact patches with clear edges, in multispectral or very high resolution images. It gives few false "
            "alarms."
        ),
        limitations=tr(
            "small or thin change, which gets no seeds, and types of change that lie in a principal component that was "
            "not selected."
        ),
        reference=LIU_CITATION,
    )
    method = RandomWalk
    method_parameters = {
        "levels": MethodParameter(
            tr("Number of Gaussian stack levels (l)"),
            tr("More levels remove small patches. The paper uses 2 for Landsat and 4 to 6 for very high resolution."),
        ),
        "selection": MethodParameter(
            tr("Component selection threshold (t)"),
            tr("Higher values select more principal components, and so more types of change and more noise."),
        ),
        "beta": MethodParameter(
            tr("Edge weight (beta)"), tr("Higher values make a random walk less likely to cross an edge.")
        ),
        "em_rounds": MethodParameter(tr("Number of EM iterations"), EM_ITERATIONS_HELP),
        "weigh_by_spread": MethodParameter(
            tr("Weight components by their standard deviation"),
            tr("Uncheck to use the paper's selection index, which often selects a component that contains only noise."),
        ),
        "literal": LITERAL_PARAMETER,
    }
