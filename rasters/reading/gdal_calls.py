"""The settings of GDAL that a run needs. They hold for all of QGIS, so `host_settings` restores them.

Calling GDAL the same way whether or not the process has turned on its exceptions.
"""

from __future__ import annotations

import ctypes
import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache
from operator import methodcaller
from typing import Any, Callable

import numpy as np
from osgeo import _gdal, gdal

from ...core.base.host import change_once, changing_host_settings, host_settings
from ...core.base.jobs import check_cancelled
from ...core.base.messages import ChangeMapError, Diagnostic, redact, tr
from ...core.base.types import Array
from ...core.base.windows import Window

# Each applies unless the user has set that option.
_DEFAULT_OPTIONS = {
    "CPL_VSIL_GZIP_WRITE_PROPERTIES": "NO",  # Or GDAL writes a file beside a gzipped archive.
    "GDAL_HTTP_MAX_RETRY": "4",  # For each request that a busy server turns down
    "GDAL_HTTP_RETRY_DELAY": "0.25",  # In seconds. GDAL doubles it each time.
    "GDAL_HTTP_CONNECTTIMEOUT": "10",
    # A limit on a request's whole time would fail large blocks on slow lines, so only silence counts.
    "GDAL_HTTP_LOW_SPEED_TIME": "10",
    "GDAL_HTTP_LOW_SPEED_LIMIT": "1",
}
_CACHE_SHARE = 8  # GDAL's block cache gets an eighth of the memory budget. By default it is a twentieth of all memory.


@contextmanager
def gdal_environment(memory_mb: int | None = None) -> Iterator[None]:
    """Enclose any use of GDAL. Around a whole run, it also fits GDAL's block cache to the memory budget."""
    with host_settings():
        change_once(_set_defaults)
        if memory_mb is not None:
            _limit_cache(memory_mb // _CACHE_SHARE * 2**20)
        yield


def _set_defaults(undo: ExitStack) -> None:
    for name, value in _DEFAULT_OPTIONS.items():
        if gdal.GetConfigOption(name) is None:
            undo.callback(gdal.SetConfigOption, name, None)
            gdal.SetConfigOption(name, value)


def _limit_cache(size: int) -> None:
    with changing_host_settings() as undo:
        if size < gdal.GetCacheMax():
            undo.callback(gdal.SetCacheMax, gdal.GetCacheMax())
            gdal.SetCacheMax(size)


def set_credential(place: str, key: str, value: str) -> None:
    """Set an option for the paths that begin with `place`, until `borrowed_gdal` ends."""
    with changing_host_settings() as undo:
        usual = gdal.GetPathSpecificOption(place, key)
        if usual != value:
            is_general = usual == gdal.GetConfigOption(key)
            undo.callback(gdal.SetPathSpecificOption, place, key, None if is_general else usual)
            gdal.SetPathSpecificOption(place, key, value)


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
        self.reason = redact(reason)


def decode_text(value: str | bytes | None) -> str:
    """Text from a file. What is not UTF-8, GDAL hands over as bytes or as escapes; it is nearly always Western."""
    data = value if isinstance(value, bytes) else (value or "").encode("utf-8", "surrogateescape")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def read_crs(dataset: Any) -> str:
    """As WKT; empty if there is none."""
    return decode_text(dataset.GetProjection())


def call_gdal(problem: Diagnostic, call: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Call GDAL. If it fails, raise `problem` followed by GDAL's own reason."""
    failures: list[str] = []

    def collect(level: int, number: int, text: str) -> None:
        _log(level, number, text)
        if level >= gdal.CE_Failure or "Premature end" in text:  # A JPEG that is cut short would read as grey.
            failures.append(text)

    gdal.PushErrorHandler(collect)
    try:
        with gdal_environment():
            result = call(*arguments, **options)
    except RuntimeError as error:
        failures.append(str(error))
    except (UnicodeError, SystemError):  # GDAL's bindings stumble over a complaint that is not UTF-8.
        failures.append(decode_text(gdal.GetLastErrorMsg()))
    finally:
        gdal.PopErrorHandler()
    if failures:
        raise GdalError(problem, failures[0])
    return result


def open_dataset(
    path: str,
    problem: Diagnostic,
    options: Sequence[str] = (),
    flags: int = gdal.OF_RASTER,
    drivers: Sequence[str] = (),
) -> Any:
    """Open a dataset, by default for reading. Complaints about side matters, such as a sidecar, do not stop it."""
    if decode_text(path) != path:
        raise ChangeMapError(
            tr("The name '{0}' is not valid Unicode. Rename the file or folder.").format(decode_text(path)),
            "invalid-file-name",
        )
    check_cancelled()
    silence_hdf5()
    gdal.PushErrorHandler("CPLQuietErrorHandler" if current_gdal_log() is None else _log)
    try:
        only = {"allowed_drivers": list(drivers)} if drivers else {}
        # So an uncompressed GeoTIFF is read past GDAL's cache, and only in the rows that are needed.
        with thread_config_option("GTIFF_DIRECT_IO", "YES", os.path.isfile(path)):
            dataset = gdal.OpenEx(path, flags | gdal.OF_VERBOSE_ERROR, open_options=list(options), **only)
        reason = decode_text(gdal.GetLastErrorMsg())
    except (RuntimeError, UnicodeError):
        dataset, reason = None, decode_text(gdal.GetLastErrorMsg())
    finally:
        gdal.PopErrorHandler()
    if dataset is None:
        raise GdalError(problem, reason)
    return dataset


def load_layer_definition(layer: Any) -> None:
    """Make GDAL read a layer's fields now. GDAL 3.12 does so with a false error if the layer's name has an accent."""
    with suppress(GdalError):
        call_gdal(GDAL_FAILED, layer.GetLayerDefn)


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
def close_on_error(file: Any, close: Callable[[Any], None] = _CLOSE) -> Iterator[None]:
    """Close a file that was to be handed on, if an error prevents that."""
    try:
        yield
    except BaseException:
        close(file)
        raise


@contextmanager
def capture_gdal_log(log: list[str]) -> Iterator[None]:
    """Collect all that GDAL says on this thread."""
    _this_thread.log = log
    gdal.PushErrorHandler(_log)
    try:
        yield
    finally:
        gdal.PopErrorHandler()
        del _this_thread.log


def current_gdal_log() -> list[str] | None:
    """Return the list that this thread is `logging_to`, if any."""
    return getattr(_this_thread, "log", None)


def _log(level: int, number: int, text: str) -> None:
    if (log := current_gdal_log()) is not None:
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
def thread_config_option(name: str, value: str, is_wanted: bool = True) -> Iterator[None]:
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


def read_file_chunks(path: str, problem: Diagnostic) -> Iterator[bytes]:
    """A file, which may lie in an archive, in pieces."""
    file = call_gdal(problem, gdal.VSIFOpenL, path, "rb")
    if file is None:
        raise ChangeMapError(problem, problem.code)
    try:
        while piece := call_gdal(problem, gdal.VSIFReadL, 1, _PIECE_BYTES, file):
            check_cancelled()
            yield bytes(piece)
    finally:
        gdal.VSIFCloseL(file)


def numpy_dtype(band: Any) -> np.dtype[Any]:
    name = gdal.GetDataTypeName(band.DataType)
    has_own_type = hasattr(gdal, "GDT_Int8")  # From GDAL 3.7, which complains if it is asked for the tag
    if name == "Byte" and not has_own_type and band.GetMetadataItem("PIXELTYPE", "IMAGE_STRUCTURE") == "SIGNEDBYTE":
        return np.dtype("int8")
    return np.dtype({stored: ours for ours, stored in _TYPE_NAMES.items()}.get(name, "float32"))


def gdal_data_type(dtype: np.dtype[Any]) -> int:
    """Before GDAL 3.7, signed bytes travel as plain bytes."""
    return int(gdal.GetDataTypeByName(_TYPE_NAMES[dtype.name]) or gdal.GDT_Byte)


# Plain buffers spare us GDAL's numpy extension, which is often built for another numpy than the installed one.
def read_array(source: Any, window: Window, dtype: np.dtype[Any], problem: Diagnostic, **options: Any) -> Array:
    """Read a window of a dataset or a band as (bands, rows, columns)."""
    check_cancelled()
    rows, columns = window.shape
    data = call_gdal(
        problem, source.ReadRaster, window.left, window.top, columns, rows, buf_type=gdal_data_type(dtype), **options
    )
    if data is None:
        raise GdalError(problem)
    return np.frombuffer(data if isinstance(data, bytearray) else bytearray(data), dtype).reshape(-1, rows, columns)


def write_array(dataset: Any, window: Window, values: Array, problem: Diagnostic) -> None:
    rows, columns = window.shape
    where = window.left, window.top, columns, rows
    call_gdal(problem, dataset.WriteRaster, *where, values.tobytes(), buf_type=gdal_data_type(values.dtype))
