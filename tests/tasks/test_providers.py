"""The same pixels read as the same reflectance, in the layout of every provider."""

import shutil
from contextlib import closing

import numpy as np
import providers
import pytest
from codes import codes, raises, understood
from downloads import CLOUDS, flags, landsat, packed, reflectance, sentinel
from files import fresh, named, read, translated
from providers import COMMON, MSI, laid_out, netcdf, numbers

from changemap import Burn, Threshold, detect_files
from changemap.core.base.runner import Runner
from changemap.core.metadata import pixel_sample
from changemap.core.metadata.bands import Quantity
from changemap.core.metadata.origin import Origin
from changemap.rasters.acquisitions.inventory import list_images
from changemap.rasters.image import Image
from changemap.rasters.reading.source import Source
from changemap.rasters.selection import PixelSelection
from changemap.tasks.image_export import write_product


def read_metadata(path):
    (acquisition,) = list_images([Source(str(path))], Runner())
    with closing(Image.open(acquisition.select_bands(acquisition.requested_bands))) as image:
        return image.infer_metadata(guess=True)[0].metadata


def find_file(folder, pattern):
    return next(folder.rglob(pattern))


def with_scl(planes, names=MSI):
    return {**dict(zip(names, planes)), "SCL": flags(1, 4, 9)}


def as_files(layers, template="{}.tif"):
    return {template.format(name): plane for name, plane in layers.items()}


FROM_METADATA = {
    "Earth Search, offset removed": lambda: providers.earth_search(True, numbers()),
    "Earth Search, offset left in": lambda: providers.earth_search(None, numbers(offset=1000)),
    "Earth Search, before the offset": lambda: providers.earth_search(False, numbers(), offset=0),
    "Earth Search, named by key": lambda: packed(providers.earth_search(True, numbers(), COMMON), "zip"),
    "Earth Search, by its item": lambda: providers.earth_search(True, numbers()) / "item.json",
    "Planetary Computer's item": providers.planetary_computer_item,
    "Planetary Computer's SAFE": providers.safe_as_geotiffs,
    "an unknown sensor's item": providers.unknown_sensor,
    "a stack and its item": providers.stack_with_item,
    "a stack beside its item": lambda: providers.stack_with_item() / "a.tif",
    "a SAFE, by its manifest": lambda: shutil.copy(__file__, sentinel(1) / "manifest.safe"),
    "AWS Level-2A": lambda: providers.aws_tile("2A", "0400"),
    "AWS Level-2A, before the offset": lambda: packed(providers.aws_tile("2A", "0301", "metadata.xml"), "zip"),
    "AWS Level-1C": lambda: providers.aws_tile("1C", "0500", "metadata.xml"),
    "AWS, by its tile's file": lambda: providers.aws_tile("2A", "0400") / "tileInfo.json",
    "THEIA": lambda: packed(providers.theia(), "zip"),
    "THEIA, by its metadata": lambda: find_file(providers.theia(20_000), "*.xml"),
    "Browser, 16 bits": lambda: packed(providers.browser(65535, "u2"), "zip"),
    "Browser, fractions": lambda: providers.browser(1, "f4"),
    "Browser with a data mask": lambda: providers.browser(65535, "u2", data_mask=True),
    "Planet": lambda: packed(providers.planet(), "zip"),
    "Planet, by its image": lambda: find_file(providers.planet(), "*SR*"),
    "Planet's radiance": lambda: providers.planet("AnalyticMS"),
    "SNAP": providers.snap_optical,
    "SNAP, by its folder": lambda: providers.snap_optical().with_suffix(".data"),
    "SNAP, zipped": lambda: packed(providers.snap_optical().parent, "zip"),
}
INFERRED = {
    "Earth Search, wrong about its offset": lambda: providers.earth_search(False, numbers()),
    "Earth Search, renamed": lambda: providers.earth_search(None, numbers(), [f"{code}_clip" for code in MSI]),
    "Earth Search, saved as reflectance": lambda: providers.earth_search(None, numbers(1, dtype="f4")),
    "Landsat Level-1 with an item": lambda: providers.landsat_level_1_item(**{"view:sun_elevation": 30}),
    "bands of a SAFE's name": lambda: laid_out(
        providers.PRODUCT.format("2A", "0400"), as_files(with_scl(numbers(offset=1000)))
    ),
    "AppEEARS, 8 days": providers.appeears,
    "AppEEARS, daily": lambda: providers.appeears("MYD09GA", spelling="sur_refl_b0{}_1", state="state_1km_1"),
    "NetCDF": lambda: netcdf("cube.nc", with_scl(numbers())),
    "NetCDF of one date on a time axis": lambda: netcdf("cube.nc", with_scl(numbers(), COMMON), dates=1).parent,
    "NetCDF of MODIS": lambda: netcdf("MOD09A1.nc", providers.modis_layers()),
    "a zipped stack": lambda: packed(named([*numbers(), flags(1, 4, 9)], [*MSI, "SCL"]).parent, "zip"),
    "Landsat numbers under a catalogue's names": lambda: laid_out(
        "bands", as_files(with_scl(numbers(1 / 2.75e-5, 0.2 / 2.75e-5), COMMON))
    ),
}


@pytest.mark.parametrize("form", [*FROM_METADATA, *INFERRED])
def test_a_download_reads_as_reflectance_without_its_cloud(form):
    download, layer, runner = {**FROM_METADATA, **INFERRED}[form](), fresh(), Runner()
    write_product(Source(str(download)), PixelSelection(), str(layer), {}, runner)
    values = read(layer)[:, ::2, ::2]  # Where bands of 20 m were taken
    clear = values[0] > 0
    assert len(values) == (4 if form.startswith("Planet") and "Computer" not in form else 6)
    assert not read(layer)[0][CLOUDS[1]].max() > 0
    assert clear.mean() > 0.75
    expected = 10_000 * reflectance(1)[: len(values), ::2, ::2]
    np.testing.assert_allclose(values[:, clear], expected[:, clear], atol=1.1)
    assert not runner.warnings
    assert read_metadata(download).bands[0].scaling.origin == (
        Origin.METADATA if form in FROM_METADATA else Origin.INFERRED
    )


def test_level_1_values_without_the_sun_elevation_or_their_gains_give_a_warning():
    for download, code in (
        (providers.landsat_level_1_item(), "missing-sun-elevation"),
        (providers.planet("AnalyticMS", coefficients=False), "uncalibrated-level-1"),
    ):
        runner = Runner()
        write_product(Source(str(download)), PixelSelection(), str(fresh()), {}, runner)
        assert code in codes(runner.warnings)


def test_a_scaling_from_metadata_is_kept_with_a_warning_if_the_values_contradict_it():
    contradicted = providers.earth_search(None, numbers())
    assert read_metadata(contradicted).bands[0].physical_scaling.offset == -0.1
    warnings = detect_files(sentinel(0), contradicted, fresh(), Burn()).warnings
    (warning,) = [warning for warning in warnings if warning.code == "implausible-scaling"]
    assert "0.0001,0" in warning
    assert "AFTER_SCALING" in warning


def test_a_band_that_lost_its_tags_is_scaled_like_the_others():
    folder = laid_out("bands", as_files(dict(zip(MSI, numbers()))))
    for code in MSI[1:]:
        shutil.copy(translated(folder / f"{code}.tif", options="-a_scale 0.0001"), folder / f"{code}.tif")
    assert [band.physical_scaling.gain for band in read_metadata(folder).bands] == [1e-4] * 6


def test_a_few_bands_of_two_providers_give_the_map_of_the_agencys_own():
    few = providers.earth_search(True, numbers())
    for code in "B02", "B03", "B11":
        (few / f"{code}.tif").unlink()
    maps = fresh(), fresh()
    for after, output in zip((few, sentinel(1)), maps):
        detect_files(sentinel(0), after, output, Threshold(), bands=[4, 8], normalize="none")
    assert np.mean(read(maps[0]) == read(maps[1])) > 0.98


@pytest.mark.parametrize("swapped", [False, True])
def test_the_narrow_near_infrared_is_paired_with_landsats(swapped):
    both = laid_out("bands", as_files({**dict(zip(MSI, numbers())), "B8A": numbers()[3]}))
    for other, paired in (landsat(0), "B8A"), (landsat(0, 7), "B08"), (both, "B08"):
        notes = detect_files(*[other, both][:: -1 if swapped else 1], fresh(), Threshold()).notes
        compared = understood(notes, "Bands")[not swapped]
        assert [name for name in ("B08", "B8A") if name in compared] == [paired]


def test_valid_pixels_are_found_where_the_swath_covers_only_a_corner_of_a_tile(monkeypatch):
    monkeypatch.setattr(pixel_sample, "_MAX_WHOLE_IMAGE_VALUES", 0)
    monkeypatch.setattr(pixel_sample, "_WINDOW_SIZE", 16)
    tile = np.zeros((6, 600, 600), "u2")
    tile[:, 30:100, 30:100] = numbers(offset=1000)[:, :70, :70]
    assert str(read_metadata(named(tile, MSI)).bands[0].physical_scaling) == "0.0001,-0.1"


def test_radar_has_the_quantity_that_its_provider_specifies():
    power = np.float32(reflectance(1)[3])  # Without speckle, and as bright as amplitudes are
    scene = "S1A_IW_20220705T100000_DVP_RTC30_G_g{}uned_ABCD_{}.tif"
    for letter, quantity in ("p", Quantity.POWER), ("a", Quantity.AMPLITUDE):
        folder = laid_out("rtc", {scene.format(letter, name): power for name in ("VV", "VH", "dem", "ls_map")})
        assert (read_metadata(folder).quantity, len(read_metadata(folder).bands)) == (quantity, 2)
    bands = {"VV": (power, {"PHYSICAL_UNIT": "intensity"}), "elevation": (power, {"PHYSICAL_UNIT": "meters"})}
    assert read_metadata(providers.snap(bands)).quantity_with_origin.value == Quantity.POWER
    twice = providers.snap({"Sigma0_VV": (power, {}), "Sigma0_VV_db": (10 * np.log10(power), {})})
    assert [band.name for band in read_metadata(twice).bands] == ["Sigma0_VV"]


def test_a_netcdf_that_gdal_made_of_a_stack_is_that_stack():
    stacks, maps = [named(numbers(date=date), ()) for date in (0, 1)], (fresh(), fresh())
    detect_files(*stacks, maps[0], Threshold())
    detect_files(*(translated(stack, "box.nc", format="netCDF") for stack in stacks), maps[1], Threshold())
    assert (read(maps[0]) == read(maps[1])).all()


@pytest.mark.parametrize(
    "text",
    [
        "{stac_version",
        '["stac_version"]',
        '{"stac_version": 1, "properties": 2, "assets": {"B04": 3}}',
        '["stac_version",' * 9999,
    ],
    ids=range(4),
)
def test_other_json_beside_the_bands_is_ignored(text):
    folder = laid_out("bands", {**as_files(dict(zip(MSI, numbers()))), "other.json": text})
    assert len(read_metadata(folder).bands) == 6
    assert len(read_metadata(folder / "B04.tif").bands) == 1


def test_an_item_takes_no_bands_from_another_dates_folder_and_scales_no_preview():
    bands = providers.earth_search(True, numbers())
    with raises("unsupported-product"):
        read_metadata(shutil.move(bands / "item.json", bands.parent))
    visual = {"href": "TCI.tif", "eo:bands": [{"name": name} for name in ("B04", "B03", "B02")]}
    document = providers.item({"visual": visual}, "S2A", **{"s2:processing_baseline": "05.00"})
    assert read_metadata(
        laid_out("a", {"TCI.tif": numbers(255, dtype="u1")[:3], "a.json": document}) / "TCI.tif"
    ).is_8_bit


def two_planet_scenes():
    order = providers.planet()
    shutil.copytree(providers.planet(scene="20220706_100000_00_2421"), order, dirs_exist_ok=True)
    return order


REFUSED = {
    "several scenes": (two_planet_scenes, ["several-acquisitions", "20220706", "Choose one of those files"]),
    "many dates in a NetCDF": (
        lambda: netcdf("a.nc", with_scl(numbers()), dates=3),
        ["multi-date-file", "3 dates", "Save each date"],
    ),
    "bands of two dates": (
        lambda: laid_out("bands", {"20220101_B04.tif": numbers()[2], "20220701_B08.tif": numbers()[3]}),
        ["several-acquisitions", "20220101_B04.tif", "folder of its own"],
    ),
    "another sensor of THEIA's": (lambda: providers.theia(mission="VENUS-XS"), ["unsupported-theia-sensor"]),
    "complex bands": (
        lambda: providers.snap({"i_VV": (numbers()[0], {"PHYSICAL_UNIT": "real"})}),
        ["unsupported-snap-bands"],
    ),
    "an item without its files": (
        lambda: laid_out("a", {"a.json": providers.item({"red": {}})}) / "a.json",
        ["unsupported-product"],
    ),
}


@pytest.mark.parametrize("fault", REFUSED)
def test_a_refusal_names_its_cause_and_remedy(fault):
    make, expected = REFUSED[fault]
    with raises(*expected):
        read_metadata(make())


def test_choosing_one_of_several_scenes_works_as_the_refusal_says():
    image = find_file(two_planet_scenes(), "20220706*SR*")
    assert str(read_metadata(image).date.value) == "2022-07-06"
    assert "UDM2" in " ".join(detect_files(providers.planet(), image, fresh(), Threshold()).notes)


def truncate(path):
    path.write_bytes(path.read_bytes()[:60])


DAMAGES = {
    "truncated": truncate,
    "empty": lambda path: path.write_bytes(b""),
    "zeros": lambda path: path.write_bytes(bytes(99)),
}
SIDECARS = {
    "an item in a folder": (providers.unknown_sensor, "", "item.json"),
    "an item beside a raster": (providers.stack_with_item, "a.tif", "a.json"),
    "Planet's XML beside a scene": (lambda: providers.planet("AnalyticMS"), "*AnalyticMS_clip.tif", "*.xml"),
}


@pytest.mark.parametrize("damage", DAMAGES)
@pytest.mark.parametrize("form", SIDECARS)
def test_a_damaged_sidecar_is_named_once(form, damage):
    make, selected, pattern = SIDECARS[form]
    folder = make()
    image, sidecar = find_file(folder, selected) if selected else folder, find_file(folder, pattern)
    if damage == "truncated":  # Once for each form
        intact = detect_files(image, image, fresh(), Threshold())
        assert {"damaged-sidecar", "unreadable-sidecars"}.isdisjoint(codes(intact.warnings))
    DAMAGES[damage](sidecar)
    runner, target = Runner(), fresh()
    write_product(Source(str(image)), PixelSelection(), str(target), {}, runner)
    for warnings in (runner.warnings, detect_files(image, image, fresh(), Threshold()).warnings):
        assert sum(warning.code == "damaged-sidecar" and sidecar.name in warning for warning in warnings) == 1
    if "Planet" in form:
        assert np.isnan(read(target)[0][CLOUDS[1]]).all(), "it keeps its cloud mask"


def test_an_order_with_a_damaged_xml_file_is_refused():
    order = providers.planet("AnalyticMS")
    truncate(find_file(order, "*.xml"))
    with raises("damaged-product-file", "clip.xml"):
        read_metadata(order)


def test_an_item_saved_as_utf_16_is_read():
    folder = providers.stack_with_item()
    whole = read_metadata(folder / "a.tif").bands
    (folder / "a.json").write_text((folder / "a.json").read_text(), "utf-16")
    assert read_metadata(folder / "a.tif").bands == whole


def test_a_damaged_band_that_is_not_compared_is_named():
    folder = laid_out("bands", as_files(dict(zip(MSI, numbers(offset=1000)))))
    truncate(folder / "B02.tif")
    warnings = detect_files(folder, folder, fresh(), Burn()).warnings
    assert any(warning.code == "unreadable-reference-bands" and "B02.tif" in warning for warning in warnings)
