"""Lays out a run of the fit for grouped cross-validation, and spreads its work over processes.

A run's folder has a numbered folder for each fold, with the weights that were fitted without that fold's groups, and
the folder `FULL_FIT` with those that were fitted on every group.
"""

from __future__ import annotations

import argparse
import multiprocessing
import os
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Callable, TypeVar

from dataset_list import LIST_FILE, DataError, Entry

FULL_FIT = "all"
Case = TypeVar("Case")
Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


def list_fold_folders(run: Path, fold_count: int) -> list[Path]:
    """Return a run's folder for each fold, and last the one for the full fit."""
    return [run / name for name in (*map(str, range(fold_count)), FULL_FIT)]


def split_cases(
    entries: Sequence[Entry], cases_by_entry: Sequence[Sequence[Case]], fold_count: int
) -> list[list[Case]]:
    """Return for each fold the cases of the entries outside it, and last all cases."""
    return [
        [case for entry, cases in zip(entries, cases_by_entry) if entry["fold"] != fold for case in cases]
        for fold in range(fold_count + 1)
    ]


@contextmanager
def start_workers(count: int) -> Iterator[Map]:
    """Yield a `map` over so many processes. They start afresh on every system, and know only their arguments."""
    if count == 1:
        yield map
        return
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))
    try:
        yield pool.map
    finally:
        pool.shutdown(cancel_futures=True)


def build_parser(description: str | None) -> argparse.ArgumentParser:
    """Return a parser with the arguments that the fit and its benchmarks share."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folders", type=Path, nargs="+", help="the folders that hold the list's entries, in any order")
    parser.add_argument("--list", type=Path, default=LIST_FILE, help="the list of data sets")
    parser.add_argument("--workers", type=int, default=os.cpu_count() or 1, help="the number of processes")
    return parser


def run_script(main: Callable[[], None]) -> None:
    """Call a script's `main`, and report faulty data in one line."""
    try:
        main()
    except DataError as error:
        raise SystemExit(str(error)) from None
