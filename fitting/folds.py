"""Sources are left out a fold at a time. Each fold has a folder with the weights that were fitted without it."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any
from unittest.mock import patch

from cases import Entry

from changemap.core.methods import weights

FOLDS = 5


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
