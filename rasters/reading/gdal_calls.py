"""Wraps GDAL so that it behaves the same in every version, and whether or not the process has enabled its exceptions.

GDAL's exception mode belongs to the host program and is never changed. Its options and block cache also serve all of
QGIS, so they are changed only inside `gdal_environment`, which restores them.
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

GDAL_FAILED = Diagnostic("", "gdal-error")  # The `problem` to pass when the caller handles any failure itself

# Each applies unless the user has set that option.
_DEFAULT_OPTIONS = {
    "CPL_VSIL_GZIP_WRITE_PROPERTIES": "NO",  # Otherwise GDAL writes a file beside a gzipped archive.
    "GDAL_HTTP_MAX_RETRY": "4",  # For each request that a busy server rejects
    "GDAL_HTTP_RETRY_DELAY": "0.25",  # In seconds. GDAL doubles it each time.
    "GDAL_HTTP_CONNECTTIMEOUT": "10",
    # A limit on a request's total time would fail large blocks on slow lines, so only a stalled transfer times out.
    "GDAL_HTTP_LOW_SPEED_TIME": "10",
    "GDAL_HTTP_LOW_SPEED_LIMIT": "1",
}
_CACHE_DIVISOR = 8  # GDAL's block cache gets an eighth of the memory budget. Its default is a twentieth of all memory.
_CHUNK_BYTES = 2**22
_CLOSE = methodcaller("close")
_HAS_THREAD_OPTIONS = hasattr(gdal, "GetThreadLocalConfigOption")  # GDAL 3.2 lacks them.
_GDAL_TYPE_NAMES = {
    "uint8": "Byte", "int8": "Int8", "uint16": "UInt16", "int16": "Int16", "uint32": "UInt32", "int32": "Int32",
    "uint64": "UInt64", "int64": "Int64", "float32": "Float32", "float64": "Float64",
}  # fmt: skip
_NUMPY_TYPE_NAMES = {gdal_name: numpy_name for numpy_name, gdal_name in _GDAL_TYPE_NAMES.items()}

_thread_local = threading.local()


class GdalError(ChangeMapError):
    """A call to GDAL failed. The text and code come from `problem`, and `reason` is GDAL's own message."""

    def __init__(self, problem: Diagnostic, reason: str = "") -> None:
        super().__init__(f"{problem} (GDAL: {reason.strip()})" if reason else problem, problem.code)
        self.reason = redact(reason)


def call_gdal(problem: Diagnostic, call: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Call a GDAL function. If it fails, raise a `GdalError` with `problem` followed by GDAL's own reason."""
    failures: list[str] = []

    def collect(level: int, number: int, text: str) -> None:
        _log_handler(level, number, text)
        if level >= gdal.CE_Failure or "Premature end" in text:  # A truncated JPEG only warns, and reads as grey.
            failures.append(text)

    gdal.PushErrorHandler(collect)
    try:
        with gdal_environment():
            result = call(*arguments, **options)
    except RuntimeError as error:
        failures.append(str(error))
    except (UnicodeError, SystemError):  # GDAL's bindings raise these for an error message that is not UTF-8.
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
    """Open a dataset, by default as a read-only raster, or raise `problem`.

    Errors that do not prevent opening, such as one about a sidecar file, are ignored. If `drivers` are given, no others
    are tried.
    """
    if decode_text(path) != path:
        text = tr("The name '{0}' is not valid Unicode. Rename the file or folder.")
        raise ChangeMapError(text.format(decode_text(path)), "invalid-file-name")
    check_cancelled()
    silence_hdf5()
    gdal.PushErrorHandler("CPLQuietErrorHandler" if current_gdal_log() is None else _log_handler)
    try:
        restriction = {"allowed_drivers": list(drivers)} if drivers else {}
        # Direct I/O reads an uncompressed GeoTIFF without GDAL's block cache, and only in the rows that are needed.
        with thread_config_option("GTIFF_DIRECT_IO", "YES", enabled=os.path.isfile(path)):
            dataset = gdal.OpenEx(path, flags | gdal.OF_VERBOSE_ERROR, open_options=list(options), **restriction)
        reason = decode_text(gdal.GetLastErrorMsg())
    except (RuntimeError, UnicodeError):
        dataset = None
        reason = decode_text(gdal.GetLastErrorMsg())
    finally:
        gdal.PopErrorHandler()
    if dataset is None:
        raise GdalError(problem, reason)
    return dataset


def close_dataset(dataset: Any) -> None:
    """Close a dataset now. GDAL would wait until nothing refers to it, and a traceback refers to every local."""
    if hasattr(dataset, "Close"):  # From GDAL 3.8
        try:
            dataset.Close()
        except RuntimeError:
            if getattr(dataset, "this", None) is not None:  # GDAL 3.10 would then free the dataset again, and crash.
                dataset.thisown = False
                dataset.this = None
            raise
    else:
        dataset.__swig_destroy__(dataset)
    vars(dataset).pop("sources", None)  # Release the datasets that `Source.open` keeps alive behind a warped VRT.


@contextmanager
def closing_dataset(dataset: Any) -> Iterator[Any]:
    """Close a dataset at the end of the `with` block, like `contextlib.closing`."""
    try:
        yield dataset
    finally:
        close_dataset(dataset)


@contextmanager
def close_on_error(file: Any, close: Callable[[Any], None] = _CLOSE) -> Iterator[None]:
    """Close a file if the `with` block raises, and otherwise leave it open to be handed on."""
    try:
        yield
    except BaseException:
        close(file)
        raise


def load_layer_definition(layer: Any) -> None:
    """Make GDAL read a layer's fields now, ignoring the false error of GDAL 3.12 for a name with an accent."""
    with suppress(GdalError):
        call_gdal(GDAL_FAILED, layer.GetLayerDefn)


# Pixels travel as plain buffers, because GDAL's numpy extension is often built for another numpy than is installed.


def list_bands(dataset: Any) -> list[Any]:
    """Return all bands of a dataset."""
    return [dataset.GetRasterBand(number) for number in range(1, dataset.RasterCount + 1)]


def read_array(source: Any, window: Window, dtype: np.dtype[Any], problem: Diagnostic, **options: Any) -> Array:
    """Read a window of a dataset or a band into a writable (bands, rows, columns) array."""
    check_cancelled()
    rows, columns = window.shape
    rectangle = window.left, window.top, columns, rows
    data = call_gdal(problem, source.ReadRaster, *rectangle, buf_type=gdal_data_type(dtype), **options)
    if data is None:
        raise GdalError(problem)
    buffer = data if isinstance(data, bytearray) else bytearray(data)
    return np.frombuffer(buffer, dtype).reshape(-1, rows, columns)


def write_array(dataset: Any, window: Window, values: Array, problem: Diagnostic) -> None:
    """Write (bands, rows, columns) values into a window of a dataset."""
    rows, columns = window.shape
    rectangle = window.left, window.top, columns, rows
    call_gdal(problem, dataset.WriteRaster, *rectangle, values.tobytes(), buf_type=gdal_data_type(values.dtype))


def numpy_dtype(band: Any) -> np.dtype[Any]:
    """Return the numpy type of a GDAL band, or float32 for a type that has no counterpart here."""
    name = gdal.GetDataTypeName(band.DataType)
    has_int8 = hasattr(gdal, "GDT_Int8")  # From GDAL 3.7, which complains if it is asked for the PIXELTYPE tag
    if name == "Byte" and not has_int8 and band.GetMetadataItem("PIXELTYPE", "IMAGE_STRUCTURE") == "SIGNEDBYTE":
        return np.dtype("int8")
    return np.dtype(_NUMPY_TYPE_NAMES.get(name, "float32"))


def gdal_data_type(dtype: np.dtype[Any]) -> int:
    """Return GDAL's code for a numpy type. Before GDAL 3.7, signed bytes are passed as plain bytes."""
    return int(gdal.GetDataTypeByName(_GDAL_TYPE_NAMES[dtype.name]) or gdal.GDT_Byte)


def read_file_chunks(path: str, problem: Diagnostic) -> Iterator[bytes]:
    """Yield a file's bytes in chunks. GDAL's virtual file system reads it, so it may lie in an archive."""
    file = call_gdal(problem, gdal.VSIFOpenL, path, "rb")
    if file is None:
        raise ChangeMapError(problem, problem.code)
    try:
        while chunk := call_gdal(problem, gdal.VSIFReadL, 1, _CHUNK_BYTES, file):
            check_cancelled()
            yield bytes(chunk)
    finally:
        gdal.VSIFCloseL(file)


def decode_text(value: str | bytes | None) -> str:
    """Decode text from GDAL, which hands over anything but UTF-8 as bytes or surrogate escapes.

    Such text is nearly always Western, so it is read as Windows-1252.
    """
    data = value if isinstance(value, bytes) else (value or "").encode("utf-8", "surrogateescape")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def read_crs(dataset: Any) -> str:
    """Return a dataset's CRS as WKT, or an empty string if it has none."""
    return decode_text(dataset.GetProjection())


@contextmanager
def gdal_environment(memory_mb: int | None = None) -> Iterator[None]:
    """Apply ChangeMap's default GDAL options within the `with` block. It must enclose any use of GDAL.

    Around a whole run, pass the memory budget, to which GDAL's block cache is then fitted.
    """
    with host_settings():
        change_once(_set_default_options)
        if memory_mb is not None:
            _limit_cache(memory_mb // _CACHE_DIVISOR * 2**20)
        yield


def _set_default_options(undo: ExitStack) -> None:
    for name, value in _DEFAULT_OPTIONS.items():
        if gdal.GetConfigOption(name) is None:
            undo.callback(gdal.SetConfigOption, name, None)
            gdal.SetConfigOption(name, value)


def _limit_cache(max_bytes: int) -> None:
    with changing_host_settings() as undo:
        if max_bytes < gdal.GetCacheMax():
            undo.callback(gdal.SetCacheMax, gdal.GetCacheMax())
            gdal.SetCacheMax(max_bytes)


def set_credential(path_prefix: str, key: str, value: str) -> None:
    """Set a GDAL option for the paths that begin with a prefix, until `gdal_environment` ends."""
    with changing_host_settings() as undo:
        previous = gdal.GetPathSpecificOption(path_prefix, key)
        if previous != value:
            was_global = previous == gdal.GetConfigOption(key)
            undo.callback(gdal.SetPathSpecificOption, path_prefix, key, None if was_global else previous)
            gdal.SetPathSpecificOption(path_prefix, key, value)


@contextmanager
def thread_config_option(name: str, value: str, enabled: bool = True) -> Iterator[None]:
    """Set a GDAL option for this thread alone within the `with` block, if this version of GDAL can."""
    if not (enabled and _HAS_THREAD_OPTIONS):
        yield
        return
    previous = gdal.GetThreadLocalConfigOption(name)
    gdal.SetThreadLocalConfigOption(name, value)
    try:
        yield
    finally:
        gdal.SetThreadLocalConfigOption(name, previous)


@contextmanager
def capture_gdal_log(log: list[str]) -> Iterator[None]:
    """Append all of GDAL's messages on this thread to `log`, instead of printing them."""
    _thread_local.log = log
    gdal.PushErrorHandler(_log_handler)
    try:
        yield
    finally:
        gdal.PopErrorHandler()
        del _thread_local.log


def current_gdal_log() -> list[str] | None:
    """Return the list that `capture_gdal_log` is filling on this thread, if any."""
    return getattr(_thread_local, "log", None)


def _log_handler(level: int, number: int, text: str) -> None:
    log = current_gdal_log()
    if log is not None:
        log.append(text)


def silence_hdf5() -> None:
    """Stop HDF5 from printing a trace on this thread for each attribute that NetCDF looks for in vain.

    NetCDF turns that off only on the thread that first uses it, and GDAL has no function for it.
    """
    if hasattr(_thread_local, "is_hdf5_silent"):
        return
    if library := _load_thread_safe_hdf5():
        _thread_local.is_hdf5_silent = True
        library.H5Eset_auto2(ctypes.c_int64(0), None, None)  # No handler for the default error stack


@lru_cache
def _load_thread_safe_hdf5() -> Any:
    """Return GDAL's HDF5 library if that keeps its settings for each thread, and otherwise None."""
    library = ctypes.CDLL(_gdal.__file__)
    is_thread_safe = ctypes.c_uint(0)
    if hasattr(library, "H5is_library_threadsafe"):
        library.H5is_library_threadsafe(ctypes.byref(is_thread_safe))
    return library if is_thread_safe else None
