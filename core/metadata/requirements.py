"""Declare what a method requires of the images that it is given."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Callable

from ..base.options import Normalization
from ..base.types import Array
from .bands import BandChooser, Role


@dataclass(frozen=True)
class Requirements:
    """How a pair must be read and preprocessed for a method. The reader and the pipeline both follow it.

    Attributes
    ----------
    packages
        The Python packages that the method imports, as keys of `libraries.PACKAGES`.
    choose_bands
        Maps the roles of the available bands to the indices of those to compare, or to None for the default bands.
    single_band_role
        The role to assume for an image's only band if it has no name.
    infer_band_roles
        Whether to infer the roles of unnamed bands from their values.
    needs_rgb
        Whether the method works only on red, green and blue.
    accepts_multimodal
        Whether it can compare images whose bands do not correspond, such as optical with radar.
    compares_classes
        Whether it treats the values of class maps as codes and not as measurements.
    uses_reflectance
        Whether it uses physical reflectance where the bands hold it.
    common_units
        Whether the later image is read in the earlier one's units where both are calibrated.
    reads_shadow
        Whether it is given the pixels that are flagged as shadow, as water and burns often are. They still stay out
        of the map.
    uses_date_groups
        Whether it makes use of `Tile.date_groups`. Other methods refuse them.
    uses_overviews
        Whether it may screen the files' overviews. They would blur small clearings and narrow permanent water.
    despike
        Whether isolated extreme pixels are replaced before anything else.
    coregister
        Whether the images are co-registered, unless the user says otherwise.
    normalization
        The radiometric normalisation to use, unless the user chooses another.
    clip_outliers
        Whether extreme values in the sample are clipped before fitting.
    sampling_priority
        Maps a `Sample` of a large scene's overview to a (rows, columns) array that is higher where the scene should
        be sampled more densely. The default is the squared change magnitude.
    """

    packages: tuple[str, ...] = ("scipy",)

    # Reading
    choose_bands: BandChooser = lambda _: None
    single_band_role: Role | None = None
    infer_band_roles: bool = False
    needs_rgb: bool = False
    accepts_multimodal: bool = False
    compares_classes: bool = False
    uses_reflectance: bool = False
    common_units: bool = True
    reads_shadow: bool = False
    uses_date_groups: bool = False
    uses_overviews: bool = False

    # Preprocessing
    despike: bool = False
    coregister: bool = False
    normalization: Normalization = Normalization.AUTOMATIC
    clip_outliers: bool = True
    sampling_priority: Callable[[Any], Array] | None = None

    def with_normalization(self, chosen: Normalization) -> Requirements:
        """Return these requirements with the normalisation that the user chose. AUTOMATIC keeps the method's own."""
        return self if chosen == Normalization.AUTOMATIC else replace(self, normalization=chosen)

    @property
    def depends_on_scaling(self) -> bool:
        """Whether a wrong gain or offset would alter the map. Normalisation removes both."""
        return self.uses_reflectance or self.normalization == Normalization.NONE
