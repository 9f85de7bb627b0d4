"""Every algorithm refuses a raster past the limits, and gives up a large one when it is cancelled."""

import sqlite3
import threading
from contextlib import closing

import pytest
from files import EPSG, TRANSFORM, at, box, fresh, point, read, vector, write
from host import provider, refused, run
from scenes import EVENTS, METHODS, landscape

B, A, _ = landscape(64, 64)
TOOLS = "accuracy changetypes compare coregister normalize polygons product refine sample samplepoints series"
TOOLS += " exposure mapsheet monitor zonalsummary"
NAMES = [*METHODS, *EVENTS, *TOOLS.split()]
READERS = [name for name in NAMES if name != "sample"]
BAND_NAMES = "red", "green", "blue", "nir", "swir1", "swir2"


def empty(side, bands=6, name="empty.vrt", pixel=10):
    """Write a virtual raster of zeros, which takes no room however large it is."""
    path = fresh(name)
    names = [*BAND_NAMES, *[""] * bands][:bands] if bands <= len(BAND_NAMES) else [""] * bands
    listed = "".join(
        f'<VRTRasterBand dataType="Byte"><Description>{one}</Description></VRTRasterBand>' for one in names
    )
    placed = f"<SRS>EPSG:{EPSG}</SRS><GeoTransform>{TRANSFORM[0]},{pixel},0,{TRANSFORM[3]},0,-{pixel}</GeoTransform>"
    path.write_text(f'<VRTDataset rasterXSize="{side}" rasterYSize="{side}">{placed}{listed}</VRTDataset>')
    return str(path)


def parameters_for(algorithm, side, bands=6):
    """Return every required parameter, with rasters of this size, and the folder that holds the outputs."""
    image, change, folder = empty(side, bands, pixel=1), empty(side, 1, pixel=1), fresh().parent
    given = {"BEFORE": image, "AFTER": image, "CHANGE": change, "INPUT": image if algorithm == "product" else change}
    given |= {"REFERENCE": change, "EXAMPLES": str(vector((point(1, 1), 1)))} if algorithm != "compare" else {}
    given |= dict.fromkeys(("ZONES", "FEATURES"), str(vector((box(0, 0, 9, 9), ""))))
    if algorithm in ("series", "monitor"):
        dates = [f"{year}-{month:02}-01" for year in range(2018, 2022) for month in range(1, 13, 2)]
        given = {"IMAGES": [empty(side, bands, f"{date}.vrt", pixel=1) for date in dates]}
        given |= {"STATE": str(fresh("state")), "FROM": "2020"}
    parameters = {"WIDTH": side, "HEIGHT": side} if algorithm == "sample" else {}
    for definition in provider().algorithm(algorithm).parameterDefinitions():
        if definition.isDestination():
            parameters[definition.name()] = folder / f"{definition.name()}.{definition.defaultFileExtension()}"
        elif definition.name() in given:
            parameters[definition.name()] = given[definition.name()]
    return parameters, folder


def test_no_algorithm_is_left_out():
    """The two that read no raster of the user's have their limits tested in test_fetching.py."""
    ours = (one for one in provider().algorithms() if type(one).__module__.startswith("changemap"))
    assert sorted([*NAMES, "fetchseries", "mapevent"]) == sorted(one.name() for one in ours)


@pytest.mark.parametrize("algorithm", READERS)
def test_too_many_pixels_are_refused(algorithm):
    parameters, folder = parameters_for(algorithm, 400_000)
    code = "[all-detectors-failed]" if algorithm == "compare" else "[too-many-pixels]"
    refused([code, "400000 x 400000", "100 gigapixels"], algorithm, **parameters)
    assert [path.name for path in folder.iterdir()] == ["OUTPUT_TABLE.csv"] * (algorithm == "series")


@pytest.mark.parametrize("algorithm", ["auto", "changetypes", "coregister", "normalize", "product", "refine", "series"])
def test_too_many_bands_are_refused(algorithm):
    parameters, _ = parameters_for(algorithm, 16, 2001)
    parameters |= {"IMAGES": parameters["IMAGES"][:2]} if algorithm == "series" else {}
    refused(["[too-many-bands]", "2001", "2000"], algorithm, **parameters)


@pytest.mark.parametrize("name", ["AFTER", "MASK"])
def test_a_far_finer_raster_counts_by_its_own_pixels(name):
    finer = empty(640_000, 1 if name == "MASK" else 4, pixel=0.001)
    refused(["empty.vrt", "[too-many-pixels]"], "threshold", **{"BEFORE": write(B), "AFTER": write(A), name: finer})


def test_a_part_of_a_raster_past_the_limit_is_read_without_searching_the_rest():
    (west, north), (east, south) = at(0, 0), at(20, 30)
    extent = f"{west},{east},{south},{north} [EPSG:{EPSG}]"
    assert read(run("product", INPUT=empty(400_000, 1), EXTENT=extent, OUTPUT=fresh())["OUTPUT"]).shape == (20, 30)


@pytest.mark.parametrize("algorithm", NAMES)
def test_a_cancel_ends_a_run_that_would_take_hours_and_all_its_jobs(algorithm):
    from qgis.core import QgsProcessingFeedback

    class CancellingFeedback(QgsProcessingFeedback):
        asked = 0

        def isCanceled(self):
            self.asked += 1
            return self.asked > 150

    parameters, folder = parameters_for(algorithm, 100_000)
    earlier = set(threading.enumerate())
    refused(["Cancelled"], algorithm, feedback=CancellingFeedback(), **parameters)
    assert not list(folder.iterdir())
    for thread in set(threading.enumerate()) - earlier:
        thread.join(30)
        assert not thread.is_alive()


@pytest.mark.parametrize("name", ["patches", "l'été"])
def test_a_geopackage_gets_its_spatial_index_although_that_is_built_apart(name):
    path = fresh(f"{name}.gpkg")
    for _ in range(2):
        count = run("polygons", INPUT=write(landscape()[2]), OUTPUT=path)["POLYGONS"]
        with closing(sqlite3.connect(path)) as database:
            assert database.execute(f'SELECT count(*) FROM "rtree_{name}_geom"').fetchone() == (count,)
