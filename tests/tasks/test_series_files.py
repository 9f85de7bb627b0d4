"""Tests `series` on files: their layouts, bad input, chunked reading and the temporary store."""

import os
import queue
import resource
import shutil
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from codes import codes, raises
from dated import BANDS, PATCH, SOIL, expected_dates, forest, number, plant, small_series, stored
from dated_files import put, saved_by_date
from files import TRANSFORM, box, fresh, read, translated, vector, warped, write
from osgeo import gdal

import changemap
from changemap.core.base.jobs import cancelled_when
from changemap.core.base.messages import CancelledError
from changemap.core.base.runner import Feedback, Runner
from changemap.core.base.windows import Window, tile_windows
from changemap.core.series import datacube
from changemap.core.series.datacube import list_candidate_cells
from changemap.core.series.period import SeriesSettings
from changemap.rasters.reading import raster
from changemap.rasters.reading.source import Source
from changemap.rasters.series import file_cube
from changemap.rasters.series.store import PixelFormat, TemporaryStore
from changemap.tasks import series

DATES, IMAGES = small_series()
EXPECTED = expected_dates(DATES)
LANDSAT = "SR_B2", "SR_B3", "SR_B4", "SR_B5", "SR_B6", "SR_B7"
SENTINEL = "B02", "B03", "B04", "B08", "B11", "B12"


def run_series(images, **options):
    """Run `series_files`, and return the date map, the notes as one text, and the warnings."""
    path = fresh()
    summary = changemap.series_files(images, fresh(), date=path, **{"start": "2019", **options})
    return read(path), "\n".join(summary.notes), summary.warnings


def cloudy_landsat_images():
    """Return the images with haze that resembles bare soil on three dates, and a QA_PIXEL that flags it as cloud."""
    images, flags = IMAGES.copy(), np.full((len(DATES), 16, 16), 21824, "u2")
    plant(images, SOIL, np.s_[16:19], np.s_[14:, 14:])
    flags[16:19, 14:, 14:] = 22280
    return stored(images, 1 / 2.75e-5, 0.2 / 2.75e-5, "u2"), flags


def folders_by_date(folder):
    for date, image in zip(DATES, stored(IMAGES)):
        for name, band in zip(BANDS, image):
            put(folder, f"{date:%Y/%m/%d}/{name}.tif", band, [""])


def dates_in_metadata(folder):
    for position, (date, image) in enumerate(zip(DATES, stored(IMAGES))):
        dataset = gdal.Open(str(put(folder, f"image{99 - position}.tif", image)), gdal.GA_Update)
        dataset.SetMetadata({"ACQUISITION_DATE": f"{date:%d %b %Y}", "PROCESSING_DATE": f"2024-01-{position + 1:02}"})


def unnamed_bands_and_untagged_fill(folder):
    for position, (date, image) in enumerate(zip(DATES, stored(IMAGES))):
        image[:, 13:] = 0 if position in (17, 18, 19) else image[:, 13:]
        put(folder, f"{date}.tif", image, (), nodata=None)


def landsat_scenes_in_one_folder(folder):
    for date, image, flags in zip(DATES, *cloudy_landsat_images()):
        for name, band in zip((*LANDSAT, "QA_PIXEL"), (*image, flags)):
            put(folder, f"LC08_L2SP_191026_{date:%Y%m%d}_20230101_02_T1_{name}.TIF", band, [""], nodata=0)


def quality_band_in_each_file(folder):
    for date, image, flags in zip(DATES, *cloudy_landsat_images()):
        put(folder, f"{date}.tif", np.concatenate([image, flags[None]]), (*LANDSAT, "QA_PIXEL"), nodata=0)


def a_file_for_each_band_and_for_quality(folder):
    images, flags = cloudy_landsat_images()
    for name, layers in zip((*LANDSAT, "QA_PIXEL"), (*images.transpose(1, 0, 2, 3), flags)):
        put(folder, f"stack_{name}.tif", layers[::-1], map(str, DATES[::-1]), nodata=0)


def one_file_of_dates_and_bands(folder):
    names = [f"{date:%Y%m%d}T100031_T33UWQ_{band}" for date in DATES for band in SENTINEL]
    put(folder, "export.tif", stored(IMAGES).reshape(-1, 16, 16), names, options=["INTERLEAVE=BAND"])


def an_index_split_by_years(folder):
    index = stored((IMAGES[:, 3] - IMAGES[:, 2]) / (IMAGES[:, 3] + IMAGES[:, 2]))
    for name, part in ("early", np.s_[:9]), ("late", np.s_[9:]):
        put(folder, f"ndvi_{name}.tif", index[part], [f"X{date:%Y.%m.%d}" for date in DATES[part]])


def a_netcdf_cube(folder):
    folder.mkdir()
    dataset = gdal.GetDriverByName("netCDF").CreateMultiDimensional(str(folder / "cube.nc"))
    group, floats, axes = dataset.GetRootGroup(), gdal.ExtendedDataType.Create(gdal.GDT_Float64), []
    middles = np.arange(16) + 0.5
    times = np.array([(date - DATES[0]).days for date in DATES], float)
    for name, values in ("t", times), ("y", TRANSFORM[3] - 10 * middles), ("x", TRANSFORM[0] + 10 * middles):
        axes.append(group.CreateDimension(name, "" if name == "t" else f"HORIZONTAL_{name.upper()}", "", len(values)))
        (array := group.CreateMDArray(name, axes[-1:], floats)).Write(values.tobytes())
        array.SetUnit(f"days since {DATES[0]}" if name == "t" else "m")
    for name, layers in zip(SENTINEL, IMAGES.transpose(1, 0, 2, 3)):
        (array := group.CreateMDArray(name, axes, floats)).SetSpatialRef(gdal.Open(str(write(layers))).GetSpatialRef())
        array.Write(np.array(layers, float).tobytes())


def a_folder_for_each_band(folder):
    for date, image in zip(DATES, stored(IMAGES)):
        for name, band in zip(BANDS[2:5], image[2:5]):
            put(folder, f"{name}/{date}.tif", band, [""])


def stacks_with_their_quality_beside_them(folder):
    for date, image, flags in zip(DATES, *cloudy_landsat_images()):
        put(folder, f"{date}.tif", image, LANDSAT, nodata=0)
        put(folder, f"{date}_QA_PIXEL.tif", flags, [""], nodata=0)


def two_indices(folder):
    for name, band in ("NDVI", 2), ("NBR", 5):
        index = (IMAGES[:, 3] - IMAGES[:, band]) / (IMAGES[:, 3] + IMAGES[:, band])
        put(folder, f"{name}.tif", index, map(str, DATES))


def a_virtual_stack_of_dated_files(folder):
    folder.mkdir()
    paths = sorted(map(str, saved_by_date(DATES, IMAGES[:, 4], "swir1_%Y%m%d.tif", names=[""]).iterdir()))
    gdal.BuildVRT(str(folder / "stack.vrt"), paths, separate=True).FlushCache()


def archives_named_only_by_their_files(folder):
    folder.mkdir()
    for position, (date, image) in enumerate(zip(DATES, stored(IMAGES))):
        inner = fresh("bands")
        for name, band in zip(BANDS[2:4], image[2:4]):
            put(inner, f"{date}.{name}.tif", band, [""])
        shutil.make_archive(str(folder / f"download ({position})"), "zip", inner)


def mixed_sensors_and_scalings(folder):
    """Sentinel-2 gains its offset within the period."""
    for position, (date, image) in enumerate(zip(DATES, IMAGES)):
        if position % 3 == 0:
            put(folder, f"LC08_{date}.tif", stored(image, 1 / 2.75e-5, 0.2 / 2.75e-5, "u2"), LANDSAT, nodata=0)
        elif position % 7 == 0:
            put(folder, f"own_{date}.tif", image[::-1], BANDS[::-1])
        else:
            put(folder, f"S2_{date}.tif", stored(image, offset=1000 * (position > 16), dtype="u2"), SENTINEL, nodata=0)


@pytest.mark.parametrize(
    "lay_out",
    [
        folders_by_date, dates_in_metadata, unnamed_bands_and_untagged_fill, landsat_scenes_in_one_folder,
        quality_band_in_each_file, a_file_for_each_band_and_for_quality, one_file_of_dates_and_bands,
        an_index_split_by_years, a_netcdf_cube, mixed_sensors_and_scalings,
        a_folder_for_each_band, stacks_with_their_quality_beside_them, two_indices, a_virtual_stack_of_dated_files,
        archives_named_only_by_their_files,
    ],
)  # fmt: skip
def test_every_layout_gives_the_same_dates(lay_out):
    lay_out(folder := fresh("images"))
    found, notes, warnings = run_series(folder)
    assert (found == EXPECTED).all()
    assert not warnings
    assert ("fill" in notes) == ("band 1" in notes) == (lay_out is unnamed_bands_and_untagged_fill)


def test_quality_layers_can_be_turned_off():
    a_file_for_each_band_and_for_quality(folder := fresh("images"))
    assert (run_series(folder, quality=False)[0][14:, 14:] == number(DATES[16])).all()


def test_a_single_band_is_named_by_its_file_but_not_by_a_place():
    folder = saved_by_date(DATES, IMAGES[:, 4], "swir1_%Y%m%d.tif", names=[""])
    assert (run_series(folder, loss_only=True)[0] == EXPECTED).all()  # Taken for an index, it would have risen.
    assert (
        "= vegetation index (auto-detected)"
        in run_series(saved_by_date(DATES, IMAGES[:, 3], "red_river_%F.tif", names=[""]))[1]
    )


def test_bands_are_chosen_among_each_dates_layers():
    one_file_of_dates_and_bands(folder := fresh("images"))
    assert "| B04 = red, B08 = near infrared |" in run_series(folder, bands=[3, 4])[1]


def test_files_of_one_day_that_hold_different_things_are_refused():
    folder = fresh("images")
    for date, image in zip(DATES, stored(IMAGES)):
        put(folder, f"{date}_east.tif", image[3], [""])
        put(folder, f"{date}_other.tif", image[4], [""])
    with raises("inconsistent-same-day-images", "east", "other"):
        run_series(folder)


@pytest.mark.parametrize("seam", [5, 11])
def test_two_frames_of_each_day_with_untagged_fill_on_one_extent_are_mosaicked(seam):
    folder = fresh("images")
    for date, image in zip(DATES, stored(IMAGES)):
        is_north = np.arange(16)[:, None] < seam
        put(folder, f"{date}_north.tif", image * is_north, nodata=None)
        put(folder, f"{date}_south.tif", image * ~is_north, nodata=None)
    assert (run_series(folder)[0] == EXPECTED).all()


def test_an_unknown_mask_and_lost_bands_are_warned_of():
    folder = fresh("images")
    for position, (date, image) in enumerate(zip(DATES, stored(IMAGES))):
        put(folder, f"{date}.tif", image[: 6 if position % 4 else 3], BANDS[: 6 if position % 4 else 3])
        put(folder, f"{date}_QA.tif", 0 * image[0], [""])
    warnings = run_series(folder)[2]
    assert codes(warnings)[:2] == ["fewer-bands-compared", "unknown-layers"]
    assert "3 band" in warnings[0]


def test_untagged_fill_is_not_blended_into_resampled_dates():
    folder = fresh("images")
    for position, (date, image) in enumerate(zip(DATES, stored(IMAGES))):
        image[:, 13] *= position < 19
        put(
            folder,
            f"{date}.tif",
            image,
            nodata=None,
            transform=(*TRANSFORM[:3], TRANSFORM[3] + 3 * (position > 18), 0, -10),
        )
    assert not run_series(folder)[0][11:].any()


def test_products_are_read_by_their_metadata_packed_or_not():
    folder = fresh("downloads")
    for position, (date, image) in enumerate(zip(DATES, IMAGES)):
        scene, gain = f"scene{position}", 1e-4 * (1 + position % 3)  # No guess would find these.
        lines = ["SPACECRAFT_ID = LANDSAT_8", "SENSOR_ID = OLI", "COLLECTION_NUMBER = 02", "PROCESSING_LEVEL = L2SP"]
        for code, band in zip("234567", stored(image, 1 / gain, dtype="u2")):
            put(folder, f"{scene}/a_SR_B{code}.TIF", band, [""], nodata=0)
            lines += [
                f"FILE_NAME_BAND_{code} = a_SR_B{code}.TIF",
                f"REFLECTANCE_MULT_BAND_{code} = {gain}",
                f"REFLECTANCE_ADD_BAND_{code} = 0",
            ]
        (folder / scene / "a_MTL.txt").write_text("\n".join([*lines, f"DATE_ACQUIRED = {date}"]))
        if position % 2:
            shutil.make_archive(str(folder / scene), "tar", folder / scene)
            shutil.rmtree(folder / scene)
    found, _, warnings = run_series(folder)
    assert (found == EXPECTED).all()
    assert codes(warnings) == ["missing-quality-layer"]


@pytest.fixture(scope="module")
def plain_folder():
    return saved_by_date(DATES, IMAGES)


def test_mismatched_files_are_resampled_or_left_out_by_name(plain_folder):
    paths = sorted(plain_folder.iterdir())
    finer = warped(paths[19], dstSRS="EPSG:32632", xRes=2, yRes=2)
    paths[19] = shutil.move(finer, fresh(paths[19].name))
    paths.append(put(fresh("far"), "2019-01-01.tif", stored(IMAGES[0]), transform=(0, 10, 0, 0, 0, -10)))
    paths.append(translated(paths[0], "rgb_2019-01-02.tif", bandList=[3, 2, 1]))
    found, notes, warnings = run_series(paths[::-1])
    assert (found[5:9, 5:11] == EXPECTED[5:9, 5:11]).all()
    assert f"Resampled to the common grid: '{DATES[19]}.tif'" in notes
    assert codes(warnings)[:2] == ["images-lack-bands", "images-outside-grid"]
    assert "rgb_2019" in warnings[0]
    assert "2019-01-01" in warnings[1]


def test_extent_area_and_mask_cut_the_same_map(plain_folder):
    mask = np.zeros((16, 16), "u1")
    mask[5] = 1
    extent = TRANSFORM[0] + 20, TRANSFORM[3] - 120, TRANSFORM[0] + 150, TRANSFORM[3] - 30
    found, notes, _ = run_series(plain_folder, extent=extent, area=vector((box(0, 0, 16, 9), 1)), mask=write(mask))
    assert (found == np.where(mask, -1, EXPECTED)[3:12, 2:9]).all()
    assert "Not analysed" not in notes  # What is left out on purpose is not counted.


@pytest.mark.parametrize(
    ("extra", "options", "code", "facts"),
    [
        (lambda: [write(stored(IMAGES[0]), "mosaic.tif")], {}, "undated-images", ["'mosaic.tif'", "2020-01-31"]),
        (
            lambda: [put(fresh(), "2018-01-01.tif", IMAGES[0, :2], ("VV", "VH"))],
            {},
            "mixed-radar-and-optical",
            ["2018-01-01"],
        ),
        (
            lambda: [put(fresh(), "a.tif", IMAGES[:3, 0], ("2017-01-01", "2017-02-01", "mean"))],
            {},
            "undated-layer",
            ["3 of 'a.tif'"],
        ),
        (lambda: [fresh().parent], {}, "no-images-in-folder", []),
        (lambda: ["nowhere_2018-01-01.tif"], {}, "unreadable-raster", ["nowhere_2018-01-01.tif"]),
        (list, {"extent": (0, 0, 1, 1)}, "area-outside-images", []),
        (list, {"bands": [9]}, "no-such-band", ["band 9"]),
    ],
)
def test_bad_input_is_refused_by_name(plain_folder, extra, options, code, facts):
    with raises(code, *facts):
        run_series([plain_folder, *extra()], **options)


def test_a_result_and_a_mask_may_lie_in_the_folder_but_never_replace_an_image():
    folder = saved_by_date(DATES, IMAGES)
    mask = put(folder, "water.tif", np.zeros((16, 16), "i2"), [""])
    for _ in range(2):
        assert changemap.series_files(folder, folder / "map.tif", start="2019", mask=mask).changed_pixels == 48
    with raises("output-is-input"):
        changemap.series_files(folder, folder / f"{DATES[0]}.tif", start="2019", mask=mask)
    assert (read(folder / f"{DATES[0]}.tif") == stored(IMAGES[0])).all()


def radar_files(**options):
    dates, power = forest(24, 46)[0], 0.1 * np.random.default_rng(0).gamma(5, 0.2, (24, 1, 70, 90))
    power[19:, :, 20:50, 20:70] /= 3
    return saved_by_date(dates, np.log10(power) / 10, names=["VH"], **options)


@pytest.fixture
def small_sample(monkeypatch):
    """Fit on few cells, for the tests of what comes after the fit."""
    monkeypatch.setattr(datacube, "_MIN_CELLS", 16)
    monkeypatch.setattr(datacube, "_SAMPLE_BAND_CELLS", 16)


@pytest.mark.usefixtures("small_sample")
def test_tiles_chunks_and_an_executor_give_one_map(monkeypatch):
    folder, options = radar_files(), {"extent": (500_030, 5_499_330, 500_890, 5_499_950)}
    whole = run_series(folder, **options)[0]
    assert (whole[20:40, 22:62] > 0).all()
    monkeypatch.setattr(series, "choose_series_tile_side", lambda *_: 32)
    monkeypatch.setattr(series, "available_scratch_bytes", lambda: 250_000)
    assert (run_series(folder, **options)[0] == whole).all()
    monkeypatch.setattr(series, "available_scratch_bytes", lambda: 2_500_000)
    with ThreadPoolExecutor(2) as executor:
        assert (run_series(folder, executor=executor, **options)[0] == whole).all()


@pytest.mark.usefixtures("small_sample")
def test_a_chunk_that_is_masked_whole_is_not_read(monkeypatch):
    folder, mask = radar_files(), np.zeros((70, 90), "u1")
    mask[32:] = 1
    expected = run_series(folder, mask=write(mask))[0]
    chunks = []
    load_chunk = file_cube.FileCube.load_chunk

    def load_and_log(cube, chunk, *arguments):
        chunks.append(chunk)
        return load_chunk(cube, chunk, *arguments)

    monkeypatch.setattr(file_cube.FileCube, "load_chunk", load_and_log)
    monkeypatch.setattr(series, "choose_series_tile_side", lambda *_: 32)
    monkeypatch.setattr(series, "available_scratch_bytes", lambda: 0)
    assert (run_series(folder, mask=write(mask))[0] == expected).all()
    assert (expected[32:] == -1).all()
    assert [chunk.top for chunk in chunks] == [0, 0, 0]


@pytest.mark.usefixtures("small_sample")
def test_a_cancel_between_chunks_ends_the_run_and_closes_every_store(monkeypatch):
    class CancelledLate(Feedback):
        fraction = 0

        def progress(self, fraction):
            self.fraction = fraction

        def cancelled(self):
            return self.fraction > 0.5

    stores = []
    monkeypatch.setattr(
        file_cube, "TemporaryStore", lambda *arguments: stores.append(TemporaryStore(*arguments)) or stores[-1]
    )
    monkeypatch.setattr(series, "choose_series_tile_side", lambda *_: 32)
    monkeypatch.setattr(series, "available_scratch_bytes", lambda: 0)
    runner, tiles = Runner(CancelledLate()), []
    with series.SeriesInputs([Source(str(radar_files()))]).open_and_fit(runner) as fitted:
        runner.step("Mapping", 1)
        with pytest.raises(CancelledError):
            tiles.extend(fitted.mapper.predict_tiles(fitted.chunks, runner))
    assert 0 < len(tiles) < len(fitted.chunks) == 9
    assert all(store._file.closed for store in stores)


@pytest.mark.parametrize("layered", [False, True])
@pytest.mark.usefixtures("small_sample")
def test_each_block_of_each_file_is_read_once(monkeypatch, layered):
    tiled = ["TILED=YES", "BLOCKXSIZE=16", "BLOCKYSIZE=16"]
    folder, reads, plain_read = radar_files(options=tiled), Counter(), raster.read_array
    if layered:
        paths, folder = sorted(folder.iterdir()), fresh("images")
        put(folder, "VH.tif", [read(path) for path in paths], [path.stem for path in paths], options=tiled)

    def counted(dataset, window, *arguments, **options):
        rows, columns = (range(start // 16, -(-end // 16)) for start, end in zip(window[:2], window[2:]))
        reads.update((dataset.GetDescription(), row, column) for row in rows for column in columns)
        return plain_read(dataset, window, *arguments, **options)

    monkeypatch.setattr(raster, "read_array", counted)
    monkeypatch.setattr(file_cube, "_MAX_BLOCK_GROUP_PIXELS", 1100)
    run_series(folder, extent=(500_030, 5_499_330, 500_890, 5_499_950))
    assert Counter(reads.values()) == {1: 5 * 6 * (1 if layered else 24)}


def test_more_files_than_may_be_open_at_once():
    dates, images = forest(100, 12, 6)
    folder, limits = saved_by_date(dates, images[:, 3:4], names=["ndvi"]), resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(map(int, os.listdir("/dev/fd"))) + 30, limits[1]))
    try:
        assert (run_series(folder)[0] >= 0).all()
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_two_small_parcels_far_apart_still_give_a_whole_sample():
    cells = list_candidate_cells((20_000, 20_000), lambda cell: max(cell) < 600 or min(cell) > 19_400)
    assert len(cells) >= 100


def test_a_pixels_time_series_agrees_with_the_map(plain_folder):
    with series.SeriesInputs([Source(str(plain_folder))], SeriesSettings(DATES[16])).open_and_fit(
        Runner(), preload=False
    ) as fitted:
        cleared, unchanged = (fitted.analyse_pixel(row, 5, Runner()) for row in (PATCH[0].start, 0))
    assert [(found.onset, found.is_loss, found.is_mapped) for found in cleared.breaks] == [(DATES[19], True, True)]
    assert np.allclose(cleared.values, IMAGES[:, 1:, PATCH[0].start, 5], atol=1e-4)
    (days, curve), infrared = unchanged.curves[0], IMAGES[:, 3, 0, 5]
    assert not unchanged.breaks
    assert abs(np.interp(unchanged.days, days, curve[:, 2]) - infrared).max() < 0.02 < np.ptp(infrared)


@pytest.mark.parametrize("dtype", ["u1", "i2", "u2", "f8"])
def test_a_store_gives_back_any_window(dtype):
    random, whole = np.random.default_rng(0), Window(0, 0, 23, 31)
    values, valid = random.integers(0, 200, (3, 2, 23, 31)).astype(dtype), random.random((3, 23, 31)) < 0.8
    pieces = tile_windows(whole.shape, 7, 9)[1:]
    store = TemporaryStore(pieces, PixelFormat.from_dtypes([np.dtype(dtype)] * 3, 2))
    for image in range(3):
        store.write(range(len(pieces)), whole, image, 0, (values[image], valid[image]))
    store.finish()
    valid[:, :7, :9] = False
    for top, left in random.integers(0, 15, (10, 2)):
        window = Window(top, left, top + 8, left + 16)
        found, present = store.read(window)
        assert (present == valid[window.slices]).all()
        assert (found == values[window.slices])[present[:, None].repeat(2, 1)].all()
    store.close()


@pytest.mark.parametrize("dtype", ["u1", "i1", "i2", "u2", "i4", "u4", "f4", "f8"])
def test_a_store_keeps_every_number_of_its_type(dtype):
    limits = np.finfo(dtype) if dtype[0] == "f" else np.iinfo(dtype)
    values = np.array([[[limits.min, limits.max, limits.max - 1, 1 / 3, 0]]], object).astype(dtype)
    whole, valid = Window(0, 0, 1, 5), np.ones((1, 5), bool)
    store = TemporaryStore([whole], PixelFormat.from_dtypes([np.dtype(dtype)], 1))
    store.write([0], whole, 0, 0, (values, valid))
    store.finish()
    found, present = store.read(whole)
    store.close()
    assert present.all()
    assert found[0].tolist() == values.tolist()


def test_a_cancel_does_not_wait_until_the_system_has_freed_a_store(monkeypatch):
    store = TemporaryStore([Window(0, 0, 1, 1)], PixelFormat.from_dtypes([np.dtype("u1")], 1))
    has_returned, waits = threading.Event(), queue.Queue()
    store._file.close()
    monkeypatch.setattr(store, "_file", SimpleNamespace(close=lambda: waits.put(has_returned.wait(20))))
    with cancelled_when(lambda: True):
        store.close()
    has_returned.set()
    assert waits.get(timeout=20)


def test_files_give_the_dates_of_arrays_also_with_numbers_at_the_limit_of_their_type():
    numbers, folder = stored(IMAGES, dtype="u2"), fresh("images")
    numbers[:, :, :4, :4] = 65535
    for date, image in zip(DATES, numbers):
        put(folder, f"{date}.tif", image, nodata=None)
    of_arrays = changemap.series(numbers, DATES, start="2019", band_names=BANDS, guess=False).date
    assert (of_arrays[:4, :4] == 0).all()
    assert (run_series(folder, guess=False)[0] == of_arrays).all()


def test_a_damaged_sidecar_in_a_series_is_named_once():
    folder = saved_by_date(DATES, IMAGES)
    (folder / f"{DATES[3]}.json").write_text('{"type": "Feature", "stac_ver')
    (warning,) = (warning for warning in run_series(folder)[2] if warning.code == "damaged-sidecar")
    assert f"{DATES[3]}.json" in warning
