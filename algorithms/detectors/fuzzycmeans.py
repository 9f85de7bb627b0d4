"""changemap:fuzzycmeans"""

from __future__ import annotations

from ...core.base.messages import tr
from ...core.methods.fuzzycmeans import FuzzyCMeans
from ..framework.base import CLASSIC_GROUP
from ..framework.detector import YE_CITATION, DetectorAlgorithm, MethodParameter, detector_help


class FuzzyCMeansAlgorithm(DetectorAlgorithm):
    identifier = "fuzzycmeans"
    title = tr("Fuzzy c-means")
    toolbox_group = CLASSIC_GROUP
    keywords = tr("fcm,clustering")
    help_paragraphs = detector_help(
        tr("Splits the change magnitude into two fuzzy clusters. The score is the degree of belonging to change."),
        suits=tr("clean images in which a fair share has changed."),
        misses=tr("noise and speckle, and scenes with very little change."),
        follows=tr("a comparison method of {0}").format(YE_CITATION),
    )
    method = FuzzyCMeans
    method_parameters = {
        "fuzziness": MethodParameter(
            tr("Fuzziness (m)"), tr("Higher values make the score rise more gradually between the clusters.")
        ),
    }
