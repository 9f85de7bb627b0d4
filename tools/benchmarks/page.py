"""Writes docs/benchmarks.md, in which each benchmark replaces only its own section."""

from __future__ import annotations

import argparse
import re
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

PAGE_FILE = Path(__file__).resolve().parents[2] / "docs" / "benchmarks.md"
# In the page's order. The manual links to their anchors.
HEADINGS = (
    "## Event detectors",
    "## General detectors",
    "## Published methods",
    "## Corrections",
    "### Clicks",
    "### Saved models",
    "## Time series",
    "### Forest loss",
    "### Synthetic events",
    "## Scale and offset",
    "## Screening",
    "## Speed",
    "### A full tile",
    "### One small event",
    "### Zipped products",
    "### Tables and map sheets",
    "### Speed of a time series",
    "### Monitoring",
    "## Fetching",
)
_INTRODUCTION = """\
# Benchmarks

This page is generated. Each section is written by the command at its end, from a script in `tools/benchmarks/` of the
source repository, so change its text there. Without `--write` a command only prints.

Kappa is Cohen's kappa, a map's agreement with a reference: 0 is chance, and 1 is perfect. Settings are the defaults
unless stated, and brackets count the cases. **ChangeMap's methods were developed on the data that score them here, so
expect less on your images.** The data are not distributed. [NOTICE](../NOTICE) credits them, and the
[model card](../MODEL_CARD.md) says who labelled them.

A time is that of a whole `qgis_process` run, the start of QGIS included, unless stated. Times vary with the machine's
load, so ratios are rough.
"""
_LINE_WIDTH = 120


class Section(NamedTuple):
    """One benchmark's part of the page.

    `method` is Markdown paragraphs, which are wrapped anew. `command` is what repeats the benchmark, with no real path.
    """

    title: str
    method: str
    command: str

    def publish(self, tables: Sequence[str], write: bool) -> None:
        """Print the section with its Markdown tables, and if `write` is set also put it into the page."""
        paragraphs = (" ".join(paragraph.split()) for paragraph in self.method.split("\n\n"))
        wrapper = textwrap.TextWrapper(_LINE_WIDTH, break_long_words=False, break_on_hyphens=False)
        blocks = [*map(wrapper.fill, paragraphs), *map(str.strip, tables), textwrap.indent(self.command, "    ")]
        body = "\n\n".join(blocks)
        heading = {heading.lstrip("# "): heading for heading in HEADINGS}[self.title]
        print(f"{heading}\n\n{body}\n", flush=True)
        if write:
            PAGE_FILE.write_text(format_page({**read_sections(), heading: body}), "utf-8")


def read_sections() -> dict[str, str]:
    """Return the text under each heading of the page."""
    text = PAGE_FILE.read_text("utf-8") if PAGE_FILE.exists() else ""
    _, *parts = re.split(r"^(##+ .*)$", text, flags=re.MULTILINE)
    return {heading: body.strip("\n") for heading, body in zip(parts[::2], parts[1::2])}


def format_page(sections: dict[str, str]) -> str:
    """Return the whole page, from the text under each of `HEADINGS`."""
    blocks = [block for heading in HEADINGS for block in (heading, sections.get(heading)) if block]
    return "\n\n".join([_INTRODUCTION.strip(), *blocks]) + "\n"


def parse_arguments(parser: argparse.ArgumentParser, trial_options: Sequence[str] = ()) -> argparse.Namespace:
    """Add `--write` and parse the command line. It is refused with `trial_options`, which alter what is measured."""
    parser.add_argument("--write", action="store_true", help="replace this benchmark's section of docs/benchmarks.md")
    arguments = parser.parse_args()
    for name in trial_options:
        if arguments.write and getattr(arguments, name) != parser.get_default(name):
            parser.error(f"--{name} makes this a trial, which may not go into the page. Drop it, or --write.")
    return arguments
