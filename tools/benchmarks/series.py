"""Accuracy and speed of `series`, on a folder of stacks with a manifest.json.

Parts:
  accuracy   each stack as it is, and the Landsat plots made harder
  planted    fire, flood, building and regrowth planted into the unchanged plots, and what is no change
  constants  the accuracy with each constant of the method moved by a third
  speed      pixels a second on one thread, beside COLD; --peer is a Python that has pyxccd
  large      time and peak memory of qgis_process on a stack tiled out to size, and on 1,500 files
"""

from __future__ import annotations

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path
from unittest.mock import patch

import numpy as np
import planting
from common import markdown
from speed import measure
from stacks import Stack, load, written

import changemap
from changemap.core.base.types import Array

Row = list[str]
PARTS = "accuracy", "planted", "constants", "speed", "large"
_PACKAGE = "changemap.core.series"
CONSTANTS = {
    "series_fit": "_BASE_THRESHOLD _THRESHOLD_PER_ROOT_BAND _RADAR_THRESHOLD_FACTOR _RADAR_RUN_LENGTH "
    "_FALSE_ALARM_RATE",
    "breaks": "SATURATING_EXCESS MIN_BREAK_DAYS _CLEARING_GAIN _MIN_CLOUD_COSINE _SHORTFALL_PENALTY "
    "_ONSET_THRESHOLD_FRACTION "
    "_ONSET_MAGNITUDE_FRACTION _RECENT_YEARS _COPOLARISED_WEIGHT",
    "harmonic": "_OUTLIER_VARIANCE_RATIO _VARIANCE_PRIOR_OBSERVATIONS _MIN_VARIANCE _MIN_STEP_VARIANCE "
    "_MIN_STEP_EXPLAINED_FRACTION",
    "scene_model": "_MIN_INLIER_FRACTION _CENTRE_MARGIN _NOISE_FACTOR_MARGIN _DIAGONAL_LOADING _SEASONAL_RIDGE_PENALTY",
}
# COLD with its defaults. It needs numpy 2, so it runs in an environment of its own.
PEER = """
import sys, time, numpy as np
from pyxccd import cold_detect
from pyxccd.utils import getcategory_cold
data, found = np.load(sys.argv[1]), []
days, (first, last), plots = data["days"], data["period"], data["plots"]
start = time.perf_counter()
for plot in plots:
    clear = ((plot > 0) & (plot < 10000)).all(0)
    unused = np.zeros(clear.sum(), "i8")
    parts = cold_detect(days[clear], *np.ascontiguousarray(plot[:, clear], "i8"), unused, unused)
    breaks = [(place, int(part["t_break"])) for place, part in enumerate(parts) if part["change_prob"] == 100]
    losses = (day for place, day in breaks if place + 1 == len(parts) or getcategory_cold(parts, place) == 1)
    found.append(next((day for day in losses if first <= day <= last), 0))
print([len(plots) / (time.perf_counter() - start), found])
"""


def scored(found: Array, stack: Stack) -> Row:
    kappa, timely = stack.score(found)
    return [f"{kappa:.2f}", f"{timely:.0%}"]


def accuracy(stacks: list[Stack]) -> Iterator[Row]:
    yield ["Stack", "Kappa", "Dated within 90 days", "Marked"]
    for stack in stacks:
        variants = planting.harder(stack) if stack.is_plots else {}
        for name, variant in {"": stack, **variants}.items():
            found = variant.found()
            figures = scored(found, variant) if (variant.truth >= 0).any() else ["", ""]
            yield [f"{stack.name}{name and ', '}{name}", *figures, f"{np.mean(found[found >= 0] > 0):.1%}"]


def planted(stacks: list[Stack]) -> Iterator[Row]:
    yield ["Planted", "Into", "Found", "Dated within 90 days", "Found as loss", "Others marked"]
    for name, plant in planting.EVENTS.items():
        for stack in (stack for stack in stacks if stack.is_plots):
            spoilt = plant(stack.unchanged())
            found, changed, spared = spoilt.found(), spoilt.truth > 0, spoilt.truth == 0
            hits = changed & (found > 0)
            shares = [hits[changed], abs(found - spoilt.truth)[hits] <= 90, spoilt.found(loss_only=True)[changed] > 0]
            yield [
                name,
                stack.name,
                *(f"{np.mean(part):.0%}" if part.size else "" for part in (*shares, found[spared] > 0)),
            ]


def constants(stacks: list[Stack]) -> Iterator[Row]:
    judged = [stack for stack in stacks if stack.name != "tura"]
    yield ["Constant", "Times", *(stack.name for stack in judged)]
    for module, name in ((module, name) for module, names in CONSTANTS.items() for name in names.split()):
        for factor in 2 / 3, 4 / 3:
            with _moved(module, name, factor):
                maps = [(stack.found(), stack) for stack in judged]
            cells = [
                ", ".join(scored(*one)) if (one[1].truth >= 0).any() else f"{np.mean(one[0] > 0):.1%}" for one in maps
            ]
            yield [name, f"{factor:.2f}", *cells]


@contextmanager
def _moved(module: str, name: str, factor: float) -> Iterator[None]:
    """Multiplies a constant in its own module, and in those that have imported it."""
    value: float = getattr(import_module(f"{_PACKAGE}.{module}"), name)
    with ExitStack() as stack:
        for holder in [loaded for path, loaded in sys.modules.items() if path.startswith(_PACKAGE)]:
            if name in vars(holder) and vars(holder)[name] is value:
                stack.enter_context(patch.object(holder, name, value * factor))
        yield


def speed(stacks: list[Stack], peer: str, folder: Path) -> Iterator[Row]:
    yield ["Stack", "COLD's kappa", "dated", "its pixels a second", "`series`, in memory", "from files to files"]
    for stack in (stack for stack in stacks if stack.is_plots):
        labelled, period = stack.truth >= 0, [day.toordinal() for day in (stack.start, stack.end) if day]
        plots = np.nan_to_num(stack.images[..., labelled] * 10_000).round().transpose(2, 1, 0)
        np.savez(folder / "plots.npz", days=stack.days, period=period, plots=plots)
        answer = subprocess.run([peer, "-c", PEER, folder / "plots.npz"], capture_output=True, check=True)
        rate, dates = json.loads(answer.stdout)
        found = np.zeros(stack.truth.shape, int)
        found[labelled] = dates

        side = 512
        large = stack.grown(side)
        files = written(large, folder / stack.name)
        start = time.perf_counter()
        large.found(threads=1)
        middle = time.perf_counter()
        changemap.series_files(
            files, folder / "map.tif", date=folder / "d.tif", start=stack.start, end=stack.end, threads=1
        )
        rates = side**2 / (middle - start), side**2 / (time.perf_counter() - middle)
        yield [
            stack.name,
            *scored(found, stack),
            f"{rate:.0f}",
            *(f"{ours:,.0f} ({ours / rate:.0f} times)" for ours in rates),
        ]


def large(stacks: list[Stack], folder: Path) -> Iterator[Row]:
    yield ["Pixels", "Dates", "Time", "Peak memory"]
    stack = min((stack for stack in stacks if stack.is_plots), key=lambda stack: len(stack.days))
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
    for side, count in (1000, 200), (2000, 200), (256, 1500):
        # Each image comes again on the following days.
        places = np.sort(np.resize(np.arange(len(stack.days))[::-1], count))
        days = stack.days[places] + np.arange(count) - np.searchsorted(places, places)
        files = written(stack._replace(days=days, images=stack.images[places]), folder / f"{side}-{count}", side)
        outputs = f"OUTPUT={folder / 'change.tif'}", f"DATE={folder / 'date.tif'}"
        cost = measure(
            os.environ["QGIS_PROCESS"],
            "run",
            "changemap:series",
            "--",
            f"FOLDER={files}",
            f"FROM={stack.start}",
            *outputs,
        )
        yield [f"{side:,} x {side:,}", f"{count:,}", *cost.cells()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("stacks", type=Path)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS[:2])
    parser.add_argument("--peer", default=sys.executable)
    parser.add_argument("--keep", type=Path, help="a folder in which the large stacks are kept between runs")
    given = parser.parse_args()
    stacks = [load(given.stacks, facts) for facts in json.loads((given.stacks / "manifest.json").read_text())]
    with tempfile.TemporaryDirectory() as scratch:
        folder = given.keep or Path(scratch)
        parts = (
            accuracy(stacks),
            planted(stacks),
            constants(stacks),
            speed(stacks, given.peer, folder),
            large(stacks, folder),
        )
        for name in given.parts:
            header, *rows = parts[PARTS.index(name)]
            print(markdown(header, rows), flush=True)


if __name__ == "__main__":
    main()
