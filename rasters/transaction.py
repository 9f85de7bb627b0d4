"""Writes a run's outputs atomically: they appear together and complete or not at all, and never replace an input."""

from __future__ import annotations

import os
import re
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import TracebackType
from typing import Any, Callable, Protocol

from osgeo import gdal

from ..core.base.files import flush_to_disk, unwritable_error
from ..core.base.messages import ChangeMapError, Diagnostic, tr
from .acquisitions.inventory import list_files_in
from .acquisitions.table import is_image_table
from .database import DatabaseCopy, is_database
from .products.registry import may_be_product
from .reading.gdal_calls import capture_gdal_log, closing_dataset, read_file_chunks
from .reading.remote import is_remote
from .reading.source import Source

RASTER_EXTENSIONS = ("tif", "tiff")
# A file's sidecars are named by appending one of these to its name, or by replacing its extension.
_APPENDED_SIDECARS = (
    ".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", ".aux", ".vat.dbf", ".vat.cpg", "-wal", "-shm", "-journal",
)  # fmt: skip
_SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg", ".qix", ".sbn", ".sbx")
_SAME_STEM_SIDECARS = {".tif": (".tfw", ".tifw"), ".tiff": (".tfw", ".tiffw"), ".shp": _SHAPEFILE_PARTS}
_VECTOR_EXTENSIONS = (".gpkg", ".sqlite", ".shp", ".dbf", ".geojson", ".fgb", ".kml", ".gml", ".csv", ".xlsx", ".ods")
_BACKUP_FOLDER = "earlier"  # Beside a staged file. Replaced files stay there until all outputs are in place.

Move = tuple[Path, Path]  # (source, destination)


class FinalStep(Protocol):
    """A change that is made only once all outputs are in place, and that holds resources until it is closed."""

    def commit(self) -> None: ...

    def close(self) -> None: ...


class Transaction:
    """Stages each output under a temporary path, and renames them all if the `with` block succeeds.

    Each lies in a hidden folder beside its target. If one cannot be renamed, all replaced files are restored.
    """

    def __init__(self, sources: Iterable[Source] = (), other_inputs: Iterable[str] = ()) -> None:
        self._inputs: set[str] = set().union(*map(list_files_on_disk, other_inputs))
        self._staged_paths: dict[Path, Path] = {}  # By target
        self._databases: dict[Path, DatabaseCopy] = {}  # By target
        self._temporary_folders: list[Path] = []
        self._new_folders: list[Path] = []  # Each before its parent
        self._final_steps: list[FinalStep] = []
        self._kept: set[Path] = set()  # The staged paths to commit even after an error
        self.protect_inputs(sources)

    def __enter__(self) -> Transaction:
        return self

    def __exit__(self, error_type: Any, error: BaseException | None, traceback: TracebackType | None) -> None:
        try:
            if error is None:
                self._commit(self._final_steps)
            elif self._kept and isinstance(error, ChangeMapError):
                self._staged_paths = {target: path for target, path in self._staged_paths.items() if path in self._kept}
                self._commit([])
        finally:
            for database in self._databases.values():
                database.close()
            for step in self._final_steps:
                step.close()
            for folder in self._temporary_folders:
                shutil.rmtree(folder, ignore_errors=True)
            for folder in self._new_folders:
                with suppress(OSError):  # It stays if it holds an output.
                    folder.rmdir()

    def protect_inputs(self, sources: Iterable[Source]) -> None:
        """Register more inputs, such as those found in a folder, and reject any output that is one of them."""
        for path in {path for source in sources for path in list_source_files(source)}:
            self._inputs |= list_files_on_disk(path)
        for target in self._staged_paths:
            self.check_not_input(str(target))

    def unprotect_input(self, target: str) -> None:
        """Stop protecting an input, because the output only adds a layer to it."""
        self._inputs = {path for path in self._inputs if not is_same_file(target, path)}

    def check_not_input(self, target: str) -> None:
        """Reject a target that is an input."""
        if self._is_input(target):
            text = tr("'{0}' is an input, so it cannot be an output. Choose another name.")
            raise ChangeMapError(text.format(target), "output-is-input")

    def add_raster(self, target: str) -> str:
        """Register an output that must be named as a GeoTIFF, and return its staged path."""
        self.check_not_input(target)
        if Path(target).suffix[1:].lower() not in RASTER_EXTENSIONS:
            text = tr("'{0}' is not a GeoTIFF, which is the format that ChangeMap writes. End the name in .tif.")
            raise ChangeMapError(text.format(target), "output-not-geotiff")
        return self.add_file(target)

    def create_folder(self, target: str) -> None:
        """Create a folder for outputs, unless it exists. It is removed again if none is written into it."""
        path = Path(os.path.realpath(target))
        self._new_folders += [folder for folder in (path, *path.parents) if not os.path.exists(folder)]
        try:
            path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise unwritable_error(target, error) from None

    def add_image_table(self, target: str) -> str:
        """Register a table of images, which may replace an earlier one but no other table. Return its staged path."""
        return self.add_file(target, keep_name=is_image_table(target))

    def keep_on_error(self, staged: str) -> None:
        """Commit a complete staged file even if the run then fails, though not if it is cancelled."""
        self._kept.add(Path(staged))

    def commit_last(self, step: FinalStep) -> None:
        """Register a step to commit after all outputs. It is closed when the transaction ends, however that is."""
        self._final_steps.append(step)

    def add_file(self, target: str, keep_name: bool = False) -> str:
        """Register an output, and return its staged path. Call it early: it tests that writing is possible.

        Vector formats need `keep_name`, because they name their layer after their file.
        """
        self.check_not_input(target)
        if target.lower().endswith(".shp"):
            for extension in _SHAPEFILE_PARTS:
                self.check_not_input(target[:-4] + extension)
        if any(is_same_file(target, str(other)) for other in self._staged_paths):
            text = tr("Two outputs are both named '{0}'. Give each its own name.")
            raise ChangeMapError(text.format(target), "duplicate-output-name")
        path = Path(os.path.realpath(target))
        if not keep_name and path.suffix.lower() in _VECTOR_EXTENSIONS and path.exists():
            text = tr("'{0}' is a file of features or tables, which this output would destroy. Choose another name.")
            raise ChangeMapError(text.format(target), "output-replaces-features")
        # The folder's name omits the target's extension, which would mislead GDAL.
        folder = path.with_name(f".{path.stem[:40]}-{secrets.token_hex(4)}.part")
        try:
            if path.exists():
                path.open("r+b").close()
                if not is_database(path):
                    path.rename(path)  # This fails on Windows while the file is open, as the final rename would.
            folder.mkdir()
        except OSError as error:
            raise unwritable_error(target, error) from None
        self._temporary_folders.append(folder)
        self._staged_paths[path] = folder / (path.name if keep_name else "staged")
        return str(self._staged_paths[path])

    def copy_database(self, target: str, check_cancel: Callable[[], None]) -> None:
        """Copy an existing database into its staged file. That file is written back, not renamed."""
        path = Path(os.path.realpath(target))
        self._databases[path] = DatabaseCopy(path, self._staged_paths[path])
        self._databases[path].copy(check_cancel)

    def _is_input(self, path: str) -> bool:
        return any(is_same_file(path, protected) for protected in self._inputs)

    def _commit(self, final_steps: list[FinalStep]) -> None:
        """Put all staged files in place, and roll back on any failure or interrupt."""
        moves: list[Move] = []
        try:
            for target, staged in self._staged_paths.items():
                if target not in self._databases:
                    self._replace(staged, target, moves)
            for database in self._databases.values():  # These come last, because they cannot be rolled back.
                database.write_back()
            for step in final_steps:
                step.commit()
        except BaseException:
            self._roll_back(moves)
            raise

    def _replace(self, staged: Path, target: Path, moves: list[Move]) -> None:
        """Back up the existing target and its sidecars, move the staged files in, and append each step to `moves`."""
        try:
            # The staged file itself may be missing: a shapefile without geometry has no .shp.
            destinations = {
                file: target.with_name(file.name.replace(staged.name, target.name, 1))
                for file in sorted(staged.parent.iterdir())
            }
            for file, destination in destinations.items():
                self.check_not_input(str(destination))
                flush_to_disk(file)
            outdated = list(destinations.values())
            if destinations:
                outdated += [path for path in _list_sidecars(target) if path.exists() and not self._is_input(str(path))]
            backup = staged.with_name(_BACKUP_FOLDER)
            backup.mkdir()
            for path in outdated:
                if path.is_file():  # Never a folder, which would be deleted with the staged files
                    _move(path, backup / path.name, moves)
            for file, destination in destinations.items():
                _move(file, destination, moves)
        except OSError as error:
            raise unwritable_error(str(target), error) from None

    def _roll_back(self, moves: list[Move]) -> None:
        """Reverse the moves that were made. If that fails, keep the backups and say where they are."""
        folders = self._temporary_folders
        self._temporary_folders = []  # So that a second interrupt deletes nothing
        failures = []
        for source, destination in reversed(moves):
            try:
                if not os.path.lexists(source):
                    destination.replace(source)
            except OSError as error:
                failures.append(error.strerror)
        backups = [folder / _BACKUP_FOLDER for folder in folders if any(folder.glob(f"{_BACKUP_FOLDER}/*"))]
        self._temporary_folders = [folder for folder in folders if folder / _BACKUP_FOLDER not in backups]
        if failures:
            text = tr("The outputs could be neither completed nor undone ({0}). Close and delete them, and run again.")
            locations = [tr("Earlier files are kept in '{0}'.").format(backup) for backup in backups]
            raise ChangeMapError(" ".join([text.format(failures[0]), *locations]), "rollback-failed")


def _move(source: Path, destination: Path, moves: list[Move]) -> None:
    moves.append((source, destination))  # Note it first, because an interrupt could come between the two lines.
    source.replace(destination)


def _list_sidecars(target: Path) -> list[Path]:
    """List the paths that may describe an existing file of this name, and would misdescribe a new one."""
    same_stem = map(target.with_suffix, _SAME_STEM_SIDECARS.get(target.suffix.lower(), ()))
    return [*(Path(f"{target}{suffix}") for suffix in _APPENDED_SIDECARS), *same_stem]


def list_source_files(source: Source) -> set[str]:
    """Return every GDAL path that a raster or a product is read from, through any depth of nested VRTs."""
    files = {source.path}
    if is_remote(source.path):  # No output can replace it, and a failing server would be waited for twice.
        return files
    if source.drivers:  # These formats refer to no other raster.
        return files
    if may_be_product(source.path):
        inner = [file for file in list_files_in(source) if file.path != source.path]
        if inner:
            return files.union(*map(list_source_files, inner))
    pending = [source]
    while pending:
        try:
            # GDAL's warnings are discarded, because they may show secrets.
            with closing_dataset(pending.pop().open()) as dataset, capture_gdal_log([]):
                listed = dataset.GetFileList()
        except ChangeMapError:  # It is reported when the raster is read.
            continue
        new_files = set(map(os.fsdecode, listed or ())) - files
        files |= new_files
        pending += [Source(path) for path in new_files if path.lower().endswith(".vrt") and not is_remote(path)]
    return files


def list_files_on_disk(path: str) -> set[str]:
    """Return a GDAL path together with the real files behind it: an archive, a container, or a shapefile's parts."""
    inner = re.sub(r"^(/vsi(subfile/[\d_]+,|\w+/)\{?)+", "", path)  # /vsizip/{a.zip}/b.tif
    if subdataset := re.match(r'\w{2,}:.*?"(.+)"', inner):  # NETCDF:"a.nc":b
        inner = subdataset[1]
    candidates = [Path(path), Path(inner), Path(inner.split("}")[0])]
    files = {file for candidate in candidates for file in (candidate, *candidate.parents) if os.path.isfile(file)}
    parts = {file.with_suffix(part) for file in files if file.suffix.lower() == ".shp" for part in _SHAPEFILE_PARTS}
    return {path, *map(str, files), *filter(os.path.isfile, map(str, parts))}


def list_files_with_same_stem(target: str) -> list[str]:
    """Return the names of the files beside a target that differ only in their extension, except its own sidecars."""
    path = Path(target)
    own = {path.suffix, *_SAME_STEM_SIDECARS.get(path.suffix.lower(), ())}
    return sorted(file.name for file in path.parent.iterdir() if file.stem == path.stem and file.suffix not in own)


def is_same_file(one: str, other: str) -> bool:
    """Return whether two paths, which need not exist, name the same file, also through links."""
    names = [os.path.normcase(os.path.realpath(path)) for path in (one, other)]
    if not (os.path.exists(one) and os.path.exists(other)):
        return names[0] == names[1]
    first = os.stat(one)
    second = os.stat(other)
    if first.st_ino and second.st_ino:
        return os.path.samestat(first, second)
    return names[0].casefold() == names[1].casefold()  # Some network and cloud drives give every file the inode 0.


@contextmanager
def write_via_memory(path: str, problem: Diagnostic) -> Iterator[str]:
    """Yield a /vsimem/ path, and afterwards copy what was written there to `path` and the files beside it.

    This is for formats whose GDAL drivers do not notice a full disk. Python's copying raises an `OSError` instead.
    """
    target = Path(path)
    folder = f"/vsimem/changemap-{secrets.token_hex(8)}"
    gdal.Mkdir(folder, 0o700)
    try:
        yield f"{folder}/{target.name}"
        names = gdal.ReadDir(folder) or []
        for name in names:
            is_target = len(names) == 1 and name.startswith(target.name)  # QGIS 3.22 writes a.geojsonl.json.
            with open(target if is_target else target.with_name(name), "wb") as file:
                file.writelines(read_file_chunks(f"{folder}/{name}", problem))
    finally:
        gdal.RmdirRecursive(folder)
