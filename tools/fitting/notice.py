"""Writes NOTICE, and the model card's table of data, from datasets.json."""

from __future__ import annotations

import textwrap
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dataset_list import SERIES_KINDS, SINGLE_DATE_KINDS, Entry, read_datasets

_ROOT = Path(__file__).resolve().parents[2]
NOTICE_FILE = _ROOT / "NOTICE"
CARD_FILE = _ROOT / "MODEL_CARD.md"
_LINE_WIDTH = 100
_INTRODUCTION = """\
ChangeMap is free software under GPL-2.0-or-later; see LICENSE. It includes no imagery and no labels
of the data sets below, but its weights were fitted on those of the first part. MODEL_CARD.md says
how. "None stated" means that the copy which was used names no licence. It is not a permission.
"Model-labelled" means that a model, and not a person, made the labels by looking at the images.
"""
_HEADINGS = {"fitting": "Data that the weights were fitted on", "tests": "Data that are only tests"}
Dataset = dict[str, Any]


def format_notice(datasets: Sequence[Dataset]) -> str:
    """Return the text of NOTICE."""
    paragraphs = [_INTRODUCTION]
    for use, heading in _HEADINGS.items():
        paragraphs.append(f"{heading}\n{'=' * len(heading)}\n")
        paragraphs += [_format_credit(dataset) for dataset in datasets if dataset["use"] == use]
    return "\n".join(paragraphs)


def _format_credit(dataset: Dataset) -> str:
    facts = {
        "Credit": dataset["credit"],
        "Copy on GitHub": ", ".join(dataset["sources"]),
        "Terms": dataset["licence"],
        "Labels": dataset["labelled_by"],
    }
    wrapper = textwrap.TextWrapper(_LINE_WIDTH, "  ", "    ", break_on_hyphens=False)
    return "\n".join([dataset["name"], *(wrapper.fill(f"{name}: {text}") for name, text in facts.items()), ""])


def tabulate_datasets(datasets: Sequence[Dataset]) -> str:
    """Return the model card's table of data."""
    rows = [["Data set", "Entries", "Labels", "Terms", "Use", "Fold"], ["---"] * 6]
    for dataset in datasets:
        counts = Counter(map(_describe_entry, dataset["entries"]))
        contents = "; ".join(f"{description} ({count})" for description, count in counts.items())
        facts = (str(dataset[key]) for key in ("labelled_by", "licence", "use", "fold"))
        rows.append([dataset["name"], contents, *facts])
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def _describe_entry(entry: Entry) -> str:
    imagery = "radar" if entry["kind"].endswith("sar") else "optical"
    if entry["kind"] in SERIES_KINDS:
        return "time series"
    if entry["kind"] in SINGLE_DATE_KINDS:
        return f"water on one date, {imagery}"
    if entry["kind"] == "two sensors":
        return "two sensors"
    return f"{entry['event'] or 'other'}, {imagery}"


def replace_section(card: str, target: str, text: str) -> str:
    """Return the model card with `text` between the two comments that name the Makefile's `target`."""
    start = f"<!-- Written by `make {target}` -->\n"
    end = f"<!-- End of `make {target}` -->\n"
    return f"{card[: card.index(start)]}{start}\n{text}\n{card[card.index(end) :]}"


def main() -> None:
    """Write both files."""
    datasets = read_datasets()
    NOTICE_FILE.write_text(format_notice(datasets), "utf-8")
    CARD_FILE.write_text(replace_section(CARD_FILE.read_text("utf-8"), "notice", tabulate_datasets(datasets)), "utf-8")


if __name__ == "__main__":
    main()
