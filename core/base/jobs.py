"""Support for code that runs inside a job: cancellation, events and errors, and the threads that jobs run on.

Cancellation and events travel in context variables, so code deep inside a job needs no `Runner`.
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

JobOutput = TypeVar("JobOutput")

POLL_SECONDS = 0.1  # How often a waiting thread checks whether the run is cancelled
_STACK_BYTES = 16 * 2**20

_is_cancelled: ContextVar[Callable[[], bool]] = ContextVar("is_cancelled", default=lambda: False)
_job_events: ContextVar[set[Hashable]] = ContextVar("job_events")
_stack_size_lock = threading.Lock()


@contextmanager
def cancelled_when(is_cancelled: Callable[[], bool]) -> Iterator[None]:
    """Make `check_cancelled` also ask this function, on this thread and in work that it gives a `LargeStackPool`."""
    is_outer_cancelled = _is_cancelled.get()
    token = _is_cancelled.set(lambda: is_cancelled() or is_outer_cancelled())
    try:
        yield
    finally:
        _is_cancelled.reset(token)


def check_cancelled(is_cancelled: bool = False) -> None:
    """Raise `CancelledError` if the result is no longer wanted. Any loop that may take a second calls this."""
    if is_cancelled or _is_cancelled.get()():
        raise CancelledError(tr("Cancelled. Nothing was written."))


def record_job_event(event: Hashable) -> None:
    """Add an event to `Runner.job_events`. It returns with the job's result, so this also works on a cluster."""
    _job_events.get(set()).add(event)


def run_job(job: Callable[[Any], Any], item: Any) -> JobResult:
    """Call `job(item)`, and return its value or its error, with the events that it recorded."""
    events: set[Hashable] = set()
    token = _job_events.set(events)
    try:
        return JobResult(job(item), events)
    except Exception as error:  # It is raised again where the result is awaited.
        return JobResult(None, events, error, traceback.format_exc())
    finally:
        _job_events.reset(token)


@dataclass(frozen=True)
class JobResult:
    """What a job returned or raised. Returning the error distinguishes a failed job from a failed executor."""

    value: Any
    events: set[Hashable]
    error: Exception | None = None
    traceback_text: str = ""

    def unwrap(self) -> Any:
        """Return the job's value, or raise its error."""
        if self.error is None:
            return self.value
        if self.error.__traceback__ is None:
            raise self.error from RemoteError(self.traceback_text)
        raise self.error


class RemoteError(Exception):
    """The traceback of an error in another process, as text, because pickling an error drops its traceback."""


class LargeStackPool(ThreadPoolExecutor):
    """A thread pool with large stacks. OpenBLAS overflows the 512 KB that macOS gives QGIS's own worker threads.

    Work runs in a copy of the context that submitted it, and so is cancelled along with that.
    """

    def __init__(self, threads: int) -> None:
        super().__init__(threads, thread_name_prefix="changemap")

    def submit(self, fn: Callable[..., JobOutput], /, *args: Any, **kwargs: Any) -> Future[JobOutput]:
        with _stack_size_lock:  # The stack size is a setting of the whole process, and threads start in `submit`.
            previous_size = threading.stack_size(_STACK_BYTES)
            try:
                return super().submit(copy_context().run, partial(fn, *args, **kwargs))
            finally:
                threading.stack_size(previous_size)


def has_large_stack() -> bool:
    """Return True on the main thread. Of the threads that others start, only it is known to have a large stack."""
    return threading.current_thread() is threading.main_thread()


def run_with_large_stack(work: Callable[[], JobOutput]) -> JobOutput:
    """Call `work` on a thread whose stack is large enough for BLAS, and return its result."""
    if has_large_stack():
        return work()
    with LargeStackPool(1) as pool:
        return pool.submit(work).result()


def wait_unless_cancelled(work: Future[Any]) -> None:
    """Wait until the work is done. A cancel raises at once, and leaves the work to finish in the background."""
    while not wait([work], POLL_SECONDS).done:
        check_cancelled()


def limit_blas_threads(undo: ExitStack) -> None:
    """Limit BLAS to one thread until `undo` closes, so that its threads do not compete with the runner's."""
    if controller := _blas_controller():
        undo.callback(controller.limit(limits=1).restore_original_limits)


@lru_cache
def _blas_controller() -> Any:
    """Return threadpoolctl's controller of BLAS, or None. That package comes with scikit-learn, so may be missing."""
    with host_settings(), suppress(Exception):  # Old versions raise, which only costs speed.
        try_import("scipy.linalg")  # It may load a BLAS library of its own.
        os.environ.setdefault("KMP_DUPLICATE_LIB_OK", "True")  # Otherwise, querying two OpenMP runtimes aborts.
        controller = try_import("threadpoolctl").ThreadpoolController().select(user_api="blas")
        return controller if controller.info() else None
    return None
