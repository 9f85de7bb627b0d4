"""Makes the checkout importable as `changemap`, whatever its folder is called, and defines `--quick` and fixtures."""

import importlib.util
import sys
from pathlib import Path

import pytest

_spec = importlib.util.spec_from_file_location("changemap", Path(__file__).resolve().parents[1] / "__init__.py")
sys.modules["changemap"] = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(sys.modules["changemap"])


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="leave out slow tests, and most of a test's many methods")


def pytest_collection_modifyitems(config, items):
    def is_quick(item):
        method = getattr(item, "callspec", None) and item.callspec.params.get("name")
        return not item.get_closest_marker("slow") and method not in set(METHODS) - {"auto", "pcakmeans"}

    # Idle workers take tests from the end of the list, and each would repeat the long fitting run that these share.
    items.sort(key=lambda item: item.path.name != "test_models.py")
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
