"""Collects what runs: `stage` copies it to build/changemap, and `zip` also packs it for QGIS's plugin manager."""

from __future__ import annotations

import configparser
import os
import shutil
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SHIPPED = (
    "__init__.py", "plugin.py", "support.py", "metadata.txt", "LICENSE", "NOTICE", "MODEL_CARD.md", "gui/*.py",
    "algorithms/**/*.py", "tasks/**/*.py", "rasters/**/*.py", "core/**/*.py", "core/methods/weights/*.json",
    "icons/*.svg", "models/*.model3", "i18n/*.qm", "help/style.css", "help/**/*.html", "docs/pictures/*",
)  # fmt: skip
RELEASE_DETAILS = ("repository", "tracker", "homepage", "email")


def stage(parent: Path) -> Path:
    """Copy the shipped files into the folder changemap under `parent`."""
    folder = parent / "changemap"
    shutil.rmtree(folder, ignore_errors=True)
    for file in (file for pattern in SHIPPED for file in ROOT.glob(pattern)):
        copy = folder / file.relative_to(ROOT)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file, copy)
    return folder


def pack(parent: Path, destination: Path) -> Path:
    """Build the plugin's zip. The details that QGIS's plugin repository asks for come from environment variables."""
    file = stage(parent) / "metadata.txt"
    metadata = configparser.ConfigParser(interpolation=None)
    metadata.read(file, encoding="utf-8")
    given = {name: os.environ[name.upper()] for name in RELEASE_DETAILS if os.environ.get(name.upper())}
    with file.open("a", encoding="utf-8") as text:
        text.writelines(f"{name}={value}\n" for name, value in given.items())
    if missing := [name.upper() for name in RELEASE_DETAILS if name not in given]:
        print(f"The zip installs as it is. To publish it in QGIS's plugin repository, also give {', '.join(missing)}.")
    name = destination / f"changemap-{metadata['general']['version']}"
    return Path(shutil.make_archive(str(name), "zip", parent, "changemap"))


if __name__ == "__main__":
    if sys.argv[1] == "zip":
        print(pack(ROOT / "build", ROOT / "dist"))
    else:
        stage(ROOT / "build")
