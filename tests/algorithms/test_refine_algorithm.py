"""`changemap:refine` and `refine_files`, on the synthetic landscape."""

import re

import numpy as np
import pytest
from downloads import SIDE, landsat, packed, sentinel
from files import EPSG, TRANSFORM, at, box, fresh, point, read, translated, vector, warped, write
from host import refused, run, start
from osgeo import gdal
from scenes import kappa, landscape
from scipy import ndimage

from changemap import Threshold, detect_files, refine, refine_files
from changemap.core.base.runner import Feedback

B, A, TRUTH = landscape()
IMAGES = {"BEFORE": write(B), "AFTER": write(A)}
INPUT_MAP = TRUTH.astype("u1")
INPUT_MAP[150:180, 10:50], INPUT_MAP[:, 185:] = 1, 255
INPUT = write(INPUT_MAP, nodata=255)
CHANGED = ndimage.maximum_position(ndimage.distance_transform_edt(TRUTH))
LINE = {"type": "LineString", "coordinates": [at(100.5, 5.5, 4326), at(100.5, 60.5, 4326)]}


def refined(*features, **parameters):
    parameters = {**IMAGES, "INPUT": INPUT, "EXAMPLES": vector(*features), "OUTPUT": fresh(), **parameters}
    results = run("refine", **parameters)
    return read(results["OUTPUT"]), {**results, "EXAMPLES": parameters["EXAMPLES"]}


def test_it_gives_a_map_a_score_areas_and_a_report_and_records_its_examples():
    report = fresh("report.html")
    change, results = refined((point(165, 30), "No"), (point(*CHANGED), "yes"), OUTPUT_SCORE=fresh(), REPORT=report)
    assert kappa(change[:, :185], TRUTH[:, :185]) > kappa(INPUT_MAP[:, :185], TRUTH[:, :185])
    assert change[(INPUT_MAP == 1) & ~TRUTH].mean() < 0.5
    assert ((change == 255) == (INPUT_MAP == 255)).all()
    assert ((read(results["OUTPUT_SCORE"]) > 1) == (change == 1)).all()
    assert (results["EXAMPLES_USED"], results["CHANGED_PIXELS"]) == (2, (change == 1).sum())
    assert results["CHANGED_AREA"] == pytest.approx(100 * results["CHANGED_PIXELS"], rel=0.01)
    metadata = gdal.Open(results["OUTPUT"]).GetMetadata()
    assert (metadata["CHANGEMAP_EXAMPLES_USED"], metadata["CHANGEMAP_SCORE_FILE"]) == ("2", results["OUTPUT_SCORE"])
    assert "Training examples: 2," in report.read_text()


def test_lines_and_polygons_are_obeyed_whole_and_sampled():
    sliver = box(20.1, 20.1, 20.3, 40)
    change, results = refined((box(110, 0, 192, 120), 0), (LINE, 1), (sliver, 1))
    assert not change[110:, :120].any()
    assert change[100, 5:61].all()
    assert change[20, 20:40].all()
    assert "Training examples: 3, giving 29 training pixels" in results["log"]


def test_examples_that_are_of_no_use_are_counted():
    far = {"type": "Polygon", "coordinates": [[[-70, -30], [-69, -30], [-69, -29], [-70, -30]]]}
    useless = [
        ({"type": "Point", "coordinates": [105, 0]}, 1),
        (far, 1),
        (None, 1),
        (point(-40, 3), 1),
        (point(5, 190), 0),
        (point(9, 9), None),
        (point(9, 12), "?"),
    ]
    useless = [(geometry, None if label is None else str(label)) for geometry, label in useless]
    change, results = refined(*useless, (box(150, 10, 180, 50), "unchanged"), (point(160, 20), "changed"))
    assert refine_files(*IMAGES.values(), INPUT, results["EXAMPLES"], fresh()).warnings[0] in results["log"]
    (warning,) = (line for line in results["log"].splitlines() if "[examples-ignored]" in line)
    assert re.findall(r"(\d+) example", warning) == ["5", "2", "1"]  # Outside, unlabelled, conflicting
    assert (results["EXAMPLES_USED"], change[150:180, 10:50].sum(), change[160, 20]) == (2, 1, 1)
    refused(["[no-usable-examples]", "5 example"], "refine", **IMAGES, INPUT=INPUT, EXAMPLES=vector(*useless))


@pytest.mark.parametrize(
    "input_map",
    [
        lambda: translated(INPUT, srcWin=[5, 70, 150, 115]),
        lambda: warped(INPUT, dstSRS="EPSG:4326"),
        lambda: translated(INPUT, srcWin=[-30, -30, 250, 250], noData="none"),
    ],
    ids=["clipped", "another CRS", "wider than the images"],
)
def test_the_result_lies_on_the_input_maps_grid(input_map):
    input_map = input_map()
    change, results = refined((box(150, 10, 180, 50), 0), INPUT=input_map)
    assert gdal.Open(results["OUTPUT"]).GetGeoTransform() == pytest.approx(gdal.Open(str(input_map)).GetGeoTransform())
    assert ((change == 255) == (read(input_map) == 255)).all()
    assert 0.5 < (change == 1).sum() / (read(input_map) == 1).sum() < 0.95


def test_bad_input_is_explained():
    examples = vector((point(165, 30), 0))
    elsewhere = write(INPUT_MAP, transform=(0, *TRANSFORM[1:]))
    refused(["[map-outside-images]"], "refine", **IMAGES, INPUT=elsewhere, EXAMPLES=examples)
    refused(["[not-a-binary-map]"], "refine", **IMAGES, INPUT=IMAGES["AFTER"], EXAMPLES=examples)
    refused(["[output-is-input]"], "refine", **IMAGES, INPUT=INPUT, EXAMPLES=examples, OUTPUT=INPUT)
    examples.write_text(examples.read_text().replace('"label"', '"verdict"'))
    refused(["[no-label-field]", "LABEL_FIELD", "verdict"], "refine", **IMAGES, INPUT=INPUT, EXAMPLES=examples)


def test_the_python_api_gives_the_same_map():
    features, output = [(box(150, 10, 180, 50), "no"), (LINE, "yes"), (point(*CHANGED), "yes")], fresh()
    summary = refine_files(*IMAGES.values(), INPUT, vector(*features), output)
    assert (summary.examples, summary.warnings) == (3, [])
    assert (read(output) == refined(*features)[0]).all()


def test_products_serve_as_the_images():
    images = {"BEFORE": packed(sentinel(0), "zip"), "AFTER": landsat(1)}
    input_map = run("auto", **images, OUTPUT=fresh(), SCORE=fresh())
    row, column = ndimage.maximum_position(ndimage.distance_transform_edt(read(input_map["OUTPUT"]) == 1))
    step = SIDE // len(read(input_map["OUTPUT"]))
    example = point(step * row + step // 2, step * column + step // 2), 0
    change, _ = refined(example, **images, INPUT=input_map["OUTPUT"], SCORE=input_map["SCORE"])
    assert change[row, column] == 0
    assert ((change == 255) == (read(input_map["OUTPUT"]) == 255)).all()


def test_accuracy_warns_if_examples_serve_as_its_reference():
    clicks, area = [(point(165, 30), 0), (point(*CHANGED), 1)], (box(5, 5, 30, 30), 0)
    once = refined(*clicks)[1]["OUTPUT"]
    twice = refined(area, INPUT=once)[1]["OUTPUT"]
    others = [(point(60, column), int(TRUTH[60, column])) for column in range(0, 180, 9)]

    def count_reused(change, **reference):
        log = run("accuracy", INPUT=change, **reference)["log"]
        warnings = [line for line in log.splitlines() if "[reference-reuses-examples]" in line]
        return int(re.search(r"\d+", warnings[0])[0]) if warnings else None

    assert count_reused(once, REFERENCE_FEATURES=vector(*clicks, *others)) == 2
    assert count_reused(twice, REFERENCE_FEATURES=vector(*clicks, *others)) == 2
    assert count_reused(twice, REFERENCE_FEATURES=vector(area)) == 625
    assert count_reused(twice, REFERENCE_FEATURES=vector(*others)) is None
    assert count_reused(INPUT, REFERENCE_FEATURES=vector(*clicks)) is None
    assert count_reused(once, REFERENCE=write(TRUTH, epsg=EPSG)) is None


def test_an_unreliable_map_points_to_the_panel():
    noise = write(np.random.default_rng(0).normal(B, 30))
    assert "Correct a change map" in run("pcakmeans", BEFORE=IMAGES["BEFORE"], AFTER=noise, OUTPUT=fresh())["log"]


@pytest.mark.parametrize("made_by", ["the algorithm", "the API"])
def test_the_panel_and_the_api_keep_a_scaling_set_by_the_user(made_by):
    start()
    from qgis.core import QgsRasterLayer

    from changemap.gui.project_layers import read_refine_parameters

    change, scalings = fresh(), {"before_scaling": (2e-4, 0), "after_scaling": (2e-4, -0.01)}
    if made_by == "the API":
        detect_files(*IMAGES.values(), change, Threshold(), **scalings)
    else:
        run("threshold", **IMAGES, BEFORE_SCALING="0.0002,0", AFTER_SCALING="0.0002,-0.01", OUTPUT=change)
    found = read_refine_parameters(QgsRasterLayer(str(change)))
    assert (found["BEFORE_SCALING"], found["AFTER_SCALING"]) == ("0.0002,0", "0.0002,-0.01")
    results = refined((point(165, 30), "No"), **found, INPUT=change)[1]
    if made_by == "the API":
        notes = refine_files(*IMAGES.values(), change, results["EXAMPLES"], fresh(), **scalings).notes
    else:
        notes = refine(B, A, read(change), [(165, 30, 0)], **scalings).notes
    for log in results["log"], "".join(notes):
        assert log.count("(set by user)") >= 2


def test_a_fault_in_a_panels_work_is_logged_with_its_traceback():
    application = start()[0]
    from qgis.PyQt.QtCore import QCoreApplication

    from changemap.gui.workers import BackgroundWorker

    def faulty_job(runner):
        return 1 / 0

    worker, shown, logged = BackgroundWorker(), [], []
    worker.failed.connect(shown.append)
    connection = application.messageLog().messageReceived.connect(lambda text, *_: logged.append(text))
    worker._submit(faulty_job, Feedback())
    worker.close()
    QCoreApplication.processEvents()
    application.messageLog().disconnect(connection)
    assert "ZeroDivisionError" in shown[0]
    assert any("in faulty_job" in text for text in logged)
