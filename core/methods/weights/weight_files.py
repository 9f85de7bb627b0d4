"""Reads the pretrained weights, which `make models` fits on labelled pairs and writes as JSON files."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Callable, TypeVar

from ...base.messages import ChangeMapError, tr

WEIGHTS_FOLDER = Path(__file__).parent
PROVENANCE_KEY = "provenance"  # The entry of a weight file that says how it was fitted
Weights = TypeVar("Weights")


def load_weights(name: str, build: Callable[..., Weights]) -> Weights:
    """Read `name`.json, and call `build` with its entries as keyword arguments."""
    try:
        entries: dict[str, Any] = dict(json.loads((WEIGHTS_FOLDER / f"{name}.json").read_text("utf-8")))
        entries.pop(PROVENANCE_KEY, None)
        return build(**entries)
    except (OSError, ValueError, TypeError):
        text = tr("The model {0} is missing from ChangeMap's folder, or damaged. Install ChangeMap again.")
        raise ChangeMapError(text.format(name), "unreadable-model-weights") from None


@contextmanager
def use_weights_from(folder: Path) -> Iterator[None]:
    """Make all threads of this process read their weights from another folder, as fitting and its benchmarks do."""
    global WEIGHTS_FOLDER
    previous = WEIGHTS_FOLDER
    WEIGHTS_FOLDER = folder
    try:
        yield
    finally:
        WEIGHTS_FOLDER = previous
