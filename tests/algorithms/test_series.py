"""Tests the algorithm `series` in QGIS."""

import html
import re
import shlex

import numpy as np
import pytest
from dated import expected_dates, small_series
from dated_files import saved_by_date
from files import box, fresh, read, vector, write
from host import headless, provider, refused, run, start
from osgeo import gdal
from scenes import kappa

DATES, IMAGES = small_series()
FOLDER = saved_by_date(DATES, IMAGES, "<b> %Y-%m-%d.tif")
FILES = sorted(map(str, FOLDER.iterdir()))


def test_the_synthetic_series_is_dated_and_its_map_goes_on_to_the_other_tools():
    pair = {"WIDTH": 16, "HEIGHT": 16, "BEFORE": fresh(), "AFTER": fresh()}
    sample = run("sample", SERIES=fresh(), SERIES_TRUTH=fresh(), **pair)
    outputs = {name: fresh() for name in ("OUTPUT", "DATE", "CONFIRMED", "SIZE", "BREAKS")}
    result = run("series", IMAGES=[sample["SERIES"]], FROM="2022", **outputs)
    truth, maps = read(sample["SERIES_TRUTH"]), {name: read(path) for name, path in outputs.items()}
    assert kappa(maps["OUTPUT"], truth > 0) > 0.95
    assert np.mean((maps["DATE"] == truth)[truth > 0]) > 0.7  # Clouds hide the other first dates.
    assert (maps["CONFIRMED"] > maps["DATE"])[maps["OUTPUT"] == 1].all()
    assert ((maps["SIZE"] > 0) == (maps["BREAKS"] > 0)).all()
    assert (result["DATES"], result["CHANGED_PIXELS"]) == (72, (maps["DATE"] > 0).sum())

    change, grid = outputs["OUTPUT"], gdal.Open(sample["SERIES"]).GetGeoTransform()
    assert run("accuracy", INPUT=change, REFERENCE=write(truth > 0, transform=grid))["KAPPA"] > 0.95
    assert run("polygons", INPUT=change, OUTPUT=fresh("a.gpkg"))["POLYGONS"] > 10
    assert run("samplepoints", INPUT=change, SIZE=100, OUTPUT=fresh("a.gpkg"))["POINTS"] == 100


@pytest.mark.slow
def test_the_report_has_its_plots_and_a_command_that_repeats_the_run():
    outputs = {"OUTPUT": fresh(), "DATE": fresh(), "REPORT": fresh("report.html")}
    run("series", IMAGES=FILES, FROM="2019", **outputs)
    page = outputs["REPORT"].read_text()
    assert (page.count("<img"), page.count("<b>")) == (3, 0)
    assert re.search(f"{DATES[19]:%Y-%m}</span></td><td>0.48 ha", page)
    outputs["DATE"].unlink()
    words = shlex.split(html.unescape(re.search("<pre>(.*)</pre>", page)[1]))
    headless().call(*(word for word in words[1:] if not word.startswith("REPORT"))).check_returncode()
    assert (read(outputs["DATE"]) == expected_dates(DATES)).all()


def test_layers_qt_dates_and_an_area_in_another_crs():
    start()
    from qgis.core import QgsRasterLayer
    from qgis.PyQt.QtCore import QDate

    images = [*map(QgsRasterLayer, FILES[:3]), *FILES[3:]]
    given = {"IMAGES": images, "FROM": QDate(2019, 1, 1), "AREA": vector((box(0, 0, 8, 9), 1))}
    assert (read(run("series", OUTPUT=fresh(), DATE=fresh(), **given)["DATE"]) == expected_dates(DATES)[:8, :9]).all()


def test_a_model_hands_it_the_output_of_an_earlier_step():
    provider()
    import processing
    from qgis.core import QgsProcessingModelAlgorithm, QgsProcessingModelChildAlgorithm
    from qgis.core import QgsProcessingModelChildParameterSource as Given

    model = QgsProcessingModelAlgorithm()
    steps = {
        "first": (
            "native:fillnodata",
            {
                "INPUT": [Given.fromStaticValue(FILES[0])],
                "OUTPUT": [Given.fromStaticValue(str(fresh("2016-12-01.tif")))],
            },
        ),
        "dated": (
            "changemap:series",
            {
                "IMAGES": [Given.fromStaticValue(FILES), Given.fromChildOutput("first", "OUTPUT")],
                "FROM": [Given.fromStaticValue("2019")],
                "OUTPUT": [Given.fromStaticValue(str(fresh()))],
            },
        ),
    }
    for name, (algorithm, parameters) in steps.items():
        step = QgsProcessingModelChildAlgorithm(algorithm)
        step.setChildId(name)
        for parameter, sources in parameters.items():
            step.addParameterSources(parameter, sources)
        model.addChildAlgorithm(step)
    assert processing.run(model, {})["CHILD_RESULTS"]["dated"]["CHANGED_PIXELS"] == 48


def test_progress_rises_and_a_cancel_leaves_nothing():
    start()
    from qgis.core import QgsProcessingFeedback

    feedback, seen, output = QgsProcessingFeedback(), [], fresh()
    feedback.progressChanged.connect(lambda percent: seen.append(percent) or (percent > 20 and feedback.cancel()))
    refused(["Cancelled"], "series", feedback=feedback, FOLDER=FOLDER, OUTPUT=output)
    assert seen == sorted(seen)
    assert len(seen) > 10
    assert not list(output.parent.iterdir())


@pytest.mark.parametrize(
    ("words", "parameters"),
    [
        (["[no-images]"], {}),
        (["[too-few-dates]", "3 date(s)"], {"IMAGES": FILES[:3]}),
        (["[invalid-date]", "FROM", "'May'"], {"FOLDER": FOLDER, "FROM": "May"}),
        (
            ["[too-few-period-dates]", "2030-01-01", "2030-12-31", "FROM and TO"],
            {"FOLDER": FOLDER, "FROM": "2030", "TO": "2030"},
        ),
    ],
)
def test_refusals(words, parameters):
    refused(words, "series", **parameters)
