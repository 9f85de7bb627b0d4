"""What a band measures, and what kinds of values there are."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, IntEnum, auto
from typing import Callable, Optional

from ..base.messages import tr
from .origin import MetadataValue, Origin, from_metadata
from .scaling import UNSCALED, Scaling


class Role(Enum):
    """What a band measures. An optical band's value is its `wavelengths`."""

    COASTAL = (400, 452)
    BLUE = (452, 515)
    GREEN = (515, 590)
    RED = (620, 690)
    RED_EDGE_1 = (690, 725)
    RED_EDGE_2 = (725, 760)
    RED_EDGE_3 = (760, 795)
    NIR = (795, 855)
    NARROW_NIR = (855, 900)
    WATER_VAPOUR = (925, 965)
    CIRRUS = (1350, 1400)
    SWIR_1 = (1520, 1750)
    SWIR_2 = (2050, 2350)
    THERMAL = (8000, 14000)
    PANCHROMATIC = "pan"
    VV = "vv"
    VH = "vh"
    HH = "hh"
    HV = "hv"
    VEGETATION_INDEX = "ndvi"

    @property
    def wavelengths(self) -> tuple[int, int] | None:
        """The range of an optical band's central wavelength, in nanometres."""
        return self.value if isinstance(self.value, tuple) else None

    @property
    def label(self) -> str:
        names = {
            Role.BLUE: tr("blue"),
            Role.GREEN: tr("green"),
            Role.RED: tr("red"),
            Role.NIR: tr("near infrared"),
            Role.SWIR_1: tr("short-wave infrared 1"),
            Role.SWIR_2: tr("short-wave infrared 2"),
        }
        return names.get(self, self.name if self in POLARISATIONS else self.name.lower().replace("_", " "))


RGB_BANDS = (Role.RED, Role.GREEN, Role.BLUE)
LAND_BANDS = (Role.BLUE, Role.GREEN, Role.RED, Role.NIR, Role.SWIR_1, Role.SWIR_2)
POLARISATIONS = (Role.VV, Role.VH, Role.HH, Role.HV)
_LONGEST_SUNLIGHT = 3000  # Nanometres

BandChooser = Callable[[Sequence[Optional[Role]]], Optional[list[int]]]  # See `Requirements.choose_bands`.


class Imagery(IntEnum):
    """What the user says that the images are."""

    OPTICAL = 0
    SAR = 1
    SAR_DECIBELS = 2
    AUTOMATIC = 3


class Quantity(Enum):
    """What one image's values are. OPTICAL stands for anything that is compared by its difference, heights too."""

    OPTICAL = auto()
    CLASSES = auto()
    AMPLITUDE = auto()
    POWER = auto()
    DECIBELS = auto()
    DECIBELS_TIMES_100 = auto()

    @property
    def is_radar(self) -> bool:
        return self not in (Quantity.OPTICAL, Quantity.CLASSES)

    @property
    def is_linear_radar(self) -> bool:
        return self in (Quantity.AMPLITUDE, Quantity.POWER)

    @property
    def label(self) -> str:
        return {
            Quantity.OPTICAL: tr("optical"),
            Quantity.CLASSES: tr("class codes"),
            Quantity.AMPLITUDE: tr("radar amplitude"),
            Quantity.POWER: tr("radar power"),
            Quantity.DECIBELS: tr("radar decibels"),
            Quantity.DECIBELS_TIMES_100: tr("radar decibels times 100"),
        }[self]


class ProcessingLevel(Enum):
    """How far an optical image was processed."""

    SURFACE = "surface"
    TOP_OF_ATMOSPHERE = "top of atmosphere"

    @property
    def label(self) -> str:
        return tr("at the surface") if self == ProcessingLevel.SURFACE else tr("at the top of the atmosphere")


@dataclass(frozen=True)
class Band:
    """A band of an image, counted from 1. An `auxiliary` one holds quality flags, angles or the like.

    `scaling` leads from its stored numbers to physical values. `shown` leads to the values that the user sees: in
    QGIS, those are the stored numbers under the file's own tags.
    """

    number: int
    name: str = ""
    role: Role | None = None
    auxiliary: bool = False
    wavelength: float | None = None  # Nanometres
    role_origin: Origin = Origin.METADATA
    scaling: MetadataValue[Scaling] | None = None
    display_scaling: Scaling = UNSCALED

    def with_scaling(self, scaling: Scaling, origin: Origin = Origin.METADATA) -> Band:
        """Scaled, and also shown so."""
        return replace(self, scaling=MetadataValue(scaling, origin), display_scaling=scaling)

    def with_unverified_scaling(self) -> Band:
        """What was stated becomes a guess, which the values may overturn."""
        return replace(self, scaling=self.scaling and MetadataValue(self.scaling.value, Origin.INFERRED))

    def without_inferred_scaling(self) -> Band:
        tags = None if self.display_scaling == UNSCALED else from_metadata(self.display_scaling)
        return replace(self, scaling=tags) if self.has_inferred_scaling else self

    @property
    def name_or_number(self) -> str:
        return self.name or tr("band {0}").format(self.number)

    @property
    def label(self) -> str:
        is_named_index = self.role == Role.VEGETATION_INDEX and self.name  # The role does not say which.
        return self.name_or_number if self.role is None or is_named_index else self.role.label

    @property
    def is_reflective(self) -> bool:
        """Whether it measures reflected sunlight."""
        if self.role is None:
            return not self.auxiliary and (self.wavelength or _LONGEST_SUNLIGHT) < _LONGEST_SUNLIGHT
        return self.role not in (Role.THERMAL, Role.VEGETATION_INDEX, *POLARISATIONS)

    @property
    def has_explicit_scaling(self) -> bool:
        """Typed or stated."""
        return self.scaling is not None and not self.has_inferred_scaling

    @property
    def has_inferred_scaling(self) -> bool:
        return self.scaling is not None and self.scaling.origin == Origin.INFERRED

    @property
    def physical_scaling(self) -> Scaling:
        return self.scaling.value if self.scaling else UNSCALED

    @property
    def display_to_physical(self) -> Scaling:
        """From the shown values to physical ones."""
        return (
            UNSCALED
            if self.display_scaling == self.physical_scaling
            else self.display_scaling.inverse().then(self.physical_scaling)
        )

    def scaling_to(self, unit: Scaling) -> Scaling:
        """From the stored numbers to physical values in some unit. In its own, no rounding alters them."""
        return self.display_scaling if unit == self.display_to_physical else self.physical_scaling.then(unit.inverse())
