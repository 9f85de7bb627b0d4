"""The runner, which executes jobs on threads or a cluster, with bounded memory, a log, progress and cancellation."""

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

import numpy as np

from .host import change_once, host_settings
from .jobs import (
    POLL_SECONDS,
    JobOutput,
    JobResult,
    LargeStackPool,
    cancelled_when,
    check_cancelled,
    limit_blas_threads,
    run_job,
    run_with_large_stack,
)
from .messages import Diagnostic, Table, redact
from .windows import round_up

Item = TypeVar("Item")

DEFAULT_MEMORY_MB = 768
TILE_ALIGNMENT = 16  # Wavelet levels, pyramids and ICM's sweep order repeat within this many pixels.
_MAX_DEFAULT_THREADS = 8
_FREED_BLOCK_BYTES = 31 * 2**20  # The allocator ignores blocks of over 32 MB.
_JOIN_SECONDS = 1.0  # A job inside one long library call cannot notice a cancel, and is abandoned after this time.
_JOBS_PER_CLUSTER_THREAD = 3  # Queued jobs, so that no worker waits for the network


class Feedback:
    """The receiver of a run's log and progress. This base class is silent and never cancels."""

    def step(self, text: str) -> None:
        """Show the name of the step that begins."""

    def note(self, text: str) -> None:
        """Show a line of the log."""

    def warn(self, warning: Diagnostic) -> None:
        """Show a warning."""

    def progress(self, fraction: float) -> None:
        """Show the progress of the whole run, from 0 to 1."""

    def cancelled(self) -> bool:
        """Return True if the user has cancelled the run."""
        return False


class Cluster:
    """Other computers that run tile jobs, reached through an executor that has `threads` worker threads in all."""

    def __init__(self, executor: Executor, threads: int = 8) -> None:
        self.executor = executor
        self.threads = threads

    def submit(self, job: Callable[[Item], JobResult], item: Item) -> Future[JobResult]:
        """Schedule `job(item)` on a worker."""
        return self.executor.submit(job, item)

    def check(self) -> None:
        """Raise an error if the cluster is lost. The runner calls this while it waits for a job."""

    def result(self, future: Future[JobResult]) -> JobResult:
        """Return the result of a finished job, or raise the error with which the executor lost it."""
        return future.result()


@dataclass
class Runner:
    """The resources of one run, and its log.

    `threads` of 0 means `default_threads()`, and a `tile_size` of 0 means one that fits `memory_mb`. `notes` and
    `warnings` keep the log for the summary. `job_events` collects what jobs pass to `record_job_event`.
    """

    feedback: Feedback = field(default_factory=Feedback)
    threads: int = 0
    memory_mb: int = DEFAULT_MEMORY_MB
    cluster: Cluster | None = None
    tile_size: int = 0
    notes: list[str] = field(default_factory=list)
    warnings: list[Diagnostic] = field(default_factory=list)
    job_events: set[Any] = field(default_factory=set)
    _final_progress: float = 1.0  # The overall progress at which this runner's last step ends
    _step_range: tuple[float, float] = (0.0, 0.0)  # The overall progress at the start and the end of the current step
    _active_maps: WeakSet[Generator[Any, None, None]] = field(default_factory=WeakSet)

    def note(self, text: str) -> None:
        """Log a line or a table without its credentials, and keep it for the summary and the report."""
        self.notes.append(text if isinstance(text, Table) else redact(text))
        self.feedback.note(self.notes[-1])

    def warn(self, message: str, code: str) -> None:
        """Log a warning, and keep it for the summary and the report."""
        self.warnings.append(Diagnostic(message, code))
        self.feedback.warn(self.warnings[-1])

    def log_diagnostics(self, diagnostics: Iterable[Diagnostic]) -> None:
        """Log each diagnostic as a warning or as a note, according to its `is_warning`."""
        for diagnostic in diagnostics:
            if diagnostic.is_warning:
                self.warn(diagnostic, diagnostic.code)
            else:
                self.note(str(diagnostic))

    def step(self, text: str, fraction: float) -> None:
        """Begin a step that takes `fraction` of the progress that remains."""
        _, start = self._step_range
        self._step_range = (start, start + fraction * (self._final_progress - start))
        self.feedback.step(text)
        self.advance(0)

    def split_progress(self, index: int, count: int) -> Runner:
        """Return a runner whose progress fills part `index` of `count` equal parts of the current step."""
        start, end = self._step_range
        width = (end - start) / count
        return replace(self, _step_range=(start + index * width, start + (index + 1) * width))

    def split_remaining(self, fraction: float) -> Runner:
        """Return a runner for a part of the work with steps of its own, which take `fraction` of what remains."""
        _, start = self._step_range
        end = start + fraction * (self._final_progress - start)
        self._step_range = (end, end)
        return replace(self, _step_range=(start, start), _final_progress=end)

    def without_progress(self) -> Runner:
        """Return a runner with a silent log, for work within one job of a `map`. It still notices a cancel."""
        return replace(self, feedback=Feedback())

    def report_progress(self, fraction: float) -> None:
        """Report the progress of the current step, from 0 to 1."""
        start, end = self._step_range
        self.feedback.progress(start + fraction * (end - start))

    def advance(self, fraction: float) -> None:
        """Report the progress of the current step, and stop if the user has cancelled."""
        self.report_progress(fraction)
        self.check_cancelled()

    def check_cancelled(self) -> None:
        """Raise `CancelledError` if the user has cancelled."""
        check_cancelled(self.feedback.cancelled())

    @contextmanager
    def running(self) -> Iterator[None]:
        """Enclose a whole run: within it BLAS has one thread, and any code can notice a cancel."""
        with host_settings(), cancelled_when(self.feedback.cancelled), self.exit_stack():
            change_once(limit_blas_threads)
            _keep_freed_memory()
            yield

    def run(self, work: Callable[[], JobOutput]) -> JobOutput:
        """Call `work` within `running`, on a thread whose stack is large enough."""
        with self.running():
            return run_with_large_stack(work)

    @contextmanager
    def exit_stack(self) -> Iterator[ExitStack]:
        """Provide a stack for the files that jobs use. After an error, the jobs are stopped before those are closed."""
        with ExitStack() as stack:
            try:
                yield stack
            except BaseException:
                for results in list(self._active_maps):
                    results.close()
                raise

    def tile_side(self, bands: int, halo: int = 0) -> int:
        """Choose the tile size in pixels.

        Tiles are as large as lets two jobs fit the memory budget, up to a size at which halos and Python's overhead
        cost little. The number of threads plays no part, so that it cannot alter a map.
        """
        if self.tile_size:
            return round_up(self.tile_size, TILE_ALIGNMENT)
        budget_bytes = self.memory_mb * 2**20 * 0.75
        side = 1024 if halo > 32 else 768
        while side > 64 and 2 * estimate_tile_bytes(side + 2 * halo, bands) > budget_bytes:
            side = 2 ** int(math.log2(side - 1))  # The next lower power of two
        return side

    def call(self, job: Callable[[], JobOutput]) -> JobOutput:
        """Run one long computation on another thread, so that a cancel takes effect while it runs."""
        (result,) = self.map(lambda work: work(), [job])
        return result

    def map(
        self, job: Callable[[Item], JobOutput], items: Sequence[Item], bytes_per_job: int = 1, remote: bool = False
    ) -> Iterator[JobOutput]:
        """Yield `job(item)` for each item in order, computing a few ahead in parallel.

        Only as many threads run as the memory budget allows at `bytes_per_job`. A `remote` job goes to the cluster
        if there is one, so it must be picklable and safe to repeat.
        """
        results = self._generate_results(
            job, items, self.count_threads(bytes_per_job), self.cluster if remote else None
        )
        self._active_maps.add(results)
        return results

    def count_threads(self, bytes_per_job: int) -> int:
        """Return how many jobs of this size may run at once."""
        return max(min(self.threads or default_threads(), self.memory_mb * 2**20 // bytes_per_job), 1)

    def _generate_results(
        self, job: Callable[[Item], JobOutput], items: Sequence[Item], threads: int, cluster: Cluster | None
    ) -> Generator[JobOutput, None, None]:
        """Keep a bounded queue of jobs running and yield their values. Closing the generator cancels the rest."""
        pool = LargeStackPool(threads)
        executor = cluster or pool
        stopped = threading.Event()
        lookahead = _JOBS_PER_CLUSTER_THREAD * cluster.threads if cluster else threads + 1
        pending: deque[Future[JobResult]] = deque()

        def submit(item: Item) -> Future[JobResult]:
            with cancelled_when(stopped.is_set):
                return executor.submit(partial(run_job, job), item)

        try:
            for index in range(len(items)):
                pending.extend(map(submit, items[index + len(pending) : index + lookahead + 1]))
                self._wait_for(pending[0], cluster)
                # A job returns its own error, so a failed future means that the result was lost on its way. Dask does
                # not repeat a job whose worker dies at that moment. A remote job only reads, so it can run again.
                if cluster and (pending[0].cancelled() or pending[0].exception()):
                    pending[0] = submit(items[index])
                    self._wait_for(pending[0], cluster)
                if index == len(items) - 1:  # A caller such as `zip` never resumes the generator after its last value.
                    pool.shutdown()
                yield self._collect(pending.popleft(), cluster)
                self.advance((index + 1) / len(items))
        finally:
            stopped.set()
            running = [future for future in pending if not future.cancel()]
            wait(running, 0 if cluster else _JOIN_SECONDS)
            pool.shutdown(wait=False)

    def _wait_for(self, future: Future[JobResult], cluster: Cluster | None) -> None:
        while not wait([future], POLL_SECONDS).done:
            self.check_cancelled()
            if cluster:
                cluster.check()

    def _collect(self, future: Future[JobResult], cluster: Cluster | None) -> Any:
        """Keep a finished job's events, and return its value or raise its error."""
        result = cluster.result(future) if cluster else future.result()
        self.job_events.update(result.events)
        return result.unwrap()


def _keep_freed_memory() -> None:
    """Free one large block, so that the arrays of each tile reuse the memory of the tile before.

    Linux's allocator returns memory to the system, and must fetch it again page by page, unless it has freed a block of
    about that size before. See "dynamic mmap threshold" in the manual of `mallopt`.
    """
    np.empty(_FREED_BLOCK_BYTES, np.uint8)


def default_threads() -> int:
    """Return the number of cores that this process may use, up to a limit."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MAX_DEFAULT_THREADS)


def estimate_tile_bytes(side: int, bands: int) -> int:
    """Return a generous estimate of the working memory of one square tile."""
    return side * side * (96 + 20 * bands)
