"""Large inputs for the speed benchmark, made by mirroring small real images. A file that is there already is kept."""

from __future__ import annotations

import json
import tempfile
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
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
_FIELDS = "name", "kind", "address"
_FIRE_MARGIN = 5  # Pixels around the mapped fire that may be scorched too


@contextmanager
def _staged(path: Path) -> Iterator[Path]:
    """Yield a path to write to, and then rename it to `path`, so that an interrupted run leaves no file to be kept."""
    unfinished = path.with_stem(f"{path.stem}-unfinished")
    unfinished.unlink(missing_ok=True)
    yield unfinished
    unfinished.replace(path)


def mirrored(
    image: Array, side: int, path: Path, names: Sequence[str] = (), metres: int = 10, inset: Array | None = None
) -> Path:
    """Mirror a (bands, rows, columns) image out to a square, and write it as an uncompressed tiled GeoTIFF.

    An `inset` is set into it once, with its upper left corner in the middle.
    """
    if path.exists():
        return path
    kind = gdal_array.NumericTypeCodeToGDALTypeCode(image.dtype)
    crs = osr.SpatialReference()
    crs.ImportFromEPSG(EPSG)
    rows, columns = (np.pad(np.arange(length), (0, side), "symmetric")[:side] for length in image.shape[1:])
    with _staged(path) as unfinished:
        dataset = gdal.GetDriverByName("GTiff").Create(str(unfinished), side, side, len(image), kind, ["TILED=YES"])
        dataset.SetGeoTransform((WEST, metres, 0, NORTH, 0, -metres))
        dataset.SetSpatialRef(crs)
        for number, name in enumerate(names, 1):
            dataset.GetRasterBand(number).SetDescription(name)
        for top in range(0, side, _ROWS_AT_A_TIME):
            dataset.WriteArray(image[:, rows[top : top + _ROWS_AT_A_TIME]][:, :, columns], 0, top)
        if inset is not None:
            dataset.WriteArray(inset, side // 2, side // 2)
        del dataset  # GDAL closes the file then.
    return path


def find_unburnt_square(burnt: Array) -> tuple[slice, slice]:
    """Return the rows and columns of the largest square that keeps clear of the pixels in the mask `burnt`."""
    is_clear = np.pad(~ndimage.binary_dilation(burnt, iterations=_FIRE_MARGIN), 1)
    distances = ndimage.distance_transform_cdt(is_clear, "chessboard")[1:-1, 1:-1]
    row, column = np.unravel_index(distances.argmax(), distances.shape)
    radius = distances.max() - 1
    return slice(row - radius, row + radius + 1), slice(column - radius, column + radius + 1)


def translated(source: Path, path: Path, **options: Any) -> Path:
    """Copy a raster with `gdal.Translate`."""
    if not path.exists():
        with _staged(path) as unfinished:
            gdal.Translate(str(unfinished), str(source), **options)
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


def zones(per_side: int, tile_side: int, path: Path) -> Path:
    """Cover the tile with square zones, each with a wavy outline of 200 vertices."""
    side = 10 * tile_side / per_side
    steps = np.linspace(0, side, 50, endpoint=False)
    edges = [(steps, 0 * steps), (side + 0 * steps, steps), (side - steps, side + 0 * steps), (0 * steps, side - steps)]
    corners = side * np.indices((per_side, per_side)).reshape(2, -1).T
    rings = corners[:, None] + np.hstack(edges).T
    return _write_features(rings + 60 * np.sin(rings[..., ::-1] / 150), ogr.wkbPolygon, path)


def buildings(count: int, tile_side: int, path: Path) -> Path:
    """Scatter L-shaped buildings of 8 to 30 m over the tile, in random order and at random angles."""
    random = np.random.default_rng(0)
    outline = np.array([0, 1, 1 + 0.5j, 0.5 + 0.5j, 0.5 + 1j, 1j])
    sizes = random.uniform(8, 30, (count, 1)) * np.exp(2j * np.pi * random.random((count, 1)))
    rings = np.stack([(sizes * outline).real, (sizes * outline).imag], axis=-1)
    return _write_features(rings + random.uniform(0, 10 * tile_side, (count, 1, 2)), ogr.wkbPolygon, path)


def roads(count: int, tile_side: int, path: Path) -> Path:
    """Scatter random walks of 10 vertices and about 1 km over the tile."""
    random = np.random.default_rng(0)
    walks = random.normal(0, 90, (count, 10, 2)).cumsum(axis=1)
    return _write_features(walks + random.uniform(0, 10 * tile_side, (count, 1, 2)), ogr.wkbLineString, path)


def _write_features(shapes: Iterable[Array], geometry_type: int, path: Path) -> Path:
    """Write rings or lines, as (n, 2) metres east and south of the tile's corner, to a GeoPackage in degrees."""
    if path.exists():
        return path
    own, degrees = osr.SpatialReference(), osr.SpatialReference()
    own.ImportFromEPSG(EPSG)
    degrees.ImportFromEPSG(4326)
    degrees.SetAxisMappingStrategy(osr.OAMS_TRADITIONAL_GIS_ORDER)
    transformation = osr.CoordinateTransformation(own, degrees)
    with _staged(path) as unfinished:
        dataset = ogr.GetDriverByName("GPKG").CreateDataSource(str(unfinished))
        layer = dataset.CreateLayer(path.stem, degrees, geometry_type)
        for name in _FIELDS:
            layer.CreateField(ogr.FieldDefn(name, ogr.OFTString))
        layer.StartTransaction()
        for number, shape in enumerate(shapes):
            geometry = _to_geometry(shape, geometry_type)
            geometry.Transform(transformation)
            feature = ogr.Feature(layer.GetLayerDefn())
            feature.SetGeometry(geometry)
            for name in _FIELDS:
                feature[name] = f"{name} {number}"
            layer.CreateFeature(feature)
        layer.CommitTransaction()
        del layer, dataset  # GDAL closes the file then.
    return path


def _to_geometry(shape: Array, geometry_type: int) -> Any:
    vertices = [f"{WEST + x} {NORTH - y}" for x, y in shape.tolist()]
    line = ", ".join(vertices)
    is_polygon = geometry_type == ogr.wkbPolygon
    return ogr.CreateGeometryFromWkt(f"POLYGON (({line}, {vertices[0]}))" if is_polygon else f"LINESTRING ({line})")


def random_examples(count: int, tile_side: int, path: Path) -> Path:
    """Write points all over a tile, labelled 0 and 1 in turn."""
    coordinates: Array = (WEST, NORTH) + np.random.default_rng(0).uniform(0, 10 * tile_side, (count, 2)) * (1, -1)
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
    step = 10 * gdal.Open(str(tile)).RasterXSize
    for row, column in np.ndindex(2, 5):
        west = 200_000 + column * step
        north = NORTH - row * step
        bounds = [west, north, west + step, north - step]
        part = path.with_suffix(f".{row}-{column}.vrt")
        parts.append(str(translated(tile, part, format="VRT", outputBounds=bounds)))
    gdal.BuildVRT(str(path), parts)
    return path


def sentinel_product(bands: dict[str, Array], unburnt: tuple[slice, slice], side: int, year: int, path: Path) -> Path:
    """Write a zipped Level-2A product with only `PRODUCT_BANDS`: the `unburnt` part mirrored, and the whole image once.

    Its SCL flags a synthetic cloud, away from the fire.
    """
    if path.exists():
        return path
    entries = ["<BOA_QUANTIFICATION_VALUE>10000</BOA_QUANTIFICATION_VALUE>"]
    entries.append(f"<PRODUCT_START_TIME>{year}-07-05T10:00:00Z</PRODUCT_START_TIME>")
    with (
        tempfile.TemporaryDirectory() as scratch,
        _staged(path) as unfinished,
        zipfile.ZipFile(unfinished, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        for code, metres in PRODUCT_BANDS.items():
            step = metres // 10
            name = f"GRANULE/L2A/IMG_DATA/T33UXQ_{code}_{metres}m"
            plain = Path(scratch, f"{code}.tif")
            if code == "SCL":
                mirrored(_draw_cloud(side // step, year)[None], side // step, plain, metres=metres)
            else:
                background, inset = (_coarsen(band, step)[None] for band in (bands[code][unburnt], bands[code]))
                mirrored(background, side // step, plain, metres=metres, inset=inset)
            packed = translated(plain, plain.with_suffix(".jp2"), format="JP2OpenJPEG", creationOptions=_JPEG_2000)
            archive.write(packed, f"{path.stem}.SAFE/{name}.jp2")
            entries.append(f"<IMAGE_FILE>{name}</IMAGE_FILE>")
        archive.writestr(f"{path.stem}.SAFE/MTD_MSIL2A.xml", f"<Product>{''.join(entries)}</Product>")
    return path


def _draw_cloud(side: int, year: int) -> Array:
    """Return an SCL with one cloud in its northern half, in another place in the next year."""
    classes = np.full((side, side), _VEGETATION, np.uint8)
    tenth = side // 10
    classes[tenth : 3 * tenth, year % 2 * 4 * tenth :][:, : 2 * tenth] = _CLOUD
    return classes


def _coarsen(band: Array, step: int) -> Array:
    """Take every `step`th pixel, of an even number of them, so that both pixel sizes repeat alike when mirrored."""
    return band[: band.shape[0] // 2 * 2 : step, : band.shape[1] // 2 * 2 : step]
