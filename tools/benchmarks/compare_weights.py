"""Scores two fits on the fires, floods and forests of datasets.json, to show how much a seed or a change matters.

Give the folders of two runs, to score each entry with its source left out. Or give two folders of weight files, such as
the runs' full fits, to score all entries with those.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from common import markdown
from dataset_list import Entry, read_entries
from folds import FULL_FIT, build_parser, run_script, start_workers
from left_out import DETECTORS, Score, average_by_source, group_by_row, score_change
from scoring import check_run

from changemap.core.methods.weights.weight_files import use_weights_from


def _is_run(folder: Path) -> bool:
    return (folder / FULL_FIT).is_dir()


def score_entry(folder: Path, entry: Entry) -> list[Score]:
    """Score an entry with a folder's weights, or with those of its fold if the folder is a run's."""
    with use_weights_from(folder / str(entry["fold"]) if _is_run(folder) else folder):
        return list(score_change(entry))


def tabulate_differences(first: Sequence[Score], second: Sequence[Score], titles: Sequence[str]) -> str:
    """Tabulate each detector's mean kappa under both fits, and the source on which they differ most."""
    rows = []
    second_by_row = group_by_row(second)
    for (detector, subject), selected in group_by_row(first).items():
        both = selected, second_by_row[detector, subject]
        means = [np.mean([score.kappa for score in scores]) for scores in both]
        first_kappas, second_kappas = map(average_by_source, both)
        differences = {name: second_kappas[name] - first_kappas[name] for name in first_kappas}
        source = max(differences, key=lambda name: abs(differences[name]))
        cells = [*map("{:.3f}".format, means), f"{means[1] - means[0]:+.3f}", f"{source} {differences[source]:+.3f}"]
        rows.append([detector, f"{subject} ({len(selected)})", *cells])
    return markdown(["Detector", "On", *titles, "Difference", "Largest by source"], rows)


def main() -> None:
    """Print the comparison as a Markdown table."""
    parser = build_parser(__doc__)
    parser.add_argument("--weights", type=Path, nargs=2, required=True, help="the two folders")
    arguments = parser.parse_args()
    entries = [entry for entry in read_entries(arguments.folders, arguments.list) if entry["event"] in DETECTORS]
    for folder in filter(_is_run, arguments.weights):
        check_run(folder, arguments.list)
    with start_workers(arguments.workers) as map_jobs:
        first, second = (
            [score for scores in map_jobs(partial(score_entry, folder), entries) for score in scores]
            for folder in arguments.weights
        )
    print(tabulate_differences(first, second, list(map(str, arguments.weights))))


if __name__ == "__main__":
    run_script(main)
