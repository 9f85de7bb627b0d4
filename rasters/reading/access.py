"""Calling GDAL the same way whether or not the process has turned on its exceptions."""

from __future__ import annotations

import ctypes
import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache
from operator import methodcaller
from typing import Any, Callable

import numpy as np
from osgeo import _gdal, gdal, ogr

from ...core.base.jobs import check_cancelled
from ...core.base.messages import ChangeMapError, Diagnostic, tr
from ...core.base.redaction import redacted
from ...core.base.scene import Array, Window
from .settings import borrowed_gdal

GDAL_FAILED = Diagnostic("", "gdal-error")  # The problem of a call whose caller handles any failure itself
_CLOSE = methodcaller("close")
_PIECE_BYTES = 2**22
_HAS_THREAD_OPTIONS = hasattr(gdal, "GetThreadLocalConfigOption")  # GDAL 3.2 has not.
_TYPE_NAMES = {
    "uint8": "Byte", "int8": "Int8", "uint16": "UInt16", "int16": "Int16", "uint32": "UInt32", "int32": "Int32",
    "uint64": "UInt64", "int64": "Int64", "float32": "Float32", "float64": "Float64",
}  # fmt: skip

_this_thread = threading.local()


class GdalError(ChangeMapError):
    """A call to GDAL failed, for the `reason` that GDAL gives. It takes its text and code from `problem`."""

    def __init__(self, problem: Diagnostic, reason: str = "") -> None:
        super().__init__(f"{problem} (GDAL: {reason.strip()})" if reason else problem, problem.code)
        self.reason = redacted(reason)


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


def checked(problem: Diagnostic, call: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Call GDAL. If it fails, raise `problem` followed by GDAL's own reason."""
    failures: list[str] = []

    def collect(level: int, number: int, text: str) -> None:
        _log(level, number, text)
        if level >= gdal.CE_Failure or "Premature end" in text:  # A JPEG that is cut short would read as grey.
            failures.append(text)

    gdal.PushErrorHandler(collect)
    try:
        with borrowed_gdal():
            result = call(*arguments, **options)
    except RuntimeError as error:
        failures.append(str(error))
    except (UnicodeError, SystemError):  # GDAL's bindings stumble over a complaint that is not UTF-8.
        failures.append(as_text(gdal.GetLastErrorMsg()))
    finally:
        gdal.PopErrorHandler()
    if failures:
        raise GdalError(problem, failures[0])
    return result


def open_dataset(
    path: str, problem: Diagnostic, options: Sequence[str] = (), kind: int = gdal.OF_RASTER, drivers: Sequence[str] = ()
) -> Any:
    """Open a dataset, by default for reading. Complaints about side matters, such as a sidecar, do not stop it."""
    if as_text(path) != path:
        raise ChangeMapError(
            tr("The name '{0}' is not valid Unicode. Rename the file or folder.").format(as_text(path)),
            "invalid-file-name",
        )
    check_cancelled()
    silence_hdf5()
    gdal.PushErrorHandler("CPLQuietErrorHandler" if current_log() is None else _log)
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
        raise GdalError(problem, reason)
    return dataset


def read_definition(layer: Any) -> None:
    """Make GDAL read a layer's fields now. GDAL 3.12 does so with a false error if the layer's name has an accent."""
    with suppress(GdalError):
        checked(GDAL_FAILED, layer.GetLayerDefn)


def close_dataset(dataset: Any) -> None:
    """Close a dataset now. Else that waits until nothing refers to it, and a traceback refers to every local."""
    if hasattr(dataset, "Close"):  # From GDAL 3.8
        dataset.Close()
    else:
        dataset.__swig_destroy__(dataset)
    vars(dataset).pop("sources", None)  # The datasets behind a virtual one


@contextmanager
def closing_dataset(dataset: Any) -> Iterator[Any]:
    try:
        yield dataset
    finally:
        close_dataset(dataset)


@contextmanager
def closed_on_error(file: Any, close: Callable[[Any], None] = _CLOSE) -> Iterator[None]:
    """Close a file that was to be handed on, if an error prevents that."""
    try:
        yield
    except BaseException:
        close(file)
        raise


@contextmanager
def logging_to(log: list[str]) -> Iterator[None]:
    """Collect all that GDAL says on this thread."""
    _this_thread.log = log
    gdal.PushErrorHandler(_log)
    try:
        yield
    finally:
        gdal.PopErrorHandler()
        del _this_thread.log


def current_log() -> list[str] | None:
    """Return the list that this thread is `logging_to`, if any."""
    return getattr(_this_thread, "log", None)


def _log(level: int, number: int, text: str) -> None:
    if (log := current_log()) is not None:
        log.append(text)


def silence_hdf5() -> None:
    """Stop HDF5 from printing a trace on this thread for each attribute that NetCDF looks for in vain.

    NetCDF turns that off only on the thread that first uses it, and GDAL offers no way to do so.
    """
    if not hasattr(_this_thread, "is_hdf5_silent") and (library := _thread_safe_hdf5()):
        _this_thread.is_hdf5_silent = True
        library.H5Eset_auto2(ctypes.c_int64(0), None, None)  # No handler for the default error stack


@lru_cache
def _thread_safe_hdf5() -> Any:
    """Return GDAL's HDF5 library if that keeps its settings for each thread, and else None."""
    library = ctypes.CDLL(_gdal.__file__)
    is_thread_safe = ctypes.c_uint(0)
    if hasattr(library, "H5is_library_threadsafe"):
        library.H5is_library_threadsafe(ctypes.byref(is_thread_safe))
    return library if is_thread_safe else None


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


def read_bytes(path: str, problem: Diagnostic) -> Iterator[bytes]:
    """A file, which may lie in an archive, in pieces."""
    file = checked(problem, gdal.VSIFOpenL, path, "rb")
    if file is None:
        raise ChangeMapError(problem, problem.code)
    try:
        while piece := checked(problem, gdal.VSIFReadL, 1, _PIECE_BYTES, file):
            check_cancelled()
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
def read_array(source: Any, window: Window, dtype: np.dtype[Any], problem: Diagnostic, **options: Any) -> Array:
    """Read a window of a dataset or a band as (bands, rows, columns)."""
    check_cancelled()
    rows, columns = window.shape
    data = checked(
        problem, source.ReadRaster, window.left, window.top, columns, rows, buf_type=gdal_type(dtype), **options
    )
    if data is None:
        raise GdalError(problem)
    return np.frombuffer(data if isinstance(data, bytearray) else bytearray(data), dtype).reshape(-1, rows, columns)


def write_array(dataset: Any, window: Window, values: Array, problem: Diagnostic) -> None:
    rows, columns = window.shape
    where = window.left, window.top, columns, rows
    checked(problem, dataset.WriteRaster, *where, values.tobytes(), buf_type=gdal_type(values.dtype))


def memory_layer(geometry_type: int) -> tuple[Any, Any]:
    """An empty vector layer, and the dataset that must outlive it."""
    driver = ogr.GetDriverByName("MEM") if int(gdal.VersionInfo()) >= 3110000 else ogr.GetDriverByName("Memory")
    dataset = driver.CreateDataSource("")
    return dataset, dataset.CreateLayer("shapes", None, geometry_type)
