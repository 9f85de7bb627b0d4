"""Calling GDAL the same way whether or not the process has turned on its exceptions."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Callable

import numpy as np
from osgeo import gdal, ogr

from ...core.base.messages import ChangeMapError, tr
from ...core.base.scene import Array, Window

_PIECE_BYTES = 2**22
_HAS_THREAD_OPTIONS = hasattr(gdal, "GetThreadLocalConfigOption")  # GDAL 3.2 has not.
_TYPE_NAMES = {
    "uint8": "Byte", "int8": "Int8", "uint16": "UInt16", "int16": "Int16", "uint32": "UInt32", "int32": "Int32",
    "uint64": "UInt64", "int64": "Int64", "float32": "Float32", "float64": "Float64",
}  # fmt: skip


def as_text(value: str | bytes | None) -> str:
    """Text from a file. What is not UTF-8, GDAL hands over as bytes or as escapes; it is nearly always Western."""
    data = value if isinstance(value, bytes) else (value or "").encode("utf-8", "surrogateescape")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def crs_of(dataset: Any) -> str:
    """As WKT; empty if there is none."""
    return as_text(dataset.GetProjection())


def checked(problem: str, call: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Call GDAL. If it fails, raise `problem` followed by GDAL's own reason."""
    failures: list[str] = []

    def collect(level: int, _: int, text: str) -> None:
        if level >= gdal.CE_Failure or "Premature end" in text:  # A JPEG that is cut short would read as grey.
            failures.append(text)

    gdal.PushErrorHandler(collect)
    try:
        result = call(*arguments, **options)
    except RuntimeError as error:
        failures.append(str(error))
    except (UnicodeError, SystemError):  # GDAL's bindings stumble over a complaint that is not UTF-8.
        failures.append(as_text(gdal.GetLastErrorMsg()))
    finally:
        gdal.PopErrorHandler()
    if failures:
        raise ChangeMapError(f"{problem} (GDAL: {failures[0].strip()})")
    return result


def open_dataset(
    path: str, problem: str, options: Sequence[str] = (), kind: int = gdal.OF_RASTER, drivers: Sequence[str] = ()
) -> Any:
    """Open for reading. Complaints about side matters, such as a damaged sidecar, are no reason to stop."""
    if as_text(path) != path:
        raise ChangeMapError(
            tr("The name '{0}' is not valid Unicode. Rename the file or folder.").format(as_text(path))
        )
    gdal.PushErrorHandler("CPLQuietErrorHandler")
    try:
        only = {"allowed_drivers": list(drivers)} if drivers else {}
        # So an uncompressed GeoTIFF is read past GDAL's cache, and only in the rows that are needed.
        with thread_option("GTIFF_DIRECT_IO", "YES", os.path.isfile(path)):
            dataset = gdal.OpenEx(path, kind | gdal.OF_VERBOSE_ERROR, open_options=list(options), **only)
        reason = as_text(gdal.GetLastErrorMsg())
    except (RuntimeError, UnicodeError):
        dataset, reason = None, as_text(gdal.GetLastErrorMsg())
    finally:
        gdal.PopErrorHandler()
    if dataset is None:
        raise ChangeMapError(f"{problem} (GDAL: {reason.strip()})")
    return dataset


@contextmanager
def thread_option(name: str, value: str, is_wanted: bool = True) -> Iterator[None]:
    """Sets one of GDAL's options for this thread alone, where GDAL allows that."""
    if not (is_wanted and _HAS_THREAD_OPTIONS):
        yield
        return
    usual = gdal.GetThreadLocalConfigOption(name)
    gdal.SetThreadLocalConfigOption(name, value)
    try:
        yield
    finally:
        gdal.SetThreadLocalConfigOption(name, usual)


def read_bytes(path: str, problem: str) -> Iterator[bytes]:
    """A file, which may lie in an archive, in pieces."""
    file = checked(problem, gdal.VSIFOpenL, path, "rb")
    if file is None:
        raise ChangeMapError(problem)
    try:
        while piece := checked(problem, gdal.VSIFReadL, 1, _PIECE_BYTES, file):
            yield bytes(piece)
    finally:
        gdal.VSIFCloseL(file)


def numpy_type(band: Any) -> np.dtype[Any]:
    name = gdal.GetDataTypeName(band.DataType)
    has_own_type = hasattr(gdal, "GDT_Int8")  # From GDAL 3.7, which complains if it is asked for the tag
    if name == "Byte" and not has_own_type and band.GetMetadataItem("PIXELTYPE", "IMAGE_STRUCTURE") == "SIGNEDBYTE":
        return np.dtype("int8")
    return np.dtype({stored: ours for ours, stored in _TYPE_NAMES.items()}.get(name, "float32"))


def gdal_type(dtype: np.dtype[Any]) -> int:
    """Before GDAL 3.7, signed bytes travel as plain bytes."""
    return int(gdal.GetDataTypeByName(_TYPE_NAMES[dtype.name]) or gdal.GDT_Byte)


# Plain buffers spare us GDAL's numpy extension, which is often built for another numpy than the installed one.
def read_array(source: Any, window: Window, dtype: np.dtype[Any], problem: str, **options: Any) -> Array:
    """Read a window of a dataset or a band as (bands, rows, columns)."""
    rows, columns = window.shape
    data = checked(
        problem, source.ReadRaster, window.left, window.top, columns, rows, buf_type=gdal_type(dtype), **options
    )
    if data is None:
        raise ChangeMapError(problem)
    return np.frombuffer(data if isinstance(data, bytearray) else bytearray(data), dtype).reshape(-1, rows, columns)


def write_array(dataset: Any, window: Window, values: Array, problem: str) -> None:
    rows, columns = window.shape
    where = window.left, window.top, columns, rows
    checked(problem, dataset.WriteRaster, *where, values.tobytes(), buf_type=gdal_type(values.dtype))


def memory_layer(geometry_type: int) -> tuple[Any, Any]:
    """An empty vector layer, and the dataset that must outlive it."""
    driver = ogr.GetDriverByName("MEM") if int(gdal.VersionInfo()) >= 3110000 else ogr.GetDriverByName("Memory")
    dataset = driver.CreateDataSource("")
    return dataset, dataset.CreateLayer("shapes", None, geometry_type)
