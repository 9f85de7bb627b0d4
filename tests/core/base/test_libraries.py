"""Old, missing and broken packages."""

import subprocess
import sys
import threading
from contextlib import ExitStack
from types import SimpleNamespace

import numpy as np
import pytest
import threadpoolctl
from codes import raises
from scenes import landscape

import changemap
from changemap import MorphologicalSvm, detect
from changemap.core.base import jobs, libraries
from changemap.core.base.host import change_once, host_settings
from changemap.core.base.runner import Runner


def break_package(monkeypatch, folder, package, error="AttributeError"):
    (folder / f"{package}.py").write_text(f"raise {error}('built for another numpy')")
    monkeypatch.syspath_prepend(folder)
    for name in [name for name in sys.modules if name.split(".")[0] == package]:
        monkeypatch.delitem(sys.modules, name)


@pytest.mark.parametrize("error", ["AttributeError", "OSError", "SystemExit"])
def test_a_broken_package_is_named_and_stops_only_what_needs_it(monkeypatch, tmp_path, error):
    break_package(monkeypatch, tmp_path, "sklearn", error)
    before, after, _ = landscape(64, 64)
    assert detect(before, after, changemap.Threshold()).change.any()
    with raises("missing-package", "scikit-learn", f"{error}: built for another numpy") as raised:
        detect(before, after, MorphologicalSvm())
    assert type(raised.value.__cause__).__name__ == error


def test_a_broken_part_of_scipy_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "scipy.ndimage", None)
    with raises("missing-package", ": scipy.", "import of scipy.ndimage halted"):
        detect(*landscape(64, 64)[:2], changemap.PcaKMeans())


def test_a_threadpoolctl_that_raises_stops_nothing(monkeypatch):
    monkeypatch.setattr(threadpoolctl, "ThreadpoolController", lambda: None.split())
    monkeypatch.setattr(jobs, "_blas_controller", jobs._blas_controller.__wrapped__)
    runner = Runner()
    assert runner.run(lambda: list(runner.map(abs, [-1, -2]))) == [1, 2]
    assert jobs._blas_controller() is None


def blas_threads():
    return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}


def test_overlapping_runs_give_blas_its_threads_back():
    with threadpoolctl.threadpool_limits(2, "blas"):
        original = blas_threads()
        with ExitStack() as first, ExitStack() as second:
            first.enter_context(host_settings())
            second.enter_context(host_settings())
            Runner().run(list)
            first.close()
            assert blas_threads() <= {1}
        assert blas_threads() == original


def test_results_that_are_never_exhausted_keep_no_limit_and_no_thread():
    with threadpoolctl.threadpool_limits(2, "blas"):
        original, runner = blas_threads(), Runner(threads=2)
        results = runner.map(lambda _: (threading.current_thread(), blas_threads()), [1, 2])
        with runner.running():
            seen = [result for _, result in zip("ab", results)]
        assert blas_threads() == original
    assert all(limits <= {1} and not thread.is_alive() for thread, limits in seen)


def test_no_setting_is_changed_where_nothing_would_restore_it():
    with pytest.raises(RuntimeError, match="outside"):
        change_once(jobs.limit_blas_threads)


def test_the_api_computes_on_no_thread_of_its_caller(monkeypatch):
    seen, median = set(), np.median
    monkeypatch.setattr(np, "median", lambda *a, **k: seen.add(threading.current_thread().name) or median(*a, **k))
    caller = threading.Thread(target=detect, args=landscape(64, 64)[:2])
    caller.start()
    caller.join()
    assert {name.split("_")[0] for name in seen} == {"changemap"}
    assert jobs.has_large_stack()


@pytest.mark.parametrize(
    ("platform", "python", "words"),
    [
        ("darwin", "bin/python3", "My QGIS.app/bin/python3' -m pip"),
        ("darwin", "python", "My QGIS.app/python' -m pip"),
        ("win32", "", "OSGeo4W Shell"),
        ("linux", "", "flatpak run --devel"),
    ],
)
def test_install_advice_fits_the_system_and_keeps_numpy(monkeypatch, tmp_path, platform, python, words):
    bundle = tmp_path / "My QGIS.app"
    (bundle / "bin").mkdir(parents=True)
    (bundle / python).touch()
    system = {"platform": platform, "executable": str(bundle / "QGIS"), "modules": {"qgis": None}}
    monkeypatch.setattr(libraries, "sys", SimpleNamespace(**{**vars(sys), **system, "base_prefix": str(bundle)}))
    monkeypatch.setenv("FLATPAK_ID", "org.qgis.qgis")
    break_package(monkeypatch, tmp_path, "skimage")
    with raises("missing-package") as error:
        libraries.require("skimage")
    assert words in str(error.value)
    assert f"scikit-image numpy=={np.__version__}" in str(error.value)


@pytest.mark.parametrize("platform", ["linux", "darwin", "win32"])
@pytest.mark.parametrize("in_conda", [False, True])
def test_a_conda_environment_is_advised_to_use_conda(monkeypatch, tmp_path, platform, in_conda):
    (tmp_path / ("conda-meta" if in_conda else "lib")).mkdir()
    system = {"platform": platform, "base_prefix": str(tmp_path), "modules": {"qgis": None}}
    monkeypatch.setattr(libraries, "sys", SimpleNamespace(**{**vars(sys), **system}))
    break_package(monkeypatch, tmp_path, "skimage")
    with raises("missing-package") as error:
        libraries.require("skimage")
    assert ("conda install -c conda-forge scikit-image" in str(error.value)) == in_conda
    assert ("apt install python3-skimage" in str(error.value)) == (platform == "linux" and not in_conda)


@pytest.mark.parametrize(
    ("fake", "words"),
    [
        ("sys.version_info = (3, 8, 10)", "needs Python 3.9 or later, and this is Python 3.8"),
        ("numpy.__version__ = '1.19.5'", "needs numpy 1.20 or later, and this is numpy 1.19"),
    ],
)
@pytest.mark.parametrize("in_qgis", [False, True])
def test_a_python_or_numpy_that_is_too_old_is_named(tmp_path, fake, words, in_qgis):
    (tmp_path / "changemap").symlink_to(changemap.__path__[0])
    host = "sys.modules['qgis'] = sys" if in_qgis else "pass"
    script = f"import sys, numpy; {fake}; {host}; import changemap; changemap.classFactory(None).initProcessing()"
    done = subprocess.run([sys.executable, "-Bc", script], cwd=tmp_path, capture_output=True, text=True)
    assert words in done.stderr
    assert ("Traceback" not in done.stderr) == in_qgis
