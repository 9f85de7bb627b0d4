"""What code deep inside a job can do without a runner: stop on a cancel, and send a finding back with the result."""

from __future__ import annotations

import traceback
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Callable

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


def record_finding(finding: Hashable) -> None:
    """Add to the `findings` of the runner whose job this is, also from another computer."""
    _findings.get(set()).add(finding)


class RemoteError(Exception):
    """Shows where an error arose in another process, as its traceback does not travel with it."""


@dataclass(frozen=True)
class JobResult:
    """What a job returned or raised. So an executor's own failure can be told from that of the job."""

    value: Any
    findings: set[Hashable]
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
