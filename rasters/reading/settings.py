"""The settings of GDAL that a run needs. They hold for all of QGIS, so `host_settings` restores them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from osgeo import gdal

from ...core.base.host import change_once, changing, host_settings

# Each applies unless the user has set that option.
_DEFAULTS = {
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
def borrowed_gdal(memory_mb: int | None = None) -> Iterator[None]:
    """Enclose any use of GDAL. Around a whole run, it also fits GDAL's block cache to the memory budget."""
    with host_settings():
        change_once(_set_defaults)
        if memory_mb is not None:
            _limit_cache(memory_mb // _CACHE_SHARE * 2**20)
        yield


def _set_defaults(undo: ExitStack) -> None:
    for name, value in _DEFAULTS.items():
        if gdal.GetConfigOption(name) is None:
            undo.callback(gdal.SetConfigOption, name, None)
            gdal.SetConfigOption(name, value)


def _limit_cache(size: int) -> None:
    with changing() as undo:
        if size < gdal.GetCacheMax():
            undo.callback(gdal.SetCacheMax, gdal.GetCacheMax())
            gdal.SetCacheMax(size)


def set_credential(place: str, key: str, value: str) -> None:
    """Set an option for the paths that begin with `place`, until `borrowed_gdal` ends."""
    with changing() as undo:
        usual = gdal.GetPathSpecificOption(place, key)
        if usual != value:
            is_general = usual == gdal.GetConfigOption(key)
            undo.callback(gdal.SetPathSpecificOption, place, key, None if is_general else usual)
            gdal.SetPathSpecificOption(place, key, value)
