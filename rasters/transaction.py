"""Outputs that appear whole or not at all, and never in place of an input."""

from __future__ import annotations

import os
import secrets
from collections.abc import Iterable
from contextlib import suppress
from types import TracebackType
from typing import Any

from ..core.messages import ChangeMapError, tr
from .source import Source

RASTER_EXTENSIONS = ("tif", "tiff")
_AUX = ".aux.xml"  # Class names, and a CRS that GeoTIFF cannot hold
_SIDECARS = (_AUX, ".ovr", ".ovr" + _AUX, ".msk", ".msk.ovr", ".aux", ".vat.dbf", ".vat.cpg")
_WORLD_FILES = (".tfw", ".tifw")


def files_of(source: Source) -> set[str]:
    """Every file that a raster is read from, through any depth of virtual rasters."""
    files, waiting = {source.path}, [source]
    while waiting:
        try:
            dataset = waiting.pop().open()
        except ChangeMapError:  # Whoever reads the raster will say so.
            continue
        found = set(dataset.GetFileList() or ()) - files
        files |= found
        waiting += [Source(path) for path in found if path.lower().endswith(".vrt")]
    return files


def same_file(one: str, other: str) -> bool:
    if os.path.exists(one) and os.path.exists(other):
        return os.path.samefile(one, other)
    return os.path.normcase(os.path.realpath(one)) == os.path.normcase(os.path.realpath(other))


class Transaction:
    """Hands out a draft beside each target, and renames them all if the `with` block ends without an error."""

    def __init__(self, sources: Iterable[Source] = (), other_inputs: Iterable[str] = ()) -> None:
        self._inputs = set(other_inputs).union(*(files_of(source) for source in sources))
        self._drafts: dict[str, str] = {}

    def __enter__(self) -> Transaction:
        return self

    def __exit__(self, kind: Any, error: BaseException | None, trace: TracebackType | None) -> None:
        try:
            for target, draft in self._drafts.items() if error is None else ():
                self._replace(draft, target)
        finally:
            for draft in self._drafts.values():
                _remove(draft, draft + _AUX)

    def protect(self, target: str) -> None:
        """Refuse a target that is an input."""
        if any(same_file(target, path) for path in self._inputs):
            raise ChangeMapError(
                tr("'{0}' is an input, so it cannot be an output. Choose another name.").format(target)
            )

    def raster(self, target: str) -> str:
        self.protect(target)
        if not _is_raster(target):
            raise ChangeMapError(
                tr("'{0}' is not a GeoTIFF, which is what ChangeMap writes. End the name in .tif.").format(target)
            )
        return self.file(target)

    def file(self, target: str) -> str:
        """The path at which to write what will become `target`. Call it early: it tests that writing is possible."""
        self.protect(target)
        if any(same_file(target, other) for other in self._drafts):
            raise ChangeMapError(tr("Two outputs are both named '{0}'. Give each its own name.").format(target))
        real = os.path.realpath(target)
        folder, name = os.path.split(real)
        draft = os.path.join(folder, f".{name[:40]}.{secrets.token_hex(4)}.part")
        try:
            if os.path.lexists(real):
                open(real, "r+b").close()
                os.rename(real, real)  # Fails on Windows while the file is open, as the final rename would.
            open(draft, "xb").close()
        except OSError as error:
            raise _unwritable(target, error) from None
        self._drafts[real] = draft
        return draft

    def _replace(self, draft: str, target: str) -> None:
        try:
            os.replace(draft, target)
            if _is_raster(target):
                stem = os.path.splitext(target)[0]
                stale = [target + suffix for suffix in _SIDECARS] + [stem + suffix for suffix in _WORLD_FILES]
                _remove(*(path for path in stale if not any(same_file(path, used) for used in self._inputs)))
            if os.path.exists(draft + _AUX):
                os.replace(draft + _AUX, target + _AUX)
        except OSError as error:
            raise _unwritable(target, error) from None


def write_text(path: str, text: str) -> None:
    try:
        with open(path, "w", encoding="utf-8", errors="replace", newline="") as file:
            file.write(text)
    except OSError as error:
        raise _unwritable(path, error) from None


def _is_raster(path: str) -> bool:
    return os.path.splitext(path)[1][1:].lower() in RASTER_EXTENSIONS


def _remove(*paths: str) -> None:
    for path in paths:
        with suppress(OSError):
            os.remove(path)


def _unwritable(target: str, error: OSError) -> ChangeMapError:
    text = tr(
        "The output '{0}' cannot be written ({1}). Choose a folder that exists, is writable and has room; if the file "
        "is open in QGIS or another program, close it or choose another name."
    )
    return ChangeMapError(text.format(target, error.strerror))
