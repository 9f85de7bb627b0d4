"""Rasters and vectors for tests, written and read with GDAL alone."""

import json
import subprocess
import tempfile
import unicodedata
from pathlib import Path

import numpy as np
from osgeo import gdal, gdal_array, osr

ROOT = Path(__file__).parents[1]
TRANSFORM = (500_000, 10, 0, 5_500_000, 0, -10)
EPSG = 32633

_scratch = tempfile.TemporaryDirectory()


def fresh(name="image.tif"):
    return Path(tempfile.mkdtemp(dir=_scratch.name)) / name


def write(
    array, name="image.tif", transform=TRANSFORM, epsg=EPSG, nodata=None, options=("PHOTOMETRIC=MINISBLACK",), edit=None
):
    """`edit` gets the dataset before the pixels are written."""
    array, path = np.asarray(array).reshape(-1, *np.shape(array)[-2:]), fresh(name)
    array = array.astype(np.uint8) if array.dtype == bool else array
    kind = gdal_array.NumericTypeCodeToGDALTypeCode(array.dtype)
    dataset = gdal.GetDriverByName("GTiff").Create(str(path), *array.shape[:0:-1], len(array), kind, list(options))
    if transform:
        dataset.SetGeoTransform(transform)
    if transform and epsg:
        crs = osr.SpatialReference()
        crs.ImportFromEPSG(epsg)
        dataset.SetSpatialRef(crs)
    if edit:
        edit(dataset)
    for number, band in enumerate(array, 1):
        if nodata is not None:  # First, or newer GDALs take a block of zeros for an empty one.
            dataset.GetRasterBand(number).SetNoDataValue(nodata)
        dataset.GetRasterBand(number).WriteArray(band)
    return path


def named(image, names, name="image.tif", **options):
    def describe(dataset):
        for number, text in enumerate(names, 1):
            dataset.GetRasterBand(number).SetDescription(text)

    return write(image, name, edit=describe, **options)


def read(path):
    return gdal.Open(str(path)).ReadAsArray()


def pdf_text(path):
    """Return the text of a PDF file, which must have one page."""
    text = subprocess.run(["pdftotext", "-raw", str(path), "-"], capture_output=True, check=True).stdout.decode()
    assert text.count("\f") == 1
    return " ".join(unicodedata.normalize("NFKC", text).split())


def translated(source, name="image.tif", **options):
    path = fresh(name)
    gdal.Translate(str(path), str(source), **options)
    return path


def warped(source, **options):
    path = fresh()
    gdal.Warp(str(path), str(source), **options)
    return path


def at(row, column, epsg=EPSG):
    """The coordinates of a position on the test grid."""
    source, target = osr.SpatialReference(), osr.SpatialReference()
    source.ImportFromEPSG(EPSG)
    target.ImportFromEPSG(epsg)
    target.SetAxisMappingStrategy(osr.OAMS_TRADITIONAL_GIS_ORDER)
    return osr.CoordinateTransformation(source, target).TransformPoint(*gdal.ApplyGeoTransform(TRANSFORM, column, row))[
        :2
    ]


def polygon(*corners):
    """From (row, column) positions, in longitude and latitude."""
    return {"type": "Polygon", "coordinates": [[at(*corner, 4326) for corner in (*corners, corners[0])]]}


def box(top, left, bottom, right):
    return polygon((top, left), (top, right), (bottom, right), (bottom, left))


def point(row, column):
    return {"type": "Point", "coordinates": at(row + 0.5, column + 0.5, 4326)}


def vector(*features):
    """A GeoJSON file of (geometry, label) pairs."""
    path = fresh("features.geojson")
    entries = [
        {"type": "Feature", "geometry": geometry, "properties": {"label": label}} for geometry, label in features
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": entries}))
    return path


def linked(name="changemap"):
    """A folder in which this checkout goes by `name`."""
    link = fresh(name)
    link.symlink_to(ROOT)
    return link.parent
