"""The estimate of trust, and the warnings that it decides."""

import numpy as np
import pytest
from scenes import NAMES, covered, disc, kappa, noisy, speckled, textured
from scipy import ndimage

from changemap import Burn, Flood, PcaKMeans, detect
from changemap.core.base.runner import Runner
from changemap.core.methods.confidence import (
    COMPACTNESS_SIGMA,
    HIGH_CONFIDENCE_KAPPA,
    LOW_CONFIDENCE_KAPPA,
    THRESHOLD_PERTURBATION,
    ConfidenceCalibration,
    ConfidenceEstimate,
    ErrorSource,
    QualityPredictors,
    measure_compactness,
    measure_threshold_stability,
)
from changemap.core.methods.weights.weight_files import load_weights
from changemap.core.preprocess.sampling import WeightedPixels

GROUND, PATCH = textured((256, 256)), disc(0.1, 256)
USUAL = QualityPredictors(*load_weights("confidence", ConfidenceCalibration).reference)


def told(trust):
    runner = Runner()
    runner.log_diagnostics(trust.diagnostics())
    return " ".join(runner.notes), " ".join(runner.warnings)


def test_a_clear_map_is_trusted_and_draws_no_warning():
    result = detect(GROUND, noisy(np.where(PATCH, textured((256, 256), 9) - 60, GROUND)))
    assert kappa(result.change, PATCH) > 0.9
    assert "Trust in this map is high" in " ".join(result.notes)
    assert not result.warnings


def test_a_small_bright_building_is_trusted_although_it_sets_no_standard():
    assert not detect(GROUND, noisy(np.where(disc(0.01, 256), 400, GROUND))).warnings


def test_a_map_of_two_places_is_distrusted_and_the_cause_is_named():
    first, *others = detect(GROUND, textured((256, 256), 5)).warnings
    assert "Trust in this map is low" in first
    assert "do not match" in " ".join(others)
    assert first.code == "low-confidence"
    assert "alignment-not-verified" in [warning.code for warning in others]


def test_a_good_map_is_not_told_that_the_images_do_not_match():
    """Over even land, radar has nothing but speckle to match."""
    images = speckled(np.full(PATCH.shape, 0.3), 1) ** 2, speckled(np.where(PATCH, 0.05, 0.3), 2) ** 2
    result = detect(*images, Flood())
    assert kappa(result.change, PATCH) > 0.9
    assert "do not match" in " ".join(result.notes)
    assert not result.warnings
    assert "do not match" in " ".join(detect(*images, PcaKMeans()).warnings)  # It cannot tell what that is worth.


def test_a_burn_that_is_barely_there_is_trusted_less():
    def statement(severity):
        after = (1 - severity) * covered(2) + severity * covered(2, (disc(0.1), "burn"))
        result = detect(covered(1), after.astype("u2"), Burn(), band_names=NAMES)
        return next((text for text in result.notes + result.warnings if text.startswith("Trust")), "")

    faint = next(text for text in map(statement, np.arange(0.05, 0.5, 0.02)) if text)
    assert "is low" in faint
    assert "is high" in statement(1)


@pytest.mark.parametrize("sign", QualityPredictors._fields)
def test_every_sign_counts_the_way_that_it_should(sign):
    worse = USUAL._replace(**{sign: getattr(USUAL, sign) - 0.1})
    assert ConfidenceEstimate(worse, 0.1).expected_kappa < ConfidenceEstimate(USUAL, 0.1).expected_kappa


@pytest.mark.parametrize(
    ("signs", "words"),
    [
        ({"threshold_stability": 0, "agreement": 0.2}, "close to the threshold"),
        ({"compactness": 0.1}, "specks"),
        ({"texture_correlation": 0, "texture_deficit": -0.3}, "uncertain which ground"),
    ],
)
def test_a_low_trust_names_its_weakest_sign(signs, words):
    assert words in told(ConfidenceEstimate(USUAL._replace(**signs), 0.1))[1]


def test_a_doubt_is_logged_or_warned_of_by_how_much_it_puts_at_stake():
    slight, grave = (
        ConfidenceEstimate(USUAL, 0.1, (ErrorSource("Cloud.", "possible-cloud", at_stake),))
        for at_stake in (0.001, 0.3)
    )
    assert slight.expected_kappa > HIGH_CONFIDENCE_KAPPA > LOW_CONFIDENCE_KAPPA > grave.expected_kappa
    assert ["Cloud." in text for text in (*told(slight), *told(grave))] == [True, False, False, True]


def test_an_empty_map_has_no_statement_but_warns_of_its_doubts():
    assert told(ConfidenceEstimate(USUAL, 0.0, (ErrorSource("Swapped.", "dates-may-be-swapped"),))) == ("", "Swapped.")


def everywhere(shape):
    return WeightedPixels(np.arange(np.prod(shape)), np.ones(np.prod(shape)), np.ones(shape, bool))


def test_steadiness_is_the_share_of_a_map_that_a_nudge_either_way_leaves_alone():
    odds = THRESHOLD_PERTURBATION * np.repeat([3, 0.5, -0.5, -3], [200, 300, 500, 4000])
    assert measure_threshold_stability(odds, everywhere((50, 100))) == pytest.approx(200 / 1000, abs=0.005)


@pytest.mark.parametrize("marked", [PATCH, np.random.default_rng(0).random(PATCH.shape) < 0.1], ids=["patch", "specks"])
def test_solidity_is_the_marked_share_around_the_average_marked_pixel(marked):
    expected = ndimage.gaussian_filter(1.0 * marked, COMPACTNESS_SIGMA)[marked].mean()
    assert measure_compactness(marked, everywhere(marked.shape)) == pytest.approx(expected, abs=0.05)


def test_radar_is_not_distrusted_for_ground_without_texture():
    flood = disc(0.1, 128)
    images = speckled(np.full(flood.shape, 0.3), 1) ** 2, speckled(np.where(flood, 0.05, 0.3), 2) ** 2
    assert "Trust in this map is high" in " ".join(detect(*images, Flood()).notes)
