"""A product's files, in a folder or an archive. They are read in place, and nothing outside the product is.

What a provider's module finds out about a download.
"""

from __future__ import annotations

import os
import posixpath
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from osgeo import gdal

from ...core.base.messages import ChangeMapError, Diagnostic, tr
from ...core.metadata.bands import Band
from ...core.metadata.image_metadata import ImageMetadata
from ...core.metadata.origin import Origin
from ...core.metadata.scaling import Scaling
from ..reading.gdal_calls import call_gdal, decode_text, read_file_chunks

ARCHIVE_PREFIXES = {".zip": "/vsizip/", ".tar": "/vsitar/", ".tar.gz": "/vsitar/", ".tgz": "/vsitar/"}
MAX_TEXT_BYTES = 32 * 2**20
_MAX_DEPTH = 5  # A Sentinel-2 band lies so deep below the folder that holds its .SAFE.
_MAX_FILES = 20_000


class XmlElement(NamedTuple):
    """An XML element. `name` has no namespace. `parts` are the texts of the elements directly in it."""

    name: str
    attributes: dict[str, str]
    text: str
    child_texts: dict[str, str]


@dataclass(frozen=True)
class ProductPackage:
    """`files` are relative to `root`, with forward slashes. `label` is for messages.

    `chosen` is the file by which the user named it, if that was no folder or archive. `warnings` is shared with
    every package that is narrowed from this one.
    """

    root: str
    files: tuple[str, ...]
    label: str
    selected_file: str = ""
    warnings: list[Diagnostic] = field(default_factory=list, compare=False)

    @classmethod
    def from_archive(cls, path: str, label: str) -> ProductPackage:
        root = next(prefix for ending, prefix in ARCHIVE_PREFIXES.items() if path.lower().endswith(ending)) + path
        text = tr("{0} is damaged or incomplete: it cannot be read as an archive. Download it again.")
        problem = Diagnostic(text.format(label), "damaged-archive")
        names = call_gdal(problem, gdal.ReadDirRecursive, root)
        if not names:
            raise ChangeMapError(problem, problem.code)
        return cls(root, tuple(sorted(name for name in map(decode_text, names) if _is_own_file(name))), label)

    @classmethod
    def from_folder(cls, path: str, label: str, depth: int = _MAX_DEPTH) -> ProductPackage:
        names: list[str] = []
        for folder, inner_folders, files in os.walk(path):
            parts = [part for part in os.path.relpath(folder, path).split(os.sep) if part != "."]
            names += ["/".join([*parts, name]) for name in files]
            if len(parts) >= depth or len(names) > _MAX_FILES:
                inner_folders.clear()
        return cls(path, tuple(sorted(filter(_is_own_file, names))), label)

    def find_all(self, pattern: str) -> list[str]:
        """The files whose own names fit, in any letter case."""
        fits = re.compile(pattern, re.IGNORECASE).fullmatch
        return [name for name in self.files if fits(name.rpartition("/")[2])]

    def subset(self, files: Iterable[str]) -> ProductPackage:
        return replace(self, files=tuple(sorted(set(files))))

    def subset_for_scene(self, scene: str) -> ProductPackage:
        """The files whose names begin with the scene's."""
        return self.subset(file for file in self.files if file_stem(file).startswith(scene))

    def find_one(self, pattern: str) -> str | None:
        """The one metadata file of a kind, which may come in several formats."""
        found = {posixpath.splitext(name)[0]: name for name in reversed(self.find_all(pattern))}
        if self.selected_file:
            return self.selected_file if self.selected_file in self.find_all(pattern) else None
        if len(found) > 1:
            raise self.several_products_error(*found.values())
        return next(iter(found.values()), None)

    def several_products_error(self, *files: str) -> ChangeMapError:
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

    def damage_message(self, name: str) -> Diagnostic:
        text = tr("The file '{1}' of {0} is damaged or incomplete. Download the product again.")
        return Diagnostic(text.format(self.label, posixpath.basename(name)), "damaged-product-file")

    def warn_damaged_sidecar(self, name: str) -> None:
        text = tr(
            "The file '{0}' is damaged or incomplete. What it states of the images beside it, such as their scaling or "
            "cloud mask, is lost, and may be guessed wrongly. Download it again, or remove it."
        )
        path = posixpath.join(os.path.basename(self.root), name)
        self.warnings.append(Diagnostic(text.format(path), "damaged-sidecar"))

    def file_size(self, name: str) -> int:
        found = call_gdal(self.damage_message(name), gdal.VSIStatL, self.path(name))
        return int(found.size) if found else 0

    def read_text(self, name: str) -> str:
        return decode_text(self.read_bytes(name)).lstrip("\ufeff")

    def read_bytes(self, name: str) -> bytes:
        data = b""
        for piece in read_file_chunks(self.path(name), self.damage_message(name)):
            data += piece
            if len(data) > MAX_TEXT_BYTES:
                text = tr("The file '{1}' of {0} is larger than any real metadata. Download the product again.")
                raise ChangeMapError(text.format(self.label, name), "metadata-too-large")
        return data

    def read_xml(self, name: str, text: str = "") -> list[XmlElement]:
        """All of an XML file's elements, in order. GDAL's parser expands no entities and fetches nothing.

        `text` stands in for the file's own.
        """
        tree = call_gdal(self.damage_message(name), gdal.ParseXMLString, text or self.read_text(name))
        if not tree:
            raise ChangeMapError(self.damage_message(name), "damaged-product-file")
        return list(_flattened(tree))


def file_stem(file: str) -> str:
    return posixpath.splitext(posixpath.basename(file))[0]


def _is_own_file(name: str) -> bool:
    """Not a folder, nor what macOS adds to an archive."""
    return not name.endswith("/") and not posixpath.basename(name).startswith(".")


def _flattened(tree: list[Any]) -> Iterator[XmlElement]:
    """GDAL gives each node as [kind, name, *children]."""
    waiting = [tree]
    while waiting:
        _, name, *children = waiting.pop()
        attributes = {node[1]: node[2][1] for node in children if node[0] == gdal.CXT_Attribute and node[2:]}
        inner = [node for node in children if node[0] == gdal.CXT_Element]
        parts = {node[1].split(":")[-1]: _text_in(node[2:]) for node in inner}
        yield XmlElement(name.split(":")[-1], attributes, _text_in(children), parts)
        waiting += reversed(inner)


def _text_in(nodes: list[Any]) -> str:
    return "".join(node[1] for node in nodes if node[0] == gdal.CXT_Text).strip()


# A file of another format under a band's name, such as a VRT, could lead outside the product.
BAND_DRIVERS = ("GTiff", "JP2OpenJPEG", "JP2KAK", "JP2ECW", "JP2MrSID")


class BandFile(NamedTuple):
    """One band, and its file in the package. `nodata` are the stored numbers that its metadata calls missing.

    `layer` is its number in a file of several bands. `address` is GDAL's name for it in a container.
    """

    band: Band
    file: str
    nodata: tuple[float, ...] = ()
    band_in_file: int | None = None
    subdataset: str = ""


@dataclass(frozen=True)
class Product:
    """`bands` include the auxiliary ones, and those that its metadata lists but the download lacks.

    `facts` are what holds for the whole image. If it `states_all`, its values need no look. `cloud_outlines` are the
    (WKB, is it cirrus) polygons with which older Sentinel-2 products mark cloud.
    """

    package: ProductPackage
    title: str
    bands: list[BandFile]
    metadata: ImageMetadata = field(default_factory=ImageMetadata)
    has_complete_metadata: bool = False
    cloud_polygons: list[tuple[bytes, bool]] | None = None
    drivers: tuple[str, ...] = BAND_DRIVERS

    def has_file(self, entry: BandFile) -> bool:
        return entry.file in self.package.files

    @property
    def member_files(self) -> list[str]:
        """Not what else lies in its folder, such as an earlier result."""
        metadata = self.package.find_all(r".*(MTL|MTD_|metadata|tileInfo).*|manifest\.safe|.*\.(dim|hdr)")
        return [entry.file for entry in self.bands] + metadata

    def with_metadata(self, **facts: Any) -> Product:
        """Those that are None leave what is known as it is."""
        given = {name: fact for name, fact in facts.items() if fact is not None}
        return replace(self, metadata=replace(self.metadata, **given))

    def with_scaling(
        self, scaling: Scaling, origin: Origin = Origin.METADATA, nodata: tuple[float, ...] = ()
    ) -> Product:
        """For the bands of reflectance of which nothing surer is known."""

        def scaled(entry: BandFile) -> BandFile:
            if not entry.band.is_reflective or (entry.band.scaling and entry.band.scaling.origin >= origin):
                return entry
            stated_nodata = nodata if origin == Origin.METADATA else entry.nodata
            return entry._replace(band=entry.band.with_scaling(scaling, origin), nodata=stated_nodata)

        return replace(self, bands=list(map(scaled, self.bands)))
