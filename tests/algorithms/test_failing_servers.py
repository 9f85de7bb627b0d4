"""Images on a loopback server that is busy, breaks its connections, or stalls."""

import socket

import numpy as np
import pytest
from files import fresh, translated, write
from host import detect, refused, run, start
from osgeo import gdal
from scenes import landscape
from servers import Unreliable, serving

from changemap import ChangeMapError, Threshold, detect_files
from changemap.rasters.reading import remote
from changemap.rasters.reading.gdal_calls import gdal_environment

B, A, TRUTH = landscape(96, 96)
BEFORE, FOREVER = write(B), 9999


@pytest.fixture(scope="module")
def server():
    with serving(Unreliable) as address:
        yield address


@pytest.fixture(autouse=True)
def short_timeouts(monkeypatch):
    """The user's own options shorten GDAL's waits."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("GDAL_HTTP_RETRY_DELAY", "0.002")
    monkeypatch.setenv("GDAL_HTTP_LOW_SPEED_TIME", "1")
    monkeypatch.setattr(remote, "RETRY_DELAYS_SECONDS", (0, 0, 0))


def served(server, fault, requests, times, path=None):
    return f"/vsicurl/http://{server}/{fault}/{requests}/{times}{path or write(A)}"


@pytest.mark.parametrize(
    "fault",
    [
        (503, "all", 3),
        (503, "pixels", 3),
        (429, "all", 8),
        (502, "pixels", 8),
        ("drop", "all", 2),
        ("cut", "pixels", 2),
    ],
)
def test_a_transient_fault_does_not_alter_the_map(server, fault):
    assert (detect("threshold", BEFORE, served(server, *fault)) == detect("threshold", BEFORE, write(A))).all()


def test_a_change_map_is_also_fetched_again(server):
    change = write(np.tile(TRUTH, (2, 2)))
    counts = [
        run("polygons", INPUT=path, OUTPUT="memory:")["POLYGONS"]
        for path in (change, served(server, 503, "all", 3, change), served(server, "cut", "pixels", 2, change))
    ]
    assert counts == [counts[0]] * 3


@pytest.mark.parametrize(
    ("fault", "requests", "words"),
    [
        (503, "all", ["[server-busy]", "HTTP 503"]),
        (503, "pixels", ["[server-busy]", "HTTP 503"]),
        (503, "sidecars", ["[server-busy]", "HTTP 503"]),
        (403, "all", ["[access-denied]", "HTTP 403"]),
        (403, "pixels", ["[access-denied]", "HTTP 403"]),
        (404, "all", ["[remote-file-not-found]", "HTTP 404"]),
        ("drop", "pixels", ["[connection-failed]"]),
        ("cut", "pixels", ["[connection-failed]"]),
    ],
)
def test_a_permanent_fault_is_named_and_its_url_kept_secret(server, capfd, fault, requests, words):
    address = served(server, fault, requests, FOREVER).replace("://", "://ann:hush0hush@")
    refused(["image.tif", *words], "threshold", BEFORE=BEFORE, AFTER=address)
    assert "hush0hush" not in capfd.readouterr().err


def test_a_server_that_has_recovered_is_asked_again(server, monkeypatch):
    address = served(server, 404, "all", 2)
    monkeypatch.setattr(remote, "RETRY_DELAYS_SECONDS", ())
    with pytest.raises(ChangeMapError):
        detect_files(BEFORE, address, fresh(), Threshold())
    assert detect_files(BEFORE, address, fresh(), Threshold()).changed_pixels


def test_the_remote_source_of_a_virtual_raster_is_named_and_fetched_again(server):
    def virtual(*fault):
        local = write(A)
        path = translated(local, "a.vrt", format="VRT")
        path.write_text(path.read_text().replace(str(local), served(server, *fault, local)))
        return path

    assert (detect("threshold", BEFORE, virtual("cut", "pixels", 2)) == detect("threshold", BEFORE, write(A))).all()
    refused(["a.vrt", "[server-busy]", "HTTP 503"], "threshold", BEFORE=BEFORE, AFTER=virtual(503, "all", FOREVER))


def test_a_file_that_is_damaged_on_a_working_server_is_called_damaged(server):
    path = write(A)
    path.write_bytes(path.read_bytes()[:30_000])
    refused(["[damaged-raster]"], "threshold", BEFORE=BEFORE, AFTER=served(server, 503, "all", 0, path))


def test_an_address_where_nothing_listens_is_named():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"http://127.0.0.1:{unused.getsockname()[1]}/a.tif"
        refused(["[connection-failed]", "'a.tif'"], "threshold", BEFORE=BEFORE, AFTER=address)


@pytest.mark.slow
def test_a_stalled_server_times_out(server, monkeypatch):
    monkeypatch.setattr(remote, "MAX_RETRY_SECONDS", 0)
    refused(
        ["[connection-failed]", "too slow"],
        "threshold",
        BEFORE=BEFORE,
        AFTER=served(server, "stall", "pixels", FOREVER),
    )


def test_a_cancel_does_not_wait_for_a_stalled_server(server):
    start()
    from qgis.core import QgsProcessingFeedback

    class CancellingFeedback(QgsProcessingFeedback):
        calls = 0

        def isCanceled(self):
            self.calls += 1
            return self.calls > 8

    address = served(server, "stall", "all", 1)
    refused(["Cancelled"], "threshold", feedback=CancellingFeedback(), BEFORE=BEFORE, AFTER=address)


def test_a_run_has_time_outs_unless_the_user_has_set_them():
    names = "GDAL_HTTP_CONNECTTIMEOUT", "GDAL_HTTP_LOW_SPEED_TIME"
    with gdal_environment():
        assert [gdal.GetConfigOption(name) for name in names] == ["10", "1"]
