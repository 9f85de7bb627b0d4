"""Retries remote reads with exponential back-off, keeps them cancellable, and reports the true cause of a failure.

GDAL itself repeats a request that a busy server rejects. It does not repeat one whose connection breaks or stalls,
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

RETRY_DELAYS_SECONDS = (0.5, 1, 2, 4)
MAX_RETRY_SECONDS = 30  # No further attempt begins after this time.
_REMOTE_PATH = re.compile(r"/vsi(curl|s3|gs|az|adls|oss|swift|webhdfs)|\b(https?|ftps?)://", re.IGNORECASE)
# These match lines of GDAL's log.
_HTTP_STATUS = re.compile(r"(?:HTTP (?:error|response) code ?: |response_code=)([45]\d\d)\b")
_BROKEN_CONNECTION = re.compile(r"(?:CURL error: |response_code=\d+, msg=)(.+)")
_BUSY_SIDECAR = re.compile(r"HTTP error code: (?:429|50[234]) - (\S+\.(?:xml|msk|\w\ww|prj))(?:\?\S*)?\. Retrying")

_thread_local = threading.local()


def is_remote(path: str) -> bool:
    """Return whether any part of a GDAL path is on a server."""
    return bool(_REMOTE_PATH.search(path))


def call_with_retries(work: Callable[[], Result], path: str, label: str) -> Result:
    """Call `work`, which reads the remote file at `path`, and retry it unless the server's refusal is permanent."""
    if current_gdal_log() is not None:  # This call is nested in an attempt, which is retried as a whole.
        return work()
    deadline = time.monotonic() + MAX_RETRY_SECONDS
    delays = list(RETRY_DELAYS_SECONDS)
    while True:
        log: list[str] = []
        try:
            return _run_on_helper_thread(work, log)
        except GdalError as error:
            failure = _diagnose_failure(path, [*log, error.reason])
            is_permanent = failure and not failure.is_transient
            if not delays or time.monotonic() > deadline or is_permanent:
                raise (failure.as_error(label) if failure else error) from None
        sleep_unless_cancelled(delays.pop(0))


def check_sidecars() -> None:
    """Fail the current attempt if a busy server has withheld a sidecar file, which may hold the NoData value.

    GDAL would carry on as if there were no such file.
    """
    log = current_gdal_log() or []
    retries = Counter(match[1] for match in map(_BUSY_SIDECAR.search, log) if match)
    if retries and max(retries.values()) >= int(gdal.GetConfigOption("GDAL_HTTP_MAX_RETRY", "0")):
        text = tr("A sidecar file could not be downloaded. Try again later.")
        raise GdalError(Diagnostic(text, "sidecar-unavailable"), log[-1])


class RequestFailure(NamedTuple):
    """A request failed with an HTTP `status`, or, if that is 0, because its connection failed for `reason`."""

    status: int
    reason: str = ""

    @property
    def is_transient(self) -> bool:
        return self.status in (0, 408, 429) or self.status >= 500

    def as_error(self, label: str) -> ChangeMapError:
        """Return the error to show for the raster with this label."""
        if not self.status:
            text = tr("The connection to the server of {0} failed ({2}). Check the URL, the network and any proxy.")
            code = "connection-failed"
        elif self.is_transient:
            text = tr("The server of {0} is busy or failing (HTTP {1}), even after retrying. Try again later.")
            code = "server-busy"
        elif self.status in (401, 403, 407):
            text = tr("The server of {0} refuses access (HTTP {1}). Check the credentials, or renew a signed URL.")
            code = "access-denied"
        else:
            text = tr("The server of {0} does not provide that file (HTTP {1}). Check the URL.")
            code = "remote-file-not-found"
        return ChangeMapError(text.format(label, self.status, self.reason), code)


def _run_on_helper_thread(work: Callable[[], Result], log: list[str]) -> Result:
    """Call `work` on a thread that a cancel can abandon, and append GDAL's messages to `log`."""

    def run() -> Result:
        with capture_gdal_log(log):
            try:
                return work()
            except GdalError:
                gdal.VSICurlClearCache()  # Otherwise GDAL would remember the failure until QGIS is closed.
                raise

    # GDAL keeps connections open for each thread, so each caller reuses its helper, unless a cancel abandoned it.
    helper = vars(_thread_local).pop("helper", None) or LargeStackPool(1)
    future = helper.submit(run)
    wait_unless_cancelled(future)
    _thread_local.helper = helper
    return future.result()


def sleep_unless_cancelled(seconds: float) -> None:
    """Wait before the next attempt, and raise at once if the run is cancelled meanwhile."""
    for _ in range(round(seconds / POLL_SECONDS)):
        time.sleep(POLL_SECONDS)
        check_cancelled()


def _diagnose_failure(path: str, log: list[str]) -> RequestFailure | None:
    """Find out why a read failed. None means that the server answers, so the file itself may be at fault."""
    logged_failure = _parse_last_failure(log)
    if not _REMOTE_PATH.match(path):  # An archive or a VRT, of which only a part is remote
        return logged_failure
    vsi_path = path if path.startswith("/") else f"/vsicurl/{path}"
    test_log: list[str] = []
    open_error = _run_on_helper_thread(partial(_read_last_byte, vsi_path), test_log)
    if failure := _parse_last_failure([*test_log, open_error]):
        return failure
    # A permanent refusal in the first log may only concern a sidecar file that does not exist.
    return logged_failure if logged_failure and logged_failure.is_transient else None


def _read_last_byte(path: str) -> str:
    """Make a test request so that GDAL logs why it fails, which its drivers do not pass on.

    Returns the file system's last error message, which says why the file did not open.
    """
    gdal.VSIErrorReset()
    with suppress(GdalError):
        if file := call_gdal(GDAL_FAILED, gdal.VSIFOpenExL, path, "rb", True):
            gdal.VSIFSeekL(file, 0, os.SEEK_END)
            gdal.VSIFSeekL(file, max(gdal.VSIFTellL(file) - 1, 0), os.SEEK_SET)
            # Only a debug message has the cause. Any wider use would print URLs, with their secrets, to stderr.
            with thread_config_option("CPL_DEBUG", "ON"), suppress(GdalError):
                call_gdal(GDAL_FAILED, gdal.VSIFReadL, 1, 1, file)
            gdal.VSIFCloseL(file)
    message = str(gdal.VSIGetLastErrorMsg())
    gdal.VSICurlClearCache()
    return message


def _parse_last_failure(log: Iterable[str]) -> RequestFailure | None:
    """Return the last HTTP error or broken connection in GDAL's log."""
    failure = None
    for line in log:
        if status := _HTTP_STATUS.search(line):
            failure = RequestFailure(int(status[1]))
        elif broken := _BROKEN_CONNECTION.search(line):
            failure = RequestFailure(0, broken[1].strip())
    return failure
