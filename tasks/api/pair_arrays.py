"""The Python API for two dates as arrays: detecting change, and correcting a map. It needs no GDAL."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ...core import pipeline
from ...core.accuracy.cell_values import parse_binary_label
from ...core.accuracy.connected_components import sieve
from ...core.base.files import replace_text
from ...core.base.messages import ChangeMapError, Diagnostic, tr
from ...core.base.options import Options
from ...core.base.runner import Runner
from ...core.base.types import CHANGED, NODATA, Array, Shape
from ...core.base.validation import parse_choice
from ...core.base.windows import Tile, Window
from ...core.metadata.bands import Imagery
from ...core.metadata.date_groups import DateGroupNumbers
from ...core.metadata.scene import prepare_array_pair
from ...core.methods.method import Method
from ...core.methods.refine.input_map import ArrayInputMap
from ...core.methods.refine.model_file import format_model, read_model
from ...core.methods.refine.user_examples import LabelledPixel, UserExamples
from ...core.pipeline import ExtraOutputs
from ...core.refine_pipeline import REFINE_REQUIREMENTS, MapToCorrect
from .arguments import FilePath, GainAndOffset, check_uses_date_groups, parse_method, parse_options, parse_scalings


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
    date_groups: ArrayLike | None = None,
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
        A name for each band of both arrays, such as "B4" or "nir". `Burn`, `Flood` and `VegetationLoss` need them for
        multispectral images. They are ignored if the numbers of bands differ.
    guess : bool, default True
        Auto-detect NoData, sensor and scaling from the values, where nothing states them.
    before_scaling, after_scaling : (float, float), optional
        The scale and offset that turn that date's values into reflectance, such as (0.0001, -0.1).
    date_groups : array_like, shape (rows, columns) or (bands, rows, columns), optional
        For composites and mosaics, whole numbers or `datetime64` values that are equal where pixels were taken on the
        same dates. There may be a band for each image. Pixels that are masked or not finite form one more group. Only
        `Auto`, `Burn`, `Flood` and `VegetationLoss` take it.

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
    options = parse_options(normalize, coregister, min_size)
    method = parse_method(method)
    image_type = parse_choice(Imagery, imagery, "imagery")
    if len(tile.before) != len(tile.after) and not method.requirements().accepts_multimodal:
        text = tr("before has {0} bands and after has {1}. They must have one shape, except for Auto and IrMad.")
        raise ChangeMapError(text.format(len(tile.before), len(tile.after)), "band-count-mismatch")
    if date_groups is not None:
        check_uses_date_groups(method)
    scalings = parse_scalings(before_scaling, after_scaling)
    runner = Runner(threads=threads)

    def work() -> ChangeMap:
        requirements = method.requirements().with_normalization(options.normalization)
        groups = None if date_groups is None else _parse_date_groups(date_groups, tile.valid.shape, runner)
        grouped = replace(tile, date_groups=groups)
        scene = prepare_array_pair(grouped, band_names, scalings, requirements, image_type, guess, runner)
        return _predict_arrays(pipeline.fit(scene, method, options, runner), options.min_size, runner)

    return runner.run(work)


def refine(
    before: ArrayLike,
    after: ArrayLike,
    change: ChangeMap | ArrayLike,
    examples: Iterable[tuple[int, int, object]] = (),
    *,
    score: ArrayLike | None = None,
    imagery: str = "automatic",
    coregister: bool = True,
    threads: int = 0,
    guess: bool = True,
    before_scaling: GainAndOffset | None = None,
    after_scaling: GainAndOffset | None = None,
    model: FilePath | None = None,
    saved_model: FilePath | None = None,
) -> ChangeMap:
    """Correct a change map of two arrays from a few training examples or a model, by Gaussian process regression.

    Parameters
    ----------
    before, after : array_like, shape (bands, rows, columns) or (rows, columns)
        The images that the map was made from.
    change : ChangeMap or array_like, shape (rows, columns)
        The input map: what `detect` returned, or an array with 0 for unchanged, 1 for changed and 255 for missing.
    examples : iterable of (int, int, label), optional
        The row, the column and the true class of some pixels. A label is 1 or 0, or a word such as "changed". They may
        be left out if there is a `model`.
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
    model : path, optional
        A model that was saved with another map, to apply before the examples. Arrays state neither their bands nor
        their pixel size, so these must be the model's, in its order.
    saved_model : path, optional
        A JSON file to save the corrections to, added to any `model`. It may be that model's own file.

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
    earlier_model = read_model(model) if model else None
    scalings = parse_scalings(before_scaling, after_scaling)

    def work() -> ChangeMap:
        scene = prepare_array_pair(tile, (), scalings, REFINE_REQUIREMENTS, image_type, guess, runner)
        analysed = MapToCorrect.analyse(scene, input_map, Options(coregister=coregister), runner, earlier_model)
        correction = analysed.fit(user_examples, runner)
        result = _predict_arrays(correction.fitted, 0, runner)
        if saved_model:
            trained = analysed.train_model(correction, ArrayInputMap(result.change), runner)
            replace_text(Path(saved_model), format_model(trained))
        return result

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


def _parse_examples(examples: Iterable[tuple[int, int, object]]) -> UserExamples:
    """Check (row, column, label) triples, and count those whose label is empty or not understood."""
    try:
        given = [(math.floor(row), math.floor(column), parse_binary_label(label)) for row, column, label in examples]
    except (TypeError, ValueError, OverflowError):
        text = tr("Each example must be (row, column, label), such as (20, 35, 1).")
        raise ChangeMapError(text, "invalid-example") from None
    pixels = [LabelledPixel(row, column, label) for row, column, label in given if label is not None]
    return UserExamples(pixels, unlabelled_count=len(given) - len(pixels))


def _parse_date_groups(date_groups: ArrayLike, shape: Shape, runner: Runner) -> Array:
    """Check an array of one or more bands, and return the number of each pixel's group as (rows, columns)."""
    bands = np.ma.array(date_groups, ndmin=3)
    if bands.shape[1:] != shape or not bands.size:
        text = tr("date_groups must have the shape {0}, or be bands of that shape, not {1}.")
        raise ChangeMapError(text.format(shape, np.shape(date_groups)), "date-groups-shape-mismatch")
    if bands.dtype.kind not in "buifM":
        text = tr("date_groups must hold whole numbers or numpy's datetime64, not the type {0}.")
        raise ChangeMapError(text.format(bands.dtype), "unsupported-data-type")
    valid = (np.isfinite(bands.data) & ~np.ma.getmaskarray(bands)).all(axis=0)

    def read(window: Window) -> tuple[Array, Array]:
        return bands.data[window.slices], valid[window.slices]

    return DateGroupNumbers.scan(read, Window.whole(shape), "date_groups", runner).look_up(bands.data, valid)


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
