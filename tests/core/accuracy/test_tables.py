"""Parsing tables of reference points: delimiters, headers, sampling weights and damaged rows."""

import pytest
from codes import raises

from changemap.core.accuracy.reference_points import PointDesign
from changemap.core.accuracy.tables import ColumnNames, parse_table, split_rows


def parse_text(text):
    return parse_table(split_rows(text, ColumnNames()), ColumnNames())


@pytest.mark.parametrize(
    ("coordinate", "weights", "count", "area"),
    [
        ("15.5", ["927,501"], "2", 2 * 927_501),
        ("15,5", ["927.501"], "1.200", 1200 * 927_501),
        ("15,5", ["927,501"], "2", 2 * 927.501),
        ("15", ["927,501"], "2.00", 2 * 927_501),
        ("15", ["927.501", "1.234.567,8"], "2", 2 * 927_501),
        ("15.5", ["927,501", "27,5"], "2", 2 * 927.501),
        ("15", ["927 501"], "1'200", 1200 * 927_501),
        ("15", ["9,28E+05"], "2", 2 * 928_000),
    ],
)
def test_the_tables_decimal_mark_decides_what_a_weight_means(coordinate, weights, count, area):
    rows = [[coordinate, coordinate, 1, "north", weight, count] for weight in weights]
    points = parse_table([["x", "y", "label", "stratum", "weight", "drawn"], *rows], ColumnNames())
    assert points[0].design.area == pytest.approx(area)


@pytest.mark.parametrize(
    ("row", "code", "detail"),
    [
        ("1;2;1;north;927,501;40", "ambiguous-number", "'927,501' for 'weight'"),
        ("1.234;2.345;1;north;927.501;40", "ambiguous-number", "'927.501' for 'weight'"),
        ("1.5;2,5;1;north;927,501;40", "ambiguous-number", "'927,501' for 'weight'"),
        ("1;2;1;north;50;1,200", "ambiguous-number", "'1,200' for 'drawn'"),
        ("1.5;2;1;north;50;1.234", "invalid-sampling-weight", "'1.234' for 'drawn'"),
        ("1;2;1;north;2.8E+04;40", "abbreviated-number", "for 'weight'"),
        ("1;2;1;north;50;8E+01", "abbreviated-number", "for 'drawn'"),
        ("1;2;1;north;927501 m2;40", "invalid-sampling-weight", "for 'weight'"),
        ("1;2;1;vkbpss-a0;###;###", "invalid-sampling-weight", "for 'weight'"),
        ("1;2;1;vkbpss-a0;;40", "invalid-sampling-weight", "for 'weight'"),
    ],
)
def test_a_weight_or_a_count_that_is_ambiguous_or_invalid_is_refused(row, code, detail):
    with raises(code, detail):
        parse_text(f"x;y;label;stratum;weight;drawn\n{row}")


@pytest.mark.parametrize("separator", ",;\t| ")
def test_the_header_decides_the_separator(separator):
    notes = "\xe9" + ",;|".replace(separator, "") * 9
    lines = [["Title"], ["id", "X", "Y", "Class", "Notes"], ["", "m", "m", "", ""], ["7", "1.5", "2", "yes", notes]]
    (point,) = parse_text("\r".join(map(separator.join, lines)))
    assert (point.identifier, point.coordinates, point.label) == ("7", (1.5, 2), 1)


def test_a_sampling_design_needs_all_three_of_its_columns():
    assert parse_text("x,y,label,stratum,weight,drawn\n1,2,1,North,2.5,40")[0].design == PointDesign("north", 100, 40)
    assert parse_text("x,y,label,stratum,weight\n1,2,1,North,0.25")[0].design is None
    assert parse_text("x,y,label,stratum,weight,drawn\n1,2,1,North,0.25,2024-05-01")[0].design is None


def test_drawn_points_keep_their_own_coordinates_beside_those_of_an_export():
    rows = [["X", "Y", "label", "x", "y", "crs"], [15, 49, 1, 500, 600, "EPSG:32633"]]
    assert parse_table(rows, ColumnNames())[0][3:5] == ((500, 600), "EPSG:32633")
    assert parse_table(rows, ColumnNames("X", "Y"))[0][3:5] == ((15, 49), "")


def test_a_note_of_two_lines_hides_no_row():
    assert len(parse_text('x,y,label,note\n1,2,yes,"seen on\n3,4,5, and 6 May"')) == 1


@pytest.mark.parametrize(
    ("text", "code", "details"),
    [
        ("id,x,y,label\n4,1,,yes", "invalid-coordinate", ["id 4", "''"]),
        (
            "x,y,label,stratum,weight,drawn\n3,4,1,a,9,40\n1,2,1,a,0,40",
            "invalid-sampling-weight",
            ["Row 3", "'0' for 'weight'"],
        ),
        ('x,y,label,notes\n1,2,yes,"open\n3,4,no,\n5,6,no,', "unclosed-quotation-mark", []),
        ("x,y,label,stratum,weight,drawn\n1,2,1,a,1e200,1e200", "abbreviated-number", ["for 'weight'"]),
        ("x,y,label\n\n", "empty-table", []),
        ("x,y,label\n\ufffd120.5,2,yes", "invalid-coordinate", []),
        ("x,y,label\n1,2,\ufffd\ufffd", "unknown-label", []),
        (
            "x,y,label,stratum,weight,drawn\n1,2,1,\ufffd\ufffda,9,40\n3,4,1,\ufffd\ufffda,5,40",
            "unreadable-stratum-names",
            ["UTF-8"],
        ),
    ],
)
def test_a_damaged_table_is_explained(text, code, details):
    with raises(code, *details):
        parse_text(text)
