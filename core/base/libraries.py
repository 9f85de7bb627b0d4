"""Lazy imports of the packages that a QGIS installation may lack, with installation advice if one is missing."""

from __future__ import annotations

import importlib
import os
import shlex
import sys
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from .messages import ChangeMapError, tr


class Library(NamedTuple):
    """A package's names on PyPI and in Debian and Ubuntu, and a module whose import shows that it works."""

    pypi: str
    debian: str
    test_module: str


PACKAGES = {
    "scipy": Library("scipy", "python3-scipy", "scipy"),
    "sklearn": Library("scikit-learn", "python3-sklearn", "sklearn.svm"),
    "skimage": Library("scikit-image", "python3-skimage", "skimage.segmentation"),
    "matplotlib": Library("matplotlib", "python3-matplotlib", "matplotlib.figure"),
    "distributed": Library("distributed", "python3-distributed", "distributed"),
    "osgeo": Library("gdal", "python3-gdal", "osgeo.gdal"),
}


def require(*names: str) -> None:
    """Raise an error that says why any of the packages cannot be imported, and how to install them."""
    results = {PACKAGES[name]: _import(PACKAGES[name].test_module) for name in names}
    failures = {package: error for package, error in results.items() if isinstance(error, BaseException)}
    if failures:
        raise _missing_package_error(failures) from next(iter(failures.values()))


def try_import(module: str) -> Any:
    """Return a module that only makes things faster, or None if it cannot be imported."""
    result = _import(module)
    return None if isinstance(result, BaseException) else result


def _import(module: str) -> ModuleType | BaseException:
    """Return the module or the error. A package that is broken, or built for another numpy, may raise anything."""
    try:
        return importlib.import_module(module)
    except (Exception, SystemExit) as error:
        return error


def _missing_package_error(failures: dict[Library, BaseException]) -> ChangeMapError:
    """Build the error that names the packages, quotes why their imports failed, and says how to install them."""
    names = ", ".join(package.pypi for package in failures)
    reasons = "; ".join(dict.fromkeys(f"{type(error).__name__}: {error}" for error in failures.values()))
    text = tr('This needs Python packages that are missing or broken here: {0}. Python reports "{1}". {2}')
    message = text.format(names, reasons, _installation_advice(list(failures)))
    if not all(isinstance(error, ModuleNotFoundError) for error in failures.values()):
        message += " " + tr("If a broken package is reported as already installed, upgrade it or remove it first.")
    return ChangeMapError(message, "missing-package")


def _installation_advice(packages: list[Library]) -> str:
    """Return the instructions for this environment: conda, plain Python, or QGIS on each operating system."""
    if Path(sys.base_prefix, "conda-meta").is_dir():  # conda-forge has them all under their names on PyPI.
        text = tr("In a terminal, activate this conda environment, run 'conda install -c conda-forge {0}' and restart.")
        return text.format(" ".join(package.pypi for package in packages))
    # Unless numpy is pinned, pip may replace it with a version for which QGIS's own packages were not built.
    pip_arguments = " ".join([*(package.pypi for package in packages), f"numpy=={np.__version__}"])
    if "qgis" not in sys.modules:
        return tr("Install them with: python -m pip install {0}").format(pip_arguments)
    if sys.platform == "win32":
        text = tr("Open the OSGeo4W Shell from the Start menu, run 'python -m pip install {0}' and restart QGIS.")
        return text.format(pip_arguments)
    if sys.platform == "darwin":
        text = tr("In Terminal, run this and restart QGIS: {0} -m pip install --user {1}")
        return text.format(shlex.quote(_find_bundled_python()), pip_arguments)
    if "FLATPAK_ID" in os.environ:
        text = tr(
            "In a terminal, run 'flatpak run --devel --command=pip3 org.qgis.qgis install --user {0}' and restart "
            "QGIS. If it names a missing org.kde.Sdk, install that first with 'flatpak install'."
        )
        return text.format(pip_arguments)
    text = tr("Install them with your package manager (Debian, Ubuntu: 'sudo apt install {0}') and restart QGIS.")
    return text.format(" ".join(package.debian for package in packages))


def _find_bundled_python() -> str:
    """Find the Python of QGIS for macOS. There `sys.executable` is QGIS itself, and bundles differ in layout."""
    folder = Path(sys.executable).parent
    versioned = f"python{sys.version_info.major}.{sys.version_info.minor}"
    candidates = [folder / name for name in ("bin/python3", "python", "python3", versioned)]
    candidates += [Path(sys.prefix, "bin", name) for name in (versioned, "python3")]
    return str(next((path for path in candidates if path.is_file()), "python3"))


class _LazyModule:
    """A stand-in for a module, which imports it when one of its attributes is first used."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("__"):  # Introspection must not trigger the import.
            raise AttributeError(attribute)
        module = _import(self._name)
        if isinstance(module, BaseException):
            raise _missing_package_error({PACKAGES[self._name.split(".")[0]]: module}) from module
        return getattr(module, attribute)


ndimage = _LazyModule("scipy.ndimage")
fft = _LazyModule("scipy.fft")
special = _LazyModule("scipy.special")
blas = _LazyModule("scipy.linalg.blas")
sparse = _LazyModule("scipy.sparse")
sparse_linalg = _LazyModule("scipy.sparse.linalg")
csgraph = _LazyModule("scipy.sparse.csgraph")
