"""Measures the time and peak memory of whole qgis_process runs, on large scenes made by mirroring a small pair.

The pair shows a fire, and has Sentinel-2's bands B2, B3, B4, B8 and B12 by name, as reflectance times 10000.

These parts have a section in docs/benchmarks.md:
  tile       the main detectors on a full tile, beside Orfeo Toolbox's MAD
  sparse     the event detectors and `auto` beside `pcakmeans`, on a full tile with one small fire
  products   two zipped Sentinel-2 products with one small fire to a burn map, beside decoding their bands
  results    zones, buildings, roads and a map sheet on a full tile, beside mapping its fires
These only print:
  tools      the steps around the detectors, on a full tile
  refine     correcting that tile's map from 200 examples, beside making it
  mosaic     a VRT of ten tiles
  bands      200 bands
  formats    a tenth of a tile, stored in ways that are slow to read
  detectors  every general detector on a tenth of a tile
  placement  a quarter of a tile with the later image warped, or as synthetic radar
"""

from __future__ import annotations

import argparse
import hashlib
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import large
import numpy as np
from common import GENERAL, MAIN, Row, markdown
from osgeo import gdal
from page import Section, parse_arguments
from timing import Cost, credit_image, describe_machine, measure, measure_algorithm

import changemap
from changemap.core.base.types import CHANGED, Array

# The title and the method of each part that has a section
METHODS = {
    "tile": (
        "A full tile",
        """Two GeoTIFFs of {side} by {side} pixels and four unnamed bands, made by mirroring {pair}, so there is change
        all over them. The multivariate alteration detector (MAD) of Orfeo Toolbox gives no thresholded map. Each
        program runs once.""",
    ),
    "sparse": (
        "One small event",
        """Two GeoTIFFs of {side} by {side} pixels and five named bands, which are unchanged but for one fire. An
        unburnt part of {pair} is mirrored over them, and the whole pair is set in once. There is no flood to find. Each
        time is the least of {rounds} runs, taken in turns.""",
    ),
    "products": (
        "Zipped products",
        """Two synthetic Sentinel-2 Level-2A products of {side} by {side} pixels, with lossless JPEG 2000 bands and a
        cloud in each. An unburnt part of {pair} is mirrored over them, and the whole pair is set in once. Each program
        runs once.""",
    ),
    "results": (
        "Tables and map sheets",
        """The burn severity of {side} by {side} pixels, made by mirroring {pair}, so there are fires all over it. The
        features are synthetic, and in longitude and latitude. Each zone has 200 vertices, and the buildings and roads
        are in random order. Each tool runs once.""",
    ),
}
PARTS = *METHODS, "tools", "refine", "mosaic", "bands", "formats", "detectors", "placement"
PEER = "otbcli_MultivariateAlterationDetector"
FOUR_BANDS = "B04", "B03", "B02", "B08"  # Red, green, blue and near infrared
FIVE_BANDS = "B02", "B03", "B04", "B08", "B12"
CLASS_OUTPUTS = {"burn": ["SEVERITY"], "flood": ["CLASSES"], "vegetationloss": [], "auto": []}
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
FORMATS: dict[str, dict[str, Any]] = {
    "tiled": {"creationOptions": ["TILED=YES"]},
    "striped": {},
    "striped, DEFLATE": {"creationOptions": ["COMPRESS=DEFLATE", "PREDICTOR=2"]},
    "tiled, DEFLATE": {"creationOptions": ["COMPRESS=DEFLATE", "PREDICTOR=2", "TILED=YES"]},
    "JPEG 2000": {"format": "JP2OpenJPEG", "creationOptions": ["REVERSIBLE=YES", "QUALITY=100"]},
}


def read_named_bands(path: Path) -> dict[str, Array]:
    """Read the bands by names such as B04, with values from 1, as 0 would be NoData."""
    dataset = gdal.Open(str(path))
    bands = (dataset.GetRasterBand(number + 1) for number in range(dataset.RasterCount))
    return {f"B{band.GetDescription()[1:]:0>2}": band.ReadAsArray().clip(1).astype(np.uint16) for band in bands}


class Bench:
    """Runs the parts of the benchmark. Each is a method that yields a table, its header first."""

    def __init__(self, images: Sequence[Path], side: int, rounds: int, folder: Path) -> None:
        self.dates = [read_named_bands(path) for path in images]
        self.side = side
        self.rounds = rounds
        # Scenes that were kept from another pair or size must not be taken for these.
        digest = hashlib.sha256(b"".join(path.read_bytes() for path in images)).hexdigest()
        self.folder = folder / f"{digest[:8]}-{side}"
        self.folder.mkdir(parents=True, exist_ok=True)

    def select(self, names: Sequence[str]) -> list[Array]:
        """Return these bands of both small images."""
        return [np.stack([date[name] for name in names]) for date in self.dates]

    def grown(self, fraction: float = 1, names: Sequence[str] = ()) -> list[Path]:
        """Mirror the pair out to a fraction of a tile's area. Without `names` it has four bands, which are unnamed."""
        side = round(self.side * fraction**0.5)
        return [
            large.mirrored(image, side, self.folder / f"{side}-{''.join(names)}-{date}.tif", names)
            for date, image in enumerate(self.select(names or FOUR_BANDS))
        ]

    def find_unburnt(self) -> tuple[slice, slice]:
        """Return a part of the small pair in which `burn` finds no fire."""
        before, after = self.select(FIVE_BANDS)
        result = changemap.detect(before, after, changemap.Burn(), band_names=FIVE_BANDS)
        return large.find_unburnt_square(result.change == CHANGED)

    def write_sparse_pair(self) -> list[Path]:
        """Write a tile that is unchanged but for one fire."""
        rows, columns = self.find_unburnt()
        paths = (self.folder / f"sparse-{date}.tif" for date in (0, 1))
        return [
            large.mirrored(image[:, rows, columns], self.side, path, FIVE_BANDS, inset=image)
            for image, path in zip(self.select(FIVE_BANDS), paths)
        ]

    def write_products(self) -> list[Path]:
        """Write two zipped products that are unchanged but for one fire."""
        unburnt = self.find_unburnt()
        return [
            large.sentinel_product(bands, unburnt, self.side, year, self.folder / f"S2A_MSIL2A_{year}0705.zip")
            for year, bands in enumerate(self.dates, 2020)
        ]

    def run(self, algorithm: str, pair: Sequence[Path] = (), **parameters: Any) -> Cost:
        """Measure one algorithm in qgis_process."""
        parameters = {**dict(zip(("BEFORE", "AFTER"), pair)), "OUTPUT": self.folder / "change.tif", **parameters}
        return measure_algorithm(algorithm, *(f"{name}={value}" for name, value in parameters.items()))

    def tile(self) -> Iterator[Row]:
        """Measure the main detectors on a full tile."""
        yield ["", "Time", "Peak memory", "Time over Orfeo's"]
        pair = self.grown()
        peer = measure(PEER, "-in1", pair[0], "-in2", pair[1], "-out", self.folder / "mad.tif", "float")
        (self.folder / "mad.tif").unlink()
        version = subprocess.run([PEER, "-version"], capture_output=True, text=True).stderr.split()[-1]
        yield [f"MAD of Orfeo Toolbox {version}", *peer.cells(peer)]
        for name in MAIN:
            yield [f"`{name}`", *self.run(name, pair).cells(peer)]

    def sparse(self) -> Iterator[Row]:
        """Measure the event detectors and `auto` beside `pcakmeans`, on a tile with one small fire."""
        yield ["", "Time", "Peak memory", "Time over `pcakmeans`'s"]
        pair = self.write_sparse_pair()
        runs: dict[str, tuple[str, dict[str, Path]]] = {"`pcakmeans`": ("pcakmeans", {})}
        for name, classes in CLASS_OUTPUTS.items():
            outputs = {**dict.fromkeys(classes, self.folder / "classes.tif"), "REPORT": self.folder / "report.html"}
            runs[f"`{name}`"] = name, {}
            runs[f"`{name}` with `{'` and `'.join(outputs)}`"] = name, outputs
        # In turns, so that a busy spell of the machine does not fall on all runs of one detector
        rounds = [[self.run(name, pair, **outputs) for name, outputs in runs.values()] for _ in range(self.rounds)]
        least = [min(costs) for costs in zip(*rounds)]
        for title, cost in zip(runs, least):
            yield [title, *cost.cells(least[0])]

    def products(self) -> Iterator[Row]:
        """Measure `burn` on two zipped products beside decoding them."""
        yield ["", "Time", "Peak memory", "Time over decoding"]
        pair = self.write_products()
        decoding = measure(sys.executable, "-c", DECODER, *pair)
        yield ["Unzipping and decoding the same bands once, on all cores", *decoding.cells(decoding)]
        yield ["`burn`", *self.run("burn", pair).cells(decoding)]
        west = large.WEST + 5 * self.side - 3000
        north = large.NORTH - 5 * self.side + 3000
        cost = self.run("burn", pair, EXTENT=f"{west},{west + 10_000},{north - 10_000},{north} [EPSG:{large.EPSG}]")
        yield ["`burn` in an `EXTENT` of 10 by 10 km around the fire", *cost.cells(decoding)]

    def results(self) -> Iterator[Row]:
        """Measure the tools that summarise a map, beside the detection that made it."""
        yield ["", "Time", "Peak memory", "Time over `burn`'s"]
        severity = self.folder / "severity.tif"
        burn = self.run("burn", self.grown(names=["B04", "B08", "B12"]), SEVERITY=severity)
        yield ["`burn` with `SEVERITY`", *burn.cells(burn)]
        # A smaller tile has fewer features.
        fraction = (self.side / large.TILE_SIDE) ** 2
        zones_per_side = round(100 * fraction**0.5)
        building_count = round(500_000 * fraction)
        road_count = round(100_000 * fraction)
        zones = large.zones(zones_per_side, self.side, self.folder / "zones.gpkg")
        buildings = large.buildings(building_count, self.side, self.folder / "buildings.gpkg")
        roads = large.roads(road_count, self.side, self.folder / "roads.gpkg")
        for algorithm, case, inputs, name in (
            ("zonalsummary", f"in {zones_per_side**2:,} zones", {"ZONES": zones}, "table.gpkg"),
            ("exposure", f"of {building_count:,} buildings", {"FEATURES": buildings}, "hit.gpkg"),
            ("exposure", f"of {road_count:,} roads", {"FEATURES": roads}, "hit.gpkg"),
            ("mapsheet", "with those zones", {"ZONES": zones}, "sheet.pdf"),
        ):
            output = self.folder / name
            output.unlink(missing_ok=True)
            cost = self.run(algorithm, (), INPUT=severity, **inputs, OUTPUT=output)
            yield [f"`{algorithm}` {case}", *cost.cells(burn)]

    def tools(self) -> Iterator[Row]:
        """Measure the steps around the detectors."""
        yield ["", "Time", "Peak memory"]
        pair = self.grown()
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
        examples = large.random_examples(200, self.side, self.folder / "examples.geojson")
        yield from self._refine(self.grown(), examples, "")
        # With band names, `auto` also looks for a fire or a flood.
        yield from self._refine(self.grown(names=FOUR_BANDS), examples, ", named bands")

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
        pair = [large.mosaic(tile, tile.with_suffix(".vrt")) for tile in self.grown()]
        yield ["`auto` on a VRT of ten tiles", *self.run("auto", pair).cells()]

    def bands(self) -> Iterator[Row]:
        """Measure two detectors on hyperspectral images."""
        side = self.side // 5
        yield [f"200 bands of {side} by {side} pixels", "Time", "Peak memory"]
        mixing = np.random.default_rng(0).dirichlet([0.5] * len(FOUR_BANDS), 200)
        pair = [
            large.mirrored(np.tensordot(mixing, image, 1).astype(image.dtype), side, self.folder / f"mixed-{date}.tif")
            for date, image in enumerate(self.select(FOUR_BANDS))
        ]
        for name in ("auto", "pcakmeans"):
            yield [f"`{name}`", *self.run(name, pair).cells()]

    def formats(self) -> Iterator[Row]:
        """Measure how much slow storage formats cost."""
        yield ["Stored as", "`pcakmeans`", "Peak memory"]
        plain = self.grown(0.1)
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
            yield [f"`{name}`", *self.run(name, self.grown(0.1)).cells()]

    def placement(self) -> Iterator[Row]:
        """Measure `auto` on a warped pair, and on an optical and a radar image."""
        yield ["`auto`, where the later image is", "Time", "Peak memory", "Time over the first"]
        before, after = self.grown(0.25)
        small_radar = large.synthetic_radar(self.select(FOUR_BANDS)[1])
        radar = large.mirrored(small_radar, round(self.side / 2), self.folder / "radar.tif", ["VV"])
        plain = self.run("auto", [before, after])
        yield ["in place", *plain.cells(plain)]
        for name, later in (("bent by 4 pixels", large.bent(after, self.folder / "bent.tif")), ("radar", radar)):
            yield [name, *self.run("auto", [before, later]).cells(plain)]


def main() -> None:
    """Print a table for each part on the command line, and write those that have a section."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("images", type=Path, nargs=2, help="a pair on one grid")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(METHODS))
    parser.add_argument("--side", type=int, default=large.TILE_SIDE, help="a tile's side in pixels, a multiple of 4")
    parser.add_argument("--rounds", type=int, default=3, help="how often `sparse` runs each detector")
    parser.add_argument("--keep", type=Path, help="a folder that keeps the large inputs for the next run")
    arguments = parse_arguments(parser, trial_options=["side"])
    if "tile" in arguments.parts and not shutil.which(PEER):
        parser.error("The part `tile` needs Orfeo Toolbox, which is Debian's package otb-bin.")
    facts = {"side": arguments.side, "rounds": arguments.rounds, "pair": credit_image(arguments.images[0])}
    machine = describe_machine()
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(arguments.images, arguments.side, arguments.rounds, (arguments.keep or Path(scratch)).absolute())
        for part in arguments.parts:
            header, *rows = getattr(bench, part)()
            table = markdown(header, rows)
            if part in METHODS:
                title, method = METHODS[part]
                command = f'make speed BEFORE=before.tif AFTER=after.tif OPTIONS="--parts {part} --write"'
                Section(title, f"{method.format(**facts)} {machine}", command).publish([table], arguments.write)
            else:
                print(table, flush=True)


if __name__ == "__main__":
    main()
