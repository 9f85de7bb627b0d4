"""Chooses the images that a monitored place has not seen, and prepares them like those of its baseline.

An alert cannot be taken back, so an image that does not suit the state is refused and not left out.
"""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from itertools import groupby

from ...core.base.messages import ChangeMapError, tr
from ...core.base.runner import Runner
from ...rasters.acquisitions.acquisition import Acquisition, format_labels, format_names
from ...rasters.alignment import resolve_grid
from ...rasters.band_matching import match_known_bands
from ...rasters.quality_layers import attach_masks, list_inferred_encodings, log_unused_layers
from ...rasters.selection import PixelSelection
from ...rasters.series.common_grid import WorkingGrid
from .state import MonitorState


def check_not_future(acquisitions: Sequence[Acquisition]) -> None:
    """Refuse images that are dated after tomorrow. All true ones would then count as late."""
    tomorrow = datetime.date.today() + datetime.timedelta(1)
    if future := [acquisition for acquisition in acquisitions if acquisition.date > tomorrow]:
        text = tr("The date of {0} is {1}, which lies in the future. Correct its name or metadata, or leave it out.")
        raise ChangeMapError(text.format(future[0].label, future[0].date), "image-from-future")


def list_file_names(acquisitions: Sequence[Acquisition]) -> list[str]:
    """Return the names of the files and products of some acquisitions, in order and each once."""
    return sorted({granule.file_name for acquisition in acquisitions for granule in acquisition.granules})


def select_new(acquisitions: Sequence[Acquisition], state: MonitorState, runner: Runner) -> list[Acquisition]:
    """Return the acquisitions after the state's last day, and those of that day with further files. Log the others."""
    latest = state.dates[-1]

    def is_new(acquisition: Acquisition) -> bool:
        if acquisition.date == latest:
            return not set(list_file_names([acquisition])) <= set(state.latest_files)
        return acquisition.date > latest

    old_dates = {acquisition.date for acquisition in acquisitions if not is_new(acquisition)}
    if late := sorted(old_dates - set(state.dates)):
        text = tr(
            "The images of {0} came too late, and are not used: the state has gone on to {1}. To use them, begin again "
            "with a new folder as STATE."
        )
        runner.warn(text.format(format_names(list(map(str, late))), latest), "late-images")
    if repeated := len(old_dates) - len(late):
        runner.note(tr("Skipped: the images of {0} date(s) that earlier runs have processed").format(repeated))
    return list(filter(is_new, acquisitions))


def prepare_new(
    acquisitions: Sequence[Acquisition], state: MonitorState, selection: PixelSelection, runner: Runner
) -> list[Acquisition]:
    """Select the baseline's bands, attach the masks, and check that each image shows the place."""
    acquisitions = list(runner.map(lambda image: match_known_bands(image, state.conventions.bands), acquisitions))
    _check_overlap(acquisitions, state)
    if selection.use_quality_layers:
        acquisitions = attach_masks(acquisitions, selection.guess, runner, state.mask_encodings)
        state.mask_encodings.update(list_inferred_encodings(acquisitions))
        unmasked = [acquisition for acquisition in acquisitions if not acquisition.metadata.masks]
        if state.has_masks and 2 * len(unmasked) >= len(acquisitions):  # A minority has been warned of.
            text = tr("Unlike the baseline, these images have no cloud mask: {0}. Cloud may raise false alerts.")
            runner.warn(text.format(format_labels(unmasked)), "images-without-mask")
    log_unused_layers(acquisitions, selection.use_quality_layers, runner)
    return acquisitions


def split_into_batches(acquisitions: Sequence[Acquisition], size: int) -> list[list[Acquisition]]:
    """Split acquisitions in order of date into batches of about `size`. Those of one day stay together."""
    batches: list[list[Acquisition]] = []
    for _, of_one_day in groupby(acquisitions, lambda acquisition: acquisition.date):
        if not batches or len(batches[-1]) >= size:
            batches.append([])
        batches[-1].extend(of_one_day)
    return batches


def _check_overlap(acquisitions: Sequence[Acquisition], state: MonitorState) -> None:
    baseline = WorkingGrid(tr("the baseline"), state.image_grid)
    for image in {image.grid: image for image in acquisitions}.values():
        if not state.image_grid.overlap_window(resolve_grid(image, baseline), 64).size:
            text = tr(
                "{0} does not overlap the place that this state monitors. Leave it out, or check its extent and CRS. "
                "Each place needs its own folder as STATE."
            )
            raise ChangeMapError(text.format(image.label), "image-of-another-place")
