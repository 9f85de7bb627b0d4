"""Tables of points, and what happens to them in a spreadsheet."""

import os
import zipfile
from functools import cache

import pytest
from drawn import GENEROUS, STRICT, assessed, draw, logged_warning, rows_of, saved, true_label
from files import EPSG, TRANSFORM, at, fresh, named, vector, write
from host import features, refused, run, start
from osgeo import ogr
from scenes import landscape

from changemap.core.accuracy.tables import ColumnNames, parse_table
from changemap.core.base.messages import Diagnostic

B, A, TRUTH = landscape()
PIXELS = [(row, column) for row in range(5, 190, 37) for column in range(5, 190, 37)]


def table(header, delimiter=",", encoding="utf-8", epsg=4326, title=""):
    rows = [
        [*map(str, at(row + 0.5, column + 0.5, epsg)), "YES" if TRUTH[row, column] else "No"] for row, column in PIXELS
    ]
    lines = [delimiter.join(row) for row in [header, *rows]]
    path, text = fresh("table.csv"), title + "\r\n".join(lines) + "\r\n\r\n"
    path.write_bytes((text if delimiter == "," else text.replace(".", ",")).encode(encoding))
    return path


def spreadsheet():
    path = fresh("table.xlsx")
    book = ogr.GetDriverByName("XLSX").CreateDataSource(str(path))
    sheet = book.CreateLayer("visits", geom_type=ogr.wkbNone)
    for name in ("Field visits", "b", "c"):
        sheet.CreateField(ogr.FieldDefn(name))
    for line in table(["Lon", "Lat", "Class"]).read_text().split():
        row = ogr.Feature(sheet.GetLayerDefn())
        for index, cell in enumerate(line.split(",")):
            row.SetField(index, cell)
        sheet.CreateFeature(row)
    return path


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda: table(["Longitude", "LAT", "Label"]), {}),
        (lambda: table(["x (m)", "y (m)", "class"], ";", "cp1252", EPSG, "Gel\xe4nde, 2024\r\n"), {}),
        (
            lambda: table(["a", "b", "c"], "\t", "utf-16", 3857),
            {"X_FIELD": "A", "Y_FIELD": "b", "LABEL_FIELD": "c", "TABLE_CRS": "EPSG:3857"},
        ),
        (spreadsheet, {}),
    ],
    ids=["plain", "European", "named", "xlsx"],
)
def test_a_table_of_coordinates_is_a_reference(make, options):
    results = run("accuracy", INPUT=write(TRUTH), REFERENCE_FEATURES=str(make()), **options)
    assert (results["SAMPLES"], results["TOTAL_ERRORS"]) == (len(PIXELS), 0)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
@pytest.mark.parametrize("separator", ",;\t| ")
def test_the_encoding_spoils_no_column_that_matters(encoding, separator):
    start()
    from changemap.algorithms.framework.spreadsheets import read_text_table

    lines = [
        ["Gel\xe4nde"],
        ["id", "L\xe4nge", "Y\xa0(\xb0)", "Notes", "Class"],
        ["7", "1\xa0234.5", "2\xb0", "caf\xe9", "no\xa0change\xa0"],
    ]
    path = fresh("points.csv")
    path.write_bytes("\r".join(map(separator.join, lines)).encode(encoding))
    columns = ColumnNames(x="L\xe4nge")
    (point,) = parse_table(
        read_text_table(str(path), columns, Diagnostic("Unreadable", "unreadable-table-file")), columns
    )
    assert (point.identifier, point.coordinates, point.label) == ("7", (1234.5, 2), 0)


def test_an_ambiguous_table_is_explained():
    for words, path in (
        (["[no-table-header]", "a, b, c"], table(["a", "b", "c"])),
        (["[ambiguous-columns]", "'x', 'lon'", "X_FIELD"], table(["x", "y", "label", "lon"])),
        (["[coordinates-outside-map]", "TABLE_CRS"], table(["x", "y", "label"], epsg=3857)),
    ):
        refused(words, "accuracy", INPUT=write(TRUTH), REFERENCE_FEATURES=str(path))


@cache
def labelled():
    return rows_of(GENEROUS)


def main_results(points):
    results = assessed(STRICT, points)
    return [results[name] for name in ("SAMPLES", "KAPPA", "ESTIMATED_AREA", "ESTIMATED_AREA_HIGH")]


def gives_same_results(points, rows):
    return main_results(points) == pytest.approx(main_results(rows))


def fill_in(path):
    source = ogr.Open(str(path), 1)
    layer = source.GetLayer(0)
    for row in list(layer):
        row["label"] = true_label(float(row["x"]), float(row["y"]))
        layer.SetFeature(row)
    return path


def workbook(**sheets):
    path = fresh("points.xlsx")
    book = ogr.GetDriverByName("XLSX").CreateDataSource(str(path))
    for name, rows in sheets.items():
        sheet = book.CreateLayer(name, geom_type=ogr.wkbNone)
        for column, cell in rows[0].items():
            sheet.CreateField(ogr.FieldDefn(column, ogr.OFTString if isinstance(cell, str) else ogr.OFTReal))
        for cells in rows:
            row = ogr.Feature(sheet.GetLayerDefn())
            for column, cell in cells.items():
                row[column] = cell
            sheet.CreateFeature(row)
    return path


@pytest.fixture
def loaded():
    """Give a function that adds a file to the project as a layer."""
    start()
    from qgis.core import QgsProject, QgsVectorLayer

    yield lambda path: QgsProject.instance().addMapLayer(QgsVectorLayer(str(path), "points", "ogr"))
    QgsProject.instance().removeAllMapLayers()


@pytest.mark.parametrize("extension", ["csv", "xlsx", "ods", "shp", "geojson"])
def test_points_come_back_from_any_format(extension):
    assert gives_same_results(fill_in(draw(GENEROUS, f"points.{extension}")), labelled())


@pytest.mark.parametrize("make", [saved, lambda rows: workbook(points=rows)], ids=["csv", "xlsx"])
def test_a_table_that_was_labelled_while_open_in_qgis_is_reloaded(make, loaded):
    path = make([{**row, "label": ""} for row in labelled()])
    layer = loaded(path)
    refused(["[no-labelled-features]"], "accuracy", INPUT=STRICT, REFERENCE_FEATURES=layer)
    os.replace(make([{"seen by": "me", **row} for row in labelled()[:150]]), path)
    assert gives_same_results(layer, labelled()[:150])


def test_edits_that_are_not_saved_count(loaded):
    layer = loaded(saved(labelled()))
    layer.startEditing()
    layer.changeAttributeValue(1, 1, "unsure")
    assert assessed(STRICT, layer)["UNSURE"] == 1
    layer.changeAttributeValue(1, 1, "perhaps")
    refused(["[unknown-label]", "'perhaps'"], "accuracy", INPUT=STRICT, REFERENCE_FEATURES=layer)


@pytest.mark.parametrize("make", [saved, lambda rows: workbook(points=rows)], ids=["csv", "xlsx"])
def test_a_filter_and_a_selection_count(make, loaded):
    layer = loaded(make([{**row, "kept": "yes" if row["id"] <= 120 else "no"} for row in labelled()]))
    from qgis.core import QgsProcessingFeatureSourceDefinition

    layer.selectByExpression("kept = 'yes'")
    assert gives_same_results(QgsProcessingFeatureSourceDefinition(layer.id(), True), labelled()[:120])
    assert gives_same_results(layer, labelled())
    assert layer.selectedFeatureCount() == 120
    layer.setSubsetString("kept = 'yes'")
    assert gives_same_results(layer, labelled()[:120])
    assert "80 " in logged_warning(assessed(STRICT, layer), "partial-sample")


def test_a_filter_that_cannot_be_applied_is_refused(loaded):
    layer = loaded(saved(labelled(), title="Points,2024\n"))
    assert gives_same_results(layer, labelled())
    layer.setSubsetString("FID > 50")
    refused(["[filtered-table-without-header]"], "accuracy", INPUT=STRICT, REFERENCE_FEATURES=layer)


def with_notes(note):
    return [{**row, "notes": note} for row in labelled()]


def with_inches():
    """Save a table with an inch sign in two rows, before the columns that matter."""
    path = saved([{"notes": "a 5@ stump" if row["id"] in (7, 8) else "", **row} for row in labelled()])
    path.write_text(path.read_text().replace("@", '"'))
    return path


def test_a_filtered_table_loses_no_row_to_unpaired_quotation_marks(loaded):
    layer = loaded(with_inches())
    layer.setSubsetString("label <> ''")
    if layer.featureCount() == len(labelled()):  # Newer versions of GDAL read such a file right.
        assert gives_same_results(layer, labelled())
    else:
        refused(["[unclosed-quotation-mark]"], "accuracy", INPUT=STRICT, REFERENCE_FEATURES=layer)


def test_columns_that_only_the_layer_has_are_read(loaded):
    layer = loaded(saved([{**row, "label": "", "seen": row["label"]} for row in labelled()]))
    field = layer.fields().field("seen")
    field.setName("final")
    layer.addExpressionField("seen", field)
    assert assessed(STRICT, layer, LABEL_FIELD="final")["KAPPA"] == assessed(STRICT, labelled())["KAPPA"]


def with_padding():
    path = saved([{"site": "north@" if row["id"] == 1 else "south", **row} for row in labelled()])
    path.write_text(path.read_text().replace("@", "\0"))
    return path


@pytest.mark.parametrize(
    "make",
    [
        with_padding,
        lambda: saved(with_notes("shrub; no cloud; seen twice")),
        lambda: saved(with_notes("shrub; no cloud; seen twice"), "utf-16"),
        lambda: saved(with_notes("1,2,3\nand a line more"), title="sep=;\n", delimiter=";"),
        lambda: saved(labelled(), title="Exported,on,a,Monday\n"),
        with_inches,
        lambda: saved([{**row, "label": row["label"] + "\xa0"} for row in labelled()], "cp1252"),
        lambda: saved([{**row, "crs": "UTM 33N"} for row in labelled()]),
        lambda: workbook(notes=[{"Read me": "Labelled in May"}], points=labelled()),
    ],
    ids=["NUL", "semicolons", "UTF-16", "commas", "narrow title", "inches", "Windows", "unknown CRS", "later sheet"],
)
def test_notes_and_titles_alter_nothing(make):
    assert gives_same_results(make(), labelled())


@pytest.mark.parametrize("make", [saved, lambda rows: workbook(points=rows)], ids=["csv", "xlsx"])
def test_weights_with_thousands_separators_are_read_right_or_refused(make):
    def shown(coordinate_format):
        formats = {"x": coordinate_format, "y": coordinate_format, "weight": ",.0f"}
        return make([{**row, **{name: format(row[name], formats[name]) for name in formats}} for row in labelled()])

    assert main_results(shown(".2f")) == pytest.approx(main_results(labelled()), rel=1e-3)
    refused(["[ambiguous-number]", "'weight'"], "accuracy", INPUT=STRICT, REFERENCE_FEATURES=shown(".0f"))


def test_suspect_tables_are_warned_of():
    results = assessed(STRICT, workbook(draft=labelled(), final=labelled()))
    assert "'draft', 'final'" in logged_warning(results, "several-point-sheets")
    shifted = saved([{"x": row["x"], "y": row["y"], "label": 1} for row in labelled()[:9]])
    shifted.write_text(shifted.read_text().replace(",1\n", ",no,1\n"))
    assert "[overlong-table-row]" in assessed(STRICT, shifted)["log"]


def test_labels_that_slipped_by_a_row_are_warned_of():
    rows = labelled()
    slipped = [{**row, "label": other["label"]} for row, other in zip(rows, [*rows[1:], rows[0]])]
    assert ["[chance-agreement]" in assessed(STRICT, points)["log"] for points in (rows, slipped)] == [False, True]


def test_a_delimited_text_layer_whose_columns_have_changed_is_refused():
    path = saved([{**row, "label": int(row["label"] == "changed")} for row in labelled()])
    from qgis.core import QgsVectorLayer

    layer = QgsVectorLayer(f"{path.as_uri()}?xField=x&yField=y&crs=EPSG:{EPSG}", "points", "delimitedtext")
    assert gives_same_results(layer, labelled())
    os.replace(saved(labelled()), path)
    refused(["[table-columns-changed]"], "accuracy", INPUT=STRICT, REFERENCE_FEATURES=layer)


def test_tables_that_cannot_be_read_say_why():
    broken = fresh("points.xlsx")
    broken.write_text("")
    for words, path in (
        (["[unreadable-workbook]"], broken),
        (["[no-table-header]", "id, label"], saved([{"id": 1, "label": "changed"}])),
    ):
        refused(words, "accuracy", INPUT=STRICT, REFERENCE_FEATURES=path)


def test_rows_pasted_twice_count_once():
    rows = labelled()
    twice = saved([*rows, {name: name for name in rows[0]}, *({**row, "id": row["id"] + 500} for row in rows[:90])])
    assert gives_same_results(twice, rows)
    assert "90 " in logged_warning(assessed(STRICT, twice), "duplicate-points")


def in_degrees(row, decimals):
    location = at((TRANSFORM[3] - row["y"]) / 10, (row["x"] - TRANSFORM[0]) / 10, 4326)
    return [round(value, decimals) for value in location]


@pytest.mark.parametrize(("decimals", "is_rounded"), [(3, True), (6, False)])
def test_rounded_coordinates_are_warned_of_in_tables_and_layers(decimals, is_rounded):
    locations = [in_degrees(row, decimals) for row in labelled()]
    table = saved([{**row, "x": x, "y": y, "crs": 4326} for row, (x, y) in zip(labelled(), locations)])
    layer = vector(
        *(({"type": "Point", "coordinates": location}, number % 2) for number, location in enumerate(locations))
    )
    assert ["[rounded-coordinates]" in assessed(STRICT, points)["log"] for points in (table, layer)] == [is_rounded] * 2
    assert "[duplicate-points]" not in assessed(STRICT, table)["log"]


@pytest.mark.parametrize("name", ["kinds.csv", "kinds.CSV", "kinds.xlsx"])
def test_a_bands_name_is_no_formula(name):
    images = {date: named(image, ["=1+1", "@a", "+b", "-c;=2"]) for date, image in (("BEFORE", B), ("AFTER", A))}
    path = run("changetypes", **images, CHANGE=write(TRUTH), OUTPUT=fresh(), TABLE=fresh(name))["TABLE"]
    texts = [row["name"] for row in features(path)]
    if name.endswith("xlsx"):
        with zipfile.ZipFile(path) as book:
            assert b"<f>" not in book.read("xl/worksheets/sheet1.xml")
        assert not any("'" in text for text in texts)
    else:
        assert texts
        assert not any(cell.startswith(tuple("=+-@")) for text in texts for cell in text.split(";"))


def test_text_is_marked_only_where_it_would_become_a_formula():
    start()
    from changemap.algorithms.framework.spreadsheets import formula_escaper

    cases = {" =1": " '=1", "-2+3": "'-2+3", "a\n@b": "a\n'@b", "1 + 2 = 3; -4": "1 + 2 = 3; -4"}
    assert {text: formula_escaper("a.csv")(text) for text in cases} == cases
    assert formula_escaper("a.ods|layername=a")("of:=1") == "'of:=1"
    assert formula_escaper("a.gpkg") is None
