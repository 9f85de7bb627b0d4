"""Assessing a map against rasters, points and polygons."""

import html

import numpy as np
import pytest
from drawn import logged_warning
from files import box, fresh, point, vector, warped, write
from host import refused, run
from scenes import kappa, landscape

B, A, TRUTH = landscape()
BEFORE, AFTER = write(B), write(A)

MAPPED = np.roll(TRUTH, 2, axis=1)


@pytest.mark.parametrize(
    "reference",
    [
        lambda: write(TRUTH),
        lambda: write(TRUTH.astype("u1") * 255),
        lambda: write(TRUTH.astype("f4")),
        lambda: warped(write(TRUTH), dstSRS="EPSG:4326", xRes=2e-5, yRes=2e-5, dstNodata=9),
    ],
    ids=["0 and 1", "0 and 255", "float", "another CRS"],
)
def test_accuracy_against_a_raster(reference):
    results = run("accuracy", INPUT=write(MAPPED), REFERENCE=reference())
    assert (results["KAPPA"], results["SAMPLES"]) == (pytest.approx(kappa(MAPPED, TRUTH)), TRUTH.size)
    assert results["FALSE_ALARMS"] == (MAPPED & ~TRUTH).sum()


def test_unlabelled_and_unmapped_pixels_are_left_out():
    mapped, truth = MAPPED.astype("u1"), TRUTH.astype("u1")
    mapped[:10], truth[-20:] = 255, 255
    assert run("accuracy", INPUT=write(mapped, nodata=255), REFERENCE=write(truth))["SAMPLES"] == 162 * 192


def test_accuracy_against_points_estimates_the_area():
    mapped = np.zeros((100, 100), "u1")
    mapped[:20] = 1
    labels = (
        [(5, "Yes")] * 8 + [(5, "No change")] * 2 + [(50, "1.0")] + [(50, "0")] * 19 + [(50, None), (500, "changed")]
    )
    points, report = vector(*((point(row, index), label) for index, (row, label) in enumerate(labels))), fresh("r.html")
    results = run("accuracy", INPUT=write(mapped), REFERENCE_FEATURES=points, LABEL_FIELD="label", REPORT=report)
    counts = [results[name] for name in ("TRUE_CHANGED", "FALSE_ALARMS", "MISSED_ALARMS", "TRUE_UNCHANGED")]
    assert counts == [8, 2, 1, 19]
    assert results["ESTIMATED_AREA"] == pytest.approx(1e6 * (0.2 * 0.8 + 0.8 * 0.05), rel=2e-3)
    assert results["ESTIMATED_AREA"] + results["ESTIMATED_AREA_MARGIN"] == pytest.approx(results["ESTIMATED_AREA_HIGH"])
    assert results["PRODUCERS_ACCURACY_CHANGED"] == pytest.approx(0.16 / 0.2, rel=2e-3)
    page = report.read_text("utf-8")
    assert all(text in page for text in ("95% confidence interval", "1 of 31", "92.00%"))
    for code in "points-outside-map", "unlabelled-features", "wide-confidence-interval":
        assert html.escape(logged_warning(results, code)) in page


def test_accuracy_against_polygons():
    shapes = vector((box(0, 0, 50, 50), 1), (box(40, 0, 90, 50), 0))
    results = run("accuracy", INPUT=write(MAPPED), REFERENCE_FEATURES=shapes, LABEL_FIELD="label")
    assert (results["TRUE_CHANGED"], results["FALSE_ALARMS"], results["SAMPLES"]) == (
        MAPPED[:40, :50].sum(),
        MAPPED[50:90, :50].sum(),
        4000,
    )


def test_bad_references_are_explained():
    mapped, points = write(MAPPED), vector((point(1, 1), "perhaps"))
    refused(["[unknown-label]", "perhaps"], "accuracy", INPUT=mapped, REFERENCE_FEATURES=points, LABEL_FIELD="label")
    refused(["[no-label-field]", "label"], "accuracy", INPUT=mapped, REFERENCE_FEATURES=points, LABEL_FIELD="kind")
    from qgis.core import QgsVectorLayer

    (filtered := QgsVectorLayer(str(points))).setSubsetString("label = 'yes'")
    refused(["[empty-reference-layer]"], "accuracy", INPUT=mapped, REFERENCE_FEATURES=filtered)
    refused(["[missing-reference]"], "accuracy", INPUT=mapped)
    refused(
        ["[not-a-binary-map]", "classes.tif", " 2"],
        "accuracy",
        INPUT=mapped,
        REFERENCE=write(TRUTH.astype("u1") + 1, "classes.tif"),
    )
    refused(["[no-overlap]"], "accuracy", INPUT=mapped, REFERENCE=write(TRUTH, transform=(0, 1, 0, 5, 0, -1)))
    refused(
        ["[reference-outside-map]"],
        "accuracy",
        INPUT=mapped,
        REFERENCE_FEATURES=vector((point(900, 1), 1)),
        LABEL_FIELD="label",
    )


def test_points_and_polygons_in_one_reference_both_count():
    results = run(
        "accuracy", INPUT=write(MAPPED), REFERENCE_FEATURES=vector((box(0, 0, 10, 10), 1), (point(90, 90), 0))
    )
    assert results["SAMPLES"] == 101
    assert "1 point(s) and 1 polygon(s)" in logged_warning(results, "mixed-reference-geometry")


def test_features_without_a_geometry_are_counted():
    points = vector((point(1, 1), 1), (point(9, 9), 0), (None, 1))
    results = run("accuracy", INPUT=write(MAPPED), REFERENCE_FEATURES=points)
    warning = logged_warning(results, "features-without-geometry")
    assert "1 " in warning
    assert "'features'" in warning
