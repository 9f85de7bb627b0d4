"""Tabulates the kappa of every general detector on the pairs of fitting/datasets.json. scoring.py has the folders."""

from __future__ import annotations

from functools import partial
from pathlib import Path

from common import GENERAL, METHODS
from dataset_list import Entry
from folds import build_parser, run_script, start_workers
from page import Section
from scoring import Result, parse_run_arguments, read_changed_pairs, run, tabulate_groups

from changemap.core.methods.weights.weight_files import use_weights_from

SECTION = Section(
    "General detectors",
    """Mean kappa against each pair's reference. A detector is told only which pairs are radar, and
    `luminancesaturation` which bands are colour. That one runs only where they are listed, and most detectors refuse
    images with unlike bands, so some cells have a count of their own. `auto` uses the networks that were fitted without
    the pair's source. But its constants were chosen on these pairs, as were the details that the other detectors'
    papers leave open.

    Many references of towns mark only buildings, so real change of crops or water counts as an error. The pairs of new
    buildings are aerial or of very high resolution, and there all other change counts as an error.""",
    'make accuracy PAIRS="folder ..." OPTIONS=--write',
)


def score_held_out(run_folder: Path, name: str, entry: Entry) -> Result | None:
    """Score a detector on a pair, with the weights that were fitted without its fold."""
    with use_weights_from(run_folder / str(entry["fold"])):
        return run(METHODS[name](), entry)


def main() -> None:
    """Print the section, and write it if asked."""
    parser = build_parser(__doc__)
    parser.add_argument("--detectors", nargs="+", choices=GENERAL, default=GENERAL)
    arguments = parse_run_arguments(parser, trial_options=["detectors"])
    pairs = read_changed_pairs(arguments)
    with start_workers(arguments.workers) as map_jobs:
        results = {
            f"`{name}`": list(map_jobs(partial(score_held_out, arguments.left_out, name), pairs))
            for name in arguments.detectors
        }
    SECTION.publish([tabulate_groups("Detector", pairs, results)], arguments.write)


if __name__ == "__main__":
    run_script(main)
