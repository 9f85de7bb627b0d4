"""The settings that a run records, from an algorithm and from Python, and what the panels read back."""

import datetime

import numpy as np
import pytest
from dated import small_series
from dated_files import saved_by_date
from files import TRANSFORM, fresh, point, translated, vector, write
from host import run, start
from osgeo import gdal
from scenes import landscape

from changemap import Threshold, detect_files, refine_files, series_files
from changemap.core.metadata.bands import Imagery
from changemap.rasters.pair import PairInputs
from changemap.rasters.reading.source import Source
from changemap.tasks.detection import DetectionTask
from changemap.tasks.job_settings import describe_job
from changemap.tasks.reports.provenance import read_settings

BEFORE, AFTER, TRUTH = map(write, landscape(64, 72))
IMAGES = {"BEFORE": BEFORE, "AFTER": AFTER}


def stored_settings(path):
    return read_settings(gdal.Open(str(path)).GetMetadata())


def assert_same_settings(from_python, from_algorithm, names):
    first = stored_settings(from_python)
    second = stored_settings(from_algorithm)
    assert {name: first[name] for name in names} == {name: second[name] for name in names}


def test_a_detector_records_the_same_values_from_python():
    west, north = TRANSFORM[0], TRANSFORM[3]
    extent = float(west), north - 500.0, west + 600.0, float(north)
    mask = write(np.zeros((64, 72), "u1"))
    from_python = fresh()
    options = {"imagery": "optical", "coregister": False, "before_scaling": (2e-4, 0), "min_size": 3}
    detect_files(BEFORE, AFTER, from_python, Threshold(), bands=(1, 3), mask=mask, extent=extent, **options)
    parameters = {
        **IMAGES,
        "BANDS": [1, 3],
        "MASK": mask,
        "EXTENT": "{0},{2},{1},{3}".format(*extent),
        "IMAGERY": 0,
        "COREGISTER": False,
        "BEFORE_SCALING": "0.0002,0",
        "MIN_SIZE": 3,
    }
    from_algorithm = run("threshold", **parameters, OUTPUT=fresh())["OUTPUT"]
    assert_same_settings(from_python, from_algorithm, [*parameters, "QUALITY", "GUESS"])


def test_refine_records_the_same_values_from_python():
    examples = vector((point(30, 30), "yes"))
    from_python = fresh()
    refine_files(BEFORE, AFTER, TRUTH, examples, from_python, bands=[2], after_bands=[2], guess=False)
    parameters = {**IMAGES, "INPUT": TRUTH, "EXAMPLES": examples, "BANDS": [2], "AFTER_BANDS": [2], "GUESS": False}
    from_algorithm = run("refine", **parameters, OUTPUT=fresh())["OUTPUT"]
    assert_same_settings(from_python, from_algorithm, [*parameters, "IMAGERY", "COREGISTER", "EXAMPLES_USED"])


def test_the_panel_rebuilds_a_series_from_either_metadata():
    files = sorted(map(str, saved_by_date(*small_series()).iterdir()))
    from_python = fresh()
    series_files(files, from_python, start="2019-01-01", loss_only=True, scene_wide=False)
    parameters = {"IMAGES": files, "FROM": "2019-01-01", "CHANGE": 1, "SCENE_WIDE": False}
    from_algorithm = run("series", **parameters, OUTPUT=fresh())["OUTPUT"]
    assert_same_settings(from_python, from_algorithm, [*parameters, "SENSITIVITY", "IMAGERY", "QUALITY", "SERIES"])
    from changemap.gui.workers import series_from_metadata

    written_by_1_2 = {**stored_settings(from_python), "SCENE_WIDE": "False", "QUALITY": "True", "GUESS": "False"}
    for settings, guess in (stored_settings(from_python), True), (written_by_1_2, False):
        series = series_from_metadata(settings)
        assert [image.path for image in series.images] == files
        assert series.settings.start == datetime.date(2019, 1, 1)
        assert (series.settings.loss_only, series.settings.scene_wide) == (True, False)
        assert (series.selection.use_quality_layers, series.selection.guess) == (True, guess)


@pytest.mark.parametrize(("stored", "bands"), [("(1, 3)", (1, 3)), ("(2,)", (2,)), ("1,3", (1, 3))])
def test_the_panel_reads_the_values_that_python_stored_in_earlier_releases(stored, bands):
    start()
    from qgis.core import QgsRasterLayer

    from changemap.algorithms.tools.refine import RefineAlgorithm
    from changemap.gui.project_layers import open_inputs, read_refine_parameters

    entries = {**IMAGES, "BANDS": stored, "AFTER_BANDS": stored, "IMAGERY": "SAR", "COREGISTER": "False"}
    change = translated(TRUTH, metadataOptions=[f"CHANGEMAP_{name}={value}" for name, value in entries.items()])
    parameters = {**read_refine_parameters(QgsRasterLayer(str(change))), "INPUT": str(change)}
    with open_inputs(RefineAlgorithm(), parameters) as inputs:
        job = RefineAlgorithm.read_refinement(inputs)
    assert (job.pair.before.bands, job.pair.after.bands) == (bands, bands)
    assert (job.pair.imagery, job.options.coregister) == (Imagery.SAR, False)


def test_a_job_is_recorded_with_its_open_options_and_without_credentials():
    before = Source.from_uri("/vsis3/bucket/a.tif|option:OVERVIEW_LEVEL=0|credential:KEY=hidden")
    after = Source.from_uri("https://example.invalid/b.tif?signature=hidden")
    provenance = describe_job(
        DetectionTask(PairInputs(before, after), Threshold()), area="PG:dbname=maps password=hidden"
    )
    assert provenance.metadata["CHANGEMAP_BEFORE"] == "/vsis3/bucket/a.tif|option:OVERVIEW_LEVEL=0"
    assert "hidden" not in repr(provenance)


def test_a_report_shows_the_labels_and_choices_of_the_dialog():
    report = fresh("report.html")
    output = run("threshold", **IMAGES, IMAGERY=0, GUESS=False, OUTPUT=fresh(), REPORT=report)["OUTPUT"]
    from qgis.core import QgsApplication

    imagery = QgsApplication.processingRegistry().algorithmById("changemap:threshold").parameterDefinition("IMAGERY")
    page = report.read_text()
    for text in imagery.description(), imagery.options()[0], "no":
        assert f">{text}<" in page
    assert stored_settings(output)["GUESS"] == "false"
