"""The benchmark that pins the detectors' maps."""

import json
import os
import subprocess
import sys

import pytest
from files import ROOT, linked, write
from scenes import landscape


@pytest.mark.slow
def test_a_comparison_passes_only_while_the_maps_are_as_pinned(tmp_path):
    (tmp_path / "manifest.json").write_text(json.dumps([{"name": "town", "kind": "multispectral"}]))
    (tmp_path / "town").mkdir()
    before, after, truth = landscape(96, 96)
    for name, image in {"before": before, "after": after, "truth": truth}.items():
        write(image).rename(tmp_path / "town" / f"{name}.tif")

    def run(action):
        command = [sys.executable, ROOT / "tools/benchmarks/pinned.py", action, tmp_path / "pins.json", tmp_path]
        environment = {**os.environ, "PYTHONPATH": str(linked())}
        return subprocess.run([*command, "--detectors", "threshold"], env=environment, capture_output=True, text=True)

    assert run("store").returncode == 0
    ((_, kappa),) = json.loads((tmp_path / "pins.json").read_text()).values()
    assert kappa > 0.8
    assert run("compare").returncode == 0
    write(after[:, ::-1]).rename(tmp_path / "town/after.tif")
    changed = run("compare")
    assert changed.returncode == 1
    assert "1 of 1" in changed.stdout
