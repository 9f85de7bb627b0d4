"""Time and peak memory of whole qgis_process runs, on large scenes made by mirroring a small pair.

These parts take any multispectral pair:
  tile       the main detectors on 10980 x 10980 x 4 bands, beside Orfeo Toolbox's MAD (if installed)
  tools      the steps around the detectors, on that tile
  refine     correcting that tile's map from 200 examples, beside making it
  mosaic     a 1.2-gigapixel VRT
  bands      200 bands
  formats    12 megapixels stored in ways that are slow to read
  detectors  every general detector on 12 megapixels
  placement  30 megapixels with the later image bent, or as synthetic radar
These take a pair of a fire, with Sentinel-2's band names and reflectance times 10000:
  events     the event detectors beside `auto`, on 30 megapixels
  results    zones, buildings, roads and a map sheet on a full tile, beside mapping its fire
  products   two zipped Sentinel-2 products of full size to a burn map, beside decoding their bands
"""

from __future__ import annotations

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import large
import numpy as np
from common import GENERAL, MAIN, markdown, read
from osgeo import gdal

PARTS = (
    "tile",
    "tools",
    "refine",
    "mosaic",
    "bands",
    "formats",
    "detectors",
    "placement",
    "events",
    "results",
    "products",
)
SIDE_OF_12_MPX = 3472
SIDE_OF_30_MPX = 5490
PEER = "otbcli_MultivariateAlterationDetector"
# GDAL decodes the blocks of one request to a JPEG 2000 file on all cores. Reading from within the zip would be slower.
DECODER = """
import sys, tempfile, zipfile
from osgeo import gdal
for archive in map(zipfile.ZipFile, sys.argv[1:]):
    for name in (name for name in archive.namelist() if name.endswith(".jp2")):
        with tempfile.TemporaryDirectory() as folder:
            dataset = gdal.Open(archive.extract(name, folder))
            for top in range(0, dataset.RasterYSize, 2048):
                dataset.ReadRaster(0, top, dataset.RasterXSize, min(2048, dataset.RasterYSize - top))
                dataset.FlushCache()
"""
# A fresh process starts each command, so that this one's memory is not counted.
STARTER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
FORMATS: dict[str, dict[str, Any]] = {
    "tiled": {"creationOptions": ["TILED=YES"]},
    "striped": {},
    "striped, DEFLATE": {"creationOptions": ["COMPRESS=DEFLATE", "PREDICTOR=2"]},
    "tiled, DEFLATE": {"creationOptions": ["COMPRESS=DEFLATE", "PREDICTOR=2", "TILED=YES"]},
    "JPEG 2000": {"format": "JP2OpenJPEG", "creationOptions": ["REVERSIBLE=YES", "QUALITY=100"]},
}
Row = list[str]


class Cost(NamedTuple):
    """The wall time and the peak memory of one run."""

    seconds: float
    megabytes: float

    def cells(self, beside: Cost | None = None) -> Row:
        """Format the cost for a table, with its time as a ratio to that of `beside`."""
        ratio = [f"{self.seconds / beside.seconds:.2f}"] if beside else []
        return [f"{self.seconds:.1f} s", f"{self.megabytes:.0f} MB", *ratio]


def measure(*command: Any) -> Cost:
    """Run a command, and measure its cost."""
    start = time.perf_counter()
    done = subprocess.run([sys.executable, "-Sc", STARTER, *map(str, command)], capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return Cost(time.perf_counter() - start, int(done.stdout) / 1024)


class Bench:
    """Runs the parts of the benchmark. Each is a method that yields a table, its header first."""

    def __init__(self, images: Sequence[Path], bands: Sequence[int], folder: Path) -> None:
        self.images = images
        self.folder = folder
        self.small = [read(path)[np.subtract(bands, 1)].astype(np.uint16) for path in images]

    def grown(self, side: int, small: Sequence[Any] = (), names: Sequence[str] = ()) -> list[Path]:
        """Mirror the pair, or other `small` images, out to `side` pixels, and return the paths."""
        return [
            large.mirrored(image, side, self.folder / f"{side}-{len(image)}-{date}.tif", names)
            for date, image in enumerate(small or self.small)
        ]

    def run(self, algorithm: str, pair: Sequence[Path] = (), **parameters: Any) -> Cost:
        """Measure one algorithm in qgis_process."""
        parameters = {**dict(zip(("BEFORE", "AFTER"), pair)), "OUTPUT": self.folder / "change.tif", **parameters}
        words = (f"{name}={value}" for name, value in parameters.items())
        return measure(os.environ["QGIS_PROCESS"], "run", f"changemap:{algorithm}", "--", *words)

    def tile(self) -> Iterator[Row]:
        """Measure the main detectors on a full tile."""
        yield ["", "Time", "Peak memory", "Time over Orfeo's"]
        pair = self.grown(large.TILE_SIDE)
        peer = None
        if shutil.which(PEER):
            peer = measure(PEER, "-in1", pair[0], "-in2", pair[1], "-out", self.folder / "mad.tif", "float")
            yield ["Orfeo Toolbox MAD", *peer.cells(peer)]
        for name in MAIN:
            yield [f"`{name}`", *self.run(name, pair).cells(peer)]

    def tools(self) -> Iterator[Row]:
        """Measure the steps around the detectors."""
        yield ["", "Time", "Peak memory"]
        pair = self.grown(large.TILE_SIDE)
        change, score, other = (self.folder / name for name in ("change.tif", "score.tif", "other.tif"))
        extras = {"SCORE": score, "REPORT": self.folder / "report.html", "MIN_SIZE": 10}
        yield ["`auto` with `SCORE`, `REPORT` and `MIN_SIZE=10`", *self.run("auto", pair, **extras).cells()]
        polygons = self.folder / "patches.gpkg"
        cost = self.run("polygons", INPUT=change, SCORE=score, OUTPUT=polygons)
        patches = gdal.OpenEx(str(polygons))
        yield [f"`polygons` of that map ({patches.GetLayer(0).GetFeatureCount():,} patches)", *cost.cells()]
        yield ["`changetypes`", *self.run("changetypes", pair, CHANGE=change, OUTPUT=other).cells()]
        yield ["`samplepoints`", *self.run("samplepoints", INPUT=change, OUTPUT=self.folder / "points.gpkg").cells()]
        yield ["`accuracy` against a raster", *self.run("accuracy", INPUT=change, REFERENCE=change).cells()]

    def refine(self) -> Iterator[Row]:
        """Measure `refine` with and without band names."""
        yield ["", "Time", "Peak memory", "Time over `auto`'s"]
        examples = large.random_examples(200, self.folder / "examples.geojson")
        yield from self._refine(self.grown(large.TILE_SIDE), examples, "")
        names = ["B04", "B03", "B02", "B08"]  # With these, `auto` also looks for a fire or a flood.
        paths = (self.folder / f"named-{date}.tif" for date in (0, 1))
        named = [large.mirrored(image, large.TILE_SIDE, path, names) for image, path in zip(self.small, paths)]
        yield from self._refine(named, examples, ", named bands")

    def _refine(self, pair: Sequence[Path], examples: Path, case: str) -> Iterator[Row]:
        """Measure `refine` beside `auto`, with and without a score."""
        change, score, other = (self.folder / name for name in ("change.tif", "score.tif", "other.tif"))
        plain = self.run("auto", pair)
        scored = self.run("auto", pair, SCORE=score)
        common = {"INPUT": change, "EXAMPLES": examples, "OUTPUT": other}
        yield [f"`auto`{case}", *plain.cells(plain)]
        yield ["`refine` of its map", *self.run("refine", pair, **common).cells(plain)]
        yield ["`refine` of its map and score", *self.run("refine", pair, SCORE=score, **common).cells(plain)]
        yield ["`auto` with `SCORE`", *scored.cells(plain)]

    def mosaic(self) -> Iterator[Row]:
        """Measure `auto` on a mosaic of ten tiles."""
        yield ["", "Time", "Peak memory"]
        pair = [large.mosaic(tile, tile.with_suffix(".vrt")) for tile in self.grown(large.TILE_SIDE)]
        yield ["`auto` on a VRT of ten tiles (1.2 gigapixels)", *self.run("auto", pair).cells()]

    def bands(self) -> Iterator[Row]:
        """Measure two detectors on hyperspectral images."""
        yield ["200 bands, 4 megapixels", "Time", "Peak memory"]
        mixing = np.random.default_rng(0).dirichlet([0.5] * len(self.small[0]), 200)
        pair = self.grown(2048, [np.tensordot(mixing, image, 1).astype(image.dtype) for image in self.small])
        for name in ("auto", "pcakmeans"):
            yield [f"`{name}`", *self.run(name, pair).cells()]

    def formats(self) -> Iterator[Row]:
        """Measure how much slow storage formats cost."""
        yield ["Stored as", "`pcakmeans`", "Peak memory"]
        plain = self.grown(SIDE_OF_12_MPX)
        for number, (name, options) in enumerate(FORMATS.items()):
            ending = f".{number}.{'jp2' if 'format' in options else 'tif'}"
            pair = [large.translated(path, path.with_suffix(ending), **options) for path in plain]
            yield [name, *self.run("pcakmeans", pair).cells()]
        other = self.folder / "next-zone.tif"
        gdal.Warp(str(other), str(plain[1]), dstSRS=f"EPSG:{large.EPSG + 1}", dstNodata=0)
        yield ["later image in the next UTM zone", *self.run("pcakmeans", [plain[0], other]).cells()]

    def detectors(self) -> Iterator[Row]:
        """Measure every general detector."""
        yield ["Detector", "Time", "Peak memory"]
        for name in GENERAL:
            yield [f"`{name}`", *self.run(name, self.grown(SIDE_OF_12_MPX)).cells()]

    def placement(self) -> Iterator[Row]:
        """Measure `auto` on a warped pair, and on an optical and a radar image."""
        yield ["`auto`, where the later image is", "Time", "Peak memory", "Time over the first"]
        before, after = self.grown(SIDE_OF_30_MPX)
        radar = large.mirrored(large.synthetic_radar(self.small[1]), SIDE_OF_30_MPX, self.folder / "radar.tif", ["VV"])
        plain = self.run("auto", [before, after])
        yield ["in place", *plain.cells(plain)]
        for name, later in (("bent by 4 pixels", large.bent(after, self.folder / "bent.tif")), ("radar", radar)):
            yield [name, *self.run("auto", [before, later]).cells(plain)]

    def events(self) -> Iterator[Row]:
        """Measure the event detectors beside `auto`."""
        yield ["Detector", "Time", "Peak memory", "Time over `auto`'s"]
        dates = [self._named_bands(path) for path in self.images]
        pair = self.grown(SIDE_OF_30_MPX, [np.stack(list(date.values())) for date in dates], list(dates[0]))
        auto = self.run("auto", pair)
        yield ["`auto`", *auto.cells(auto)]
        for name in ("burn", "flood", "vegetationloss"):
            yield [f"`{name}`", *self.run(name, pair).cells(auto)]

    def results(self) -> Iterator[Row]:
        """Measure the tools that summarise a map, beside the detection that made it."""
        yield ["", "Time", "Peak memory", "Time over `burn`'s"]
        dates = [self._named_bands(path) for path in self.images]
        names = ["B04", "B08", "B12"]
        pair = self.grown(large.TILE_SIDE, [np.stack([date[name] for name in names]) for date in dates], names)
        severity = self.folder / "severity.tif"
        self.run("burn", pair, SEVERITY=severity)
        burn = self.run("burn", pair)
        yield ["`burn`", *burn.cells(burn)]
        zones = large.zones(100, self.folder / "zones.gpkg")
        buildings = large.buildings(500_000, self.folder / "buildings.gpkg")
        roads = large.roads(100_000, self.folder / "roads.gpkg")
        for title, algorithm, inputs, name in (
            ("`zonalsummary` of its severity in 10,000 zones", "zonalsummary", {"ZONES": zones}, "table.gpkg"),
            ("`exposure` of 500,000 buildings", "exposure", {"FEATURES": buildings}, "hit.gpkg"),
            ("`exposure` of 100,000 roads", "exposure", {"FEATURES": roads}, "hit.gpkg"),
            ("`mapsheet` with those zones", "mapsheet", {"ZONES": zones}, "sheet.pdf"),
        ):
            output = self.folder / name
            output.unlink(missing_ok=True)
            yield [title, *self.run(algorithm, (), INPUT=severity, **inputs, OUTPUT=output).cells(burn)]

    def products(self) -> Iterator[Row]:
        """Measure `burn` on two zipped products beside decoding them."""
        yield ["", "Time", "Peak memory", "Time over decoding"]
        pair = [
            large.sentinel_product(self._named_bands(path), year, self.folder / f"S2A_MSIL2A_{year}0705.zip")
            for year, path in enumerate(self.images, 2020)
        ]
        decoding = measure(sys.executable, "-c", DECODER, *pair)
        yield ["Unzipping and decoding the same bands once, on all cores", *decoding.cells(decoding)]
        yield ["`burn`", *self.run("burn", pair).cells(decoding)]
        for kilometres in (40, 10):
            west = large.WEST + 35_000
            north = large.NORTH - 35_000
            side = 1000 * kilometres
            cost = self.run("burn", pair, EXTENT=f"{west},{west + side},{north - side},{north} [EPSG:{large.EPSG}]")
            yield [f"`burn` in an `EXTENT` of {kilometres} by {kilometres} km", *cost.cells(decoding)]

    @staticmethod
    def _named_bands(path: Path) -> dict[str, Any]:
        """Read the bands by names such as B04, with values from 1, as 0 would be NoData."""
        dataset = gdal.Open(str(path))
        bands = (dataset.GetRasterBand(number + 1) for number in range(dataset.RasterCount))
        return {f"B{band.GetDescription()[1:]:0>2}": band.ReadAsArray().clip(1).astype(np.uint16) for band in bands}


def main() -> None:
    """Print a table for each part on the command line."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("images", type=Path, nargs=2, help="a pair on one grid")
    parser.add_argument("--bands", type=int, nargs=4, default=[1, 2, 3, 4], help="red, green, blue, near infrared")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=["tile"])
    parser.add_argument("--keep", type=Path, help="a folder that keeps this pair's large inputs for the next run")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(arguments.images, arguments.bands, (arguments.keep or Path(scratch)).absolute())
        bench.folder.mkdir(parents=True, exist_ok=True)
        for part in arguments.parts:
            header, *rows = getattr(bench, part)()
            print(markdown(header, rows), flush=True)


if __name__ == "__main__":
    main()
