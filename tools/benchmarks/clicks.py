"""Tabulates the kappa of `refine` against the number of simulated clicks, on the pairs of fitting/datasets.json."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Callable

import numpy as np
from common import markdown
from dataset_list import Entry
from folds import build_parser, run_script, start_workers
from page import Section
from scoring import describe_change, parse_run_arguments, read_changed_pairs
from simulated_user import SimulatedUser

from changemap import PcaKMeans
from changemap.core.base.types import CHANGED, UNCHANGED, Array
from changemap.core.methods.refine.user_examples import LabelledPixel
from changemap.core.methods.weights.weight_files import use_weights_from

SECTION = Section(
    "Clicks",
    """Mean kappa after so many clicks on the map of `auto` and its score. **The clicks are simulated from the
    reference**; no person clicked. Each goes to the middle of the largest error that is left, and is always right. A
    person sees small errors less well, and disagrees with the reference in places. The clicked pixels are scored too.
    The scenes are small, so a full tile with more types of land cover will need more clicks.

    The input map comes from networks that were fitted without the pair's source. The kernel of `refine` is fitted once,
    so only the data sets that are just tests are new to it. The sample is every fourth pair. A user who clicks only on
    false change never restores real change that this removes, so single maps do get worse.""",
    'make clicks PAIRS="folder ..." OPTIONS=--write',
)
CLICK_COUNTS = (0, 1, 2, 5, 10, 20)
_VARIANT_STRIDE = 4  # The other ways of clicking are tried on every fourth pair, to keep the run to minutes.


def measure_learning_curve(
    user: SimulatedUser, next_click: Callable[[Array, list[LabelledPixel]], list[LabelledPixel]]
) -> list[float]:
    """Return kappa at each of `CLICK_COUNTS`. `next_click` sees the map and the clicks so far, and adds at most one."""
    clicks: list[LabelledPixel] = []
    change = user.tile.change
    kappas = [user.kappa(change)]
    for count in range(1, CLICK_COUNTS[-1] + 1):
        clicks += next_click(change, clicks)
        change = user.refine(clicks)
        if count in CLICK_COUNTS:
            kappas.append(user.kappa(change))
    return kappas


def at_errors(user: SimulatedUser, labels: tuple[int, ...] = (UNCHANGED, CHANGED)) -> list[float]:
    """Return the kappas of a user who always clicks on the largest error whose true class is in `labels`."""
    return measure_learning_curve(user, lambda change, _: user.click_largest_errors(change, 1, labels))


def score_strategies(entry: Entry, with_variants: bool) -> Iterator[tuple[str, list[float]]]:
    """Yield the name of each row of the table that a pair counts in, with its kappas."""
    user = SimulatedUser.from_entry(entry)
    random = np.random.default_rng(1)
    default_kappas = at_errors(user)
    yield describe_change(entry), default_kappas
    if entry["use"] == "tests":
        yield "data sets that are only tests", default_kappas
    yield "all", default_kappas
    yield "all, clicking only on missed change", at_errors(user, (CHANGED,))
    yield "all, clicking only on false change", at_errors(user, (UNCHANGED,))
    if not with_variants:
        return
    yield "sample", default_kappas
    yield "sample, without the score", at_errors(SimulatedUser.from_entry(entry, with_score=False))
    suggested_kappas = measure_learning_curve(user, lambda _, clicks: user.click_suggested(clicks))
    yield "sample, clicking at **Suggest location**", suggested_kappas
    yield "sample, clicking at random", measure_learning_curve(user, lambda *_: user.click_anywhere(random))
    if entry["kind"] != "two sensors":
        yield "sample, on the map of `pcakmeans`", at_errors(SimulatedUser.from_entry(entry, PcaKMeans()))


def score_held_out(run_folder: Path, numbered_entry: tuple[int, Entry]) -> list[tuple[str, list[float]]]:
    """Score a pair with the weights that were fitted without its fold."""
    number, entry = numbered_entry
    with use_weights_from(run_folder / str(entry["fold"])):
        return list(score_strategies(entry, with_variants=number % _VARIANT_STRIDE == 0))


def main() -> None:
    """Print the section, and write it if asked."""
    arguments = parse_run_arguments(build_parser(__doc__))
    entries = read_changed_pairs(arguments)
    rows: dict[str, list[list[float]]] = {}
    with start_workers(arguments.workers) as map_jobs:
        for scores in map_jobs(partial(score_held_out, arguments.left_out), enumerate(entries)):
            for name, kappas in scores:
                rows.setdefault(name, []).append(kappas)
    cells = [[f"{name} ({len(table)})", *map("{:.2f}".format, np.mean(table, axis=0))] for name, table in rows.items()]
    cells.sort(key=lambda row: [row[0].startswith(word) for word in ("sample", "all", "data sets")])
    SECTION.publish([markdown(["Clicks", *map(str, CLICK_COUNTS)], cells)], arguments.write)


if __name__ == "__main__":
    run_script(main)
