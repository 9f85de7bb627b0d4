"""Co-registers the dates of a series, by the shift of each from the median image of the baseline.

The shift is measured as for a pair, by phase correlation in a few windows, which must agree. A shift is removed
only if that also aligns the edges better. Removed or not, it makes a date less reliable at edges.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..base.messages import tr
from ..base.runner import Runner
from ..base.types import Array, Shape
from ..base.windows import Tile, Window
from ..metadata.image_metadata import ImageMetadata
from ..preprocess.registration.coarse_to_fine import MAX_SMALL_SHIFT, MIN_WINDOW_SIDE, find_consensus_shift
from ..preprocess.registration.phase_correlation import (
    edge_correlation,
    matching_features,
    phase_correlate,
    take_evenly,
)
from .datacube import SeriesReader
from .observations import ObservationExtractor, Shift, remove_shift

_WINDOW_SIDE = 64  # Pixels
_MAX_WINDOWS = 9
_MIN_CLEAR_FRACTION = 0.3  # Of a window. It is less than for a pair, as a series has many cloudy dates.
_MIN_VERIFIED_FRACTION = 0.1  # Checking a known shift takes less.
_MAX_BANDS = 2
_MAX_MEDIAN_DATES = 24
_MIN_SHIFT = 0.2  # Pixels. Shadows that move with the seasons make less, and resampling would only blur the image.
# Of what the correlation of the edges lacks to 1. Resampling smooths noise, so even a false shift gains a little.
_MIN_EDGE_GAIN = 0.2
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


@dataclass
class ReferenceImage:
    """The baseline's median in some `windows`, as (windows, bands, rows, columns) physical `values` or NaN.

    `latest_shift` is the last measured shift that was either verified or too small to matter.
    """

    windows: list[Window]
    values: Array
    latest_shift: Shift = Shift()  # noqa: RUF009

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
        """Return the shifts by the index of their date, and log those that are removed.

        A shift often lasts. So a date that is too cloudy to be measured is tried with the latest one.
        """
        if not self.windows:
            return {}

        def read_window(window: Window) -> tuple[Array, Array]:
            values, clear = extractor.mosaic_by_date(*read(window))
            return _choose_bands(values).copy(), clear

        def list_tiles(date: int) -> list[Tile]:
            return [
                Tile(np.nan_to_num(reference), values[date], clear[date] & np.isfinite(reference[0]))
                for reference, (values, clear) in zip(self.values, images)
            ]

        images = list(runner.split_progress(0, 2).map(read_window, self.windows))
        dates = range(len(extractor.timeline.days))
        measured = runner.split_progress(1, 2).map(lambda date: self._measure_shift(list_tiles(date)), dates)
        shifts = []
        for date, shift in enumerate(measured):
            if shift and (shift.is_removed or shift.length < _MIN_SHIFT):
                self.latest_shift = shift._replace(is_removed=False)
            shifts.append(shift or _verify(self.latest_shift, list_tiles(date)))
        if removed := [shift.length for shift in shifts if shift.is_removed]:
            text = tr("Co-registration: removed a shift of up to {0:.1f} pixels from {1} of {2} dates")
            runner.note(text.format(max(removed), len(removed), len(dates)))
        return dict(enumerate(shifts))

    def _measure_shift(self, tiles: Sequence[Tile]) -> Shift | None:
        """Measure and verify one date's shift. Phase correlation understates a large one, so that takes two rounds."""
        shift = self._correlate(tiles)
        if shift is None:
            return None
        if np.hypot(*shift) > MAX_SMALL_SHIFT:
            whole = np.rint(shift)
            remainder = self._correlate([_overlap(tile, *map(int, whole)) for tile in tiles])
            shift = whole if remainder is None else whole + remainder
        return _verify(Shift(*shift.tolist()), tiles)

    def _correlate(self, tiles: Sequence[Tile]) -> Array | None:
        """Return the shift that the windows agree on, if there is one."""
        side = self.values.shape[-1]
        peaks = [
            phase_correlate(matching_features(tile, _PHYSICAL_VALUES), side, min_valid_fraction=_MIN_CLEAR_FRACTION)
            for tile in tiles
        ]
        fit = find_consensus_shift(self.windows, peaks, (side, side)).fit
        return fit.warp.nodes[:, 0, 0] if fit else None


def _verify(shift: Shift, tiles: Sequence[Tile]) -> Shift:
    """Mark a shift for removal if it is large enough, and aligns the edges of the clearer windows better."""
    clearest = max(tile.valid.mean() for tile in tiles)
    if shift.length < _MIN_SHIFT or clearest < _MIN_VERIFIED_FRACTION:
        return shift
    gains = [_measure_edge_gain(tile, shift) for tile in tiles if tile.valid.mean() > clearest / 2]
    # Among the many large shifts, one may match a cloudy date by chance.
    min_gain = _MIN_EDGE_GAIN * (2 if shift.length > MAX_SMALL_SHIFT else 1)
    return shift._replace(is_removed=bool(np.median(gains) > min_gain))


def _measure_edge_gain(tile: Tile, shift: Shift) -> float:
    """Return the fraction of the mismatch of a tile's edges that a shift removes. It is an independent check."""
    after, valid = remove_shift(tile.after, tile.valid, shift)
    valid &= tile.valid
    aligned, original = (
        matching_features(Tile(tile.before, image, valid), _PHYSICAL_VALUES) for image in (after, tile.after)
    )
    return 1 - (1 - edge_correlation(aligned)) / max(1 - edge_correlation(original), 1e-6)


def _choose_bands(values: Array) -> Array:
    """Return a few bands of (dates, bands, rows, columns) values."""
    return values[:, take_evenly(range(values.shape[1]), _MAX_BANDS)]


def _overlap(tile: Tile, down: int, right: int) -> Tile:
    """Return the part of a tile that both dates show once the later is moved back by whole pixels."""
    earlier = Window.whole(tile.valid.shape).shifted(-down, -right).clipped(tile.valid.shape)
    later = earlier.shifted(down, right)
    valid = tile.valid[earlier.slices] & tile.valid[later.slices]
    return Tile(tile.before[earlier.slices], tile.after[later.slices], valid)
