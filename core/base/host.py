"""Settings that belong to the whole process, which ChangeMap shares with QGIS or with the user's script.

A run changes them only within `host_settings`. Runs may overlap, so the last one to end restores them all.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Callable

# Importing scikit-learn or threadpoolctl sets these, and every program that QGIS starts would inherit them.
_OPENMP_VARIABLES = "KMP_DUPLICATE_LIB_OK", "KMP_INIT_AT_FORK"

_lock = threading.RLock()
_open_contexts = 0  # Counted over all threads
_undo = ExitStack()
_changes_made: set[Callable[[ExitStack], None]] = set()


@contextmanager
def host_settings() -> Iterator[None]:
    """Allow settings to be changed, and restore them when no thread is within this context any more."""
    global _open_contexts
    with _lock:
        _open_contexts += 1
        change_once(_unset_openmp_variables_later)
    try:
        yield
    finally:
        with _lock:
            _open_contexts -= 1
            if not _open_contexts:
                _changes_made.clear()
                _undo.close()


@contextmanager
def changing_host_settings() -> Iterator[ExitStack]:
    """Lock the settings, and provide the stack on which to push the callback that undoes a change."""
    with _lock:
        if not _open_contexts:
            raise RuntimeError("A setting was to be changed outside host_settings(), where nothing would restore it.")
        yield _undo


def change_once(change: Callable[[ExitStack], None]) -> None:
    """Call `change` with the undo stack, unless that change is already in force."""
    with changing_host_settings() as undo:
        if change not in _changes_made:
            _changes_made.add(change)
            change(undo)


def _unset_openmp_variables_later(undo: ExitStack) -> None:
    """Arrange to remove those OpenMP variables afterwards that are not set now."""
    for name in _OPENMP_VARIABLES:
        if name not in os.environ:
            undo.callback(os.environ.pop, name, None)
