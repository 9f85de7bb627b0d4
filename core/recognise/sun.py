"""How much did a low sun dim an image? Landsat's Level-1 numbers leave that to the user."""

from __future__ import annotations

import math
from dataclasses import replace

from ..base.bands import Band
from ..base.messages import ChangeMapError, tr
from ..base.record import ImageRecord
from ..base.scaling import Scaling


def under_the_sun(record: ImageRecord) -> ImageRecord:
    """Reflectance for an overhead sun is divided by the sine of the sun's elevation, where that is stated."""
    if not (record.assumes_overhead_sun and record.sun_elevation):
        return record
    sine = math.sin(math.radians(record.sun_elevation.value))
    if sine <= 0:
        raise ChangeMapError(
            tr("{0} was taken at night, so it has no reflectance.").format(record.label), "night-acquisition"
        )

    def corrected(band: Band) -> Band:
        if not (band.scaling and band.is_reflective):
            return band
        scaling = Scaling(band.physical.gain / sine, band.physical.offset / sine)
        shown = scaling if band.shown == band.physical else band.shown
        return replace(band, scaling=replace(band.scaling, value=scaling), shown=shown)

    return replace(record, bands=tuple(map(corrected, record.bands)), assumes_overhead_sun=False)
