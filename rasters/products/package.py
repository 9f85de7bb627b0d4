"""A product's files, in a folder or an archive. They are read in place, and nothing outside the product is."""

from __future__ import annotations

import os
import posixpath
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from osgeo import gdal

from ...core.base.messages import ChangeMapError, Diagnostic, tr
from ..reading.access import as_text, checked, read_bytes

ARCHIVES = {".zip": "/vsizip/", ".tar": "/vsitar/", ".tar.gz": "/vsitar/", ".tgz": "/vsitar/"}
MAX_TEXT_BYTES = 32 * 2**20
_MAX_DEPTH = 5  # A Sentinel-2 band lies so deep below the folder that holds its .SAFE.
_MAX_FILES = 20_000


class Element(NamedTuple):
    """An XML element. `name` has no namespace. `parts` are the texts of the elements directly in it."""

    name: str
    attributes: dict[str, str]
    text: str
    parts: dict[str, str]


@dataclass(frozen=True)
class Package:
    """`files` are relative to `root`, with forward slashes. `label` is for messages.

    `chosen` is the file by which the user named it, if that was no folder or archive. `warnings` is shared with
    every package that is narrowed from this one.
    """

    root: str
    files: tuple[str, ...]
    label: str
    chosen: str = ""
    warnings: list[Diagnostic] = field(default_factory=list, compare=False)

    @classmethod
    def of_archive(cls, path: str, label: str) -> Package:
        root = next(prefix for ending, prefix in ARCHIVES.items() if path.lower().endswith(ending)) + path
        text = tr("{0} is damaged or incomplete: it cannot be read as an archive. Download it again.")
        problem = Diagnostic(text.format(label), "damaged-archive")
        names = checked(problem, gdal.ReadDirRecursive, root)
        if not names:
            raise ChangeMapError(problem, problem.code)
        return cls(root, tuple(sorted(name for name in map(as_text, names) if _is_own_file(name))), label)

    @classmethod
    def of_folder(cls, path: str, label: str, depth: int = _MAX_DEPTH) -> Package:
        names: list[str] = []
        for folder, inner_folders, files in os.walk(path):
            parts = [part for part in os.path.relpath(folder, path).split(os.sep) if part != "."]
            names += ["/".join([*parts, name]) for name in files]
            if len(parts) >= depth or len(names) > _MAX_FILES:
                inner_folders.clear()
        return cls(path, tuple(sorted(filter(_is_own_file, names))), label)

    def matching(self, pattern: str) -> list[str]:
        """The files whose own names fit, in any letter case."""
        fits = re.compile(pattern, re.IGNORECASE).fullmatch
        return [name for name in self.files if fits(name.rpartition("/")[2])]

    def only(self, files: Iterable[str]) -> Package:
        return replace(self, files=tuple(sorted(set(files))))

    def only_scene(self, scene: str) -> Package:
        """The files whose names begin with the scene's."""
        return self.only(file for file in self.files if stem_of(file).startswith(scene))

    def one_of(self, pattern: str) -> str | None:
        """The one metadata file of a kind, which may come in several formats."""
        found = {posixpath.splitext(name)[0]: name for name in reversed(self.matching(pattern))}
        if self.chosen:
            return self.chosen if self.chosen in self.matching(pattern) else None
        if len(found) > 1:
            raise self.several_products(*found.values())
        return next(iter(found.values()), None)

    def several_products(self, *files: str) -> ChangeMapError:
        text = tr(
            "{0} holds several products, such as '{1}' and '{2}'. Choose one of those files instead; an archive must "
            "be unpacked for that."
        )
        return ChangeMapError(text.format(self.label, *files), "several-products")

    def path(self, name: str) -> str:
        return f"{self.root}/{name}"

    def resolve(self, name: str, named_in: str) -> str:
        """The file that the metadata file `named_in` calls `name`."""
        plain = name.replace("\\", "/")
        if ".." in plain.split("/") or re.match("/|[^/]*:", plain):
            text = tr("The metadata of {0} points outside the product, to '{1}'. Download the product again.")
            raise ChangeMapError(text.format(self.label, name), "path-outside-product")
        wanted = posixpath.join(posixpath.dirname(named_in), plain)
        return next((file for file in self.files if file.lower() == wanted.lower()), wanted)

    def damaged(self, name: str) -> Diagnostic:
        text = tr("The file '{1}' of {0} is damaged or incomplete. Download the product again.")
        return Diagnostic(text.format(self.label, posixpath.basename(name)), "damaged-product-file")

    def warn_of_damaged(self, name: str) -> None:
        text = tr(
            "The file '{0}' is damaged or incomplete. What it states of the images beside it, such as their scaling or "
            "cloud mask, is lost, and may be guessed wrongly. Download it again, or remove it."
        )
        path = posixpath.join(os.path.basename(self.root), name)
        self.warnings.append(Diagnostic(text.format(path), "damaged-sidecar"))

    def size(self, name: str) -> int:
        found = checked(self.damaged(name), gdal.VSIStatL, self.path(name))
        return int(found.size) if found else 0

    def text(self, name: str) -> str:
        return as_text(self.data(name)).lstrip("\ufeff")

    def data(self, name: str) -> bytes:
        data = b""
        for piece in read_bytes(self.path(name), self.damaged(name)):
            data += piece
            if len(data) > MAX_TEXT_BYTES:
                text = tr("The file '{1}' of {0} is larger than any real metadata. Download the product again.")
                raise ChangeMapError(text.format(self.label, name), "metadata-too-large")
        return data

    def elements(self, name: str, text: str = "") -> list[Element]:
        """All of an XML file's elements, in order. GDAL's parser expands no entities and fetches nothing.

        `text` stands in for the file's own.
        """
        tree = checked(self.damaged(name), gdal.ParseXMLString, text or self.text(name))
        if not tree:
            raise ChangeMapError(self.damaged(name), "damaged-product-file")
        return list(_flattened(tree))


def stem_of(file: str) -> str:
    return posixpath.splitext(posixpath.basename(file))[0]


def _is_own_file(name: str) -> bool:
    """Not a folder, nor what macOS adds to an archive."""
    return not name.endswith("/") and not posixpath.basename(name).startswith(".")


def _flattened(tree: list[Any]) -> Iterator[Element]:
    """GDAL gives each node as [kind, name, *children]."""
    waiting = [tree]
    while waiting:
        _, name, *children = waiting.pop()
        attributes = {node[1]: node[2][1] for node in children if node[0] == gdal.CXT_Attribute and node[2:]}
        inner = [node for node in children if node[0] == gdal.CXT_Element]
        parts = {node[1].split(":")[-1]: _text_in(node[2:]) for node in inner}
        yield Element(name.split(":")[-1], attributes, _text_in(children), parts)
        waiting += reversed(inner)


def _text_in(nodes: list[Any]) -> str:
    return "".join(node[1] for node in nodes if node[0] == gdal.CXT_Text).strip()
