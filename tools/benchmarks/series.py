"""Measures the accuracy and speed of `series`, on a folder of stacks with a manifest.json.

These parts have a section in docs/benchmarks.md:
  accuracy   each stack as it is, and the Landsat plots made harder, beside COLD
  planted    fire, flood, building and regrowth planted into the unchanged plots, and disturbances that are no change
  speed      pixels a second on one thread, beside COLD
  monitor    the time that one more image takes beside a full run, and the size of the state
These only print:
  extent     the overlap of each real image's map with the maps of its mirror image and its halves
  constants  the accuracy with each constant of the method moved by a third
  large      time and peak memory of qgis_process on a stack tiled out to size, and on 1,500 files
"""

from __future__ import annotations

import argparse
import json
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
from common import Row, markdown
from page import Section, parse_arguments
from stacks import MAX_DATE_ERROR_DAYS, Stack, load, write_stack
from timing import describe_machine, measure_algorithm, read_peer_version

import changemap
from changemap.core.base.types import Array
from changemap.core.series import anomalies, breaks, coregistration, detector, directions, harmonic, scene_model

# The stacks that the sections describe
STACK_NAMES = "bolivia", "brazil", "myanmar", "meuse", "romania", "slovenia", "tura"
_UNSCORED_STACK = "tura"  # It has change but no labels.
# The title and the method of each part that has a section
METHODS = {
    "accuracy": (
        "Forest loss",
        """**All labels are of forest loss.** "Dated" is the share of the changes found that are within {days} days of
        the reference. The constants of `series` were chosen on these same stacks, and none was left out. COLD
        is pyxccd {version} with its defaults, which we did not tune.

        Bolivia and Brazil are Landsat plots, with clearings that their authors dated by eye. The added cloud and shadow
        are synthetic and unmasked, and cover 15% of the observations. Myanmar is Sentinel-1, with 300 points whose
        dates may come from their authors' own model; the constants for radar rest on it alone. Meuse and Romania are
        model-labelled Sentinel-2 series of felling, and Romania's reference gives all of it one date. Slovenia is
        Sentinel-2's NDVI, with strong seasons, snow and no known event.""",
    ),
    "planted": (
        "Synthetic events",
        """There are no labels of other change, so **synthetic** events are planted into the real unchanged plots.
        Unless stated, 30% of them are mixed with the spectrum of a new cover from a random date on. Each cell has
        Bolivia, then Brazil. The constants for an event that fills the scene were chosen on such events.""",
    ),
    "speed": (
        "Speed of a time series",
        """Brazil's Landsat plots, on one thread, in Python. COLD (pyxccd {version}) works pixel by pixel, and is given
        the plots in memory. `series` reads them from compressed files, repeated to fill {speed_side} by {speed_side}
        pixels, and writes its maps. It also has a fixed cost for each image, so its lead is less on a small stack.
        {machine}""",
    ),
    "monitor": (
        "Monitoring",
        """`monitor` on Brazil's Landsat plots, repeated to fill {monitored_side} by {monitored_side} pixels, with a
        file of six bands for each date. The state varies a little with the number of pixels that are changing.
        {machine}""",
    ),
}
PARTS = *METHODS, "extent", "constants", "large"
_PARTS_WITH_PEER = "accuracy", "speed"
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


def measure_plots(stacks: list[Stack], peer: str, folder: Path) -> Iterator[Row]:
    """Yield a header, and the scores on the plots of COLD, of `series`, and of `series` on their harder variants."""
    plots = _select_plots(stacks)
    titles = (f"{stack.name.title()} ({np.count_nonzero(stack.truth >= 0)})" for stack in plots)
    yield ["Plots", *(cell for title in titles for cell in (f"Kappa in {title}", "Dated"))]
    yield ["COLD", *(cell for stack in plots for cell in _format_scores(_run_cold(stack, peer, folder)[1], stack))]
    variants = [{"`series`": stack, **planting.list_harder_variants(stack)} for stack in plots]
    for name in variants[0]:
        yield [name, *(cell for own in variants for cell in _format_scores(own[name].detect(), own[name]))]


def measure_images(stacks: list[Stack]) -> Iterator[Row]:
    """Yield a header, and the scores and the marked share of each stack of real images."""
    yield ["`series` on images", "Kappa", "Dated", "Marked", "Kappa with no `FROM`"]
    for stack in stacks:
        if stack.is_plots or stack.name == _UNSCORED_STACK:
            continue
        detected = stack.detect()
        marked = f"{np.mean(detected[detected >= 0] > 0):.1%}"
        if stack.has_labels:
            without_start = _format_scores(stack._replace(start=None).detect(), stack)[0]
            yield [stack.name.title(), *_format_scores(detected, stack), marked, without_start]
        else:
            yield [stack.name.title(), "", "", marked, ""]


def measure_planted_events(stacks: list[Stack]) -> Iterator[Row]:
    """Yield a header, and the detection rates of each synthetic event in the unchanged plots of each stack."""
    yield ["Planted", "Found", f"Dated within {MAX_DATE_ERROR_DAYS} days", "Found as loss", "Other plots marked"]
    for name, plant in planting.EVENTS.items():
        rates = [_score_planted(plant(stack.select_unchanged())) for stack in _select_plots(stacks)]
        yield [name, *(", ".join(cells) if any(cells) else "" for cells in zip(*rates))]


def _score_planted(planted: Stack) -> Row:
    detected = planted.detect()
    changed = planted.truth > 0
    hits = changed & (detected > 0)
    outcomes = (
        hits[changed],
        abs(detected - planted.truth)[hits] <= MAX_DATE_ERROR_DAYS,
        planted.detect(loss_only=True)[changed] > 0,
        detected[planted.truth == 0] > 0,
    )
    return [f"{np.mean(outcome):.0%}" if outcome.size else "" for outcome in outcomes]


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
    stacks = [stack for stack in stacks if stack.name != _UNSCORED_STACK]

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


def measure_speed(stacks: list[Stack], peer: str, side: int, folder: Path) -> Iterator[Row]:
    """Yield a header, and the pixels a second of COLD and of `series`."""
    stack = _select_timed(stacks)
    yield [f"{len(stack.days)} dates", "Pixels a second", "Times COLD's"]
    cold_rate, _ = _run_cold(stack, peer, folder)
    files = write_stack(stack, folder / f"{stack.name}-{side}", side)
    start = time.perf_counter()
    changemap.series_files(
        files, folder / "map.tif", date=folder / "date.tif", start=stack.start, end=stack.end, threads=1
    )
    rate = side**2 / (time.perf_counter() - start)
    for name, value in ("COLD", cold_rate), ("`series`", rate):
        yield [name, *(f"{float(f'{figure:.2g}'):,g}" for figure in (value, value / cold_rate))]


def measure_large_series(stacks: list[Stack], folder: Path) -> Iterator[Row]:
    """Yield a header, and the time and memory of qgis_process on large series, with at most 256 files open."""
    yield ["Pixels", "Dates", "Time", "Peak memory"]
    stack = _select_timed(stacks)
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
    for side, count in (1000, 200), (256, 1500):
        # The latest images are taken. If there are too few, each is repeated on the following days.
        indices = np.sort(np.resize(np.arange(len(stack.days))[::-1], count))
        days = stack.days[indices] + np.arange(count) - np.searchsorted(indices, indices)
        files = write_stack(stack._replace(days=days, images=stack.images[indices]), folder / f"{side}-{count}", side)
        inputs = f"FOLDER={files}", f"FROM={stack.start}"
        outputs = f"OUTPUT={folder / 'change.tif'}", f"DATE={folder / 'date.tif'}"
        cost = measure_algorithm("series", *inputs, *outputs)
        yield [f"{side:,} x {side:,}", f"{count:,}", *cost.cells()]


def measure_monitoring(stacks: list[Stack], side: int, folder: Path) -> Iterator[Row]:
    """Yield a header, and the time, memory and state of `monitor` in qgis_process: on 200 images, and on one more."""
    yield ["Run", "Time", "Peak memory", "State"]
    stack = _select_timed(stacks)
    latest = slice(-_MONITORED_IMAGES - 2, None)
    images = write_stack(
        stack._replace(days=stack.days[latest], images=stack.images[latest]), folder / f"watched-{side}", side
    )
    *first, next_file, _ = sorted(images.iterdir())
    with tempfile.TemporaryDirectory() as scratch:
        state = Path(scratch, "state")
        for title, given in (
            (f"the first, on {len(first)} images", first),
            ("one more image", [next_file]),
            ("one more, from the folder of all", [images]),
        ):
            inputs = *(f"IMAGES={path}" for path in given), f"FROM={stack.start}", f"STATE={state}"
            outputs = f"ALERTS={folder / 'alerts.tif'}", f"DATE={folder / 'date.tif'}"
            cost = measure_algorithm("monitor", *inputs, *outputs)
            megabytes = sum(file.stat().st_size for file in state.iterdir()) / 1e6
            yield [title, *cost.cells(), f"{megabytes:.0f} MB"]


def _select_plots(stacks: list[Stack]) -> list[Stack]:
    return [stack for stack in stacks if stack.is_plots]


def _select_timed(stacks: list[Stack]) -> Stack:
    """Return the plots with the fewest dates, which are Brazil's."""
    return min(_select_plots(stacks), key=lambda stack: len(stack.days))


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


def describe_part(part: str, peer: str, facts: dict[str, int]) -> Section:
    """Return a part's section, with the `facts` of this run, the machine and COLD's version filled in."""
    title, method = METHODS[part]
    setup = ""
    options = f"--parts {part}"
    version = ""
    if part in _PARTS_WITH_PEER:
        version = read_peer_version(peer, "pyxccd")
        setup = f"python3 -m venv peer && peer/bin/pip install pyxccd=={version}\n"
        options += " --peer peer/bin/python"
    method = method.format(**facts, version=version, machine=describe_machine())
    return Section(title, method, f'{setup}make series STACKS=folder OPTIONS="{options} --write"')


def main() -> None:
    """Print the tables of each part that is asked for, and write those that have a section."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("stacks", type=Path)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(METHODS))
    parser.add_argument("--peer", default=sys.executable, help="a Python that has pyxccd")
    parser.add_argument("--shrink", type=int, default=1, help="divides the sides of the stacks of speed and monitor")
    parser.add_argument("--keep", type=Path, help="a folder in which the large stacks are kept between runs")
    arguments = parse_arguments(parser, trial_options=["shrink"])
    manifest = json.loads((arguments.stacks / "manifest.json").read_text())
    if arguments.write and {entry["name"] for entry in manifest} != set(STACK_NAMES):
        parser.error(f"The page describes the stacks {', '.join(STACK_NAMES)}. Give exactly those, or drop --write.")
    stacks = [load(arguments.stacks, entry) for entry in manifest]
    speed_side = _SPEED_SIDE // arguments.shrink
    monitored_side = _MONITORED_SIDE // arguments.shrink
    facts = {"days": MAX_DATE_ERROR_DAYS, "speed_side": speed_side, "monitored_side": monitored_side}
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        parts = {  # The tables are generators, so only those that are printed run.
            "accuracy": [measure_plots(stacks, arguments.peer, folder), measure_images(stacks)],
            "planted": [measure_planted_events(stacks)],
            "speed": [measure_speed(stacks, arguments.peer, speed_side, folder)],
            "monitor": [measure_monitoring(stacks, monitored_side, folder)],
            "extent": [measure_extents(stacks)],
            "constants": [measure_constants(stacks)],
            "large": [measure_large_series(stacks, folder)],
        }
        for part in arguments.parts:
            tables = [markdown(header, rows) for header, *rows in parts[part]]
            if part in METHODS:
                describe_part(part, arguments.peer, facts).publish(tables, arguments.write)
            else:
                print(*tables, flush=True)


if __name__ == "__main__":
    main()
