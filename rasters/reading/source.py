"""Where a raster is, what the user has said about it, and whether it can be used at all."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Callable, TypeVar

from osgeo import gdal, osr

from ...core.base.messages import ChangeMapError, Diagnostic, redact, tr
from ...core.metadata.scaling import Scaling
from .gdal_calls import call_gdal, decode_text, gdal_environment, numpy_dtype, open_dataset, set_credential
from .remote import call_with_retries, is_remote

Result = TypeVar("Result")

_WEB_DRIVERS = {"WMS", "WMTS", "OGCAPI"}


@dataclass(frozen=True)
class Source:
    """Where a raster is, and what the user has said about it. `bands` count from 1; none means all but alpha.

    `nodata` holds stored values, `nodata_ranges` each band's ranges of values as displayed, and `untagged` the bands
    whose own nodata tag is switched off. `scaling` leads to reflectance, and overrules all else.
    """

    path: str
    name: str = ""
    bands: tuple[int, ...] = ()
    crs: str = ""
    nodata: float | None = None
    nodata_ranges: dict[int, list[tuple[float, float]]] = field(default_factory=dict)
    ignored_nodata_bands: frozenset[int] = frozenset()
    open_options: tuple[str, ...] = ()
    credentials: tuple[str, ...] = field(default=(), repr=False)
    scaling: Scaling | None = None
    member_files: tuple[str, ...] = ()  # Of a folder that holds several images, the files of this one
    # What a product's metadata says of one of its band files
    drivers: tuple[str, ...] = ()
    product_nodata: tuple[float, ...] = ()

    @classmethod
    def from_uri(cls, address: str | os.PathLike[str], **known: Any) -> Source:
        """From a path, to which QGIS may have added "|option:KEY=value" and "|credential:KEY=value"."""
        path, *extras = re.split(r"\|(option|credential):", os.fspath(address))
        pairs = list(zip(extras[::2], extras[1::2]))
        options, credentials = (tuple(text for of, text in pairs if of == kind) for kind in ("option", "credential"))
        return cls(absolute_path(path), open_options=options, credentials=credentials, **known)

    @property
    def label(self) -> str:
        """For messages: the layer's name, and the file's where that differs."""
        path = redact(decode_text(os.path.join(self.path, *self.member_files[:1])))
        file = os.path.basename(path).removesuffix("?***") or path
        cut_from_secret = self.name in self.path and self.name not in path  # QGIS names a layer after its address.
        if cut_from_secret or self.name in ("", file, os.path.splitext(file)[0]):
            return f"'{file}'"
        return f"'{redact(self.name)}' ({file})"

    @cached_property
    def damage_message(self) -> Diagnostic:
        text = tr("{0} cannot be read to its end: it is damaged or incomplete. Copy or download it again.")
        return Diagnostic(text.format(self.label), "damaged-raster")

    def run_with_access(self, work: Callable[[], Result], has_remote_parts: bool = False) -> Result:
        """Make calls to GDAL that read this raster: with its credentials, and again if its server fails."""
        with gdal_environment():
            self._sign_in()
            if has_remote_parts or is_remote(self.path):
                return call_with_retries(work, self.path, self.label)
            return work()

    def open(self) -> Any:
        return self.run_with_access(self._open)

    def _open(self) -> Any:
        text = tr("{0} cannot be opened as a raster. Check that the file is there, complete and readable.")
        problem = Diagnostic(text.format(self.label), "unreadable-raster")
        dataset = open_dataset(self.path, problem, self.open_options, drivers=self.drivers)
        placed = dataset.GetGeoTransform(can_return_null=True) is not None
        if not placed and dataset.RasterCount and (dataset.GetGCPProjection() or dataset.GetMetadata("RPC")):
            return self._placed_by_points(dataset, problem)
        return dataset

    @staticmethod
    def _placed_by_points(dataset: Any, problem: Diagnostic) -> Any:
        points, crs = dataset.GetGCPs(), decode_text(dataset.GetGCPProjection())
        longitudes = [point.GCPX for point in points] if crs and osr.SpatialReference(crs).IsGeographic() else [0]
        if max(longitudes) - min(longitudes) <= 180 or max(longitudes) > 180 or any(abs(x) < 90 for x in longitudes):
            return call_gdal(problem, gdal.Warp, "", dataset, format="VRT", dstAlpha=True)
        # They jump from 180 to -180, so let them run on past 180 instead.
        moved = [gdal.GCP(p.GCPX % 360, p.GCPY, p.GCPZ, p.GCPPixel, p.GCPLine) for p in points]
        copy = call_gdal(problem, gdal.Translate, "", dataset, format="VRT", GCPs=moved, outputSRS=crs)
        placed = call_gdal(problem, gdal.Warp, "", copy, format="VRT", dstAlpha=True)
        placed.sources = copy, dataset  # They must live as long as it does.
        return placed

    def _sign_in(self) -> None:
        """Give GDAL the credentials, for this raster's bucket or server alone."""
        place = re.search(r"/vsi(?!zip|tar|gzip)\w+/(\w+://)?[^/]+/", self.path)
        if not (place and self.credentials):
            return
        if not hasattr(gdal, "SetPathSpecificOption"):
            text = tr("{0} carries its own credentials, which need GDAL 3.6. Set them as environment variables.")
            raise ChangeMapError(text.format(self.label), "credentials-need-newer-gdal")
        for key, _, value in (entry.partition("=") for entry in self.credentials):
            set_credential(place[0].rstrip("/"), key, value)


def check_dataset(dataset: Any, source: Source) -> None:
    driver = dataset.GetDriver().ShortName
    if driver in _WEB_DRIVERS:
        raise web_map_error(source.label)
    if not dataset.RasterCount:
        parts = ", ".join(decode_text(name) for name, _ in dataset.GetSubDatasets()[:5])
        text = tr("{0} has no bands of its own. Choose one of the rasters inside it: {1}")
        raise ChangeMapError(text.format(source.label, parts), "subdataset-required")
    first = dataset.GetRasterBand(1)
    if gdal.DataTypeIsComplex(first.DataType):
        text = tr("{0} holds complex values. Convert it to amplitude or intensity first.")
        raise ChangeMapError(text.format(source.label), "complex-values")
    if driver == "ENVI" and dataset.GetMetadataItem("file_compression", "ENVI") in (None, "0"):
        size = dataset.RasterXSize * dataset.RasterYSize * dataset.RasterCount * numpy_dtype(first).itemsize
        if gdal.VSIStatL(dataset.GetFileList()[0]).size < size:  # GDAL would fill the rest with zeros.
            raise ChangeMapError(source.damage_message, source.damage_message.code)


def absolute_path(path: str) -> str:
    """Where it names a file, so that another process finds it from another folder."""
    return os.path.abspath(path) if os.path.exists(path) else path


def web_map_error(label: str) -> ChangeMapError:
    text = tr("{0} is a web map or another layer with no file of pixel values. Export it to a GeoTIFF first.")
    return ChangeMapError(text.format(label), "web-map-layer")
