"""Tabulates how well a saved model of `refine` carries over from one half of a pair to the other."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from common import markdown
from dataset_list import Entry
from folds import build_parser, run_script, start_workers
from page import Section
from scoring import describe_change, parse_run_arguments, read_changed_pairs
from simulated_user import SimulatedUser, detect_change, read_pair

from changemap.core.base.options import Options
from changemap.core.base.runner import Runner
from changemap.core.base.types import CHANGED, NODATA, UNCHANGED, Array
from changemap.core.base.windows import Window
from changemap.core.metadata.image_metadata import is_comparable_pair
from changemap.core.metadata.scene import ArrayScene
from changemap.core.methods.refine.input_map import ArrayInputMap
from changemap.core.methods.refine.saved_model import SavedModel
from changemap.core.methods.refine.user_examples import LabelledPixel, UserExamples
from changemap.core.methods.weights.weight_files import use_weights_from
from changemap.core.refine_pipeline import MapToCorrect

_TEACHING_ROUNDS = 5, 5, 5, 5  # Clicks between two looks at the map
_FURTHER_ROUNDS = (1,) * 5
_NOISE_STD = 0.15  # Relative to the image's
_NOTICEABLE_LOSS = 0.1  # Of kappa
SECTION = Section(
    "Saved models",
    f"""Each pair with change in both halves is cut in two, and `auto` maps each half alone, with networks that were
    fitted without its source. The simulated user makes {sum(_TEACHING_ROUNDS)} clicks on one half, in rounds of five,
    and saves a model. The table has the mean kappa on the other half, in both directions: of `auto`, with the model,
    with five clicks there instead, and with both. The model's design and constants were chosen with all these pairs in
    view, and halves of one image are more alike than many neighbouring tiles.

    "Harmed" counts the halves on which the model loses over {_NOTICEABLE_LOSS}, and "Unfamiliar" those on which it
    warns. "False change" is the share that it marks in a synthetic unchanged pair: the later optical image against
    itself, moved by a pixel, with noise and the earlier one's brightness.""",
    'make transfer PAIRS="folder ..." OPTIONS=--write',
)


@dataclass(frozen=True)
class Half:
    """One half of a pair, with its own map from `auto`."""

    scene: ArrayScene
    input_map: ArrayInputMap
    truth: Array

    def analyse(self, model: SavedModel | None, runner: Runner) -> tuple[MapToCorrect, SimulatedUser]:
        """Apply any model to the map, and return it with a user who sees the result."""
        analysed = MapToCorrect.analyse(self.scene, self.input_map, Options(), runner, model)
        return analysed, SimulatedUser.from_analysed(analysed, self.truth)


def split_pair(entry: Entry) -> list[Half]:
    """Return the western and the eastern half, or none if either has no change, and hence no kappa."""
    scene, truth = read_pair(entry)
    rows, width = truth.shape[0], truth.shape[1] // 2
    windows = [Window(0, left, rows, left + width) for left in (0, width)]
    if not all((truth[window.slices] == CHANGED).any() for window in windows):
        return []
    scenes = [ArrayScene(scene.read(window), scene.metadata) for window in windows]
    return [Half(half, detect_change(half), truth[window.slices]) for half, window in zip(scenes, windows)]


def click_in_rounds(user: SimulatedUser, rounds: tuple[int, ...]) -> list[LabelledPixel]:
    """Return the clicks of a user who goes to the largest errors that are left after each round."""
    clicks: list[LabelledPixel] = []
    for count in rounds:
        clicks += user.click_largest_errors(user.refine(clicks), count)
    return clicks


def score_direction(taught: Half, other: Half) -> list[float]:
    """Return the other half's kappas in the order of the table, 1 if it was warned of, and its false change."""
    runner = Runner(threads=1)
    analysed, user = taught.analyse(None, runner)
    clicks = click_in_rounds(user, _TEACHING_ROUNDS)
    model = analysed.train_model(analysed.fit(UserExamples(clicks), runner), ArrayInputMap(user.refine(clicks)), runner)
    runner = Runner(threads=1)
    users = [other.analyse(saved, runner)[1] for saved in (None, model)]
    alone = [user.kappa(user.tile.change) for user in users]
    with_clicks = [user.kappa(user.refine(click_in_rounds(user, _FURTHER_ROUNDS))) for user in users]
    is_warned = any(warning.code == "unfamiliar-images" for warning in runner.warnings)
    return [*alone, *with_clicks, is_warned, measure_false_change(other, model, runner)]


def measure_false_change(half: Half, model: SavedModel, runner: Runner) -> float:
    """Return the fraction that a model marks in a synthetic unchanged pair, or NaN if the dates are not comparable.

    Its earlier image is the later one, moved by a pixel, with noise and the true earlier one's mean and deviation.
    """
    if not is_comparable_pair(half.scene.metadata) or half.scene.metadata[0].quantity.is_radar:
        return np.nan
    tile = half.scene.tile
    (means, stds), (later_means, later_stds) = (
        [statistic(image[:, tile.valid], axis=1)[:, None, None] for statistic in (np.mean, np.std)]
        for image in tile.dates
    )
    noise = np.random.default_rng(0).normal(0, _NOISE_STD, tile.after.shape)
    before = means + stds * (np.roll(tile.after - later_means, 1, axis=2) / np.maximum(later_stds, 1e-9) + noise)
    scene = ArrayScene(replace(tile, before=before.astype(np.float32)), half.scene.metadata)
    nothing = ArrayInputMap(np.where(tile.valid, UNCHANGED, NODATA).astype(np.uint8))
    _, user = Half(scene, nothing, half.truth).analyse(model, runner)
    return float((user.tile.change[tile.valid] == CHANGED).mean())


def score_held_out(run_folder: Path, entry: Entry) -> list[list[float]]:
    """Score both directions of a pair with the weights that were fitted without its fold."""
    with use_weights_from(run_folder / str(entry["fold"])):
        halves = split_pair(entry)
        return [score_direction(*direction) for direction in zip(halves, halves[::-1])]


def main() -> None:
    """Print the section, and write it if asked."""
    arguments = parse_run_arguments(build_parser(__doc__))
    entries = read_changed_pairs(arguments)
    rows: dict[str, list[list[float]]] = {}
    with start_workers(arguments.workers) as map_jobs:
        for entry, scores in zip(entries, map_jobs(partial(score_held_out, arguments.left_out), entries)):
            rows.setdefault(describe_change(entry), []).extend(scores)
    rows["all"] = [scores for table in rows.values() for scores in table]
    cells = []
    for name, table in rows.items():
        *kappas, warned, false_change = np.transpose(table)
        harmed = np.sum(kappas[0] - kappas[1] > _NOTICEABLE_LOSS)
        marked = "" if np.isnan(false_change).all() else f"{np.nanmean(false_change):.1%}"
        means = (f"{column.mean():.2f}" for column in kappas)
        cells.append([f"{name} ({len(table)})", *means, str(harmed), str(int(warned.sum())), marked])
    header = ["Halves", "`auto`", "Model", "5 clicks", "Model and 5 clicks", "Harmed", "Unfamiliar", "False change"]
    SECTION.publish([markdown(header, cells)], arguments.write)


if __name__ == "__main__":
    run_script(main)
