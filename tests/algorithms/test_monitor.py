"""Tests the algorithm `monitor` and its example model in QGIS."""

import pytest
from dated import expected_dates, small_series
from dated_files import saved_by_date
from files import box, fresh, read, vector
from host import features, headless, refused, run
from places import EXTENT, PATCH, day, scene
from scenes import kappa
from stac_stand_in import serve

DATES, IMAGES = small_series()


def test_each_run_gives_its_new_alerts_as_polygons_a_report_and_maps_for_the_other_tools():
    folder = saved_by_date(DATES[:20], IMAGES[:20], "<b> %Y-%m-%d.tif")
    zones = vector((box(0, 0, 16, 14), 1))
    given = {"STATE": folder / "state", "FROM": "2019", "AREA": zones, "ALERTS": folder / "alerts.tif"}
    first = run("monitor", FOLDER=folder, POLYGONS=fresh("a.gpkg"), **given)
    assert [(row["status"], row["pixels"]) for row in features(first["POLYGONS"])] == [("provisional", 48)]
    assert (first["NEW_HA"], first["NEW_DATES"]) == (0, 20)

    outputs = {"DATE": fresh(), "POLYGONS": fresh("a.gpkg"), "REPORT": fresh("a.html")}
    second = run("monitor", FOLDER=folder, IMAGES=[str(saved_by_date(DATES[20:21], IMAGES[20:21]))], **given, **outputs)
    (polygon,) = features(second["POLYGONS"])
    assert (polygon["status"], polygon["date"].toPyDate()) == ("confirmed", DATES[19])
    assert polygon["area_ha"] == pytest.approx(second["NEW_HA"]) == pytest.approx(0.48, rel=0.01)
    assert (read(outputs["DATE"]) == expected_dates(DATES)[:, :14]).all()
    page = outputs["REPORT"].read_text()
    assert "Newly confirmed: 0.48 ha" in page
    assert "<b>" not in page
    for name, field in ("ALERTS", "new_ha"), ("DATE", "y2019_ha"):
        (zone,) = features(run("zonalsummary", INPUT=second[name], ZONES=zones, OUTPUT=fresh("a.gpkg"))["OUTPUT"])
        assert zone[field] == pytest.approx(second["NEW_HA"])

    third = run("monitor", FOLDER=folder, POLYGONS=fresh("a.gpkg"), **given)
    assert (third["NEW_HA"], third["CONFIRMED_HA"], features(third["POLYGONS"])) == (0, second["NEW_HA"], [])
    refused(["[output-is-input]"], "monitor", FOLDER=folder, REPORT=given["STATE"] / "changemap-state.npz", **given)


@pytest.mark.slow
def test_the_example_model_fetches_and_alerts_in_qgis_process_and_series_takes_its_folder():
    scenes = [scene(days, "vegetationloss" if days > 0 else None) for days in range(-760, 100, 80)]
    folders = {"FOLDER": fresh("images"), "STATE": fresh("state")}
    alerts = fresh()
    with serve([*scenes, scene(90, "vegetationloss")], is_planetary=True) as stand_in:
        place = {"EXTENT": EXTENT, "FIRST_DAY": day(-800), "FROM": day(-100), "CATALOGUE": stand_in.url}
        headless().run("changemap:Watch a place", {**place, **folders, "monitor:Alerts": alerts})
    assert kappa(read(alerts) == 2, PATCH) > 0.9
    dates = run("series", FOLDER=folders["FOLDER"], FROM=str(day(-100)), OUTPUT=fresh(), DATE=fresh())["DATE"]
    assert kappa(read(dates) == int(f"{day(40):%Y%m%d}"), PATCH) > 0.9
