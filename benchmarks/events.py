"""The event detectors on sources that they were not fitted on. See fitting/cases.py for the folders.

Each network is fitted again without one group of pairs, and then maps that group as the detector would.
"""

from __future__ import annotations

import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from datetime import date
from functools import partial
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
from accuracy import kappa, run
from cases import PLOTS, Case, Entry, Mark, dated_plots, entries, plot_pair, read_cases
from common import markdown
from examples import TASKS, Task, draws_for, suits
from skimage.filters import threshold_otsu

import changemap
import models
from changemap.core.analysis.accuracy import ErrorMatrix
from changemap.core.base.bands import Role
from changemap.core.methods.events import network
from changemap.core.numerics.blocks import enlarge

DETECTORS = {Mark.FIRE: changemap.Burn(), Mark.FLOOD: changemap.Flood(), Mark.CLEARING: changemap.VegetationLoss()}
PLOT_SIDE, PLOTS_ACROSS = 12, 24
PLOT_BANDS = {"": ["green", "red", "nir", "swir1", "swir2"], ", red and near infrared": ["", "red", "nir", "", ""]}


class Score(NamedTuple):
    """`value` is kappa, or in a scene with no event the share that is marked."""

    row: str
    group: str
    value: float
    by_hand: float = np.nan
    warned: bool = False


def by_hand(entry: Entry, case: Case) -> float:
    """dNBR over 0.1; Otsu's threshold on the rise of MNDWI; or Otsu's threshold on radar's log-ratio."""
    if case.radar:
        fall = np.log((case.levels[0] + 0.005) / (case.levels[1] + 0.005)).mean(axis=0)
        return kappa(fall > threshold_otsu(fall), entry)
    roles = (Role.NIR, Role.SWIR_2) if entry["event"] == "fire" else (Role.SWIR_1, Role.GREEN)
    first, second = (case.levels[:, case.roles.index(role)] for role in roles)
    earlier, later = (first - second) / (first + second + 1e-9)
    return kappa(earlier - later > (0.1 if entry["event"] == "fire" else threshold_otsu(earlier - later)), entry)


def plots_kappa(entry: Entry, band_names: Sequence[str]) -> float:
    """Over all pairs of dry seasons, from June to September, that lie two years apart. Each plot becomes a square."""
    (stack, cleared_on), found, real = dated_plots(entry["folder"]), [], []
    plots = enlarge(np.resize(np.arange(len(cleared_on)), (PLOTS_ACROSS,) * 2), PLOT_SIDE)
    for year in range(int(entry["from"][:4]) - 1, int(entry["to"][:4]) - 1):
        reflectance, marks = plot_pair(stack, cleared_on, [date(year, 6, 1), date(year + 2, 6, 1)], 121)
        seen = np.isfinite(reflectance).all(axis=(0, 1))
        if seen.any():
            before, after = reflectance[..., plots]
            change = changemap.detect(before, after, DETECTORS[Mark.CLEARING], band_names=band_names, threads=1).change
            found.append(change[PLOT_SIDE // 2 :: PLOT_SIDE, PLOT_SIDE // 2 :: PLOT_SIDE].ravel()[: len(seen)])
            real.append(np.where(seen & (marks[Mark.OTHER] == 0), marks[Mark.CLEARING], 255).astype(np.uint8))
    return ErrorMatrix.of(np.array(found), np.array(real)).measures()["KAPPA"] or 0


def scores_of(task: Task, entry: Entry, case: Case) -> Iterator[Score]:
    if entry["kind"] == PLOTS:
        for words, band_names in PLOT_BANDS.items():
            yield Score(task.kind.name + words, case.group, plots_kappa(entry, band_names))
    elif not (result := run(DETECTORS[task.event], entry)):
        raise RuntimeError(f"{entry['name']} was refused")
    elif case.marks[task.event].any():
        yield Score(task.kind.name, case.group, result.kappa, by_hand(entry, case), result.warned)
    else:
        yield Score(f"{task.kind.name}, no event", case.group, result.share)


def left_out_scores(read: Sequence[tuple[Entry, list[Case]]], variants: int, seed: int, task: Task) -> list[Score]:
    usable = [(entry, cases[0]) for entry, cases in read if cases and suits(task, cases[0])]
    with_event = [(entry, case) for entry, case in usable if task.has_event(case)]
    still = [(entry, case) for entry, case in usable if not (case.plots or case.marks.any())]
    event_groups = sorted({case.group for _, case in with_event})
    still_groups = sorted({case.group for _, case in still} - set(event_groups))
    draws, scores = draws_for(task, [case for _, cases in read for case in cases], variants, seed), []
    for groups in zip_longest(event_groups, still_groups):  # Two at a time, to halve the number of fits
        with tempfile.TemporaryDirectory() as folder, patch.object(network, "WEIGHTS", Path(folder)):
            models.write(
                models.fitted(task, [one for one in draws if one.group not in groups], seed), task, Path(folder)
            )
            tested = [(entry, case) for entry, case in with_event + still if case.group in groups]
            scores += [score for entry, case in tested for score in scores_of(task, entry, case)]
    return scores


def main() -> None:
    arguments = models.parser(__doc__).parse_args()
    read = [(entry, read_cases(entry)) for entry in entries(arguments.folders)]
    with ProcessPoolExecutor() as pool:
        by_task = pool.map(partial(left_out_scores, read, arguments.variants, arguments.seed), TASKS)
        scores = [score for some in by_task for score in some]
    events, alarms = [], []
    for row in dict.fromkeys(score.row for score in scores):
        _, groups, values, hand, _ = map(np.array, zip(*(score for score in scores if score.row == row)))
        if row.endswith("no event"):
            alarms.append([f"{row} ({len(values)})", f"{values.mean():.1%}", f"{values.max():.1%}"])
        else:
            each = ", ".join(f"{group} {values[groups == group].mean():.2f}" for group in dict.fromkeys(groups))
            manual = "" if np.isnan(hand).any() else f"{hand.mean():.3f}"
            events.append([f"{row} ({len(values)})", f"{values.mean():.3f}", manual, each])
    print(markdown(["Network", "Kappa", "By hand", "By the group that was left out"], events))
    print(markdown(["Network", "Marked", "At most"], alarms))
    maps = [score for score in scores if not np.isnan(score.by_hand)]
    poor, good = ([one.warned for one in maps if low < one.value < high] for low, high in ((-2, 0.3), (0.7, 2)))
    print(f"Warned of {sum(poor)} of {len(poor)} maps under 0.3, and of {sum(good)} of {len(good)} over 0.7.")


if __name__ == "__main__":
    main()
