"""Sources are left out a fold at a time. Each fold has a folder with the weights that were fitted without it."""

from __future__ import annotations

import argparse
import json
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, Callable
from unittest.mock import patch

from datasets import ManifestEntry

from changemap.core.methods.weights import weight_files

FOLD_COUNT = 5
FoldFolders = Sequence[Path]  # One for each fold, and last the one for the weights that are fitted on everything


def assign_folds(entries: Sequence[ManifestEntry]) -> list[ManifestEntry]:
    """Each with its "fold". Groups of one kind are dealt out in turn, so that every fit keeps some of each kind."""
    kinds: dict[str, tuple[str, str]] = {}
    for entry in sorted(entries, key=lambda entry: entry["name"]):
        kinds.setdefault(entry["group"], (str(entry.get("event")), entry["kind"]))
    groups = sorted(kinds, key=lambda group: (kinds[group], group))
    return [{**entry, "fold": groups.index(entry["group"]) % FOLD_COUNT} for entry in entries]


def use_weights_from(folder: Path) -> AbstractContextManager[Any]:
    """Within it, the methods take their weights from that folder."""
    return patch.object(weight_files, "WEIGHTS_FOLDER", folder)


def build_parser(description: str | None) -> argparse.ArgumentParser:
    """With the arguments that every fitting script takes."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folders", type=Path, nargs="+")
    parser.add_argument("--into", type=Path, required=True)
    parser.add_argument("--left-out", type=Path, required=True, help="where the folds' folders are")
    return parser


def make_fold_folders(left_out: Path, into: Path) -> FoldFolders:
    folders = [*(left_out / str(fold) for fold in range(FOLD_COUNT)), into]
    for folder in folders:
        folder.mkdir(parents=True, exist_ok=True)
    return folders


def fit_folds(
    listed: Sequence[ManifestEntry],
    folders: FoldFolders,
    cases_of: Callable[[ManifestEntry], Sequence[Any]],
    fits: dict[str, Any],
) -> None:
    """Each folder gets the weights that the `fits` make from the cases outside its fold."""
    with ProcessPoolExecutor() as pool:
        by_entry = list(pool.map(cases_of, listed))
        for name, fit in fits.items():
            kept = (
                [case for entry, cases in zip(listed, by_entry) if entry["fold"] != fold for case in cases]
                for fold in range(len(folders))
            )
            for folder, fitted in zip(folders, pool.map(fit, kept)):
                write_weights(fitted, name, folder)


def write_weights(weights: Any, name: str, folder: Path) -> None:
    (folder / f"{name}.json").write_text(json.dumps(weights._asdict(), indent=1) + "\n", "utf-8")
