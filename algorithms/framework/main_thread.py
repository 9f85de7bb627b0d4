"""Lets a background job run a step on QGIS's main thread, to which print layouts and the project belong.

Flagging the whole algorithm for the main thread would freeze QGIS, also during any model that contains it, and QGIS
would then not show the log with its warnings and errors.
"""

from __future__ import annotations

import threading
from concurrent.futures import Future, wait
from functools import lru_cache, partial
from typing import Any, Callable, TypeVar

from qgis.PyQt.QtCore import QCoreApplication, QObject, Qt, pyqtSignal, pyqtSlot

from ...core.base.jobs import POLL_SECONDS, check_cancelled
from ...core.base.messages import CancelledError, ChangeMapError, tr

_Result = TypeVar("_Result")
_MAX_SECONDS_WITHOUT_EVENT_LOOP = 10


class _Receiver(QObject):
    """Runs the functions that any thread sends to it, once the event loop of its own thread gets to them."""

    requested = pyqtSignal(object, object)

    @pyqtSlot(object, object)  # type: ignore[untyped-decorator]
    def run(self, function: Callable[[], Any], future: Future[Any]) -> None:
        """Set the function's result or error on the future, unless that was cancelled."""
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(function())
            except Exception as error:  # It is raised again on the thread that waits.
                future.set_exception(error)


@lru_cache
def _receiver() -> _Receiver:
    receiver = _Receiver()
    receiver.moveToThread(QCoreApplication.instance().thread())
    receiver.requested.connect(receiver.run, Qt.ConnectionType.QueuedConnection)
    return receiver


def call_on_main_thread(function: Callable[..., _Result], *arguments: Any) -> _Result:
    """Call a function on the main thread and return its result. A cancel takes effect only before it has begun."""
    if threading.current_thread() is threading.main_thread():
        return function(*arguments)
    future: Future[_Result] = Future()
    _receiver().requested.emit(partial(function, *arguments), future)
    seconds = 0.0
    while not wait([future], POLL_SECONDS).done:
        seconds += POLL_SECONDS
        try:
            check_cancelled()
        except CancelledError:
            if future.cancel():
                raise
        if seconds > _MAX_SECONDS_WITHOUT_EVENT_LOOP and not _receiver().thread().loopLevel() and future.cancel():
            text = tr("This step needs the main thread, which does not answer. Run the algorithm on that thread.")
            raise ChangeMapError(text, "main-thread-blocked")
    return future.result()
