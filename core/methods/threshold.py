"""Change vector analysis: one threshold on the change magnitude."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

from ..base.messages import ChangeMapError, tr
from ..numerics.mixture import two_classes
from ..numerics.thresholds import Histogram, coarse_histogram, kittler, otsu, t_point
from ..prepare.sampling import Sample
from .method import MagnitudeModel, Method, setting


class Rule(IntEnum):
    """How the threshold is found."""

    OTSU = 0
    EM = 1
    KITTLER = 2
    T_POINT = 3
    VALUE = 4


@dataclass(frozen=True)
class Threshold(Method):
    """`value` is for `Rule.VALUE`: in the earlier image's units, or for SAR a natural logarithm of the ratio."""

    rule: Rule = Rule.OTSU
    value: float = setting(0.0, 0.0, 1e30)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rule == Rule.VALUE and not self.value:
            raise ChangeMapError(
                tr("The rule is a typed value, but none is given. Type a threshold above 0."), "missing-threshold-value"
            )
        if self.rule != Rule.VALUE and self.value:
            raise ChangeMapError(
                tr("A threshold is typed, but the rule would ignore it. Set the rule to a typed value."),
                "unused-threshold-value",
            )

    def fit(self, sample: Sample) -> MagnitudeModel:
        if self.rule == Rule.VALUE:
            return MagnitudeModel(self.value / sample.conversion.unit)
        values = sample.values(sample.magnitude())
        if self.rule == Rule.T_POINT:
            return MagnitudeModel(t_point(coarse_histogram(values)))
        histogram = Histogram.of(values)
        if self.rule == Rule.EM:
            return MagnitudeModel(two_classes(histogram).boundary())
        return MagnitudeModel(otsu(histogram) if self.rule == Rule.OTSU else kittler(histogram))
