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

from ..core import engine
from ..core.analysis.labels import known_label
from ..core.analysis.patches import sieve
from ..core.base.bands import COLOURS, Band, Imagery
from ..core.base.libraries import require
from ..core.base.messages import ChangeMapError, Diagnostic, tr
from ..core.base.options import Normalization
from ..core.base.runner import DEFAULT_MEMORY_MB, Runner
from ..core.base.scaling import Scaling
from ..core.base.scene import CHANGED, NODATA, Array, Tile, Window
from ..core.engine import Extras, Options
from ..core.methods.auto import Auto
from ..core.methods.events import Burn
from ..core.methods.method import Method, option
from ..core.methods.refine.examples import Click, UserExamples
from ..core.methods.refine.mapped import ArrayMap
from ..core.recognise.arrays import recognise_arrays
from ..core.recognise.roles import with_roles
from ..core.recognise.sensor import sensor_of
from ..core.refinement import REQUIREMENTS, fit_examples
from ..core.results import Summary
from .shared import GainAndOffset, Path, runner_for, source_at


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
    method, kind, runner = _method(method), option(Imagery, imagery, "imagery"), Runner(threads=threads)
    if len(tile.before) != len(tile.after) and not method.requirements().accepts_multimodal:
        text = tr("before has {0} bands and after has {1}. They must have one shape, except for Auto and IrMad.")
        raise ChangeMapError(text.format(len(tile.before), len(tile.after)), "band-count-mismatch")

    scalings = Scaling.typed(before_scaling, "before_scaling"), Scaling.typed(after_scaling, "after_scaling")

    def work() -> ChangeMap:
        requirements = method.requirements().with_normalization(options.normalization)
        scene = recognise_arrays(tile, band_names, scalings, requirements, kind, guess, runner)
        return _mapped(engine.fit(scene, method, options, runner), options.min_size, runner)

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
    tile, kind, runner = _as_tile(before, after, None), option(Imagery, imagery, "imagery"), Runner(threads=threads)
    if isinstance(change, ChangeMap):
        score = change.score if score is None else score
        change = change.change
    elif np.array_equal(np.unique(np.ma.compressed(change)), (0, NODATA)):
        runner.warn(
            tr("change holds only 0 and 255, and 255 is read as missing. If it means change, pass change > 0."),
            "ambiguous-map-values",
        )
    first_map, clicks = ArrayMap.of(change, score, tile.valid.shape), _as_examples(examples)
    scalings = Scaling.typed(before_scaling, "before_scaling"), Scaling.typed(after_scaling, "after_scaling")

    def work() -> ChangeMap:
        scene = recognise_arrays(tile, (), scalings, REQUIREMENTS, kind, guess, runner)
        fitted, _ = fit_examples(scene, first_map, clicks, Options(coregister=coregister), runner)
        return _mapped(fitted, 0, runner)

    return runner.run(work)


def _mapped(fitted: engine.Fitted, min_size: int, runner: Runner) -> ChangeMap:
    whole = Window.whole(fitted.scene.shape)
    change, score = np.empty(whole.shape, np.uint8), np.empty(whole.shape, np.float32)
    for tile in engine.predict(fitted, runner, Extras(score=True)):
        change[tile.window.slices] = tile.change
        score[tile.window.slices] = np.nan if tile.score is None else tile.score
    if min_size > 1:
        unsieved = change
        change = sieve(lambda _: unsieved, [whole], min_size, runner)(whole)
    fitted.check(lambda window: change[window.slices], whole, int((change == CHANGED).sum()), runner)
    return ChangeMap(change, score, runner.notes, runner.warnings)


def detect_files(
    before: Path,
    after: Path,
    output: Path,
    method: Method | None = None,
    *,
    bands: Sequence[int] = (),
    after_bands: Sequence[int] = (),
    imagery: str = "automatic",
    normalize: str = "automatic",
    coregister: bool | None = None,
    mask: Path | None = None,
    area: Path | None = None,
    extent: tuple[float, float, float, float] | None = None,
    nodata: float | None = None,
    min_size: int = 0,
    score: Path | None = None,
    report: Path | None = None,
    threads: int = 0,
    memory_mb: int = DEFAULT_MEMORY_MB,
    executor: Executor | None = None,
    after_mask: Path | None = None,
    quality: bool = True,
    guess: bool = True,
    band_names: Sequence[str] = (),
    classes: Path | None = None,
    dnbr: Path | None = None,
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
    from ..rasters.images.image import grid_of_image
    from ..rasters.masks.selection import Selection
    from ..rasters.masks.shapes import read_features
    from ..rasters.pair import Pair
    from ..rasters.reading.settings import borrowed_gdal
    from ..rasters.writing.transaction import Transaction
    from ..tasks.detection import Detection
    from ..tasks.job_settings import describe_job
    from ..tasks.legends import legend_of
    from ..tasks.mapfiles import Targets

    method, options = _method(method), _options(normalize, coregister, min_size)
    first = source_at(before, bands, nodata, Scaling.typed(before_scaling, "before_scaling"))
    second = source_at(after, after_bands, nodata, Scaling.typed(after_scaling, "after_scaling"))
    polygons = [wkb for wkb, _ in read_features(os.fspath(area), grid_of_image(first).crs)] if area else None
    selection = Selection([source_at(path) for path in (mask, after_mask) if path], polygons, extent, quality, guess)
    # Three chosen bands are red, green and blue to a method that needs colour, whatever they are called.
    roles = dict(zip(COLOURS, first.bands)) if method.requirements().needs_rgb and len(first.bands) == 3 else {}
    named = with_roles([Band(number, name) for number, name in enumerate(band_names, 1)], sensor_of(band_names))
    roles = roles or {band.role: band.number for band in named if band.role}
    if (classes and not legend_of(type(method))) or (dnbr and not isinstance(method, Burn)):
        raise ChangeMapError(
            tr("{0} has no such output as classes or dnbr here.").format(type(method).__name__), "unsupported-output"
        )
    pair = Pair(first, second, selection, option(Imagery, imagery, "imagery"), roles)
    detection = Detection(pair, method, options)
    provenance = describe_job(detection, area=area).with_score(score)
    runner = runner_for(threads, memory_mb, executor)
    with borrowed_gdal(memory_mb), Transaction(pair.sources, [os.fspath(area)] if area else []) as transaction:
        targets = Targets(
            transaction.raster(os.fspath(output)),
            score=transaction.raster(os.fspath(score)) if score else "",
            classes=transaction.raster(os.fspath(classes)) if classes else "",
            measure=transaction.raster(os.fspath(dnbr)) if dnbr else "",
            report=transaction.file(os.fspath(report)) if report else "",
        )
        return runner.run(partial(detection.run, targets, provenance, runner))


def refine_files(
    before: Path,
    after: Path,
    change: Path,
    examples: Path,
    output: Path,
    *,
    label_field: str = "",
    score: Path | None = None,
    output_score: Path | None = None,
    report: Path | None = None,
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
    from ..rasters.images.image import grid_of_image
    from ..rasters.masks.selection import Selection
    from ..rasters.pair import Pair
    from ..rasters.reading.settings import borrowed_gdal
    from ..rasters.writing.transaction import Transaction
    from ..tasks.examples import features_in
    from ..tasks.job_settings import describe_job
    from ..tasks.mapfiles import Targets
    from ..tasks.refinement import Refinement

    first = source_at(before, bands, nodata, Scaling.typed(before_scaling, "before_scaling"))
    second = source_at(after, after_bands, nodata, Scaling.typed(after_scaling, "after_scaling"))
    pair = Pair(first, second, Selection(quality=quality, guess=guess), option(Imagery, imagery, "imagery"))
    refinement = Refinement(
        pair, source_at(change), source_at(score) if score else None, Options(coregister=coregister)
    )
    crs = grid_of_image(refinement.change).crs or grid_of_image(first).crs
    features = features_in(os.fspath(examples), label_field, crs)
    provenance = describe_job(refinement, examples=examples, label_field=label_field).with_score(output_score)
    runner = runner_for(threads, memory_mb, executor)
    with borrowed_gdal(memory_mb), Transaction(refinement.sources, [os.fspath(examples)]) as transaction:
        targets = Targets(
            transaction.raster(os.fspath(output)),
            score=transaction.raster(os.fspath(output_score)) if output_score else "",
            report=transaction.file(os.fspath(report)) if report else "",
        )
        return runner.run(partial(refinement.run, features, targets, provenance, runner))


def _method(method: Method | None) -> Method:
    if method is not None and not isinstance(method, Method):
        raise ChangeMapError(
            tr("method must be a method object such as PcaKMeans(), not {0!r}.").format(method), "invalid-method"
        )
    return method or Auto()


def _options(normalize: str, coregister: bool | None, min_size: int) -> Options:
    return Options(option(Normalization, normalize, "normalize"), coregister, min_size)


def _as_examples(examples: Iterable[tuple[int, int, object]]) -> UserExamples:
    try:
        given = [(math.floor(row), math.floor(column), known_label(label)) for row, column, label in examples]
    except (TypeError, ValueError, OverflowError):
        raise ChangeMapError(
            tr("Each example must be (row, column, label), such as (20, 35, 1)."), "invalid-example"
        ) from None
    clicks = [Click(row, column, label) for row, column, label in given if label is not None]
    return UserExamples(clicks, unlabelled=len(given) - len(clicks))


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
