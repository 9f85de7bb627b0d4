"""Work on a thread of its own, so that the window never waits for it."""

from __future__ import annotations

import traceback
from contextlib import ExitStack, suppress
from threading import Event
from typing import Callable

from qgis.core import Qgis, QgsMessageLog
from qgis.PyQt.QtCore import QObject, pyqtSignal

from ..algorithms.framework import settings
from ..algorithms.framework.base import explained
from ..core.base.messages import CancelledError, ChangeMapError, tr
from ..core.base.redaction import redacted
from ..core.base.runner import Feedback, Runner
from ..core.base.threads import Pool
from ..rasters.reading.settings import borrowed_gdal


class Background(QObject):
    """It does one job after the other, and answers by signals. What is in `_files` stays open until `close`."""

    progressed = pyqtSignal(str, int)  # A step of the opening, and the percentage of all that is done
    failed = pyqtSignal(str)

    def __init__(self) -> None:
        super().__init__()
        self._pool, self._files = Pool(1), ExitStack()
        self._closed, self._outdated = Event(), Event()

    def close(self) -> None:
        """When it returns, the files are closed. Signals that were already sent may still arrive."""
        self._closed.set()
        self._outdated.set()
        self._pool.submit(self._files.close)
        self._pool.shutdown()

    def _supersede_last(self) -> Feedback:
        """Cancels the job that got the last such feedback, and gives one for the next."""
        self._outdated.set()
        self._outdated = Event()
        return _Feedback(self._outdated)

    def _feedback_until_closed(self, silent: bool = False) -> Feedback:
        return _Feedback(self._closed) if silent else _Feedback(self._closed, self.progressed.emit)

    def _submit(self, job: Callable[[Runner], None], feedback: Feedback) -> None:
        runner = Runner(feedback, settings.threads(), settings.memory_mb())

        def run() -> None:
            try:
                with explained(), suppress(CancelledError), borrowed_gdal(runner.memory_mb), runner.running():
                    runner.check()
                    job(runner)
            except ChangeMapError as error:
                self.failed.emit(str(error))
            except Exception as error:  # On this thread it would vanish, and leave a view that is out of date.
                QgsMessageLog.logMessage(redacted(traceback.format_exc()), "ChangeMap", Qgis.MessageLevel.Critical)
                text = tr(
                    "ChangeMap has a fault ({0}). Please report it, with the details from the Log Messages panel."
                )
                self.failed.emit(redacted(text.format(repr(error))))

        self._pool.submit(run)


class _Feedback(Feedback):
    def __init__(self, cancel: Event, tell: Callable[[str, int], None] = lambda *_: None) -> None:
        self._cancel, self._tell, self._step = cancel, tell, ""

    def step(self, text: str) -> None:
        self._step = text

    def progress(self, fraction: float) -> None:
        self._tell(self._step, round(100 * fraction))

    def cancelled(self) -> bool:
        return self._cancel.is_set()
