"""Takes each pixel from the first of several overpasses that shows it clearly, and writes the result as a GeoTIFF.

Dates are never averaged: a mean or a median would erase a flood, and blur which dates a pixel was compared on.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...core.base.messages import tr
from ...core.base.types import Array
from ...core.base.windows import Window
from ...core.metadata.bands import Band, ProcessingLevel, Role
from ...core.metadata.dates import DATE_KEY
from ..acquisitions.acquisition import LEVEL_KEY
from ..geotiff import INT16_NODATA, REFLECTANCE_SCALE, RasterWriter, quantize_reflectance
from .area import AreaGrid
from .missions import Mission
from .overpass import Overpass
from .scene_files import SceneFiles

NO_SCENE = -1
_COMMON_NAMES = {Role.SWIR_1: "swir16", Role.SWIR_2: "swir22"}  # As in STAC, where they differ from the role's name


@dataclass(frozen=True)
class Composite:
    """Some bands of a list of overpasses, the preferred one first."""

    mission: Mission
    overpasses: Sequence[Overpass]
    roles: Sequence[Role]
    area: AreaGrid

    @property
    def scenes(self) -> list[tuple[Overpass, SceneFiles]]:
        """All scenes with their overpasses, in the order that `read` numbers them."""
        return [(overpass, scene) for overpass in self.overpasses for scene in overpass.scenes]

    @property
    def nodata(self) -> float:
        return np.nan if self.mission.is_radar else INT16_NODATA

    def read(self, window: Window) -> tuple[Array, Array]:
        """Return the (bands, rows, columns) values to store, and the number of each pixel's scene or `NO_SCENE`."""
        stored: Array = np.full((len(self.roles), *window.shape), self.nodata, self._dtype)
        numbers = np.full(window.shape, NO_SCENE, np.int16)
        cloudy = {overpass: np.zeros(window.shape, bool) for overpass in self.overpasses}
        for number, (overpass, scene) in enumerate(self.scenes):
            missing = (numbers == NO_SCENE) & ~cloudy[overpass]
            if not missing.any():
                continue
            covered, clear = scene.read_mask(window)
            cloudy[overpass] |= covered & ~clear  # An older processing of the same scene may have missed that cloud.
            if (missing & clear).any():
                values, valid = scene.read_bands(self.roles, window)
                taken = missing & clear & valid
                for target, band in zip(stored, values):
                    np.copyto(target, band if self.mission.is_radar else quantize_reflectance(band), where=taken)
                numbers[taken] = number
        return stored, numbers

    def create_writer(self, path: str, tags: Mapping[str, str]) -> RasterWriter:
        """Create the GeoTIFF for the values of `read`. It states its bands, scale, first date and credit."""
        writer = RasterWriter(path, self.area.grid, self._dtype, len(self.roles), self.nodata, is_image=True)
        tags = {
            **tags,
            DATE_KEY: str(self.overpasses[0].day),
            "CHANGEMAP_SCENES": " ".join(scene.item.identifier for _, scene in self.scenes),
            "TIFFTAG_COPYRIGHT": self.mission.credit(overpass.day for overpass in self.overpasses),
        }
        if self.mission.is_radar:
            bands = [Band(number, f"{role.name} gamma0", role) for number, role in enumerate(self.roles, 1)]
            writer.set_metadata(tags, bands)
        else:
            names = [_COMMON_NAMES.get(role, role.name.lower()) for role in self.roles]
            bands = [Band(number, name) for number, name in enumerate(names, 1)]
            writer.set_metadata({**tags, LEVEL_KEY: ProcessingLevel.SURFACE.value}, bands, REFLECTANCE_SCALE)
        return writer

    def describe_guesses(self) -> list[str]:
        """Return a log line for each scene whose scaling was inferred from its pixels."""
        text = tr(
            "The catalogue does not reliably state the offset of {0}. Its scale and offset are {1} (auto-detected). "
            "The Planetary Computer, as CATALOGUE, states them."
        )
        unverified = [scene for _, scene in self.scenes if scene.has_unverified_scaling]
        return [text.format(scene.item.identifier, scene.scaling) for scene in unverified]

    @property
    def _dtype(self) -> type:
        return np.float32 if self.mission.is_radar else np.int16
