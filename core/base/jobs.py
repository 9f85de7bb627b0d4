"""What code deep inside a job can do without a runner: stop on a cancel, and send a finding back with the result.

Threads on which linear algebra is safe and does not compete with itself.
"""

from __future__ import annotations

import os
import threading
import traceback
from collections.abc import Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, Callable, TypeVar

from .host import host_settings
from .libraries import try_import
from .messages import CancelledError, tr

_is_cancelled: ContextVar[Callable[[], bool]] = ContextVar("is_cancelled", default=lambda: False)
_findings: ContextVar[set[Hashable]] = ContextVar("findings")


@contextmanager
def cancelled_when(is_cancelled: Callable[[], bool]) -> Iterator[None]:
    """Make `check_cancelled` also ask this function, on this thread and on those of any `Pool` that it uses."""
    outer = _is_cancelled.get()
    token = _is_cancelled.set(lambda: is_cancelled() or outer())
    try:
        yield
    finally:
        _is_cancelled.reset(token)


def check_cancelled(is_cancelled: bool = False) -> None:
    """Raise `CancelledError` if the result is no longer wanted. Any loop that may take a second calls this."""
    if is_cancelled or _is_cancelled.get()():
        raise CancelledError(tr("Cancelled. Nothing was written."))


def record_job_event(finding: Hashable) -> None:
    """Add to the `findings` of the runner whose job this is, also from another computer."""
    _findings.get(set()).add(finding)


class RemoteError(Exception):
    """Shows where an error arose in another process, as its traceback does not travel with it."""


@dataclass(frozen=True)
class JobResult:
    """What a job returned or raised. So an executor's own failure can be told from that of the job."""

    value: Any
    events: set[Hashable]
    error: Exception | None = None
    trace: str = ""

    def unwrap(self) -> Any:
        """Return the job's value, or raise its error."""
        if self.error is None:
            return self.value
        if self.error.__traceback__ is None:
            raise self.error from RemoteError(self.trace)
        raise self.error


def run_job(job: Callable[[Any], Any], item: Any) -> JobResult:
    """Call `job(item)`, and return all that came of it."""
    findings: set[Hashable] = set()
    token = _findings.set(findings)
    try:
        return JobResult(job(item), findings)
    except Exception as error:  # It is raised again where the result is awaited.
        return JobResult(None, findings, error, traceback.format_exc())
    finally:
        _findings.reset(token)


JobOutput = TypeVar("JobOutput")

POLL_SECONDS = 0.1  # How often a waiting thread asks whether the run is cancelled
_STACK_BYTES = 16 * 2**20
_lock = threading.Lock()


class LargeStackPool(ThreadPoolExecutor):
    """Its threads have a large stack. OpenBLAS overflows the 512 KB that macOS gives QGIS's own worker threads.

    Work runs in a copy of the context that submitted it, and so is cancelled along with that.
    """

    def __init__(self, threads: int) -> None:
        super().__init__(threads, thread_name_prefix="changemap")

    def submit(self, fn: Callable[..., JobOutput], /, *args: Any, **kwargs: Any) -> Future[JobOutput]:
        with _lock:  # The size holds for the whole process, and threads start here.
            usual = threading.stack_size(_STACK_BYTES)
            try:
                return super().submit(copy_context().run, partial(fn, *args, **kwargs))
            finally:
                threading.stack_size(usual)


def wait_unless_cancelled(work: Future[Any]) -> None:
    """Wait until the work is done. A cancel raises at once, and leaves the work to finish alone."""
    while not wait([work], POLL_SECONDS).done:
        check_cancelled()


def has_large_stack() -> bool:
    """Only the main thread is sure to, among those that we did not start."""
    return threading.current_thread() is threading.main_thread()


def run_with_large_stack(work: Callable[[], JobOutput]) -> JobOutput:
    if has_large_stack():
        return work()
    with LargeStackPool(1) as pool:
        return pool.submit(work).result()


def limit_blas_threads(undo: ExitStack) -> None:
    """Keep BLAS's own threads from competing with ours."""
    if libraries := _blas_controller():
        undo.callback(libraries.limit(limits=1).restore_original_limits)


@lru_cache
def _blas_controller() -> Any:
    """threadpoolctl's hold on OpenBLAS, MKL or BLIS, or None. It comes with scikit-learn, so it may well be missing."""
    with host_settings(), suppress(Exception):  # Old versions raise, which only costs speed.
        try_import("scipy.linalg")  # It may bring a library of its own.
        os.environ.setdefault("KMP_DUPLICATE_LIB_OK", "True")  # Or asking two OpenMPs ends the program.
        libraries = try_import("threadpoolctl").ThreadpoolController().select(user_api="blas")
        return libraries if libraries.info() else None
    return None
