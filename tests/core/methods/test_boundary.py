"""Boundary refinement by self-training."""

import numpy as np
import pytest
from scenes import noisy
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import PolynomialFeatures

from changemap.core.methods.boundary import (
    L2_PENALTY,
    BoundaryClassifier,
    QuadraticLogisticRegression,
    logit_to_score,
    score_to_logit,
)
from changemap.core.preprocess.sampling import WeightedPixels


def test_the_regression_equals_scikit_learns_weighted_logistic_regression():
    random = np.random.default_rng(0)
    features, weights = random.normal(size=(3, 4000)).astype("f4"), random.dirichlet(np.ones(4000))
    labels = features[0] * features[1] + features[2] ** 2 + random.normal(size=4000) > 1
    terms = PolynomialFeatures(2, include_bias=False).fit_transform(features.T.astype(float))
    oracle = LogisticRegression(C=1 / (L2_PENALTY * 4000), tol=1e-8, max_iter=1000).fit(terms, labels, 4000 * weights)
    ours = QuadraticLogisticRegression.fit(features, labels, weights).predict_logits(features)
    np.testing.assert_allclose(ours, oracle.decision_function(terms), atol=5e-3)


def refined_logits(values, logits, areas):
    valid = np.ones(logits.shape, bool)
    return BoundaryClassifier.fit(
        WeightedPixels(np.arange(logits.size), areas.ravel(), valid), values, logits, 0
    ).blend_logits(values, logits, valid)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("times", [1, 1e4])
def test_self_training_corrects_noisy_logits_whatever_the_size_of_the_scene(seed, times):
    random, changed = np.random.default_rng(seed), np.arange(3000).reshape(50, 60) < 1000
    values = (random.normal(size=(2, 50, 60)) + 4 * changed).astype("f4")
    logits = (np.where(changed, 1.5, -2) + random.normal(0, 1.5, (50, 60))).astype("f4")
    marked = refined_logits(values, logits, np.where(logits > 0, 1.0, times)) > 0
    assert np.mean(marked != changed) < np.mean((logits > 0) != changed) / 4


def test_with_too_few_confident_pixels_the_logits_are_kept():
    logits = np.where(np.arange(100).reshape(10, 10) < 5, 3, -3).astype("f4")
    assert (refined_logits(np.ones((2, 10, 10), "f4"), logits, np.ones(100)) == logits).all()


def test_a_score_leads_back_to_its_logit():
    assert score_to_logit(logit_to_score(np.float32(-1.5))) == pytest.approx(-1.5)


def test_only_confident_pixels_train_so_uncertain_ones_follow_those_that_they_resemble():
    means, logits = np.repeat([[3, 0, 2], [3, -3, -0.3]], [5, 15, 30], axis=1)[..., None].repeat(20, 2).astype("f4")
    values = noisy(means[None], 0.3)
    assert np.mean(refined_logits(values, logits, np.ones(logits.shape))[20:] > 0) > 0.8


@pytest.mark.parametrize(("area", "is_change"), [(1, True), (1000, False)])
def test_a_value_that_both_classes_have_goes_by_the_area_that_its_examples_stand_for(area, is_change):
    groups = [[2, 1, 1, 0], [9, 9, -9, -9], [1, 1, area, 1]]
    means, logits, areas = np.repeat(groups, [10, 5, 5, 80], axis=1)[..., None].repeat(20, 2).astype("f4")
    values, valid = noisy(means[None], 0.05), np.ones(logits.shape, bool)
    boundary = BoundaryClassifier.fit(WeightedPixels(np.arange(logits.size), areas.ravel(), valid), values, logits, 0)
    assert np.mean((boundary.predict_logits(values[:, 10:20].reshape(1, -1)) > 0) == is_change) > 0.9


def test_clearly_unchanged_pixels_are_not_reclassified():
    means, logits = np.repeat([[3, 0], [3, -2]], [10, 40], axis=1)[..., None].repeat(20, 2).astype("f4")
    values, valid = noisy(means[None], 0.3), np.ones(logits.shape, bool)
    boundary = BoundaryClassifier.fit(
        WeightedPixels(np.arange(logits.size), np.ones(logits.size), valid), values, logits, 0
    )
    like_change, low_logits = np.full((1, 1, 2), 3, "f4"), np.array([[-2.5, -3.5]], "f4")
    assert (boundary.blend_logits(like_change, low_logits, np.ones((1, 2), bool)) > 0).tolist() == [[True, False]]
