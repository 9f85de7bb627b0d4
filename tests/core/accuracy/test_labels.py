"""Labels as people type them."""

import pytest
from codes import raises

from changemap.core.accuracy.cell_values import UNLABELLED, UNSURE, parse_binary_label, parse_label


def test_labels_are_read_as_people_type_them():
    assert {parse_label(value) for value in (1, 1.0, "1", "1,0", " Yes ", "changed", "CHANGE", True, "y")} == {1}
    assert {
        parse_label(value) for value in (0, "0.00", "No change", "no_change", "Unchanged", "non-change", False)
    } == {0}
    assert {parse_label(value) for value in (None, "", "  ", float("nan"), "NA", "#N/A")} == {UNLABELLED}


@pytest.mark.parametrize("label", [2, 0.5, "maybe", "no data", -1, "10", "1?"])
def test_an_unknown_label_is_named(label):
    with raises("unknown-label", f"'{label}'"):
        parse_label(label)


def test_unsure_is_neither_class():
    words = "unsure", "Not sure", "?", "UNCLEAR"
    assert {(parse_label(word), parse_binary_label(word)) for word in words} == {(UNSURE, None)}
