"""The automatic method and the event detectors on sources that they were not fitted on. See fitting/datasets.py.

Each pair is mapped with the weights that `make models` fitted without its fold.
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from datetime import date
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from accuracy import Result, beside_release, candour, kappa, run
from common import markdown
from datasets import (
    PLOTS_KIND,
    ManifestEntry,
    PixelClass,
    TrainingPair,
    composite_plot_pair,
    is_labelled_pair,
    read_manifests,
    read_plot_series,
    read_training_pairs,
    read_truth,
)
from event_networks import TRAINING_CONFIGS, TrainingConfig, is_suitable
from folds import assign_folds, use_weights_from
from release import LAST_RELEASE
from skimage.filters import threshold_otsu

import changemap
from changemap.core.accuracy.error_matrix import ErrorMatrix
from changemap.core.metadata.bands import Role
from changemap.core.numerics.filters import upsample_nearest

DETECTORS = {
    PixelClass.FIRE: changemap.Burn(),
    PixelClass.FLOOD: changemap.Flood(),
    PixelClass.CLEARING: changemap.VegetationLoss(),
}
PLOT_SIDE, PLOTS_ACROSS = 12, 24
PLOT_BANDS = {"": ["green", "red", "nir", "swir1", "swir2"], ", red and near infrared": ["", "red", "nir", "", ""]}


class Score(NamedTuple):
    """`value` is kappa, or in a scene with no event the share that is marked."""

    row: str
    entry: ManifestEntry
    value: float
    by_hand: float = np.nan
    result: Result | None = None


def by_hand(entry: ManifestEntry, case: TrainingPair) -> float:
    """dNBR over 0.1; Otsu's threshold on the rise of MNDWI; or Otsu's threshold on radar's log-ratio."""
    if case.is_radar:
        fall = np.log((case.bands[0] + 0.005) / (case.bands[1] + 0.005)).mean(axis=0)
        return kappa(fall > threshold_otsu(fall), entry)
    roles = (Role.NIR, Role.SWIR_2) if entry["event"] == "fire" else (Role.SWIR_1, Role.GREEN)
    first, second = (case.bands[:, case.roles.index(role)] for role in roles)
    earlier, later = (first - second) / (first + second + 1e-9)
    return kappa(earlier - later > (0.1 if entry["event"] == "fire" else threshold_otsu(earlier - later)), entry)


def plots_kappa(entry: ManifestEntry, band_names: Sequence[str]) -> float:
    """Over all pairs of dry seasons, from June to September, that lie two years apart. Each plot becomes a square."""
    (stack, cleared_on), found, real = read_plot_series(entry["folder"]), [], []
    plots = upsample_nearest(np.resize(np.arange(len(cleared_on)), (PLOTS_ACROSS,) * 2), PLOT_SIDE)
    for year in range(int(entry["from"][:4]) - 1, int(entry["to"][:4]) - 1):
        reflectance, marks = composite_plot_pair(stack, cleared_on, [date(year, 6, 1), date(year + 2, 6, 1)], 121)
        seen = np.asarray(np.isfinite(reflectance).all(axis=(0, 1)))
        if seen.any():
            before, after = reflectance[..., plots]
            change = changemap.detect(
                before, after, DETECTORS[PixelClass.CLEARING], band_names=band_names, threads=1
            ).change
            found.append(change[PLOT_SIDE // 2 :: PLOT_SIDE, PLOT_SIDE // 2 :: PLOT_SIDE].ravel()[: len(seen)])
            real.append(
                np.where(seen & (marks[PixelClass.OTHER] == 0), marks[PixelClass.CLEARING], 255).astype(np.uint8)
            )
    return ErrorMatrix.from_arrays(np.array(found), np.array(real)).measures()["KAPPA"] or 0


def event_scores(task: TrainingConfig, entry: ManifestEntry, case: TrainingPair) -> Iterator[Score]:
    if entry["kind"] == PLOTS_KIND:
        for words, band_names in PLOT_BANDS.items() if task.has_event(case) else ():
            yield Score(task.event_type.name + words, entry, plots_kappa(entry, band_names))
    elif task.has_event(case) or not case.class_fractions.any():
        if not (result := run(DETECTORS[task.event_class], entry)):
            raise RuntimeError(f"{entry['name']} was refused")
        if task.has_event(case):
            yield Score(task.event_type.name, entry, result.kappa, by_hand(entry, case), result)
        else:
            yield Score(f"{task.event_type.name}, no event", entry, result.share)


def scores_of(left_out: Path, entry: ManifestEntry) -> list[Score]:
    with use_weights_from(left_out / str(entry["fold"])):
        cases = read_training_pairs(entry)[:1]
        scores = [
            one
            for case in cases
            for task in TRAINING_CONFIGS
            if is_suitable(task, case)
            for one in event_scores(task, entry, case)
        ]
        if is_labelled_pair(entry) and 1 in read_truth(entry) and (result := run(changemap.Auto(), entry)):
            scores.append(Score(f"auto, {entry['folder'].parent.name}", entry, result.kappa, result=result))
    return scores


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+", help="the same as for `make models`")
    parser.add_argument("--left-out", type=Path, required=True)
    arguments = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        by_entry = pool.map(partial(scores_of, arguments.left_out), assign_folds(read_manifests(arguments.folders)))
        scores = [score for some in by_entry for score in some]
    kappas, alarms = [], []
    for row in sorted({score.row for score in scores}):
        own = [(score.entry["group"], score.value, score.by_hand) for score in scores if score.row == row]
        groups, values, hand = map(np.array, zip(*own))
        if row.endswith("no event"):
            alarms.append([f"{row} ({len(values)})", f"{values.mean():.1%}", f"{values.max():.1%}"])
        else:
            each = ", ".join(f"{group} {values[groups == group].mean():.2f}" for group in dict.fromkeys(groups))
            manual = "" if np.isnan(hand).any() else f"{hand.mean():.3f}"
            kappas.append([f"{row} ({len(values)})", f"{values.mean():.3f}", manual, each])
    print(markdown(["Method", "Kappa", "By hand", "By the group that was left out"], kappas))
    print(markdown(["Network", "Marked", "At most"], alarms))
    automatic = [(score.entry, score.result) for score in scores if score.result and score.row.startswith("auto")]
    by_name = {entry["name"]: result for entry, result in automatic}
    print(beside_release([entry for entry, _ in automatic], by_name, "Auto", LAST_RELEASE))
    print("Together, the estimate of trust", candour([score.result for score in scores if score.result]))


if __name__ == "__main__":
    main()
