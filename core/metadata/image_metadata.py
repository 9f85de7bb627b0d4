"""All that is known of one image. It is filled in once, on opening; nothing later looks at a name or a data type."""

from __future__ import annotations

import datetime
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..base.types import Array
from .bands import Band, ProcessingLevel, Quantity, Role
from .nodata import FillRules
from .origin import MetadataValue, Origin
from .scaling import UNSCALED, Scaling, apply_scalings
from .sensors import Sensor


class QuantityEvidence(NamedTuple):
    """What an image's kind was recognised from. It is weighed again beside another image's."""

    is_radar_by_name: bool | None = None  # None where the names do not say
    radar_quantity: Quantity = Quantity.AMPLITUDE  # What the image would be as radar
    is_quantity_named: bool = False
    speckle: float = 0.0  # The roughness of its smoothest ground
    upper_quartile: float = 0.0
    is_class_map: bool = False


class ScalingHypothesis(NamedTuple):
    """One way to read an image's numbers as reflectance: how badly it fits, and each band's `dark` ground under it."""

    scaling: Scaling
    cost: float
    dark_reflectance: tuple[tuple[Role | None, float], ...]


@dataclass(frozen=True)
class ImageMetadata:
    """One image, with the `bands` that are read from it."""

    label: str = ""
    bands: tuple[Band, ...] = ()
    sensor: MetadataValue[Sensor] | None = None
    date: MetadataValue[datetime.date] | None = None
    level: MetadataValue[ProcessingLevel] | None = None
    sun_elevation: MetadataValue[float] | None = None  # Degrees
    quantity_with_origin: MetadataValue[Quantity] = MetadataValue(Quantity.OPTICAL, Origin.INFERRED)  # noqa: RUF009
    calibrated: bool = False  # Whether the bands' scalings lead to reflectance, or to a vegetation index
    scaling_hypotheses: tuple[ScalingHypothesis, ...] = ()  # The one in use, and then its rivals
    assumes_overhead_sun: bool = False  # Landsat's Level-1 scalings do, until they are corrected.
    is_8_bit: bool = False  # Such numbers are nearly always stretched for display.
    nodata: tuple[MetadataValue[float], ...] = ()
    fill: FillRules = FillRules()  # noqa: RUF009  Missing pixels that nothing declares, so always a guess
    quantity_evidence: QuantityEvidence = QuantityEvidence()  # noqa: RUF009
    # These two are set for the images of a pair.
    paired: bool = True  # If not, the dates' bands do not go together, and the fewer are repeated to fill the count.
    units: tuple[Scaling, ...] = ()  # See `in_units_of`.

    @property
    def roles(self) -> tuple[Role | None, ...]:
        return tuple(band.role for band in self.bands)

    @property
    def quantity(self) -> Quantity:
        return self.quantity_with_origin.value

    @property
    def day(self) -> datetime.date:
        """For images that are known to have a date."""
        return self.date.value if self.date else datetime.date.min

    @property
    def radiometric_group(self) -> Hashable:
        """What images have in common whose numbers mean the same. Landsat's Level-1 gains follow the sun."""
        scaling = (
            self.bands[0].physical_scaling if self.bands[0].has_inferred_scaling or not self.sun_elevation else None
        )
        return self.sensor and self.sensor.value.name, self.level and self.level.value, self.quantity, scaling

    @property
    def has_inferred_scaling(self) -> bool:
        """Not if it is only lent from a band that states it."""
        has_lender = any(band.has_explicit_scaling and band.is_reflective for band in self.bands)
        return any(band.has_inferred_scaling for band in self.bands) and not has_lender

    def apply_scaling(self, stored: Array) -> Array:
        """Turn (bands, ...) stored numbers into physical values, counted in the record's units."""
        return apply_scalings(stored, [band.scaling_to(unit) for band, unit in zip(self.bands, self.to_physical)])

    @property
    def to_physical(self) -> tuple[Scaling, ...]:
        """For each band, from the `values` to plain physical ones."""
        return self.units or (UNSCALED,) * len(self.bands)

    def with_user_scaling(self, scaling: Scaling | None) -> ImageMetadata:
        """The user's scaling, if there is one, overrules all else."""
        if scaling is None:
            return self
        bands = tuple(band.with_scaling(scaling, Origin.USER) for band in self.bands)
        return replace(self, bands=bands, calibrated=True, assumes_overhead_sun=False)

    def without_inferred_scaling(self) -> ImageMetadata:
        """For an image that turns out to hold no reflectance."""
        bands = tuple(band.without_inferred_scaling() for band in self.bands)
        return replace(self, bands=bands, calibrated=False, scaling_hypotheses=(), assumes_overhead_sun=False)

    def in_units_of(self, other: ImageMetadata) -> ImageMetadata:
        """Read on the scale that the user sees the other image on, and types thresholds in."""
        return replace(self, units=tuple(band.display_to_physical for band in other.bands) if other.calibrated else ())


PairMetadata = tuple[ImageMetadata, ImageMetadata]  # Before and after


def is_comparable_pair(records: PairMetadata) -> bool:
    """Whether the two dates' values can be compared band by band."""
    before, after = records
    return before.paired and before.quantity.is_radar == after.quantity.is_radar
