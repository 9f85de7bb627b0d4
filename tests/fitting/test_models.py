"""`make models` and its benchmark, on a folder of synthetic pairs and plots."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from files import ROOT, named, write
from scenes import EVENTS, NAMES, covered, disc, kappa, speckled, textured

from changemap import detect
from changemap.core.methods.events import network

pytestmark = pytest.mark.slow
PATCH = disc(0.2)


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
            pair(folder, f"{source}-fire", "fire", covered(1), covered(2, (PATCH, "burn")), PATCH),
            pair(folder, f"{source}-flood", "flood", covered(1), covered(2, (PATCH, "flood")), PATCH),
            pair(folder, f"{source}-radar", "flood", *flooded, PATCH, ["VV"]),
            plots(folder, f"{source}-plots"),
        ]
    listed.append(pair(folder, "still", None, covered(1), covered(2), PATCH & False))
    (folder / "manifest.json").write_text(json.dumps(listed))
    (folder / "changemap").symlink_to(ROOT)
    return folder


def script(name, folder, *arguments):
    paths = {"PYTHONPATH": os.pathsep.join(map(str, (folder, ROOT / "fitting"))), "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, ROOT / name, folder, "--variants", "150", *arguments]
    return subprocess.run(command, env={**os.environ, **paths}, check=True, capture_output=True, text=True).stdout


def test_fitting_is_repeatable_and_its_models_map(folder, tmp_path, monkeypatch):
    written = []
    for _ in range(2):
        script("fitting/models.py", folder, "--into", tmp_path)
        written.append({file.name: file.read_text() for file in tmp_path.iterdir()})
    assert written[0] == written[1]
    assert sorted(written[0]) == sorted(file.name for file in network.WEIGHTS.iterdir())
    monkeypatch.setattr(network, "WEIGHTS", tmp_path)
    elsewhere = disc(0.1, centre=(0.3, 0.7))
    for event, method in EVENTS.items():
        assert (
            kappa(detect(covered(3), covered(4, (elsewhere, event)), method(), band_names=NAMES).change, elsewhere)
            > 0.8
        )


def test_the_benchmark_scores_each_source_while_it_is_left_out(folder):
    rows = {line.split(" | ")[0]: line for line in script("benchmarks/events.py", folder).splitlines()}
    for name in ("burn", "flood", "radar_flood", "clearing"):
        assert "north" in rows[f"| {name} (2)"]
        assert float(rows[f"| {name} (2)"].split(" | ")[1]) > 0.7
    assert "| burn, no event (1)" in rows
