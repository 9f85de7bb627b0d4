"""The Python API's docstrings describe every parameter, and their examples run."""

import dataclasses
import doctest
import inspect
import re

import pytest
from dated import small_series
from dated_files import saved_by_date
from files import point, vector, write
from scenes import landscape

import changemap

PUBLIC = [getattr(changemap, name) for name in changemap.__all__]
FUNCTIONS = [value for value in PUBLIC if inspect.isfunction(value)]


@pytest.mark.parametrize("value", [*FUNCTIONS, *filter(dataclasses.is_dataclass, PUBLIC)])
def test_every_parameter_is_described(value):
    headings = re.findall(r"^(\w+(?:, \w+)*)(?: : .*)?\n {4}\S", inspect.getdoc(value), re.M)
    assert set(inspect.signature(value).parameters) <= set(", ".join(headings).split(", "))


@pytest.mark.parametrize("function", FUNCTIONS)
def test_the_example_runs(function, tmp_path, monkeypatch):
    before, after, _ = landscape(96, 96)
    write(before).rename(tmp_path / "before.tif")
    write(after).rename(tmp_path / "after.tif")
    vector((point(5, 5), "changed")).rename(tmp_path / "examples.geojson")
    if function is changemap.series_files:
        saved_by_date(*small_series()).rename(tmp_path / "images")
    monkeypatch.chdir(tmp_path)
    (example,) = doctest.DocTestFinder().find(function, globs={})
    result = doctest.DocTestRunner().run(example)
    assert result.attempted
    assert not result.failed
