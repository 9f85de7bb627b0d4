"""Hold all that is known about one image.

The metadata is completed once, when the image is opened. Later steps read it, and never look at a name or a data type.
"""

from __future__ import annotations

import datetime
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..base.types import Array
from .bands import Band, ProcessingLevel, Quantity, Role
from .nodata import FillRules
from .origin import MetadataValue, Origin
from .scaling import UNSCALED, Scaling, apply_scalings
from .sensors import Sensor
from .viewing_geometry import ViewingGeometry


class QuantityEvidence(NamedTuple):
    """The evidence for an image's quantity. It is kept so that the dates can be classified together."""

    is_radar_by_name: bool | None = None  # None if the names do not say
    radar_quantity: Quantity = Quantity.AMPLITUDE  # The quantity if the image is radar
    is_quantity_named: bool = False  # Whether a band's name or the metadata gives `radar_quantity`
    speckle: float = 0.0  # The mean absolute log-ratio of neighbouring pixels in homogeneous areas
    upper_quartile: float = 0.0  # Of the first band
    is_class_map: bool = False


class ScalingHypothesis(NamedTuple):
    """A candidate scaling from an image's stored values to reflectance."""

    scaling: Scaling
    cost: float  # A negative log-likelihood plus the prior's penalty; lower is likelier.
    dark_reflectance: tuple[tuple[Role | None, float], ...]  # Each band's 10th percentile under this scaling


@dataclass(frozen=True)
class ImageMetadata:
    """The metadata of one image. `bands` are only those that are read from it."""

    label: str = ""  # The image's name in messages
    bands: tuple[Band, ...] = ()
    sensor: MetadataValue[Sensor] | None = None
    date: MetadataValue[datetime.date] | None = None
    level: MetadataValue[ProcessingLevel] | None = None
    sun_elevation: MetadataValue[float] | None = None  # Degrees
    quantity_with_origin: MetadataValue[Quantity] = MetadataValue(Quantity.OPTICAL, Origin.INFERRED)  # noqa: RUF009
    calibrated: bool = False  # Whether the bands' scalings give reflectance, or a vegetation index
    scaling_hypotheses: tuple[ScalingHypothesis, ...] = ()  # The one in use, and then the alternatives
    assumes_overhead_sun: bool = False  # True of Landsat Level-1 scalings until `correct_sun_elevation`
    is_8_bit: bool = False  # 8-bit values are nearly always stretched for display.
    nodata: tuple[MetadataValue[float], ...] = ()  # The declared NoData values
    fill: FillRules = FillRules()  # noqa: RUF009  Undeclared NoData, which is always inferred
    quantity_evidence: QuantityEvidence = QuantityEvidence()  # noqa: RUF009
    files: tuple[str, ...] = ()  # The names of the files that it is read from, for the log
    masks: tuple[MetadataValue[str], ...] = ()  # A description of each of its own masks that is applied, for the log
    geometry: ViewingGeometry = ViewingGeometry()  # noqa: RUF009  It matters only in a series of radar.
    # The last three fields are set only for the images of a pair.
    pixel_metres: float | None = None  # The width of the working grid's pixels, if it is known
    paired: bool = True  # Whether the dates' bands correspond. If not, the image with fewer bands repeats them.
    units: tuple[Scaling, ...] = ()  # See `to_physical` and `in_units_of`.

    @property
    def roles(self) -> tuple[Role | None, ...]:
        return tuple(band.role for band in self.bands)

    @property
    def quantity(self) -> Quantity:
        return self.quantity_with_origin.value

    @property
    def day(self) -> datetime.date:
        """The acquisition date, for callers that know there is one. It is `date.min` otherwise."""
        return self.date.value if self.date else datetime.date.min

    @property
    def radiometric_group(self) -> str:
        """A name that is equal for radiometrically comparable images: sensor, level, quantity and scaling.

        An explicit scaling is omitted if the sun's elevation is known, since Landsat Level-1 gains then differ on
        every date.
        """
        first_band = self.bands[0]
        varies_with_sun = self.sun_elevation and not first_band.has_inferred_scaling
        scaling = first_band.physical_scaling
        parts = [self.sensor.value.name if self.sensor else "", self.level.value.value if self.level else ""]
        parts += [self.quantity.name, "" if varies_with_sun else f"{scaling.gain:g} {scaling.offset:g}"]
        return "|".join(parts)

    @property
    def has_inferred_scaling(self) -> bool:
        """Whether some band's scaling was inferred, and no reflective band has an explicit one to copy it from."""
        has_explicit = any(band.has_explicit_scaling and band.is_reflective for band in self.bands)
        return any(band.has_inferred_scaling for band in self.bands) and not has_explicit

    @property
    def to_physical(self) -> tuple[Scaling, ...]:
        """Each band's conversion from the result of `apply_scaling` to physical values."""
        return self.units or (UNSCALED,) * len(self.bands)

    def apply_scaling(self, stored: Array) -> Array:
        """Convert (bands, ...) stored values to physical values, or to the units set by `in_units_of`."""
        return apply_scalings(stored, [band.scaling_to(unit) for band, unit in zip(self.bands, self.to_physical)])

    def with_user_scaling(self, scaling: Scaling | None) -> ImageMetadata:
        """Return the metadata with the user's scaling, if there is one, in place of any other."""
        if scaling is None:
            return self
        bands = tuple(band.with_scaling(scaling, Origin.USER) for band in self.bands)
        return replace(self, bands=bands, calibrated=True, assumes_overhead_sun=False)

    def without_inferred_scaling(self) -> ImageMetadata:
        """Return the metadata as uncalibrated, for an image that turns out not to hold reflectance."""
        bands = tuple(band.without_inferred_scaling() for band in self.bands)
        return replace(self, bands=bands, calibrated=False, scaling_hypotheses=(), assumes_overhead_sun=False)

    def in_units_of(self, other: ImageMetadata) -> ImageMetadata:
        """Return the metadata set to read in the display units of `other`, in which the user enters thresholds."""
        units = tuple(band.display_to_physical for band in other.bands) if other.calibrated else ()
        return replace(self, units=units)


PairMetadata = tuple[ImageMetadata, ImageMetadata]  # Before and after


def is_comparable_pair(pair: PairMetadata) -> bool:
    """Return whether the two dates' values can be compared band by band."""
    before, after = pair
    return before.paired and before.quantity.is_radar == after.quantity.is_radar
