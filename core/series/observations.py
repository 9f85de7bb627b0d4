"""From the stored numbers of many images to one observation for each date and pixel."""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..base.messages import ChangeMapError, tr
from ..base.types import Array, Shape
from ..base.windows import Window
from ..metadata.bands import Band, Quantity, Role
from ..metadata.image_metadata import ImageMetadata
from ..numerics.filters import gaussian_kernel, normalised_convolution
from .datacube import SeriesReader

RADAR_HALO = 6
_SPECKLE_TAPS = gaussian_kernel(2.0, RADAR_HALO)
_REFLECTANCE, _INDEX = (-0.1, 1.0), (-1.001, 1.001)  # Beyond them lie saturation and fill.
# Hall, Riggs and Salomonson, "Development of methods for mapping global snow cover using moderate resolution imaging
# spectroradiometer data". Water has such an index too, but is darker.
_SNOW_INDEX, _SNOW_GREEN, _SNOW_INFRARED = 0.4, 0.1, 0.11
_DECIBELS_PER_DECADE = {Quantity.AMPLITUDE: 20, Quantity.POWER: 10}
_ENOUGH_WITHOUT_BLUE = 5
_UNLIKE = 0.2  # The median difference, as a share of the median value


class Observations(NamedTuple):
    """`values` are float32 (dates, bands, pixels), and zero where not `seen`. `wet` marks open water."""

    values: Array
    clear: Array
    water: Array

    def take(self, pixels: Array) -> Observations:
        return Observations(*(np.take(part, pixels, axis=-1) for part in self))


@dataclass(frozen=True)
class ObservationExtractor:
    """`records` are those of the images that are used, by their places in the series. `days` are ordinals, in order."""

    image_metadata: Mapping[int, ImageMetadata]
    days: Array
    shape: Shape

    @classmethod
    def from_metadata(cls, records: Mapping[int, ImageMetadata], shape: Shape) -> ObservationExtractor:
        return cls(records, np.unique([record.day.toordinal() for record in records.values()]), shape)

    @property
    def common_metadata(self) -> ImageMetadata:
        """One for all: they agree in their roles and their kind."""
        return next(iter(self.image_metadata.values()))

    @property
    def bands(self) -> tuple[Band, ...]:
        return self.common_metadata.bands[self._first_band :]

    @property
    def halo(self) -> int:
        return RADAR_HALO if self.common_metadata.quantity.is_radar else 0

    @property
    def _first_band(self) -> int:
        """Haze moves blue more than the ground does, so it is left out where other bands are enough."""
        return int(
            len(self.common_metadata.bands) >= _ENOUGH_WITHOUT_BLUE and self.common_metadata.roles[0] == Role.BLUE
        )

    def extract(self, read: SeriesReader, window: Window) -> Observations:
        outer = window.padded(self.halo).clipped(self.shape)
        values, seen = self._by_day(*read(outer))
        if self.common_metadata.quantity.is_radar:
            for image, present in zip(values, seen):
                image[:] = normalised_convolution(image, present, _SPECKLE_TAPS) * present
        inner = window.slices_in(outer)
        values, seen = values[inner].reshape(*values.shape[:2], -1), seen[inner].reshape(len(seen), -1)
        return Observations(values, seen, self._water(values))

    def _by_day(self, stored: Array, valid: Array) -> tuple[Array, Array]:
        """Where two images of a day overlap, the first counts."""
        values = np.zeros((len(self.days), len(self.bands), *valid.shape[1:]), np.float32)
        seen = np.zeros((len(self.days), *valid.shape[1:]), bool)
        for place, record in self.image_metadata.items():
            date = np.searchsorted(self.days, record.day.toordinal())
            if (wanted := valid[place] & ~seen[date]).any():
                image, clear = _physical(stored[place], record)
                wanted &= clear & ~record.fill.match_values(stored[place], wanted)
                np.copyto(values[date], image[self._first_band :], where=wanted)
                seen[date] |= wanted
        return values, seen

    def check_same_day_consistency(self, stored: Array, valid: Array) -> None:
        """Frames of one day agree where they overlap. If on many days they do not, the files hold different things."""
        firsts: dict[datetime.date, int] = {}
        unlike = {}
        for place, record in self.image_metadata.items():
            first = firsts.setdefault(record.day, place)
            if first != place and np.count_nonzero(both := valid[first] & valid[place]) > valid[first].sum() / 2:
                (one, clear), (other, _) = (
                    _physical(stored[n][:, both], self.image_metadata[n]) for n in (first, place)
                )
                one, other = one[:, clear], other[:, clear]
                if one.size and np.median(abs(one - other)) > _UNLIKE * np.median(abs(one)):
                    unlike[record.day] = self.image_metadata[first].label, record.label
        if len(unlike) > len(self.days) / 3:
            text = tr(
                "{0} and {1} are of one day, but hold different things, as on most days. If they are bands, name them "
                "like red, nir, B4 or ndvi, or stack each day's into one file. Otherwise give only one kind."
            )
            raise ChangeMapError(text.format(*unlike[min(unlike)]), "inconsistent-same-day-images")

    def _water(self, values: Array) -> Array:
        """Even in shadow, land is brighter in near infrared than in green."""
        roles = [band.role for band in self.bands]
        if self.common_metadata.calibrated and {Role.GREEN, Role.NIR} <= set(roles):
            infrared = values[:, roles.index(Role.NIR)]
            return (infrared < values[:, roles.index(Role.GREEN)]) & (infrared < _SNOW_INFRARED)
        return np.zeros_like(values[:, 0], bool)


def _physical(stored: Array, record: ImageMetadata) -> tuple[Array, Array]:
    """One image's values, with radar in decibels, and the pixels that show the ground."""
    with np.errstate(all="ignore"):  # What is missing may hold any number.
        values, clear = record.apply_scaling(stored).astype(np.float32, copy=False), np.ones(stored.shape[1:], bool)
        if record.quantity.is_linear_radar:
            return _DECIBELS_PER_DECADE[record.quantity] * np.log10(values), clear & (values.min(axis=0) > 0)
        if record.quantity == Quantity.DECIBELS_TIMES_100:
            return values / 100, clear
        for band, image in zip(record.bands, values) if record.calibrated else ():
            if band.is_reflective or band.role == Role.VEGETATION_INDEX:
                low, high = _REFLECTANCE if band.is_reflective else _INDEX
                clear &= (image > low) & (image < high)
        return values, clear & ~_snow(values, record)


def _snow(values: Array, record: ImageMetadata) -> Array:
    bands = dict(zip(record.roles, values))
    if not (record.calibrated and {Role.GREEN, Role.NIR, Role.SWIR_1} <= set(bands)):
        return np.zeros(values.shape[1:], bool)
    green, infrared, short_wave = bands[Role.GREEN], bands[Role.NIR], bands[Role.SWIR_1]
    has_its_index = green * (1 - _SNOW_INDEX) > short_wave * (1 + _SNOW_INDEX)
    return has_its_index & (green > _SNOW_GREEN) & (infrared > _SNOW_INFRARED)
