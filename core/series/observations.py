"""Converts the stored values of many images to one observation for each date and pixel.

Optical images become reflectance, and are screened for snow and saturation. Radar becomes decibels, and is smoothed
against speckle. Images of the same day and orbit are mosaicked, and any shift of a date is removed.
"""

from __future__ import annotations

import datetime
import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..base.messages import ChangeMapError, tr
from ..base.types import Array, Shape
from ..base.windows import Window
from ..metadata.bands import Band, Quantity, Role
from ..metadata.image_metadata import ImageMetadata
from ..numerics.filters import gaussian_kernel, normalised_convolution
from ..preprocess.registration.resampling import SHIFT_MARGIN, Resampler
from ..preprocess.registration.warps import Warp
from .datacube import SeriesReader
from .gap_filling import GapFilling
from .period import Timeline

_RADAR_HALO = 6  # Pixels: the radius of the speckle filter
MIN_HALO = 1  # For each pixel's contrasts with its neighbours
MAX_HALO = 32  # For the speckle filter, the contrasts, and the largest shift that co-registration can find
_SPECKLE_KERNEL = gaussian_kernel(2.0, _RADAR_HALO)
_DECIBELS_PER_DECADE = {Quantity.AMPLITUDE: 20, Quantity.POWER: 10}
# Values outside these ranges are saturated or NoData.
_REFLECTANCE_RANGE = -0.1, 1.0
_INDEX_RANGE = -1.001, 1.001
# The snow test of Hall, Riggs and Salomonson, "Development of methods for mapping global snow cover using moderate
# resolution imaging spectroradiometer data". Water has a high NDSI too, but a lower reflectance.
_MIN_SNOW_NDSI = 0.4
_MIN_SNOW_GREEN = 0.1
_MAX_WATER_NIR = 0.11
_MIN_BANDS_TO_DROP_BLUE = 5
_MAX_SAME_DAY_DIFFERENCE = 0.2  # The median absolute difference, as a fraction of the median absolute value


class Shift(NamedTuple):
    """How far down and to the right a date lies, in pixels, and whether that is certain enough to be removed."""

    down: float = 0.0
    right: float = 0.0
    is_removed: bool = False

    @property
    def length(self) -> float:
        return math.hypot(self.down, self.right)


class Observations(NamedTuple):
    """The time series of some pixels.

    `values` are float32 (dates, bands, pixels), and are extracted as zero where an observation is not clear. `clear`
    and `water` are (dates, pixels) masks of the usable observations and of open water. `contrasts` are the (4,
    bands, pixels) differences from the neighbours above, below, left and right, in the baseline's mean image.
    """

    values: Array
    clear: Array
    water: Array
    contrasts: Array

    def take(self, pixels: Array) -> Observations:
        """Return a copy with only the pixels that have these indices."""
        return Observations(*(np.take(array, pixels, axis=-1) for array in self))


class SpectralLayout(NamedTuple):
    """The roles of the observations' bands, and whether they hold decibels, or else reflectance or an index."""

    roles: list[Role | None]
    is_radar: bool
    is_calibrated: bool


@dataclass(frozen=True)
class ObservationExtractor:
    """Reads windows of a cube as `Observations`.

    `image_metadata` describes each image that is used, by its index in the cube, and `image_dates` gives its index in
    the `timeline`. `shape` is the (rows, columns) of the cube. The first `baseline_length` dates are the baseline.
    `shifts` are those of the dates, unless the images are too small to measure any. With a `gap_filling`, the values
    that it finds are not clear.
    """

    image_metadata: Mapping[int, ImageMetadata]
    image_dates: Mapping[int, int]
    timeline: Timeline
    shape: Shape
    baseline_length: int = 0
    shifts: Mapping[int, Shift] = field(default_factory=dict)
    gap_filling: GapFilling | None = None

    @classmethod
    def from_metadata(cls, image_metadata: Mapping[int, ImageMetadata], shape: Shape) -> ObservationExtractor:
        """Create an extractor for images in order of date. Each day makes one date, or one for each radar orbit."""
        firsts: list[ImageMetadata] = []  # The first image of each date
        dates_by_day: dict[datetime.date, list[int]] = defaultdict(list)
        image_dates = {}
        for index, image in image_metadata.items():
            dates = dates_by_day[image.day]
            if image.quantity.is_radar:
                dates = [date for date in dates if not firsts[date].geometry.differs_from(image.geometry)]
            image_dates[index] = dates[0] if dates else len(firsts)
            if not dates:
                dates_by_day[image.day].append(len(firsts))
                firsts.append(image)
        days = np.array([image.day.toordinal() for image in firsts])
        return cls(image_metadata, image_dates, Timeline(days, np.zeros(len(days), int)), shape)

    @property
    def common_metadata(self) -> ImageMetadata:
        """The first image's metadata. All images agree in their bands' roles, and in being radar or optical."""
        return next(iter(self.image_metadata.values()))

    @property
    def bands(self) -> tuple[Band, ...]:
        return self.common_metadata.bands[self._first_band :]

    @property
    def layout(self) -> SpectralLayout:
        metadata = self.common_metadata
        return SpectralLayout([band.role for band in self.bands], metadata.quantity.is_radar, metadata.calibrated)

    @property
    def first_images(self) -> list[ImageMetadata]:
        """The metadata of each date's first image."""
        images = {self.image_dates[index]: image for index, image in reversed(list(self.image_metadata.items()))}
        return [images[date] for date in range(len(images))]

    @property
    def halo(self) -> int:
        """The margin in pixels that must be readable around a window."""
        longest = max((shift.length for shift in self.shifts.values() if shift.is_removed), default=0)
        for_shifts = math.ceil(longest) + SHIFT_MARGIN if longest else 0
        return MIN_HALO + for_shifts + _RADAR_HALO * self.common_metadata.quantity.is_radar

    @property
    def _first_band(self) -> int:
        """The index of the first band used. Blue responds more to haze than to the surface, so it may be skipped."""
        roles = self.common_metadata.roles
        return 1 if len(roles) >= _MIN_BANDS_TO_DROP_BLUE and roles[0] == Role.BLUE else 0

    def extract(self, read: SeriesReader, window: Window) -> Observations:
        """Return the observations of a window's pixels, row by row. `read` must also cover the halo."""
        outer = window.padded(self.halo).clipped(self.shape)
        return self.extract_pixels(*read(outer), window.slices_in(outer))

    def extract_pixels(self, stored: Array, valid: Array, inner: Any) -> Observations:
        """Return the observations of the pixels that the index `inner` selects from the last two axes of an array."""
        values, clear = self.mosaic_by_date(stored, valid)
        for date, shift in self.shifts.items():
            if shift.is_removed:
                values[date], clear[date] = remove_shift(values[date], clear[date], shift)
        if self.common_metadata.quantity.is_radar:
            for image, mask in zip(values, clear):
                image[:] = normalised_convolution(image, mask, _SPECKLE_KERNEL) * mask
        contrasts = _measure_contrasts(values[: self.baseline_length], clear[: self.baseline_length])[inner]
        values = values[inner].reshape(*values.shape[:2], -1)
        clear = clear[inner].reshape(len(clear), -1)
        if self.gap_filling:
            clear &= ~self.gap_filling.find_filled(values, clear)
            values *= clear[:, None]
        return Observations(values, clear, self._detect_water(values), contrasts.reshape(4, *values.shape[1:]))

    def check_same_day_consistency(self, stored: Array, valid: Array) -> None:
        """Raise if, on over a third of the days, overlapping images of one day disagree in a sample of the cube.

        Frames of one overpass agree where they overlap. Files that do not are probably different bands or products.
        """
        first_of_date: dict[int, int] = {}
        conflicts = {}
        for index, metadata in self.image_metadata.items():
            first = first_of_date.setdefault(self.image_dates[index], index)
            if first != index and self._do_images_disagree(first, index, stored, valid):
                conflicts[metadata.day] = self.image_metadata[first].label, metadata.label
        if len(conflicts) > len(self.timeline.days) / 3:
            text = tr(
                "{0} and {1} have the same date but different contents, as do the images of many other dates. If they "
                "are bands, name them like red, nir, B4 or ndvi, or stack each date's bands into one file. Otherwise "
                "give only one type of image."
            )
            raise ChangeMapError(text.format(*conflicts[min(conflicts)]), "inconsistent-same-day-images")

    def _do_images_disagree(self, first: int, second: int, stored: Array, valid: Array) -> bool:
        """Return whether the second image overlaps most of the first, and has clearly different values there."""
        first_has_data, second_has_data = (
            valid[index] & ~self.image_metadata[index].fill.match_values(stored[index], valid[index])
            for index in (first, second)
        )
        overlap = first_has_data & second_has_data
        if np.count_nonzero(overlap) <= first_has_data.sum() / 2:
            return False
        reference, clear = _to_physical(stored[first][:, overlap], self.image_metadata[first])
        other, _ = _to_physical(stored[second][:, overlap], self.image_metadata[second])
        if not clear.any():
            return False
        difference = np.median(abs(reference[:, clear] - other[:, clear]))
        return bool(difference > _MAX_SAME_DAY_DIFFERENCE * np.median(abs(reference[:, clear])))

    def mosaic_by_date(self, stored: Array, valid: Array) -> tuple[Array, Array]:
        """Return (dates, bands, rows, columns) values and their clear mask. The first clear image of a date is used."""
        dates = len(self.timeline.days)
        values = np.zeros((dates, len(self.bands), *valid.shape[1:]), np.float32)
        clear = np.zeros((dates, *valid.shape[1:]), bool)
        for index, metadata in self.image_metadata.items():
            date = self.image_dates[index]
            new = valid[index] & ~clear[date]
            if not new.any():
                continue
            image, usable = _to_physical(stored[index], metadata)
            new &= usable & ~metadata.fill.match_values(stored[index], new)
            np.copyto(values[date], image[self._first_band :], where=new)
            clear[date] |= new
        return values, clear

    def _detect_water(self, values: Array) -> Array:
        """Return the (dates, pixels) mask of open water. Even in shadow, land is brighter in NIR than in green."""
        roles = self.layout.roles
        if not (self.common_metadata.calibrated and {Role.GREEN, Role.NIR} <= set(roles)):
            return np.zeros_like(values[:, 0], bool)
        green = values[:, roles.index(Role.GREEN)]
        nir = values[:, roles.index(Role.NIR)]
        return (nir < green) & (nir < _MAX_WATER_NIR)


def remove_shift(image: Array, clear: Array, shift: Shift) -> tuple[Array, Array]:
    """Resample a (bands, rows, columns) image and its clear mask, so that it lies on the other dates."""
    if not clear.any():
        return image, clear
    resampler = Resampler(Warp.from_shift(np.array([shift.down, shift.right]), clear.shape), linear=False)
    shifted, is_clear = resampler.read(lambda part: (image[part.slices], clear[part.slices]), Window.whole(clear.shape))
    return shifted * is_clear, is_clear


def _measure_contrasts(values: Array, clear: Array) -> Array:
    """Return the (4, bands, rows, columns) differences from its neighbours of each pixel's mean, or 0 beside a gap."""
    counts = clear.sum(axis=0, dtype=np.float32)
    mean = values.sum(axis=0) / np.maximum(counts, 1)
    contrasts = np.zeros((4, *mean.shape), np.float32)
    contrasts[0, :, 1:] = contrasts[1, :, :-1] = np.diff(mean, axis=1) * (counts[1:] * counts[:-1] > 0)
    contrasts[2, ..., 1:] = contrasts[3, ..., :-1] = np.diff(mean, axis=2) * (counts[:, 1:] * counts[:, :-1] > 0)
    return contrasts


def _to_physical(stored: Array, metadata: ImageMetadata) -> tuple[Array, Array]:
    """Scale one image's (bands, ...) numbers, radar to decibels, and mark the pixels in range and free of snow."""
    with np.errstate(all="ignore"):  # A missing pixel may hold any number.
        values = metadata.apply_scaling(stored).astype(np.float32, copy=False)
        if metadata.quantity.is_linear_radar:
            return _DECIBELS_PER_DECADE[metadata.quantity] * np.log10(values), values.min(axis=0) > 0
        usable = np.ones(stored.shape[1:], bool)
        if metadata.quantity == Quantity.DECIBELS_TIMES_100:
            return values / 100, usable
        if not metadata.calibrated:
            return values, usable
        for band, image in zip(metadata.bands, values):
            if band.is_reflective or band.role == Role.VEGETATION_INDEX:
                low, high = _REFLECTANCE_RANGE if band.is_reflective else _INDEX_RANGE
                usable &= (image > low) & (image < high)
        return values, usable & ~_detect_snow(values, metadata)


def _detect_snow(reflectance: Array, metadata: ImageMetadata) -> Array:
    """Return the snow mask of a (bands, ...) image, by the normalised difference snow index (NDSI)."""
    bands = dict(zip(metadata.roles, reflectance))
    if not {Role.GREEN, Role.NIR, Role.SWIR_1} <= set(bands):
        return np.zeros(reflectance.shape[1:], bool)
    green = bands[Role.GREEN]
    has_high_ndsi = green * (1 - _MIN_SNOW_NDSI) > bands[Role.SWIR_1] * (1 + _MIN_SNOW_NDSI)
    return has_high_ndsi & (green > _MIN_SNOW_GREEN) & (bands[Role.NIR] > _MAX_WATER_NIR)
