"""Chooses the images of a monitored place that no run has processed, and prepares them like those of its baseline.

An alert cannot be taken back, so an image that does not suit the state is refused and not left out.
"""

from __future__ import annotations

import datetime
import os
import zlib
from collections.abc import Sequence
from itertools import groupby

from ...core.base.messages import ChangeMapError, tr
from ...core.base.runner import Runner
from ...rasters.acquisitions.acquisition import Acquisition, format_labels, format_names
from ...rasters.acquisitions.granules import Granule
from ...rasters.alignment import resolve_grid
from ...rasters.band_matching import match_known_bands
from ...rasters.quality_layers import attach_masks, list_inferred_encodings, log_unused_layers
from ...rasters.reading.grid import Grid
from ...rasters.selection import PixelSelection
from ...rasters.series.common_grid import WorkingGrid
from .state import MonitorState

# New pixels may be so many times as wide as the baseline's widest. Coarser images would differ from it at every edge.
_MAX_PIXEL_RATIO = 1.5


def check_not_future(acquisitions: Sequence[Acquisition]) -> None:
    """Refuse images that are dated after tomorrow. Every correctly dated image would then count as late."""
    tomorrow = datetime.date.today() + datetime.timedelta(1)
    if future := [acquisition for acquisition in acquisitions if acquisition.date > tomorrow]:
        text = tr("The date of {0} is {1}, which lies in the future. Correct its name or metadata, or leave it out.")
        raise ChangeMapError(text.format(future[0].label, future[0].date), "image-from-future")


def list_checksums(acquisitions: Sequence[Acquisition]) -> set[int]:
    """Return the loose and the strict checksum of each granule, by which later runs know that it was processed."""
    return {
        _checksum(granule, is_strict)
        for image in acquisitions
        for granule in image.granules
        for is_strict in (False, True)
    }


def select_new(acquisitions: Sequence[Acquisition], state: MonitorState, runner: Runner) -> list[Acquisition]:
    """Return the acquisitions after the state's last day, and those of that day with other files. Log the rest."""
    latest = state.dates[-1]

    def is_unprocessed(image: Acquisition) -> bool:
        # The latest day may still get tiles. Reading one of its files again is harmless, as no pixel counts twice.
        checksums = {_checksum(granule, is_strict=image.date == latest) for granule in image.granules if granule.keys}
        return not checksums <= state.file_checksums

    unprocessed = [image for image in acquisitions if image.date > latest or is_unprocessed(image)]
    if late := sorted({image.date for image in unprocessed if image.date < latest}):
        text = tr(
            "Images of {0} came too late, and are not used: the state has gone on to {1}. To use them, begin again "
            "with a new folder as STATE."
        )
        runner.warn(text.format(format_names(list(map(str, late))), latest), "late-images")
    if repeated := len(acquisitions) - len(unprocessed):
        runner.note(tr("Skipped: {0} image(s) that earlier runs have processed").format(repeated))
    return [image for image in unprocessed if image.date >= latest]


def _checksum(granule: Granule, is_strict: bool) -> int:
    """Return a checksum of a granule's date and name, or of its date alone in a stack, which is renamed as it grows.

    A strict one also covers its folder's name and its size, so that it differs for a copy or a replacement.
    """
    parts: list[object] = [granule.date, "" if granule.is_from_stack else granule.file_name]
    if is_strict:
        source = granule.source if granule.source.path else granule.first_layer.file.source
        is_single_file = os.path.isfile(source.path) and not granule.is_from_stack
        parts += [source.path_parts[-2:-1], is_single_file and os.path.getsize(source.path)]
    return zlib.crc32(" ".join(map(str, parts)).encode(errors="replace"))


def measure_coarsest_pixel(acquisitions: Sequence[Acquisition], grid: Grid) -> float:
    """Return the size of the largest pixels of some acquisitions, as a multiple of a grid's pixel size."""
    baseline = WorkingGrid(tr("the baseline"), grid)
    images = {image.grid: image for image in acquisitions}.values()
    return float(max(resolve_grid(image, baseline).pixel_size_ratio(grid) for image in images))


def prepare_new(
    acquisitions: Sequence[Acquisition], state: MonitorState, selection: PixelSelection, runner: Runner
) -> list[Acquisition]:
    """Select the baseline's bands, attach the masks, and check that each image shows the place."""
    acquisitions = list(runner.map(lambda image: match_known_bands(image, state.conventions.bands), acquisitions))
    _check_grids(acquisitions, state)
    if selection.use_quality_layers:
        acquisitions = attach_masks(acquisitions, selection.guess, runner, state.mask_encodings)
        state.mask_encodings.update(list_inferred_encodings(acquisitions))
        unmasked = [acquisition for acquisition in acquisitions if not acquisition.metadata.masks]
        is_most = 2 * len(unmasked) >= len(acquisitions)  # If they are fewer, `attach_masks` warns of them.
        if state.has_masks and unmasked and is_most:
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


def _check_grids(acquisitions: Sequence[Acquisition], state: MonitorState) -> None:
    """Refuse an image that lies elsewhere, or is much coarser than the baseline."""
    baseline = WorkingGrid(tr("the baseline"), state.image_grid)
    for image in {image.grid: image for image in acquisitions}.values():
        if not state.image_grid.overlap_window(resolve_grid(image, baseline), 64).size:
            text = tr(
                "{0} does not overlap the place that this state monitors. Leave it out, or check its extent and CRS. "
                "Each place needs its own folder as STATE."
            )
            raise ChangeMapError(text.format(image.label), "image-of-another-place")
        if measure_coarsest_pixel([image], state.image_grid) > _MAX_PIXEL_RATIO * state.coarsest_pixel:
            text = tr("{0} has larger pixels than the baseline, and would raise false alerts at edges. Leave it out.")
            raise ChangeMapError(text.format(image.label), "image-too-coarse")
