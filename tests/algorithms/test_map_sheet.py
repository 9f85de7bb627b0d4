"""`mapsheet`: what its page says and shows, its layout in the project, and the example models that lead to it."""

import shutil
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
import places
import pytest
from downloads import landsat, packed
from files import box, fresh, named, pdf_text, polygon, read, vector, warped, write
from host import features, provider, refused, run, start
from osgeo import gdal
from scenes import NAMES, covered, disc
from tiny import inputs_of

from changemap.rasters.image import read_image_grid
from changemap.rasters.reading.source import Source

SIDE = 48
FLOOD = disc(0.1, SIDE, (0.7, 0.7))
IMAGES = {
    "BEFORE": named(covered(1, side=SIDE), NAMES, "S2_2024-05-01.tif"),
    "AFTER": named(covered(2, (FLOOD, "flood"), side=SIDE), NAMES, "S2_2024-05-11.tif"),
}
TITLE = "Roads & <b>rivers</b> [% 1+1 %] $CURRENT_DATE"
pytestmark = pytest.mark.usefixtures("project")


def sheet_items(project, change, **parameters):
    """Make a sheet, and return its layout's items by name."""
    run("mapsheet", INPUT=change, OUTPUT=fresh("sheet.pdf"), **parameters)
    layout = project.layoutManager().layouts()[-1]
    return {item.id(): item for item in layout.items() if hasattr(item, "id") and item.id()}


def with_metadata(array, **entries):
    metadata = {f"CHANGEMAP_{name}": value for name, value in entries.items()}
    return write(array, edit=lambda dataset: dataset.SetMetadata(metadata))


def test_a_floods_sheet_states_its_figures_images_zones_and_warnings_and_is_saved_with_the_project(project):
    cloud, area = np.indices(FLOOD.shape)[0] < 10, vector((polygon((0, 0), (0, 48), (48, 48), (48, 20)), ""))
    swapped = {"BEFORE": shutil.copy(IMAGES["BEFORE"], fresh("S2_2024-06-01.tif")), "AFTER": IMAGES["AFTER"]}
    flood = run("flood", **swapped, MASK=write(cloud), AREA=area, OUTPUT=fresh(), CLASSES=fresh())
    zones = vector((box(0, 0, 9, 48), "Clouded [% 2+2 %]"), (box(24, 24, 48, 48), "Łąka"), (box(90, 0, 99, 9), "Far"))
    pdf = run("mapsheet", INPUT=flood["CLASSES"], ZONES=zones, TITLE=TITLE, OUTPUT=fresh("sheet.pdf"))["OUTPUT"]
    text = pdf_text(pdf)
    for fact in (
        TITLE,
        f"Flooded: {flood['CHANGED_HA']:.2f} ha",
        f"A further {flood['UNOBSERVED_HA']:.2f} ha",
        "Permanent water: 0 ha",
        "Not observed, or outside the area",
        "Before: 2024-06-01 After: 2024-05-11 Source: Sentinel-2",
        "Contains modified Copernicus Sentinel data 2024",
        f"Łąka {flood['CHANGED_HA']:.2f}",
        "Clouded [% 2+2 %] ? ? 4.32",
        "Warning: ",
        "area Zones",
        "°N",
    ):
        assert fact in text
    assert "Far" not in text
    assert "of the sheet" not in text

    assert project.write(saved := str(fresh("project.qgz")))
    project.clear()
    assert project.read(saved)
    (layout,) = project.layoutManager().layouts()
    assert layout.name() == TITLE
    assert [(layer.name(), layer.isValid()) for layer in layout.referenceMap().layers()] == [
        (f"{name} of the sheet", True) for name in ("Zones", "Map", "Background")
    ]
    assert not project.layerTreeRoot().checkedLayers()


@pytest.mark.parametrize(("shape", "is_upright"), [((20, 200), False), ((200, 50), True), ((60, 60), False)])
def test_a_crowded_sheet_of_any_shape_keeps_its_items_apart_and_on_the_page(project, shape, is_upright):
    years = 2001 + np.arange(shape[0] * shape[1]).reshape(shape) % (3 if shape[0] == 20 else 24)
    warnings = "\n".join(["A long warning. " * 30] * 8)
    dates = with_metadata((years * 10_000 + 505).astype("i4"), WARNINGS=warnings, BEFORE="x" * 200 + ".tif")
    zones = vector(*((box(0, column, 9, column + 1), "A zone with a long name " * 3) for column in range(45)))
    items = sheet_items(project, dates, ZONES=zones, TITLE="A long title " * 15)
    page = items["Map"].layout().pageCollection().page(0).rect()
    assert (page.height() > page.width()) == is_upright
    boxes = {name: item.mapRectToScene(item.rect()).adjusted(0.2, 0.2, -0.2, -0.2) for name, item in items.items()}
    assert [name for name, one in boxes.items() if not page.adjusted(9, 9, -9, -9).contains(one)] == []
    assert [
        (one, other) for one in boxes for other in boxes if one < other and boxes[one].intersects(boxes[other])
    ] == []
    assert {"Title", "Legend", "Scale bar", "North arrow", "Warnings", "Notes on the zones"} <= set(items)


def test_a_small_change_fills_the_frame_of_a_map_in_web_mercator_at_its_true_scale(project):
    change = np.zeros((600, 600), "u1")
    change[500:520, 500:520] = 1
    items = sheet_items(project, warped(write(change, nodata=255), dstSRS="EPSG:3857"))
    assert items["Map"].extent().height() == pytest.approx(2000, rel=0.1)  # Its 200 m, 1 km above it and 800 m below
    assert float(items["Hectares"].text().split()[1]) == pytest.approx(4, rel=0.05)
    assert "whole mapped area" in items["Notes"].text()


def test_the_background_is_a_product_or_a_layer_of_the_project_with_its_style(project):
    from qgis.core import QgsRasterLayer

    product = packed(landsat(1), "gztar")
    grid = read_image_grid(Source(str(product)))
    change = write(np.zeros(grid.shape, "u1"), transform=grid.transform)
    background = sheet_items(project, change, BACKGROUND=product)["Map"].layers()[-1]
    assert read(background.source())[:3].std() > 10
    layer = project.addMapLayer(QgsRasterLayer(str(IMAGES["AFTER"])))
    assert sheet_items(project, write(FLOOD), BACKGROUND=layer.id(), TITLE="Z")["Map"].layers()[-1] is layer


def test_a_png_shows_the_change_and_leaves_the_project_alone_if_told_to(project):
    page = read(run("mapsheet", INPUT=write(FLOOD), ADD_LAYOUT=False, OUTPUT=fresh("sheet.PNG"))["OUTPUT"])
    rows, columns = np.nonzero((np.abs(page[:3].T - (225, 141, 75)) < 4).all(axis=-1).T)
    assert page.shape[1:] == pytest.approx((1654, 2339), abs=1)
    assert 0.03 < len(rows) / page[0].size < 0.06
    assert np.median(rows) > 1000
    assert 1000 < np.median(columns) < 1400
    assert (project.count(), project.layoutManager().layouts()) == (0, [])


def test_change_is_drawn_on_both_sides_of_the_antimeridian():
    place = {"transform": (179.98, 0.001, 0, -16.78, 0, -0.001), "epsg": 4326}
    change = write(np.ones((40, 40), "u1"), **place)
    image = write(np.tile([0, 9], (40, 20)).astype("u1"), **place)
    page = read(run("mapsheet", INPUT=change, BACKGROUND=image, OUTPUT=fresh("sheet.png"))["OUTPUT"]).astype(int)
    red, _, blue = page[:3, 800, :1600]
    orange = red[red - blue > 80]
    assert len(orange) > 1100
    assert min(np.ptp(part[50:-50]) for part in np.array_split(orange, 2)) > 20  # The stripes show through.


def test_a_sheet_around_a_pole_has_few_meridians(project):
    change = write(np.ones((40, 40), "u1"), transform=(-200, 10, 0, 200, 0, -10), epsg=3031)
    assert 10 <= sheet_items(project, change)["Map"].grid().intervalX() <= 90


@pytest.mark.parametrize(
    ("change", "warning"),
    [(write(FLOOD, nodata=0), "has 0 as its NoData value"), (write(FLOOD + np.eye(SIDE, dtype="u1")), "Class 2")],
    ids=["NoData", "unknown classes"],
)
def test_a_sheet_says_what_is_in_doubt_about_its_map(project, change, warning):
    assert warning in sheet_items(project, change)["Warnings"].text()


def test_a_run_in_the_background_makes_its_layout_on_the_main_thread(project, monkeypatch):
    from changemap.algorithms.framework import main_thread

    parameters = {"INPUT": write(FLOOD), "OUTPUT": fresh("sheet.pdf")}
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(run, "mapsheet", **parameters)
        while not wait([running], 0.01).done:
            start()[0].processEvents()
        assert "Changed" in pdf_text(running.result()["OUTPUT"])
        assert [layout.thread() for layout in project.layoutManager().layouts()] == [start()[0].thread()]
        monkeypatch.setattr(main_thread, "_MAX_SECONDS_WITHOUT_EVENT_LOOP", 0)
        pool.submit(refused, ["[main-thread-blocked]"], "mapsheet", **parameters).result()


def test_bad_inputs_of_a_sheet_are_explained():
    change, pdf = write(FLOOD), {"OUTPUT": fresh("sheet.pdf")}
    refused(["[output-not-pdf-or-png]"], "mapsheet", INPUT=change, OUTPUT=fresh("sheet.docx"))
    refused(["[title-too-long]"], "mapsheet", INPUT=change, TITLE="x" * 201, **pdf)
    refused(["[empty-change-map]"], "mapsheet", INPUT=write(FLOOD | np.uint8(255), nodata=255), **pdf)
    elsewhere = write(FLOOD, transform=(0, 10, 0, 0, 0, -10))
    refused(["[background-outside-map]"], "mapsheet", INPUT=change, BACKGROUND=elsewhere, **pdf)
    refused(
        ["[no-such-field]", "label"],
        "mapsheet",
        INPUT=change,
        ZONES=vector((box(0, 0, 9, 9), "")),
        NAME_FIELD="x",
        **pdf,
    )
    assert not pdf["OUTPUT"].exists()


def test_a_sheet_does_not_replace_the_image_that_it_finds_by_itself():
    after = fresh("after.png")
    gdal.Translate(str(after), str(write(FLOOD)))
    picture = after.read_bytes()
    refused(["[output-is-input]"], "mapsheet", INPUT=with_metadata(FLOOD, AFTER=str(after)), OUTPUT=after)
    assert after.read_bytes() == picture


def run_model(start_of_name, **inputs):
    """Run an example model with all its outputs, and return its table's first row and its sheet's text."""
    (model,) = (one for one in provider().algorithms() if one.name().startswith(start_of_name))
    outputs = {one.name(): fresh(f"a.{one.defaultFileExtension()}") for one in model.destinationParameterDefinitions()}
    results = run(model.name(), **{**inputs_of(model), **inputs, **outputs, "ZONES": vector((box(0, 0, 64, 64), "A"))})
    return features(results["zones:Table"])[0], pdf_text(results["sheet:Map sheet"])


def test_the_models_lead_from_a_pair_to_the_table_and_the_sheet():
    zone, text = run_model("Flood from", **IMAGES, MASK=write(np.indices(FLOOD.shape)[0] < 10))
    assert "Not observed: 4.80 ha" in text
    assert zone["flooded_ha"] == pytest.approx(FLOOD.sum() / 100, rel=0.1)
    assert f"Flooded: {zone['flooded_ha']:.2f} ha" in text
    zone, text = run_model("Fire from")
    assert f"High severity: {zone['high_ha']:.2f} ha" in text


def test_the_fire_model_does_without_severity_if_the_images_have_no_reflectance():
    images = inputs_of(provider().algorithm("burn"))
    zone, text = run_model(
        "Fire from", **{name: named((read(images[name]) // 14).astype("u1"), NAMES) for name in IMAGES}
    )
    assert f"Burnt: {zone['changed_ha']:.2f} ha" in text


def test_the_model_leads_from_a_place_and_a_date_to_the_same():
    zone, text = run_model("Event from")
    assert zone["high_ha"] == pytest.approx(places.PATCH.sum() / 100, rel=0.2)
    assert f"Before: {places.day(-4)} After: {places.day(4)} Source: Sentinel-2" in text
