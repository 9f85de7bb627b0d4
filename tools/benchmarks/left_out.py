"""Cross-validates the automatic method and the event detectors on held-out sources. See fitting/datasets.py.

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
from accuracy import Result, beside_release, describe_warning_rates, kappa, run
from common import markdown
from dataset_list import read_entries
from datasets import (
    PLOTS_KIND,
    ManifestEntry,
    PixelClass,
    TrainingPair,
    composite_plot_pair,
    is_labelled_pair,
    read_plot_series,
    read_training_pairs,
    read_truth,
)
from event_networks import TRAINING_CONFIGS, TrainingConfig, is_suitable
from folds import use_weights_from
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
# Plots are mapped as a mosaic of squares.
PLOT_SIDE = 12  # Pixels
PLOTS_PER_ROW = 24
# The bands that the plots are mapped with, by the suffix of their row in the table
PLOT_BANDS = {"": ["green", "red", "nir", "swir1", "swir2"], ", red and near infrared": ["", "red", "nir", "", ""]}


class Score(NamedTuple):
    """One entry's result for a `row` of the tables. `value` is kappa, or with no event the marked fraction."""

    row: str
    entry: ManifestEntry
    value: float
    baseline_kappa: float = np.nan
    result: Result | None = None


def index_baseline_kappa(entry: ManifestEntry, pair: TrainingPair) -> float:
    """Return the kappa of the standard method: dNBR over 0.1, or Otsu's threshold on MNDWI's rise or the log-ratio."""
    if pair.is_radar:
        log_ratio = np.log((pair.bands[0] + 0.005) / (pair.bands[1] + 0.005)).mean(axis=0)
        return kappa(log_ratio > threshold_otsu(log_ratio), entry)
    is_fire = entry["event"] == "fire"
    roles = (Role.NIR, Role.SWIR_2) if is_fire else (Role.SWIR_1, Role.GREEN)
    first, second = (pair.bands[:, pair.roles.index(role)] for role in roles)
    before, after = (first - second) / (first + second + 1e-9)
    decrease = before - after
    threshold = 0.1 if is_fire else threshold_otsu(decrease)
    return kappa(decrease > threshold, entry)


def plots_kappa(entry: ManifestEntry, band_names: Sequence[str]) -> float:
    """Return the kappa over all pairs of dry seasons, from June to September, that lie two years apart."""
    series, cleared_on = read_plot_series(entry["folder"])
    plot_count = len(cleared_on)
    mosaic = upsample_nearest(np.resize(np.arange(plot_count), (PLOTS_PER_ROW, PLOTS_PER_ROW)), PLOT_SIDE)
    centres = slice(PLOT_SIDE // 2, None, PLOT_SIDE)
    mapped = []
    reference = []
    for year in range(int(entry["from"][:4]) - 1, int(entry["to"][:4]) - 1):
        starts = [date(year, 6, 1), date(year + 2, 6, 1)]
        reflectance, class_fractions = composite_plot_pair(series, cleared_on, starts, 121)
        valid = np.asarray(np.isfinite(reflectance).all(axis=(0, 1)))
        if not valid.any():
            continue
        before, after = reflectance[..., mosaic]
        result = changemap.detect(before, after, DETECTORS[PixelClass.CLEARING], band_names=band_names, threads=1)
        mapped.append(result.change[centres, centres].ravel()[:plot_count])
        is_labelled = valid & (class_fractions[PixelClass.OTHER] == 0)
        reference.append(np.where(is_labelled, class_fractions[PixelClass.CLEARING], 255).astype(np.uint8))
    return ErrorMatrix.from_arrays(np.array(mapped), np.array(reference)).measures()["KAPPA"] or 0


def score_event_detector(config: TrainingConfig, entry: ManifestEntry, pair: TrainingPair) -> Iterator[Score]:
    """Score one network on an entry that shows its event, or no change at all."""
    name = config.event_type.name
    has_event = config.has_event(pair)
    if entry["kind"] == PLOTS_KIND:
        if has_event:
            for suffix, band_names in PLOT_BANDS.items():
                yield Score(name + suffix, entry, plots_kappa(entry, band_names))
    elif has_event or not pair.class_fractions.any():
        result = run(DETECTORS[config.event_class], entry)
        if not result:
            raise RuntimeError(f"{entry['name']} was refused")
        if has_event:
            yield Score(name, entry, result.kappa, index_baseline_kappa(entry, pair), result)
        else:
            yield Score(f"{name}, no event", entry, result.changed_fraction)


def score_entry(left_out: Path, entry: ManifestEntry) -> list[Score]:
    """Score every method that suits the entry, with the weights that were fitted without its fold."""
    scores: list[Score] = []
    with use_weights_from(left_out / str(entry["fold"])):
        pairs = read_training_pairs(entry)
        for config in TRAINING_CONFIGS:
            if pairs and is_suitable(config, pairs[0]):
                scores += score_event_detector(config, entry, pairs[0])
        if is_labelled_pair(entry) and 1 in read_truth(entry):
            result = run(changemap.Auto(), entry)
            if result:
                scores.append(Score(f"auto, {entry['folder'].parent.name}", entry, result.kappa, result=result))
    return scores


def print_tables(scores: Sequence[Score]) -> None:
    """Print the mean kappa of each method, and the false alarms in scenes with no event."""
    kappa_rows = []
    false_alarm_rows = []
    for row in sorted({score.row for score in scores}):
        selected = [(score.entry["group"], score.value, score.baseline_kappa) for score in scores if score.row == row]
        groups, values, baselines = map(np.array, zip(*selected))
        label = f"{row} ({len(values)})"
        if row.endswith("no event"):
            false_alarm_rows.append([label, f"{values.mean():.1%}", f"{values.max():.1%}"])
        else:
            by_group = ", ".join(f"{group} {values[groups == group].mean():.2f}" for group in dict.fromkeys(groups))
            baseline = "" if np.isnan(baselines).any() else f"{baselines.mean():.3f}"
            kappa_rows.append([label, f"{values.mean():.3f}", baseline, by_group])
    print(markdown(["Method", "Kappa", "By hand", "By the group that was left out"], kappa_rows))
    print(markdown(["Network", "Marked", "At most"], false_alarm_rows))


def main() -> None:
    """Score all entries, and print the results as Markdown."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+", help="the same as for `make models`")
    parser.add_argument("--left-out", type=Path, required=True)
    arguments = parser.parse_args()
    entries = read_entries(arguments.folders, with_tests=True)
    with ProcessPoolExecutor() as pool:
        by_entry = pool.map(partial(score_entry, arguments.left_out), entries)
        scores = [score for entry_scores in by_entry for score in entry_scores]
    print_tables(scores)
    automatic = [(score.entry, score.result) for score in scores if score.result and score.row.startswith("auto")]
    by_name = {entry["name"]: result for entry, result in automatic}
    print(beside_release([entry for entry, _ in automatic], by_name, "Auto", LAST_RELEASE))
    results = [score.result for score in scores if score.result]
    print("Together, the confidence estimate", describe_warning_rates(results))


if __name__ == "__main__":
    main()
