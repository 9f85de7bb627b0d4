"""The quality layers that come with satellite images, decoded into the reason for leaving each pixel out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from enum import IntEnum
from functools import partial
from typing import Callable, NamedTuple

import numpy as np

from ..base.messages import tr
from ..base.types import Array


class MaskReason(IntEnum):
    """In rising precedence. Only SCL has DOUBTFUL_SHADOW: it also puts burns and floods in its shadow class."""

    CLEAR = 0
    AMBIGUOUS_SHADOW = 1
    SATURATED = 2
    FILL = 3
    MASKED = 4
    SNOW = 5
    SHADOW = 6
    CIRRUS = 7
    CLOUD = 8

    @property
    def label(self) -> str:
        names = "", "", tr("saturated"), tr("fill"), tr("not zero"), tr("snow"), tr("shadow"), tr("cirrus"), tr("cloud")
        return names[self]


class QualityEncoding(NamedTuple):
    """`decode` turns (bands, rows, columns) flags into reasons. It needs the first so many `bands` of the layer."""

    name: str
    decode: Callable[[Array], Array]
    band_count: int = 1


class BitField(NamedTuple):
    """One value of a few neighbouring bits."""

    first_bit: int
    bits: int
    value: int


def _lookup(table: Array, flags: Array) -> Array:
    whole = flags[0] if flags.dtype.kind in "iu" else np.nan_to_num(flags[0]).clip(0, len(table)).astype(np.intp)
    return table.take(whole, mode="clip")


def _by_code(
    name: str, reasons: dict[int, MaskReason], lookup: Callable[[Array, Array], Array] = _lookup
) -> QualityEncoding:
    table = np.zeros(2**16, np.uint8)
    table[list(reasons)] = list(reasons.values())
    return QualityEncoding(name, partial(lookup, table))


def _by_bit(name: str, reasons: Mapping[int | BitField, MaskReason], fill: Sequence[int] = ()) -> QualityEncoding:
    """Each reason holds where its bit is set, or its field has its value."""
    flags, fields = np.arange(2**16), [key if isinstance(key, BitField) else BitField(key, 1, 1) for key in reasons]
    holds = [flags >> field.first_bit & (2**field.bits - 1) == field.value for field in fields]
    table = np.max([where * reason for where, reason in zip(holds, reasons.values())], axis=0).astype(np.uint8)
    table[list(fill)] = MaskReason.FILL
    return QualityEncoding(name, partial(_lookup, table))


def _by_band(reasons: Sequence[MaskReason], flags: Array) -> Array:
    """A band for each reason, not zero where that holds. A CLEAR band is zero wherever a pixel is unusable."""
    planes = [(band > 0) * reason if reason else (band == 0) * MaskReason.FILL for band, reason in zip(flags, reasons)]
    return np.max(planes, axis=0).astype(np.uint8)


def _by_class_or_colour(table: Array, flags: Array) -> Array:
    """The Copernicus Browser paints the scene classes, in 8 bits, 16 bits or fractions."""
    if len(flags) < 3:
        return _lookup(table, flags)
    colours = flags[:3] * np.float32({"uint8": 1, "uint16": 1 / 257}.get(flags.dtype.name, 255))
    palette = np.frombuffer(bytes.fromhex(_SCL_COLOURS), np.uint8).reshape(-1, 3, 1, 1)
    distances = [np.abs(colours - colour).sum(axis=0) for colour in palette]
    return table[np.argmin(distances, axis=0)]


def _is_zero(flags: Array) -> Array:
    return (flags[0] == 0) * np.uint8(MaskReason.FILL)


def _not_zero(flags: Array) -> Array:
    return (flags[0] != 0) * np.uint8(MaskReason.MASKED)


CLEAR, AMBIGUOUS_SHADOW, SATURATED, FILL, _, SNOW, SHADOW, CIRRUS, CLOUD = MaskReason
BINARY_MASK = QualityEncoding("", _not_zero)
_SCL_COLOURS = "000000 ff0000 2f2f2f 643200 00a000 ffe65a 0000ff 808080 c0c0c0 ffffff 64c8ff ff96ff"
# Classes 2 (dark areas) and 7 (unclassified) stay in.
SCL = _by_code(
    "SCL", {0: FILL, 1: SATURATED, 3: AMBIGUOUS_SHADOW, 8: CLOUD, 9: CLOUD, 10: CIRRUS, 11: SNOW}, _by_class_or_colour
)
QA60 = _by_bit("QA60", {10: CLOUD, 11: CIRRUS})
MSK_CLASSI = QualityEncoding("MSK_CLASSI", partial(_by_band, (CLOUD, CIRRUS, SNOW)), 3)
QA_PIXEL = _by_bit("QA_PIXEL", {0: FILL, 1: CLOUD, 2: CIRRUS, 3: CLOUD, 4: SHADOW, 5: SNOW})
PIXEL_QA = _by_bit("pixel_qa", {0: FILL, 3: SHADOW, 4: SNOW, 5: CLOUD})  # Of Landsat's Collection 1
OPAQUE_CLOUDS, CIRRUS_CLOUDS = _by_code("opaque clouds", {1: CLOUD}), _by_code("cirrus clouds", {1: CIRRUS})
HLS_FMASK = _by_bit("Fmask (HLS)", {0: CIRRUS, 1: CLOUD, 2: CLOUD, 3: SHADOW, 4: SNOW}, fill=[255])
FMASK = _by_code("Fmask (0 land, 1 water)", {2: SHADOW, 3: SNOW, 4: CLOUD, 255: FILL})
PYTHON_FMASK = _by_code("Fmask (1 land, 5 water)", {0: FILL, 2: CLOUD, 3: SHADOW, 4: SNOW})
UDM2 = QualityEncoding(
    "UDM2", partial(_by_band, (CLEAR, SNOW, SHADOW, CIRRUS, CIRRUS, CLOUD)), 6
)  # Cirrus stands for haze.
DATA_MASK = QualityEncoding("dataMask", _is_zero)
MAJA_CLOUDS = _by_bit("CLM", {0: SHADOW, 1: CLOUD, 7: CIRRUS})  # Bit 0 is set for any cloud or shadow.
MAJA_GEOPHYSICAL = _by_bit("MG2", {1: CLOUD, 2: SNOW, 3: SHADOW})
MAJA_EDGE = _by_code("EDG", {1: FILL})
MAJA_SYNTHESIS = _by_code("FLG", {0: FILL, 1: CLOUD, 2: SNOW})
# Its first two bits are 3 where the sky was not judged, which counts as clear.
MODIS_STATE = _by_bit(
    "MODIS state",
    {BitField(0, 2, 1): CLOUD, BitField(0, 2, 2): CLOUD, 2: SHADOW, 9: CIRRUS, 10: CLOUD, 12: SNOW, 15: SNOW},
    fill=[65535],
)
MODIS_RELIABILITY = _by_code("MODIS reliability", {2: SNOW, 3: CLOUD, 255: FILL})
MODIS_INDEX_QUALITY = _by_bit(
    "MODIS VI quality", {BitField(0, 2, 2): CLOUD, BitField(0, 2, 3): FILL, 14: SNOW, 15: SHADOW}, fill=[65535]
)


def radsat_encoding(band_codes: Sequence[str]) -> QualityEncoding:
    """Landsat's QA_RADSAT, for the compared bands. Bits 9 and 11 mark dropped pixels and ground hidden by terrain."""
    bits: dict[int | BitField, MaskReason] = {
        int(code) - 1: SATURATED for code in band_codes if code in tuple("1234567")
    }
    return _by_bit("QA_RADSAT", {**bits, 9: FILL, 11: FILL})
