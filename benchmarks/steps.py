"""What each step of the automatic method contributes, and what the papers' own settings score. See accuracy.py."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from accuracy import Scores, by_kind, evaluate

import changemap
from changemap.core.methods import auto
from changemap.core.methods.auto import optical

WITHOUT: dict[str, tuple[Any, dict[str, Any]]] = {
    "weight by edge mismatch": (optical, {"EDGE_WEIGHT": 0}),
    "choice of scale (always 0.8)": (optical, {"MISMATCHES": (2, 3)}),
    "shaping of Otsu's threshold": (optical, {"PULL": 1, "NOISE_MARGIN": 0, "SCALE_MARGIN": 0}),
    "self-trained vote": (auto, {"VOTE": 0, "DOUBT": 0}),
    "evening among like neighbours": (auto, {"ALIKE": 1e-6}),
    "leaving out glare and calm ground": (auto, {"ordinary_ground": lambda sample: sample}),
    "limits on the size": (
        optical,
        {"LEAST_CONTRAST": 1e-3, "LEAST_SHIFT": 0, "LEAST_Z": 0, "obvious_size": lambda *_: np.inf},
    ),
}
PAPERS = {
    "`randomwalk` `EM_ROUNDS=1000`": changemap.RandomWalk(em_rounds=1000),
    "`randomwalk` `WEIGH_BY_SPREAD=false`": changemap.RandomWalk(weigh_by_spread=False),
    "`randomwalk`, both": changemap.RandomWalk(em_rounds=1000, weigh_by_spread=False),
    "`luminancesaturation` `SATURATION_SCALE=1`": changemap.LuminanceSaturation(saturation_scale=1.0),
    "`morphologicalsvm` `UNCHANGED_SHARE=15`": changemap.MorphologicalSvm(unchanged_share=15.0),
    "`emmrf` `EM_ROUNDS=1000`": changemap.EmMrf(em_rounds=1000),
    "`stackedpca` `COMPONENT=2`": changemap.StackedPca(component=2),
}
CANDIDATES = {
    "EDGE_WEIGHT": (0.7, 1.15, 1.5), "PULL": (0.7, 0.8, 0.9), "NOISE_MARGIN": (0.6, 1.3, 2),
    "SCALE_MARGIN": (0, 0.08, 0.16), "MISMATCHES": ((0.2, 0.4), (0.25, 0.5), (0.3, 0.6)), "FAINTEST": (0.03, 0.1, 0.3),
}  # fmt: skip


def patched(folder: Path, module: Any, constants: dict[str, Any]) -> Scores:
    with patch.multiple(module, **constants):
        return evaluate(folder, changemap.Auto())


def leave_one_out(folder: Path, trials: int = 12) -> str:
    """Score each pair with that one of some random sets of constants which does best on all other pairs."""
    generator, runs = np.random.default_rng(0), []
    for _ in range(trials):
        constants = {name: values[generator.integers(3)] for name, values in CANDIDATES.items()}
        runs.append([measures["KAPPA"] for measures in patched(folder, optical, constants).values()])
    table = np.array(runs)
    held_out = table[(table.sum(axis=1, keepdims=True) - table).argmax(axis=0), range(table.shape[1])].mean()
    means = table.mean(axis=1)
    return f"Left out: {held_out:.3f}. The sets score from {means.min():.3f} to {means.max():.3f}.\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    results = {step: patched(folder, *change) for step, change in WITHOUT.items()}
    results["co-registration"] = evaluate(folder, changemap.Auto(), coregister=False)
    results["brightness matching"] = evaluate(folder, changemap.Auto(), normalize="none")
    print(by_kind(folder, results, "`auto` without"))
    print(leave_one_out(folder))
    print(by_kind(folder, {name: evaluate(folder, method) for name, method in PAPERS.items()}, "Setting"))


if __name__ == "__main__":
    main()
