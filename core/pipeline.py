"""The one way through: sample, fit the registration, the conversion and the method, then predict tile by tile."""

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
from .base.windows import RectangularRegion, Region, Thumbnail, Tile, Window, tile_windows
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
from .preprocess.conversion import scene_quantities
from .preprocess.despiking import SpikeFilter
from .preprocess.prepared_scene import PreparedScene
from .preprocess.registration.coarse_to_fine import Registration, estimate_registration
from .preprocess.sampling import Sample, SamplePlan
from .preprocess.window_selection import CellScorer, plan_sample, score_cells


class NoValidPixelsError(ChangeMapError):
    """No pixel holds data in both images."""

    def __init__(self, before: str = "", after: str = "") -> None:
        text = tr(
            "No pixel is valid in both {0}. Check that their data overlap, and check their nodata values, clouds "
            "(QUALITY), the mask and the area. A band that is empty everywhere must be left out of the bands to "
            "compare."
        )
        super().__init__(
            text.format(tr("{0} and {1}").format(before, after) if after else tr("images")), "no-valid-pixels"
        )


_DEFAULT_REQUIREMENTS = Requirements()


class RegistrationStage(NamedTuple):
    """What is known of a scene before its later image is moved.

    `stored` and `counted` are the sample's despiked values and its mask for statistics; see `Sample`.
    """

    spike_filter: SpikeFilter | None
    plan: SamplePlan
    stored: Tile
    representative: Array
    registration: Registration


@dataclass(frozen=True)
class PreparedPair:
    """A scene with its dates registered and matched, and its sample."""

    scene: PreparedScene
    plan: SamplePlan
    sample: Sample
    registration: Registration


@dataclass(frozen=True)
class FittedPipeline:
    """All that predicting needs, what checks the result afterwards, and any statement of `trust` in it."""

    scene: Scene
    model: Model
    separation: SeparationCheck | None
    trust: str

    def check_finished_map(
        self, read_map: Callable[[Window], Array], mapped: Window, changed_pixels: int, runner: Runner
    ) -> None:
        """Say what only the finished map of the window `mapped` shows."""
        if not changed_pixels:
            runner.note(tr("No significant change was found."))
        elif self.separation:
            runner.log_diagnostics(self.separation.diagnostics(read_map, mapped))


@dataclass(frozen=True)
class ExtraOutputs:
    """What to keep besides the map. For a report, that is every `stride`-th pixel of three `bands`."""

    score: bool = False
    classes: bool = False
    measure: bool = False
    preview_stride: int = 0
    preview_bands: tuple[int, ...] = ()


class MapTile(NamedTuple):
    """A finished tile; see `Prediction`. Where missing, `change` holds NODATA and the floats NaN.

    `window` counts from the corner of what is mapped. `preview` stacks both dates' bands and the score.
    """

    window: Window
    change: Array
    classes: Array | None
    score: Array | None
    measure: Array | None
    preview: Array | None
    counts: ChangeCounts


def sample_and_register(
    scene: Scene,
    options: Options,
    runner: Runner,
    requirements: Requirements = _DEFAULT_REQUIREMENTS,
    survey: CellScorer | None = None,
    check_alignment: bool = True,
) -> RegistrationStage:
    """Sample the scene, and find how its dates lie against each other."""
    require("scipy")
    check_band_count(scene.bands, tr("The scene"))
    check_pixel_count(scene.shape, tr("The scene"))
    runner.step(tr("Sampling the images"), 0.1)
    plan = plan_sample(scene, runner, survey or partial(score_cells, priority=requirements.sampling_priority))
    runner.step(tr("Matching the two dates"), 0.03)
    stored, counted = _read_sample(scene, plan, runner)
    runner.log_diagnostics(check_images_differ(stored))
    spikes = _find_spikes(scene, stored, counted, runner) if requirements.despike else None
    if spikes:
        stored = spikes.apply(stored)
    registration = estimate_registration(PreparedScene(scene, spikes) if spikes else scene, stored, plan, runner)
    if options.coregister:
        runner.note(registration.describe())
    else:
        runner.log_diagnostics(check_uncorrected_shift(registration))
    if check_alignment:
        runner.log_diagnostics(check_misalignment(registration))
    return RegistrationStage(spikes, plan, stored, counted, registration)


def _find_spikes(scene: Scene, stored: Tile, counted: Array, runner: Runner) -> SpikeFilter | None:
    """Return the filter for an optical pair's spikes, or None if its sample has too few to matter."""
    if scene_quantities(scene) != (Quantity.OPTICAL, Quantity.OPTICAL):
        return None
    spikes = runner.call(partial(SpikeFilter.fit, stored, counted))
    if spikes:
        runner.note(tr("Lone pixels far outside the range of the others were replaced by their neighbours' median."))
    return spikes


def prepare(
    scene: Scene,
    options: Options,
    runner: Runner,
    requirements: Requirements = _DEFAULT_REQUIREMENTS,
    survey: CellScorer | None = None,
    check_alignment: bool = True,
) -> PreparedPair:
    """Sample the scene, move its later date into place, and fit its conversion."""
    spikes, plan, stored, counted, registration = sample_and_register(
        scene, options, runner, requirements, survey, check_alignment
    )
    resampler = registration.resampler(scene) if options.coregister else None
    if resampler:
        stored, counted = _read_sample(PreparedScene(scene, spikes, resampler), plan, runner)
    sample = runner.call(
        partial(
            Sample.from_tile,
            stored,
            counted,
            scene.metadata,
            options.normalization,
            requirements.clip_outliers,
            plan.area_weights,
        )
    )
    if is_comparable_pair(scene.metadata):
        runner.note(sample.conversion.correction.describe())
    return PreparedPair(PreparedScene(scene, spikes, resampler, sample.conversion), plan, sample, registration)


def _read_sample(scene: Scene, plan: SamplePlan, runner: Runner) -> tuple[Tile, Array]:
    stored, counted = plan.read(scene, runner) if plan.windows else (None, np.zeros(0, bool))
    if stored is None or not counted.any():
        raise NoValidPixelsError
    return stored, counted


def fit(scene: Scene, method: Method, options: Options, runner: Runner, with_extras: bool = False) -> FittedPipeline:
    """Prepare the scene and fit the method on its sample. The model gives any classes and measure `with_extras`."""
    requirements = method.requirements().with_normalization(options.normalization)
    require(*requirements.packages)
    runner.log_diagnostics(check_image_types(scene.metadata, requirements))
    resolved = _resolve_options(options, requirements, scene)
    prepared = prepare(scene, resolved, runner, requirements, check_alignment=False)

    runner.step(tr("Learning what change looks like here"), 0.08)
    model = runner.call(partial(_fit_method, method, prepared.sample))
    if with_extras:
        model = model.with_extras()
    _log_model(model, prepared.registration, runner)

    if model.confidence:
        return FittedPipeline(prepared.scene, model, None, model.confidence.statement)
    separation = None
    if is_comparable_pair(scene.metadata):
        separation = runner.call(partial(SeparationCheck.from_sample, prepared.plan, prepared.sample))
    return FittedPipeline(prepared.scene, model, separation, "")


def _resolve_options(options: Options, requirements: Requirements, scene: Scene) -> Options:
    """Fill in what the user left to the method. Class maps are never resampled."""
    coregister = requirements.coregister if options.coregister is None else options.coregister
    has_classes = Quantity.CLASSES in scene_quantities(scene)
    return replace(options, normalization=requirements.normalization, coregister=coregister and not has_classes)


def _log_model(model: Model, registration: Registration, runner: Runner) -> None:
    """Log a model's diagnostics and fitted values. Misalignment is only a note if the model is confident despite it."""
    runner.log_diagnostics(model.diagnostics())
    runner.log_diagnostics(check_misalignment(registration, is_warning=not model.confidence or model.confidence.is_low))
    line = "{0}: {1}" if model.confidence else tr("For experts. {0}: {1}")
    for name, value in model.describe().items():
        runner.note(line.format(name, value))


def _fit_method(method: Method, sample: Sample) -> Model:
    """Dates that differ by rounding alone leave a method nothing to learn from."""
    rounding = 1e-5 * float(np.linalg.norm(np.abs(sample.take_pixels(sample.before, 20_000)).max(axis=1)))
    if sample.magnitude()[sample.representative].max() <= rounding:
        return MagnitudeModel(10 * rounding)
    return method.fit(sample)


def tile_side(fitted: FittedPipeline, runner: Runner) -> int:
    return runner.tile_side(fitted.scene.bands, fitted.model.halo)


def predict(
    fitted: FittedPipeline, runner: Runner, extras: ExtraOutputs, region: Region | None = None
) -> Iterator[MapTile]:
    """The finished tiles of a region, or of the whole scene, row by row. What their counts show is said at the end."""
    region, side = region or RectangularRegion(Window.whole(fitted.scene.shape)), tile_side(fitted, runner)
    job = partial(_predict_tile, fitted.scene, fitted.model, extras, region)
    memory = estimate_tile_bytes(side + 2 * fitted.model.halo, fitted.scene.bands)
    counts = ChangeCounts()
    for tile in runner.map(job, tile_windows(region.window.shape, side), memory, remote=True):
        counts += tile.counts
        yield tile
    runner.log_diagnostics(counts.diagnostics(fitted.model))


def _predict_tile(scene: Scene, model: Model, extras: ExtraOutputs, region: Region, window: Window) -> MapTile:
    in_scene, wanted = window.shifted(region.window.top, region.window.left), region.read(window)
    outer = in_scene.padded(-(-model.halo // TILE_ALIGNMENT) * TILE_ALIGNMENT).clipped(scene.shape)
    tile, inner = scene.read(outer) if wanted.any() else None, in_scene.slices_in(outer)
    if tile is None or not (valid := tile.valid[inner] & wanted).any():
        return MapTile(window, np.full(window.shape, NODATA, np.uint8), None, None, None, None, ChangeCounts())
    changed, score, classes, measure = model.predict(tile)
    withheld = valid & region.read_shadow(window)
    valid &= ~withheld

    def with_nan(values: Array | None, is_wanted: bool) -> Array | None:
        return np.where(valid, values[inner], np.float32("nan")) if is_wanted and values is not None else None

    preview = None
    if extras.preview_stride:
        planes = [image[band] for image in (tile.before, tile.after) for band in extras.preview_bands] + [score]
        preview = np.stack([Thumbnail.subsample(window, plane[inner], extras.preview_stride) for plane in planes])
    return MapTile(
        window,
        changed[inner] | ~valid * np.uint8(NODATA),
        classes[inner] if extras.classes and classes is not None else None,
        with_nan(score, extras.score),
        with_nan(measure, extras.measure),
        preview,
        ChangeCounts.from_tile(changed[inner], score[inner], valid, withheld),
    )
