"""`make models` and its benchmarks, on synthetic pairs and plots from two sources and a third that is only a test."""

import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from dataset_list import hash_folder, hash_list
from files import ROOT, linked, named, write
from scenes import NAMES, covered, disc, speckled, textured

from changemap.core.methods.weights.weight_files import PROVENANCE_KEY, WEIGHTS_FOLDER

pytestmark = pytest.mark.slow
SIDE = 64
PATCH = disc(0.2, SIDE)
FOLDERS = ("0", "1", "all")


def pair(folder, event, before, after, names=NAMES):
    folder.mkdir(parents=True)
    files = {"before": named(before, names), "after": named(after, names), "truth": write(PATCH & bool(event))}
    for name, path in files.items():
        shutil.move(path, folder / f"{name}.tif")
    kind = "multispectral" if names == NAMES else "sar"
    return {"name": folder.name, "kind": kind, "event": event, "sha256": hash_folder(folder)}


def optical(folder, event, cover, seed, background="forest"):
    before = covered(seed, background=background, side=SIDE)
    return pair(folder, event, before, covered(seed + 1, (PATCH, cover), background=background, side=SIDE))


def radar(folder, seed):
    land = textured(PATCH.shape, seed, bands=1).clip(60) / 330
    return pair(
        folder, "flood", speckled(land, seed) ** 2, speckled(np.where(PATCH, 0.06, land), seed + 1) ** 2, ["VV"]
    )


def plots(folder):
    (folder / "images").mkdir(parents=True)
    cleared = disc(0.2, 12)
    for year in range(2004, 2007):
        image = covered(year, (cleared & (year > 2005), "vegetationloss"), side=12)[[2, 1, 0, 3, 4, 5]]
        shutil.move(write(image), folder / f"images/{year}-07-01.tif")
    shutil.move(write((cleared * 20060301).astype("i4")), folder / "truth.tif")
    dates = {"from": "2005-01-01", "to": "2006-12-31"}
    return {"name": folder.name, "kind": "landsat plots", "event": "forest", **dates, "sha256": hash_folder(folder)}


def write_list(file, north, south, tests):
    datasets = [
        {"name": name, "group": name, "fold": fold, "use": use, "entries": entries}
        for name, fold, use, entries in [
            ("north", 0, "fitting", north),
            ("south", 1, "fitting", south),
            ("restricted", 0, "tests", tests),
        ]
    ]
    file.write_text(json.dumps(datasets))


def known_provenance(list_file):
    return {"datasets": hash_list(list_file), "seed": 7, "crops": 24}


def write_known_run(run, list_file, blind_folder=None):
    """Lay out the shipped weights as a run's, but let one folder's network see no fire."""
    for folder in FOLDERS:
        (run / folder).mkdir(parents=True)
        for file in WEIGHTS_FOLDER.glob("*.json"):
            weights = json.loads(file.read_text())
            weights[PROVENANCE_KEY] = known_provenance(list_file)
            if folder == blind_folder and file.stem.startswith("burn"):
                weights["layers"][-1][0][-1] -= 1000
            (run / folder / file.name).write_text(json.dumps(weights))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fit")
    north = [
        optical(folder / "a/north-fire", "fire", "burn", 1),
        optical(folder / "b/north-still", None, "forest", 3),
        plots(folder / "a/north-plots"),
    ]
    south = [optical(folder / "b/south-fire", "fire", "burn", 5, "dry forest")]
    other_south = [optical(folder / "other/south-fire", "fire", "burn", 7, "pasture")]
    tests = [optical(folder / "tests/flood", "flood", "flood", 9), radar(folder / "tests/radar", 11)]
    write_list(folder / "list.json", north, south, tests)
    write_list(folder / "other.json", north, other_south, tests)

    shutil.copytree(folder / "a/north-fire", folder / "a/damaged")
    (folder / "a/damaged/after.tif").write_text("no image")
    damaged = {**north[0], "name": "damaged", "sha256": hash_folder(folder / "a/damaged")}
    write_list(folder / "damaged.json", [damaged, *north], south, tests)
    write_list(folder / "fire.json", north[:1], [], [])
    write_known_run(folder / "known", folder / "list.json")
    write_known_run(folder / "known-other", folder / "other.json")
    write_known_run(folder / "blind", folder / "list.json", blind_folder="1")
    return folder


@pytest.fixture(scope="module")
def printed(folder):
    """Run the scripts, and return what each printed."""
    fit = "models --networks-from known --train burn"
    networks = f"{fit} --networks-only"
    replacing = "--left-out known --into known/all"
    commands = {
        "fit": f"{fit} --left-out fit --into shipped a b",
        "again": f"{networks} --left-out again --workers 2 tests b a",
        "other south": f"{networks} --left-out other-south --list other.json --networks-from known-other a b other",
        "damaged": f"models {replacing} --list damaged.json a b",
        "missing": f"{fit} {replacing} b other",
        "stale networks": f"{fit} {replacing} --list other.json a b other",
        "not a run": f"{fit} {replacing} --left-out tests a b",
        "left out": "left_out a b tests --left-out blind",
        "general": "accuracy a b tests --left-out blind --detectors auto",
        "stale folds": "left_out a b other tests --left-out known --list other.json",
        "compare": "compare_weights a b --weights blind/0 blind/1 --list fire.json",
    }
    words = {name: command.split() for name, command in commands.items()}
    # The last value of an option counts.
    arguments = {
        name: [script, "--list", "list.json", "--workers", "1", *rest] for name, (script, *rest) in words.items()
    }
    paths = os.pathsep.join(map(str, (linked(), ROOT / "tools/fitting", ROOT / "tools/benchmarks")))
    environment = {**os.environ, "PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, ROOT / "tests/tools/fitting_driver.py"]
    return json.loads(
        subprocess.check_output(command, input=json.dumps(arguments).encode(), cwd=folder, env=environment)
    )


def read_layers(folder):
    return json.loads((folder / "burn.json").read_text())["layers"]


def table_rows(text):
    """Return the further cells of Markdown tables by the first two of their row."""
    rows = [line.strip("| ").split(" | ") for line in text.splitlines()]
    return {tuple(row[:2]): row[2:] for row in rows}


def test_a_run_writes_every_shipped_file_and_records_how_it_was_fitted(folder, printed):
    assert "FAILED" not in printed["fit"]
    for file in WEIGHTS_FOLDER.glob("*.json"):
        text = (folder / "shipped" / file.name).read_text()
        assert text == (folder / "fit/all" / file.name).read_text()
        if file.stem in ("burn", "confidence", "refine"):
            provenance = json.loads(text)[PROVENANCE_KEY]
            assert (provenance["datasets"], provenance["seed"]) == (hash_list(folder / "list.json"), 7)
            assert provenance["versions"]["numpy"] == np.__version__
        else:
            assert text == (folder / "known/all" / file.name).read_text()


def test_neither_the_folders_order_nor_the_workers_nor_data_for_tests_change_a_network(folder, printed):
    """The first run had no access to the data for tests, in any stage."""
    assert "FAILED" not in printed["again"]
    for name in FOLDERS:
        assert read_layers(folder / "again" / name) == read_layers(folder / "fit" / name)


def test_other_images_in_a_source_change_every_network_but_the_one_that_leaves_it_out(folder, printed):
    same = [
        name for name in FOLDERS if read_layers(folder / "fit" / name) == read_layers(folder / "other-south" / name)
    ]
    assert same == ["1"]


@pytest.mark.parametrize(
    ("command", "culprit"),
    [
        ("damaged", "after.tif"),
        ("missing", "north-fire"),
        ("stale networks", "other.json"),
        ("stale folds", "other.json"),
        ("not a run", "tests"),
    ],
)
def test_a_run_that_fails_names_the_cause_and_replaces_nothing(folder, printed, command, culprit):
    assert printed[command].startswith("FAILED")
    assert culprit in printed[command]
    assert (folder / "tests/flood").is_dir()
    for name in FOLDERS:
        provenance = [json.loads(file.read_text())[PROVENANCE_KEY] for file in (folder / "known" / name).iterdir()]
        assert provenance == [known_provenance(folder / "list.json")] * len(list(WEIGHTS_FOLDER.glob("*.json")))


def test_each_source_is_scored_with_the_weights_of_its_own_fold(printed):
    rows = table_rows(printed["left out"])
    by_source = dict(cell.split() for cell in rows["`burn`", "fires (2)"][-1].split("; "))
    assert float(by_source["north"]) > 0.8
    assert float(by_source["south"]) == 0
    assert rows["`burn`", "1 of 1"] == ["0 of 1"]  # The empty map came with a warning, and the good one with none.
    assert rows["`burn`", "optical (1)"] == ["0.0%", "0.0%"]
    for row in [("`flood`", "optical floods (1)"), ("`flood`", "radar floods (1)"), ("`vegetationloss`", "plots (1)")]:
        assert float(rows[row][0]) > 0.7


def test_two_folders_of_weights_are_compared(printed):
    seeing, blind, difference, by_source = table_rows(printed["compare"])["`burn`", "fires (1)"]
    assert float(blind) == 0
    assert float(seeing) == -float(difference) > 0.8
    assert by_source == f"north {difference}"


def test_the_kernel_is_fitted_to_simulated_clicks_and_the_benchmark_counts_them(printed):
    at_start, fitted = printed["losses"]
    assert fitted < 0.95 * at_start
    kappas = printed["kappas"]
    assert kappas[0] < kappas[3]
    assert kappas[-1] > max(0.9, kappas[3] - 0.02)


def test_general_detectors_are_scored_on_all_pairs_with_each_folds_weights(printed):
    (row,) = [row for row in table_rows(printed["general"]) if row[0] == "`auto`"]
    assert "| Detector | Fires, floods and forests (4) |" in printed["general"]
    left_out = table_rows(printed["left out"])
    counts = {"fires (2)": 2, "optical floods (1)": 1, "radar floods (1)": 1}
    total = sum(count * float(left_out["`auto`", subject][0]) for subject, count in counts.items())
    assert float(row[1]) == pytest.approx(total / 4, abs=0.01)
