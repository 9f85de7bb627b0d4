"""Reads the pretrained weights, which `make models` fits on labelled pairs and writes as JSON files."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any, Callable, TypeVar

from ...base.messages import ChangeMapError, tr

WEIGHTS_FOLDER = Path(__file__).parent
Weights = TypeVar("Weights")


def load_weights(name: str, build: Callable[..., Weights]) -> Weights:
    """Read `name`.json, and call `build` with its entries as keyword arguments."""
    try:
        entries: dict[str, Any] = json.loads((WEIGHTS_FOLDER / f"{name}.json").read_text("utf-8"))
        return build(**entries)
    except (OSError, ValueError, TypeError):
        text = tr("The model {0} is missing from ChangeMap's folder, or damaged. Install ChangeMap again.")
        raise ChangeMapError(text.format(name), "unreadable-model-weights") from None
