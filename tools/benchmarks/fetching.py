"""Measures the time and peak memory of fetching a year of images from a stand-in catalogue, beside odc-stac."""

from __future__ import annotations

import argparse
import copy
import datetime
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import large
import numpy as np
from common import Row, markdown, read
from page import Section, parse_arguments
from stac_stand_in import COLLECTION_1, SCL_CLEAR, SCL_CLOUD, Scene, StandIn, serve
from timing import Cost, credit_image, describe_machine, measure, measure_algorithm, read_peer_version

_METHOD = """A year of Sentinel-2 for a square of 10 km: 73 dates in six bands, made by mirroring an image of {pair}.
They come from a stand-in catalogue on the same machine, which adds 100 ms to each request and limits no bandwidth. A
server sends whole blocks of 1024 pixels, so on most real connections the bandwidth sets the time. odc-stac {version}
loads and masks the same pixels, and writes files with the same compression, but starts no QGIS. Each time is the least
of three runs, which for odc-stac have 8, 16 and 24 threads. {machine}"""
_COMMAND = (
    "python3 -m venv peer && peer/bin/pip install odc-stac pystac-client\n"
    'make fetching IMAGE=before.tif OPTIONS="--peer peer/bin/python --write"'
)
_BAND_NAMES = "blue", "green", "red", "nir", "swir16", "swir22"
_DAYS = [datetime.date(2024, 1, 3) + datetime.timedelta(days) for days in range(0, 365, 5)]
_SCENE_SIDE = 3072  # Pixels
_WEST = large.WEST + 5000  # The square lies across the corner of four blocks.
_NORTH = large.NORTH - 5000
_PEER_THREADS = 8, 16, 24
# Does the same job: search, load the bands and the cloud layer, mask, and write a compressed file for each clear date.
_PEER_SCRIPT = """
import sys, dask, odc.stac, pystac_client, rasterio
from odc.geo.geobox import GeoBox
url, folder, threads, west, north, epsg, *bands = sys.argv[1:]
grid = GeoBox.from_bbox((int(west), int(north) - 10_000, int(west) + 10_000, int(north)), f"EPSG:{epsg}", resolution=10)
box = tuple(grid.geographic_extent.boundingbox)
items = pystac_client.Client.open(url).search(collections=["sentinel-2-c1-l2a"], bbox=box, datetime="2024", limit=100)
odc.stac.configure_rio(cloud_defaults=True)
cube = odc.stac.load(items.items(), [*bands, "scl"], geobox=grid, groupby="solar_day", chunks={})

@dask.delayed
def write(index, pixels, clear):
    if clear.any():
        layout = dict(height=1000, width=1000, count=6, dtype="uint16", nodata=0, compress="zstd", zstd_level=1)
        with rasterio.open(f"{folder}/{index}.tif", "w", crs=grid.crs, transform=grid.transform, **layout) as file:
            file.write(pixels * clear)

stack, clear = cube[bands].to_array().data, cube.scl.isin([4, 5, 6]).data
dask.compute([write(index, stack[:, index], clear[index]) for index in range(len(clear))], num_workers=int(threads))
"""


def measure_year(image: Path, peer: str) -> Iterator[Row]:
    """Yield a header, and the costs of both programs in a year without cloud and in one that is half overcast."""
    yield ["Year", "Program", "Time", "Peak memory", "Time over odc-stac's"]
    with serve(_create_scenes(image), block_side=1024, delay_seconds=0.1) as stand_in:
        for name, is_half_overcast in ("no cloud", False), ("every other date overcast", True):
            _list_dates(stand_in, is_half_overcast)
            reference = min(_run_peer(stand_in, peer, threads) for threads in _PEER_THREADS)
            yield [name, "odc-stac", *reference.cells(reference)]
            yield [name, "`fetchseries`", *min(_run_fetchseries(stand_in) for _ in _PEER_THREADS).cells(reference)]


def _create_scenes(image: Path) -> list[Scene]:
    """Return a clear and an overcast scene. An image with under six bands has them repeated."""
    small = read(image)
    padding = [(0, _SCENE_SIDE - length) for length in small.shape[1:]]
    bands = {name: np.pad(small[index % len(small)], padding, "symmetric") for index, name in enumerate(_BAND_NAMES)}
    reflectance = {name: band / np.float32(1e4) for name, band in bands.items()}
    classes = np.full((_SCENE_SIDE, _SCENE_SIDE), SCL_CLEAR, np.uint8)
    time = datetime.datetime(2024, 1, 1, 10)
    clear = Scene(time, reflectance, classes, large.EPSG, (large.WEST, large.NORTH), COLLECTION_1)
    return [clear, replace(clear, classes=np.full_like(classes, SCL_CLOUD))]


def _list_dates(stand_in: StandIn, is_half_overcast: bool) -> None:
    """List one of the two scenes for each date, each time under URLs of its own, which no cache can recognise."""
    items = []
    for index, day in enumerate(_DAYS):
        item = copy.deepcopy(stand_in.items[index % 2 if is_half_overcast else 0])
        name = f"{day}-{is_half_overcast}"
        (stand_in.folder / name).symlink_to(item["id"])
        for asset in item["assets"].values():
            asset["href"] = asset["href"].replace(item["id"], name)
        item["properties"]["datetime"] = f"{day}T10:00:00Z"
        items.append({**item, "id": name})
    stand_in.configure(items=items)


def _run_peer(stand_in: StandIn, peer: str, threads: int) -> Cost:
    with tempfile.TemporaryDirectory() as folder:
        return measure(peer, "-c", _PEER_SCRIPT, stand_in.url, folder, threads, _WEST, _NORTH, large.EPSG, *_BAND_NAMES)


def _run_fetchseries(stand_in: StandIn) -> Cost:
    extent = f"{_WEST},{_WEST + 10_000},{_NORTH - 10_000},{_NORTH} [EPSG:{large.EPSG}]"
    inputs = f"EXTENT={extent}", "FROM=2024-01-01", "TO=2024-12-31", f"CATALOGUE={stand_in.url}"
    with tempfile.TemporaryDirectory() as folder:
        return measure_algorithm("fetchseries", *inputs, f"FOLDER={folder}")


def main() -> None:
    """Print the section, and write it if asked."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("image", type=Path, help="a small image of reflectance times 10000")
    parser.add_argument("--peer", default=sys.executable, help="a Python that has odc-stac and pystac-client")
    arguments = parse_arguments(parser)
    version = read_peer_version(arguments.peer, "odc-stac")
    method = _METHOD.format(pair=credit_image(arguments.image), version=version, machine=describe_machine())
    header, *rows = measure_year(arguments.image, arguments.peer)
    Section("Fetching", method, _COMMAND).publish([markdown(header, rows)], arguments.write)


if __name__ == "__main__":
    main()
