"""A real Dask scheduler and worker processes, all on the loopback interface."""

import os
import shutil
import socket
import subprocess
import sys
import sysconfig
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import lru_cache

import numpy as np
import pytest
from dated import small_series
from dated_files import saved_by_date
from distributed import Client, Future
from downloads import landsat, packed, sentinel
from files import ROOT, box, fresh, linked, point, read, vector, write
from host import Headless, detect, refused, run, start
from scenes import covered, disc, landscape, noisy

from changemap import PcaKMeans, detect_files
from changemap.core.base.messages import CancelledError
from changemap.core.base.runner import Runner
from changemap.core.preprocess import sampling
from changemap.tasks import cluster

pytestmark = pytest.mark.slow

B, A, _ = landscape(160, 450)
BEFORE, AFTER = (
    write(noisy(image[3:].repeat(6, 2), 30, seed).astype("i2")) for seed, image in enumerate((B, A))
)  # Four tiles in a row


@lru_cache
def local_map():
    return detect("pcakmeans", BEFORE, AFTER)


def use_small_tiles(monkeypatch):
    """Make more tiles than are queued at once, so that some are still to be submitted when a process dies."""
    monkeypatch.setattr(Runner, "tile_side", lambda *_: 256)


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


@contextmanager
def dask(workers, packages=None, schedulers_packages=""):
    """The scheduler's address and the worker processes. The workers import ChangeMap from `packages`."""
    port = free_port()
    address, local = (
        f"tcp://127.0.0.1:{port}",
        ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    )
    with ExitStack() as stack:

        def spawn(*arguments, path=""):
            command = [sys.executable, "-B", "-m", "dask", *arguments, *local]
            variables = {**os.environ, "PYTHONPATH": str(path)}
            process = subprocess.Popen(command, cwd=fresh().parent, env=variables, stderr=subprocess.DEVNULL)
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        spawn("scheduler", "--port", str(port), path=schedulers_packages)
        processes = [
            spawn("worker", address, "--nthreads", "1", "--no-nanny", path=packages or linked()) for _ in range(workers)
        ]
        with Client(address, timeout=60, set_as_default=False) as client:
            if workers:
                client.wait_for_workers(workers, timeout=60)
        yield address, processes


def test_a_cluster_gives_the_local_map_even_when_a_worker_dies(monkeypatch):
    start()
    from qgis.core import QgsProcessingFeedback

    local = local_map()
    with dask(2) as (address, workers):
        output = fresh()
        with Client(address, set_as_default=False) as client:
            assert client.submit(lambda: "qgis" in sys.modules).result() is False

        # The plugin's folder has another name here than the workers' package.
        headless = Headless(linked("renamed"), PYTHONPATH=sysconfig.get_path("purelib"))
        headless.run("changemap:pcakmeans", {"BEFORE": BEFORE, "AFTER": AFTER, "SCHEDULER": address, "OUTPUT": output})
        assert (read(output) == local).all()

        with monkeypatch.context() as patch:  # So that the workers read a sample of windows, as of a large scene
            patch.setattr(sampling, "_MAX_PIXELS", 2**17)
            here, there = (detect("pcakmeans", BEFORE, AFTER, SCHEDULER=at) for at in ("", address))
        assert (here == there).all()

        products = packed(sentinel(0, bands=covered(1, side=120) / 1e4), "zip"), landsat(1)
        burnt = sentinel(1, bands=covered(2, (disc(0.2, 120), "burn"), side=120) / 1e4)
        groups = write(np.indices((120, 100))[1] < 30)
        for name, after in (("burn", burnt), ("flood", burnt), ("vegetationloss", burnt), ("auto", products[1])):
            here = detect(name, products[0], after, DATE_GROUPS=groups)
            assert (detect(name, products[0], after, DATE_GROUPS=groups, SCHEDULER=address) == here).all()
            assert (here == 255).any()
            assert name != "burn" or (here == 1).mean() > 0.1

        examples = vector((box(50, 100, 150, 400), 1), (point(50, 1050), 0))
        part = local[:, :1100]  # Two tiles
        first = {"INPUT": write(part), "SCORE": write(part.astype("f4") + 0.5), "EXAMPLES": examples}
        small = {**first, "INPUT": write(part[:160, :160]), "SCORE": None, "OUTPUT": fresh()}
        first["MODEL"] = run("refine", BEFORE=BEFORE, AFTER=AFTER, **small, SAVED_MODEL=fresh("m.json"))["SAVED_MODEL"]
        here = detect("refine", BEFORE, AFTER, **first)
        assert (detect("refine", BEFORE, AFTER, SCHEDULER=address, **first) == here).all()
        assert here[50:150, 100:400].all()

        dated = {"IMAGES": [str(saved_by_date(*small_series()))], "FROM": "2019"}
        here, there = (run("series", OUTPUT=fresh(), DATE=fresh(), SCHEDULER=at, **dated) for at in ("", address))
        assert (read(here["DATE"]) == read(there["DATE"])).all()
        assert there["CHANGED_PIXELS"] > 30

        from osgeo import gdal

        gdal.Translate("/vsimem/private.tif", str(AFTER), srcWin=[0, 0, 99, 99])
        refused(
            ["[worker-cannot-open]", "private.tif"],
            "pcakmeans",
            BEFORE=BEFORE,
            AFTER="/vsimem/private.tif",
            SCHEDULER=address,
        )

        use_small_tiles(monkeypatch)
        local = detect("pcakmeans", BEFORE, AFTER)
        feedback = QgsProcessingFeedback()
        feedback.progressChanged.connect(lambda progress: progress > 35 and workers[0].kill())
        run("pcakmeans", feedback, BEFORE=BEFORE, AFTER=AFTER, SCHEDULER=address, OUTPUT=output)
        assert workers[0].wait(10) < 0
        assert (read(output) == local).all()

        monkeypatch.setattr(cluster, "_WORKER_TIMEOUT_SECONDS", 1)
        feedback = QgsProcessingFeedback()
        feedback.progressChanged.connect(lambda progress: progress > 35 and workers[1].kill())
        refused(
            ["[no-workers]"],
            "pcakmeans",
            feedback=feedback,
            BEFORE=BEFORE,
            AFTER=AFTER,
            SCHEDULER=address,
            OUTPUT=output,
        )
        refused(["[no-workers]"], "pcakmeans", BEFORE=BEFORE, AFTER=AFTER, SCHEDULER=address, OUTPUT=output)
        assert (read(output) == local).all()


def test_a_result_that_is_lost_as_it_is_fetched_survives_and_a_lost_scheduler_is_reported(monkeypatch):
    with dask(1, schedulers_packages=linked()) as (address, _), Client(address, set_as_default=False) as client:
        check_lost_result(address, client, monkeypatch)
        check_lost_scheduler(address, client, monkeypatch)


def check_lost_result(address, client, monkeypatch):
    """Force a rare race: the scheduler reports a result as lost just as that result arrives."""
    fetch, losses = Future._result, []

    async def fetch_and_lose(future, **options):
        result = await fetch(future, **options)
        if losses:
            losses.pop()
            future._state.lose()
        return result

    monkeypatch.setattr(Future, "_result", fetch_and_lose)
    local, output = local_map(), fresh()
    losses.append("through the dialog")
    assert (detect("pcakmeans", BEFORE, AFTER, SCHEDULER=address) == local).all()
    assert not losses
    losses.append("through Dask's own executor")
    detect_files(BEFORE, AFTER, output, PcaKMeans(), executor=client.get_executor(pure=False))
    assert not losses
    assert (read(output) == local).all()


def check_lost_scheduler(address, client, monkeypatch):
    from qgis.core import QgsProcessingFeedback

    def shut_down_once(progress):
        if progress > 35 and client.status == "running":
            client.shutdown()

    use_small_tiles(monkeypatch)
    monkeypatch.setattr(cluster, "_WORKER_TIMEOUT_SECONDS", 1)
    feedback = QgsProcessingFeedback()
    feedback.progressChanged.connect(shut_down_once)
    # Timing decides whether a lost job or the lack of workers is noticed first, so there is no single code.
    refused(["Dask", "run again"], "pcakmeans", feedback=feedback, BEFORE=BEFORE, AFTER=AFTER, SCHEDULER=address)


@pytest.mark.parametrize("is_cancelled", [False, True])
def test_the_runner_does_not_keep_a_closed_cluster(is_cancelled, monkeypatch):
    monkeypatch.setattr(cluster, "connect", lambda *_: nullcontext("connected"))
    runner = Runner()
    with suppress(CancelledError), cluster.use_cluster("address", [], [], runner):
        assert runner.cluster == "connected"
        if is_cancelled:
            raise CancelledError
    assert runner.cluster is None


def test_another_version_on_the_workers_is_named():
    copy = fresh("changemap")
    shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*", "build", "dist", "results", "tests"))
    (copy / "core" / "__init__.py").write_text('VERSION = "0.0.1"')
    with dask(1, copy.parent) as (address, _):
        refused(
            ["[worker-version-mismatch]", "0.0.1", "changemap"],
            "pcakmeans",
            BEFORE=BEFORE,
            AFTER=AFTER,
            SCHEDULER=address,
        )


@pytest.mark.parametrize("address", ["tcp://127.0.0.1:{port}", "nonsense://127.0.0.1:{port}"])
def test_an_unreachable_scheduler_is_named(address, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 1)
    address = address.format(port=free_port())
    refused(["[scheduler-unreachable]", address], "pcakmeans", BEFORE=BEFORE, AFTER=AFTER, SCHEDULER=address)
