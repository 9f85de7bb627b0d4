"""Reads a NetCDF or HDF file with a variable for each band, as xarray, openEO, AppEEARS, SNAP and NASA write them.

GDAL reads each variable's scale, offset and fill value, as the "NetCDF Climate and Forecast (CF) Metadata Conventions"
name them. MODIS follows the "MODIS Surface Reflectance User's Guide".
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
_COORDINATE_WORDS = r"lat(itude)?|lon(gitude)?|bnds|bounds"


def read(package: ProductPackage) -> Product | None:
    """Read the variables of one date. Return None for a file with a single variable, which is a plain raster."""
    if not package.selected_file and package.find_all(RASTER_PATTERN):
        return None
    file = package.find_one(CONTAINER_PATTERN)
    if not file:
        return None
    variables = list_variables(Source(package.path(file), drivers=() if package.selected_file else _DRIVERS))
    if not variables:
        return None
    for band, layer_count in variables.values():
        if layer_count > 1:
            text = tr(
                "{0} contains {1} dates or layers of '{2}', but an image must be a single date. Save each date as a "
                "file of its own, or order the bands as GeoTIFFs and put each date in a folder."
            )
            raise ChangeMapError(text.format(package.label, layer_count, band.name), "multi-date-file")
    entries = [BandFile(band, file, subdataset=subdataset) for subdataset, (band, _) in variables.items()]
    product = folder.build_product(package.subset([file]), entries, (file_stem(file), package.label), keep_order=True)
    return replace(product, title=tr("NetCDF or HDF file with a variable for each band"), drivers=_DRIVERS)


def list_variables(file: Source) -> dict[str, tuple[Band, int]]:
    """Return the band and the number of layers of each image variable, by its GDAL subdataset name.

    If any spectral variable is identified by its name or wavelength, the unidentified ones are omitted.
    """
    with closing_dataset(file.open()) as container:
        if container.RasterCount:
            return {}
        subdatasets = [decode_text(name) for name, _ in container.GetSubDatasets()]
    variables = {}
    for subdataset in subdatasets:
        if variable := _read_variable(subdataset):
            variables[subdataset] = variable
    identified = {name: (band, count) for name, (band, count) in variables.items() if is_identified(band)}
    return variables if all(is_auxiliary(band.name) for band, _ in identified.values()) else identified


def _read_variable(subdataset: str) -> tuple[Band, int] | None:
    """Return a variable's band and its number of layers, or None if it is not a readable image."""
    name = re.split("[:/]", subdataset)[-1].strip('"')
    with suppress(ChangeMapError), closing(Raster(Source(subdataset, drivers=_DRIVERS), is_image=False)) as raster:
        if not has_word(name, _COORDINATE_WORDS) and min(raster.grid.shape) > 2:
            return Band(0, name, wavelength=raster.bands[0].wavelength), len(raster.bands)
    return None
