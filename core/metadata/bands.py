"""Describe the bands of an image: what each measures, how it is scaled, and which quantity the values are."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, IntEnum, auto
from typing import Callable, Optional

from ..base.messages import tr
from .origin import MetadataValue, Origin, from_metadata
from .scaling import UNSCALED, Scaling

_MAX_REFLECTIVE_WAVELENGTH = 3000  # Nanometres. Longer wavelengths are mostly emitted, not reflected.


class Role(Enum):
    """What a band measures, like a common name in STAC. A spectral band's value is its `wavelengths`."""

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
        """The range in which a spectral band's central wavelength lies, in nanometres."""
        return self.value if isinstance(self.value, tuple) else None

    @property
    def label(self) -> str:
        """The role's name in messages."""
        if self in POLARISATIONS:
            return self.name
        labels = {
            Role.BLUE: tr("blue"),
            Role.GREEN: tr("green"),
            Role.RED: tr("red"),
            Role.NIR: tr("near infrared"),
            Role.SWIR_1: tr("short-wave infrared 1"),
            Role.SWIR_2: tr("short-wave infrared 2"),
        }
        return labels.get(self, self.name.lower().replace("_", " "))


RGB_BANDS = (Role.RED, Role.GREEN, Role.BLUE)
LAND_BANDS = (Role.BLUE, Role.GREEN, Role.RED, Role.NIR, Role.SWIR_1, Role.SWIR_2)  # Common to Landsat and Sentinel-2
POLARISATIONS = (Role.VV, Role.VH, Role.HH, Role.HV)

BandChooser = Callable[[Sequence[Optional[Role]]], Optional[list[int]]]  # See `Requirements.choose_bands`.


class Imagery(IntEnum):
    """The imagery type that the user chose, in the order of the options of the parameter IMAGERY."""

    OPTICAL = 0
    SAR = 1
    SAR_DECIBELS = 2
    AUTOMATIC = 3


class Quantity(Enum):
    """The quantity that an image's values measure. OPTICAL covers all that is compared by difference, even heights."""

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
    """Whether an optical image is atmospherically corrected (Level-2) or not (Level-1)."""

    SURFACE = "surface"
    TOP_OF_ATMOSPHERE = "top of atmosphere"

    @property
    def label(self) -> str:
        return tr("surface reflectance") if self == ProcessingLevel.SURFACE else tr("top of atmosphere")


@dataclass(frozen=True)
class Band:
    """One band of an image.

    A pixel has three values. The stored value is in the file. `scaling` converts it to the physical value, such as
    reflectance. `display_scaling` converts it to the display value, which the user sees: QGIS applies only the file's
    own scale and offset tags.
    """

    number: int  # From 1 in a file, and from 0 in an array
    name: str = ""
    role: Role | None = None
    auxiliary: bool = False  # Whether it holds quality flags, angles or the like
    wavelength: float | None = None  # Nanometres
    role_origin: Origin = Origin.METADATA
    scaling: MetadataValue[Scaling] | None = None
    display_scaling: Scaling = UNSCALED

    def with_scaling(self, scaling: Scaling, origin: Origin = Origin.METADATA) -> Band:
        """Return the band with this scaling for both its physical and its display values."""
        return replace(self, scaling=MetadataValue(scaling, origin), display_scaling=scaling)

    def with_unverified_scaling(self) -> Band:
        """Return the band with its scaling marked as inferred, so that the pixel values may overrule it."""
        return replace(self, scaling=self.scaling and MetadataValue(self.scaling.value, Origin.INFERRED))

    def without_inferred_scaling(self) -> Band:
        """Return the band with an inferred scaling replaced by its display scaling, if it has one."""
        if not self.has_inferred_scaling:
            return self
        tagged = None if self.display_scaling == UNSCALED else from_metadata(self.display_scaling)
        return replace(self, scaling=tagged)

    @property
    def name_or_number(self) -> str:
        return self.name or tr("band {0}").format(self.number)

    @property
    def label(self) -> str:
        """The band's role in messages, or else its name or number."""
        is_named_index = self.role == Role.VEGETATION_INDEX and self.name  # The role does not say which index.
        return self.name_or_number if self.role is None or is_named_index else self.role.label

    @property
    def is_reflective(self) -> bool:
        """Whether the band is known to measure reflected sunlight."""
        if self.role is not None:
            return self.role not in (Role.THERMAL, Role.VEGETATION_INDEX, *POLARISATIONS)
        if self.auxiliary or not self.wavelength:
            return False
        return self.wavelength < _MAX_REFLECTIVE_WAVELENGTH

    @property
    def has_explicit_scaling(self) -> bool:
        """Whether the scaling was set by the user or read from metadata."""
        return self.scaling is not None and not self.has_inferred_scaling

    @property
    def has_inferred_scaling(self) -> bool:
        return self.scaling is not None and self.scaling.origin == Origin.INFERRED

    @property
    def physical_scaling(self) -> Scaling:
        """The conversion from stored to physical values."""
        return self.scaling.value if self.scaling else UNSCALED

    @property
    def display_to_physical(self) -> Scaling:
        """The conversion from display to physical values."""
        if self.display_scaling == self.physical_scaling:
            return UNSCALED
        return self.display_scaling.inverse().then(self.physical_scaling)

    def scaling_to(self, unit: Scaling) -> Scaling:
        """Return the conversion from stored values to the values that `unit` converts to physical ones."""
        if unit == self.display_to_physical:
            return self.display_scaling  # The general formula gives the same, but with rounding errors.
        return self.physical_scaling.then(unit.inverse())


def choose_display_bands(roles: Sequence[Role | None]) -> list[int]:
    """Return the indices of the bands to display: true colour if possible, or else the three longest wavelengths."""
    if set(RGB_BANDS) <= set(roles):
        return list(map(roles.index, RGB_BANDS))
    longest_first = [role for role in reversed(Role) if role in roles and role.wavelengths]
    if len(longest_first) >= 3:
        return list(map(roles.index, longest_first[:3]))
    if len(roles) < 3:
        return [0]
    if len(roles) == 3:
        return [0, 1, 2]
    # Unnamed multispectral bands run from blue upwards, and Sentinel-2 begins with a coastal one.
    return [2, 1, 0] if len(roles) < 12 else [3, 2, 1]
