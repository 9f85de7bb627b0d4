"""Accuracy of a change map: the error matrix and its measures."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..base.messages import tr
from ..base.types import NODATA, Array


def _ratio(part: float, whole: float) -> float | None:
    return part / whole if whole else None


@dataclass(frozen=True)
class ErrorMatrix:
    """Counts or areas: of mapped change that is real (`hits`) or not, of real change missed, and of the rest."""

    hits: float = 0
    false_alarms: float = 0
    missed_alarms: float = 0
    correct_rejections: float = 0

    @classmethod
    def from_arrays(cls, mapped: Array, reference: Array) -> ErrorMatrix:
        """Of two arrays of 0, 1 and NODATA; a pixel missing in either is left out."""
        both = (mapped != NODATA) & (reference != NODATA)
        return cls(*map(int, np.bincount(3 - 2 * mapped[both] - reference[both], minlength=4)))

    def __add__(self, other: ErrorMatrix) -> ErrorMatrix:
        return ErrorMatrix(*(mine + theirs for mine, theirs in zip(vars(self).values(), vars(other).values())))

    @property
    def total(self) -> float:
        return self.hits + self.false_alarms + self.missed_alarms + self.correct_rejections

    @property
    def mapped_change(self) -> float:
        """As change."""
        return self.hits + self.false_alarms

    @property
    def reference_change(self) -> float:
        """Change in the reference."""
        return self.hits + self.missed_alarms

    def rates(self) -> dict[str, float | None]:
        """By their output names. They run from 0 to 1, and are None where they are undefined."""
        hits, false, missed, rejections = self.hits, self.false_alarms, self.missed_alarms, self.correct_rejections
        mapped, real, errors = self.mapped_change, self.reference_change, false + missed
        return {
            "OVERALL_ACCURACY": _ratio(hits + rejections, self.total),
            "KAPPA": _ratio(
                2 * (hits * rejections - false * missed), mapped * (false + rejections) + real * (missed + rejections)
            ),
            "F1": _ratio(2 * hits, mapped + real),
            "IOU": _ratio(hits, hits + errors),
            "USERS_ACCURACY_CHANGED": _ratio(hits, mapped),
            "PRODUCERS_ACCURACY_CHANGED": _ratio(hits, real),
            "USERS_ACCURACY_UNCHANGED": _ratio(rejections, rejections + missed),
            "PRODUCERS_ACCURACY_UNCHANGED": _ratio(rejections, rejections + false),
            "COMMISSION_ERROR": _ratio(false, mapped),
            "OMISSION_ERROR": _ratio(missed, real),
            "FALSE_ALARM_RATE": _ratio(false, false + rejections),
            "MISSED_ALARM_RATE": _ratio(missed, real),
            "ERROR_RATE": _ratio(errors, self.total),
        }

    def measures(self) -> dict[str, float | None]:
        """The rates and the counts."""
        return {
            **self.rates(),
            "TRUE_CHANGED": self.hits,
            "TRUE_UNCHANGED": self.correct_rejections,
            "FALSE_ALARMS": self.false_alarms,
            "MISSED_ALARMS": self.missed_alarms,
            "TOTAL_ERRORS": self.false_alarms + self.missed_alarms,
            "SAMPLES": self.total,
        }


def measure_names() -> dict[str, str]:
    """What each measure is called in reports and models."""
    return {
        "OVERALL_ACCURACY": tr("Overall accuracy"),
        "KAPPA": tr("Kappa"),
        "F1": tr("F1 score"),
        "IOU": tr("Intersection over union"),
        "USERS_ACCURACY_CHANGED": tr("User's accuracy of change (precision)"),
        "PRODUCERS_ACCURACY_CHANGED": tr("Producer's accuracy of change (recall)"),
        "USERS_ACCURACY_UNCHANGED": tr("User's accuracy of no change"),
        "PRODUCERS_ACCURACY_UNCHANGED": tr("Producer's accuracy of no change"),
        "COMMISSION_ERROR": tr("Commission error of change"),
        "OMISSION_ERROR": tr("Omission error of change"),
        "FALSE_ALARM_RATE": tr("False alarm rate"),
        "MISSED_ALARM_RATE": tr("Missed alarm rate"),
        "ERROR_RATE": tr("Overall error rate"),
        "TRUE_CHANGED": tr("Correctly mapped as changed"),
        "TRUE_UNCHANGED": tr("Correctly mapped as unchanged"),
        "FALSE_ALARMS": tr("False alarms"),
        "MISSED_ALARMS": tr("Missed alarms"),
        "TOTAL_ERRORS": tr("Total errors"),
        "SAMPLES": tr("Pixels or points assessed"),
    }
