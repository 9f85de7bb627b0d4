"""Keeps the computing off QGIS's worker thread, whose stack is too small for it, and QGIS's objects on that thread."""

from __future__ import annotations

import threading
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any, Callable, TypeVar

from ...core.base.jobs import LargeStackPool, has_large_stack

_RelayResult = TypeVar("_RelayResult")


class ThreadRelay:
    """While `run` has a thread of ours do the work, QGIS's thread waits and does whatever that hands to `call`."""

    def __init__(self) -> None:
        self._requests: SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = SimpleQueue()
        self._serving_thread: int | None = None

    def run(self, work: Callable[[], _RelayResult]) -> _RelayResult:
        if has_large_stack():
            return work()
        self._serving_thread = threading.get_ident()
        with LargeStackPool(1) as pool:
            running = pool.submit(work)
            running.add_done_callback(lambda _: self._requests.put(None))
            for request, answer in iter(self._requests.get, None):
                try:
                    answer.set_result(request())
                except BaseException as error:  # It is raised again where the request was made.
                    answer.set_exception(error)
        self._serving_thread = None
        return running.result()

    def call(self, function: Callable[..., _RelayResult], *arguments: Any) -> _RelayResult:
        if self._serving_thread in (None, threading.get_ident()):
            return function(*arguments)
        answer: Future[_RelayResult] = Future()
        self._requests.put((lambda: function(*arguments), answer))
        return answer.result()
