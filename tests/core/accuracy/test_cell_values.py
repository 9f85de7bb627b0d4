"""Labels as people type them, and numbers as spreadsheets write them."""

import numpy as np
import pytest
from codes import raises

from changemap.core.accuracy.cell_values import (
    UNLABELLED,
    UNSURE,
    find_thousands_separators,
    last_digit_unit,
    max_rounding_error,
    parse_binary_label,
    parse_label,
    parse_number,
)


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


@pytest.mark.parametrize(("group", "mark"), [("", "."), ("", ","), (",", "."), (".", ","), ("\xa0", ","), ("'", ".")])
@pytest.mark.parametrize("decimals", [0, 2, 3])
def test_numbers_are_parsed_in_every_locale(group, mark, decimals):
    random = np.random.default_rng(decimals)
    values = (random.choice([-1, 1], 60) * 10 ** random.uniform(-1, 7, 60)).round(decimals)
    cells = [f"{value:,.{decimals}f}".translate({ord(","): group, ord("."): mark}) for value in values]
    assert [parse_number(cell, find_thousands_separators(cells)) for cell in cells] == pytest.approx(values)


def test_three_digits_are_decimals_unless_the_table_groups_thousands():
    assert parse_number("12,345", find_thousands_separators(["12,345", "45,678"])) == 12.345
    assert parse_number("12,345", find_thousands_separators(["12,345", "5,499,995"])) == 12345
    assert parse_number("5,01,275.50") == 501_275.5
    assert parse_number(12.345, {"."}) == 12.345


@pytest.mark.parametrize("cell", ["", None, "12\xb030'", "1.2.3", "inf", "1e999", "12 5", "45 S"])
def test_text_that_is_not_a_number_gives_none(cell):
    assert parse_number(cell) is None


def test_the_unit_is_that_of_the_last_non_zero_digit():
    assert [last_digit_unit(value) for value in (12.34, 5200, 0.1 + 0.2, -7)] == pytest.approx([0.01, 100, 0.1, 1])


def test_a_column_is_rounded_no_more_than_its_most_exact_number_shows():
    columns = [23, 2], [2.4, 1234.5678], [930_000, 2800], [927_501, 27_500]
    assert list(map(max_rounding_error, columns)) == pytest.approx([0.5 / 2, 5e-5 / 2.4, 50 / 2800, 0.5 / 27_500])
