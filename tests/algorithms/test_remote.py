"""Images on a loopback server that requires authentication are read without leaking the credentials."""

import pickle

import pytest
from files import fresh, read, write
from host import detect, run, start
from osgeo import gdal
from scenes import landscape
from servers import SECRET, Guarded, serving

from changemap import ChangeMapError, Threshold, detect_files
from changemap.core.base.windows import Window
from changemap.rasters.reading.raster import Raster
from changemap.rasters.reading.source import Source
from changemap.tasks.cluster import find_unreadable_paths

B, A, _ = landscape(64, 64)
BEFORE, AFTER = write(B), write(A)


@pytest.fixture(scope="module")
def server():
    with serving(Guarded, AFTER) as address, pytest.MonkeyPatch.context() as patch:
        # With any key and our endpoint, GDAL searches for no other credentials.
        s3 = {
            "S3_ENDPOINT": address,
            "HTTPS": "NO",
            "VIRTUAL_HOSTING": "FALSE",
            "ACCESS_KEY_ID": "a",
            "SECRET_ACCESS_KEY": "b",
        }
        for name, value in s3.items():
            patch.setenv(f"AWS_{name}", value)
        patch.setenv("no_proxy", "127.0.0.1")
        yield address


def with_authcfg(server):
    from qgis.core import QgsAuthMethodConfig, QgsRasterLayer

    manager, config = start()[0].authManager(), QgsAuthMethodConfig("Basic")
    manager.setMasterPassword("master", True)
    config.setName("test")
    config.setConfigMap({"username": "ann", "password": SECRET})
    manager.storeAuthenticationConfig(config)
    return QgsRasterLayer(f"/vsicurl/http://{server}/auth/after.tif authcfg='{config.id()}'", "remote")


def signed_layer(server):
    from qgis.core import QgsRasterLayer

    return QgsRasterLayer(f"/vsicurl/http://{server}/layer/after.tif?sig=a/{SECRET}", SECRET)


REMOTES = {
    "password": lambda server: f"/vsicurl/http://ann:{SECRET}@{server}/after.tif",
    "signed": lambda server: f"/vsicurl/http://{server}/after.tif?sv=1&sig={SECRET}",
    "layer named after its signature": signed_layer,
    "authcfg": with_authcfg,
    "credential": lambda server: f"/vsis3/maps/after.tif|credential:AWS_ACCESS_KEY_ID={SECRET}",
}


@pytest.fixture(scope="module")
def local_map():
    return detect("threshold", AFTER, BEFORE)


@pytest.mark.parametrize("scheme", REMOTES)
def test_a_remote_image_is_mapped_and_its_secret_kept(server, scheme, local_map):
    start()
    output = fresh()
    results = run(
        "threshold", BEFORE=REMOTES[scheme](server), AFTER=BEFORE, OUTPUT=output, REPORT=output.with_name("r.html")
    )
    assert (read(output) == local_map).all()
    assert SECRET not in results["log"]
    assert not any(SECRET.encode() in path.read_bytes() for path in output.parent.iterdir())
    assert "after.tif" in gdal.Open(str(output)).GetMetadataItem("CHANGEMAP_BEFORE")


@pytest.mark.parametrize("scheme", ["password", "signed", "credential"])
def test_the_api_keeps_secrets_in_results_and_errors(server, scheme):
    output, address = fresh(), REMOTES[scheme](server)
    detect_files(BEFORE, address, output, Threshold())
    assert SECRET.encode() not in output.read_bytes()
    with pytest.raises(ChangeMapError, match=r"gone\.tif") as error:
        detect_files(BEFORE, address.replace("after", "gone"), output)
    assert SECRET not in str(error.value)
    assert gdal.GetPathSpecificOption("/vsis3/maps/after.tif", "AWS_ACCESS_KEY_ID") == "a", (
        "the earlier value is restored"
    )


def test_a_worker_of_a_cluster_keeps_no_credentials(server):
    source = Source.from_uri(REMOTES["credential"](server))
    assert find_unreadable_paths([(source.path, source.credentials)]) == []
    assert gdal.GetPathSpecificOption(source.path, "AWS_ACCESS_KEY_ID") == "a"
    on_worker = pickle.loads(pickle.dumps(Raster(source)))
    gdal.VSICurlClearCache()
    assert (on_worker.read(Window(0, 0, 64, 64))[0] == A).all()
    assert gdal.GetPathSpecificOption(source.path, "AWS_ACCESS_KEY_ID") == "a"
