"""Cross-validates the event detectors and the automatic method, and tabulates the results.

Each entry of fitting/datasets.json is mapped with the weights that `make models` fitted without its whole source.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from datetime import date
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import markdown
from dataset_list import PAIR_KINDS, DataError, Entry, read_entries
from datasets import PLOTS_KIND, PixelClass, composite_plot_pair, read_plot_series, read_training_pairs
from folds import build_parser, run_script, start_workers
from page import Section
from scoring import EVENTS, Result, describe_change, kappa, parse_run_arguments, run
from simulated_user import has_labelled_change
from skimage.filters import threshold_otsu

import changemap
from changemap.core.accuracy.error_matrix import ErrorMatrix
from changemap.core.metadata.bands import Role
from changemap.core.methods.method import Method
from changemap.core.methods.weights.weight_files import use_weights_from
from changemap.core.numerics.filters import upsample_nearest

SECTION = Section(
    "Event detectors",
    """Each pair is mapped by networks that were fitted **without its whole source**. Only those weights are
    cross-validated: the methods' design and constants were chosen with all these pairs in view. "Index and threshold"
    is dNBR over 0.1, Otsu's threshold on the rise of MNDWI, or Otsu's threshold on radar's log-ratio.

    Each event has few sources, and some of those have a single scene. The forest pairs are model-labelled, so their
    kappa is agreement with a model's reading of the same images. The plots are two Landsat series of tropical forest,
    scored between all dry seasons that lie two years apart. References err too: fire perimeters include unburnt
    islands, and flood maps miss water or count the river.

    The second table has the false alarms. Some of its pairs are model-labelled, or only taken to show no event. The
    third counts how many of the poor maps and of the good ones came with a warning; for `auto` it includes the pairs of
    the [general detectors](#general-detectors). A fold's confidence was fitted on the other folds' pairs, but on maps
    by networks that had seen all sources or all but one.""",
    'make left-out PAIRS="folder ..." OPTIONS=--write',
)
DETECTORS = {"fire": changemap.Burn(), "flood": changemap.Flood(), "forest": changemap.VegetationLoss()}
DETECTOR_NAMES = ("`burn`", "`flood`", "`vegetationloss`", "`auto`")  # In the order of the tables
POOR_KAPPA = 0.25
GOOD_KAPPA = 0.65
# Plots are mapped as a mosaic of squares.
PLOT_SIDE = 12  # Pixels
PLOTS_PER_ROW = 24
# The bands that the plots are mapped with, by their row in the table
PLOT_BANDS = {
    "plots": ["green", "red", "nir", "swir1", "swir2"],
    "plots, from red and near infrared": ["", "red", "nir", "", ""],
}


class Score(NamedTuple):
    """One detector's result on one entry. `subject` says what the entry shows, and names its row in the tables."""

    detector: str
    subject: str
    entry: Entry
    kappa: float
    baseline_kappa: float = np.nan
    result: Result | None = None


def index_baseline_kappa(entry: Entry) -> float:
    """Return the kappa of the standard method: dNBR over 0.1, or Otsu's threshold on MNDWI's rise or the log-ratio."""
    if entry["event"] == "forest":
        return np.nan
    pair = read_training_pairs(entry)[0]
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


def plots_kappa(entry: Entry, band_names: Sequence[str]) -> float:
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
        result = changemap.detect(before, after, DETECTORS["forest"], band_names=band_names, threads=1)
        mapped.append(result.change[centres, centres].ravel()[:plot_count])
        is_labelled = valid & (class_fractions[PixelClass.OTHER] == 0)
        reference.append(np.where(is_labelled, class_fractions[PixelClass.CLEARING], 255).astype(np.uint8))
    return ErrorMatrix.from_arrays(np.array(mapped), np.array(reference)).measures()["KAPPA"] or 0


def _format_name(method: Method) -> str:
    return f"`{type(method).__name__.lower()}`"


def score_change(entry: Entry) -> Iterator[Score]:
    """Score the automatic method and the event's own detector, on an entry that shows change."""
    if entry["kind"] == PLOTS_KIND:
        for subject, band_names in PLOT_BANDS.items():
            yield Score(_format_name(DETECTORS["forest"]), subject, entry, plots_kappa(entry, band_names))
    elif has_labelled_change(entry):
        yield _score_pair(changemap.Auto(), entry)
        if entry["event"] in DETECTORS and entry["kind"] != "two sensors":
            yield _score_pair(DETECTORS[entry["event"]], entry)._replace(baseline_kappa=index_baseline_kappa(entry))


def _score_pair(method: Method, entry: Entry) -> Score:
    result = run(method, entry)
    if not result:
        raise DataError(f"{_format_name(method)} refused {entry['name']}. Run it on that pair to see why.")
    return Score(_format_name(method), describe_change(entry), entry, result.kappa, result=result)


def score_false_alarms(entry: Entry) -> Iterator[Score]:
    """Run each event detector that has its bands, on a pair that shows no event."""
    if entry["kind"] not in PAIR_KINDS or has_labelled_change(entry):
        return
    is_radar = entry["kind"] == "sar"
    for method in [DETECTORS["flood"]] if is_radar else DETECTORS.values():
        if result := run(method, entry):
            yield Score(_format_name(method), "radar" if is_radar else "optical", entry, np.nan, result=result)


def score_entry(run_folder: Path, entry: Entry) -> tuple[list[Score], list[Score]]:
    """Return an entry's scores for change and for false alarms, under the weights fitted without its fold."""
    with use_weights_from(run_folder / str(entry["fold"])):
        return list(score_change(entry)), list(score_false_alarms(entry))


def group_by_row(scores: Iterable[Score]) -> dict[tuple[str, str], list[Score]]:
    """Return the scores by their detector and subject."""
    rows = defaultdict(list)
    for score in sorted(scores, key=lambda score: DETECTOR_NAMES.index(score.detector)):
        rows[score.detector, score.subject].append(score)
    return rows


def average_by_source(scores: Iterable[Score]) -> dict[str, float]:
    """Return the mean kappa of each data set."""
    kappas = defaultdict(list)
    for score in scores:
        kappas[score.entry["dataset"]].append(score.kappa)
    return {name: float(np.mean(values)) for name, values in kappas.items()}


def tabulate_kappas(scores: Sequence[Score]) -> str:
    """Tabulate each detector's mean kappa, beside the standard method's and that of each source."""
    rows = []
    for (detector, subject), selected in group_by_row(scores).items():
        mean, baseline = np.mean([(score.kappa, score.baseline_kappa) for score in selected], axis=0)
        by_source = "; ".join(f"{name} {value:.2f}" for name, value in average_by_source(selected).items())
        baseline_text = "" if np.isnan(baseline) else f"{baseline:.2f}"
        rows.append([detector, f"{subject} ({len(selected)})", f"{mean:.2f}", baseline_text, by_source])
    return markdown(["Detector", "On", "Mean kappa", "Index and threshold", "By the source left out"], rows)


def tabulate_false_alarms(scores: Sequence[Score]) -> str:
    """Tabulate how much each detector marks in pairs that show no event."""
    rows = []
    for (detector, subject), selected in group_by_row(scores).items():
        fractions = [score.result.changed_fraction for score in selected if score.result]
        rows.append([detector, f"{subject} ({len(fractions)})", f"{np.mean(fractions):.1%}", f"{max(fractions):.1%}"])
    return markdown(["Detector", "Pairs with no event", "Marked on average", "At most"], rows)


def tabulate_warnings(scores: Sequence[Score]) -> str:
    """Tabulate how many of each detector's poor maps came with a warning, and how many of its good ones."""
    rows = []
    for detector in DETECTOR_NAMES:
        results = [score.result for score in scores if score.result and score.detector == detector]
        poor = [result.warned for result in results if result.kappa < POOR_KAPPA]
        good = [result.warned for result in results if result.kappa > GOOD_KAPPA]
        rows.append([detector, *(f"{sum(warned)} of {len(warned)}" for warned in (poor, good))])
    return markdown(
        ["Detector", f"Warned, of maps with a kappa under {POOR_KAPPA}", f"Of maps over {GOOD_KAPPA}"], rows
    )


def tabulate_entries(scores: Sequence[Score]) -> str:
    """Tabulate every map of a pair."""
    rows = [
        [entry["name"], detector, f"{result.kappa:.2f}", f"{result.changed_fraction:.1%}", "yes" * result.warned]
        for detector, _, entry, _, _, result in scores
        if result
    ]
    return markdown(["Pair", "Detector", "Kappa", "Marked", "Warned"], rows)


def main() -> None:
    """Print the section, and write it if asked."""
    parser = build_parser(__doc__)
    parser.add_argument("--each", action="store_true", help="also print the result of each entry")
    arguments = parse_run_arguments(parser)
    entries = read_entries(arguments.folders, arguments.list, with_tests=True)
    scores: list[Score] = []
    false_alarms: list[Score] = []
    with start_workers(arguments.workers) as map_jobs:
        for of_change, of_no_event in map_jobs(partial(score_entry, arguments.left_out), entries):
            scores += of_change
            false_alarms += of_no_event
    if arguments.each:
        print(tabulate_entries([*scores, *false_alarms]))
    of_events = [score for score in scores if score.subject in (*EVENTS, *PLOT_BANDS)]
    tables = [tabulate_kappas(of_events), tabulate_false_alarms(false_alarms), tabulate_warnings(scores)]
    SECTION.publish(tables, arguments.write)


if __name__ == "__main__":
    run_script(main)
