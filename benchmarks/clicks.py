"""Kappa against the number of simulated clicks, on sources that were left out of every fit. See fitting/cases.py.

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
from cases import Entry, entries
from common import markdown
from folds import using, with_folds
from user import Trial, shows_change

from changemap import PcaKMeans
from changemap.core.base.scene import CHANGED, UNCHANGED, Array
from changemap.core.methods.refine.examples import Click

COUNTS = (0, 1, 2, 5, 10, 20)


def one_at_a_time(trial: Trial, clicker: Callable[[Array, list[Click]], list[Click]]) -> list[float]:
    """The `clicker` sees the map and the clicks so far, and adds one if it can."""
    clicks: list[Click] = []
    change, kappas = trial.tile.change, [trial.kappa(trial.tile.change)]
    for count in range(1, COUNTS[-1] + 1):
        clicks += clicker(change, clicks)
        change = trial.corrected(clicks)
        kappas += [trial.kappa(change)] if count in COUNTS else []
    return kappas


def at_errors(trial: Trial, labels: tuple[int, ...] = (UNCHANGED, CHANGED)) -> list[float]:
    return one_at_a_time(trial, lambda change, _: trial.at_errors(change, 1, labels))


def ways(entry: Entry) -> Iterator[tuple[str, list[float]]]:
    trial, whim = Trial.of(entry), np.random.default_rng(1)
    usual = at_errors(trial)
    yield entry["folder"].parent.name, usual
    yield "all", usual
    yield "all, without the score", at_errors(Trial.of(entry, with_score=False))
    yield "all, clicking only on missed change", at_errors(trial, (CHANGED,))
    yield "all, clicking only on false change", at_errors(trial, (UNCHANGED,))
    yield "all, clicking where advised", one_at_a_time(trial, lambda _, clicks: trial.as_advised(clicks))
    yield "all, clicking anywhere", one_at_a_time(trial, lambda *_: trial.anywhere(whim))
    if entry["kind"] != "two sensors":
        yield "like sensors, from `pcakmeans`", at_errors(Trial.of(entry, PcaKMeans()))


def left_out(folders: Path, entry: Entry) -> list[tuple[str, list[float]]]:
    with using(folders / str(entry["fold"])):
        return list(ways(entry))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+")
    parser.add_argument("--left-out", type=Path, required=True, help="where the folds' folders are")
    arguments = parser.parse_args()
    listed = filter(shows_change, with_folds(entries(arguments.folders)))
    rows: dict[str, list[list[float]]] = {}
    with ProcessPoolExecutor() as pool:
        for scores in pool.map(partial(left_out, arguments.left_out), listed):
            for name, kappas in scores:
                rows.setdefault(name, []).append(kappas)
    cells = [[f"{name} ({len(table)})", *map("{:.2f}".format, np.mean(table, axis=0))] for name, table in rows.items()]
    print(markdown(["Clicks", *map(str, COUNTS)], cells))


if __name__ == "__main__":
    main()
