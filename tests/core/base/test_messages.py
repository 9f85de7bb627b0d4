"""Warnings and errors keep their codes wherever they travel."""

import pickle

import pytest

from changemap.core.base.messages import ChangeMapError, Diagnostic, format_with_code
from changemap.core.base.runner import Runner


class MissingBandError(ChangeMapError):
    def __init__(self, band, image):
        super().__init__(f"{image} lacks {band}.", "missing-band")


@pytest.mark.parametrize("problem", [Diagnostic("a.tif lacks red.", "missing-band"), MissingBandError("red", "a.tif")])
def test_the_code_survives_the_way_to_a_cluster_and_back(problem):
    returned = pickle.loads(pickle.dumps(problem))
    assert type(returned) is type(problem)
    assert format_with_code(returned) == "a.tif lacks red. [missing-band]"


def test_a_runner_keeps_warnings_as_plain_text_with_codes():
    runner = Runner()
    runner.warn("One.", "first")
    runner.log_diagnostics([Diagnostic("Two.", "second")])
    assert runner.warnings == ["One.", "Two."]
    assert [warning.code for warning in runner.warnings] == ["first", "second"]
