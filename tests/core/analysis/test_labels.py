"""Labels as people type them."""

import pytest

from changemap import ChangeMapError
from changemap.core.analysis.labels import UNLABELLED, UNSURE, known_label, read_label


def test_labels_are_read_as_people_type_them():
    assert {read_label(value) for value in (1, 1.0, "1", "1,0", " Yes ", "changed", "CHANGE", True, "y")} == {1}
    assert {read_label(value) for value in (0, "0.00", "No change", "no_change", "Unchanged", "non-change", False)} == {
        0
    }
    assert {read_label(value) for value in (None, "", "  ", float("nan"), "NA", "#N/A")} == {UNLABELLED}


@pytest.mark.parametrize("label", [2, 0.5, "maybe", "no data", -1, "10", "1?"])
def test_an_unknown_label_is_named(label):
    with pytest.raises(ChangeMapError) as error:
        read_label(label)
    assert f"'{label}'" in str(error.value)


def test_unsure_is_neither_class():
    words = "unsure", "Not sure", "?", "UNCLEAR"
    assert {(read_label(word), known_label(word)) for word in words} == {(UNSURE, None)}
