"""The Python API for two dates: detecting change and correcting a map, on arrays and on files.

The functions on files import GDAL only when they are called, so that those on arrays work without it.
"""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ...core import pipeline
from ...core.accuracy.cell_values import parse_binary_label
from ...core.accuracy.connected_components import sieve
from ...core.base.libraries import require
from ...core.base.messages import ChangeMapError, Diagnostic, tr
from ...core.base.options import Normalization, Options
from ...core.base.runner import DEFAULT_MEMORY_MB, Runner
from ...core.base.types import CHANGED, NODATA, Array
from ...core.base.validation import parse_choice
from ...core.base.windows import Tile, Window
from ...core.metadata.bands import RGB_BANDS, Band, Imagery, Role
from ...core.metadata.names import assign_roles, identify_sensor
from ...core.metadata.scaling import Scaling
from ...core.metadata.scene import prepare_array_pair
from ...core.methods.auto.automatic import Auto
from ...core.methods.events.detectors import Burn
from ...core.methods.method import Method
from ...core.methods.refine.input_map import ArrayInputMap
from ...core.methods.refine.user_examples import LabelledPixel, UserExamples
from ...core.pipeline import ExtraOutputs
from ...core.refine_pipeline import REFINE_REQUIREMENTS, fit_refinement
from ...core.results import Summary
from .arguments import FilePath, GainAndOffset, make_runner, make_source


@dataclass(frozen=True)
class ChangeMap:
    """A change map in memory, as `detect` and `refine` return it.

    Attributes
    ----------
    change : ndarray of uint8, shape (rows, columns)
        0 for unchanged, 1 for changed and 255 for missing.
    score : ndarray of float32, shape (rows, columns)
        The method's continuous change score, which is higher where change is likelier, and NaN where missing.
    notes : list of str
        The lines of the log.
    warnings : list of str
        The warnings. Each has a `code` that does not depend on its wording, such as "identical-images".
    """

    change: Array
    score: Array
    notes: list[str]
    warnings: list[Diagnostic]


def detect(
    before: ArrayLike,
    after: ArrayLike,
    method: Method | None = None,
    *,
    valid: ArrayLike | None = None,
    imagery: str = "automatic",
    normalize: str = "automatic",
    coregister: bool | None = None,
    min_size: int = 0,
    threads: int = 0,
    band_names: Sequence[str] = (),
    guess: bool = True,
    before_scaling: GainAndOffset | None = None,
    after_scaling: GainAndOffset | None = None,
) -> ChangeMap:
    """Detect change between two images that are arrays on one grid.

    Parameters
    ----------
    before, after : array_like, shape (bands, rows, columns) or (rows, columns)
        The earlier and the later image. Pixels that are masked or not finite are missing. The numbers of bands may
        differ only for `Auto` and `IrMad`.
    method : Method, optional
        The detector with its settings, such as `Burn()` or `PcaKMeans(block_size=5)`. The default is `Auto()`.
    valid : array_like of bool, shape (rows, columns), optional
        False marks further pixels as missing, such as clouds.
    imagery : {"automatic", "optical", "sar", "sar_decibels"}, default "automatic"
        The type of the images. SAR is compared by log-ratio.
    normalize : {"automatic", "none", "regression", "mean_deviation", "histogram", "least_squares"}, default "automatic"
        The relative radiometric normalisation of the later image. "automatic" follows the method.
    coregister : bool, optional
        Whether to co-register the later image to the earlier one. The default follows the method.
    min_size : int, default 0
        The minimum patch size, in pixels. Smaller patches and holes are sieved out.
    threads : int, default 0
        Threads to use. 0 means one for each core, up to 8. The map does not depend on it.
    band_names : sequence of str, optional
        A name for each band of both arrays, such as "B4" or "nir". The event detectors need them.
    guess : bool, default True
        Auto-detect NoData, sensor and scaling from the values, where nothing states them.
    before_scaling, after_scaling : (float, float), optional
        The scale and offset that turn that date's values into reflectance, such as (0.0001, -0.1).

    Returns
    -------
    ChangeMap
        The map, its score and the log.

    Raises
    ------
    ChangeMapError
        For any problem that the caller can put right.

    Examples
    --------
    >>> import changemap
    >>> import numpy as np
    >>> before = np.random.default_rng(0).normal(100, 20, (3, 200, 200))
    >>> after = 1.2 * before
    >>> after[:, 50:90, 50:90] = 250
    >>> result = changemap.detect(before, after)
    >>> int(result.change[70, 70]), int(result.change[150, 20])
    (1, 0)
    """
    tile = _parse_images(before, after, valid)
    options = _parse_options(normalize, coregister, min_size)
    method = _parse_method(method)
    image_type = parse_choice(Imagery, imagery, "imagery")
    if len(tile.before) != len(tile.after) and not method.requirements().accepts_multimodal:
        text = tr("before has {0} bands and after has {1}. They must have one shape, except for Auto and IrMad.")
        raise ChangeMapError(text.format(len(tile.before), len(tile.after)), "band-count-mismatch")
    scalings = _parse_scalings(before_scaling, after_scaling)
    runner = Runner(threads=threads)

    def work() -> ChangeMap:
        requirements = method.requirements().with_normalization(options.normalization)
        scene = prepare_array_pair(tile, band_names, scalings, requirements, image_type, guess, runner)
        return _predict_arrays(pipeline.fit(scene, method, options, runner), options.min_size, runner)

    return runner.run(work)


def refine(
    before: ArrayLike,
    after: ArrayLike,
    change: ChangeMap | ArrayLike,
    examples: Iterable[tuple[int, int, object]],
    *,
    score: ArrayLike | None = None,
    imagery: str = "automatic",
    coregister: bool = True,
    threads: int = 0,
    guess: bool = True,
    before_scaling: GainAndOffset | None = None,
    after_scaling: GainAndOffset | None = None,
) -> ChangeMap:
    """Correct a change map of two arrays from a few training examples, by Gaussian process regression.

    Parameters
    ----------
    before, after : array_like, shape (bands, rows, columns) or (rows, columns)
        The images that the map was made from.
    change : ChangeMap or array_like, shape (rows, columns)
        The input map: what `detect` returned, or an array with 0 for unchanged, 1 for changed and 255 for missing.
    examples : iterable of (int, int, label)
        The row, the column and the true class of some pixels. A label is 1 or 0, or a word such as "changed".
    score : array_like, shape (rows, columns), optional
        The input map's change score. A `ChangeMap` brings its own.
    imagery : {"automatic", "optical", "sar", "sar_decibels"}, default "automatic"
        The type of the images. SAR is compared by log-ratio.
    coregister : bool, default True
        Whether to co-register the later image to the earlier one.
    threads : int, default 0
        Threads to use. 0 means one for each core, up to 8. The map does not depend on it.
    guess : bool, default True
        Auto-detect NoData, sensor and scaling from the values, where nothing states them.
    before_scaling, after_scaling : (float, float), optional
        The scale and offset of each date, if the map was made with them.

    Returns
    -------
    ChangeMap
        The corrected map, its score and the log.

    Raises
    ------
    ChangeMapError
        For any problem that the caller can put right.

    Examples
    --------
    One example adds a patch that the input map missed.

    >>> import changemap
    >>> import numpy as np
    >>> before = np.random.default_rng(0).normal(100, 20, (3, 200, 200))
    >>> after = before.copy()
    >>> after[:, 50:90, 50:90] = after[:, 130:170, 130:170] = 250
    >>> change = np.zeros((200, 200), np.uint8)
    >>> change[50:90, 50:90] = 1
    >>> corrected = changemap.refine(before, after, change, [(150, 150, "changed")])
    >>> int(corrected.change[145, 155])
    1
    """
    tile = _parse_images(before, after, None)
    image_type = parse_choice(Imagery, imagery, "imagery")
    runner = Runner(threads=threads)
    if isinstance(change, ChangeMap):
        score = change.score if score is None else score
        change = change.change
    elif np.array_equal(np.unique(np.ma.compressed(change)), (0, NODATA)):
        text = tr("change holds only 0 and 255, and 255 is read as missing. If it means change, pass change > 0.")
        runner.warn(text, "ambiguous-map-values")
    input_map = ArrayInputMap.from_arrays(change, score, tile.valid.shape)
    user_examples = _parse_examples(examples)
    scalings = _parse_scalings(before_scaling, after_scaling)

    def work() -> ChangeMap:
        scene = prepare_array_pair(tile, (), scalings, REFINE_REQUIREMENTS, image_type, guess, runner)
        fitted, _ = fit_refinement(scene, input_map, user_examples, Options(coregister=coregister), runner)
        return _predict_arrays(fitted, 0, runner)

    return runner.run(work)


def _predict_arrays(fitted: pipeline.FittedPipeline, min_size: int, runner: Runner) -> ChangeMap:
    """Assemble the predicted tiles in memory, sieve the map, and check it."""
    whole = Window.whole(fitted.scene.shape)
    change = np.empty(whole.shape, np.uint8)
    score = np.empty(whole.shape, np.float32)
    for tile in pipeline.predict(fitted, runner, ExtraOutputs(score=True)):
        change[tile.window.slices] = tile.change
        score[tile.window.slices] = np.nan if tile.score is None else tile.score
    if min_size > 1:
        unsieved = change
        change = sieve(lambda _: unsieved, [whole], min_size, runner)(whole)
    fitted.check_finished_map(lambda window: change[window.slices], whole, int((change == CHANGED).sum()), runner)
    return ChangeMap(change, score, runner.notes, runner.warnings)


def detect_files(
    before: FilePath,
    after: FilePath,
    output: FilePath,
    method: Method | None = None,
    *,
    bands: Sequence[int] = (),
    after_bands: Sequence[int] = (),
    imagery: str = "automatic",
    normalize: str = "automatic",
    coregister: bool | None = None,
    mask: FilePath | None = None,
    area: FilePath | None = None,
    extent: tuple[float, float, float, float] | None = None,
    nodata: float | None = None,
    min_size: int = 0,
    score: FilePath | None = None,
    report: FilePath | None = None,
    threads: int = 0,
    memory_mb: int = DEFAULT_MEMORY_MB,
    executor: Executor | None = None,
    after_mask: FilePath | None = None,
    quality: bool = True,
    guess: bool = True,
    band_names: Sequence[str] = (),
    classes: FilePath | None = None,
    dnbr: FilePath | None = None,
    before_scaling: GainAndOffset | None = None,
    after_scaling: GainAndOffset | None = None,
) -> Summary:
    """Detect change between two rasters or products of any size, and write a GeoTIFF. This needs GDAL.

    Parameters
    ----------
    before, after : path
        The earlier and the later image: any raster that GDAL reads, or a provider's product as it was downloaded.
        They may differ in grid and CRS.
    output : path
        The change map to write, with 0 for unchanged, 1 for changed and 255 for missing.
    method : Method, optional
        The detector with its settings, such as `Burn()` or `PcaKMeans(block_size=5)`. The default is `Auto()`.
    bands, after_bands : sequence of int, optional
        The bands to compare in each image, numbered from 1. By default they are matched by their names. For
        `LuminanceSaturation`, give red, green and blue.
    imagery : {"automatic", "optical", "sar", "sar_decibels"}, default "automatic"
        The type of the images. SAR is compared by log-ratio.
    normalize : {"automatic", "none", "regression", "mean_deviation", "histogram", "least_squares"}, default "automatic"
        The relative radiometric normalisation of the later image. "automatic" follows the method.
    coregister : bool, optional
        Whether to co-register the later image to the earlier one. The default follows the method.
    mask : path, optional
        A raster of the pixels to leave out, such as a cloud mask or a quality band.
    area : path, optional
        A vector file of polygons. Only the pixels inside them are mapped.
    extent : (float, float, float, float), optional
        The rectangle to map, as (west, south, east, north) in the CRS of `before`.
    nodata : float, optional
        A stored value that marks missing pixels, in addition to the files' own NoData.
    min_size : int, default 0
        The minimum patch size, in pixels. Smaller patches and holes are sieved out.
    score : path, optional
        A GeoTIFF to write the continuous change score to.
    report : path, optional
        An HTML report to write.
    threads : int, default 0
        Threads to use. 0 means one for each core, up to 8. The map does not depend on it.
    memory_mb : int, default 768
        The memory budget, in megabytes, which sets the size of the tiles.
    executor : concurrent.futures.Executor, optional
        Maps the tiles elsewhere, such as on a Dask cluster. Its workers must see the rasters at the same paths.
    after_mask : path, optional
        A second mask, such as that of the later date. Both masks apply to the whole map.
    quality : bool, default True
        Mask clouds and shadows by the images' own quality bands.
    guess : bool, default True
        Auto-detect NoData, sensor and scaling from the values, where nothing states them.
    band_names : sequence of str, optional
        A name for each band of `before`, such as "B4" or "nir", where the file has none.
    classes : path, optional
        A GeoTIFF to write the finer classes to, for `Burn`, `Flood` and `LuminanceSaturation`.
    dnbr : path, optional
        A GeoTIFF to write the differenced normalised burn ratio to, for `Burn`.
    before_scaling, after_scaling : (float, float), optional
        The scale and offset that turn that date's stored values into reflectance, such as (0.0001, -0.1).

    Returns
    -------
    Summary
        The changed area and the log.

    Raises
    ------
    ChangeMapError
        For any problem that the caller can put right. Existing files are then left as they were.

    Examples
    --------
    >>> import changemap
    >>> method = changemap.PcaKMeans(block_size=5)
    >>> summary = changemap.detect_files("before.tif", "after.tif", "change.tif", method, min_size=10)
    >>> summary.changed_area > 0  # In square metres
    True
    """
    require("osgeo")
    from ...rasters.image import read_image_grid
    from ...rasters.pair import PairInputs
    from ...rasters.reading.gdal_calls import gdal_environment
    from ...rasters.selection import PixelSelection
    from ...rasters.transaction import Transaction
    from ...rasters.vector import read_features
    from ..detection import DetectionTask
    from ..job_settings import describe_job
    from ..legends import method_legend
    from ..map_writer import OutputPaths

    method = _parse_method(method)
    options = _parse_options(normalize, coregister, min_size)
    if (classes and not method_legend(type(method))) or (dnbr and not isinstance(method, Burn)):
        text = tr("{0} does not produce the requested output. Leave out classes and dnbr.")
        raise ChangeMapError(text.format(type(method).__name__), "unsupported-output")
    scalings = _parse_scalings(before_scaling, after_scaling)
    first = make_source(before, bands, nodata, scalings[0])
    second = make_source(after, after_bands, nodata, scalings[1])
    polygons = [wkb for wkb, _ in read_features(os.fspath(area), read_image_grid(first).crs)] if area else None
    masks = [make_source(path) for path in (mask, after_mask) if path]
    selection = PixelSelection(masks, polygons, extent, quality, guess)
    roles = _band_roles(method, first.bands, band_names)
    pair = PairInputs(first, second, selection, parse_choice(Imagery, imagery, "imagery"), roles)
    detection = DetectionTask(pair, method, options)
    provenance = describe_job(detection, area=area).with_score_file(score)
    runner = make_runner(threads, memory_mb, executor)
    with gdal_environment(memory_mb), Transaction(pair.sources, [os.fspath(area)] if area else []) as transaction:
        paths = OutputPaths(
            transaction.add_raster(os.fspath(output)),
            score=transaction.add_raster(os.fspath(score)) if score else "",
            classes=transaction.add_raster(os.fspath(classes)) if classes else "",
            measure=transaction.add_raster(os.fspath(dnbr)) if dnbr else "",
            report=transaction.add_file(os.fspath(report)) if report else "",
        )
        return runner.run(partial(detection.run, paths, provenance, runner))


def refine_files(
    before: FilePath,
    after: FilePath,
    change: FilePath,
    examples: FilePath,
    output: FilePath,
    *,
    label_field: str = "",
    score: FilePath | None = None,
    output_score: FilePath | None = None,
    report: FilePath | None = None,
    bands: Sequence[int] = (),
    after_bands: Sequence[int] = (),
    imagery: str = "automatic",
    coregister: bool = True,
    nodata: float | None = None,
    quality: bool = True,
    guess: bool = True,
    threads: int = 0,
    memory_mb: int = DEFAULT_MEMORY_MB,
    executor: Executor | None = None,
    before_scaling: GainAndOffset | None = None,
    after_scaling: GainAndOffset | None = None,
) -> Summary:
    """Correct a change map from a vector file of training examples, and write a GeoTIFF. This needs GDAL.

    Parameters
    ----------
    before, after : path
        The rasters or products that the map was made from.
    change : path
        The input map, with 0 for unchanged and 1 for changed.
    examples : path
        A vector file of points, lines or polygons, each labelled 1 or 0, or with a word such as "changed".
    output : path
        The corrected map to write.
    label_field : str, optional
        The field that holds the labels. By default it is found by its name.
    score : path, optional
        The input map's change score, to read.
    output_score : path, optional
        A GeoTIFF to write the corrected score to.
    report : path, optional
        An HTML report to write.
    bands, after_bands : sequence of int, optional
        The bands to compare in each image, numbered from 1. By default they are matched by their names.
    imagery : {"automatic", "optical", "sar", "sar_decibels"}, default "automatic"
        The type of the images. SAR is compared by log-ratio.
    coregister : bool, default True
        Whether to co-register the later image to the earlier one.
    nodata : float, optional
        A stored value that marks missing pixels, in addition to the files' own NoData.
    quality : bool, default True
        Mask clouds and shadows by the images' own quality bands.
    guess : bool, default True
        Auto-detect NoData, sensor and scaling from the values, where nothing states them.
    threads : int, default 0
        Threads to use. 0 means one for each core, up to 8. The map does not depend on it.
    memory_mb : int, default 768
        The memory budget, in megabytes, which sets the size of the tiles.
    executor : concurrent.futures.Executor, optional
        Maps the tiles elsewhere, such as on a Dask cluster. Its workers must see the rasters at the same paths.
    before_scaling, after_scaling : (float, float), optional
        The scale and offset of each date, if the map was made with them.

    Returns
    -------
    Summary
        The changed area, the number of examples that were used, and the log.

    Raises
    ------
    ChangeMapError
        For any problem that the caller can put right. Existing files are then left as they were.

    Examples
    --------
    >>> import changemap
    >>> _ = changemap.detect_files("before.tif", "after.tif", "change.tif")
    >>> summary = changemap.refine_files("before.tif", "after.tif", "change.tif", "examples.geojson", "corrected.tif")
    >>> summary.examples
    1
    """
    require("osgeo")
    from ...rasters.image import read_image_grid
    from ...rasters.pair import PairInputs
    from ...rasters.reading.gdal_calls import gdal_environment
    from ...rasters.selection import PixelSelection
    from ...rasters.transaction import Transaction
    from ..job_settings import describe_job
    from ..map_writer import OutputPaths
    from ..refinement import Refinement, read_example_features

    scalings = _parse_scalings(before_scaling, after_scaling)
    first = make_source(before, bands, nodata, scalings[0])
    second = make_source(after, after_bands, nodata, scalings[1])
    selection = PixelSelection(use_quality_layers=quality, guess=guess)
    pair = PairInputs(first, second, selection, parse_choice(Imagery, imagery, "imagery"))
    input_score = make_source(score) if score else None
    refinement = Refinement(pair, make_source(change), input_score, Options(coregister=coregister))
    crs = read_image_grid(refinement.change).crs or read_image_grid(first).crs
    features = read_example_features(os.fspath(examples), label_field, crs)
    provenance = describe_job(refinement, examples=examples, label_field=label_field).with_score_file(output_score)
    runner = make_runner(threads, memory_mb, executor)
    with gdal_environment(memory_mb), Transaction(refinement.sources, [os.fspath(examples)]) as transaction:
        paths = OutputPaths(
            transaction.add_raster(os.fspath(output)),
            score=transaction.add_raster(os.fspath(output_score)) if output_score else "",
            report=transaction.add_file(os.fspath(report)) if report else "",
        )
        return runner.run(partial(refinement.run, features, paths, provenance, runner))


def _parse_method(method: Method | None) -> Method:
    if method is not None and not isinstance(method, Method):
        text = tr("method must be a method object such as PcaKMeans(), not {0!r}.")
        raise ChangeMapError(text.format(method), "invalid-method")
    return method or Auto()


def _parse_options(normalize: str, coregister: bool | None, min_size: int) -> Options:
    return Options(parse_choice(Normalization, normalize, "normalize"), coregister, min_size)


def _parse_scalings(before: GainAndOffset | None, after: GainAndOffset | None) -> tuple[Scaling | None, Scaling | None]:
    return Scaling.parse(before, "before_scaling"), Scaling.parse(after, "after_scaling")


def _band_roles(method: Method, bands: Sequence[int], band_names: Sequence[str]) -> dict[Role, int]:
    """Return the band number for each role that the caller's arguments state."""
    if method.requirements().needs_rgb and len(bands) == 3:  # They are red, green and blue, whatever their names.
        return dict(zip(RGB_BANDS, bands))
    named = assign_roles([Band(number, name) for number, name in enumerate(band_names, 1)], identify_sensor(band_names))
    return {band.role: band.number for band in named if band.role}


def _parse_examples(examples: Iterable[tuple[int, int, object]]) -> UserExamples:
    """Check (row, column, label) triples, and count those whose label is empty or not understood."""
    try:
        given = [(math.floor(row), math.floor(column), parse_binary_label(label)) for row, column, label in examples]
    except (TypeError, ValueError, OverflowError):
        text = tr("Each example must be (row, column, label), such as (20, 35, 1).")
        raise ChangeMapError(text, "invalid-example") from None
    pixels = [LabelledPixel(row, column, label) for row, column, label in given if label is not None]
    return UserExamples(pixels, unlabelled_count=len(given) - len(pixels))


def _parse_images(before: ArrayLike, after: ArrayLike, valid: ArrayLike | None) -> Tile:
    """Check two arrays, and return them as (bands, rows, columns) with the mask of the pixels that both hold."""
    images = [np.ma.asarray(image) for image in (before, after)]
    images = [image[None] if image.ndim == 2 else image for image in images]
    shape = images[0].shape[1:]
    if images[1].shape[1:] != shape or images[0].ndim != 3 or not all(image.size for image in images):
        text = tr("before and after must have one shape, (bands, rows, columns) or (rows, columns), not {0} and {1}.")
        raise ChangeMapError(text.format(np.shape(before), np.shape(after)), "image-shape-mismatch")
    if any(image.dtype.kind not in "buif" for image in images):
        text = tr("before and after must hold real numbers. Convert complex values to amplitude first.")
        raise ChangeMapError(text, "unsupported-data-type")
    mask = np.ones(shape, bool) if valid is None else np.array(valid, bool)
    if mask.shape != shape:
        text = tr("valid must have the shape {0}, not {1}.")
        raise ChangeMapError(text.format(shape, mask.shape), "mask-shape-mismatch")
    for image in images:
        mask &= (np.isfinite(image.data) & ~np.ma.getmaskarray(image)).all(axis=0)
    first, second = (image.data.astype(np.uint8) if image.dtype == bool else image.data for image in images)
    return Tile(first, second, mask)
