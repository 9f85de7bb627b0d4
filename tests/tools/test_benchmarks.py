"""The page that the benchmarks write, and the scenes that they time."""

import argparse
import re
import shutil
import sys

import large
import numpy as np
import page
import pytest
import scoring
from common import read
from dataset_list import DataError
from osgeo import gdal
from page import Section

from changemap.core.methods.weights.weight_files import WEIGHTS_FOLDER

gdal.DontUseExceptions()  # Importing the benchmarks turns them on, which would hold for every other test too.

TABLE = "| a |\n| --- |\n| 0.5 |\n"


@pytest.fixture
def page_file(tmp_path, monkeypatch):
    monkeypatch.setattr(page, "PAGE_FILE", tmp_path / "benchmarks.md")
    return page.PAGE_FILE


def test_a_benchmark_replaces_only_its_own_section_and_the_order_is_fixed(page_file):
    Section("Fetching", "Fetched\n    quickly.\n\n    Once.", "make a\nmake b").publish([TABLE, TABLE], write=True)
    Section("Clicks", "Stale.", "make clicks").publish([TABLE], write=True)
    Section("Clicks", "Fresh.", "make clicks").publish([TABLE], write=True)
    text = page_file.read_text()
    assert re.findall(r"^##.*", text, re.MULTILINE) == list(page.HEADINGS)
    assert f"### Clicks\n\nFresh.\n\n{TABLE}\n    make clicks\n\n### Saved models\n" in text
    assert text.endswith(f"## Fetching\n\nFetched quickly.\n\nOnce.\n\n{TABLE}\n{TABLE}\n    make a\n    make b\n")
    assert "Stale" not in text


def test_a_benchmark_only_prints_unless_it_is_told_to_write(page_file, capsys):
    Section("Clicks", "A trial.", "make clicks").publish([TABLE], write=False)
    assert TABLE in capsys.readouterr().out
    assert not page_file.exists()


def test_a_trial_may_not_write(monkeypatch, capsys):
    def parse(*words):
        parser = argparse.ArgumentParser()
        parser.add_argument("--side", type=int, default=100)
        parser.add_argument("--keep")
        monkeypatch.setattr(sys, "argv", ["benchmark", *words])
        return page.parse_arguments(parser, trial_options=["side"])

    assert not parse("--side", "10").write
    assert parse("--keep", "folder", "--write").write
    with pytest.raises(SystemExit):
        parse("--side", "10", "--write")
    assert "--side makes this a trial" in capsys.readouterr().err


def test_only_the_run_of_the_shipped_weights_may_write(tmp_path):
    shutil.copytree(WEIGHTS_FOLDER, tmp_path / "all")
    scoring.check_is_shipped(tmp_path)
    shutil.copy(tmp_path / "all/flood.json", tmp_path / "all/burn.json")
    with pytest.raises(DataError, match=r"burn\.json"):
        scoring.check_is_shipped(tmp_path)


def test_the_page_is_as_the_benchmarks_write_it_and_has_no_absolute_path():
    text = page.PAGE_FILE.read_text("utf-8")
    assert text == page.format_page(page.read_sections())
    assert "| `burn` | fires" in text, "make left-out OPTIONS=--write"
    assert not re.search(r"""[\s="'`(]/\w""", text)


def test_a_scene_with_one_small_event_has_the_fire_once(tmp_path):
    burnt = np.zeros((60, 90), bool)
    burnt[10:40, 5:30] = True
    image = 1 + burnt[None].astype(np.uint16)
    rows, columns = large.find_unburnt_square(burnt)
    assert rows.stop - rows.start == columns.stop - columns.start == 55
    scene = read(large.mirrored(image[:, rows, columns], 400, tmp_path / "scene.tif", inset=image))
    expected = np.ones((400, 400))
    expected[200:260, 200:290] = image[0]
    assert np.array_equal(scene, expected)
