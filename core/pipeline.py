"""The change detection pipeline for a pair of images: fit on a sample, then predict tile by tile.

`fit` estimates every scene-wide quantity from a sample of the scene, in this order:

1. the spike filter, if the method asks for one (`preprocess.despiking`),
2. the co-registration of the later image to the earlier one (`preprocess.registration`),
3. the log transform of SAR and the radiometric normalisation (`preprocess.conversion`),
4. the method's own model (`Method.fit`).

`predict` then takes every pixel through the same four steps. It reads each tile with a halo of surrounding pixels,
`PreparedScene.read` applies steps 1 to 3, and `Model.predict` returns the change mask and the change score. Nothing is
refitted per tile, so tiles leave no seams, and can run on threads or on a cluster.

Most of a large scene is unchanged. So unless the score is wanted, a model may screen each tile coarsely first
(`Model.predict_screened`), and the files' overviews may spare decoding what it rules out (`overviews`).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Callable, NamedTuple

import numpy as np

from .base.libraries import require
from .base.messages import ChangeMapError, tr
from .base.options import Options
from .base.runner import TILE_ALIGNMENT, Runner, estimate_tile_bytes
from .base.types import NODATA, Array
from .base.validation import check_band_count, check_pixel_count
from .base.windows import RectangularRegion, Region, Thumbnail, Tile, Window, round_up, tile_windows
from .diagnostics import (
    ChangeCounts,
    SeparationCheck,
    check_image_types,
    check_images_differ,
    check_misalignment,
    check_uncorrected_shift,
)
from .metadata.bands import Quantity
from .metadata.image_metadata import is_comparable_pair
from .metadata.requirements import Requirements
from .metadata.scene import Scene
from .methods.method import MagnitudeModel, Method, Model
from .overviews import OverviewModel, Overviews, OverviewScreening
from .preprocess.conversion import scene_quantities
from .preprocess.despiking import SpikeFilter
from .preprocess.prepared_scene import PreparedScene
from .preprocess.registration.coarse_to_fine import Registration, estimate_registration
from .preprocess.sampling import Sample, SamplePlan
from .preprocess.window_selection import CellScorer, plan_sample, score_cells

_DEFAULT_REQUIREMENTS = Requirements()


@dataclass(frozen=True)
class FittedPipeline:
    """The result of `fit`: a preprocessed scene, and the model that maps it.

    If the model does not estimate its own accuracy, `separation` may hold a check to run on the finished map.
    `screening` is set if the scene's overview can show where to read the scene itself.
    """

    scene: Scene
    model: Model
    separation: SeparationCheck | None
    screening: OverviewScreening | None = None

    @property
    def confidence_warning(self) -> str:
        """The text of the model's warning of low confidence, or empty if it gives none."""
        warning = self.model.confidence.warning if self.model.confidence else None
        return str(warning or "")

    def check_finished_map(
        self, read_map: Callable[[Window], Array], extent: Window, changed_pixels: int, runner: Runner
    ) -> None:
        """Log if the finished map, which covers `extent` of the scene, is empty or may show only noise."""
        if not changed_pixels:
            runner.note(tr("No significant change was found."))
        elif self.separation:
            runner.log_diagnostics(self.separation.diagnostics(read_map, extent))


@dataclass(frozen=True)
class ExtraOutputs:
    """The outputs that `predict` is to return besides the change map.

    A `preview_stride` above 0 asks for every n-th row and column of the `preview_bands` and the score, for a report.
    """

    score: bool = False
    classes: bool = False
    measure: bool = False
    preview_stride: int = 0
    preview_bands: tuple[int, ...] = ()


class MapTile(NamedTuple):
    """One tile of the result: a `Prediction` without its halo, with NODATA or NaN at invalid pixels.

    `window` is relative to the mapped region. `preview` stacks both dates' preview bands and the score. An extra
    output is None if it was not asked for, or if the tile has no valid pixel.
    """

    window: Window
    change: Array
    classes: Array | None
    score: Array | None
    measure: Array | None
    preview: Array | None
    counts: ChangeCounts


@dataclass(frozen=True)
class PreparedPair:
    """The result of `prepare`: a co-registered and normalised scene, and its sample."""

    scene: PreparedScene
    plan: SamplePlan
    sample: Sample
    registration: Registration


class RegistrationStage(NamedTuple):
    """The result of `sample_and_register`, before the later image is resampled.

    `raw_sample` is despiked but not yet converted. `representative` is its mask for statistics; see `Sample`.
    """

    spike_filter: SpikeFilter | None
    plan: SamplePlan
    raw_sample: Tile
    representative: Array
    registration: Registration


class NoValidPixelsError(ChangeMapError):
    """No pixel holds data in both images. The message names the images if their labels are given."""

    def __init__(self, before: str = "", after: str = "") -> None:
        images = tr("{0} and {1}").format(before, after) if after else tr("images")
        text = tr(
            "No pixel is valid in both {0}. Check that their data overlap, and check their NoData values, the cloud "
            "mask (QUALITY), the mask and the area. A band that is empty everywhere must be left out of the bands to "
            "compare."
        )
        super().__init__(text.format(images), "no-valid-pixels")


def fit(
    scene: Scene,
    method: Method,
    options: Options,
    runner: Runner,
    with_extras: bool = False,
    overviews: Overviews | None = None,
) -> FittedPipeline:
    """Fit the preprocessing and then the method on a sample of the scene.

    Pass `with_extras` if the model is also to predict its finer classes and its measure. With `overviews`, only the
    sample and the parts that may have changed are read in full.
    """
    requirements = method.requirements().with_normalization(options.normalization)
    require(*requirements.packages)
    _log_form(method, runner)
    runner.log_diagnostics(check_image_types(scene.metadata, requirements))
    options = _resolve_options(options, requirements, scene)
    # `_log_model` checks the alignment, as the model's confidence decides whether that warns.
    prepared = prepare(scene, options, runner, requirements, check_alignment=False, overviews=overviews)

    runner.step(tr("Fitting the model"), 0.08)
    model = runner.call(partial(_fit_method, method, prepared.sample))
    if with_extras:
        model = model.with_extras()
    _log_model(model, prepared.registration, runner)

    separation = None
    if not model.confidence and is_comparable_pair(scene.metadata):
        separation = runner.call(partial(SeparationCheck.from_sample, prepared.plan, prepared.sample))
    if prepared.plan.side:  # The scene is larger than its sample.
        model = runner.call(partial(model.with_screening, prepared.sample))
    screening = None
    if overviews and model.is_screened and isinstance(model, OverviewModel):
        screening = OverviewScreening(prepared.scene, replace(prepared.scene, scene=overviews.half), model)
        screening = screening if screening.is_suitable(prepared.plan, runner) else None
    return FittedPipeline(prepared.scene, model, separation, screening)


def predict(
    fitted: FittedPipeline, runner: Runner, extras: ExtraOutputs, region: Region | None = None
) -> Iterator[MapTile]:
    """Yield the map of a region, or of the whole scene, tile by tile in row order.

    Diagnostics that depend on the whole map's pixel counts are logged after the last tile.
    """
    region = region or RectangularRegion(Window.whole(fitted.scene.shape))
    side = tile_side(fitted, runner)
    job = partial(_predict_tile, replace(fitted, separation=None), region)  # A cluster need not be sent the check.
    bytes_per_job = estimate_tile_bytes(side + 2 * fitted.model.halo, fitted.scene.bands)
    counts = ChangeCounts()
    highest_scores = {}
    for tile in runner.map(partial(job, extras), tile_windows(region.window.shape, side), bytes_per_job, remote=True):
        counts += tile.counts
        highest_scores[tile.window] = tile.counts.highest_score
        yield tile
    has_estimated_scores = fitted.model.is_screened and not extras.score
    if has_estimated_scores and not counts.changed:  # A warning quotes a score, which must not be an estimate.
        best_window = max(highest_scores, key=highest_scores.__getitem__)
        best_tile = runner.call(partial(job, ExtraOutputs(score=True), best_window))
        counts = replace(counts, highest_score=best_tile.counts.highest_score)
    runner.log_diagnostics(counts.diagnostics(fitted.model))


def tile_side(fitted: FittedPipeline, runner: Runner) -> int:
    """Return the side, in pixels, of the tiles that `predict` yields."""
    return runner.tile_side(fitted.scene.bands, fitted.model.halo)


def _predict_tile(fitted: FittedPipeline, region: Region, extras: ExtraOutputs, window: Window) -> MapTile:
    """Read one window of the region with its halo, run the model, crop the halo and mask the invalid pixels."""
    in_region = region.read(window)
    if not in_region.any():
        return _nodata_tile(window)

    scene_window = window.shifted(region.window.top, region.window.left)
    with_halo = scene_window.padded(round_up(fitted.model.halo, TILE_ALIGNMENT)).clipped(fitted.scene.shape)
    inner = scene_window.slices_in(with_halo)
    screening = None if extras.score or extras.measure else fitted.screening
    tile = (screening.overview if screening else fitted.scene).read(with_halo)
    if not (tile.valid[inner] & in_region).any():
        return _nodata_tile(window)

    valid = tile.valid
    if screening:
        prediction, valid = screening.predict(tile, with_halo)
    elif extras.score:
        prediction = fitted.model.predict(tile)
    else:
        prediction = fitted.model.predict_screened(tile, extras.measure)
    changed, score, classes, measure = prediction
    valid = valid[inner] & in_region
    shadow = valid & region.read_shadow(window)
    valid &= ~shadow

    def crop_and_mask(values: Array) -> Array:
        return np.where(valid, values[inner], np.float32("nan"))

    preview = None
    if extras.preview_stride:
        planes = [image[band] for image in tile.dates for band in extras.preview_bands] + [score]
        preview = np.stack([Thumbnail.subsample(window, plane[inner], extras.preview_stride) for plane in planes])
    change = changed[inner].astype(np.uint8)
    change[~valid] = NODATA
    return MapTile(
        window,
        change,
        classes=classes[inner] if extras.classes and classes is not None else None,
        score=crop_and_mask(score) if extras.score else None,
        measure=crop_and_mask(measure) if extras.measure and measure is not None else None,
        preview=preview,
        counts=ChangeCounts.from_tile(changed[inner], score[inner], valid, shadow),
    )


def _nodata_tile(window: Window) -> MapTile:
    return MapTile(window, np.full(window.shape, NODATA, np.uint8), None, None, None, None, ChangeCounts())


def prepare(
    scene: Scene,
    options: Options,
    runner: Runner,
    requirements: Requirements = _DEFAULT_REQUIREMENTS,
    cell_scorer: CellScorer | None = None,
    check_alignment: bool = True,
    overviews: Overviews | None = None,
) -> PreparedPair:
    """Fit all the preprocessing: the spike filter, the co-registration and the conversion of values."""
    spike_filter, plan, raw_sample, representative, registration = sample_and_register(
        scene, options, runner, requirements, cell_scorer, check_alignment, overviews
    )
    resampler = registration.resampler(scene) if options.coregister else None
    if resampler:
        raw_sample, representative = _read_sample(PreparedScene(scene, spike_filter, resampler), plan, runner)
    sample = runner.call(
        lambda: Sample.from_tile(
            raw_sample,
            representative,
            scene.metadata,
            options.normalization,
            requirements.clip_outliers,
            plan.area_weights,
        )
    )
    if is_comparable_pair(scene.metadata):
        runner.note(sample.conversion.correction.describe())
    return PreparedPair(PreparedScene(scene, spike_filter, resampler, sample.conversion), plan, sample, registration)


def sample_and_register(
    scene: Scene,
    options: Options,
    runner: Runner,
    requirements: Requirements = _DEFAULT_REQUIREMENTS,
    cell_scorer: CellScorer | None = None,
    check_alignment: bool = True,
    overviews: Overviews | None = None,
) -> RegistrationStage:
    """Draw the sample, fit the spike filter, and estimate the misalignment of the two images.

    The misalignment is estimated even if co-registration is off, so that the user can be warned of it. `cell_scorer`
    replaces `score_cells` in choosing where a large scene is sampled.
    """
    require("scipy")
    check_band_count(scene.bands, tr("The scene"))
    check_pixel_count(scene.shape, tr("The scene"))
    runner.step(tr("Sampling the images"), 0.1)
    cell_scorer = cell_scorer or partial(score_cells, priority=requirements.sampling_priority)
    if overviews:
        plan = plan_sample(overviews.coarse, runner, cell_scorer, overviews.block_side)
    else:
        plan = plan_sample(scene, runner, cell_scorer)

    runner.step(tr("Checking alignment and radiometry"), 0.03)
    raw_sample, representative = _read_sample(scene, plan, runner)
    runner.log_diagnostics(check_images_differ(raw_sample))
    spike_filter = _fit_spike_filter(scene, raw_sample, representative, runner) if requirements.despike else None
    if spike_filter:
        raw_sample = spike_filter.apply(raw_sample)
        scene = PreparedScene(scene, spike_filter)

    registration = estimate_registration(scene, raw_sample, plan, runner)
    if options.coregister:
        runner.note(registration.describe())
    else:
        runner.log_diagnostics(check_uncorrected_shift(registration))
    if check_alignment:
        runner.log_diagnostics(check_misalignment(registration))
    return RegistrationStage(spike_filter, plan, raw_sample, representative, registration)


def _resolve_options(options: Options, requirements: Requirements, scene: Scene) -> Options:
    """Fill in the options that the user left to the method. Class maps are never co-registered."""
    coregister = requirements.coregister if options.coregister is None else options.coregister
    has_classes = Quantity.CLASSES in scene_quantities(scene)
    return replace(options, normalization=requirements.normalization, coregister=coregister and not has_classes)


def _read_sample(scene: Scene, plan: SamplePlan, runner: Runner) -> tuple[Tile, Array]:
    """Read the sample and the mask of its representative pixels, or raise an error if there are none."""
    if not plan.windows:
        raise NoValidPixelsError
    raw_sample, representative = plan.read(scene, runner)
    if not representative.any():
        raise NoValidPixelsError
    return raw_sample, representative


def _fit_spike_filter(scene: Scene, raw_sample: Tile, representative: Array, runner: Runner) -> SpikeFilter | None:
    """Fit the spike filter of an optical pair. Return None for other pairs, or if there are too few spikes."""
    if scene_quantities(scene) != (Quantity.OPTICAL, Quantity.OPTICAL):
        return None
    spike_filter = runner.call(partial(SpikeFilter.fit, raw_sample, representative))
    if spike_filter:
        runner.note(tr("Despiking: isolated pixels with extreme values were replaced by their neighbours' median"))
    return spike_filter


def _fit_method(method: Method, sample: Sample) -> Model:
    """Fit the method, unless the dates differ by rounding error alone, which leaves it nothing to fit."""
    band_maxima = np.abs(sample.take_pixels(sample.before, 20_000)).max(axis=1)
    rounding_error = 1e-5 * float(np.linalg.norm(band_maxima))
    if sample.magnitude()[sample.representative].max() <= rounding_error:
        return MagnitudeModel(10 * rounding_error)
    return method.fit(sample)


def _log_form(method: Method, runner: Runner) -> None:
    """Log which form of a published method runs, because their maps can differ severalfold in area."""
    if method.is_literal:
        runner.note(tr("Form of the method: as published, without ChangeMap's modifications"))
    elif method.has_literal_form:
        runner.note(tr("Form of the method: with ChangeMap's modifications, and so not as published"))


def _log_model(model: Model, registration: Registration, runner: Runner) -> None:
    """Log a model's diagnostics and fitted values. Misalignment is only a note unless its confidence is low."""
    runner.log_diagnostics(model.diagnostics())
    runner.log_diagnostics(check_misalignment(registration, is_warning=not model.confidence or model.confidence.is_low))
    line = "{0}: {1}" if model.confidence else tr("{0}: {1} (fitted)")
    for name, value in model.describe().items():
        runner.note(line.format(name, value))
