"""A NetCDF or HDF file with a variable for each band, as xarray, openEO, AppEEARS, SNAP and NASA write them.

GDAL reads each variable's scale, offset and fill, as the "NetCDF Climate and Forecast (CF) Metadata Conventions" name
them. MODIS follows the "MODIS Surface Reflectance User's Guide".
"""

from __future__ import annotations

import re
from contextlib import closing, suppress
from dataclasses import replace

from ...core.base.messages import ChangeMapError, tr
from ...core.metadata.bands import Band
from ...core.metadata.names import has_word, is_auxiliary, is_identified
from ..reading.gdal_calls import closing_dataset, decode_text
from ..reading.raster import Raster
from ..reading.source import Source
from . import folder
from .folder import RASTER_PATTERN
from .product import BandFile, Product, ProductPackage, file_stem

CONTAINER_PATTERN = r".*\.(nc4?|hdf|he?5)"
_DRIVERS = "netCDF", "HDF4", "HDF4Image", "HDF5", "HDF5Image"
_COORDINATES = r"lat(itude)?|lon(gitude)?|bnds|bounds"


def read(package: ProductPackage) -> Product | None:
    """None for a file with a single variable, which is a plain raster."""
    if not package.selected_file and package.find_all(RASTER_PATTERN):
        return None
    file = package.find_one(CONTAINER_PATTERN)
    if not file:
        return None
    named = list_variables(Source(package.path(file), drivers=() if package.selected_file else _DRIVERS))
    if not named:
        return None
    for band, dates in named.values():
        if dates > 1:
            text = tr(
                "{0} holds {1} dates or layers of '{2}', and an image is one date. Save each date as a file of its "
                "own, or order the bands as GeoTIFFs and give each date a folder."
            )
            raise ChangeMapError(text.format(package.label, dates, band.name), "multi-date-file")
    entries = [BandFile(band, file, subdataset=address) for address, (band, _) in named.items()]
    title = tr("file with a variable for each band")
    product = folder.build_product(package.subset([file]), entries, (file_stem(file), package.label), in_order=True)
    return replace(product, title=title, drivers=_DRIVERS)


def list_variables(file: Source) -> dict[str, tuple[Band, int]]:
    """Those that hold bands, by their addresses, each with its number of layers."""
    with closing_dataset(file.open()) as container:
        addresses = [] if container.RasterCount else [decode_text(address) for address, _ in container.GetSubDatasets()]
    variables = {address: found for address in addresses if (found := _variable(address))}
    named = {address: found for address, found in variables.items() if is_identified(found[0])}
    return variables if all(is_auxiliary(band.name) for band, _ in named.values()) else named


def _variable(address: str) -> tuple[Band, int] | None:
    """Its band, and how many layers it has. None for what is no image."""
    name = re.split("[:/]", address)[-1].strip('"')
    with suppress(ChangeMapError), closing(Raster(Source(address, drivers=_DRIVERS), is_image=False)) as raster:
        if not has_word(name, _COORDINATES) and min(raster.grid.shape) > 2:
            return Band(0, name, wavelength=raster.bands[0].wavelength), len(raster.bands)
    return None
