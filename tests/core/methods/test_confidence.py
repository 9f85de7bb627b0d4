"""The confidence estimate, and the warnings that it decides."""

import numpy as np
import pytest
from codes import codes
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

LAND, PATCH = textured((256, 256)), disc(0.1, 256)
REFERENCE = QualityPredictors(*load_weights("confidence", ConfidenceCalibration).reference)


def logged(confidence):
    runner = Runner()
    runner.log_diagnostics(confidence.diagnostics())
    return " ".join(runner.notes), " ".join(runner.warnings)


def test_a_clear_map_has_high_confidence_and_no_warning():
    result = detect(LAND, noisy(np.where(PATCH, textured((256, 256), 9) - 60, LAND)))
    assert kappa(result.change, PATCH) > 0.9
    assert "Confidence in this map is high" in " ".join(result.notes)
    assert not result.warnings


def test_a_small_bright_building_gives_no_warning_although_it_is_as_bright_as_cloud():
    assert not detect(LAND, noisy(np.where(disc(0.01, 256), 400, LAND))).warnings


def test_a_map_of_two_places_has_low_confidence_and_the_cause_is_named():
    first, *others = detect(LAND, textured((256, 256), 5)).warnings
    assert "Confidence in this map is low" in first
    assert first.code == "low-confidence"
    assert "alignment-not-verified" in codes(others)


def test_unverified_alignment_is_only_a_note_for_a_good_map():
    """Over even land, radar has nothing but speckle to match."""
    images = speckled(np.full(PATCH.shape, 0.3), 1) ** 2, speckled(np.where(PATCH, 0.05, 0.3), 2) ** 2
    result = detect(*images, Flood())
    assert kappa(result.change, PATCH) > 0.9
    assert not result.warnings
    warnings = {warning.code: warning for warning in detect(*images, PcaKMeans()).warnings}  # It has no estimate.
    assert warnings["alignment-not-verified"] in result.notes


def test_a_burn_that_is_barely_there_has_lower_confidence():
    def statement(severity):
        after = (1 - severity) * covered(2) + severity * covered(2, (disc(0.1), "burn"))
        result = detect(covered(1), after.astype("u2"), Burn(), band_names=NAMES)
        return next((text for text in result.notes + result.warnings if text.startswith("Confidence")), "")

    weakest = next(text for text in map(statement, np.arange(0.05, 0.5, 0.02)) if text)
    assert "is low" in weakest
    assert "is high" in statement(1)


@pytest.mark.parametrize("predictor", QualityPredictors._fields)
def test_every_predictor_raises_the_expected_kappa(predictor):
    worse = REFERENCE._replace(**{predictor: getattr(REFERENCE, predictor) - 0.1})
    assert ConfidenceEstimate(worse, 0.1).expected_kappa < ConfidenceEstimate(REFERENCE, 0.1).expected_kappa


@pytest.mark.parametrize(
    ("predictors", "words"),
    [
        ({"threshold_stability": 0, "agreement": 0.2}, "close to the threshold"),
        ({"compactness": 0.1}, "specks"),
        ({"texture_correlation": 0, "texture_deficit": -0.3}, "uncertain which"),
    ],
)
def test_low_confidence_names_its_weakest_predictor(predictors, words):
    assert words in logged(ConfidenceEstimate(REFERENCE._replace(**predictors), 0.1))[1]


def test_an_error_source_is_a_note_or_a_warning_by_the_area_that_it_affects():
    slight, grave = (
        ConfidenceEstimate(REFERENCE, 0.1, (ErrorSource("Cloud.", "possible-cloud", affected),))
        for affected in (0.001, 0.3)
    )
    assert slight.expected_kappa > HIGH_CONFIDENCE_KAPPA > LOW_CONFIDENCE_KAPPA > grave.expected_kappa
    assert ["Cloud." in text for text in (*logged(slight), *logged(grave))] == [True, False, False, True]


def test_an_empty_map_has_no_statement_but_warns_of_its_error_sources():
    assert logged(ConfidenceEstimate(REFERENCE, 0.0, (ErrorSource("Swapped.", "dates-may-be-swapped"),))) == (
        "",
        "Swapped.",
    )


def everywhere(shape):
    return WeightedPixels(np.arange(np.prod(shape)), np.ones(np.prod(shape)), np.ones(shape, bool))


def test_threshold_stability_is_the_fraction_of_a_map_that_survives_a_higher_threshold():
    logits = THRESHOLD_PERTURBATION * np.repeat([3, 0.5, -0.5, -3], [200, 300, 500, 4000])
    assert measure_threshold_stability(logits, everywhere((50, 100))) == pytest.approx(200 / 1000, abs=0.005)


@pytest.mark.parametrize("marked", [PATCH, np.random.default_rng(0).random(PATCH.shape) < 0.1], ids=["patch", "specks"])
def test_compactness_is_the_marked_fraction_around_the_average_marked_pixel(marked):
    expected = ndimage.gaussian_filter(1.0 * marked, COMPACTNESS_SIGMA)[marked].mean()
    assert measure_compactness(marked, everywhere(marked.shape)) == pytest.approx(expected, abs=0.05)


def test_radar_loses_no_confidence_for_land_without_texture():
    flood = disc(0.1, 128)
    images = speckled(np.full(flood.shape, 0.3), 1) ** 2, speckled(np.where(flood, 0.05, 0.3), 2) ** 2
    assert "Confidence in this map is high" in " ".join(detect(*images, Flood()).notes)
