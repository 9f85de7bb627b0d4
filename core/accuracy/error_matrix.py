"""The error matrix (confusion matrix) of a binary change map, and the accuracy measures derived from it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..base.messages import tr
from ..base.types import NODATA, Array


@dataclass(frozen=True)
class ErrorMatrix:
    """The four cells of an error matrix, as counts or as areas.

    With change as the positive class, they are the true positives, false positives, false negatives and true negatives.
    """

    hits: float = 0
    false_alarms: float = 0
    missed_alarms: float = 0
    correct_rejections: float = 0

    @classmethod
    def from_arrays(cls, mapped: Array, reference: Array) -> ErrorMatrix:
        """Cross-tabulate two arrays of 0, 1 and NODATA, leaving out the pixels that are NODATA in either."""
        valid = (mapped != NODATA) & (reference != NODATA)
        cell_index = 3 - 2 * mapped[valid] - reference[valid]  # In the order of the fields
        return cls(*map(int, np.bincount(cell_index, minlength=4)))

    def __add__(self, other: ErrorMatrix) -> ErrorMatrix:
        return ErrorMatrix(*(first + second for first, second in zip(vars(self).values(), vars(other).values())))

    @property
    def total(self) -> float:
        return self.hits + self.false_alarms + self.missed_alarms + self.correct_rejections

    @property
    def mapped_change(self) -> float:
        return self.hits + self.false_alarms

    @property
    def reference_change(self) -> float:
        return self.hits + self.missed_alarms

    def rates(self) -> dict[str, float | None]:
        """Return the accuracy measures by their output names. Each is None where its denominator is 0.

        Kappa runs from -1 to 1, and the others from 0 to 1.
        """
        tp = self.hits
        fp = self.false_alarms
        fn = self.missed_alarms
        tn = self.correct_rejections
        mapped = self.mapped_change
        reference = self.reference_change
        errors = fp + fn
        return {
            "OVERALL_ACCURACY": _ratio(tp + tn, self.total),
            "KAPPA": _ratio(2 * (tp * tn - fp * fn), mapped * (fp + tn) + reference * (fn + tn)),
            "F1": _ratio(2 * tp, mapped + reference),
            "IOU": _ratio(tp, tp + errors),
            "USERS_ACCURACY_CHANGED": _ratio(tp, mapped),
            "PRODUCERS_ACCURACY_CHANGED": _ratio(tp, reference),
            "USERS_ACCURACY_UNCHANGED": _ratio(tn, tn + fn),
            "PRODUCERS_ACCURACY_UNCHANGED": _ratio(tn, tn + fp),
            "COMMISSION_ERROR": _ratio(fp, mapped),
            "OMISSION_ERROR": _ratio(fn, reference),
            "FALSE_ALARM_RATE": _ratio(fp, fp + tn),
            "MISSED_ALARM_RATE": _ratio(fn, reference),
            "ERROR_RATE": _ratio(errors, self.total),
        }

    def measures(self) -> dict[str, float | None]:
        """Return the rates and the counts by their output names."""
        return {
            **self.rates(),
            "TRUE_CHANGED": self.hits,
            "TRUE_UNCHANGED": self.correct_rejections,
            "FALSE_ALARMS": self.false_alarms,
            "MISSED_ALARMS": self.missed_alarms,
            "TOTAL_ERRORS": self.false_alarms + self.missed_alarms,
            "SAMPLES": self.total,
        }


def _ratio(numerator: float, denominator: float) -> float | None:
    return numerator / denominator if denominator else None


def measure_names() -> dict[str, str]:
    """Return each measure's label in reports and in the model designer, by its output name."""
    return {
        "OVERALL_ACCURACY": tr("Overall accuracy"),
        "KAPPA": tr("Kappa coefficient"),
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
