"""Converts the values as read into the float32 values that methods compare.

Radar becomes logarithms, so that a ratio is a difference. The later date then gets the brightness of the earlier one
(which `brightness` fits), and values too large or too small for float32 are rescaled.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..base.options import Normalization
from ..base.types import Array
from ..base.windows import Tile
from ..metadata.bands import Quantity
from ..metadata.image_metadata import PairMetadata
from ..metadata.scene import Scene
from ..numerics.matrices import subsample_indices, take_pixels, winsorize
from .invariant_pixels import InvariantPixels, find_invariant_pixels
from .normalization import RadiometricCorrection, fit_radiometric_correction

_LARGEST = 1e12  # Squares and their sums must fit float32.
# The natural logarithm of the power that one unit stands for, after any logarithm has been taken
_LOG_POWER_PER_UNIT = {
    Quantity.AMPLITUDE: 2.0,
    Quantity.POWER: 1.0,
    Quantity.DECIBELS: float(np.log(10) / 10),
    Quantity.DECIBELS_TIMES_100: float(np.log(10) / 1000),
}

Quantities = tuple[Quantity, Quantity]  # Before and after


@dataclass(frozen=True)
class ValueConversion:
    """The scene-wide conversion of both dates.

    `log_offsets` (dates, bands) are added before a logarithm. `origin` (bands) and `unit` are 0 and 1 unless
    the values are too large, too small or too far from zero for float32.
    """

    quantities: Quantities
    log_offsets: Array
    origin: Array
    unit: float
    correction: RadiometricCorrection

    @classmethod
    def fit(
        cls, stored: Tile, counted: Array, records: PairMetadata, normalization: Normalization
    ) -> tuple[ValueConversion, InvariantPixels]:
        """Fit on the counted pixels of a tile as it was read. Also gives the unchanged ground that this needs."""
        bands, chosen = len(stored.before), subsample_indices(counted, 30_000, len(stored.before))
        quantities = records[0].quantity, records[1].quantity
        offsets: Array = np.zeros((2, bands))
        if any(quantity.is_linear_radar for quantity in quantities):
            shared = normalization == Normalization.NONE
            offsets = _log_offsets(
                take_pixels(stored.before, chosen), take_pixels(stored.after, chosen), records, shared
            )
        plain = cls(quantities, offsets, np.zeros(bands), 1.0, RadiometricCorrection.identity(bands))

        before, after = plain._linear_pixels(stored, chosen)
        centre, spread = np.median(before, axis=1), float(np.ptp(before, axis=1).max() or np.ptp(after, axis=1).max())
        unmatched = replace(
            plain,
            origin=centre if np.abs(centre).max() > 1e3 * spread > 0 else plain.origin,
            unit=1.0 if 1e-6 < spread < 1e6 or not spread else float(2 ** np.round(np.log2(spread))),
        )
        ground = find_invariant_pixels(unmatched.apply(stored), counted, plain.is_radar)
        if Quantity.CLASSES in quantities:
            return unmatched, ground
        chosen = np.union1d(chosen, ground.indices)
        pixels = plain._linear_pixels(stored, chosen)
        brightness = fit_radiometric_correction(
            *pixels, np.isin(chosen, ground.indices), normalization, logarithms=plain.is_radar
        )
        return replace(unmatched, correction=brightness), ground

    def _linear_pixels(self, stored: Tile, chosen: Array) -> tuple[Array, Array]:
        before, after = (take_pixels(image, chosen).astype(float) for image in (stored.before, stored.after))
        return winsorize(self._linear(before, 0)), winsorize(self._linear(after, 1))

    def inverse_scaling(self, date: int, undo_normalization: bool) -> tuple[Array, Array]:
        """Each band's gain and offset from converted values to those read, or for radar to their logarithms."""
        gains, offsets = np.full(len(self.origin), self.unit), self.origin
        if date and undo_normalization:
            return gains / self.correction.gains, (offsets - self.correction.offsets) / self.correction.gains
        return gains, offsets

    @property
    def is_radar(self) -> bool:
        return all(quantity.is_radar for quantity in self.quantities)

    def apply(self, tile: Tile) -> Tile:
        """The tile as methods get it."""
        identity = RadiometricCorrection.identity(len(self.origin))
        with np.errstate(over="ignore", invalid="ignore"):  # Invalid pixels may hold anything.
            before = self._convert(tile.before, 0, identity)
            after = self._convert(tile.after, 1, self.correction)
        if not tile.valid.all():
            missing = ~tile.valid
            np.copyto(before, 0, where=missing)
            np.copyto(after, 0, where=missing)
        return Tile(before, after, tile.valid)

    def normalize_later(self, after: Array) -> Array:
        """The later date on the earlier one's scale, in that date's stored units."""
        with np.errstate(over="ignore", invalid="ignore"):
            values = self.correction.apply(self._linear(after.astype(float), 1))
            if self.quantities[0].is_linear_radar:
                return np.maximum(np.exp(values) - self.log_offsets[0][:, None, None], 0)
        return values / self._gain(0)

    def _convert(self, image: Array, date: int, brightness: RadiometricCorrection) -> Array:
        rescale = self.unit != 1 or bool(self.origin.any())
        values = image.astype(float if rescale else np.result_type(image.dtype, np.float32))
        values = brightness.apply(self._linear(values, date))
        if rescale:
            values = (values - self.origin[:, None, None]) / self.unit
        if image.dtype.itemsize > 2:
            np.clip(values, -_LARGEST, _LARGEST, out=values)
        return values.astype(np.float32, copy=False)

    def _linear(self, values: Array, date: int) -> Array:
        """Convert in place to the scale on which change is a difference."""
        if self.quantities[date].is_linear_radar:
            for band, offset in zip(values, self.log_offsets[date]):
                np.log(np.maximum(band, 0) + float(offset), out=band)
        if self._gain(date) != 1:
            values *= self._gain(date)
        return values

    def _gain(self, date: int) -> float:
        """Radar is compared as the logarithm of amplitude if the earlier date holds that, and else of power."""
        wanted = 2.0 if self.quantities[0] == Quantity.AMPLITUDE else 1.0
        return _LOG_POWER_PER_UNIT.get(self.quantities[date], wanted) / wanted


def scene_quantities(scene: Scene) -> Quantities:
    return scene.metadata[0].quantity, scene.metadata[1].quantity


def _log_offsets(before: Array, after: Array, records: PairMetadata, shared: bool) -> Array:
    """What keeps zeros finite without flattening dark ground: 1 for 8-bit data, else a fiftieth of a typical value."""
    offsets = np.ones((2, len(before)))
    for date, image in enumerate((before, after)):
        for index, band in enumerate(image):
            if (band > 0).any() and not records[date].is_8_bit:
                offsets[date, index] = float(np.median(band[band > 0])) / 50
    similar = np.abs(np.log(offsets[1] / offsets[0])) < np.log(2)
    if records[0].quantity == records[1].quantity:
        offsets[1] = np.where(similar | shared, offsets[0], offsets[1])
    return offsets
