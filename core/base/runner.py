"""Runs jobs on threads or a cluster, with bounded memory, progress and cancellation."""

from __future__ import annotations

import math
import os
import threading
from collections import deque
from collections.abc import Generator, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future, wait
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Callable, TypeVar
from weakref import WeakSet

from .host import change_once, host_settings
from .jobs import (
    POLL_SECONDS,
    JobResult,
    LargeStackPool,
    cancelled_when,
    check_cancelled,
    limit_blas_threads,
    run_job,
    run_with_large_stack,
)
from .messages import Diagnostic, redact

Item = TypeVar("Item")
JobOutput = TypeVar("JobOutput")

DEFAULT_MEMORY_MB = 768
TILE_ALIGNMENT = 16  # Wavelet levels, pyramids and ICM's sweep order repeat within this many pixels.
_JOIN_SECONDS = 1.0  # A job inside one long call of a library cannot notice a cancel, and is then left to end alone.
_JOBS_PER_CLUSTER_THREAD = 3


def default_threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 8)


class Feedback:
    """Where a run reports to. This one is silent and never cancels."""

    def step(self, text: str) -> None: ...

    def note(self, text: str) -> None: ...

    def warn(self, warning: Diagnostic) -> None: ...

    def progress(self, fraction: float) -> None: ...

    def cancelled(self) -> bool:
        return False


class Cluster:
    """Other computers that run tile jobs, reached through an executor that has `threads` worker threads in all."""

    def __init__(self, executor: Executor, threads: int = 8) -> None:
        self.executor = executor
        self.threads = threads

    def submit(self, job: Callable[[Item], JobResult], item: Item) -> Future[JobResult]:
        return self.executor.submit(job, item)

    def check(self) -> None:
        """Raise an error if the cluster is lost. The runner calls this while it waits for a job."""

    def result(self, future: Future[JobResult]) -> JobResult:
        """Return the result of a finished job, or raise the error with which the executor lost it."""
        return future.result()


@dataclass
class Runner:
    """One run's resources, and the record of what it told the user."""

    feedback: Feedback = field(default_factory=Feedback)
    threads: int = 0
    memory_mb: int = DEFAULT_MEMORY_MB
    cluster: Cluster | None = None
    tile_size: int = 0
    notes: list[str] = field(default_factory=list)
    warnings: list[Diagnostic] = field(default_factory=list)
    job_events: set[Any] = field(default_factory=set)  # What its jobs gave to `record_finding`
    _span: tuple[float, float] = (0.0, 0.0)
    _maps: WeakSet[Generator[Any, None, None]] = field(default_factory=WeakSet)

    def note(self, text: str) -> None:
        self.notes.append(redact(text))
        self.feedback.note(self.notes[-1])

    def warn(self, message: str, code: str) -> None:
        """Log a warning, and keep it for the summary and the report."""
        self.warnings.append(Diagnostic(message, code))
        self.feedback.warn(self.warnings[-1])

    def log_diagnostics(self, diagnostics: Iterable[Diagnostic]) -> None:
        """Log each diagnostic as a warning, or as a note if it is none."""
        for diagnostic in diagnostics:
            if diagnostic.is_warning:
                self.warn(diagnostic, diagnostic.code)
            else:
                self.note(str(diagnostic))

    def step(self, text: str, share: float) -> None:
        """Begin a step that takes `share` of the progress that remains."""
        start = self._span[1]
        self._span = (start, start + share * (1 - start))
        self.feedback.step(text)
        self.advance(0)

    def split_progress(self, index: int, count: int) -> Runner:
        """A runner whose progress fills one of so many equal parts of the current step."""
        start, width = self._span[0], (self._span[1] - self._span[0]) / count
        return replace(self, _span=(start + index * width, start + (index + 1) * width))

    def report_progress(self, fraction: float) -> None:
        """Say how far the current step is."""
        self.feedback.progress(self._span[0] + fraction * (self._span[1] - self._span[0]))

    def advance(self, fraction: float) -> None:
        """Report, and stop if the user has cancelled."""
        self.report_progress(fraction)
        self.check_cancelled()

    def check_cancelled(self) -> None:
        check_cancelled(self.feedback.cancelled())

    @contextmanager
    def running(self) -> Iterator[None]:
        """Enclose a whole run: within it BLAS has one thread, and any code can notice a cancel."""
        with host_settings(), cancelled_when(self.feedback.cancelled), self.exit_stack():
            change_once(limit_blas_threads)
            yield

    def run(self, work: Callable[[], JobOutput]) -> JobOutput:
        """Do a whole run, on a thread whose stack is large enough."""
        with self.running():
            return run_with_large_stack(work)

    @contextmanager
    def exit_stack(self) -> Iterator[ExitStack]:
        """Give a stack for the files that jobs use. After an error, the jobs are stopped before those are closed."""
        with ExitStack() as stack:
            try:
                yield stack
            except BaseException:
                for outcomes in list(self._maps):
                    outcomes.close()
                raise

    def tile_side(self, bands: int, halo: int = 0) -> int:
        """Small enough for two jobs in the budget, large enough that halos and Python's own steps cost little.

        The number of threads plays no part, so that it cannot alter a map.
        """
        if self.tile_size:
            return -(-self.tile_size // TILE_ALIGNMENT) * TILE_ALIGNMENT
        side = 1024 if halo > 32 else 768
        while side > 64 and 2 * estimate_tile_bytes(side + 2 * halo, bands) > self.memory_mb * 2**20 * 0.75:
            side = 2 ** int(math.log2(side - 1))
        return side

    def map(
        self, job: Callable[[Item], JobOutput], items: Sequence[Item], bytes_per_job: int = 1, remote: bool = False
    ) -> Iterator[JobOutput]:
        """Yield `job(item)` in order, with few results waiting at a time. `remote` jobs may go to the cluster."""
        outcomes = self._outcomes(job, items, self._threads_for(bytes_per_job), self.cluster if remote else None)
        self._maps.add(outcomes)
        return outcomes

    def _outcomes(
        self, job: Callable[[Item], JobOutput], items: Sequence[Item], threads: int, cluster: Cluster | None
    ) -> Generator[JobOutput, None, None]:
        pool, stopped = LargeStackPool(threads), threading.Event()
        ahead = _JOBS_PER_CLUSTER_THREAD * cluster.threads if cluster else threads + 1
        pending: deque[Future[JobResult]] = deque()

        def submit(item: Item) -> Future[JobResult]:
            with cancelled_when(stopped.is_set):
                return (cluster or pool).submit(partial(run_job, job), item)

        try:
            for done in range(len(items)):
                pending.extend(map(submit, items[done + len(pending) : done + ahead + 1]))
                self._wait_for(pending[0], cluster)
                # A job returns its own error, so a failed future means that the result was lost on its way. Dask does
                # not repeat a job whose worker dies at that moment. A remote job only reads, so it can run again.
                if cluster and (pending[0].cancelled() or pending[0].exception()):
                    pending[0] = submit(items[done])
                    self._wait_for(pending[0], cluster)
                if done == len(items) - 1:  # A caller such as `zip` never asks for more than the last outcome.
                    pool.shutdown()
                yield self._outcome_of(pending.popleft(), cluster)
                self.advance((done + 1) / len(items))
        finally:
            stopped.set()
            running = [future for future in pending if not future.cancel()]
            wait(running, 0 if cluster else _JOIN_SECONDS)
            pool.shutdown(wait=False)

    def _outcome_of(self, future: Future[JobResult], cluster: Cluster | None) -> Any:
        result = cluster.result(future) if cluster else future.result()
        self.job_events.update(result.events)
        return result.unwrap()

    def _threads_for(self, bytes_per_job: int) -> int:
        return max(min(self.threads or default_threads(), self.memory_mb * 2**20 // bytes_per_job), 1)

    def _wait_for(self, job: Future[JobResult], cluster: Cluster | None) -> None:
        while not wait([job], POLL_SECONDS).done:
            self.check_cancelled()
            if cluster:
                cluster.check()

    def call(self, job: Callable[[], JobOutput]) -> JobOutput:
        """Run one long computation so that a cancel takes effect at once."""
        (outcome,) = self.map(lambda work: work(), [job])
        return outcome


def estimate_tile_bytes(side: int, bands: int) -> int:
    """A generous estimate of the working memory of one square tile."""
    return side * side * (96 + 20 * bands)
