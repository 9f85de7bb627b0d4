"""Change vector analysis (CVA): one threshold on the change magnitude."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

from ..base.messages import ChangeMapError, tr
from ..numerics.thresholds import (
    Histogram,
    coarse_histogram,
    fit_two_gaussians,
    kittler_threshold,
    otsu_threshold,
    t_point_threshold,
)
from ..preprocess.sampling import Sample
from .method import MagnitudeModel, Method, bounded_field


class ThresholdRule(IntEnum):
    """The rules that choose a threshold. VALUE takes the user's."""

    OTSU = 0
    EM = 1
    KITTLER = 2
    T_POINT = 3
    VALUE = 4


@dataclass(frozen=True)
class Threshold(Method):
    """Marks the pixels whose change magnitude is above a threshold.

    Parameters
    ----------
    rule : {"otsu", "em", "kittler", "t_point", "value"}, default "otsu"
        How the threshold is chosen.
    value : float, optional
        The threshold for the rule "value": in the earlier image's units, or for SAR the natural logarithm of a ratio.
    """

    rule: ThresholdRule = ThresholdRule.OTSU
    value: float = bounded_field(0.0, 0.0, 1e30)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rule == ThresholdRule.VALUE and not self.value:
            text = tr("The rule is a manual threshold, but no value is given. Enter a threshold (VALUE) above 0.")
            raise ChangeMapError(text, "missing-threshold-value")
        if self.rule != ThresholdRule.VALUE and self.value:
            text = tr("A threshold value is given, but the rule would ignore it. Set the rule (RULE) to manual.")
            raise ChangeMapError(text, "unused-threshold-value")

    def fit(self, sample: Sample) -> MagnitudeModel:
        if self.rule == ThresholdRule.VALUE:
            return MagnitudeModel(self.value / sample.conversion.unit)
        values = sample.take_pixels(sample.magnitude())
        if self.rule == ThresholdRule.T_POINT:
            return MagnitudeModel(t_point_threshold(coarse_histogram(values)))
        histogram = Histogram.from_values(values)
        if self.rule == ThresholdRule.EM:
            return MagnitudeModel(fit_two_gaussians(histogram).bayes_threshold())
        if self.rule == ThresholdRule.KITTLER:
            return MagnitudeModel(kittler_threshold(histogram))
        return MagnitudeModel(otsu_threshold(histogram))
