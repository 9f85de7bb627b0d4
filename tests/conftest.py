"""Makes the checkout importable as `changemap`, whatever its folder is called, and defines `--quick` and fixtures."""

import gc
import importlib.util
import sys
from pathlib import Path

import pytest

_spec = importlib.util.spec_from_file_location("changemap", Path(__file__).resolve().parents[1] / "__init__.py")
sys.modules["changemap"] = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(sys.modules["changemap"])

# These take longest, and start first so that no worker ends alone. Idle workers take tests from the end of the list.
LONG_FILES = "test_models.py", "test_installation.py", "test_cluster.py", "test_full_disk.py", "test_batch.py"


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="leave out slow tests, and most of a test's many methods")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Keep the garbage collector off the modules and tests, which last to the end. It took a third of this step."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


def pytest_collection_modifyitems(config, items):
    def is_quick(item):
        method = getattr(item, "callspec", None) and item.callspec.params.get("name")
        return not item.get_closest_marker("slow") and method not in set(METHODS) - {"auto", "pcakmeans"}

    items.sort(key=lambda item: (*LONG_FILES, item.path.name).index(item.path.name))
    if config.getoption("--quick"):
        from scenes import METHODS

        items[:] = filter(is_quick, items)


@pytest.fixture
def project():
    """QGIS's project, empty before and after the test."""
    from host import start

    start()
    from qgis.core import QgsProject

    QgsProject.instance().clear()
    yield QgsProject.instance()
    QgsProject.instance().clear()
