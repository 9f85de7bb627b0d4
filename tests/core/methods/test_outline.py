"""The stage that a scene trains."""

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


def test_the_voter_equals_scikit_learns_weighted_logistic_regression():
    random = np.random.default_rng(0)
    features, shares = random.normal(size=(3, 4000)).astype("f4"), random.dirichlet(np.ones(4000))
    labels = features[0] * features[1] + features[2] ** 2 + random.normal(size=4000) > 1
    terms = PolynomialFeatures(2, include_bias=False).fit_transform(features.T.astype(float))
    oracle = LogisticRegression(C=1 / (L2_PENALTY * 4000), tol=1e-8, max_iter=1000).fit(terms, labels, 4000 * shares)
    ours = QuadraticLogisticRegression.fit(features, labels, shares).predict_logits(features)
    np.testing.assert_allclose(ours, oracle.decision_function(terms), atol=5e-3)


def leaning(values, odds, areas):
    valid = np.ones(odds.shape, bool)
    return BoundaryClassifier.fit(
        WeightedPixels(np.arange(odds.size), areas.ravel(), valid), values, odds, 0
    ).blend_logits(values, odds, valid)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("times", [1, 1e4])
def test_the_vote_mends_noisy_evidence_whatever_the_size_of_the_scene(seed, times):
    random, changed = np.random.default_rng(seed), np.arange(3000).reshape(50, 60) < 1000
    values = (random.normal(size=(2, 50, 60)) + 4 * changed).astype("f4")
    odds = (np.where(changed, 1.5, -2) + random.normal(0, 1.5, (50, 60))).astype("f4")
    marked = leaning(values, odds, np.where(odds > 0, 1.0, times)) > 0
    assert np.mean(marked != changed) < np.mean((odds > 0) != changed) / 4


def test_with_too_few_sure_pixels_the_evidence_stands():
    odds = np.where(np.arange(100).reshape(10, 10) < 5, 3, -3).astype("f4")
    assert (leaning(np.ones((2, 10, 10), "f4"), odds, np.ones(100)) == odds).all()


def test_a_score_leads_back_to_its_leaning():
    assert score_to_logit(logit_to_score(np.float32(-1.5))) == pytest.approx(-1.5)


def test_only_sure_pixels_teach_so_doubtful_ones_follow_those_that_they_resemble():
    looks, odds = np.repeat([[3, 0, 2], [3, -3, -0.3]], [5, 15, 30], axis=1)[..., None].repeat(20, 2).astype("f4")
    values = noisy(looks[None], 0.3)
    assert np.mean(leaning(values, odds, np.ones(odds.shape))[20:] > 0) > 0.8


@pytest.mark.parametrize(("area", "is_change"), [(1, True), (1000, False)])
def test_a_look_that_both_classes_have_goes_by_the_area_that_its_examples_stand_for(area, is_change):
    kinds = [[2, 1, 1, 0], [9, 9, -9, -9], [1, 1, area, 1]]
    looks, odds, areas = np.repeat(kinds, [10, 5, 5, 80], axis=1)[..., None].repeat(20, 2).astype("f4")
    values, valid = noisy(looks[None], 0.05), np.ones(odds.shape, bool)
    outline = BoundaryClassifier.fit(WeightedPixels(np.arange(odds.size), areas.ravel(), valid), values, odds, 0)
    assert np.mean((outline.predict_logits(values[:, 10:20].reshape(1, -1)) > 0) == is_change) > 0.9


def test_plainly_unchanged_pixels_are_not_put_to_the_vote():
    looks, odds = np.repeat([[3, 0], [3, -2]], [10, 40], axis=1)[..., None].repeat(20, 2).astype("f4")
    values, valid = noisy(looks[None], 0.3), np.ones(odds.shape, bool)
    outline = BoundaryClassifier.fit(WeightedPixels(np.arange(odds.size), np.ones(odds.size), valid), values, odds, 0)
    like_change, doubts = np.full((1, 1, 2), 3, "f4"), np.array([[-2.5, -3.5]], "f4")
    assert (outline.blend_logits(like_change, doubts, np.ones((1, 2), bool)) > 0).tolist() == [[True, False]]
