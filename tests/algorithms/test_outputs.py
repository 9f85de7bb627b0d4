"""Outputs are complete and styled, and a failed run leaves earlier files intact."""

import html
import re
import shlex
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from files import TRANSFORM, box, fresh, linked, read, translated, vector, write
from host import features, headless, refused, run, start
from osgeo import gdal
from scenes import landscape
from scipy import ndimage

import changemap

B, A, TRUTH = landscape()
BEFORE, AFTER = write(B), write(A)


def earlier_result():
    path = fresh("change.tif")
    run("threshold", BEFORE=BEFORE, AFTER=AFTER, OUTPUT=path)
    return path, contents(path.parent)


def contents(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}


def test_the_map_is_a_tiled_compressed_georeferenced_geotiff_with_its_settings():
    results = run("pcakmeans", BEFORE=BEFORE, AFTER=AFTER, BLOCK_SIZE=5, OUTPUT=fresh(), SCORE=fresh())
    dataset = gdal.Open(results["OUTPUT"])
    band, change, score = dataset.GetRasterBand(1), read(results["OUTPUT"]), read(results["SCORE"])
    assert (dataset.GetGeoTransform(), dataset.GetSpatialRef().GetAuthorityCode(None)) == (TRANSFORM, "32633")
    assert (band.DataType, band.GetNoDataValue(), band.GetBlockSize()) == (gdal.GDT_Byte, 255, [256, 256])
    assert dataset.GetMetadataItem("COMPRESSION", "IMAGE_STRUCTURE") == "DEFLATE"
    assert dataset.GetMetadataItem("CHANGEMAP_BLOCK_SIZE") == "5"
    assert dataset.GetMetadataItem("CHANGEMAP_VERSION") == changemap.__version__
    assert (results["CHANGED_PIXELS"], results["CHANGED_FRACTION"]) == (change.sum(), change.mean())
    assert score.dtype == np.float32
    assert score[change == 1].min() > score[change == 0].max()


def test_a_map_made_headless_loads_styled():
    from qgis.core import QgsRasterLayer

    layer = QgsRasterLayer(str(earlier_result()[0]))
    assert [(entry.label, entry.color.alpha()) for entry in layer.renderer().classes()] == [
        ("Unchanged", 0),
        ("Changed", 180),
    ]


def test_the_nine_classes_explain_the_map():
    results = run("luminancesaturation", BEFORE=BEFORE, AFTER=AFTER, OUTPUT=fresh(), CLASSES=fresh())
    classes = read(results["CLASSES"])
    assert (np.isin(classes, (4, 5, 7, 8)) == read(results["OUTPUT"])).all()
    assert len(np.unique(classes)) >= 3


def test_colour_tags_choose_red_green_and_blue():
    def tag(dataset):
        for number, colour in zip((4, 3, 2), (gdal.GCI_RedBand, gdal.GCI_GreenBand, gdal.GCI_BlueBand)):
            dataset.GetRasterBand(number).SetColorInterpretation(colour)

    maps = [
        run("luminancesaturation", BEFORE=before, AFTER=after, OUTPUT=fresh(), **bands)["OUTPUT"]
        for before, after, bands in (
            (BEFORE, AFTER, {}),
            (write(B[::-1], edit=tag), write(A[::-1]), {}),
            (write(B[::-1]), write(A[::-1]), {"RED": 4, "GREEN": 3, "BLUE": 2}),
        )
    ]
    assert (read(maps[0]) == read(maps[1])).all()
    assert (read(maps[0]) == read(maps[2])).all()


def test_a_large_map_gets_overviews_and_a_sieve_across_tiles():
    before = np.full((1100, 2200), 50, "u1")
    after = before.copy()
    after[1020:1028, 1020:1028] = after[500:507, 1021:1028] = 200
    results = run("threshold", BEFORE=write(before), AFTER=write(after), MIN_SIZE=50, OUTPUT=fresh())
    dataset = gdal.Open(results["OUTPUT"])
    assert dataset.GetRasterBand(1).GetOverviewCount() > 0
    assert ndimage.find_objects(read(results["OUTPUT"])) == [np.s_[1020:1028, 1020:1028]]


def test_stale_sidecars_do_not_survive():
    path, clean = earlier_result()
    dataset = gdal.Open(str(path))
    dataset.BuildOverviews("NEAREST", [2])
    dataset.GetRasterBand(1).ComputeStatistics(False)
    del dataset
    path.with_suffix(".tfw").write_text("1\n0\n0\n-1\n0\n0\n")
    run("threshold", BEFORE=BEFORE, AFTER=AFTER, OUTPUT=path)
    assert contents(path.parent) == clean


def test_an_output_never_replaces_an_input_however_it_is_named():
    after, link = write(A), fresh("link.tif")
    link.symlink_to(after)
    nested = translated(translated(after, "inner.vrt", format="VRT"), "outer.vrt", format="VRT")
    refused(["[output-is-input]"], "threshold", BEFORE=BEFORE, AFTER=after, OUTPUT=link)
    refused(["[output-is-input]"], "threshold", BEFORE=BEFORE, AFTER=nested, SCORE=after)
    refused(["[output-is-input]"], "normalize", BEFORE=BEFORE, AFTER=AFTER, MASK=after, OUTPUT=after)
    assert (read(after) == A).all()


def test_bad_output_names_are_refused():
    path = fresh()
    refused(["[duplicate-output-name]"], "threshold", BEFORE=BEFORE, AFTER=AFTER, OUTPUT=path, SCORE=path)
    refused(["[output-not-geotiff]", ".tif"], "threshold", BEFORE=BEFORE, AFTER=AFTER, OUTPUT=path.with_suffix(".png"))
    assert not contents(path.parent)


@pytest.mark.parametrize("percent", [5, 15, 60, 96])
def test_a_cancel_leaves_the_earlier_result(percent):
    path, earlier = earlier_result()
    from qgis.core import QgsProcessingFeedback

    feedback = QgsProcessingFeedback()
    feedback.progressChanged.connect(lambda progress: progress > percent and feedback.cancel())
    refused(
        ["Cancelled"],
        "pcakmeans",
        feedback=feedback,
        BEFORE=BEFORE,
        AFTER=AFTER,
        OUTPUT=path,
        SCORE=path.with_name("s.tif"),
    )
    assert contents(path.parent) == earlier


@pytest.mark.parametrize(
    ("failure", "code"),
    [
        ("resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))", "write-failed"),
        ("changemap.rasters.geotiff.RasterWriter._fill_missing_blocks = lambda *_: os.kill(os.getpid(), 9)", ""),
    ],
    ids=["full disk", "kill"],
)
@pytest.mark.slow
def test_a_full_disk_or_a_kill_leaves_the_earlier_result(failure, code):
    path, earlier = earlier_result()
    script = f"""
import os, resource, sys, changemap, changemap.rasters.geotiff
{failure}
try:
    changemap.detect_files(*sys.argv[1:4], changemap.PcaKMeans(), score=sys.argv[4])
except changemap.ChangeMapError as error:
    sys.exit(error.code)
"""
    arguments = BEFORE, AFTER, path, path.with_name("score.tif")
    done = subprocess.run(
        [sys.executable, "-B", "-c", script, *arguments], cwd=linked(), capture_output=True, text=True
    )
    assert done.returncode != 0
    assert code in done.stderr
    assert "Traceback" not in done.stderr
    assert {name: data for name, data in contents(path.parent).items() if code or not name.startswith(".")} == earlier


@pytest.mark.slow
def test_the_report_is_self_contained_keeps_names_as_text_and_repeats_the_run():
    start()
    after = write(A, "<img src=x onerror=alert(1)> $(touch pwned) 'é'.tif")
    report, output = fresh("report.html"), fresh()
    run(
        "randomwalk",
        BEFORE=BEFORE,
        AFTER=after,
        BANDS=[1, 4],
        LEVELS=1,
        EXTENT="500100,501500,5498500,5499900 [EPSG:32633]",
        OUTPUT=output,
        REPORT=report,
    )
    page, first = report.read_text("utf-8"), read(output)
    assert "<img src=x" not in page
    assert [source[:22] for source in re.findall(r'src="([^"]*)"', page)] == ["data:image/png;base64,"] * 4
    assert f"{first.sum():,} of {first.size:,}" in page
    assert "Selected principal components" in page

    output.unlink()
    command = shlex.split(html.unescape(re.search("<pre>(.*)</pre>", page).group(1)))
    assert command[0] == "qgis_process"
    headless().call(*command[1:]).check_returncode()
    assert (read(output) == first).all()


@pytest.mark.parametrize("name", ["patches.gpkg", "patches.shp", "patches.xlsx"])
def test_polygons_replace_an_earlier_file_only_when_they_are_complete(name):
    path, noise = fresh(name), write(np.random.default_rng(0).random((100, 100)) < 0.3)
    count = run("polygons", INPUT=write(TRUTH), OUTPUT=path)["POLYGONS"]
    earlier = contents(path.parent)
    from qgis.core import QgsProcessingFeedback

    feedback = QgsProcessingFeedback()
    feedback.progressChanged.connect(lambda progress: progress > 80 and feedback.cancel())
    refused(["Cancelled"], "polygons", feedback=feedback, INPUT=noise, OUTPUT=path)
    assert contents(path.parent) == earlier
    assert len(features(path)) == count
    assert run("polygons", INPUT=noise, OUTPUT=path)["POLYGONS"] == len(features(path)) > count


def test_a_table_never_replaces_the_area():
    area = vector((box(0, 0, 99, 99), ""))
    refused(["[output-is-input]"], "compare", BEFORE=BEFORE, AFTER=AFTER, AREA=area, TABLE=area)


def test_a_number_out_of_range_is_refused_with_its_limits():
    refused(["BLOCK_SIZE", "from 2 to 32"], "pcakmeans", BEFORE=BEFORE, AFTER=AFTER, BLOCK_SIZE=99)


def test_a_table_never_replaces_a_text_or_geopackage_layer_that_is_read():
    start()
    from qgis.core import QgsVectorLayer

    text, store = fresh("labels.csv"), fresh("project.gpkg")
    text.write_text("x,y,label\n500100,5499900,yes\n")
    labels = QgsVectorLayer(f"{text.as_uri()}?xField=x&yField=y&crs=EPSG:32633", "labels", "delimitedtext")
    pair = {"BEFORE": BEFORE, "AFTER": AFTER, "DETECTORS": [6]}
    refused(["[output-is-input]"], "compare", **pair, REFERENCE_FEATURES=labels, LABEL_FIELD="label", TABLE=text)
    gdal.VectorTranslate(str(store), str(vector((box(0, 0, 99, 99), ""))), layerName="area")
    pair["AREA"] = f"{store}|layername=area"
    refused(["[output-is-input]"], "compare", **pair, TABLE=f"ogr:dbname='{store}' table=\"area\" (geom)")
    run("compare", **pair, OUTPUT=fresh(), TABLE=f"ogr:dbname='{store}' table=\"scores\" (geom)")
    assert [len(features(f"{store}|layername={name}")) for name in ("area", "scores")] == [1, 1]


def test_a_table_that_cannot_be_written_leaves_the_earlier_raster():
    path, earlier = earlier_result()
    table = f"ogr:dbname='{path.parent}/missing/t.gpkg' table=\"t\""
    refused([], "compare", BEFORE=BEFORE, AFTER=AFTER, DETECTORS=[1], OUTPUT=path, TABLE=table)
    assert contents(path.parent) == earlier


def test_an_unusual_vector_name_is_left_to_qgis():
    assert features(run("polygons", INPUT=write(TRUTH), OUTPUT=fresh("patches.v1.2"))["OUTPUT"])


@pytest.mark.parametrize("template", ["{}.gpkg", "{}", "ogr:{}.gpkg", "{}.gpkg|layername=area"])
def test_a_destination_given_as_an_expression_replaces_no_input(template):
    start()
    from qgis.core import QgsProcessingOutputLayerDefinition, QgsProperty

    def expression(text):
        return QgsProcessingOutputLayerDefinition(QgsProperty.fromExpression(f"'' || '{text}'"))

    store = fresh("area.gpkg")
    gdal.VectorTranslate(str(store), str(vector((box(0, 0, 99, 99), ""))), layerName="area")
    pair = {"BEFORE": BEFORE, "AFTER": AFTER, "DETECTORS": [6], "AREA": store}
    refused(["[output-is-input]"], "compare", **pair, TABLE=expression(template.format(store.with_suffix(""))))
    refused(["[output-is-input]"], "compare", **pair, OUTPUT=expression(AFTER))
    assert features(store)[0].hasGeometry()


def test_a_table_as_a_shapefile_is_its_dbf_in_the_chosen_encoding():
    start()
    import processing
    from qgis.core import QgsProcessingOutputLayerDefinition, QgsProject

    path = fresh("types.shp")
    run("polygons", INPUT=write(TRUTH), OUTPUT=path)
    table = QgsProcessingOutputLayerDefinition(str(path))
    table.createOptions = {"fileEncoding": "ISO-8859-1"}
    images = {"BEFORE": str(BEFORE), "AFTER": str(AFTER), "CHANGE": str(write(TRUTH))}
    results = processing.runAndLoadResults("changemap:changetypes", {**images, "OUTPUT": str(fresh()), "TABLE": table})
    assert sorted(contents(path.parent)) == ["types.cpg", "types.dbf"]
    assert "8859" in path.with_suffix(".cpg").read_text()
    assert len(features(results["TABLE"])) == results["KINDS_FOUND"]
    assert results["TABLE"] in [layer.source() for layer in QgsProject.instance().mapLayers().values()]
    QgsProject.instance().clear()


def test_a_report_made_on_windows_names_the_program_as_it_is_called_there(monkeypatch):
    start()
    from changemap.algorithms.framework import provenance

    monkeypatch.setattr(provenance, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(provenance, "QgsApplication", SimpleNamespace(prefixPath=lambda: "C:/OSGeo4W/apps/qgis-ltr/."))
    report = fresh("r.html")
    run("threshold", BEFORE=BEFORE, AFTER=AFTER, OUTPUT=fresh(), REPORT=report)
    assert "<pre>qgis_process-qgis-ltr run" in report.read_text("utf-8")
