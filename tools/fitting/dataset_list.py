"""Reads datasets.json, the list of the data that the weights are fitted and tested on, and finds its entries' files.

A data set has its "sources" (repositories on GitHub), "credit", "licence" and "labelled_by". Its "use" is "fitting", or
"tests" if no weight may learn from it. Data sets that share a source or an event have one "group", which is left out as
a whole in the cross-validation's "fold".

An entry is a folder of its "name", and its "event" says what its truth.tif shows. By its "kind" it holds:

- `PAIR_KINDS`: before.tif, after.tif, and a truth.tif with 0 for no change, 1 for change and 255 for no label.
- `SINGLE_DATE_KINDS`: image.tif, and a truth.tif with 1 for any water.
- `SERIES_KINDS`: a folder of dated images, and a truth.tif with the day of each clearing as YYYYMMDD, 0 if there was
  none, and -1 for no label. The labels hold between the days "from" and "to".
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

LIST_FILE = Path(__file__).with_name("datasets.json")
PAIR_KINDS = ("multispectral", "vhr", "sar", "two sensors")
SINGLE_DATE_KINDS = ("single date, sar", "single date, multispectral")
SERIES_KINDS = ("landsat plots", "optical series")
Entry = dict[str, Any]


class DataError(Exception):
    """Raised when the files are not those that the list describes."""


def read_datasets(list_file: Path = LIST_FILE) -> list[dict[str, Any]]:
    """Return the data sets as they are listed."""
    return json.loads(list_file.read_text("utf-8"))


def count_folds(list_file: Path = LIST_FILE) -> int:
    """Return the number of folds, which are numbered from 0."""
    return 1 + max(dataset["fold"] for dataset in read_datasets(list_file))


def read_entries(folders: Sequence[Path], list_file: Path = LIST_FILE, with_tests: bool = False) -> list[Entry]:
    """Return the entries that may be fitted on, in the list's order. `with_tests` adds those that are only tests.

    Each gains its "folder", which lies in one of `folders`, its data set's name as "dataset", and that data set's
    "use", "group" and "fold".
    """
    return [
        {
            **entry,
            "folder": _find_folder(entry, folders),
            "dataset": dataset["name"],
            **{key: dataset[key] for key in ("use", "group", "fold")},
        }
        for dataset in read_datasets(list_file)
        if with_tests or dataset["use"] == "fitting"
        for entry in dataset["entries"]
    ]


def _find_folder(entry: Entry, folders: Sequence[Path]) -> Path:
    """Return the folder that has the entry's name and its checksum."""
    candidates = sorted(folder / entry["name"] for folder in folders if (folder / entry["name"]).is_dir())
    if not candidates:
        raise DataError(f"{entry['name']} is in none of the folders. Add the folder that holds it.")
    checksums = [hash_folder(candidate) for candidate in candidates]
    if entry["sha256"] not in checksums:
        raise DataError(f"{candidates[0]} has the checksum {checksums[0]}. Restore its files, or update the list.")
    return candidates[checksums.index(entry["sha256"])]


def hash_folder(folder: Path) -> str:
    """Return the SHA-256 of a folder's GeoTIFFs: that of the lines which `sha256sum` prints for their sorted paths."""
    names = sorted(file.relative_to(folder).as_posix() for file in folder.rglob("*.tif"))
    try:
        lines = [f"{hashlib.sha256((folder / name).read_bytes()).hexdigest()}  {name}\n" for name in names]
    except OSError as error:
        raise DataError(f"{error.filename} cannot be read. Restore it.") from error
    return hashlib.sha256("".join(lines).encode()).hexdigest()


def hash_list(list_file: Path = LIST_FILE) -> str:
    """Return "sha256:" and the list's hash, as it is with Unix line endings."""
    return "sha256:" + hashlib.sha256(list_file.read_text("utf-8").encode()).hexdigest()
