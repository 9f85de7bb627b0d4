"""Threads on which linear algebra is safe and does not compete with itself."""

from __future__ import annotations

import os
import threading
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, suppress
from contextvars import copy_context
from functools import lru_cache, partial
from typing import Any, Callable, TypeVar

from .host import host_settings
from .jobs import check_cancelled
from .libraries import imported

Outcome = TypeVar("Outcome")

POLL_SECONDS = 0.1  # How often a waiting thread asks whether the run is cancelled
_STACK_BYTES = 16 * 2**20
_lock = threading.Lock()


class Pool(ThreadPoolExecutor):
    """Its threads have a large stack. OpenBLAS overflows the 512 KB that macOS gives QGIS's own worker threads.

    Work runs in a copy of the context that submitted it, and so is cancelled along with that.
    """

    def __init__(self, threads: int) -> None:
        super().__init__(threads, thread_name_prefix="changemap")

    def submit(self, fn: Callable[..., Outcome], /, *args: Any, **kwargs: Any) -> Future[Outcome]:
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


def with_large_stack(work: Callable[[], Outcome]) -> Outcome:
    if has_large_stack():
        return work()
    with Pool(1) as pool:
        return pool.submit(work).result()


def limit_blas_threads(undo: ExitStack) -> None:
    """Keep BLAS's own threads from competing with ours."""
    if libraries := _tuned_blas():
        undo.callback(libraries.limit(limits=1).restore_original_limits)


@lru_cache
def _tuned_blas() -> Any:
    """threadpoolctl's hold on OpenBLAS, MKL or BLIS, or None. It comes with scikit-learn, so it may well be missing."""
    with host_settings(), suppress(Exception):  # Old versions raise, which only costs speed.
        imported("scipy.linalg")  # It may bring a library of its own.
        os.environ.setdefault("KMP_DUPLICATE_LIB_OK", "True")  # Or asking two OpenMPs ends the program.
        libraries = imported("threadpoolctl").ThreadpoolController().select(user_api="blas")
        return libraries if libraries.info() else None
    return None
