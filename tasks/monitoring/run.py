"""Runs `monitor`: fits a baseline or reads the stored state, advances it through the new images, and writes the alerts.

A first run stores its baseline as a state, and then treats its other images as any later run does. So it cannot matter
in how many runs the images arrive.
"""

from __future__ import annotations

import datetime
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ...core.base.files import write_text
from ...core.base.libraries import require
from ...core.base.messages import ChangeMapError, tr
from ...core.base.runner import Runner
from ...core.metadata.conventions import SeriesConventions
from ...core.preprocess.registration.phase_correlation import take_evenly
from ...core.series.alerts import Alert, TileMonitor
from ...core.series.period import SeriesPeriods, check_baseline
from ...core.series.series_fit import extend_series, too_few_observations_error
from ...core.series.series_model import count_images_per_tile
from ...rasters.acquisitions.acquisition import Acquisition
from ...rasters.quality_layers import list_inferred_encodings
from ...rasters.reading.source import Source
from ...rasters.scratch_copies import create_scratch_folder
from ...rasters.series.common_grid import WorkingGrid
from ...rasters.transaction import Transaction
from ..polygons import Patches, polygonize_patches
from ..reports.alert_report import AlertSummary, render_alert_report
from ..reports.provenance import Provenance
from ..series import OpenSeries, SeriesInputs, SeriesLocation
from .alert_maps import AlertPaths, AlertWriter
from .new_images import (
    check_not_future,
    list_checksums,
    measure_coarsest_pixel,
    prepare_new,
    select_new,
    split_into_batches,
)
from .state import MonitorState, without_images
from .state_file import StateReader, StateWriter
from .state_folder import StateFolder

_MAX_BASELINE_NAMES = 24


@contextmanager
def monitor_place(
    inputs: SeriesInputs,
    folder: str,
    paths: AlertPaths,
    min_hectares: float | None,
    provenance: Provenance,
    transaction: Transaction,
    runner: Runner,
) -> Iterator[tuple[AlertSummary, Patches | None]]:
    """Update the state in a folder, write the maps and the report, and yield their summary and the patches of alerts.

    The patches are the newly confirmed and the provisional alerts of at least `min_hectares`. If that is None, none are
    traced. The state is replaced when the `transaction` commits.
    """
    require("scipy")
    if paths.report:
        require("matplotlib")
    transaction.create_folder(folder)
    state_folder = StateFolder(folder)
    transaction.commit_last(state_folder)
    transaction.protect_inputs([Source(str(state_folder.path), drivers=("GTiff",))])
    with runner.exit_stack() as stack:
        earlier = stack.enter_context(closing(StateReader(state_folder.path))) if state_folder.path.exists() else None
        state, current, new_dates = _update_state(inputs, earlier, state_folder, transaction, runner)
        writer = AlertWriter(state, paths, create_scratch_folder(stack), provenance)
        alerts = writer.write(stack.enter_context(closing(StateReader(current))), earlier, new_dates, runner)
        if paths.report:
            runner.step(tr("Writing the report"), 0.2)
            write_text(paths.report, runner.call(lambda: render_alert_report(alerts, provenance)))
        patches = None
        if min_hectares is not None:
            onsets = Source(writer.onsets_path)
            values = Alert.NEW, Alert.PROVISIONAL
            patches = stack.enter_context(
                polygonize_patches(Source(paths.alerts), None, min_hectares, runner, dates_source=onsets, only=values)
            )
        yield alerts, patches


def _update_state(
    inputs: SeriesInputs, earlier: StateReader | None, folder: StateFolder, transaction: Transaction, runner: Runner
) -> tuple[MonitorState, Path, list[datetime.date]]:
    """Process the images that are new. Return the state, the file that holds it, and the days that were read."""
    runner.step(tr("Finding the acquisitions"), 0.05)
    if earlier:
        state = earlier.read_state()
        inputs = state.complete_inputs(inputs)
        _log_state(state, runner)
        acquisitions = select_new(_list_images(inputs, state.baseline_names, transaction, runner), state, runner)
        path = folder.path
        new = acquisitions
    else:
        start = _require_start(inputs)
        acquisitions = _list_images(inputs, None, transaction, runner)
        check_baseline([image.date for image in acquisitions], start, runner)
        baseline = [image for image in acquisitions if image.date < start]
        path = folder.start_draft()
        state = _fit_baseline(inputs, baseline, start, path, runner.split_remaining(len(baseline) / len(acquisitions)))
        new = acquisitions[len(baseline) :]

    batch_size = count_images_per_tile(state.tile_side, len(state.conventions.bands), runner.memory_mb)
    batches = split_into_batches(prepare_new(new, state, inputs.selection, runner), batch_size)
    for index, batch in enumerate(batches):
        with closing(StateReader(path)) as reader:
            path = folder.start_draft()
            _advance(state, inputs, batch, reader, path, runner.split_remaining(0.8 / (len(batches) - index)))
    return state, path, sorted({image.date for image in acquisitions})


def _require_start(inputs: SeriesInputs) -> datetime.date:
    """Return the first day of monitoring, which a first run must be given."""
    start = inputs.settings.start
    if not start:
        text = tr(
            "This folder holds no state yet, so this is a first run. Set FROM to the day on which monitoring begins: "
            "the images before it are the baseline. To go on with earlier runs, choose their folder as STATE."
        )
        raise ChangeMapError(text, "no-baseline")
    if start > datetime.date.today() + datetime.timedelta(1):
        text = tr("FROM is {0}, but the baseline period must have ended. Choose today or an earlier day.")
        raise ChangeMapError(text.format(start), "baseline-not-ended")
    return start


def _list_images(
    inputs: SeriesInputs, baseline_names: Sequence[str] | None, transaction: Transaction, runner: Runner
) -> list[Acquisition]:
    """Return the acquisitions that were given. A later run, which has `baseline_names`, may find an empty folder."""
    try:
        inventory = inputs.list_images(runner, transaction, baseline_names)
    except ChangeMapError as error:
        is_only_source = len(inputs.images) == 1 and not inputs.table
        if baseline_names is None or error.code != "no-images-in-folder" or not is_only_source:
            raise
        runner.warn(str(error), error.code)
        return []
    inventory.check_dates(runner)
    check_not_future(inventory.acquisitions)
    return inventory.acquisitions


def _fit_baseline(
    inputs: SeriesInputs, images: list[Acquisition], start: datetime.date, path: Path, runner: Runner
) -> MonitorState:
    """Fit the baseline, and write the state after its last image to a file."""
    days = sorted({image.date.toordinal() for image in images})
    checksums = list_checksums(images)  # Before any are left out, or later runs would report those as late
    images, location = inputs.locate(inputs.prepare(images, runner), runner)
    with runner.exit_stack() as stack:
        series = OpenSeries.open(images, location, inputs.selection, runner, stack)
        model, context = series.fit(inputs, SeriesPeriods.open_ended(start), runner)
        if model.extractor.gap_filling:
            text = tr(
                "The images seem to be gap-filled by interpolation, which draws on later dates and cannot be undone "
                "as they arrive. Give the original observations, with gaps as NoData."
            )
            raise ChangeMapError(text, "interpolated-series")
        stems = [image.granules[0].source.stem for image in images if not image.granules[0].is_from_stack]
        state = MonitorState(
            without_images(inputs),
            location.working.grid,
            location.window,
            location.region,
            series.side,
            context,
            SeriesConventions.from_images(list(model.extractor.image_metadata.values())),
            list_inferred_encodings(images),
            2 * sum(bool(image.metadata.masks) for image in images) > len(images),
            measure_coarsest_pixel(images, location.working.grid),
            take_evenly(stems, _MAX_BASELINE_NAMES),
            days,
            checksums,
        )
        runner.step(tr("Fitting the baseline of each pixel"), 1)
        _write_state(state, series, TileMonitor(model), path, runner, stack)
    return state


def _advance(
    state: MonitorState,
    inputs: SeriesInputs,
    images: list[Acquisition],
    earlier: StateReader,
    path: Path,
    runner: Runner,
) -> None:
    """Advance the state through some images, in place, and write it with its pixels to a new file."""
    location = SeriesLocation(WorkingGrid(tr("the baseline"), state.image_grid), state.window, state.region)
    with runner.exit_stack() as stack:
        selection = replace(inputs.selection, masks=())  # Masked pixels have no state.
        series = OpenSeries.open(images, location, selection, runner, stack, side=state.tile_side)
        infer_metadata = partial(
            state.conventions.complete,
            [image.metadata for image in images],
            magnitude=float(np.median(np.abs(state.context.detector.scene.coefficients[0]))),
            imagery=inputs.imagery,
            guess=selection.guess,
            runner=runner,
        )
        model = extend_series(state.context, series.cube, state.window.shape, infer_metadata, runner)
        state.file_checksums |= list_checksums(images)
        state.days = sorted({*state.days, *(image.date.toordinal() for image in images)})
        runner.step(tr("Detecting breaks"), 1)
        _write_state(state, series, TileMonitor(model, earlier.read_tile), path, runner, stack)


def _write_state(
    state: MonitorState, series: OpenSeries, monitor: TileMonitor, path: Path, runner: Runner, stack: ExitStack
) -> None:
    """Compute each tile's state, and write a whole state file."""
    writer = stack.enter_context(closing(StateWriter(path)))
    mapper = series.create_mapper(monitor)
    is_empty = True
    for window, tile in stack.enter_context(closing(mapper.predict_tiles(series.chunks, runner))):
        if tile:
            writer.write_tile(window.shifted(state.region.top, state.region.left), tile)
            is_empty = False
    if is_empty:
        raise too_few_observations_error()
    writer.finish(state)


def _log_state(state: MonitorState, runner: Runner) -> None:
    settings = state.inputs.settings
    text = tr("The state has {0} dates up to {1}. It monitors {2} since {3}, with a sensitivity of {4:g}.")
    change = tr("vegetation loss") if settings.loss_only else tr("all change")
    runner.note(text.format(len(state.days), state.dates[-1], change, state.start, settings.sensitivity))
