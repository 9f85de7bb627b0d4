"""Kappa against the number of simulated clicks, on sources that were left out of every fit. See fitting/datasets.py.

Both the first map and its correction use the weights that `make models` fitted without the pair's fold.
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Callable

import numpy as np
from common import markdown
from datasets import ManifestEntry, read_manifests
from folds import assign_folds, use_weights_from
from simulated_user import SimulatedUser, has_labelled_change

from changemap import PcaKMeans
from changemap.core.base.types import CHANGED, UNCHANGED, Array
from changemap.core.methods.refine.user_examples import LabelledPixel

COUNTS = (0, 1, 2, 5, 10, 20)


def one_at_a_time(
    trial: SimulatedUser, clicker: Callable[[Array, list[LabelledPixel]], list[LabelledPixel]]
) -> list[float]:
    """The `clicker` sees the map and the clicks so far, and adds one if it can."""
    clicks: list[LabelledPixel] = []
    change, kappas = trial.tile.change, [trial.kappa(trial.tile.change)]
    for count in range(1, COUNTS[-1] + 1):
        clicks += clicker(change, clicks)
        change = trial.refine(clicks)
        kappas += [trial.kappa(change)] if count in COUNTS else []
    return kappas


def at_errors(trial: SimulatedUser, labels: tuple[int, ...] = (UNCHANGED, CHANGED)) -> list[float]:
    return one_at_a_time(trial, lambda change, _: trial.click_largest_errors(change, 1, labels))


def ways(entry: ManifestEntry) -> Iterator[tuple[str, list[float]]]:
    trial, whim = SimulatedUser.from_entry(entry), np.random.default_rng(1)
    usual = at_errors(trial)
    yield entry["folder"].parent.name, usual
    yield "all", usual
    yield "all, without the score", at_errors(SimulatedUser.from_entry(entry, with_score=False))
    yield "all, clicking only on missed change", at_errors(trial, (CHANGED,))
    yield "all, clicking only on false change", at_errors(trial, (UNCHANGED,))
    yield "all, clicking where advised", one_at_a_time(trial, lambda _, clicks: trial.click_suggested(clicks))
    yield "all, clicking anywhere", one_at_a_time(trial, lambda *_: trial.click_anywhere(whim))
    if entry["kind"] != "two sensors":
        yield "like sensors, from `pcakmeans`", at_errors(SimulatedUser.from_entry(entry, PcaKMeans()))


def left_out(folders: Path, entry: ManifestEntry) -> list[tuple[str, list[float]]]:
    with use_weights_from(folders / str(entry["fold"])):
        return list(ways(entry))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+")
    parser.add_argument("--left-out", type=Path, required=True, help="where the folds' folders are")
    arguments = parser.parse_args()
    listed = filter(has_labelled_change, assign_folds(read_manifests(arguments.folders)))
    rows: dict[str, list[list[float]]] = {}
    with ProcessPoolExecutor() as pool:
        for scores in pool.map(partial(left_out, arguments.left_out), listed):
            for name, kappas in scores:
                rows.setdefault(name, []).append(kappas)
    cells = [[f"{name} ({len(table)})", *map("{:.2f}".format, np.mean(table, axis=0))] for name, table in rows.items()]
    print(markdown(["Clicks", *map(str, COUNTS)], cells))


if __name__ == "__main__":
    main()
