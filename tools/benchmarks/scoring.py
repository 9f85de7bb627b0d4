"""Scores detectors on the labelled pairs of fitting/datasets.json, for all benchmarks of accuracy.

Beside the pairs' folders lies a manifest.json, which lists each pair's "name" and its "rgb_bands", if it has colour.
"""

from __future__ import annotations

import argparse
import json
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from common import markdown, read
from dataset_list import DataError, Entry, count_folds, read_entries
from folds import FULL_FIT, list_fold_folders
from page import parse_arguments
from provenance import read_provenance
from simulated_user import has_labelled_change

import changemap
from changemap.core.accuracy.error_matrix import ErrorMatrix
from changemap.core.base.types import Array
from changemap.core.methods.method import Method
from changemap.core.methods.weights.weight_files import WEIGHTS_FOLDER

TOWNS = "towns and other change"
EVENTS = "fires", "radar floods", "optical floods", "forest pairs"
_TOWN_KINDS = {"multispectral": "multispectral", "vhr": "very high resolution", "sar": "radar"}


class Result(NamedTuple):
    """One map's kappa, its changed fraction, and whether the run warned."""

    kappa: float
    changed_fraction: float
    warned: bool


def parse_run_arguments(parser: argparse.ArgumentParser, trial_options: Sequence[str] = ()) -> argparse.Namespace:
    """Add `--left-out` and `--write`, and parse the command line. Only the shipped weights' run may write the page."""
    parser.add_argument("--left-out", type=Path, required=True, help="the folder of a run of `make models`")
    arguments = parse_arguments(parser, ["list", *trial_options])
    check_run(arguments.left_out, arguments.list)
    if arguments.write:
        check_is_shipped(arguments.left_out)
    return arguments


def check_run(run_folder: Path, list_file: Path) -> None:
    """Check that every fold was fitted from this list. The folds of another might have seen what they are scored on."""
    for folder in list_fold_folders(run_folder, count_folds(list_file)):
        read_provenance(folder / "burn.json", list_file)


def check_is_shipped(run_folder: Path) -> None:
    """Check that the shipped weights are this run's full fit."""
    for shipped in WEIGHTS_FOLDER.glob("*.json"):
        fitted = run_folder / FULL_FIT / shipped.name
        if not fitted.is_file() or fitted.read_text("utf-8") != shipped.read_text("utf-8"):
            raise DataError(f"{fitted} is not what is shipped, so this run is a trial. Drop --write.")


def read_changed_pairs(arguments: argparse.Namespace) -> list[Entry]:
    """Return the list's pairs whose reference has change, those that are only tests included."""
    return list(filter(has_labelled_change, read_entries(arguments.folders, arguments.list, with_tests=True)))


def describe_change(entry: Entry) -> str:
    """Return the name of the group in which a pair with change is averaged."""
    if entry["kind"] == "two sensors":
        return "pairs of two sensors"
    if entry["event"] == "flood":
        return "radar floods" if entry["kind"] == "sar" else "optical floods"
    names = {"fire": "fires", "forest": "forest pairs", "building": "new buildings"}
    return names.get(entry["event"], TOWNS)


def kappa(change: Array, pair: Entry) -> float:
    """Return a map's kappa against the pair's labels. A labelled pixel that the map leaves out counts as unchanged."""
    matrix = ErrorMatrix.from_arrays((change == 1).astype(np.uint8), read(pair["folder"] / "truth.tif"))
    return matrix.measures()["KAPPA"] or 0


def run(method: Method, pair: Entry) -> Result | None:
    """Run a method on one thread, and score its map. Return None if it refuses the pair."""
    options: dict[str, Any] = {"imagery": "sar"} if pair["kind"] == "sar" else {}
    if isinstance(method, changemap.LuminanceSaturation):
        manifest = json.loads(pair["folder"].with_name("manifest.json").read_text("utf-8"))
        options["bands"] = next(listed.get("rgb_bands") for listed in manifest if listed["name"] == pair["name"])
        if not options["bands"]:
            return None
    with tempfile.TemporaryDirectory() as scratch:
        output = Path(scratch) / "change.tif"
        images = pair["folder"] / "before.tif", pair["folder"] / "after.tif"
        try:
            summary = changemap.detect_files(*images, output, method, threads=1, **options)
        except changemap.ChangeMapError:
            return None
        return Result(kappa(read(output), pair), summary.changed_fraction, bool(summary.warnings))


def tabulate_groups(
    title: str, pairs: Sequence[Entry], results: dict[str, list[Result | None]], decimals: int = 2
) -> str:
    """Tabulate the mean kappa in each group of pairs, with a row for each list of `results`, which follow `pairs`."""
    towns = [TOWNS, *(f"of those, {kind}" for kind in _TOWN_KINDS.values())]
    events = "fires, floods and forests"
    groups: dict[str, list[int]] = {name: [] for name in (*towns, "new buildings", "pairs of two sensors", events)}
    for index, pair in enumerate(pairs):
        subject = describe_change(pair)
        groups[events if subject in EVENTS else subject].append(index)
        if subject == TOWNS:
            groups[f"of those, {_TOWN_KINDS[pair['kind']]}"].append(index)
    groups = {name: indices for name, indices in groups.items() if indices}
    rows = [
        [name, *(_format_mean([row[index] for index in indices], decimals) for indices in groups.values())]
        for name, row in results.items()
    ]
    return markdown([title, *(f"{name.capitalize()} ({len(indices)})" for name, indices in groups.items())], rows)


def _format_mean(results: Sequence[Result | None], decimals: int) -> str:
    """Format the mean kappa, and the number of pairs behind it if some were refused."""
    kappas = [result.kappa for result in results if result]
    if not kappas:
        return ""
    count = f" ({len(kappas)})" if len(kappas) < len(results) else ""
    return f"{np.mean(kappas):.{decimals}f}{count}"
