"""changemap:threshold"""

from __future__ import annotations

from ...core.base.messages import tr
from ...core.methods.threshold import Threshold
from ..framework.base import CLASSIC_GROUP
from ..framework.detector import DetectorAlgorithm, MethodParameter, detector_help


class ThresholdAlgorithm(DetectorAlgorithm):
    identifier = "threshold"
    title = tr("Threshold on the change magnitude")
    toolbox_group = CLASSIC_GROUP
    keywords = tr("cva,change vector analysis,otsu,em,kittler,t-point,difference")
    help_paragraphs = detector_help(
        tr("Change vector analysis: marks each pixel whose difference between the dates exceeds a threshold."),
        suits=tr("clean images, and results that must be simple to explain."),
        misses=tr("noise and speckle, because it looks at one pixel at a time."),
        follows=tr(
            "Otsu (1979); Bruzzone and Prieto (2000); Kittler and Illingworth (1986); or Coudray, Buessler and "
            "Urban (2010)."
        ),
    )
    method = Threshold
    method_parameters = {
        "rule": MethodParameter(
            tr("Threshold rule"),
            tr("How the threshold is found. The log shows its value."),
            (tr("Otsu"), tr("EM and Bayes"), tr("Kittler-Illingworth"), tr("T-point"), tr("Typed value")),
            is_basic=True,
        ),
        "value": MethodParameter(
            tr("Typed threshold"),
            tr(
                "For the rule 'Typed value': a magnitude in the before image's units, or for SAR the natural "
                "logarithm of a ratio."
            ),
            is_basic=True,
        ),
    }
