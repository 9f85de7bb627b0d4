"""changemap:levelset"""

from __future__ import annotations

from ...core.base.messages import tr
from ...core.methods.levelset import LevelSet
from ..framework.base import CLASSIC_GROUP
from ..framework.detector import LIU_CITATION, DetectorAlgorithm, MethodParameter, detector_help


class LevelSetAlgorithm(DetectorAlgorithm):
    identifier = "levelset"
    title = tr("Multiresolution level set")
    toolbox_group = CLASSIC_GROUP
    keywords = tr("mlsk,chan-vese,active contour")
    help_paragraphs = detector_help(
        tr(
            "Starts from Kittler's threshold and moves a smooth contour around the change, from coarse pixels to "
            "fine ones."
        ),
        suits=tr("compact change in noisy images."),
        misses=tr("thin features and small patches."),
        follows=tr("the comparison method MLSK of {0}").format(LIU_CITATION),
    )
    method = LevelSet
    method_parameters = {
        "mu": MethodParameter(
            tr("Smoothness of the contour (mu)"), tr("Higher values give shorter outlines and fewer small patches.")
        ),
        "levels": MethodParameter(
            tr("Levels of the pyramid"), tr("More levels remove more noise and more small patches.")
        ),
    }
