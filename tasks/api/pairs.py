"""The calls that take two dates."""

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
from ...core.metadata.bands import RGB_BANDS, Band, Imagery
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
    """`change` is uint8: 0 unchanged, 1 changed, 255 missing. `score` is float32, NaN where missing."""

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
    """Find change between two arrays of one shape, (bands, rows, columns) or (rows, columns).

    Pixels are missing where they are masked or not finite, or where `valid` is false. `method` defaults to `Auto()`.
    `band_names`, such as "B4" or "nir", say what each band of both arrays is. For `Auto` and `IrMad` the
    numbers of bands may differ. A scaling is the (gain, offset) that turns that date's numbers into reflectance.
    """
    tile, options = _as_tile(before, after, valid), _options(normalize, coregister, min_size)
    method, kind, runner = _method(method), parse_choice(Imagery, imagery, "imagery"), Runner(threads=threads)
    if len(tile.before) != len(tile.after) and not method.requirements().accepts_multimodal:
        text = tr("before has {0} bands and after has {1}. They must have one shape, except for Auto and IrMad.")
        raise ChangeMapError(text.format(len(tile.before), len(tile.after)), "band-count-mismatch")

    scalings = Scaling.parse(before_scaling, "before_scaling"), Scaling.parse(after_scaling, "after_scaling")

    def work() -> ChangeMap:
        requirements = method.requirements().with_normalization(options.normalization)
        scene = prepare_array_pair(tile, band_names, scalings, requirements, kind, guess, runner)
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
    """Correct a map of two arrays from examples, each of which is (row, column, label). A label is 1 or 0, or a word.

    `change` is what `detect` returned, or an array of 0, 1 and 255 for missing, perhaps with its `score`.
    Give the scalings that the map was made with.
    """
    tile, kind, runner = (
        _as_tile(before, after, None),
        parse_choice(Imagery, imagery, "imagery"),
        Runner(threads=threads),
    )
    if isinstance(change, ChangeMap):
        score = change.score if score is None else score
        change = change.change
    elif np.array_equal(np.unique(np.ma.compressed(change)), (0, NODATA)):
        runner.warn(
            tr("change holds only 0 and 255, and 255 is read as missing. If it means change, pass change > 0."),
            "ambiguous-map-values",
        )
    first_map, clicks = ArrayInputMap.from_arrays(change, score, tile.valid.shape), _as_examples(examples)
    scalings = Scaling.parse(before_scaling, "before_scaling"), Scaling.parse(after_scaling, "after_scaling")

    def work() -> ChangeMap:
        scene = prepare_array_pair(tile, (), scalings, REFINE_REQUIREMENTS, kind, guess, runner)
        fitted, _ = fit_refinement(scene, first_map, clicks, Options(coregister=coregister), runner)
        return _predict_arrays(fitted, 0, runner)

    return runner.run(work)


def _predict_arrays(fitted: pipeline.FittedPipeline, min_size: int, runner: Runner) -> ChangeMap:
    whole = Window.whole(fitted.scene.shape)
    change, score = np.empty(whole.shape, np.uint8), np.empty(whole.shape, np.float32)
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
    """Find change between two rasters or products of any size, and write it to the GeoTIFF `output`. Needs GDAL.

    `area` is a polygon file, and `extent` is (west, south, east, north) in `before`'s CRS. The tiles are mapped on
    `executor` if one is given; its workers must see the rasters at the same paths. `band_names` say what the
    bands of `before` are, where the file does not. A scaling is the (gain, offset) that turns that date's stored
    numbers into reflectance.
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

    method, options = _method(method), _options(normalize, coregister, min_size)
    first = make_source(before, bands, nodata, Scaling.parse(before_scaling, "before_scaling"))
    second = make_source(after, after_bands, nodata, Scaling.parse(after_scaling, "after_scaling"))
    polygons = [wkb for wkb, _ in read_features(os.fspath(area), read_image_grid(first).crs)] if area else None
    selection = PixelSelection(
        [make_source(path) for path in (mask, after_mask) if path], polygons, extent, quality, guess
    )
    # Three chosen bands are red, green and blue to a method that needs colour, whatever they are called.
    roles = dict(zip(RGB_BANDS, first.bands)) if method.requirements().needs_rgb and len(first.bands) == 3 else {}
    named = assign_roles([Band(number, name) for number, name in enumerate(band_names, 1)], identify_sensor(band_names))
    roles = roles or {band.role: band.number for band in named if band.role}
    if (classes and not method_legend(type(method))) or (dnbr and not isinstance(method, Burn)):
        raise ChangeMapError(
            tr("{0} has no such output as classes or dnbr here.").format(type(method).__name__), "unsupported-output"
        )
    pair = PairInputs(first, second, selection, parse_choice(Imagery, imagery, "imagery"), roles)
    detection = DetectionTask(pair, method, options)
    provenance = describe_job(detection, area=area).with_score_file(score)
    runner = make_runner(threads, memory_mb, executor)
    with gdal_environment(memory_mb), Transaction(pair.sources, [os.fspath(area)] if area else []) as transaction:
        targets = OutputPaths(
            transaction.add_raster(os.fspath(output)),
            score=transaction.add_raster(os.fspath(score)) if score else "",
            classes=transaction.add_raster(os.fspath(classes)) if classes else "",
            measure=transaction.add_raster(os.fspath(dnbr)) if dnbr else "",
            report=transaction.add_file(os.fspath(report)) if report else "",
        )
        return runner.run(partial(detection.run, targets, provenance, runner))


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
    """Correct the map `change` of two rasters or products, and write it to the GeoTIFF `output`. Needs GDAL.

    `examples` is a file of points, lines or polygons, whose `label_field` holds 1 or 0, or a word. `score` is that of
    `change`, and `output_score` is where to write the new one. Give the scalings that the map was made with.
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

    first = make_source(before, bands, nodata, Scaling.parse(before_scaling, "before_scaling"))
    second = make_source(after, after_bands, nodata, Scaling.parse(after_scaling, "after_scaling"))
    pair = PairInputs(
        first,
        second,
        PixelSelection(use_quality_layers=quality, guess=guess),
        parse_choice(Imagery, imagery, "imagery"),
    )
    refinement = Refinement(
        pair, make_source(change), make_source(score) if score else None, Options(coregister=coregister)
    )
    crs = read_image_grid(refinement.change).crs or read_image_grid(first).crs
    features = read_example_features(os.fspath(examples), label_field, crs)
    provenance = describe_job(refinement, examples=examples, label_field=label_field).with_score_file(output_score)
    runner = make_runner(threads, memory_mb, executor)
    with gdal_environment(memory_mb), Transaction(refinement.sources, [os.fspath(examples)]) as transaction:
        targets = OutputPaths(
            transaction.add_raster(os.fspath(output)),
            score=transaction.add_raster(os.fspath(output_score)) if output_score else "",
            report=transaction.add_file(os.fspath(report)) if report else "",
        )
        return runner.run(partial(refinement.run, features, targets, provenance, runner))


def _method(method: Method | None) -> Method:
    if method is not None and not isinstance(method, Method):
        raise ChangeMapError(
            tr("method must be a method object such as PcaKMeans(), not {0!r}.").format(method), "invalid-method"
        )
    return method or Auto()


def _options(normalize: str, coregister: bool | None, min_size: int) -> Options:
    return Options(parse_choice(Normalization, normalize, "normalize"), coregister, min_size)


def _as_examples(examples: Iterable[tuple[int, int, object]]) -> UserExamples:
    try:
        given = [(math.floor(row), math.floor(column), parse_binary_label(label)) for row, column, label in examples]
    except (TypeError, ValueError, OverflowError):
        raise ChangeMapError(
            tr("Each example must be (row, column, label), such as (20, 35, 1)."), "invalid-example"
        ) from None
    clicks = [LabelledPixel(row, column, label) for row, column, label in given if label is not None]
    return UserExamples(clicks, unlabelled_count=len(given) - len(clicks))


def _as_tile(before: ArrayLike, after: ArrayLike, valid: ArrayLike | None) -> Tile:
    images = [np.ma.asarray(image) for image in (before, after)]
    images = [image[None] if image.ndim == 2 else image for image in images]
    if images[0].shape[1:] != images[1].shape[1:] or images[0].ndim != 3 or not all(image.size for image in images):
        text = tr("before and after must have one shape, (bands, rows, columns) or (rows, columns), not {0} and {1}.")
        raise ChangeMapError(text.format(np.shape(before), np.shape(after)), "image-shape-mismatch")
    if any(image.dtype.kind not in "buif" for image in images):
        raise ChangeMapError(
            tr("before and after must hold real numbers. Convert complex values to amplitude first."),
            "unsupported-data-type",
        )
    usable = np.ones(images[0].shape[1:], bool) if valid is None else np.array(valid, bool)
    if usable.shape != images[0].shape[1:]:
        raise ChangeMapError(
            tr("valid must have the shape {0}, not {1}.").format(images[0].shape[1:], usable.shape),
            "mask-shape-mismatch",
        )
    for image in images:
        usable &= (np.isfinite(image.data) & ~np.ma.getmaskarray(image)).all(axis=0)
    first, second = (image.data.astype(np.uint8) if image.dtype == bool else image.data for image in images)
    return Tile(first, second, usable)
