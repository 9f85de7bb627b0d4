"""Reading from a server: trying again with exponential back-off, giving up in time, and naming the true cause.

GDAL itself repeats a request that a busy server turns down. It does not repeat one whose connection breaks or stalls,
it cannot be cancelled while it waits, and it reports most failures as a damaged or missing file.
"""

from __future__ import annotations

import os
import re
import threading
import time
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from typing import Callable, NamedTuple, TypeVar

from osgeo import gdal

from ...core.base.jobs import POLL_SECONDS, LargeStackPool, check_cancelled, wait_unless_cancelled
from ...core.base.messages import ChangeMapError, Diagnostic, tr
from .gdal_calls import GDAL_FAILED, GdalError, call_gdal, capture_gdal_log, current_gdal_log, thread_config_option

Result = TypeVar("Result")

RETRY_DELAYS_SECONDS = (0.5, 1, 2, 4)  # Seconds between attempts
MAX_RETRY_SECONDS = 30  # After so long, no further attempt is begun.
_REMOTE = re.compile(r"/vsi(curl|s3|gs|az|adls|oss|swift|webhdfs)|\b(https?|ftps?)://", re.IGNORECASE)
_STATUS = re.compile(r"(?:HTTP (?:error|response) code ?: |response_code=)([45]\d\d)\b")
_BROKEN_CONNECTION = re.compile(r"(?:CURL error: |response_code=\d+, msg=)(.+)")
_BUSY_SIDECAR = re.compile(r"HTTP error code: (?:429|50[234]) - (\S+\.(?:xml|msk|\w\ww|prj))(?:\?\S*)?\. Retrying")

_this_thread = threading.local()


class RequestFailure(NamedTuple):
    """Why a request failed: an HTTP `status`, or else the `reason` for which its connection did."""

    status: int
    reason: str = ""

    @property
    def is_transient(self) -> bool:
        return self.status in (0, 408, 429) or self.status >= 500

    def as_error(self, label: str) -> ChangeMapError:
        if not self.status:
            text = tr("The connection to the server of {0} failed ({2}). Check the address, the network and any proxy.")
            code = "connection-failed"
        elif self.is_transient:
            text = tr("The server of {0} is busy or failing (HTTP {1}), also when asked again. Try again later.")
            code = "server-busy"
        elif self.status in (401, 403):
            text = tr("The server of {0} refuses access (HTTP {1}). Check the login, or renew a signed address.")
            code = "access-denied"
        else:
            text = tr("The server of {0} does not offer that file (HTTP {1}). Check the address.")
            code = "remote-file-not-found"
        return ChangeMapError(text.format(label, self.status, self.reason), code)


def is_remote(path: str) -> bool:
    return bool(_REMOTE.search(path))


def call_with_retries(work: Callable[[], Result], path: str, label: str) -> Result:
    """Do some reading of the file at `path`, and repeat it unless its server has refused it for good."""
    if current_gdal_log() is not None:  # This is a step of an attempt that is under way.
        return work()
    deadline = time.monotonic() + MAX_RETRY_SECONDS
    pauses = list(RETRY_DELAYS_SECONDS)
    while True:
        log: list[str] = []
        try:
            return _on_helper_thread(work, log)
        except GdalError as error:
            cause = _cause_of(path, [*log, error.reason])
            if not pauses or time.monotonic() > deadline or (cause and not cause.is_transient):
                raise cause.as_error(label) if cause else error from None
        _sleep(pauses.pop(0))


def check_sidecars() -> None:
    """Fail the current attempt if a busy server has withheld a sidecar, such as one with the nodata value.

    GDAL goes on as if there were none.
    """
    log = current_gdal_log() or []
    refusals = Counter(found[1] for found in map(_BUSY_SIDECAR.search, log) if found)
    if refusals and max(refusals.values()) >= int(gdal.GetConfigOption("GDAL_HTTP_MAX_RETRY", "0")):
        raise GdalError(
            Diagnostic(tr("A sidecar could not be fetched. Try again later."), "sidecar-unavailable"), log[-1]
        )


def _on_helper_thread(work: Callable[[], Result], log: list[str]) -> Result:
    """Do the work on a thread that a cancel can abandon, and put what GDAL says into the log."""

    def logged() -> Result:
        with capture_gdal_log(log):
            try:
                return work()
            except GdalError:
                gdal.VSICurlClearCache()  # Or GDAL would remember the failure until QGIS is closed.
                raise

    # GDAL keeps connections open for each thread, so each of our threads keeps its helper.
    helper = vars(_this_thread).pop("helper", None) or LargeStackPool(1)
    attempt = helper.submit(logged)
    wait_unless_cancelled(attempt)
    _this_thread.helper = helper
    return attempt.result()


def _sleep(seconds: float) -> None:
    for _ in range(round(seconds / POLL_SECONDS)):
        time.sleep(POLL_SECONDS)
        check_cancelled()


def _cause_of(path: str, log: list[str]) -> RequestFailure | None:
    """Find why reading failed. None means that the server answers, so that the file itself may be at fault."""
    if not _REMOTE.match(path):  # An archive or a virtual raster, of which a part is remote
        return _last_cause(log)
    asked: list[str] = []
    refusal = _on_helper_thread(partial(_read_last_byte, path if path.startswith("/") else f"/vsicurl/{path}"), asked)
    earlier = _last_cause(log)  # A refusal in it may be that of a sidecar that does not exist.
    return _last_cause([*asked, refusal]) or (earlier if earlier and earlier.is_transient else None)


def _read_last_byte(path: str) -> str:
    """Make GDAL log why a file cannot be fetched, which its drivers do not pass on, or return why it does not open."""
    gdal.VSIErrorReset()
    with suppress(GdalError):
        if file := call_gdal(GDAL_FAILED, gdal.VSIFOpenExL, path, "rb", True):
            gdal.VSIFSeekL(file, 0, os.SEEK_END)
            gdal.VSIFSeekL(file, max(gdal.VSIFTellL(file) - 1, 0), os.SEEK_SET)
            # Only a debug message has the cause. Any wider use would print addresses, with their secrets, to stderr.
            with thread_config_option("CPL_DEBUG", "ON"), suppress(GdalError):
                call_gdal(GDAL_FAILED, gdal.VSIFReadL, 1, 1, file)
            gdal.VSIFCloseL(file)
    refusal = str(gdal.VSIGetLastErrorMsg())
    gdal.VSICurlClearCache()
    return refusal


def _last_cause(log: Iterable[str]) -> RequestFailure | None:
    cause = None
    for line in log:
        if status := _STATUS.search(line):
            cause = RequestFailure(int(status[1]))
        elif broken := _BROKEN_CONNECTION.search(line):
            cause = RequestFailure(0, broken[1].strip())
    return cause
