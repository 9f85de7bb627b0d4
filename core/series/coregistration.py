"""Co-registers the dates of a series, by the shift of each from the median image of the baseline.

The shift is measured as for a pair, by phase correlation in a few windows, which must agree. A shift is removed
only if that also aligns the edges better. Removed or not, it makes a date less reliable at edges.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..base.messages import tr
from ..base.runner import Runner
from ..base.types import Array, Shape
from ..base.windows import Tile, Window
from ..metadata.image_metadata import ImageMetadata
from ..preprocess.registration.coarse_to_fine import MAX_SMALL_SHIFT, MIN_WINDOW_SIDE, find_consensus_shift
from ..preprocess.registration.phase_correlation import (
    MIN_VALID_FRACTION,
    edge_correlation,
    matching_features,
    phase_correlate,
    take_evenly,
)
from .datacube import SeriesReader
from .observations import ObservationExtractor, Shift, remove_shift

_WINDOW_SIDE = 64  # Pixels
_MAX_WINDOWS = 9
_MAX_BANDS = 2
_MAX_MEDIAN_DATES = 24
_MIN_SHIFT = 0.2  # Pixels. Shadows that move with the seasons make less, and resampling would only blur the image.
_MIN_EDGE_CORRELATION_GAIN = 0.02  # More than for a pair, since among hundreds of dates some gain a little by chance.
_PHYSICAL_VALUES = ImageMetadata(), ImageMetadata()  # Both sides are scaled alike, and radar is in decibels.


def choose_windows(cells: Sequence[Window], shape: Shape) -> list[Window]:
    """Return a few square windows that are spread over the sample's cells, and so over the data."""
    side = min(_WINDOW_SIDE, *shape)
    if side < MIN_WINDOW_SIDE:
        return []
    tops, lefts = (np.linspace(0, length - side, math.ceil(length / side)).astype(int) for length in shape)

    def find_nearest(starts: Array, position: int) -> int:
        return int(starts[abs(starts + side // 2 - position).argmin()])

    corners = sorted({(find_nearest(tops, cell.top), find_nearest(lefts, cell.left)) for cell in cells})
    return [Window(top, left, top + side, left + side) for top, left in take_evenly(corners, _MAX_WINDOWS)]


@dataclass(frozen=True)
class ReferenceImage:
    """The baseline's median in some `windows`, as (windows, bands, rows, columns) physical `values` or NaN."""

    windows: list[Window]
    values: Array

    @classmethod
    def from_baseline(
        cls, read: SeriesReader, windows: list[Window], extractor: ObservationExtractor, runner: Runner
    ) -> ReferenceImage:
        """Take the median of the clearest dates of the extractor's baseline."""

        def composite(window: Window) -> Array:
            values, clear = extractor.mosaic_by_date(*read(window))
            dates = np.argsort(-clear[: extractor.baseline_length].sum(axis=(1, 2)), kind="stable")[:_MAX_MEDIAN_DATES]
            # Gaps sort to the end, so each pixel's median lies at half of its count.
            ordered = np.sort(np.where(clear[dates, None], _choose_bands(values[dates]), np.nan), axis=0)
            return np.take_along_axis(ordered, clear[dates].sum(axis=0)[None, None] // 2, axis=0)[0]

        return cls(windows, np.array(list(runner.map(composite, windows)), np.float32))

    def measure_shifts(self, read: SeriesReader, extractor: ObservationExtractor, runner: Runner) -> dict[int, Shift]:
        """Return the shifts that can be measured, by the index of their date, and log those that are removed."""
        if not self.windows:
            return {}

        def read_window(window: Window) -> tuple[Array, Array]:
            values, clear = extractor.mosaic_by_date(*read(window))
            return _choose_bands(values).copy(), clear

        images = list(runner.split_progress(0, 2).map(read_window, self.windows))
        dates = range(len(extractor.timeline.days))
        found = runner.split_progress(1, 2).map(partial(self._measure_shift, images), dates)
        shifts = {date: shift for date, shift in zip(dates, found) if shift}
        if removed := [shift.length for shift in shifts.values() if shift.is_removed]:
            text = tr("Co-registration: removed a shift of up to {0:.1f} pixels from {1} of {2} dates")
            runner.note(text.format(max(removed), len(removed), len(dates)))
        return shifts

    def _measure_shift(self, images: Sequence[tuple[Array, Array]], date: int) -> Shift | None:
        tiles = [
            Tile(np.nan_to_num(reference), values[date], clear[date] & np.isfinite(reference[0]))
            for reference, (values, clear) in zip(self.values, images)
        ]
        shift = self._correlate(tiles)
        if shift is None:
            return None
        if np.hypot(*shift) > MAX_SMALL_SHIFT:
            whole = np.rint(shift).astype(int)
            remainder = self._correlate([_overlap(tile, *whole.tolist()) for tile in tiles])
            shift = whole if remainder is None else whole + remainder
        found = Shift(*shift.tolist())
        if found.length < _MIN_SHIFT:
            return found
        gains = [_measure_edge_gain(tile, found) for tile in tiles if tile.valid.mean() > MIN_VALID_FRACTION]
        return found._replace(is_removed=bool(np.median(gains) > _MIN_EDGE_CORRELATION_GAIN))

    def _correlate(self, tiles: Sequence[Tile]) -> Array | None:
        """Return the shift that the windows agree on, if there is one."""
        side = self.values.shape[-1]
        peaks = [phase_correlate(matching_features(tile, _PHYSICAL_VALUES), side) for tile in tiles]
        fit = find_consensus_shift(self.windows, peaks, (side, side)).fit
        return fit.warp.nodes[:, 0, 0] if fit else None


def _measure_edge_gain(tile: Tile, shift: Shift) -> float:
    """Return by how much a shift raises the correlation of a tile's edges. It is an independent check of the shift."""
    after, valid = remove_shift(tile.after, tile.valid, shift)
    valid &= tile.valid
    aligned, original = (
        matching_features(Tile(tile.before, image, valid), _PHYSICAL_VALUES) for image in (after, tile.after)
    )
    return edge_correlation(aligned) - edge_correlation(original)


def _choose_bands(values: Array) -> Array:
    """Return a few bands of (dates, bands, rows, columns) values."""
    return values[:, take_evenly(range(values.shape[1]), _MAX_BANDS)]


def _overlap(tile: Tile, down: int, right: int) -> Tile:
    """Return the part of a tile that both dates show once the later is moved back by whole pixels."""
    earlier = Window.whole(tile.valid.shape).shifted(-down, -right).clipped(tile.valid.shape)
    later = earlier.shifted(down, right)
    valid = tile.valid[earlier.slices] & tile.valid[later.slices]
    return Tile(tile.before[earlier.slices], tile.after[later.slices], valid)
