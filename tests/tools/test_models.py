"""`make models` and its benchmark, on a folder of synthetic pairs and plots."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from files import ROOT, named, write
from scenes import EVENTS, NAMES, covered, disc, kappa, speckled, textured

from changemap import Auto, detect
from changemap.core.methods.weights import weight_files

pytestmark = pytest.mark.slow
SIDE = 104  # A little more than the squares that the fit cuts out
PATCH = disc(0.2, SIDE)


def small(seed, *patches):
    return covered(seed, *patches, side=SIDE)


def pair(folder, name, event, before, after, truth, names=NAMES):
    (folder / name).mkdir()
    for part, path in {"before": named(before, names), "after": named(after, names), "truth": write(truth)}.items():
        path.rename(folder / name / f"{part}.tif")
    return {"name": name, "source": name, "event": event, "kind": "sar" if names == ["VV"] else "multispectral"}


def plots(folder, name):
    (images := folder / name / "images").mkdir(parents=True)
    cleared = disc(0.2, 12)
    for year in range(2004, 2009):
        image = covered(year, (cleared & (year > 2005), "vegetationloss"), side=12)[[2, 1, 0, 3, 4, 5]]
        write(image).rename(images / f"{year}-07-01.tif")
    write((cleared * 20060301).astype("i4")).rename(folder / name / "truth.tif")
    return {"name": name, "source": name, "kind": "landsat plots", "from": "2005-01-01", "to": "2008-12-31"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, land, listed = tmp_path_factory.mktemp("pairs"), textured(PATCH.shape, bands=1).clip(60) / 330, []
    for source in ("north", "south"):
        flooded = speckled(land, 1) ** 2, speckled(np.where(PATCH, 0.06, land), 2) ** 2
        listed += [
            pair(folder, f"{source}-fire", "fire", small(1), small(2, (PATCH, "burn")), PATCH),
            pair(folder, f"{source}-flood", "flood", small(1), small(2, (PATCH, "flood")), PATCH),
            pair(folder, f"{source}-radar", "flood", *flooded, PATCH, ["VV"]),
            plots(folder, f"{source}-plots"),
        ]
    listed.append(pair(folder, "still", None, small(1), small(2), PATCH & False))
    (folder / "manifest.json").write_text(json.dumps(listed))
    (folder / "changemap").symlink_to(ROOT)
    return folder


def python(folder, *arguments):
    paths = os.pathsep.join(map(str, (folder, ROOT / "tools/fitting", ROOT / "tools/benchmarks")))
    environment = {**os.environ, "PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"}
    return subprocess.run(
        [sys.executable, *arguments], env=environment, check=True, capture_output=True, text=True
    ).stdout


def script(name, folder, *arguments):
    """With a fold for each of the two sources, and a short search."""
    code = f"""if True:
        import runpy, auto_weights, folds
        folds.FOLD_COUNT, auto_weights.EVALUATIONS_PER_WEIGHT = 2, 10
        runpy.run_path({str(ROOT / name)!r}, run_name="__main__")
    """
    return python(folder, "-c", code, folder, "--left-out", folder / "left-out", *arguments)


def fit(folder, into):
    script("tools/fitting/models.py", folder, "--into", into, "--crops", "50")
    return {file.name: file.read_text() for file in into.iterdir()}


def test_fitting_is_repeatable_its_models_map_and_each_source_is_scored_while_left_out(folder, tmp_path, monkeypatch):
    written = fit(folder, tmp_path)
    assert fit(folder, tmp_path) == written
    assert sorted([*written, "refine.json"]) == sorted(file.name for file in weight_files.WEIGHTS_FOLDER.glob("*.json"))
    assert all(
        (fold / "burn.json").read_text() != written["burn.json"] for fold in sorted(folder.glob("left-out/*"))[:2]
    )

    monkeypatch.setattr(weight_files, "WEIGHTS_FOLDER", tmp_path)
    elsewhere = disc(0.1, centre=(0.3, 0.7))
    for event, method in EVENTS.items():
        images = covered(3), covered(4, (elsewhere, event))
        for detector in (method(), Auto()):
            assert kappa(detect(*images, detector, band_names=NAMES).change, elsewhere) > 0.8

    printed = script("tools/benchmarks/left_out.py", folder)
    rows = {line.split(" | ")[0]: line for line in printed.splitlines()}
    for name in ("burn (2)", "flood (2)", "radar_flood (2)", "clearing (2)", f"auto, {folder.name} (6)"):
        assert "north" in rows[f"| {name}"]
        assert float(rows[f"| {name}"].split(" | ")[1]) > 0.7
    assert "| burn, no event (1)" in rows


def test_the_kernel_is_fitted_to_simulated_clicks_and_the_benchmark_counts_them(folder):
    code = """if True:
        import pathlib, sys, datasets, clicks, kernel, simulated_user
        entry = next(filter(simulated_user.has_labelled_change, datasets.read_manifests([pathlib.Path(sys.argv[1])])))
        episodes = kernel.simulate_episodes(entry)[-4:]
        for one in (kernel.INITIAL_KERNEL, kernel.fit_kernel(episodes)):
            print(sum((episode.errors(one) ** 2).sum() for episode in episodes))
        print(*clicks.at_errors(simulated_user.SimulatedUser.with_synthetic_fields(entry, wanted=True)))
    """
    at_start, fitted, *kappas = map(float, python(folder, "-c", code, folder).split())
    assert fitted < 0.9 * at_start
    assert kappas[0] + 0.1 < kappas[3] <= kappas[-1] > 0.9


def test_each_pair_stands_beside_the_last_release(folder):
    code = "import release; print(release.beside(dict(a=0.9, b=0.4, c=0.5), dict(a=0.2, b=0.5, d=0.3), 'new', 'old'))"
    table = python(folder, "-c", code)
    assert "| b | 0.40 | 0.50 | -0.10 |" in table
    assert "better on 2 and worse on 2 of 4 pairs" in table
