"""Grouped cross-validation. Each fold has a folder with the weights that were fitted without its sources."""

from __future__ import annotations

import argparse
import json
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, Callable
from unittest.mock import patch

from dataset_list import count_folds
from datasets import ManifestEntry

from changemap.core.methods.weights import weight_files

FOLD_COUNT = count_folds()
FoldFolders = Sequence[Path]  # One for each fold, and last the one for the weights that are fitted on everything


def use_weights_from(folder: Path) -> AbstractContextManager[Any]:
    """Return a context in which the methods read their weights from this folder."""
    return patch.object(weight_files, "WEIGHTS_FOLDER", folder)


def build_parser(description: str | None) -> argparse.ArgumentParser:
    """Return a parser with the arguments that every fitting script takes."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folders", type=Path, nargs="+", help="the labelled data; see datasets.py")
    parser.add_argument("--into", type=Path, required=True, help="the folder for the weights fitted on everything")
    parser.add_argument("--left-out", type=Path, required=True, help="the parent of the folds' folders")
    return parser


def make_fold_folders(left_out: Path, into: Path) -> FoldFolders:
    """Create a numbered folder in `left_out` for each fold, and the folder `into`."""
    folders = [*(left_out / str(fold) for fold in range(FOLD_COUNT)), into]
    for folder in folders:
        folder.mkdir(parents=True, exist_ok=True)
    return folders


def fit_folds(
    entries: Sequence[ManifestEntry],
    folders: FoldFolders,
    build_cases: Callable[[ManifestEntry], Sequence[Any]],
    fitters: dict[str, Any],
) -> None:
    """Write into each folder the weights that are fitted on the cases of all entries outside its fold.

    `fitters` maps the name of a weight file to the function that fits it to a list of cases.
    """
    with ProcessPoolExecutor() as pool:
        cases_by_entry = list(pool.map(build_cases, entries))
        training_sets = [
            [case for entry, cases in zip(entries, cases_by_entry) if entry["fold"] != fold for case in cases]
            for fold in range(len(folders))
        ]
        for name, fit in fitters.items():
            for folder, weights in zip(folders, pool.map(fit, training_sets)):
                write_weights(weights, name, folder)


def write_weights(weights: Any, name: str, folder: Path) -> None:
    """Write a named tuple of weights as `name`.json, with its fields as the keys."""
    (folder / f"{name}.json").write_text(json.dumps(weights._asdict(), indent=1) + "\n", "utf-8")
