"""Publishes scenes in a stand-in catalogue, with items like those of Earth Search or the Planetary Computer."""

from __future__ import annotations

import datetime
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from osgeo import gdal, gdal_array, osr

from changemap.core.base.types import Array

SENTINEL_2 = "sentinel-2-l2a"
COLLECTION_1 = "sentinel-2-c1-l2a"
LANDSAT = "landsat-c2-l2"
SENTINEL_1 = "sentinel-1-rtc"
SCL_NODATA = 0
SCL_CLEAR = 4
SCL_WATER = 6
SCL_CLOUD = 9

_PLANETARY_KEYS = {
    "blue": "B02", "green": "B03", "red": "B04", "nir": "B08", "swir16": "B11", "swir22": "B12", "scl": "SCL",
}  # fmt: skip
_KEYS_OF_20_METRES = "swir16", "swir22", "scl"
_QA_PIXEL_BY_SCL = {SCL_NODATA: 1, SCL_CLEAR: 21824, SCL_WATER: 21952, SCL_CLOUD: 22280}


@dataclass(frozen=True)
class Scene:
    """One scene. `bands` holds reflectance by STAC's common names, or power as "vv" and "vh"."""

    time: datetime.datetime  # In UTC
    bands: Mapping[str, Array]
    classes: Array  # Those of Sentinel-2's scene classification, whatever the sensor
    epsg: int
    corner: tuple[float, float]  # The north-western
    collection: str = SENTINEL_2
    keeps_offset: bool = True  # Whether 1000 is added to Sentinel-2's numbers
    properties: Mapping[str, Any] = field(default_factory=dict)  # These overrule the item's usual ones.

    @property
    def pixel_metres(self) -> int:
        return 30 if self.collection == LANDSAT else 10


class StandIn:
    """A running catalogue. Its assets are in `folder`, in blocks of `block_side` pixels."""

    def __init__(self, process: Any, folder: Path, is_planetary: bool, block_side: int) -> None:
        self.port = int(process.stdout.readline())
        self.origin = f"http://127.0.0.1:{self.port}"
        self.url = self.origin + ("/api/stac/v1" if is_planetary else "/v1")
        self.folder = folder
        self.items: list[dict[str, Any]] = []
        self._input = process.stdin
        self._output = process.stdout
        self._is_planetary = is_planetary
        self._block_side = block_side

    def configure(self, **settings: Any) -> list[dict[str, Any]]:
        """Change the server's settings, and return the requests that it has had since the last call."""
        print(json.dumps(settings), file=self._input, flush=True)
        return list(json.loads(self._output.readline()))

    def publish(self, scenes: Iterable[Scene]) -> None:
        """Write the scenes' assets, and list their items. Each identifier is the date and a serial number."""
        for scene in scenes:
            self.items.append(self._create_item(scene, f"{scene.time:%Y%m%d}_{len(self.items)}"))
        self.configure(items=self.items)

    def _create_item(self, scene: Scene, identifier: str) -> dict[str, Any]:
        properties: dict[str, Any] = {"datetime": f"{scene.time:%Y-%m-%dT%H:%M:%SZ}", "proj:epsg": scene.epsg}
        if scene.collection == SENTINEL_1:
            properties |= {"sat:relative_orbit": 22, "sat:orbit_state": "descending"}
        elif scene.collection != LANDSAT:
            properties |= {"constellation": "sentinel-2", "s2:processing_baseline": "05.11"}
            if scene.collection == SENTINEL_2 and not self._is_planetary:
                properties["earthsearch:boa_offset_applied"] = not scene.keeps_offset
        assets = {}
        for name, numbers, description in _encode(scene):
            is_sentinel_2 = scene.collection in (SENTINEL_2, COLLECTION_1)
            key = _PLANETARY_KEYS[name] if is_sentinel_2 and self._is_planetary else name
            step = 2 if is_sentinel_2 and name in _KEYS_OF_20_METRES else 1
            assets[key] = self._write_asset(f"{identifier}/{name}.tif", numbers[::step, ::step], scene, step)
            if not (is_sentinel_2 and self._is_planetary):
                assets[key]["raster:bands"] = [{"data_type": numbers.dtype.name, **description}]
        ring = _footprint(scene)
        return {
            "type": "Feature",
            "stac_version": "1.0.0",
            "stac_extensions": ["https://stac-extensions.github.io/projection/v1.1.0/schema.json"],
            "id": identifier,
            "collection": scene.collection,
            "geometry": {"type": "Polygon", "coordinates": [ring.tolist()]},
            "bbox": [*ring.min(axis=0), *ring.max(axis=0)],
            "properties": {**properties, **scene.properties},
            "assets": assets,
            "links": [],
        }

    def _write_asset(self, name: str, numbers: Array, scene: Scene, step: int) -> dict[str, Any]:
        size = step * scene.pixel_metres
        west, north = scene.corner
        image = gdal_array.OpenArray(np.ascontiguousarray(numbers))
        image.SetGeoTransform((west, size, 0, north, 0, -size))
        image.SetSpatialRef(_crs(scene.epsg))
        path = self.folder / name
        path.parent.mkdir(exist_ok=True)
        options = ["COMPRESS=DEFLATE", "LEVEL=1", "PREDICTOR=YES", "OVERVIEWS=NONE", f"BLOCKSIZE={self._block_side}"]
        gdal.GetDriverByName("COG").CreateCopy(str(path), image, options=options)
        return {
            "href": f"{self.origin}/{name}",
            "type": "image/tiff; application=geotiff; profile=cloud-optimized",
            "roles": ["data"],
            "proj:shape": numbers.shape,
            "proj:transform": [size, 0, west, 0, -size, north],
        }


@contextmanager
def serve(
    scenes: Iterable[Scene] = (), is_planetary: bool = False, block_side: int = 128, **settings: Any
) -> Iterator[StandIn]:
    """Run a catalogue of some scenes. The settings are those of `stac_server.py`."""
    command = [sys.executable, "-S", str(Path(__file__).with_name("stac_server.py"))]
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    with tempfile.TemporaryDirectory() as folder, process:
        try:
            stand_in = StandIn(process, Path(folder), is_planetary, block_side)
            stand_in.publish(scenes)
            stand_in.configure(folder=folder, needs_tokens=is_planetary, **settings)
            yield stand_in
        finally:
            process.kill()


def _encode(scene: Scene) -> Iterator[tuple[str, Array, dict[str, float]]]:
    """Yield the name of each asset, its stored numbers, and what `raster:bands` says of them."""
    has_data = scene.classes != SCL_NODATA
    for name, values in scene.bands.items():
        if scene.collection == SENTINEL_1:
            yield name, np.where(has_data, values, -32768).astype(np.float32), {"nodata": -32768}
        elif scene.collection == LANDSAT:
            numbers = (np.round((values + 0.2) / 2.75e-5) * has_data).astype(np.uint16)
            yield "nir08" if name == "nir" else name, numbers, {"nodata": 0, "scale": 2.75e-5, "offset": -0.2}
        else:  # Earth Search states the offset even where it has removed it.
            numbers = (np.maximum(np.round(values * 1e4) + 1000 * scene.keeps_offset, 1) * has_data).astype(np.uint16)
            yield name, numbers, {"nodata": 0, "scale": 1e-4, "offset": -0.1}
    if scene.collection == LANDSAT:
        flags = np.select([scene.classes == key for key in _QA_PIXEL_BY_SCL], list(_QA_PIXEL_BY_SCL.values()))
        yield "qa_pixel", flags.astype(np.uint16), {"nodata": 1}
    elif scene.collection != SENTINEL_1:
        yield "scl", scene.classes.astype(np.uint8), {"nodata": 0}


def _footprint(scene: Scene) -> Array:
    """Return the corners of a scene in degrees. Over the antimeridian they run on past 180, as some catalogues' do."""
    height, width = np.multiply(scene.classes.shape, scene.pixel_metres)
    corners = np.add(scene.corner, [(0, 0), (0, -height), (width, -height), (width, 0), (0, 0)])
    transformation = osr.CoordinateTransformation(_crs(scene.epsg), _crs(4326))
    longitudes, latitudes, _ = np.transpose(transformation.TransformPoints(corners.tolist()))
    return np.column_stack([np.degrees(np.unwrap(np.radians(longitudes))), latitudes])


def _crs(epsg: int) -> Any:
    crs = osr.SpatialReference()
    crs.ImportFromEPSG(epsg)
    crs.SetAxisMappingStrategy(osr.OAMS_TRADITIONAL_GIS_ORDER)
    return crs
