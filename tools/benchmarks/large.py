"""Large inputs for the speed benchmark, made by mirroring small real images. A file that is there already is kept."""

from __future__ import annotations

import json
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from osgeo import gdal, gdal_array, ogr, osr
from scipy import ndimage

from changemap.core.base.types import Array

TILE_SIDE = 10980  # Of Sentinel-2, in pixels of 10 m
WEST = 600_000
NORTH = 5_500_000
EPSG = 32633
PRODUCT_BANDS = {"B04": 10, "B08": 10, "B12": 20, "SCL": 20}  # What `burn` reads, and its pixel size in metres
# As ESA writes its bands: lossless, in tiles of 1024 pixels
_JPEG_2000 = ["REVERSIBLE=YES", "QUALITY=100", "BLOCKXSIZE=1024", "BLOCKYSIZE=1024", "RESOLUTIONS=5"]
_ROWS_AT_A_TIME = 256
_VEGETATION = 4  # Classes of SCL
_CLOUD = 9


def mirrored(image: Array, side: int, path: Path, names: Sequence[str] = (), metres: int = 10) -> Path:
    """Mirror a (bands, rows, columns) image out to a square, and write it as an uncompressed tiled GeoTIFF."""
    if path.exists():
        return path
    kind = gdal_array.NumericTypeCodeToGDALTypeCode(image.dtype)
    dataset = gdal.GetDriverByName("GTiff").Create(str(path), side, side, len(image), kind, ["TILED=YES"])
    dataset.SetGeoTransform((WEST, metres, 0, NORTH, 0, -metres))
    crs = osr.SpatialReference()
    crs.ImportFromEPSG(EPSG)
    dataset.SetSpatialRef(crs)
    for number, name in enumerate(names, 1):
        dataset.GetRasterBand(number).SetDescription(name)
    rows, columns = (np.pad(np.arange(length), (0, side - length), "symmetric") for length in image.shape[1:])
    for top in range(0, side, _ROWS_AT_A_TIME):
        dataset.WriteArray(image[:, rows[top : top + _ROWS_AT_A_TIME]][:, :, columns], 0, top)
    return path


def translated(source: Path, path: Path, **options: Any) -> Path:
    """Copy a raster with `gdal.Translate`."""
    if not path.exists():
        gdal.Translate(str(path), str(source), **options)
    return path


def bent(source: Path, path: Path, pixels: float = 4) -> Path:
    """Write a copy of an image that is warped by up to so many pixels, in two sine waves along each axis."""
    if not path.exists():
        image = gdal.Open(str(source)).ReadAsArray()
        coordinates = np.indices(image.shape[1:], np.float32)
        coordinates += pixels * np.sin(4 * np.pi * coordinates[::-1] / image.shape[1])
        moved = np.stack([ndimage.map_coordinates(band, coordinates, order=1, mode="mirror") for band in image])
        mirrored(moved, image.shape[1], path)
    return path


def synthetic_radar(image: Array) -> Array:
    """Return one band of amplitude that follows an optical image's last band, with the speckle of four looks."""
    speckle = np.random.default_rng(0).gamma(4, 1 / 4, image.shape[1:])
    return np.sqrt(image[-1:] * speckle).astype(np.float32)


def zones(per_side: int, path: Path) -> Path:
    """Cover the tile with square zones, each with a wavy outline of 200 vertices."""
    side = 10 * TILE_SIDE / per_side
    steps = np.linspace(0, side, 50, endpoint=False)
    edges = [(steps, 0 * steps), (side + 0 * steps, steps), (side - steps, side + 0 * steps), (0 * steps, side - steps)]
    corners = side * np.indices((per_side, per_side)).reshape(2, -1).T
    rings = corners[:, None] + np.hstack(edges).T
    return _write_features(rings + 60 * np.sin(rings[..., ::-1] / 150), ogr.wkbPolygon, path)


def buildings(count: int, path: Path) -> Path:
    """Scatter L-shaped buildings of 8 to 30 m over the tile, in random order and at random angles."""
    random = np.random.default_rng(0)
    outline = np.array([0, 1, 1 + 0.5j, 0.5 + 0.5j, 0.5 + 1j, 1j])
    sizes = random.uniform(8, 30, (count, 1)) * np.exp(2j * np.pi * random.random((count, 1)))
    rings = np.stack([(sizes * outline).real, (sizes * outline).imag], axis=-1)
    return _write_features(rings + random.uniform(0, 10 * TILE_SIDE, (count, 1, 2)), ogr.wkbPolygon, path)


def roads(count: int, path: Path) -> Path:
    """Scatter random walks of 10 vertices and about 1 km over the tile."""
    random = np.random.default_rng(0)
    walks = random.normal(0, 90, (count, 10, 2)).cumsum(axis=1)
    return _write_features(walks + random.uniform(0, 10 * TILE_SIDE, (count, 1, 2)), ogr.wkbLineString, path)


def _write_features(shapes: Iterable[Array], geometry_type: int, path: Path) -> Path:
    """Write rings or lines, as (n, 2) metres east and south of the tile's corner, to a GeoPackage in degrees."""
    if path.exists():
        return path
    own, degrees = osr.SpatialReference(), osr.SpatialReference()
    own.ImportFromEPSG(EPSG)
    degrees.ImportFromEPSG(4326)
    degrees.SetAxisMappingStrategy(osr.OAMS_TRADITIONAL_GIS_ORDER)
    transformation = osr.CoordinateTransformation(own, degrees)
    dataset = ogr.GetDriverByName("GPKG").CreateDataSource(str(path))
    layer = dataset.CreateLayer(path.stem, degrees, geometry_type)
    for name in "name", "kind", "address":
        layer.CreateField(ogr.FieldDefn(name, ogr.OFTString))
    layer.StartTransaction()
    for number, shape in enumerate(shapes):
        vertices = [f"{WEST + x} {NORTH - y}" for x, y in shape.tolist()]
        line = ", ".join(vertices)
        wkt = f"POLYGON (({line}, {vertices[0]}))" if geometry_type == ogr.wkbPolygon else f"LINESTRING ({line})"
        geometry = ogr.CreateGeometryFromWkt(wkt)
        geometry.Transform(transformation)
        feature = ogr.Feature(layer.GetLayerDefn())
        feature.SetGeometry(geometry)
        for name in "name", "kind", "address":
            feature[name] = f"{name} {number}"
        layer.CreateFeature(feature)
    layer.CommitTransaction()
    return path


def random_examples(count: int, path: Path) -> Path:
    """Points all over a tile, labelled 0 and 1 in turn."""
    coordinates: Array = (WEST, NORTH) + np.random.default_rng(0).uniform(0, 10 * TILE_SIDE, (count, 2)) * (1, -1)
    features = [
        {"type": "Feature", "properties": {"label": number % 2}, "geometry": {"type": "Point", "coordinates": place}}
        for number, place in enumerate(coordinates.tolist())
    ]
    crs = {"type": "name", "properties": {"name": f"EPSG:{EPSG}"}}
    path.write_text(json.dumps({"type": "FeatureCollection", "crs": crs, "features": features}), "utf-8")
    return path


def mosaic(tile: Path, path: Path) -> Path:
    """Write a VRT of two rows of five copies of a tile."""
    parts = []
    step = 10 * TILE_SIDE
    for row, column in np.ndindex(2, 5):
        west = 200_000 + column * step
        north = NORTH - row * step
        bounds = [west, north, west + step, north - step]
        part = path.with_suffix(f".{row}-{column}.vrt")
        parts.append(str(translated(tile, part, format="VRT", outputBounds=bounds)))
    gdal.BuildVRT(str(path), parts)
    return path


def sentinel_product(bands: dict[str, Array], year: int, path: Path) -> Path:
    """Write a zipped Level-2A product of full size with only `PRODUCT_BANDS`. Its SCL flags a synthetic cloud."""
    if path.exists():
        return path
    classes = np.full((TILE_SIDE // 10,) * 2, _VEGETATION, np.uint8)
    classes[100:300, year % 2 * 400 :][:, :250] = _CLOUD
    entries = ["<BOA_QUANTIFICATION_VALUE>10000</BOA_QUANTIFICATION_VALUE>"]
    entries.append(f"<PRODUCT_START_TIME>{year}-07-05T10:00:00Z</PRODUCT_START_TIME>")
    plain = path.with_suffix(".tif")
    packed = path.with_suffix(".jp2")
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for code, metres in PRODUCT_BANDS.items():
            step = metres // 10
            name = f"GRANULE/L2A/IMG_DATA/T33UXQ_{code}_{metres}m"
            # A band is mirrored after an even number of pixels, so that both pixel sizes repeat alike.
            band = classes if code == "SCL" else _even_sides(bands[code])[::step, ::step]
            mirrored(band[None], TILE_SIDE // step, plain, metres=metres)
            translated(plain, packed, format="JP2OpenJPEG", creationOptions=_JPEG_2000)
            archive.write(packed, f"{path.stem}.SAFE/{name}.jp2")
            entries.append(f"<IMAGE_FILE>{name}</IMAGE_FILE>")
            plain.unlink()
            packed.unlink()
        archive.writestr(f"{path.stem}.SAFE/MTD_MSIL2A.xml", f"<Product>{''.join(entries)}</Product>")
    return path


def _even_sides(band: Array) -> Array:
    return band[: band.shape[0] // 2 * 2, : band.shape[1] // 2 * 2]
