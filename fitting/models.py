"""Fits all weights on folders of labelled pairs and plots, and again without each fold. See cases.py for the folders.

Each step builds on those before it. What joins the evidence, and the estimate of trust, learn from every pair twice:
as one of a source that the earlier steps have seen, and as one of a source that they have not. Users bring both.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, Callable

import networks
from automatic import GENERAL, JOINING, GeneralCase, JoiningCase, fit_general, fit_joining
from calibration import fit_trust, outcomes_of
from cases import Entry, entries, read_cases
from examples import TASKS, Task, draws_for, suits
from folds import Folders, fit_folds, made_folders, parser_for, using, with_folds, write_weights
from situations import Situation, situations_of

Learner = Callable[[Situation], Iterable[Any]]


def fit_networks(listed: Sequence[Entry], folders: Folders, variants: int, seed: int, task: Task) -> None:
    cases = [case for entry in listed for case in read_cases(entry) if suits(task, case)]
    draws, fold_of = draws_for(task, cases, variants, seed), {entry["group"]: entry["fold"] for entry in listed}
    for fold, folder in enumerate(folders):
        kept = [draw for draw in draws if fold_of[draw.group] != fold]
        networks.write(networks.fitted(task, kept, seed), task, folder)


def fit_step(listed: Sequence[Entry], folders: Folders, learn: Learner, fits: dict[str, Any], twice: bool) -> None:
    """`learn` gives a situation's cases, and each of the `fits` makes one file of weights from cases."""
    fit_folds(listed, folders, partial(_cases_of, folders, learn, twice), fits)


def _cases_of(folders: Folders, learn: Learner, twice: bool, entry: Entry) -> list[Any]:
    cases: list[Any] = []
    for situation in situations_of(entry):
        for folder in (folders[-1], folders[entry["fold"]])[: 1 + twice]:
            with using(folder):
                cases += learn(situation)
    return cases


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--keep-networks", action="store_true", help="those that an earlier run left in the folders")
    parser.add_argument("--variants", type=int, default=networks.VARIANTS)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    listed = with_folds(entries(arguments.folders))
    folders = made_folders(arguments.left_out, arguments.into)
    if not arguments.keep_networks:
        with ProcessPoolExecutor() as pool:
            list(pool.map(partial(fit_networks, listed, folders, arguments.variants, arguments.seed), TASKS))
    for name, (start, _) in GENERAL.items():  # The examples are drawn by these, and not by an earlier run's.
        write_weights(start, name, arguments.into)
    fit_step(listed, folders, GeneralCase.of, {name: partial(fit_general, name) for name in GENERAL}, twice=False)
    joinings = {f"{name}_joining": partial(fit_joining, name) for name in JOINING}
    fit_step(listed, folders, JoiningCase.of, joinings, twice=True)
    fit_step(listed, folders, outcomes_of, {"trust": fit_trust}, twice=True)


if __name__ == "__main__":
    main()
