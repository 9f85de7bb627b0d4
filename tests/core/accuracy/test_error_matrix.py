"""The error matrix and its accuracy measures, against a published table and scikit-learn."""

import numpy as np
import pytest
from sklearn import metrics

from changemap.core.accuracy.error_matrix import ErrorMatrix, measure_names


@pytest.mark.parametrize(
    ("counts", "percentages"),
    [
        ((100, 41, 89, 570), (83.8, 50.6, 70.9, 86.5, 52.9, 93.3)),
        ((98, 43, 101, 558), (82.0, 46.6, 69.5, 84.7, 49.2, 92.8)),  # The paper misprints the last as 85.6.
        ((116, 25, 40, 619), (91.9, 73.1, 82.3, 93.9, 74.4, 96.1)),
        ((122, 19, 20, 639), (95.1, 83.3, 86.5, 97.0, 85.9, 97.1)),
    ],
)
def test_table_2_of_ye_and_chen(counts, percentages):
    names = [f"{who}_ACCURACY_{what}" for who in ("USERS", "PRODUCERS") for what in ("CHANGED", "UNCHANGED")]
    measures = ErrorMatrix(*counts).measures()
    assert [100 * measures[name] for name in ("OVERALL_ACCURACY", "KAPPA", *names)] == pytest.approx(
        percentages, abs=0.06
    )


@pytest.mark.parametrize("seed", range(4))
def test_measures_equal_scikit_learn(seed):
    mapped, truth = np.random.default_rng(seed).choice(np.uint8([0, 1, 255]), (2, 500), p=[0.6, 0.3, 0.1])
    measures = ErrorMatrix.from_arrays(mapped, truth).measures()
    valid = (mapped != 255) & (truth != 255)
    precision, recall = (
        score(truth[valid], mapped[valid]) for score in (metrics.precision_score, metrics.recall_score)
    )
    expected = {
        "KAPPA": metrics.cohen_kappa_score(truth[valid], mapped[valid]),
        "F1": metrics.f1_score(truth[valid], mapped[valid]),
        "IOU": metrics.jaccard_score(truth[valid], mapped[valid]),
        "ERROR_RATE": metrics.zero_one_loss(truth[valid], mapped[valid]),
        "FALSE_ALARM_RATE": 1 - metrics.recall_score(truth[valid], mapped[valid], pos_label=0),
        "COMMISSION_ERROR": 1 - precision,
        "OMISSION_ERROR": 1 - recall,
    }
    assert {name: measures[name] for name in expected} == pytest.approx(expected)
    assert list(measures) == list(measure_names())


def test_undefined_measures_are_none():
    assert ErrorMatrix(correct_rejections=9).measures()["KAPPA"] is None
