"""Defines `changemap:levelset`: multiresolution level set segmentation."""

from __future__ import annotations

from ...core.base.messages import tr
from ...core.methods.levelset import LevelSet
from ..framework.base import CLASSIC_GROUP
from ..framework.detector import LIU_CITATION, DetectorAlgorithm, MethodParameter, detector_help


class LevelSetAlgorithm(DetectorAlgorithm):
    """Exposes the method `LevelSet` in the Processing Toolbox."""

    identifier = "levelset"
    title = tr("Multiresolution level set")
    toolbox_group = CLASSIC_GROUP
    manual_page = "methods#classic-detectors"
    keywords = tr("mlsk,chan-vese,active contour")
    help_paragraphs = detector_help(
        tr(
            "Starts from the Kittler-Illingworth threshold, and evolves a smooth contour around the change from coarse "
            "to fine resolution."
        ),
        best_for=tr("compact change in noisy images."),
        limitations=tr("thin features and small patches."),
        reference=tr("the comparison method MLSK of {0}").format(LIU_CITATION),
    )
    method = LevelSet
    method_parameters = {
        "mu": MethodParameter(
            tr("Contour smoothness (mu)"), tr("Higher values give shorter boundaries and fewer small patches.")
        ),
        "levels": MethodParameter(
            tr("Number of pyramid levels"), tr("More levels remove more noise and more small patches.")
        ),
    }
