"""Edits a GeoPackage or another SQLite file through a copy, so that it changes completely or not at all."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Callable

from ..core.base.messages import ChangeMapError, Diagnostic, tr

_SQLITE_SIGNATURE = b"SQLite format 3\0"
_LOCK_CODES = (5, 6)  # SQLITE_BUSY and SQLITE_LOCKED, which Python names only from 3.11
_PAGES_PER_STEP = 4096  # A cancel is noticed after each step of a copy.
_LOCK_TIMEOUT_SECONDS = 2


def is_database(path: str | Path) -> bool:
    """Return whether this is an SQLite file, as every GeoPackage is."""
    try:
        with open(path, "rb") as file:
            return file.read(len(_SQLITE_SIGNATURE)) == _SQLITE_SIGNATURE
    except OSError:
        return False


class DatabaseCopy:
    """Copies a database to a staged file, and writes the edited copy back into the original.

    Renaming would not do: QGIS may have the file open, with its latest edits in a write-ahead log beside it, and would
    go on saving edits into the file that was replaced.
    """

    def __init__(self, original: Path, staged: Path) -> None:
        self._original = original
        self._staged = staged
        self._version = 0
        with self._translate_errors():
            self._connection = sqlite3.connect(original, timeout=_LOCK_TIMEOUT_SECONDS, check_same_thread=False)

    def copy(self, check_cancel: Callable[[], None]) -> None:
        """Copy the original into the staged file."""
        with self._translate_errors(), closing(sqlite3.connect(self._staged)) as staged:
            self._version = self._read_data_version()
            _copy_pages(self._connection, staged, check_cancel)
            staged.execute("PRAGMA journal_mode = DELETE")  # A write-ahead log would be a second file.

    def write_back(self) -> None:
        """Give the original the staged contents in one SQLite transaction, unless it has changed since the copy."""
        with self._translate_errors(), closing(sqlite3.connect(self._staged)) as staged:
            if self._read_data_version() != self._version:
                text = tr("'{0}' was edited while the output was written, so it is left as it is. Run again.")
                raise ChangeMapError(text.format(self._original), "database-edited-meanwhile")
            _copy_pages(staged, self._connection, lambda: None)

    def close(self) -> None:
        """Close the connection to the original."""
        self._connection.close()

    def _read_data_version(self) -> int:
        """Read the number that SQLite changes whenever another connection commits."""
        return int(self._connection.execute("PRAGMA data_version").fetchone()[0])

    @contextmanager
    def _translate_errors(self) -> Iterator[None]:
        """Turn SQLite's errors into a `ChangeMapError` that names the original."""
        try:
            yield
        except sqlite3.Error as error:
            text = tr(
                "A layer cannot be written into '{0}' ({1}). Stop editing the file in QGIS and other programs, check "
                "that its disk has free space for two more copies of it, or choose another file."
            )
            raise ChangeMapError(text.format(self._original, error), "database-write-failed") from None


def count_inserted_rows(path: str, layer: str, problem: Diagnostic) -> int:
    """Count the rows that were added to a layer since it was created, from SQLite's AUTOINCREMENT sequence."""
    with _connect(path, problem) as database:
        query = "SELECT total(seq) FROM sqlite_sequence WHERE lower(name) = lower(?)"
        return int(database.execute(query, (layer,)).fetchone()[0])


def delete_style(path: str, layer: str, style: str, problem: Diagnostic) -> None:
    """Remove one of a layer's styles from the table in which QGIS keeps them, if it is there."""
    with _connect(path, problem) as database:
        if database.execute("SELECT 1 FROM sqlite_master WHERE name = 'layer_styles'").fetchall():
            query = "DELETE FROM layer_styles WHERE lower(f_table_name) = lower(?) AND styleName = ?"
            database.execute(query, (layer, style))


def check_style_saved(path: str, layer: str, style: str, problem: Diagnostic) -> None:
    """Raise `problem` unless the style that QGIS has just saved is in the database's own file."""
    with _connect(path, problem) as database:
        # QGIS saves into a write-ahead log, which stays behind on a full disk and needs a writable folder to be read.
        database.execute("PRAGMA journal_mode = DELETE")
        query = "SELECT 1 FROM layer_styles WHERE lower(f_table_name) = lower(?) AND styleName = ?"
        if not database.execute(query, (layer, style)).fetchall():
            raise ChangeMapError(problem, problem.code)


@contextmanager
def _connect(path: str, problem: Diagnostic) -> Iterator[sqlite3.Connection]:
    """Yield a connection in autocommit mode, and turn SQLite's errors into `problem`."""
    try:
        with closing(sqlite3.connect(path, isolation_level=None)) as database:
            yield database
    except sqlite3.Error as error:
        raise ChangeMapError(f"{problem} (SQLite: {error})", problem.code) from None


def _copy_pages(source: sqlite3.Connection, target: sqlite3.Connection, check_cancel: Callable[[], None]) -> None:
    """Copy one database into another with SQLite's online backup API."""

    def after_step(status: int, *_: int) -> None:
        if status in _LOCK_CODES:  # Python would retry for ever.
            raise sqlite3.OperationalError("database is locked")
        check_cancel()

    source.backup(target, pages=_PAGES_PER_STEP, progress=after_step)
