"""Change vector analysis: one threshold on the change magnitude."""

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
    """How the threshold is found."""

    OTSU = 0
    EM = 1
    KITTLER = 2
    T_POINT = 3
    VALUE = 4


@dataclass(frozen=True)
class Threshold(Method):
    """`value` is for `Rule.VALUE`: in the earlier image's units, or for SAR a natural logarithm of the ratio."""

    rule: ThresholdRule = ThresholdRule.OTSU
    value: float = bounded_field(0.0, 0.0, 1e30)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rule == ThresholdRule.VALUE and not self.value:
            raise ChangeMapError(
                tr("The rule is a typed value, but none is given. Type a threshold above 0."), "missing-threshold-value"
            )
        if self.rule != ThresholdRule.VALUE and self.value:
            raise ChangeMapError(
                tr("A threshold is typed, but the rule would ignore it. Set the rule to a typed value."),
                "unused-threshold-value",
            )

    def fit(self, sample: Sample) -> MagnitudeModel:
        if self.rule == ThresholdRule.VALUE:
            return MagnitudeModel(self.value / sample.conversion.unit)
        values = sample.take_pixels(sample.magnitude())
        if self.rule == ThresholdRule.T_POINT:
            return MagnitudeModel(t_point_threshold(coarse_histogram(values)))
        histogram = Histogram.from_values(values)
        if self.rule == ThresholdRule.EM:
            return MagnitudeModel(fit_two_gaussians(histogram).bayes_threshold())
        return MagnitudeModel(
            otsu_threshold(histogram) if self.rule == ThresholdRule.OTSU else kittler_threshold(histogram)
        )
