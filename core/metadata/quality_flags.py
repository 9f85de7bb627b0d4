"""Decode the quality bands of satellite products into the reason for masking each pixel.

The encodings are listed at the end. `sensors` says which band names have which encoding.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from enum import IntEnum
from functools import partial
from typing import Callable, NamedTuple

import numpy as np

from ..base.messages import tr
from ..base.types import Array

# The RGB colours of the scene classes 0 to 11
_SCL_PALETTE = "000000 ff0000 2f2f2f 643200 00a000 ffe65a 0000ff 808080 c0c0c0 ffffff 64c8ff ff96ff"


class MaskReason(IntEnum):
    """Why a pixel is masked. If several reasons apply, the highest is reported."""

    CLEAR = 0
    AMBIGUOUS_SHADOW = 1  # Only in SCL, whose shadow class also takes in burnt areas and floods
    SATURATED = 2
    FILL = 3
    MASKED = 4  # A bad value of a plain mask
    SNOW = 5
    SHADOW = 6
    CIRRUS = 7
    CLOUD = 8

    @property
    def label(self) -> str:
        """The reason's name in the log. It is empty for the two that do not mask a pixel by themselves."""
        labels = {
            MaskReason.SATURATED: tr("saturated"),
            MaskReason.FILL: tr("NoData"),
            MaskReason.MASKED: tr("flagged"),
            MaskReason.SNOW: tr("snow"),
            MaskReason.SHADOW: tr("shadow"),
            MaskReason.CIRRUS: tr("cirrus"),
            MaskReason.CLOUD: tr("cloud"),
        }
        return labels.get(self, "")


CLEAR, AMBIGUOUS_SHADOW, SATURATED, FILL, MASKED, SNOW, SHADOW, CIRRUS, CLOUD = MaskReason


class QualityEncoding(NamedTuple):
    """The format of one type of quality band."""

    name: str  # For the log
    decode: Callable[[Array], Array]  # From (bands, rows, columns) flags to a (rows, columns) `MaskReason` as uint8
    band_count: int = 1  # The number of leading bands that `decode` needs
    is_buffered: bool = True  # False for a plain mask, which is applied exactly as its author drew it
    flags_cloud: bool = True


class BitField(NamedTuple):
    """The condition that some adjacent bits hold `value`."""

    first_bit: int
    bit_count: int
    value: int


def _decode_by_table(table: Array, flags: Array) -> Array:
    """Look up the first band's flags in a table of reasons."""
    codes = flags[0]
    if flags.dtype.kind not in "iu":
        codes = np.nan_to_num(codes).clip(0, len(table)).astype(np.intp)
    return table.take(codes, mode="clip")


def _decode_scl(table: Array, flags: Array) -> Array:
    """Decode scene classes from their codes, or from the nearest colour of their palette.

    The Copernicus Browser exports them as RGB, in 8 bits, 16 bits or fractions.
    """
    if len(flags) < 3:
        return _decode_by_table(table, flags)
    to_8_bit = {"uint8": 1, "uint16": 1 / 257}.get(flags.dtype.name, 255)
    colours = flags[:3] * np.float32(to_8_bit)
    palette = np.frombuffer(bytes.fromhex(_SCL_PALETTE), np.uint8).reshape(-1, 3, 1, 1)
    distances = [np.abs(colours - colour).sum(axis=0) for colour in palette]
    return table[np.argmin(distances, axis=0)]


def _decode_by_band(reasons: Sequence[MaskReason], flags: Array) -> Array:
    """Decode one band for each reason, which is non-zero where it applies. Zero in a CLEAR band means FILL."""
    decoded = [(band == 0) * FILL if reason == CLEAR else (band > 0) * reason for band, reason in zip(flags, reasons)]
    return np.max(decoded, axis=0).astype(np.uint8)


def _decode_data_mask(flags: Array) -> Array:
    return (flags[0] == 0) * np.uint8(FILL)


def _decode_binary_mask(flags: Array) -> Array:
    return (flags[0] != 0) * np.uint8(MASKED)


def _class_encoding(
    name: str, reasons: dict[int, MaskReason], decode: Callable[[Array, Array], Array] = _decode_by_table
) -> QualityEncoding:
    """Return the encoding of a band of class codes. Codes that are not listed are clear."""
    table = np.zeros(2**16, np.uint8)
    table[list(reasons)] = list(reasons.values())
    return QualityEncoding(name, partial(decode, table))


def _bit_encoding(name: str, reasons: Mapping[int | BitField, MaskReason], fill: Sequence[int] = ()) -> QualityEncoding:
    """Return the encoding of a band of bit flags.

    A reason's key is the number of the bit that sets it, or a `BitField`. `fill` lists whole values that mean FILL.
    """
    codes = np.arange(2**16)
    table = np.zeros(2**16, np.uint8)
    for key, reason in reasons.items():
        field = key if isinstance(key, BitField) else BitField(key, 1, 1)
        applies = (codes >> field.first_bit) & (2**field.bit_count - 1) == field.value
        table[applies] = np.maximum(table[applies], np.uint8(reason))
    table[list(fill)] = FILL
    return QualityEncoding(name, partial(_decode_by_table, table))


BINARY_MASK = QualityEncoding("", _decode_binary_mask, is_buffered=False)

# Sentinel-2. SCL's classes 2 (dark areas) and 7 (unclassified) are not masked.
SCL = _class_encoding(
    "SCL", {0: FILL, 1: SATURATED, 3: AMBIGUOUS_SHADOW, 8: CLOUD, 9: CLOUD, 10: CIRRUS, 11: SNOW}, _decode_scl
)
QA60 = _bit_encoding("QA60", {10: CLOUD, 11: CIRRUS})
MSK_CLASSI = QualityEncoding("MSK_CLASSI", partial(_decode_by_band, (CLOUD, CIRRUS, SNOW)), 3)
MSK_CLOUDS = MSK_CLASSI._replace(name="MSK_CLOUDS")  # Its polygons, rasterised like those bands
OPAQUE_CLOUDS = _class_encoding("opaque clouds", {1: CLOUD})
CIRRUS_CLOUDS = _class_encoding("cirrus clouds", {1: CIRRUS})
DATA_MASK = QualityEncoding("dataMask", _decode_data_mask, flags_cloud=False)  # From Sentinel Hub

# Landsat and HLS
QA_PIXEL = _bit_encoding("QA_PIXEL", {0: FILL, 1: CLOUD, 2: CIRRUS, 3: CLOUD, 4: SHADOW, 5: SNOW})
PIXEL_QA = _bit_encoding("pixel_qa", {0: FILL, 3: SHADOW, 4: SNOW, 5: CLOUD})  # Collection 1
HLS_FMASK = _bit_encoding("Fmask (HLS)", {0: CIRRUS, 1: CLOUD, 2: CLOUD, 3: SHADOW, 4: SNOW}, fill=[255])
FMASK = _class_encoding("Fmask (0 land, 1 water)", {2: SHADOW, 3: SNOW, 4: CLOUD, 255: FILL})
PYTHON_FMASK = _class_encoding("Fmask (1 land, 5 water)", {0: FILL, 2: CLOUD, 3: SHADOW, 4: SNOW})

# Planet. Its two bands for haze count as cirrus.
UDM2 = QualityEncoding("UDM2", partial(_decode_by_band, (CLEAR, SNOW, SHADOW, CIRRUS, CIRRUS, CLOUD)), 6)

# THEIA's products, from the MAJA processor
MAJA_CLOUDS = _bit_encoding("CLM", {0: SHADOW, 1: CLOUD, 7: CIRRUS})  # Bit 0 is set for any cloud or shadow.
MAJA_GEOPHYSICAL = _bit_encoding("MG2", {1: CLOUD, 2: SNOW, 3: SHADOW})
MAJA_EDGE = _class_encoding("EDG", {1: FILL})._replace(flags_cloud=False)
MAJA_SYNTHESIS = _class_encoding("FLG", {0: FILL, 1: CLOUD, 2: SNOW})

# MODIS. The state's first two bits are 3 where cloudiness was not determined, which counts as clear.
MODIS_STATE = _bit_encoding(
    "MODIS state",
    {BitField(0, 2, 1): CLOUD, BitField(0, 2, 2): CLOUD, 2: SHADOW, 9: CIRRUS, 10: CLOUD, 12: SNOW, 15: SNOW},
    fill=[65535],
)
MODIS_RELIABILITY = _class_encoding("MODIS reliability", {2: SNOW, 3: CLOUD, 255: FILL})
MODIS_LAND_QUALITY = _class_encoding("MODLAND QA", {2: CLOUD, 3: FILL, 255: FILL})  # Bits 0 and 1 of the VI quality
MODIS_INDEX_QUALITY = _bit_encoding(
    "MODIS VI quality", {BitField(0, 2, 2): CLOUD, BitField(0, 2, 3): FILL, 14: SNOW, 15: SHADOW}, fill=[65535]
)

# Terrain-corrected radar. Layover and radar shadow count as FILL: unlike a cloud's shadow, they hide the ground wholly.
LAYOVER_SHADOW = _class_encoding("layover and shadow", dict.fromkeys((1, 2, 3, 255), FILL))  # OPERA
LS_MAP = _bit_encoding("layover and shadow", {2: FILL, 4: FILL})  # HyP3. Bit 0 only says that a pixel was tested.


# Those that may be recognised by their values alone, by name
DETECTABLE_ENCODINGS = {each.name: each for each in (SCL, QA_PIXEL, HLS_FMASK, FMASK, PYTHON_FMASK, UDM2)}


def radsat_encoding(band_codes: Sequence[str]) -> QualityEncoding:
    """Return the encoding of Landsat's QA_RADSAT that masks saturation in these bands only.

    Bits 9 and 11 mark dropped pixels and terrain occlusion, and are always masked.
    """
    saturation_bits: dict[int | BitField, MaskReason] = {
        int(code) - 1: SATURATED for code in band_codes if code in tuple("1234567")
    }
    return _bit_encoding("QA_RADSAT", {**saturation_bits, 9: FILL, 11: FILL})._replace(flags_cloud=False)
