"""Locates a raster with the user's settings for it, opens it, and rejects datasets that cannot be used."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Callable, TypeVar
from urllib.parse import unquote

from osgeo import gdal, osr

from ...core.base.messages import ChangeMapError, Diagnostic, redact, tr
from ...core.metadata.scaling import Scaling
from .gdal_calls import call_gdal, decode_text, gdal_environment, numpy_dtype, open_dataset, set_credential
from .remote import call_with_retries, is_remote

Result = TypeVar("Result")

_WEB_MAP_DRIVERS = {"WMS", "WMTS", "OGCAPI"}


@dataclass(frozen=True)
class Source:
    """A source names a raster or a product by its GDAL path, with the user's settings for reading it."""

    path: str
    name: str = ""  # The name of its QGIS layer
    bands: tuple[int, ...] = ()  # Counted from 1. Empty means all but alpha.
    crs: str = ""  # WKT that overrides the file's CRS
    nodata: float | None = None  # A stored value
    nodata_ranges: dict[int, list[tuple[float, float]]] = field(default_factory=dict)  # By band, in displayed values
    ignored_nodata_bands: frozenset[int] = frozenset()  # The bands whose own NoData tag is switched off
    open_options: tuple[str, ...] = ()
    credentials: tuple[str, ...] = field(default=(), repr=False)  # GDAL options as KEY=value
    scaling: Scaling | None = None  # From stored values to reflectance. It overrides any other scaling.
    # A product sets these two for each of its band files.
    drivers: tuple[str, ...] = ()  # The GDAL drivers that may open it. Empty means any.
    product_nodata: tuple[float, ...] = ()

    @classmethod
    def from_uri(cls, uri: str | os.PathLike[str], **fields: Any) -> Source:
        """Parse a path to which QGIS may have appended "|option:KEY=value" and "|credential:KEY=value"."""
        path, *parts = re.split(r"\|(option|credential):", os.fspath(uri))
        suffixes = list(zip(parts[::2], parts[1::2]))
        options = tuple(setting for prefix, setting in suffixes if prefix == "option")
        credentials = tuple(setting for prefix, setting in suffixes if prefix == "credential")
        return cls(absolute_path(path), open_options=options, credentials=credentials, **fields)

    @property
    def label(self) -> str:
        """The quoted name for messages, without secrets: the layer's name, and the file's where that differs."""
        path = redact(decode_text(self.path))
        file = os.path.basename(path).removesuffix("?***") or path
        name_is_secret = self.name in self.path and self.name not in path  # QGIS names a layer after its URL.
        if name_is_secret or self.name in ("", file, os.path.splitext(file)[0]):
            return f"'{file}'"
        return f"'{redact(self.name)}' ({file})"

    @property
    def title(self) -> str:
        """A short name for the layers and the sheets that are made from it, without secrets."""
        return redact(self.name if self.name and self.name not in self.path else decode_text(self.stem))

    @property
    def path_parts(self) -> list[str]:
        """The names of its folders and its file. A URL's query is no part of them."""
        path = self.path
        if is_remote(path):
            encoded_url = re.search(r"^/vsicurl\?(?:.*&)?url=([^&]+)", path)
            path = unquote((unquote(encoded_url[1]) if encoded_url else path).partition("?")[0])
        return re.split(r"[/\\]", path.rstrip("/\\"))

    @property
    def stem(self) -> str:
        """The file's name, without its extension and without the position that Earth Engine appends to a tile."""
        return re.sub(r"-?\d{10}-\d{10}$", "", os.path.splitext(self.path_parts[-1])[0])

    @cached_property
    def damage_message(self) -> Diagnostic:
        """The problem to report if reading its pixels fails."""
        text = tr("{0} cannot be read completely: it is damaged or incomplete. Copy or download it again.")
        return Diagnostic(text.format(self.label), "damaged-raster")

    def open(self) -> Any:
        """Open a GDAL dataset. One that is georeferenced only by GCPs or RPCs is wrapped in a warped VRT."""
        return self.run_with_access(self._open)

    def run_with_access(self, work: Callable[[], Result], has_remote_parts: bool = False) -> Result:
        """Call `work`, which reads this raster, with the credentials set and with retries if it is remote."""
        with gdal_environment():
            self._set_credentials()
            if has_remote_parts or is_remote(self.path):
                return call_with_retries(work, self.path, self.label)
            return work()

    def _open(self) -> Any:
        """Open the dataset once, without retries."""
        text = tr("{0} cannot be opened as a raster. Check that the file exists, and is complete and readable.")
        problem = Diagnostic(text.format(self.label), "unreadable-raster")
        dataset = open_dataset(self.path, problem, self.open_options, drivers=self.drivers)
        has_geotransform = dataset.GetGeoTransform(can_return_null=True) is not None
        if not has_geotransform and dataset.RasterCount and (dataset.GetGCPProjection() or dataset.GetMetadata("RPC")):
            return _warp_to_map_grid(dataset, problem)
        return dataset

    def _set_credentials(self) -> None:
        """Give GDAL the credentials, for this raster's bucket or server alone."""
        server = re.search(r"/vsi(?!zip|tar|gzip)\w+/(\w+://)?[^/]+/", self.path)
        if not (server and self.credentials):
            return
        if not hasattr(gdal, "SetPathSpecificOption"):
            text = tr("{0} has its own credentials, which need GDAL 3.6. Set them as environment variables instead.")
            raise ChangeMapError(text.format(self.label), "credentials-need-newer-gdal")
        for credential in self.credentials:
            key, _, value = credential.partition("=")
            set_credential(server[0].rstrip("/"), key, value)


def check_dataset(dataset: Any, source: Source) -> None:
    """Reject a web map, a container of subdatasets, complex values and a truncated ENVI file."""
    driver = dataset.GetDriver().ShortName
    if driver in _WEB_MAP_DRIVERS:
        raise web_map_error(source.label)
    if not dataset.RasterCount:
        subdatasets = ", ".join(decode_text(name) for name, _ in dataset.GetSubDatasets()[:5])
        text = tr("{0} has no bands of its own. Choose one of its subdatasets: {1}")
        raise ChangeMapError(text.format(source.label, subdatasets), "subdataset-required")
    first_band = dataset.GetRasterBand(1)
    if gdal.DataTypeIsComplex(first_band.DataType):
        text = tr("{0} contains complex values. Convert it to amplitude or intensity first.")
        raise ChangeMapError(text.format(source.label), "complex-values")
    if driver == "ENVI" and dataset.GetMetadataItem("file_compression", "ENVI") in (None, "0"):
        size = dataset.RasterXSize * dataset.RasterYSize * dataset.RasterCount * numpy_dtype(first_band).itemsize
        if gdal.VSIStatL(dataset.GetFileList()[0]).size < size:  # GDAL would fill the rest with zeros.
            raise ChangeMapError(source.damage_message, source.damage_message.code)


def absolute_path(path: str) -> str:
    """Make the path of an existing file absolute, so that a process with another working folder finds it."""
    return os.path.abspath(path) if os.path.exists(path) else path


def web_map_error(label: str) -> ChangeMapError:
    """Return the error for a layer that has no pixel values to read."""
    text = tr("{0} is a web map or another layer with no file of pixel values. Export it to a GeoTIFF first.")
    return ChangeMapError(text.format(label), "web-map-layer")


def _warp_to_map_grid(dataset: Any, problem: Diagnostic) -> Any:
    """Return a warped VRT of a dataset that has GCPs or RPCs instead of a geotransform."""
    gcps = dataset.GetGCPs()
    crs = decode_text(dataset.GetGCPProjection())
    is_geographic = crs and osr.SpatialReference(crs).IsGeographic()
    if not (is_geographic and _crosses_antimeridian([gcp.GCPX for gcp in gcps])):
        return call_gdal(problem, gdal.Warp, "", dataset, format="VRT", dstAlpha=True)
    # Let the longitudes run on past 180 instead.
    unwrapped = [gdal.GCP(gcp.GCPX % 360, gcp.GCPY, gcp.GCPZ, gcp.GCPPixel, gcp.GCPLine) for gcp in gcps]
    copy = call_gdal(problem, gdal.Translate, "", dataset, format="VRT", GCPs=unwrapped, outputSRS=crs)
    warped = call_gdal(problem, gdal.Warp, "", copy, format="VRT", dstAlpha=True)
    warped.sources = copy, dataset  # They must live as long as the VRT does.
    return warped


def _crosses_antimeridian(longitudes: list[float]) -> bool:
    """Return whether a scene's longitudes jump from 180 to -180 degrees."""
    east = max(longitudes)
    return east - min(longitudes) > 180 and east <= 180 and not any(abs(longitude) < 90 for longitude in longitudes)
