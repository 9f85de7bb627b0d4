"""Kappa of detectors on folders of labelled pairs, as Markdown tables.

A folder has a manifest.json that lists each pair's "name", "kind" ("sar" is compared by log-ratio), "rgb_bands" and
perhaps its "event". For each name it has a folder with before.tif, after.tif and truth.tif (0 unchanged, 1 changed,
255 not labelled).
"""

from __future__ import annotations

import argparse
import json
import sys
import tempfile
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from common import GENERAL, METHODS, markdown, read
from release import LAST_RELEASE, beside, released

from changemap.core.accuracy.error_matrix import ErrorMatrix
from changemap.core.methods.method import Method

Pair = dict[str, Any]


class Result(NamedTuple):
    """One map's kappa, its changed fraction, and whether the run warned."""

    kappa: float
    changed_fraction: float
    warned: bool


def labelled_pairs(folders: Sequence[Path]) -> list[Pair]:
    """List the manifests' pairs that have labels, each with its "folder" and the "group" in which it is averaged."""
    pairs = []
    for folder in folders:
        for pair in json.loads((folder / "manifest.json").read_text("utf-8")):
            is_event = pair.get("event") in ("fire", "flood") and pair["kind"] != "two sensors"
            pairs.append(
                {**pair, "folder": folder / pair["name"], "group": pair["event"] if is_event else pair["kind"]}
            )
    return [pair for pair in pairs if (pair["folder"] / "truth.tif").exists()]


def kappa(change: Any, pair: Pair) -> float:
    """Return a map's kappa against the pair's labels. A labelled pixel that the map leaves out counts as unchanged."""
    return (
        ErrorMatrix.from_arrays((change == 1).astype(np.uint8), read(pair["folder"] / "truth.tif")).measures()["KAPPA"]
        or 0
    )


def run(method: Method, pair: Pair, swapped: bool = False, **options: Any) -> Result | None:
    """Run a method with the release that it comes from, and score its map. Return None if it refuses the pair."""
    package = sys.modules[type(method).__module__.partition(".")[0]]
    needs_rgb = isinstance(method, package.LuminanceSaturation)
    if needs_rgb and not pair["rgb_bands"]:
        return None
    before, after = (pair["folder"] / f"{name}.tif" for name in ("before", "after")[:: -1 if swapped else 1])
    options.update(bands=pair["rgb_bands"] if needs_rgb else (), threads=1)
    with tempfile.TemporaryDirectory() as scratch:
        output = Path(scratch) / "change.tif"
        imagery = {"imagery": "sar"} if pair["kind"] == "sar" else {}
        try:
            summary = package.detect_files(before, after, output, method, **imagery, **options)
        except package.ChangeMapError:
            return None
        return Result(kappa(read(output), pair), summary.changed_fraction, bool(summary.warnings))


def evaluate(pairs: list[Pair], method: Method, **options: Any) -> dict[str, Result]:
    """Run a method on all pairs in parallel, and return the results by the pairs' names."""
    with ProcessPoolExecutor() as pool:
        results = pool.map(partial(run, method, **options), pairs)
        return {pair["name"]: result for pair, result in zip(pairs, results) if result}


def mean_kappa(results: dict[str, Result], names: Sequence[str], digits: int = 3) -> str:
    """Format the mean kappa of those named pairs that have a result."""
    present = [results[name].kappa for name in names if name in results]
    return f"{np.mean(present):.{digits}f}" if present else ""


def by_group(pairs: list[Pair], results: dict[str, dict[str, Result]], title: str) -> str:
    """Tabulate each detector's mean kappa in each folder and group."""
    groups: dict[str, list[str]] = {}
    for pair in pairs:
        for group in (f"all of {pair['folder'].parent.name}", pair["group"]):
            groups.setdefault(group, []).append(pair["name"])
    rows = [[name, *(mean_kappa(scores, names) for names in groups.values())] for name, scores in results.items()]
    return markdown([title, *(f"{group} ({len(names)})" for group, names in groups.items())], rows)


def beside_release(pairs: list[Pair], scores: dict[str, Result], class_name: str, commit: str) -> str:
    """Tabulate each pair's kappa beside that of the same method at an earlier commit."""
    if not (method := getattr(released(commit), class_name, None)):
        return f"There is no {class_name} at {commit} to compare with.\n"
    now, then = ({name: one.kappa for name, one in both.items()} for both in (scores, evaluate(pairs, method())))
    return beside(now, then, f"`{class_name.lower()}`", commit)


def describe_warning_rates(results: Sequence[Result]) -> str:
    """Say in a sentence how many of the poor maps, and of the good ones, came with a warning."""
    poor = [one.warned for one in results if one.kappa < 0.25]
    good = [one.warned for one in results if one.kappa > 0.65]
    return f"warns of {sum(poor)} of {len(poor)} maps under 0.25, and of {sum(good)} of {len(good)} over 0.65."


def main() -> None:
    """Print the tables for the folders on the command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+")
    parser.add_argument("--detectors", nargs="+", default=GENERAL)
    parser.add_argument("--release", default=LAST_RELEASE, help="the commit to set the first detector beside")
    arguments = parser.parse_args()
    pairs = labelled_pairs(arguments.folders)
    results = {f"`{name}`": evaluate(pairs, METHODS[name]()) for name in arguments.detectors}
    print(by_group(pairs, results, "Detector"))
    first = dict(list(results.items())[:6])
    rows = [[pair["name"], *(mean_kappa(scores, [pair["name"]], 2) for scores in first.values())] for pair in pairs]
    print(markdown(["Pair", *first], rows))
    name, scores = next(iter(results.items()))
    print(beside_release(pairs, scores, METHODS[arguments.detectors[0]].__name__, arguments.release))
    print(name, describe_warning_rates(list(scores.values())))


if __name__ == "__main__":
    main()
