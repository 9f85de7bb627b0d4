"""Puts an image's bands on one footing, whatever their scale: black is 0, and bright land in the infrared about 1."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np

from ...base.bands import POLARISATIONS, Quantity, Role
from ...base.scene import Array, Tile
from ...prepare.sampling import Sample

BRIGHT_LAND = 0.28  # Near-infrared reflectance
BRIGHTEST = 4.0  # Snow, cloud and roofs are cut off here.
_BRIGHT_PERCENTILE, _RADAR_PERCENTILE = 85, 90
_OTHER_SCALE = 8  # Dates whose levels differ by such a factor are not on one scale.
_GREEN_LAND = 0.8  # The vegetation index that the greener ground is given, where its scale is unknown


@dataclass(frozen=True)
class Levels:
    """`places` says which compared band has each of the `roles`. `gains` and `offsets` are (dates, those bands)."""

    roles: tuple[Role, ...]
    places: tuple[int, ...]
    gains: Array
    offsets: Array
    calibrated: bool

    @classmethod
    def fit(cls, sample: Sample, roles: Sequence[Role], undo_match: bool = False) -> Levels:
        """`undo_match` takes back the brightness match, which hides the size of a change that covers the scene."""
        records = sample.records
        if sample.conversion.radar:  # Its bands all count alike, whatever they are called.
            roles = POLARISATIONS[: len(sample.before)]
        places = list(range(len(roles))) if sample.conversion.radar else list(map(records[0].roles.index, roles))
        inverses = np.array([sample.conversion.inverse(date, undo_match) for date in (0, 1)])
        gains, offsets = inverses[..., places].swapaxes(0, 1)
        if not (undo_match or sample.conversion.brightness.is_identity):
            records = records[0], records[0]  # The later date is in the earlier one's units.
        pixels = np.array([sample.values(image, 20_000)[places] for image in (sample.before, sample.after)])
        pixels = pixels * gains[..., None] + offsets[..., None]
        stretched, is_index = all(record.eight_bits for record in records), Role.VEGETATION_INDEX in roles

        if sample.conversion.radar:  # The values are logarithms, and become those of amplitude.
            scale = np.array(1 if records[0].quantity == Quantity.AMPLITUDE else 0.5)
            shift = -np.log(bright_radar(np.exp(np.minimum(pixels * scale, 80)), stretched))
            calibrated = not stretched
        elif all(record.calibrated for record in records):
            units = np.array([[astuple(record.to_physical[place]) for place in places] for record in records])
            scale, shift = np.moveaxis(units, -1, 0) / (1 if is_index else BRIGHT_LAND)
            calibrated = not records[0].eight_bits  # An index in 8 bits has a range, but may be stretched over it.
        else:
            black, bright = black_and_bright(pixels, stretched)
            scale = (_GREEN_LAND if is_index else 1) / bright
            shift, calibrated = -black * scale, False
        return cls(tuple(roles), tuple(places), gains * scale, offsets * scale + shift, calibrated)

    @property
    def radar(self) -> bool:
        return self.roles[0] in POLARISATIONS

    @property
    def has_short_wave(self) -> bool:
        return Role.SWIR_1 in self.roles or Role.SWIR_2 in self.roles

    @property
    def shows_severity(self) -> bool:
        return self.calibrated and self.has_short_wave

    def of(self, tile: Tile) -> Array:
        """The levels as (dates, bands, rows, columns). Those of radar are amplitudes."""
        levels = np.empty((2, len(self.places), *tile.valid.shape), np.float32)
        for date, image in enumerate((tile.before, tile.after)):
            for band, place, gain, offset in zip(levels[date], self.places, self.gains[date], self.offsets[date]):
                np.multiply(image[place], np.float32(gain), out=band)
                band += np.float32(offset)
        if self.radar:
            return np.exp(np.clip(levels, -20, np.log(BRIGHTEST), out=levels), out=levels)
        return np.clip(levels, 0, BRIGHTEST, out=levels)


def black_and_bright(pixels: Array, stretched: bool) -> tuple[Array, Array]:
    """For uncalibrated (dates, bands, n) pixels: each date's black, and how far above it bright ground lies."""
    black = np.zeros((2, 1)) if stretched else 0.8 * np.percentile(pixels, 0.1, axis=2).min(axis=1, keepdims=True)
    bright = np.percentile(pixels, _BRIGHT_PERCENTILE, axis=2).max(axis=1, keepdims=True)
    return black.clip(0), _common(bright - black.clip(0), stretched)


def bright_radar(amplitudes: Array, stretched: bool) -> Array:
    """The amplitude of bright land on each date and in each band, from (dates, bands, n) pixels."""
    return _common(np.percentile(amplitudes, _RADAR_PERCENTILE, axis=2), stretched)


def _common(bright: Array, one_scale: bool) -> Array:
    """The earlier date's level serves both where it can: the event may have darkened the whole scene."""
    before, after = bright = np.maximum(bright, 1e-30)
    alike = one_scale | (np.abs(np.log(after / before)) < np.log(_OTHER_SCALE))
    return np.where(alike, np.maximum(before, 0.7 * after), bright)
