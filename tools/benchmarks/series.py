"""Measures the accuracy and speed of `series`, on a folder of stacks with a manifest.json.

Parts:
  accuracy   each stack as it is, and the Landsat plots made harder
  planted    fire, flood, building and regrowth planted into the unchanged plots, and disturbances that are no change
  extent     the overlap of each real image's map with the maps of its mirror image and its halves
  constants  the accuracy with each constant of the method moved by a third
  speed      pixels a second on one thread, beside COLD; --peer is a Python that has pyxccd
  large      time and peak memory of qgis_process on a stack tiled out to size, and on 1,500 files
  monitor    the time that one more image takes beside a full run, and the size of the state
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
from pathlib import Path
from unittest.mock import patch

import numpy as np
import planting
from common import markdown
from stacks import MAX_DATE_ERROR_DAYS, Stack, load, write_stack
from timing import measure

import changemap
from changemap.core.base.types import Array
from changemap.core.series import anomalies, breaks, coregistration, detector, directions, harmonic, scene_model

Row = list[str]
PARTS = "accuracy", "planted", "extent", "constants", "speed", "large", "monitor"
# The tuned constants, by the module that defines them. Each must be read when a function runs, not on import.
CONSTANTS = {
    breaks: (
        "_BASE_THRESHOLD", "_THRESHOLD_PER_ROOT_BAND", "_RADAR_THRESHOLD_FACTOR", "_RADAR_RUN_LENGTH",
        "_FALSE_ALARM_RATE",
        "SATURATING_EXCESS", "MIN_BREAK_DAYS", "_CLEARING_GAIN", "_MIN_CLOUD_COSINE", "_SHORTFALL_PENALTY",
        "_ONSET_THRESHOLD_FRACTION", "_ONSET_MAGNITUDE_FRACTION",
    ),
    detector: ("_RECENT_YEARS", "_MAX_SETTLED_LEVERAGE", "_MISALIGNMENT_ERROR", "_RETURN_OBSERVATIONS"),
    directions: ("_COPOLARISED_WEIGHT",),
    coregistration: ("_MIN_EDGE_GAIN",),
    anomalies: ("_MAX_SEASON_DAYS", "_SEVERE_INDEX_DROP", "_SEVERE_BACKSCATTER_DROP"),
    harmonic: (
        "_OUTLIER_VARIANCE_RATIO", "_VARIANCE_PRIOR_OBSERVATIONS", "_MIN_VARIANCE", "_MIN_STEP_VARIANCE",
        "_MIN_STEP_EXPLAINED_FRACTION", "_NEW_COVER_NOISE_FRACTION",
    ),
    scene_model: (
        "_MIN_INLIER_FRACTION", "_CENTRE_MARGIN", "_NOISE_FACTOR_MARGIN", "_DIAGONAL_LOADING",
        "_SEASONAL_RIDGE_PENALTY", "_MAX_FULL_NOISE_FACTOR", "_EXTREME_SPREAD_FRACTION", "_MAX_POOLED_VARIANCE_RATIO",
    ),
}  # fmt: skip
_SPEED_SIDE = 512  # Pixels
_MONITORED_SIDE = 1000
_MONITORED_IMAGES = 200
# Runs COLD with its defaults, and prints its speed and dates. It needs numpy 2, and so an environment of its own.
COLD_SCRIPT = """
import sys, time, numpy as np
from pyxccd import cold_detect
from pyxccd.utils import getcategory_cold
data = np.load(sys.argv[1])
days = data["days"]
plots = data["plots"]
first, last = data["period"]
detected = []
start = time.perf_counter()
for plot in plots:
    clear = ((plot > 0) & (plot < 10000)).all(0)
    unused = np.zeros(clear.sum(), "i8")
    segments = cold_detect(days[clear], *np.ascontiguousarray(plot[:, clear], "i8"), unused, unused)
    breaks = [(index, int(one["t_break"])) for index, one in enumerate(segments) if one["change_prob"] == 100]
    losses = (day for index, day in breaks if index + 1 == len(segments) or getcategory_cold(segments, index) == 1)
    detected.append(next((day for day in losses if first <= day <= last), 0))
print([len(plots) / (time.perf_counter() - start), detected])
"""


def measure_accuracy(stacks: list[Stack]) -> Iterator[Row]:
    """Yield a header, and the scores of each stack and of the harder variants of the plots."""
    yield ["Stack", "Kappa", "Dated within 90 days", "Marked"]
    for stack in stacks:
        variants = {stack.name: stack}
        if stack.is_plots:
            variants |= {f"{stack.name}, {name}": one for name, one in planting.list_harder_variants(stack).items()}
        elif stack.has_labels:
            variants[f"{stack.name}, no start given"] = stack._replace(start=None)
        for name, variant in variants.items():
            detected = variant.detect()
            scores = _format_scores(detected, variant) if variant.has_labels else ["", ""]
            yield [name, *scores, f"{np.mean(detected[detected >= 0] > 0):.1%}"]


def measure_planted_events(stacks: list[Stack]) -> Iterator[Row]:
    """Yield a header, and the detection rates of each synthetic event in the unchanged plots of each stack."""
    yield ["Planted", "Into", "Found", "Dated within 90 days", "Found as loss", "Others marked"]
    for name, plant in planting.EVENTS.items():
        for stack in _select_plots(stacks):
            planted = plant(stack.select_unchanged())
            detected = planted.detect()
            changed = planted.truth > 0
            hits = changed & (detected > 0)
            outcomes = (
                hits[changed],
                abs(detected - planted.truth)[hits] <= MAX_DATE_ERROR_DAYS,
                planted.detect(loss_only=True)[changed] > 0,
                detected[planted.truth == 0] > 0,
            )
            yield [name, stack.name, *(f"{np.mean(outcome):.0%}" if outcome.size else "" for outcome in outcomes)]


def measure_extents(stacks: list[Stack]) -> Iterator[Row]:
    """Yield a header, and for each real image the intersection over union of its map with those of its parts."""
    yield ["Stack", "Flipped", "Left half", "Right half", "Upper half", "Lower half"]
    for stack in (stack for stack in stacks if not stack.is_plots):
        whole = stack.detect() > 0
        row, column = (side // 2 for side in whole.shape)
        cells = []
        for part in (
            np.s_[..., ::-1, :],
            np.s_[..., :column],
            np.s_[..., column:],
            np.s_[..., :row, :],
            np.s_[..., row:, :],
        ):
            found = stack._replace(images=stack.images[part]).detect() > 0
            marked = np.count_nonzero(found | whole[part])
            cells.append(f"{np.count_nonzero(found & whole[part]) / max(marked, 1):.2f} of {marked:,}")
        yield [stack.name, *cells]


def measure_constants(stacks: list[Stack]) -> Iterator[Row]:
    """Yield a header, and each stack's scores, or else its marked fraction, with one constant moved at a time."""
    stacks = [stack for stack in stacks if stack.name != "tura"]  # It has change but no labels.

    def evaluate(stack: Stack) -> str:
        detected = stack.detect()
        return ", ".join(_format_scores(detected, stack)) if stack.has_labels else f"{np.mean(detected > 0):.1%}"

    yield ["Constant", "Times", *(stack.name for stack in stacks)]
    for module, names in CONSTANTS.items():
        for name in names:
            for factor in 2 / 3, 4 / 3:
                with _patch_constant(name, getattr(module, name) * factor):
                    cells = [evaluate(stack) for stack in stacks]
                yield [name, f"{factor:.2f}", *cells]


def measure_speed(stacks: list[Stack], peer: str, folder: Path) -> Iterator[Row]:
    """Yield a header, and for each stack of plots COLD's scores and speed, and the speed of `series`."""
    yield ["Stack", "COLD's kappa", "dated", "its pixels a second", "`series`, in memory", "from files to files"]
    for stack in _select_plots(stacks):
        cold_rate, cold_dates = _run_cold(stack, peer, folder)
        tiled = stack.tile(_SPEED_SIDE)
        files = write_stack(tiled, folder / stack.name)
        start = time.perf_counter()
        tiled.detect(threads=1)
        middle = time.perf_counter()
        changemap.series_files(
            files, folder / "map.tif", date=folder / "d.tif", start=stack.start, end=stack.end, threads=1
        )
        rates = [_SPEED_SIDE**2 / seconds for seconds in (middle - start, time.perf_counter() - middle)]
        cells = [f"{rate:,.0f} ({rate / cold_rate:.0f} times)" for rate in rates]
        yield [stack.name, *_format_scores(cold_dates, stack), f"{cold_rate:.0f}", *cells]


def measure_large_series(stacks: list[Stack], folder: Path) -> Iterator[Row]:
    """Yield a header, and the time and memory of qgis_process on large series, with at most 256 files open."""
    yield ["Pixels", "Dates", "Time", "Peak memory"]
    stack = min(_select_plots(stacks), key=lambda stack: len(stack.days))
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
    for side, count in (1000, 200), (256, 1500):
        # The latest images are taken. If there are too few, each is repeated on the following days.
        indices = np.sort(np.resize(np.arange(len(stack.days))[::-1], count))
        days = stack.days[indices] + np.arange(count) - np.searchsorted(indices, indices)
        files = write_stack(stack._replace(days=days, images=stack.images[indices]), folder / f"{side}-{count}", side)
        inputs = f"FOLDER={files}", f"FROM={stack.start}"
        outputs = f"OUTPUT={folder / 'change.tif'}", f"DATE={folder / 'date.tif'}"
        cost = measure(os.environ["QGIS_PROCESS"], "run", "changemap:series", "--", *inputs, *outputs)
        yield [f"{side:,} x {side:,}", f"{count:,}", *cost.cells()]


def measure_monitoring(stacks: list[Stack], folder: Path) -> Iterator[Row]:
    """Yield a header, and the time, memory and state of `monitor` in qgis_process: on 200 images, and on one more."""
    yield ["Run", "Time", "Peak memory", "Time over the first run's", "State"]
    stack = min(_select_plots(stacks), key=lambda stack: len(stack.days))
    latest = slice(-_MONITORED_IMAGES - 2, None)
    images = write_stack(
        stack._replace(days=stack.days[latest], images=stack.images[latest]), folder / "watched", _MONITORED_SIDE
    )
    *first, next_file, _ = files = sorted(images.iterdir())
    baseline = [file for file in files if file.name < str(stack.start)]
    full = None
    with tempfile.TemporaryDirectory() as scratch:
        for title, state, given in (
            (f"the first, on {len(first)} images", "whole", first),
            ("one more image", "whole", [next_file]),
            ("one more, from the folder of all", "whole", [images]),
            (f"a first run on the baseline's {len(baseline)} alone", "baseline", baseline),
        ):
            inputs = *(f"IMAGES={path}" for path in given), f"FROM={stack.start}", f"STATE={Path(scratch, state)}"
            outputs = f"ALERTS={folder / 'alerts.tif'}", f"DATE={folder / 'date.tif'}"
            cost = measure(os.environ["QGIS_PROCESS"], "run", "changemap:monitor", "--", *inputs, *outputs)
            full = full or cost
            megabytes = sum(file.stat().st_size for file in Path(scratch, state).iterdir()) / 1e6
            yield [title, *cost.cells(full), f"{megabytes:.0f} MB"]


def _select_plots(stacks: list[Stack]) -> list[Stack]:
    return [stack for stack in stacks if stack.is_plots]


def _format_scores(detected: Array, stack: Stack) -> Row:
    kappa, well_dated = stack.score(detected)
    return [f"{kappa:.2f}", f"{well_dated:.0%}"]


@contextmanager
def _patch_constant(name: str, value: float) -> Iterator[None]:
    """Replace a constant in the module that defines it, and in those of the method's modules that import it."""
    with ExitStack() as stack:
        for module in CONSTANTS:
            if hasattr(module, name):
                stack.enter_context(patch.object(module, name, value))
        yield


def _run_cold(stack: Stack, peer: str, folder: Path) -> tuple[float, Array]:
    """Run COLD on the labelled plots, and return its pixels a second and its dates, coded like the truth."""
    labelled = stack.truth >= 0
    period = [date.toordinal() for date in (stack.start, stack.end) if date]
    plots = np.nan_to_num(stack.images[..., labelled] * 10_000).round().transpose(2, 1, 0)
    np.savez(folder / "plots.npz", days=stack.days, period=period, plots=plots)
    process = subprocess.run([peer, "-c", COLD_SCRIPT, folder / "plots.npz"], capture_output=True, check=True)
    rate, dates = json.loads(process.stdout)
    detected = np.zeros(stack.truth.shape, int)
    detected[labelled] = dates
    return rate, detected


def main() -> None:
    """Print a Markdown table for each part that is asked for."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("stacks", type=Path)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS[:2])
    parser.add_argument("--peer", default=sys.executable)
    parser.add_argument("--keep", type=Path, help="a folder in which the large stacks are kept between runs")
    arguments = parser.parse_args()
    manifest = json.loads((arguments.stacks / "manifest.json").read_text())
    stacks = [load(arguments.stacks, entry) for entry in manifest]
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.keep or Path(scratch)
        tables = {  # They are generators, so only those that are printed run.
            "accuracy": measure_accuracy(stacks),
            "planted": measure_planted_events(stacks),
            "extent": measure_extents(stacks),
            "constants": measure_constants(stacks),
            "speed": measure_speed(stacks, arguments.peer, folder),
            "large": measure_large_series(stacks, folder),
            "monitor": measure_monitoring(stacks, folder),
        }
        for part in arguments.parts:
            header, *rows = tables[part]
            print(markdown(header, rows), flush=True)


if __name__ == "__main__":
    main()
