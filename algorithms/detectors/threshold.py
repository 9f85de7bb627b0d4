"""Defines `changemap:threshold`: change vector analysis."""

from __future__ import annotations

from ...core.base.messages import tr
from ...core.methods.threshold import Threshold
from ..framework.base import CLASSIC_GROUP
from ..framework.detector import DetectorAlgorithm, MethodParameter, detector_help


class ThresholdAlgorithm(DetectorAlgorithm):
    """Exposes the method `Threshold` in the Processing Toolbox."""

    identifier = "threshold"
    title = tr("Change vector analysis (CVA)")
    toolbox_group = CLASSIC_GROUP
    manual_page = "methods#classic-detectors"
    keywords = tr("cva,change vector analysis,otsu,em,kittler,t-point,difference")
    help_paragraphs = detector_help(
        tr("Marks each pixel whose change magnitude, the length of its difference vector, exceeds a threshold."),
        best_for=tr("low-noise images, and results that must be simple to explain."),
        limitations=tr("noise and speckle, because it uses no spatial context."),
        reference=tr(
            "Otsu (1979); Bruzzone and Prieto (2000); Kittler and Illingworth (1986); or Coudray, Buessler and "
            "Urban (2010)."
        ),
    )
    method = Threshold
    method_parameters = {
        "rule": MethodParameter(
            tr("Thresholding method"),
            tr("How the threshold is determined. The log shows its value."),
            (tr("Otsu"), tr("EM and Bayes"), tr("Kittler-Illingworth"), tr("T-point"), tr("Manual")),
            is_basic=True,
        ),
        "value": MethodParameter(
            tr("Manual threshold"),
            tr(
                "Used with the method 'Manual': a change magnitude in the units of the before image, or for SAR the "
                "natural logarithm of a ratio."
            ),
            is_basic=True,
        ),
    }
