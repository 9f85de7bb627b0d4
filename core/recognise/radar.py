"""Is an image radar, and on which scale?

Names come first. Without them, radar shows by its speckle: every pixel differs from its neighbours by about the same
ratio, also on even ground, where an optical image is smooth.
"""

from __future__ import annotations

import numpy as np

from ..base.bands import COLOURS, POLARISATIONS, Band, Quantity, Role
from ..base.facts import Origin
from ..base.record import ImageRecord, KindEvidence
from ..base.scene import Array
from .names import mentions
from .probe import Probe

SPECKLE = 0.14  # The step between neighbours, in natural logarithms
_BLOCK = 8
_EVENNESS = 0.4  # The smoothest blocks are at least this share as rough as the roughest.


def radar_evidence(known: ImageRecord, probe: Probe | None) -> KindEvidence:
    """From what is known of an image, and a probe of its values."""
    named = known.quantity if known.quantity.is_radar else radar_quantity(" ".join(band.name for band in known.bands))
    evidence = KindEvidence(named_radar=bool(named) or _radar_by_roles(known.bands), scale_is_named=bool(named))
    if probe is None or not probe.valid.any():
        return evidence
    pixels = probe.pixels()
    low, middle, bright = (float(value) for value in np.percentile(pixels[0], (2, 50, 75)))
    band = np.where(probe.valid, probe.values[0], np.nan).astype(np.float32)
    if middle < -1 or named == Quantity.DECIBELS:
        hundredths = middle < -100
        scale = Quantity.DECIBELS_TIMES_100 if hundredths else Quantity.DECIBELS
        logarithms = band * np.float32(np.log(10) / (1000 if hundredths else 10))
        plausible = low > (-6000 if hundredths else -60)
    else:
        scale = named or (Quantity.POWER if bright < 0.25 else Quantity.AMPLITUDE)
        logarithms, plausible = np.log(np.where(band > 0, band, np.nan)), low >= -0.05 * bright
    distinct_bands = 1 + sum(bool((row != pixels[0]).any()) for row in pixels[1:])
    may_be_polarisations = distinct_bands <= (4 if pixels.dtype.kind == "f" and middle < -1 else 2)
    speckle = _speckle(logarithms) if plausible and may_be_polarisations else 0.0
    return evidence._replace(radar_scale=scale, speckle=speckle, upper_quartile=bright)


def radar_quantity(name: str) -> Quantity | None:
    """What SNAP's and the archives' names of radar bands say. Values still tell decibels from the rest."""
    if mentions(name, "amplitude|amp"):
        return Quantity.AMPLITUDE
    return Quantity.POWER if mentions(name, "intensity|(sigma|gamma|beta) ?0|backscatter") else None


def _radar_by_roles(bands: tuple[Band, ...]) -> bool | None:
    """None where they do not say. Red, green and blue are also what any file of three bands is tagged."""
    roles = {band.role for band in bands if (band.role, band.role_origin) != (Role.VEGETATION_INDEX, Origin.GUESSED)}
    if roles & set(POLARISATIONS):
        return True
    return False if roles - {None, *COLOURS} else None


def _speckle(logarithms: Array) -> float:
    """The mean step between neighbours in the smoothest of the brighter blocks; 0 unless all are about as rough."""
    rows, columns = (length // _BLOCK for length in logarithms.shape)
    blocks = logarithms[: rows * _BLOCK, : columns * _BLOCK].reshape(rows, _BLOCK, columns, _BLOCK)
    level, roughness = blocks.mean(axis=(1, 3)), np.abs(np.diff(blocks, axis=1)).mean(axis=(1, 3))
    whole = np.isfinite(level)
    if whole.sum() < 16:
        return 0.0
    smoothest, roughest = np.percentile(roughness[whole][level[whole] >= np.median(level[whole])], (10, 90))
    return float(smoothest) if smoothest > _EVENNESS * roughest else 0.0
