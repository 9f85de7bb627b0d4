"""Runs a job on a thread with a large stack, and relays its calls on QGIS objects back to QGIS's worker thread.

OpenBLAS overflows the small stack of QGIS's worker threads on macOS, but QGIS objects must stay on their own thread.
"""

from __future__ import annotations

import threading
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any, Callable, TypeVar

from ...core.base.jobs import LargeStackPool, has_large_stack

_Result = TypeVar("_Result")


class ThreadRelay:
    """Lets the thread that waits in `run` execute the functions that the job passes to `call`."""

    def __init__(self) -> None:
        # Each request is a function and the future for its result. None means that the job has ended.
        self._requests: SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = SimpleQueue()
        self._serving_thread: int | None = None

    def run(self, job: Callable[[], _Result], always_serve: bool = False) -> _Result:
        """Run the job on a thread with a large stack, serve its requests until it ends, and return its result.

        If this thread's stack will do, it runs the job itself. A job whose further threads `call` needs `always_serve`.
        """
        if has_large_stack() and not always_serve:
            return job()
        self._serving_thread = threading.get_ident()
        with LargeStackPool(1) as pool:
            job_future = pool.submit(job)
            job_future.add_done_callback(lambda _: self._requests.put(None))
            for function, future in iter(self._requests.get, None):
                try:
                    future.set_result(function())
                except BaseException as error:  # `call` raises it again on the job's thread.
                    future.set_exception(error)
        self._serving_thread = None
        return job_future.result()

    def call(self, function: Callable[..., _Result], *arguments: Any) -> _Result:
        """Call a function on the thread that waits in `run`, or directly if there is none, and return its result."""
        if self._serving_thread in (None, threading.get_ident()):
            return function(*arguments)
        future: Future[_Result] = Future()
        self._requests.put((lambda: function(*arguments), future))
        return future.result()
