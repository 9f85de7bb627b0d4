"""Threads, clusters, progress and cancelling."""

import threading
import time
import traceback
from contextlib import suppress

import pytest
from executors import Pickling
from scenes import landscape, mapped, scene_of

from changemap import PcaKMeans
from changemap.core import pipeline
from changemap.core.base import options
from changemap.core.base.jobs import check_cancelled
from changemap.core.base.messages import CancelledError
from changemap.core.base.runner import Cluster, Feedback, Runner


def test_an_executor_that_pickles_its_jobs_gives_the_same_map():
    fitted = pipeline.fit(scene_of(*landscape()[:2]), PcaKMeans(), options.Options(), Runner())
    with Pickling(2) as executor:
        assert (mapped(fitted, tile_size=64, cluster=Cluster(executor)) == mapped(fitted)).all()
    assert executor.jobs == 9


def inverse(number):
    return 1 / number


def test_a_job_that_fails_on_a_cluster_runs_once_and_shows_where_it_failed():
    with Pickling(1) as executor, pytest.raises(ZeroDivisionError) as raised:
        list(Runner(cluster=Cluster(executor)).map(inverse, [0], remote=True))
    assert executor.jobs == 1
    assert "in inverse" in "".join(traceback.format_exception(raised.type, raised.value, raised.tb))


def test_a_job_that_a_cluster_loses_runs_again_but_only_once():
    with Pickling(1, losses=1) as executor:
        assert list(Runner(cluster=Cluster(executor)).map(inverse, [2, 4], remote=True)) == [0.5, 0.25]
    with Pickling(1, losses=2) as executor, pytest.raises(ConnectionError):
        list(Runner(cluster=Cluster(executor)).map(inverse, [2], remote=True))


@pytest.mark.parametrize("ending", ["a cancel", "an error in the caller"])
def test_running_jobs_end_before_their_files_are_closed(ending):
    events, has_begun = [], threading.Event()

    class CancellingFeedback(Feedback):
        def cancelled(self):
            return ending == "a cancel" and has_begun.is_set()

    def job(is_endless):
        if is_endless:
            has_begun.set()
            with suppress(CancelledError):
                while True:
                    check_cancelled()
                    time.sleep(0.01)
            events.append("ended")

    def work(runner):
        with runner.exit_stack() as stack:
            stack.callback(events.append, "closed")
            results = runner.map(job, [False, True])
            for _ in results:
                has_begun.wait(30)
                runner.check_cancelled()
                raise OSError

    with pytest.raises((CancelledError, OSError)):
        work(Runner(CancellingFeedback(), threads=2))
    assert events == ["ended", "closed"]


def test_progress_only_rises_and_a_cancel_stops_the_jobs():
    class CancellingFeedback(Feedback):
        seen = []

        def progress(self, fraction):
            self.seen.append(fraction)

        def cancelled(self):
            return len(self.seen) > 10

    runner, started = Runner(CancellingFeedback(), threads=2), []
    runner.step("", 1)
    with pytest.raises(CancelledError):
        list(runner.map(started.append, range(1000)))
    assert len(started) < 20
    assert CancellingFeedback.seen == sorted(CancellingFeedback.seen)
