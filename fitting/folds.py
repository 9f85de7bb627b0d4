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

from cases import Entry

from changemap.core.methods import weights

FOLDS = 5
Folders = Sequence[Path]  # One for each fold, and last the one for the weights that are fitted on everything


def with_folds(entries: Sequence[Entry]) -> list[Entry]:
    """Each with its "fold". Groups of one kind are dealt out in turn, so that every fit keeps some of each kind."""
    kinds: dict[str, tuple[str, str]] = {}
    for entry in sorted(entries, key=lambda entry: entry["name"]):
        kinds.setdefault(entry["group"], (str(entry.get("event")), entry["kind"]))
    groups = sorted(kinds, key=lambda group: (kinds[group], group))
    return [{**entry, "fold": groups.index(entry["group"]) % FOLDS} for entry in entries]


def using(folder: Path) -> AbstractContextManager[Any]:
    """Within it, the methods take their weights from that folder."""
    return patch.object(weights, "FOLDER", folder)


def parser_for(description: str | None) -> argparse.ArgumentParser:
    """With the arguments that every fitting script takes."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folders", type=Path, nargs="+")
    parser.add_argument("--into", type=Path, required=True)
    parser.add_argument("--left-out", type=Path, required=True, help="where the folds' folders are")
    return parser


def made_folders(left_out: Path, into: Path) -> Folders:
    folders = [*(left_out / str(fold) for fold in range(FOLDS)), into]
    for folder in folders:
        folder.mkdir(parents=True, exist_ok=True)
    return folders


def fit_folds(
    listed: Sequence[Entry], folders: Folders, cases_of: Callable[[Entry], Sequence[Any]], fits: dict[str, Any]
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
