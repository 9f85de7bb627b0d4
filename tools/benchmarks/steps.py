"""An ablation study: scores the automatic method without each of its steps. scoring.py has the folders."""

from __future__ import annotations

from functools import partial
from typing import Any
from unittest.mock import patch

from dataset_list import Entry
from folds import build_parser, run_script, start_workers
from scoring import Result, read_changed_pairs, run, tabulate_groups

import changemap
from changemap.core.methods import boundary
from changemap.core.methods.auto import automatic, background, difference, fusion
from changemap.core.preprocess import invariant_pixels

# For each step, a module and the values of its constants that turn the step off
ABLATIONS: dict[str, tuple[Any, dict[str, Any]]] = {
    "evidence for the pseudo-invariant pixels": (invariant_pixels, {"_SEED_FRACTION": 1, "_CORE_FRACTION": 1}),
    "regression on the earlier date": (background, {"RIDGE_PENALTY": 1e9}),
    "adaptive smoothing": (difference, {"EDGE_MISMATCH_RANGE": (2, 3)}),
    "leaving out cloud": (difference, {"CLOUD_BRIGHTNESS_FACTOR": 1e9}),
    "fire and flood as a whole": (fusion, {"MIN_EVENT_PIXELS": 1e18}),
    "suppressing other change beside them": (fusion, {"OTHER_CHANGE_PENALTY": 0}),
    "self-training": (boundary, {"MIN_CHANGED_LOGIT": 1e9}),
    "the bilateral filter": (automatic, {"BILATERAL_RANGE_SIGMA": 1e-6}),
}


def run_without(step: str, pair: Entry) -> Result | None:
    """Score a pair with one step turned off. The worker does that itself, as it inherits nothing."""
    module, constants = ABLATIONS[step]
    with patch.multiple(module, **constants):
        return run(changemap.Auto(), pair)


def main() -> None:
    """Print the kappas with all steps and without each. The shipped networks have seen the events among these pairs."""
    arguments = build_parser(__doc__).parse_args()
    pairs = read_changed_pairs(arguments)
    with start_workers(arguments.workers) as map_jobs:
        results = {"nothing": list(map_jobs(partial(run, changemap.Auto()), pairs))}
        for step in ABLATIONS:
            results[step] = list(map_jobs(partial(run_without, step), pairs))
    print(tabulate_groups("`auto` without", pairs, results, decimals=3))


if __name__ == "__main__":
    run_script(main)
