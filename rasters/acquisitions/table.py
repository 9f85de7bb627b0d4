"""Reads and writes the table of a series' images: a CSV file with the columns path, band, date and role.

A row describes one layer of a file, or without a band all of them. An empty date or role is left to auto-detection.
"""

from __future__ import annotations

import csv
import datetime
import io
import json
import os
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from pathlib import PurePath
from typing import NamedTuple

from ...core.accuracy.tables import MAX_TITLE_ROWS, escape_cell
from ...core.base.messages import ChangeMapError, Diagnostic, redact, tr
from ...core.metadata.cloud_masks import is_plain_mask
from ...core.metadata.dates import Dates, parse_series_dates
from ...core.metadata.layer_roles import IGNORE, UserRole, describe_role
from ...core.metadata.names import parse_number
from ...core.metadata.origin import MetadataValue, Origin
from ..products.registry import METADATA_PATTERN
from ..reading.gdal_calls import read_file_chunks
from ..reading.source import Source
from .acquisition import Acquisition
from .granules import ALPHA, Granule, Layer

_COLUMNS = "path", "band", "date", "role"
_DELIMITERS = ",;\t"
_MAX_BYTES = 32 * 2**20


class TableRow(NamedTuple):
    """One row of the table. `number` is its line in the file, and `band` is a number, a name or empty."""

    number: int
    band: str
    date: MetadataValue[datetime.date] | None
    role: UserRole | None


@dataclass(frozen=True)
class ImageTable:
    """The rows of a table, by the path of their raster or product."""

    label: str
    rows: Mapping[str, Sequence[TableRow]]

    @classmethod
    def read(cls, path: str) -> ImageTable:
        """Read a table, as any spreadsheet saves it. A relative path counts from the table's folder."""
        label = Source(path).label
        records = _read_records(path, label)
        dates = _parse_dates(records, label)
        rows = defaultdict(list)
        for (number, record), date in zip(records.items(), dates):
            try:
                file = _resolve_path(record["path"], os.path.dirname(path))
                role = UserRole.parse(record["role"]) if record.get("role") else None
            except ChangeMapError as error:
                raise ChangeMapError(tr("Row {0} of {1}: {2}").format(number, label, error), error.code) from None
            user_date = MetadataValue(date, Origin.USER) if date else None
            rows[file].append(TableRow(number, record.get("band", ""), user_date, role))
        return cls(label, rows)

    def apply_to(self, granules: Sequence[Granule]) -> list[Granule]:
        """Give the layers their dates and roles. Where a file's rows name bands, its other layers are ignored."""
        unused = {row for rows in self.rows.values() for row in rows if row.band}
        applied = []
        for granule in granules:
            rows = {layer: self._find_rows(granule, layer) for layer in granule.layers}
            unused -= {row for matches in rows.values() for row in matches or ()}
            dates = {row.date for matches in rows.values() for row in matches or () if row.date}
            only_date = dates.pop() if len(dates) == 1 and not any(layer.date for layer in rows) else None
            layers = [_apply_rows(layer, matches, only_date) for layer, matches in rows.items()]
            applied.append(replace(granule, layers=layers))
        if unused:
            row = min(unused, key=lambda row: row.number)
            text = tr("Row {0} of {1}: its file has no band '{2}'. Give the band's number, counted from 1.")
            raise ChangeMapError(text.format(row.number, self.label, row.band), "no-such-band")
        return applied

    def list_sources(self, given: Sequence[Source]) -> list[Source]:
        """Return the table's files that are not among those given. Refuse a URL whose signature was redacted."""
        known = {redact(source.path) for source in given}
        paths = [path for path in self.rows if path not in known]
        if signed := [path for path in paths if "***" in path]:
            text = tr(
                "{0} holds '{1}' without its signature. Put that back, or give the signed addresses as IMAGES too."
            )
            raise ChangeMapError(text.format(self.label, signed[0]), "redacted-address")
        return [Source.from_uri(path) for path in paths]

    def _find_rows(self, granule: Granule, layer: Layer) -> list[TableRow] | None:
        """Return a layer's rows, the most specific last, or None if the table lists nothing that holds it."""
        file = layer.file.source.path
        # A row may also name a folder or an archive above the file, or its product's metadata.
        containers = _list_containers(file)
        if granule.product:
            package = granule.product.package
            containers += [os.path.normpath(package.path(name)) for name in package.find_all(METADATA_PATTERN)]
        numbers = dict.fromkeys([*containers, granule.source.path], layer.band.number)
        numbers.update(dict.fromkeys([redact(file), file], layer.number or 1))
        listed = [(self._index[path], number) for path, number in numbers.items() if path in self.rows]
        if not listed:
            return None
        keys = [(rows, band) for rows, number in listed for band in ("", layer.band.name or None, number)]
        return [row for rows, band in keys for row in rows.get(band, ())]

    @cached_property
    def _index(self) -> dict[str, dict[object, list[TableRow]]]:
        """The rows of each path by their band: a number, a name, or "" for all."""
        index: dict[str, dict[object, list[TableRow]]] = {path: defaultdict(list) for path in self.rows}
        for path, rows in self.rows.items():
            for row in rows:
                index[path][parse_number(row.band) or row.band].append(row)
        return index


def format_table(granules: Sequence[Granule], acquisitions: Sequence[Acquisition]) -> str:
    """Return the table of what was understood, as CSV. A product that can be chosen as a whole has a single row."""
    roles = {}
    for acquisition in acquisitions:
        for band in acquisition.bands:
            roles.update({tile.layer: describe_role(band) for tile in acquisition.tiles[band.number] if band.role})
        for layer, encoding in acquisition.encodings.items():
            roles[layer] = encoding.name if is_plain_mask(layer.band.name) else layer.band.name
    rows: dict[tuple[str, object], list[object]] = {}
    for granule in sorted(granules, key=lambda granule: granule.metadata.day):
        if granule.product and granule.source.path:
            is_one_of_several = (granule.source.path, "") in rows  # In an archive
            rows[granule.source.path, ""] = [None if is_one_of_several else granule.date, ""]
            for layer in granule.layers:
                if layer.user_role:
                    rows[granule.source.path, layer.band.name] = [None, layer.user_role.text]
            continue
        for layer in granule.layers:
            if layer.description != ALPHA:
                role = layer.user_role.text if layer.user_role else roles.get(layer, "")
                rows[layer.file.source.path, layer.number] = [granule.date, role]
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(_COLUMNS)
    writer.writerows([escape_cell(redact(path)), band, *cells] for (path, band), cells in rows.items())
    return f"\ufeff{text.getvalue()}"  # Excel needs the byte-order mark to read it as UTF-8.


def is_image_table(path: str) -> bool:
    """Return whether a file exists and has the columns of a table of images."""
    with suppress(ChangeMapError):
        return all(set(_COLUMNS) <= set(record) for record in _read_records(path, "").values())
    return False


def _read_records(path: str, label: str) -> dict[int, dict[str, str]]:
    """Return the cells of each row that is not empty, by the row's number and the column's name."""
    text = tr("The table {0} cannot be read. Save it as a CSV file with the columns path, band, date and role.")
    problem = Diagnostic(text.format(label), "unreadable-table")
    if os.path.isfile(path) and os.path.getsize(path) > _MAX_BYTES:
        text = tr("{0} is too large for a table of images. Choose a CSV file of at most 32 MB.")
        raise ChangeMapError(text.format(label), "table-too-large")
    data = b"".join(read_file_chunks(path, problem))
    lines = data.decode(json.detect_encoding(data), "replace").replace("\0", "")
    for delimiter in _DELIMITERS:
        reader = csv.reader(io.StringIO(lines, newline=""), delimiter=delimiter, skipinitialspace=True)
        with suppress(csv.Error):
            rows = enumerate(([cell.strip() for cell in row] for row in reader), 1)
            headers = ([cell.lower() for cell in row] for _, row in islice(rows, MAX_TITLE_ROWS))
            if header := next((header for header in headers if "path" in header), None):
                return {number: {"path": "", **dict(zip(header, row))} for number, row in rows if any(row)}
    raise ChangeMapError(problem, problem.code)


def _resolve_path(cell: str, folder: str) -> str:
    """Return the absolute path of a row's file, or its GDAL address as it is. Raise if it is neither."""
    beside = os.path.normpath(os.path.join(folder, cell.replace("\\", "/")))
    file = os.path.abspath(beside) if os.path.exists(beside) else cell
    if not cell or not (os.path.exists(beside) or re.match(r"/vsi|\w{2,}:", file)):
        text = tr("The file '{0}' does not exist. Correct its path, or save the table as CSV UTF-8.")
        raise ChangeMapError(text.format(file), "no-such-file")
    return file


def _list_containers(gdal_path: str) -> list[str]:
    """Return the folders and any archive above a raster, from the root down, and then its own file."""
    plain = PurePath(re.sub(r'^/vsi(zip|tar)/|^\w+:"|":.*$', "", gdal_path))  # As in /vsizip/a.zip/b or NETCDF:"a.nc":b
    return [str(path) for path in (*reversed(plain.parents), plain)]


def _parse_dates(records: Mapping[int, Mapping[str, str]], label: str) -> Dates:
    """Parse the dates of all rows in one format, since a spreadsheet rewrites them in its own."""
    texts = [record.get("date", "") for record in records.values()]
    distinct = list(dict.fromkeys(filter(None, texts)))
    parsed = parse_series_dates(distinct)
    dates = dict(zip(distinct, parsed.dates))
    for number, text in zip(records, texts):
        if text and (parsed.is_ambiguous or not dates[text]):
            message = tr("Row {0} of {1}: '{2}' is not an unambiguous date. Write the dates like 2020-01-31.")
            raise ChangeMapError(message.format(number, label, text), "invalid-date")
    return [dates.get(text) for text in texts]


def _apply_rows(layer: Layer, rows: Sequence[TableRow] | None, date: MetadataValue[datetime.date] | None) -> Layer:
    """Give a layer the date and the role in its rows. `date` is for rows that have none."""
    role = UserRole(IGNORE) if rows == [] and layer.description != ALPHA else None
    for row in rows or ():
        date = row.date or date
        role = row.role or role
    if date and not (layer.date and layer.date.value == date.value):
        layer = replace(layer, date=date)
    return layer.with_role(role) if role and not layer.user_role else layer
