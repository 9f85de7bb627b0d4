"""Logs and reports say what was found and how large it is, in an analyst's words."""

import re

import numpy as np
import pytest
from files import fresh, named, point, vector, write
from host import run
from scenes import NAMES, covered, disc, textured

from changemap.core.results import Summary
from changemap.tasks.reports.detection_report import detection_headline
from changemap.tasks.reports.provenance import Provenance

SIDE = 48
FIRE, FLOOD = disc(0.15, SIDE, (0.3, 0.3)), disc(0.1, SIDE, (0.75, 0.75))
IMAGES = {
    "BEFORE": named(covered(1, side=SIDE), NAMES),
    "AFTER": named(covered(2, (FIRE, "burn"), (FLOOD, "flood"), side=SIDE), NAMES),
}
HECTARES = pytest.approx([FIRE.sum() / 100, FLOOD.sum() / 100], abs=0.02)


@pytest.mark.parametrize(
    ("algorithm", "summary", "expected"),
    [
        ("changemap:auto", Summary(5, 100, 5e4), "5.00 ha changed: 5 of 100 compared pixels (5.00%)."),
        ("changemap:flood", Summary(5, 100), "5 of 100 compared pixels flooded (5.00%)."),
        ("vegetationloss", Summary(0, 100), "No loss of vegetation in 100 compared pixels."),
    ],
)
def test_the_headline_names_the_type_of_change(algorithm, summary, expected):
    assert detection_headline(summary, Provenance(algorithm)) == expected


def test_change_types_are_logged_with_their_hectares():
    log = run("changetypes", **IMAGES, CHANGE=write(FIRE | FLOOD), KINDS=2, OUTPUT=fresh())["log"]
    assert list(map(float, re.findall(r"Change type \d: .* \((.*) ha\)", log))) == HECTARES


def test_polygons_are_logged_with_their_hectares():
    log = run("polygons", INPUT=write(FIRE | FLOOD), OUTPUT="memory:")["log"]
    total, largest = map(float, re.search(r"total area (.*) ha, largest (.*) ha", log).groups())
    assert [largest, total - largest] == HECTARES


def test_an_assessment_leads_with_the_area_and_explains_its_rates():
    change = np.indices((20, 20))[0] < 10
    points = vector(*((point(row, 3), "yes" if row < 8 else "no") for row in range(20)))
    log = run("accuracy", INPUT=write(change), REFERENCE_FEATURES=points, REPORT=(report := fresh("r.html")))["log"]
    assert 'class="lead">The changed area is estimated at 1.60 ha' in report.read_text("utf-8")
    for text in log, report.read_text("utf-8"):
        assert "The map finds 100.00% of the real change. Of what the map marks as change, 80.00% is real." in text


def test_a_parameter_that_a_warning_names_is_given_its_label_and_pixels_their_unit():
    image = textured((64, 64))
    log = run("threshold", BEFORE=write(image), AFTER=write(np.roll(image, 2, axis=2)), OUTPUT=fresh())["log"]
    assert re.search(r"COREGISTER.* \[[a-z-]+\]\s*In the dialog, COREGISTER is '[A-Z][a-z]", log)
    assert "pixels about 10 m wide" in log
