"""The algorithms around the detectors, and the example models."""

import numpy as np
import pytest
from downloads import packed, sentinel
from files import ROOT, box, fresh, read, translated, vector, write
from host import detect, features, headless, provider, refused, run
from osgeo import gdal
from scenes import EVENTS, METHODS, kappa, landscape, noisy, textured
from scipy import ndimage

B, A, TRUTH = landscape()
BEFORE, AFTER = write(B), write(A)


def sample(**parameters):
    results = run("sample", BEFORE=fresh(), AFTER=fresh(), TRUTH=fresh(), **parameters)
    return [read(results[name]) for name in ("BEFORE", "AFTER", "TRUTH")]


def test_the_synthetic_pair_is_seeded_and_of_any_size():
    first, again, other = (sample(WIDTH=300, HEIGHT=70, SEED=seed) for seed in (1, 1, 2))
    assert [image.shape for image in first] == [(6, 70, 300), (6, 70, 300), (70, 300)]
    assert all((one == two).all() and (one != three).any() for one, two, three in zip(first, again, other))
    assert 0.01 < first[2].mean() < 0.3


def test_normalize_writes_the_whole_after_image_in_the_before_images_units():
    after = A.copy()
    after[:, :9, :9] = 1
    result = read(
        run(
            "normalize",
            BEFORE=translated(BEFORE, srcWin=[0, 0, 192, 120]),
            AFTER=write(after, nodata=1),
            OUTPUT=fresh(),
        )["OUTPUT"]
    )
    assert np.isnan(result).sum() == 4 * 81
    assert np.nanmean(np.abs(result - B)[:, ~TRUTH]) < 55 < np.abs(A - 1.0 * B)[:, ~TRUTH].mean() / 4


def test_coregister_reports_and_removes_the_shift():
    before = textured((200, 200))
    after = write(ndimage.shift(before, (0, 1.3, -2.4), order=5, mode="reflect"))
    results = run("coregister", BEFORE=write(before), AFTER=after, OUTPUT=fresh())
    assert (results["SHIFT_X"], results["SHIFT_Y"], results["APPLIED"]) == (
        pytest.approx(-2.4, abs=0.06),
        pytest.approx(1.3, abs=0.06),
        True,
    )
    assert np.nanmean(np.abs(read(results["OUTPUT"]) - before)) < 0.5
    assert "Radiometric normalisation:" not in results["log"]  # It leaves the values alone.


def test_coregister_writes_the_tie_points_of_a_rotated_image():
    before = textured((200, 200))
    after, path = write(ndimage.rotate(before, 2, (1, 2), reshape=False)), write(before)
    results = run("coregister", BEFORE=path, AFTER=after, OUTPUT=fresh(), TIE_POINTS=fresh("points.gpkg"))
    assert results["RESIDUAL"] < 0.2
    assert np.nanmean(np.abs(read(results["OUTPUT"]) - before)[:, 9:-9, 9:-9]) < 0.7
    points = features(results["TIE_POINTS"])
    eastings = [point.geometry().asPoint().x() for point in points]
    assert abs(np.corrcoef(eastings, [point["shift_y"] for point in points])[0, 1]) > 0.99


def test_unequal_band_counts_are_compared_by_auto_and_refused_by_others():
    images = {"BEFORE": write(B), "AFTER": write(9000 - A[:1])}
    assert "by structure" in run("auto", OUTPUT=fresh(), **images)["log"]
    assert len(read(run("coregister", OUTPUT=fresh(), **images)["OUTPUT"]).reshape(-1, *B.shape[1:])) == 1
    refused(["[band-count-mismatch]", "4 bands", "IR-MAD"], "pcakmeans", **images)


def test_compare_goes_on_past_a_detector_that_cannot_run():
    report = fresh("r.html")
    report.with_name("luminancesaturation.tif").write_text("earlier")
    results = run(
        "compare",
        BEFORE=write(B[0]),
        AFTER=write(A[0]),
        DETECTORS="1,3,6",
        REFERENCE=write(TRUTH),
        OUTPUT=fresh(),
        TABLE="TEMPORARY_OUTPUT",
        REPORT=report,
        MAPS=report.parent,
    )
    assert (len(list(report.parent.glob("*.tif"))), results["log"].count("[outdated-map]")) == (3, 1)
    rows = {row["detector"]: row for row in features(results["TABLE"])}
    maps = {
        name: read(run(name, BEFORE=BEFORE, AFTER=AFTER, BANDS=[1], OUTPUT=fresh())["OUTPUT"])
        for name in ("pcakmeans", "threshold")
    }
    assert (read(results["OUTPUT"]) == sum(maps.values())).all()
    for name, change in maps.items():
        assert (rows[name]["kappa"], rows[name]["area_ha"]) == pytest.approx(
            (kappa(change, TRUTH), change.sum() / 100), rel=1e-3
        )
    assert "red, green and blue" in rows["luminancesaturation"]["remarks"]
    assert report.read_text("utf-8").count("<img") == 4


def test_compare_runs_both_forms_and_keeps_and_loads_every_map(project):
    from qgis.core import QgsProcessingContext, QgsProcessingOutputLayerDefinition

    images, folder, context = {"BEFORE": BEFORE, "AFTER": AFTER}, fresh("maps"), QgsProcessingContext()
    outputs = {"OUTPUT": QgsProcessingOutputLayerDefinition(str(fresh()), project), "TABLE": fresh("t.csv")}
    results = run("compare", context=context, **images, DETECTORS="3,6", FORM=2, MAPS=folder, **outputs)
    rows = [(row["detector"], row["form"] or "", int(row["pixels"])) for row in features(results["TABLE"])]
    maps = [folder / f"{name}.tif" for name in ("luminancesaturation", "luminancesaturation_published", "threshold")]
    assert [row[:2] for row in rows] == [
        ("luminancesaturation", "default"),
        ("luminancesaturation", "published"),
        ("threshold", ""),
    ]
    assert [row[2] for row in rows] == [read(path).sum() for path in maps]
    assert set(context.layersToLoadOnCompletion()) == {results["OUTPUT"], *map(str, maps)}
    assert rows[0][2] != rows[1][2]
    for path, is_literal, form in zip(maps, (False, True), ("with ChangeMap's", "as published")):
        alone = run("luminancesaturation", **images, LITERAL=is_literal, OUTPUT=fresh())
        assert (read(alone["OUTPUT"]) == read(path)).all()
        assert f"Form of the method: {form}" in alone["log"]
        assert gdal.Open(str(path)).GetMetadata()["CHANGEMAP_LITERAL"] == str(is_literal).lower()


def test_the_dialog_of_a_method_with_two_forms_shows_the_choice():
    for algorithm in provider().algorithms():
        choice = algorithm.parameterDefinition("LITERAL")
        assert ("the paper's own form" in algorithm.shortHelpString()) == bool(choice)
        assert not (choice and choice.flags() & type(choice).Flag.FlagAdvanced)


def test_compare_offers_every_detector():
    assert len(provider().algorithm("compare").parameterDefinition("DETECTORS").options()) == len(METHODS) + len(EVENTS)


@pytest.mark.parametrize("seed", range(2))
def test_polygons_are_valid_and_cover_exactly_the_patches(seed):
    random = np.random.default_rng(seed)
    change, score = random.random((12, 1100)) < 0.58, random.random((12, 1100)).astype("f4")
    labels, count = ndimage.label(change)
    rows = features(run("polygons", INPUT=write(change), SCORE=write(score), OUTPUT=fresh("p.gpkg"))["OUTPUT"])
    assert all(row.geometry().isGeosValid() and row.geometry().area() == 100 * row["pixels"] for row in rows)
    expected = zip(np.bincount(labels.ravel())[1:], ndimage.mean(score, labels, range(1, count + 1)))
    np.testing.assert_allclose(sorted((row["pixels"], row["mean_score"]) for row in rows), sorted(expected), atol=1e-6)


def test_polygons_have_true_hectares_and_a_minimum():
    change = np.zeros((50, 50), "u1")
    change[:20, :20] = change[30:39, 30:39] = 1
    mercator = write(change, transform=(0, 20, 0, 8_399_738, 0, -20), epsg=3857)  # At 60 degrees, lengths double.
    results = run("polygons", INPUT=mercator, MIN_AREA=1, OUTPUT="TEMPORARY_OUTPUT")
    assert [row["area_ha"] for row in features(results["OUTPUT"])] == [pytest.approx(4, rel=0.005)]
    assert run("polygons", INPUT=write(change * 0), OUTPUT="TEMPORARY_OUTPUT")["POLYGONS"] == 0
    refused(
        ["[area-needs-crs]"], "polygons", INPUT=write(change, transform=None), MIN_AREA=1, OUTPUT="TEMPORARY_OUTPUT"
    )


def test_polygons_of_an_ungeoreferenced_map_lie_where_qgis_draws_it():
    (row,) = features(
        run("polygons", INPUT=write([[0, 1], [0, 0.0]], transform=None), OUTPUT="TEMPORARY_OUTPUT")["OUTPUT"]
    )
    assert row.geometry().centroid().asWkt() == "Point (1.5 -0.5)"


@pytest.mark.parametrize("count", [0, 2])
def test_clearing_and_regrowth_come_apart(count):
    before, change_types = textured((120, 120)), np.zeros((120, 120), int)
    change_types[10:50, 10:60], change_types[70:100, 70:100] = 1, 2
    steps = np.array([[0, 40, -30], [0, 0, 0], [0, -50, 45]])
    after = noisy(before + steps[:, change_types]) * 1.3
    results = run(
        "changetypes",
        BEFORE=write(before),
        AFTER=write(after),
        CHANGE=write(change_types > 0),
        KINDS=count,
        OUTPUT=fresh(),
        TABLE=fresh("t.gpkg"),
    )
    assert (read(results["OUTPUT"]) == change_types).all()
    rows = features(results["TABLE"])
    np.testing.assert_allclose([[row[f"band_{band}"] for row in rows] for band in (1, 2, 3)], steps[:, 1:], atol=1.5)
    assert [row["area_ha"] for row in rows] == pytest.approx([20, 9], rel=2e-3)
    dataset = gdal.Open(results["OUTPUT"])
    assert dataset.GetMetadata()["CHANGEMAP_KINDS"] == str(count)
    assert dataset.GetRasterBand(1).GetCategoryNames()[1] == "1: band 1 up, band 3 down"


def test_no_change_has_no_change_types():
    assert (
        run("changetypes", BEFORE=BEFORE, AFTER=AFTER, CHANGE=write(TRUTH & False), OUTPUT=fresh())["KINDS_FOUND"] == 0
    )


def test_the_polygon_model_runs_from_the_toolbox():
    assert [model.validate()[0] for model in provider().algorithms() if model.group() == "Example models"] == [True] * 7
    patches = fresh("patches.gpkg")
    parameters = {
        "BEFORE": BEFORE,
        "AFTER": AFTER,
        "MIN_AREA": 1,
        "detect:Change map": fresh(),
        "trace:Changed patches": patches,
    }
    run("Detect change as polygons", **parameters)
    rows = features(patches)
    assert sum(row["pixels"] for row in rows) == pytest.approx(TRUTH.sum(), rel=0.15)
    assert all(row["area_ha"] >= 1 and row["mean_score"] > 1 for row in rows)


@pytest.mark.slow
def test_the_assessment_model_runs_from_its_file():
    cloud, change, report = np.zeros_like(TRUTH), fresh(), fresh("r.html")
    cloud[50:70, 50:70] = True
    parameters = {
        "BEFORE": BEFORE,
        "AFTER": write(np.where(cloud, 9000, A)),
        "MASK": write(cloud),
        "REFERENCE": write(TRUTH),
    }
    parameters.update({"detect:Change map": change, "assess:Accuracy report": report})
    parameters["AREA"] = vector((box(0, 0, 150, 150), ""))
    headless().run(str(ROOT / "models" / "detect_assess.model3"), parameters)
    assert ((read(change) == 255) == cloud[:150, :150]).all()
    assert f"from {150 * 150 - 400:,} pixels or points" in report.read_text("utf-8")


def test_compare_keeps_the_pairing_of_bands_for_the_colour_method():
    results = run(
        "compare", BEFORE=BEFORE, AFTER=write(A[::-1]), AFTER_BANDS=[4, 3, 2, 1], DETECTORS=[3], OUTPUT=fresh()
    )
    assert (read(results["OUTPUT"]) == detect("luminancesaturation", BEFORE, AFTER)).all()


def test_a_band_compared_twice_has_two_columns():
    bands = {"BANDS": [4, 4], "AFTER_BANDS": [4, 3], "TABLE": "TEMPORARY_OUTPUT"}
    results = run("changetypes", BEFORE=BEFORE, AFTER=AFTER, CHANGE=write(TRUTH), OUTPUT=fresh(), **bands)
    assert results["TABLE"].fields().names()[-2:] == ["band_4", "band_4_"]


def test_a_map_or_reference_whose_zero_is_nodata_is_assessed_whole():
    results = run("accuracy", INPUT=write(np.roll(TRUTH, 2, axis=1), nodata=0), REFERENCE=write(TRUTH, nodata=0))
    assert results["KAPPA"] == pytest.approx(kappa(np.roll(TRUTH, 2, axis=1), TRUTH))
    assert "[zero-is-nodata]" in results["log"]


def test_products_go_through_the_detectors_and_tools_with_an_extent():
    images, report = {"BEFORE": packed(sentinel(0), "zip"), "AFTER": sentinel(1) / "MTD_MSIL2A.xml"}, fresh("r.html")
    extent = "500000,501000,5499400,5500000 [EPSG:32633]"
    change = run("auto", **images, EXTENT=extent, OUTPUT=fresh(), REPORT=report)["OUTPUT"]
    assert read(change).shape == (60, 100)
    assert "Before: 2020-07-05" in report.read_text("utf-8")
    assert run("changetypes", **images, CHANGE=change, OUTPUT=fresh())["KINDS_FOUND"]
    for tool in ("normalize", "coregister"):
        assert read(run(tool, **images, OUTPUT=fresh())["OUTPUT"]).shape == (6, 120, 120)
    layer = run("product", INPUT=images["BEFORE"], BANDS="11,12", EXTENT=extent, OUTPUT=fresh())["OUTPUT"]
    assert read(layer).shape == (2, 30, 50)


def test_the_file_chooser_offers_products():
    assert "MTD_MSIL*.xml" in provider().algorithm("auto").parameterDefinition("BEFORE").clone().createFileFilter()
