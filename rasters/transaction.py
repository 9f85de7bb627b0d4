"""Outputs that appear whole or not at all, and never in place of an input.

Writing through GDAL's memory, for formats whose drivers do not notice that a disk is full.
"""

from __future__ import annotations

import errno
import os
import re
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import TracebackType
from typing import Any, Callable

from osgeo import gdal

from ..core.base.messages import ChangeMapError, Diagnostic, tr
from .database import DatabaseCopy, is_database
from .products.registry import find_product, may_be_product
from .reading.gdal_calls import capture_gdal_log, closing_dataset, read_file_chunks
from .reading.remote import is_remote
from .reading.source import Source

RASTER_EXTENSIONS = ("tif", "tiff")
# What belongs to an earlier file: named by adding to its name, or by replacing its extension
_SIDECARS = (
    ".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", ".aux", ".vat.dbf", ".vat.cpg", "-wal", "-shm", "-journal",
)  # fmt: skip
_SHAPEFILE = (".shp", ".shx", ".dbf", ".prj", ".cpg", ".qix", ".sbn", ".sbx")
_NAMESAKES = {".tif": (".tfw", ".tifw"), ".tiff": (".tfw", ".tiffw"), ".shp": _SHAPEFILE}
_FEATURE_FILES = (".gpkg", ".sqlite", ".shp", ".dbf", ".geojson", ".fgb", ".kml", ".gml", ".csv", ".xlsx", ".ods")
_EARLIER = "earlier"  # The folder, within a draft's, in which replaced files wait until all drafts are in place

Move = tuple[Path, Path]


def list_source_files(source: Source) -> set[str]:
    """Every path that a raster is read from, through any depth of virtual rasters."""
    files, waiting = {source.path}, [source]
    if is_remote(source.path):  # No output can replace it, and a failing server would be waited for twice.
        return files
    if may_be_product(source.path):
        with suppress(ChangeMapError):
            if product := find_product(source):
                return files | set(map(product.package.path, product.member_files))
    while waiting:
        try:
            with (
                closing_dataset(waiting.pop().open()) as dataset,
                capture_gdal_log([]),
            ):  # Its warnings may show secrets.
                listed = dataset.GetFileList()
        except ChangeMapError:  # Whoever reads the raster will say so.
            continue
        found = set(map(os.fsdecode, listed or ())) - files
        files |= found
        waiting += [Source(path) for path in found if path.lower().endswith(".vrt") and not is_remote(path)]
    return files


def list_files_on_disk(path: str) -> set[str]:
    """The files on disk that hold what GDAL knows by this path: an archive, a container, or a shapefile's parts."""
    inner = re.sub(r"^(/vsi(subfile/[\d_]+,|\w+/)\{?)+", "", path)  # /vsizip/{a.zip}/b.tif
    inner = quoted[1] if (quoted := re.match(r'\w{2,}:.*?"(.+)"', inner)) else inner  # NETCDF:"a.nc":b
    places = [Path(place) for place in (path, inner, inner.split("}")[0])]
    files = {file for place in places for file in (place, *place.parents) if os.path.isfile(file)}
    parts = {file.with_suffix(part) for file in files if file.suffix.lower() == ".shp" for part in _SHAPEFILE}
    return {path, *map(str, files), *filter(os.path.isfile, map(str, parts))}


def list_files_with_same_stem(target: str) -> list[str]:
    """The names of the other files beside it that differ only in their extension."""
    path = Path(target)
    own = {path.suffix, *_NAMESAKES.get(path.suffix.lower(), ())}
    return sorted(file.name for file in path.parent.iterdir() if file.stem == path.stem and file.suffix not in own)


def is_same_file(one: str, other: str) -> bool:
    names = [os.path.normcase(os.path.realpath(path)) for path in (one, other)]
    if not (os.path.exists(one) and os.path.exists(other)):
        return names[0] == names[1]
    first, second = os.stat(one), os.stat(other)
    if first.st_ino and second.st_ino:
        return os.path.samestat(first, second)
    return names[0].casefold() == names[1].casefold()  # Some network and cloud drives number every file 0.


class Transaction:
    """Hands out drafts in hidden folders beside their targets, and renames them if the `with` block ends well.

    If one of them cannot be renamed, all earlier files are put back.
    """

    def __init__(self, sources: Iterable[Source] = (), other_inputs: Iterable[str] = ()) -> None:
        self._inputs: set[str] = set().union(*map(list_files_on_disk, other_inputs))
        self._drafts: dict[Path, Path] = {}
        self._databases: dict[Path, DatabaseCopy] = {}
        self._folders: list[Path] = []  # Those to delete at the end
        self.protect_inputs(sources)

    def protect_inputs(self, sources: Iterable[Source]) -> None:
        """Take more inputs, such as those found in a folder, and refuse any output that is one of them."""
        self._inputs.update(*map(list_files_on_disk, set().union(*map(list_source_files, sources))))
        for target in self._drafts:
            self.check_not_input(str(target))

    def __enter__(self) -> Transaction:
        return self

    def __exit__(self, kind: Any, error: BaseException | None, trace: TracebackType | None) -> None:
        try:
            if error is None:
                self._commit()
        finally:
            for database in self._databases.values():
                database.close()
            for folder in self._folders:
                shutil.rmtree(folder, ignore_errors=True)

    def check_not_input(self, target: str) -> None:
        """Refuse a target that is an input."""
        if self._is_input(target):
            text = tr("'{0}' is an input, so it cannot be an output. Choose another name.")
            raise ChangeMapError(text.format(target), "output-is-input")

    def unprotect_input(self, target: str) -> None:
        """Stop protecting an input, because the output is only a further layer in it."""
        self._inputs = {path for path in self._inputs if not is_same_file(target, path)}

    def add_raster(self, target: str) -> str:
        self.check_not_input(target)
        if Path(target).suffix[1:].lower() not in RASTER_EXTENSIONS:
            text = tr("'{0}' is not a GeoTIFF, which is what ChangeMap writes. End the name in .tif.")
            raise ChangeMapError(text.format(target), "output-not-geotiff")
        return self.add_file(target)

    def add_file(self, target: str, keep_name: bool = False) -> str:
        """The path at which to write what will become `target`. Call it early: it tests that writing is possible.

        Vector formats need `keep_name`, because they name their layer after their file.
        """
        self.check_not_input(target)
        for part in _SHAPEFILE if target.lower().endswith(".shp") else ():
            self.check_not_input(target[:-4] + part)
        if any(is_same_file(target, str(other)) for other in self._drafts):
            raise ChangeMapError(
                tr("Two outputs are both named '{0}'. Give each its own name.").format(target), "duplicate-output-name"
            )
        real = Path(os.path.realpath(target))
        if not keep_name and real.suffix.lower() in _FEATURE_FILES and real.exists():
            text = tr("'{0}' is a file of features or tables, which this output would destroy. Choose another name.")
            raise ChangeMapError(text.format(target), "output-replaces-features")
        folder = real.with_name(
            f".{real.stem[:40]}-{secrets.token_hex(4)}.part"
        )  # An extension here would mislead GDAL.
        try:
            if real.exists():
                real.open("r+b").close()
                if not is_database(real):
                    real.rename(real)  # Fails on Windows while the file is open, as the final rename would.
            folder.mkdir()
        except OSError as error:
            raise unwritable_error(target, error) from None
        self._folders.append(folder)
        self._drafts[real] = folder / (real.name if keep_name else "draft")
        return str(self._drafts[real])

    def copy_database(self, target: str, check_cancel: Callable[[], None]) -> None:
        """Fill the draft of an existing database with its contents. That draft is written back, not renamed."""
        real = Path(os.path.realpath(target))
        self._databases[real] = DatabaseCopy(real, self._drafts[real])
        self._databases[real].copy(check_cancel)

    def _is_input(self, path: str) -> bool:
        return any(is_same_file(path, used) for used in self._inputs)

    def _commit(self) -> None:
        moves: list[Move] = []
        try:
            for target, draft in self._drafts.items():
                if target not in self._databases:
                    self._replace(draft, target, moves)
            for database in self._databases.values():  # Last, because this cannot be undone
                database.write_back()
        except BaseException:
            self._undo(moves)
            raise

    def _replace(self, draft: Path, target: Path, moves: list[Move]) -> None:
        """Move the earlier files aside and the drafted ones in, and add each step to `moves`."""
        try:
            # The draft itself may be missing: a shapefile without geometry has no .shp.
            new = {
                file: target.with_name(file.name.replace(draft.name, target.name, 1))
                for file in sorted(draft.parent.iterdir())
            }
            for file, final in new.items():
                self.check_not_input(str(final))
                _flush_to_disk(file)
            stale = [path for path in _sidecars(target) if new and not self._is_input(str(path))]
            aside = draft.with_name(_EARLIER)
            aside.mkdir()
            for old in (*new.values(), *stale):
                if old.is_file():  # Never a folder, which would be deleted with the drafts
                    _move(old, aside / old.name, moves)
            for file, final in new.items():
                _move(file, final, moves)
        except OSError as error:
            raise unwritable_error(str(target), error) from None

    def _undo(self, moves: list[Move]) -> None:
        """Reverse the moves that were made. Should that fail, keep the earlier files and say where they are."""
        folders, self._folders, failures = self._folders, [], []  # So that a second interrupt deletes nothing
        for source, destination in reversed(moves):
            try:
                if not os.path.lexists(source):
                    destination.replace(source)
            except OSError as error:
                failures.append(error.strerror)
        kept = [folder / _EARLIER for folder in folders if any(folder.glob(f"{_EARLIER}/*"))]
        self._folders = [folder for folder in folders if folder / _EARLIER not in kept]
        if failures:
            text = tr("The outputs could be neither completed nor undone ({0}). Close and delete them, and run again.")
            places = [tr("Earlier files are kept in '{0}'.").format(folder) for folder in kept]
            raise ChangeMapError(" ".join([text.format(failures[0]), *places]), "rollback-failed")


def _move(source: Path, destination: Path, moves: list[Move]) -> None:
    moves.append((source, destination))  # First, as an interrupt could come between the two
    source.replace(destination)


def _sidecars(target: Path) -> list[Path]:
    """List the files that may describe an earlier file of this name, and would misdescribe a new one."""
    parts = map(target.with_suffix, _NAMESAKES.get(target.suffix.lower(), ()))
    return [*(Path(f"{target}{suffix}") for suffix in _SIDECARS), *parts]


def _flush_to_disk(path: Path) -> None:
    """Wait until a file is stored, since a network drive may only then report that it is full."""
    with path.open("r+b") as file:
        try:
            os.fsync(file.fileno())
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS):  # Some drives cannot be asked.
                raise


def write_text(path: str, text: str) -> None:
    try:
        with open(path, "w", encoding="utf-8", errors="replace", newline="") as file:
            file.write(text)
    except OSError as error:
        raise unwritable_error(path, error) from None


def unwritable_error(target: str, error: OSError) -> ChangeMapError:
    """Explain why the system refused to write an output."""
    text = tr(
        "The output '{0}' cannot be written ({1}). Choose a folder that exists, is writable and has room; if the file "
        "is open in QGIS or another program, close it or choose another name."
    )
    return ChangeMapError(text.format(target, error.strerror), "output-not-writable")


@contextmanager
def write_via_memory(path: str, problem: Diagnostic) -> Iterator[str]:
    """Give a path in memory, and afterwards copy what was written there to `path` and the files beside it.

    Python does the copying, so a failed write raises an `OSError`.
    """
    folder, target = f"/vsimem/changemap-{secrets.token_hex(8)}", Path(path)
    gdal.Mkdir(folder, 0o700)
    try:
        yield f"{folder}/{target.name}"
        names = gdal.ReadDir(folder) or []
        for name in names:
            is_lengthened = len(names) == 1 and name.startswith(target.name)  # QGIS 3.22 writes a.geojsonl.json.
            with open(target if is_lengthened else target.with_name(name), "wb") as file:
                file.writelines(read_file_chunks(f"{folder}/{name}", problem))
    finally:
        gdal.RmdirRecursive(folder)
