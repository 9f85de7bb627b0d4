"""An ablation study: scores the automatic method without each of its steps. See accuracy.py for the folders."""

from __future__ import annotations

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

from accuracy import Pair, Result, by_group, labelled_pairs, run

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


def run_without(step: str, pair: Pair) -> Result | None:
    """Score a pair with one step turned off. The worker does that itself, as only a forked one would inherit it."""
    module, constants = ABLATIONS[step]
    with patch.multiple(module, **constants):
        return run(changemap.Auto(), pair)


def main() -> None:
    """Print the kappas of each ablation as Markdown."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+")
    pairs = labelled_pairs(parser.parse_args().folders)
    results = {}
    with ProcessPoolExecutor() as pool:
        for step in ABLATIONS:
            scores = pool.map(partial(run_without, step), pairs)
            results[step] = {pair["name"]: result for pair, result in zip(pairs, scores) if result}
    print(by_group(pairs, results, "`auto` without"))


if __name__ == "__main__":
    main()
