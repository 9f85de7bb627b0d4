"""The confidence estimate, and the warnings that it decides."""

import re

import numpy as np
import pytest
from codes import codes
from scenes import NAMES, covered, disc, kappa, noisy, speckled, textured

from changemap import Auto, Burn, Flood, PcaKMeans, VegetationLoss, detect
from changemap.core.methods.confidence import (
    THRESHOLD_PERTURBATION,
    ConfidenceCalibration,
    ConfidenceEstimate,
    ErrorSource,
    QualityPredictors,
    correction_hint,
    measure_threshold_stability,
)
from changemap.core.methods.weights.weight_files import load_weights
from changemap.core.preprocess.sampling import WeightedPixels

LAND, PATCH = textured((256, 256)), disc(0.1, 256)
REFERENCE = QualityPredictors(*load_weights("confidence", ConfidenceCalibration).reference)


def test_a_clear_map_gets_neither_a_warning_nor_a_promise():
    result = detect(LAND, noisy(np.where(PATCH, textured((256, 256), 9) - 60, LAND)))
    assert kappa(result.change, PATCH) > 0.9
    assert not result.warnings
    assert not re.search("confidence|kappa", " ".join(result.notes), re.IGNORECASE)


@pytest.mark.parametrize("method", [Auto(), VegetationLoss()], ids=["auto", "vegetationloss"])
def test_small_scattered_clearings_give_no_warning(method):
    rows, columns = np.indices((160, 160))
    gaps = ((rows + 20) % 32 < 4) & ((columns + 20) % 32 < 4)
    after = 0.5 * covered(2) + 0.5 * covered(2, (gaps, "vegetationloss"))
    result = detect(covered(1), after.astype("u2"), method, band_names=NAMES)
    assert kappa(result.change, gaps) > 0.65
    assert not result.warnings


def test_a_small_bright_building_gives_no_warning_although_it_is_as_bright_as_cloud():
    assert not detect(LAND, noisy(np.where(disc(0.01, 256), 400, LAND))).warnings


def test_a_map_of_two_places_has_low_confidence_and_no_figure_is_given():
    first, *others = detect(LAND, textured((256, 256), 5)).warnings
    assert first.code == "low-confidence"
    assert not re.search(r"kappa|\d", first)
    assert "alignment-not-verified" in codes(others)


def test_unverified_alignment_is_only_a_note_for_a_good_map():
    """Over even land, radar has nothing but speckle to match."""
    images = speckled(np.full(PATCH.shape, 0.3), 1) ** 2, speckled(np.where(PATCH, 0.05, 0.3), 2) ** 2
    result = detect(*images, Flood())
    assert kappa(result.change, PATCH) > 0.9
    assert not result.warnings
    warnings = {warning.code: warning for warning in detect(*images, PcaKMeans()).warnings}  # It has no estimate.
    assert warnings["alignment-not-verified"] in result.notes


def test_a_burn_that_is_barely_there_has_low_confidence():
    def burn(severity):
        after = (1 - severity) * covered(2) + severity * covered(2, (disc(0.1), "burn"))
        return detect(covered(1), after.astype("u2"), Burn(), band_names=NAMES)

    missed, found = 0.05, 0.53
    for _ in range(5):  # Bisection, to within 0.015
        severity = (missed + found) / 2
        if ((result := burn(severity)).change == 1).any():
            found, weakest = severity, result
        else:
            missed = severity
    assert "low-confidence" in codes(weakest.warnings)
    assert not burn(1).warnings


@pytest.mark.parametrize("predictor", QualityPredictors._fields)
def test_every_predictor_raises_the_expected_kappa(predictor):
    worse = REFERENCE._replace(**{predictor: getattr(REFERENCE, predictor) - 0.1})
    assert ConfidenceEstimate(worse, 0.1).expected_kappa < ConfidenceEstimate(REFERENCE, 0.1).expected_kappa


def test_each_weakness_has_a_cause_of_its_own():
    weaknesses = (
        {"threshold_stability": 0, "agreement": 0.2},
        {"texture_deficit": -0.55},
        {"unmarked_fraction": 0.05, "threshold_stability": 0.2},
    )
    warnings = [ConfidenceEstimate(REFERENCE._replace(**weakness), 0.1).warning for weakness in weaknesses]
    assert codes(warnings) == ["low-confidence"] * 3
    assert len(set(warnings)) == 3
    assert all(correction_hint() in warning for warning in warnings)


def test_an_error_source_that_affects_little_is_only_a_note():
    (note,) = ConfidenceEstimate(REFERENCE, 0.1, (ErrorSource("Cloud.", "possible-cloud", 0.001),)).diagnostics()
    assert note == "Cloud."
    assert not note.is_warning


def test_an_error_source_nearly_as_large_as_the_change_is_a_warning_even_if_confidence_is_not_low():
    clear = QualityPredictors(threshold_stability=1, agreement=1, unmarked_fraction=0.9, texture_deficit=0)
    (warning,) = ConfidenceEstimate(clear, 0.1, (ErrorSource("Cloud.", "possible-cloud", 0.07),)).diagnostics()
    assert warning == "Cloud."
    assert warning.is_warning


def test_if_error_sources_make_confidence_low_the_gravest_is_named_as_the_cause():
    sources = ErrorSource("Snow.", "possible-snow", 0.01), ErrorSource("Cloud.", "possible-cloud", 0.3)
    confidence = ConfidenceEstimate(REFERENCE, 0.1, sources)
    first, second = confidence.diagnostics()
    assert codes([first, second]) == ["possible-cloud", "possible-snow"]
    assert first == confidence.warning
    assert "Cloud." in first
    assert first.is_warning
    assert second.is_warning


def test_an_empty_map_warns_only_of_its_error_sources():
    confidence = ConfidenceEstimate(REFERENCE, 0.0, (ErrorSource("Swapped.", "dates-may-be-swapped"),))
    (warning,) = confidence.diagnostics()
    assert warning == "Swapped."
    assert warning.is_warning
    assert confidence.warning is None


def everywhere(shape):
    return WeightedPixels(np.arange(np.prod(shape)), np.ones(np.prod(shape)), np.ones(shape, bool))


def test_threshold_stability_is_the_fraction_of_a_map_that_survives_a_higher_threshold():
    logits = THRESHOLD_PERTURBATION * np.repeat([3, 0.5, -0.5, -3], [200, 300, 500, 4000])
    assert measure_threshold_stability(logits, everywhere((50, 100))) == pytest.approx(200 / 1000, abs=0.005)
