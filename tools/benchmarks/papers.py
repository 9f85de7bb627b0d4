"""Tabulates the kappa of the published methods when they follow their papers exactly. scoring.py has the folders."""

from __future__ import annotations

from functools import partial

from common import MAIN, METHODS
from folds import build_parser, run_script, start_workers
from page import Section, parse_arguments
from scoring import TOWNS, describe_change, read_changed_pairs, run, tabulate_groups

SECTION = Section(
    "Published methods",
    """Mean kappa with `LITERAL`, which undoes a detector's departures from its paper. The pairs and the scoring are
    those of the [general detectors](#general-detectors), whose table has the figures with the departures. The
    departures were chosen on these pairs, which favours them.""",
    'make papers PAIRS="folder ..." OPTIONS=--write',
)


def main() -> None:
    """Print the section, and write it if asked."""
    arguments = parse_arguments(build_parser(__doc__), trial_options=["list"])
    pairs = [pair for pair in read_changed_pairs(arguments) if describe_change(pair) == TOWNS]
    settings = {"literal": True}
    with start_workers(arguments.workers) as map_jobs:
        results = {
            f"`{name}`": list(map_jobs(partial(run, METHODS[name](**settings)), pairs)) for name in (*MAIN[1:], "emmrf")
        }
    SECTION.publish([tabulate_groups("With `LITERAL`", pairs, results)], arguments.write)


if __name__ == "__main__":
    run_script(main)
