"""Defines `changemap:fuzzycmeans`: fuzzy c-means clustering."""

from __future__ import annotations

from ...core.base.messages import tr
from ...core.methods.fuzzycmeans import FuzzyCMeans
from ..framework.base import CLASSIC_GROUP
from ..framework.detector import YE_CITATION, DetectorAlgorithm, MethodParameter, detector_help


class FuzzyCMeansAlgorithm(DetectorAlgorithm):
    """Exposes the method `FuzzyCMeans` in the Processing Toolbox."""

    identifier = "fuzzycmeans"
    title = tr("Fuzzy c-means")
    toolbox_group = CLASSIC_GROUP
    manual_page = "methods#classic-detectors"
    keywords = tr("fcm,clustering")
    help_paragraphs = detector_help(
        tr(
            "Splits the change magnitude into two fuzzy clusters. The change score is the membership of the changed "
            "cluster."
        ),
        best_for=tr("low-noise images in which a substantial part has changed."),
        limitations=tr("noise and speckle, and scenes with very little change."),
        reference=tr("a comparison method of {0}").format(YE_CITATION),
    )
    method = FuzzyCMeans
    method_parameters = {
        "fuzziness": MethodParameter(
            tr("Fuzziness (m)"), tr("Higher values make the score rise more gradually between the clusters.")
        ),
    }
