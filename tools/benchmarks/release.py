"""Each pair's kappa beside that of the last release, so that a loss on many pairs cannot hide in a mean."""

from __future__ import annotations

import importlib
import shutil
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType

import numpy as np
from common import markdown

LAST_RELEASE = "3759d31"  # 1.1.0
NOTICEABLE = 0.02  # Kappa
_ROOT = Path(__file__).resolve().parents[2]


def released(commit: str) -> ModuleType | None:
    """Import the package as it was at a commit, under another name. Return None if the history lacks it."""
    name = f"changemap_{commit.replace('.', '_')}"
    folder = _ROOT / "build" / "releases"
    folder.mkdir(parents=True, exist_ok=True)
    archive = folder / f"{name}.zip"
    done = subprocess.run(["git", "archive", f"--prefix={name}/", "-o", archive, commit], cwd=_ROOT, check=False)
    if done.returncode:
        return None
    shutil.unpack_archive(archive, folder)
    sys.path.append(str(folder))
    return importlib.import_module(name)


def beside(now: Mapping[str, float], then: Mapping[str, float], title: str, commit: str) -> str:
    """Tabulate two sets of kappas by the pairs' names. A pair that was refused counts as 0."""
    names = list({**now, **then})
    kappas = np.array([(now.get(name, 0), then.get(name, 0)) for name in names])
    gains = kappas[:, 0] - kappas[:, 1]
    rows = [
        [name, *(f"{kappa:.2f}" for kappa in pair), f"{gain:+.2f}"] for name, pair, gain in zip(names, kappas, gains)
    ]
    counts = f"better on {sum(gains > NOTICEABLE)} and worse on {sum(gains < -NOTICEABLE)} of {len(names)} pairs"
    return markdown(["Pair", title, commit, "Gain"], rows) + f"\nBy over {NOTICEABLE}, {title} is {counts}.\n"
