"""The sheets of a workbook."""

from __future__ import annotations

from typing import Any

from osgeo import gdal

from ...core.base.messages import Diagnostic, tr
from .access import closing_dataset, open_dataset


def read_sheets(path: str) -> dict[str, list[list[Any]]]:
    """The rows of each by its name. The first row holds what GDAL takes for the columns' names."""
    text = tr("'{0}' cannot be read as a workbook. Save it again as XLSX or CSV.")
    problem = Diagnostic(text.format(path), "unreadable-workbook")
    sheets = {}
    with closing_dataset(open_dataset(path, problem, kind=gdal.OF_VECTOR)) as book:
        for sheet in map(book.GetLayer, range(book.GetLayerCount())):
            names = [field.GetName() for field in sheet.schema]
            rows = ([row.GetField(place) for place in range(len(names))] for row in sheet)
            sheets[sheet.GetName()] = [names, *rows]
    return sheets
