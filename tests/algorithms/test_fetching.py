"""`mapevent` and `fetchseries` in QGIS: their parameters, their layers, and QGIS's network settings."""

import base64
import json
import socket
import threading
from contextlib import contextmanager
from pathlib import Path

import pytest
from files import box, fresh, polygon, read, vector
from host import refused, run, start
from osgeo import gdal
from places import COLUMNS, EXTENT, PATCH, ROWS, START, scene
from scenes import kappa
from stac_server import TOKEN_MARK
from stac_stand_in import serve

from changemap.rasters.stac import catalogue

DAMAGED_POLYGON = {"type": "Polygon", "coordinates": [[[15, 49], [float("nan"), 49], [15, 49.1], [15, 49]]]}


@pytest.fixture(scope="module")
def running():
    with serve([scene(-4), scene(4, "burn")], is_planetary=True) as stand_in:
        yield stand_in


@pytest.fixture
def stand_in(running):
    start()
    running.configure(stalled="^$", statuses={}, delay_seconds=0)
    return running


def asking(stand_in, **parameters):
    return {"EXTENT": EXTENT, "START": str(START), "CATALOGUE": stand_in.url, "OUTPUT": fresh(), **parameters}


@contextmanager
def qgis_settings(group, **values):
    """Change a group of QGIS's network settings within the block."""
    from qgis.core import QgsNetworkAccessManager, QgsSettings

    try:
        for name, value in values.items():
            QgsSettings().setValue(f"{group}/{name}", value)
        QgsNetworkAccessManager.instance().setupDefaultProxyAndCache()
        yield
    finally:
        QgsSettings().remove(group)
        QgsNetworkAccessManager.instance().setupDefaultProxyAndCache()


def test_a_fire_gives_its_own_layers_and_a_report_and_no_token_is_kept(stand_in, project):
    import processing
    from qgis.core import QgsProcessingFeedback

    folder, feedback = fresh().parent, QgsProcessingFeedback()
    outputs = {name: str(folder / f"{name}.tif") for name in ("OUTPUT", "SEVERITY", "CLASSES", "BEFORE", "AFTER")}
    parameters = asking(stand_in, REPORT=str(folder / "report.html"), **outputs)
    with qgis_settings("cache", directory=str(folder / "cache")):
        processing.runAndLoadResults("changemap:mapevent", parameters, feedback)
    layers = {Path(node.layer().source()).stem: node.layer() for node in project.layerTreeRoot().findLayers()}
    assert list(layers) == ["SEVERITY", "OUTPUT", "AFTER", "BEFORE"]
    assert "not correctly generated" not in feedback.textLog()
    assert kappa(read(outputs["OUTPUT"]), PATCH) > 0.9
    after = layers["AFTER"]
    assert [after.bandName(band).split()[-1] for band in after.renderer().usesBands()] == ["swir22", "nir", "red"]
    for text in feedback.textLog(), (folder / "report.html").read_text("utf-8"):
        assert all(fact in text for fact in ("20240706_0", "2024-07-14", "100.0%", "modified Copernicus Sentinel"))
    assert (folder / "cache").exists()
    kept = [file.read_bytes() for file in folder.rglob("*") if file.is_file()]
    assert TOKEN_MARK.encode() not in b"".join([*kept, feedback.textLog().encode()])


def test_polygons_limit_the_map_and_the_dialogs_dates_are_taken(stand_in):
    from qgis.PyQt.QtCore import QDate

    triangle = vector((polygon((0, 0), (0, 64), (64, 0)), ""))
    dates = {"START": QDate(2024, 7, 10), "END": QDate()}
    results = run("mapevent", **asking(stand_in, EXTENT=None, AREA=triangle, **dates))
    change = read(results["OUTPUT"])
    assert (change[ROWS + COLUMNS > 64] == 255).all()
    assert (change[ROWS + COLUMNS < 62] != 255).all()
    assert results["UNOBSERVED_FRACTION"] == 0
    assert "2024-07-10" in gdal.Open(results["OUTPUT"]).GetMetadata()["CHANGEMAP_START"]


def test_a_map_names_its_after_image_for_the_sheet_even_if_the_before_image_was_not_kept(stand_in):
    after = fresh()
    results = run("mapevent", **asking(stand_in, AFTER=after))
    assert gdal.Open(results["OUTPUT"]).GetMetadata()["CHANGEMAP_AFTER"] == str(after)


def test_an_event_that_is_given_as_a_month_lasts_to_its_end(stand_in):
    refused(["[no-scenes]", "2024-08-01"], "mapevent", **asking(stand_in, START="2024-07"))


@pytest.mark.parametrize("algorithm", ["mapevent", "fetchseries"])
@pytest.mark.parametrize(
    ("parameters", "code"),
    [
        ({"EXTENT": "-10,40,35,70 [EPSG:4326]"}, "area-too-large"),
        ({"EXTENT": None}, "no-place"),
        ({"EXTENT": "500000,500640,5499360,5500000"}, "place-without-crs"),
        ({"AREA": vector((box(900, 900, 950, 950), ""))}, "empty-area"),
        ({"EXTENT": None, "AREA": vector((DAMAGED_POLYGON, ""))}, "feature-transform-failed"),
        ({"EXTENT": "0,1000000000,0,1000000000 [EPSG:32633]"}, "feature-transform-failed"),
        ({"END": "2024-07-01", "TO": "2024-07-01"}, "dates-out-of-order"),
    ],
)
def test_an_impossible_request_is_refused_before_anything_is_sent(stand_in, algorithm, parameters, code):
    folder = fresh("series")
    refused([f"[{code}]"], algorithm, **asking(stand_in, FROM=str(START), FOLDER=folder, **parameters))
    assert stand_in.configure() == []
    assert not folder.exists()


def test_the_providers_catalogues_are_tried_in_order(stand_in, monkeypatch):
    from processing.core.ProcessingConfig import ProcessingConfig

    monkeypatch.setattr(catalogue, "RETRY_DELAYS_SECONDS", ())
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        down = f"http://127.0.0.1:{deaf.getsockname()[1]}/v1"
        monkeypatch.setattr(ProcessingConfig.settings["CHANGEMAP_CATALOGUES"], "value", f"{down} {stand_in.url}")
        assert "cannot be reached" in run("mapevent", **asking(stand_in, CATALOGUE=""))["log"]
        refused(["[connection-failed]"], "mapevent", **asking(stand_in, CATALOGUE=down))


def test_searches_and_downloads_go_through_the_proxy_of_qgis(stand_in):
    """Nothing listens on the port that the URLs name, so only the proxy can answer."""
    login = "Basic " + base64.b64encode(b"ann:p@ss:%20 &").decode()
    with serve([scene(-4), scene(4, "burn")], proxy_login=login) as proxy, socket.socket() as deaf:
        deaf.bind(("127.0.0.2", 0))
        origin = "http://{}:{}".format(*deaf.getsockname())
        proxy.configure(items=json.loads(json.dumps(proxy.items).replace(proxy.origin, origin)))
        address = {"proxyType": "HttpProxy", "proxyHost": "127.0.0.1", "proxyPort": proxy.port}
        with qgis_settings("proxy", proxyEnabled=True, proxyUser="ann", proxyPassword="p@ss:%20 &", **address):
            results = run("mapevent", **asking(stand_in, CATALOGUE=f"{origin}/v1"))
    assert results["CHANGED_PIXELS"] > 0
    assert "p@ss" not in results["log"]


@pytest.mark.parametrize("fault", [{"delay_seconds": 60}, {"stalled": "scl"}, {"stalled": "nir"}])
def test_a_cancel_ends_a_run_that_waits_for_the_server(stand_in, fault):
    from qgis.core import QgsProcessingFeedback

    feedback, output = QgsProcessingFeedback(), fresh()
    gdal.VSICurlClearCache()
    stand_in.configure(**fault)
    threading.Timer(0.3, feedback.cancel).start()
    refused(["Cancelled"], "mapevent", feedback=feedback, **asking(stand_in, OUTPUT=output))
    assert not list(output.parent.iterdir())
