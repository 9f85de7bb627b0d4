"""Inputs are read, and areas measured, in the same way for every detector."""

import numpy as np
import pytest
from files import at, box, fresh, read, translated, vector, write
from host import detect, provider, refused, run, start
from osgeo import gdal
from scenes import landscape

from changemap import PcaKMeans, detect_files
from changemap.core.preprocess import sampling

B, A, TRUTH = landscape(300, 400)
BEFORE, AFTER = write(B), write(A)


def test_a_nodata_tag_switched_off_in_qgis_is_off():
    start()
    from qgis.core import QgsRasterLayer

    after = QgsRasterLayer(str(write(A[0], nodata=int(A[0, 0, 0]))))
    assert detect("threshold", write(B[0]), after)[0, 0] == 255
    after.dataProvider().setUseSourceNoDataValue(1, False)
    assert detect("threshold", write(B[0]), after).max() == 1


def test_a_netcdf_subdataset_is_read():
    variable = f'NETCDF:"{translated(AFTER, "a.nc", format="netCDF")}":Band1'
    assert (detect("threshold", BEFORE, variable, BANDS=[1]) == detect("threshold", BEFORE, AFTER, BANDS=[1])).all()


def test_ground_control_points_georeference_an_image():
    points = [gdal.GCP(*at(row, column), 0, column, row) for row in (0, 300) for column in (0, 400)]
    after = translated(write(A, transform=None), GCPs=points, outputSRS="EPSG:32633")
    assert np.mean(detect("threshold", BEFORE, after) == detect("threshold", BEFORE, AFTER)) > 0.99


def test_two_images_without_georeferencing_have_no_area():
    results = run("pcakmeans", BEFORE=write(B, transform=None), AFTER=write(A, transform=None), OUTPUT=fresh())
    assert results["CHANGED_AREA"] is None
    assert gdal.Open(results["OUTPUT"]).GetGeoTransform(can_return_null=True) is None
    assert (read(results["OUTPUT"]) == detect("pcakmeans", BEFORE, AFTER)).all()


@pytest.mark.parametrize(
    ("epsg", "transform"),
    [
        (32633, (2e5, 30, 0, 7e6, 0, -30)),
        (3857, (0, 500, 0, 9e6, 0, -500)),
        (4326, (10, 0.05, 0, 70, 0, -0.05)),
        (2263, (1e6, 9, 0, 2e5, 0, -9)),
    ],
)
def test_the_changed_area_is_on_the_ellipsoid(epsg, transform):
    start()
    from qgis.core import QgsCoordinateReferenceSystem, QgsDistanceArea, QgsGeometry, QgsProject, QgsRectangle

    before = np.ones((200, 200), "u1")
    after = before.copy()
    after[20:90, 30:150] = 9
    results = run(
        "threshold",
        BEFORE=write(before, "a.tif", transform, epsg),
        AFTER=write(after, "b.tif", transform, epsg),
        OUTPUT=fresh(),
    )
    oracle = QgsDistanceArea()
    oracle.setSourceCrs(QgsCoordinateReferenceSystem(f"EPSG:{epsg}"), QgsProject.instance().transformContext())
    oracle.setEllipsoid("WGS84")
    outline = QgsRectangle(*gdal.ApplyGeoTransform(transform, 30, 90), *gdal.ApplyGeoTransform(transform, 150, 20))
    assert results["CHANGED_PIXELS"] == 70 * 120
    assert results["CHANGED_AREA"] == pytest.approx(
        oracle.measureArea(QgsGeometry.fromRect(outline).densifyByCount(200)), rel=1e-4
    )


@pytest.mark.parametrize(
    "options",
    [["COMPRESS=DEFLATE"], ["TILED=YES", "COMPRESS=LZW"], []],
    ids=["striped and compressed", "compressed", "striped"],
)
def test_an_unpacked_copy_gives_the_same_map(monkeypatch, options):
    monkeypatch.setattr(sampling, "_MAX_PIXELS", 2**15)
    after, maps = A.copy(), []
    after[:, 100:150, 30:90] = 1
    for layout in (["TILED=YES"], options):
        results = run(
            "pcakmeans", BEFORE=write(B, options=layout), AFTER=write(after, nodata=1, options=layout), OUTPUT=fresh()
        )
        maps.append(read(results["OUTPUT"]))
    assert (maps[0] == maps[1]).all()
    assert (maps[1][100:150, 30:90] == 255).all()


def test_points_are_no_area():
    from files import point

    refused(["AREA"], "threshold", BEFORE=BEFORE, AFTER=AFTER, AREA=vector((point(5, 5), "")))


def test_the_python_api_equals_the_algorithm():
    area, output = vector((box(20, 20, 200, 300), "")), fresh()
    summary = detect_files(BEFORE, AFTER, output, PcaKMeans(5), bands=[1, 4], area=area, min_size=9)
    assert (read(output) == detect("pcakmeans", BEFORE, AFTER, BLOCK_SIZE=5, BANDS=[1, 4], AREA=area, MIN_SIZE=9)).all()
    assert summary.changed_pixels == (read(output) == 1).sum()


def test_an_area_may_reach_to_the_other_side_of_the_world():
    world = {"type": "Polygon", "coordinates": [[(-170, -80), (170, -80), (170, 80), (-170, 80), (-170, -80)]]}
    far = {"type": "Polygon", "coordinates": [[(103, -2), (107, -2), (107, 2), (103, -2)]]}
    assert detect("threshold", BEFORE, AFTER, AREA=vector((world, ""))).shape == TRUTH.shape
    assert detect("threshold", BEFORE, AFTER, AREA=vector((far, ""), (box(0, 0, 50, 70), ""))).shape == (50, 70)


@pytest.mark.parametrize(
    ("lacking", "note"), [({"transform": None}, "has no georeferencing"), ({"epsg": None}, "has no CRS")]
)
def test_the_before_image_inherits_missing_georeferencing_from_the_after_image(lacking, note):
    results = run("threshold", BEFORE=write(B, **lacking), AFTER=AFTER, OUTPUT=fresh())
    assert results["CHANGED_AREA"] == pytest.approx(100 * results["CHANGED_PIXELS"], rel=0.01)
    assert note in results["log"]


def test_longitudes_from_0_to_360_meet_those_from_minus_180():
    before, after = (write(x, transform=(west, 0.01, 0, 40, 0, -0.01), epsg=4326) for x, west in ((B, -100), (A, 260)))
    assert (detect("threshold", before, after) == detect("threshold", BEFORE, AFTER)).all()


def test_band_1_of_a_palette_is_all_its_colours():
    table = gdal.ColorTable()
    table.SetColorEntry(0, (0, 200, 0, 255))
    table.SetColorEntry(1, (0, 0, 200, 255))
    images = (
        write(x, options=(), edit=lambda d: d.GetRasterBand(1).SetColorTable(table)) for x in (TRUTH & False, TRUTH)
    )
    assert (detect("threshold", *images, BANDS=[1]) == TRUTH).all()


def test_gdals_cache_is_bounded_while_qgis_loads_the_layers(monkeypatch):
    start()
    from changemap.algorithms.framework.inputs import AlgorithmInputs

    sizes, original, load = [], gdal.GetCacheMax(), AlgorithmInputs.raster
    monkeypatch.setattr(AlgorithmInputs, "raster", lambda *given: sizes.append(gdal.GetCacheMax()) or load(*given))
    detect("threshold", BEFORE, AFTER)
    assert max(sizes) <= 96 * 2**20
    assert gdal.GetCacheMax() == original


def test_qgis_process_checks_the_path_of_an_image_without_loading_it():
    from qgis.core import QgsProcessingContext

    parameter, context = provider().algorithm("auto").parameterDefinition("BEFORE"), QgsProcessingContext()
    assert parameter.checkValueIsAcceptable(str(BEFORE), context)
    assert not context.temporaryLayerStore().count()
    assert not parameter.checkValueIsAcceptable("", context)


def test_a_file_that_is_no_layer_is_read_without_becoming_one():
    start()
    from qgis.core import QgsProcessingContext

    context = QgsProcessingContext()
    results = run("threshold", context=context, BEFORE=BEFORE, AFTER=AFTER, OUTPUT=fresh())
    assert results["CHANGED_PIXELS"] > 0
    assert context.temporaryLayerStore().count() == 0


def test_the_path_of_a_layer_brings_that_layers_settings():
    start()
    from qgis.core import QgsProcessingContext, QgsProject, QgsRasterLayer

    path, project, context = write(A[0], nodata=int(A[0, 0, 0])), QgsProject(), QgsProcessingContext()
    project.addMapLayer(QgsRasterLayer(str(path))).dataProvider().setUseSourceNoDataValue(1, False)
    context.setProject(project)
    assert detect("threshold", write(B[0]), path, context=context).max() == 1
