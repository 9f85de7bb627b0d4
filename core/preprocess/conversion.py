"""Conversion of raw values to the float32 values that methods compare.

There are three steps. SAR amplitude or power is log-transformed, so that a ratio becomes a difference. The later image
is normalised to the earlier one (see `normalization`). Values that float32 would not hold well are centred and scaled.

Throughout, `date` is 0 for the earlier image and 1 for the later one.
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
from ..numerics.matrices import fast_clip, subsample_indices, take_pixels, winsorize
from .invariant_pixels import InvariantPixels, find_invariant_pixels
from .normalization import RadiometricCorrection, fit_radiometric_correction

_MAX_ABSOLUTE_VALUE = 1e12  # Squares and their sums must fit float32.
_MAX_FIT_PIXELS = 30_000
# How much the natural logarithm of power rises with one unit of each SAR quantity, after any log transform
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

    `log_offsets`, (dates, bands), are added before the log transform. The last step is `(value - origin) / unit`,
    with an origin for each band. They are 0 and 1 unless the values are too large, too small or too far from zero
    for float32.
    """

    quantities: Quantities
    log_offsets: Array
    origin: Array
    unit: float
    correction: RadiometricCorrection

    @classmethod
    def fit(
        cls, raw: Tile, representative: Array, metadata: PairMetadata, normalization: Normalization
    ) -> tuple[ValueConversion, InvariantPixels]:
        """Fit on the representative pixels of a raw tile. Also return the pseudo-invariant pixels that were found."""
        bands = len(raw.before)
        indices = subsample_indices(representative, _MAX_FIT_PIXELS, bands)
        quantities = metadata[0].quantity, metadata[1].quantity
        log_offsets: Array = np.zeros((2, bands))
        if any(quantity.is_linear_radar for quantity in quantities):
            before, after = (take_pixels(image, indices) for image in raw.dates)
            log_offsets = _fit_log_offsets(before, after, metadata, same_scale=normalization == Normalization.NONE)
        conversion = cls(quantities, log_offsets, np.zeros(bands), 1.0, RadiometricCorrection.identity(bands))

        origin, unit = _fit_float32_scaling(*conversion._take_additive_pixels(raw, indices))
        conversion = replace(conversion, origin=origin, unit=unit)

        invariant = find_invariant_pixels(conversion.apply(raw), representative, conversion.is_radar)
        if Quantity.CLASSES in quantities:
            return conversion, invariant
        indices = np.union1d(indices, invariant.indices)
        before, after = conversion._take_additive_pixels(raw, indices)
        is_invariant = np.isin(indices, invariant.indices)
        correction = fit_radiometric_correction(before, after, is_invariant, normalization, conversion.is_radar)
        return replace(conversion, correction=correction), invariant

    @property
    def is_radar(self) -> bool:
        return all(quantity.is_radar for quantity in self.quantities)

    def apply(self, tile: Tile) -> Tile:
        """Convert a raw tile to float32, with zeros at its invalid pixels."""
        identity = RadiometricCorrection.identity(len(self.origin))
        with np.errstate(over="ignore", invalid="ignore"):  # Invalid pixels may hold anything.
            before = self._convert(tile.before, 0, identity)
            after = self._convert(tile.after, 1, self.correction)
        if not tile.valid.all():
            missing = ~tile.valid
            np.copyto(before, 0, where=missing)
            np.copyto(after, 0, where=missing)
        return Tile(before, after, tile.valid, tile.date_groups)

    def leaves_unchanged(self, tile: Tile) -> bool:
        """Return whether `apply` would merely copy a raw tile, as it does with reflectance that is not normalised."""
        if any(quantity.is_radar for quantity in self.quantities) or not self.correction.is_identity:
            return False
        if self.unit != 1 or self.origin.any() or not tile.valid.all():
            return False
        return all(
            image.dtype == np.float32 and -_MAX_ABSOLUTE_VALUE <= image.min() <= image.max() <= _MAX_ABSOLUTE_VALUE
            for image in tile.dates
        )

    def normalize_later(self, after: Array) -> Array:
        """Normalise a raw (bands, rows, columns) later image, and return it in the raw units of the earlier one."""
        with np.errstate(over="ignore", invalid="ignore"):
            values = self.correction.apply(self._to_additive_scale(after.astype(float), 1))
            if self.quantities[0].is_linear_radar:
                return np.maximum(np.exp(values) - self.log_offsets[0][:, None, None], 0)
        return values / self._sar_gain(0)

    def inverse_scaling(self, date: int, undo_normalization: bool) -> tuple[Array, Array]:
        """Return each band's gain and offset from converted values back to raw ones, or for SAR to their logarithms."""
        gains = np.full(len(self.origin), self.unit)
        if date == 1 and undo_normalization:
            return gains / self.correction.gains, (self.origin - self.correction.offsets) / self.correction.gains
        return gains, self.origin

    def _convert(self, image: Array, date: int, correction: RadiometricCorrection) -> Array:
        """Take a copy of one date's raw (bands, rows, columns) image through all three steps."""
        needs_scaling = self.unit != 1 or bool(self.origin.any())
        values = image.astype(float if needs_scaling else np.result_type(image.dtype, np.float32))
        values = correction.apply(self._to_additive_scale(values, date))
        if needs_scaling:
            values = (values - self.origin[:, None, None]) / self.unit
        if image.dtype.itemsize > 2:  # Smaller types cannot hold such large values.
            fast_clip(values, -_MAX_ABSOLUTE_VALUE, _MAX_ABSOLUTE_VALUE, out=values)
        return values.astype(np.float32, copy=False)

    def _take_additive_pixels(self, raw: Tile, indices: Array) -> tuple[Array, Array]:
        """Return both dates' winsorised (bands, n) pixels at flat indices, after the log transform of SAR."""
        before, after = (take_pixels(image, indices).astype(float) for image in raw.dates)
        return winsorize(self._to_additive_scale(before, 0)), winsorize(self._to_additive_scale(after, 1))

    def _to_additive_scale(self, values: Array, date: int) -> Array:
        """Convert (bands, ...) floats in place to the scale on which change is a difference. Only SAR is altered."""
        if self.quantities[date].is_linear_radar:
            for band, offset in zip(values, self.log_offsets[date]):
                np.log(np.maximum(band, 0) + float(offset), out=band)
        gain = self._sar_gain(date)
        if gain != 1:
            values *= gain
        return values

    def _sar_gain(self, date: int) -> float:
        """Return the factor to the common log scale: of amplitude if the earlier image is amplitude, else of power."""
        common_unit = 2.0 if self.quantities[0] == Quantity.AMPLITUDE else 1.0
        return _LOG_POWER_PER_UNIT.get(self.quantities[date], common_unit) / common_unit


def scene_quantities(scene: Scene) -> Quantities:
    """Return what the earlier and the later image measure."""
    return scene.metadata[0].quantity, scene.metadata[1].quantity


def _fit_log_offsets(before: Array, after: Array, metadata: PairMetadata, same_scale: bool) -> Array:
    """Return the (dates, bands) offsets that keep the logarithm of zero finite without flattening dark areas.

    An offset is 1 for 8-bit data, and otherwise a fiftieth of the band's median. Dates of one quantity both use the
    earlier offset if theirs are within a factor of 2, or if they are known to have the `same_scale`.
    """
    offsets = np.ones((2, len(before)))
    for date, image in enumerate((before, after)):
        for index, band in enumerate(image):
            if (band > 0).any() and not metadata[date].is_8_bit:
                offsets[date, index] = float(np.median(band[band > 0])) / 50
    if metadata[0].quantity == metadata[1].quantity:
        similar = np.abs(np.log(offsets[1] / offsets[0])) < np.log(2)
        offsets[1] = np.where(similar | same_scale, offsets[0], offsets[1])
    return offsets


def _fit_float32_scaling(before: Array, after: Array) -> tuple[Array, float]:
    """Return the origin of each band, and a common unit, that keep (bands, n) pixels precise in float32."""
    medians = np.median(before, axis=1)
    value_range = float(np.ptp(before, axis=1).max() or np.ptp(after, axis=1).max())
    is_far_from_zero = np.abs(medians).max() > 1e3 * value_range > 0
    origin = medians if is_far_from_zero else np.zeros(len(before))
    if not value_range or 1e-6 < value_range < 1e6:
        return origin, 1.0
    return origin, float(2 ** np.round(np.log2(value_range)))  # Dividing by a power of two adds no rounding error.
