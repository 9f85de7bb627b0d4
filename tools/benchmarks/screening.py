"""Compares the event detectors' maps with and without screening, and measures the margin that screening needs."""

from __future__ import annotations

import tempfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import markdown
from dataset_list import PAIR_KINDS, Entry, read_entries
from datasets import open_entry
from folds import build_parser, run_script, start_workers
from osgeo import gdal, gdal_array
from page import Section, parse_arguments
from scipy import ndimage

from changemap import Burn, ChangeMapError, Flood, VegetationLoss
from changemap.core import pipeline
from changemap.core.base.options import Options
from changemap.core.base.runner import Runner
from changemap.core.base.types import Array
from changemap.core.base.windows import Tile, Window
from changemap.core.methods.events.event_model import EventModel
from changemap.core.methods.events.screening import CELL_SIDE, MARGIN, OVERVIEW_MARGIN, estimate_upper_bound
from changemap.core.numerics.filters import pad_to_multiple, upsample_nearest
from changemap.rasters.overviews import OverviewCache, open_overview
from changemap.rasters.reading.raster import Raster
from changemap.rasters.reading.source import Source

PIXELS = "the pixels"
# Each format's driver and creation options
OVERVIEWS = {
    "a JPEG 2000 level": ("JP2OpenJPEG", ["REVERSIBLE=YES", "QUALITY=100", "RESOLUTIONS=2"]),
    "a COG's overview": ("COG", ["OVERVIEW_COUNT=1", "BLOCKSIZE=128"]),
}
_FILE_SIDE_MULTIPLE = 256  # A smaller file would have no overview.
_SYNTHETIC_SIDE = 720  # Pixels
_PATCH_SPACING = 48
_MAX_PATCH_SIDE = 5
_MIN_CALM_SIDE = 25

SECTION = Section(
    "Screening",
    """Each event detector on every pair that it accepts, with [screening](methods.md#screening) forced on, against its
    map without. For the hardest case, patches of 1 to 5 pixels a side, and lines of 1 or 2 by 20, are also cut from
    what it marks and set into the pair's unchanged land, which makes a synthetic scene. A patch is lost if none of its
    marked pixels remains. The margin that is needed is the most by which screening's estimate fell short at any marked
    pixel, in logits.""",
    'make screening PAIRS="folder ..." OPTIONS=--write',
)


class Comparison(NamedTuple):
    """What screening did to one map."""

    changed_fraction: float  # Of the marked pixels
    patches: int
    lost_patches: int
    needed_margin: float


def compare_pair(entry: Entry) -> list[tuple[tuple[str, str, bool], Comparison]]:
    """Return a comparison for each detector, for what it screens, and for whether the scene is synthetic."""
    results = []
    for method in Burn(), Flood(), VegetationLoss():
        try:
            with open_entry(entry, method.requirements()) as scene:
                fitted = pipeline.fit(scene, method, Options(), Runner(threads=1))
                real = fitted.scene.read(Window.whole(scene.shape))
        except ChangeMapError:  # It lacks the bands.
            continue
        model = fitted.model
        if not isinstance(model, EventModel) or model.classifier.block_side == 1:
            continue
        sources = (PIXELS, *OVERVIEWS) if method.requirements().uses_overviews else (PIXELS,)
        for tile in real, *plant_small_events(real, model):
            for source in sources:
                key = type(method).__name__.lower(), source, tile is not real
                results.append((key, compare(replace(model, is_screened=True), tile, source)))
    return results


def compare(model: EventModel, tile: Tile, source: str) -> Comparison:
    """Map a tile in full, and again after screening its pixels or one of `OVERVIEWS`."""
    full = model.predict(tile).changed & tile.valid
    if source == PIXELS:
        screened_tile = tile
        prediction = model.predict_screened(tile)
    else:
        screened_tile = replace(
            tile, before=read_overview(tile.before, source), after=read_overview(tile.after, source)
        )
        prediction = model.predict_from_overview(screened_tile, lambda window: tile.cropped(window.slices))
    screened = prediction.changed & tile.valid
    labels, count = ndimage.label(full, np.ones((3, 3)))
    kept = np.count_nonzero(np.unique(labels[screened]))
    bound = upsample_nearest(estimate_upper_bound(model.classifier, screened_tile, 0), CELL_SIDE, full.shape)
    return Comparison((full != screened).sum() / max(full.sum(), 1), count, count - kept, -bound[full].min(initial=0))


def read_overview(image: Array, source: str) -> Array:
    """Store an image as 16 bits in one of the formats, and return its first overview as a run reads it."""
    driver, options = OVERVIEWS[source]
    low = image.min()
    step = np.ptp(image) / 60_000
    stored = pad_to_multiple(np.rint((image - low) / step).astype(np.uint16), _FILE_SIDE_MULTIPLE)
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        path = str(Path(folder, "image.jp2" if driver.startswith("JP2") else "image.tif"))
        gdal.Translate(path, gdal_array.OpenArray(stored), format=driver, creationOptions=options)
        file = stack.enter_context(closing(Raster(Source(path))))
        values, _ = OverviewCache(file, open_overview(file, 0, stack), 2).read(Window.whole(image.shape[1:]))
    return (values * step + low).astype(np.float32)


def plant_small_events(tile: Tile, model: EventModel) -> Iterator[Tile]:
    """Yield a synthetic tile of mirrored unchanged land with small pieces of the event, if the tile has both."""
    changed, score, *_ = model.predict(tile)
    sources = np.argwhere(ndimage.minimum_filter(changed & tile.valid, _MAX_PATCH_SIDE, mode="constant"))
    distances = ndimage.distance_transform_cdt(np.pad(tile.valid & (score < 0.6), 1), "chessboard")[1:-1, 1:-1]
    radius = min(int(distances.max()) - 1, _SYNTHETIC_SIDE // 2 - 1)
    if not len(sources) or 2 * radius < _MIN_CALM_SIDE:
        return
    row, column = map(int, np.unravel_index(distances.argmax(), distances.shape))
    calm = Window(row, column, row + 1, column + 1).padded(radius)
    padding = 0, _SYNTHETIC_SIDE - calm.shape[0]
    original = np.stack(tile.dates)
    dates = np.pad(original[calm.slices], ((0, 0), (0, 0), padding, padding), "symmetric")
    random = np.random.default_rng(0)
    corners = range(_PATCH_SPACING // 2, _SYNTHETIC_SIDE - _PATCH_SPACING // 2, _PATCH_SPACING)
    for corner in np.stack(np.meshgrid(corners, corners), axis=-1).reshape(-1, 2):
        is_line = random.random() < 0.2
        shape = random.permutation([random.integers(1, 3), 20]) if is_line else random.integers(1, 6, 2)
        top, left = corner + random.integers(CELL_SIDE, size=2)
        source = random.choice(sources) - _MAX_PATCH_SIDE // 2
        rows, columns = (start + np.arange(length) % _MAX_PATCH_SIDE for start, length in zip(source, shape))
        dates[..., top : top + len(rows), left : left + len(columns)] = original[..., rows[:, None], columns]
    yield Tile(dates[0], dates[1], np.ones(dates.shape[-2:], bool))


def main() -> None:
    """Print the section, and write it if asked."""
    arguments = parse_arguments(build_parser(__doc__), trial_options=["list"])
    entries = read_entries(arguments.folders, arguments.list, with_tests=True)
    comparisons = defaultdict(list)
    with start_workers(arguments.workers) as map_jobs:
        for results in map_jobs(compare_pair, [entry for entry in entries if entry["kind"] in PAIR_KINDS]):
            for key, comparison in results:
                comparisons[key].append(comparison)
    rows = []
    for (name, source, is_synthetic), results in sorted(comparisons.items()):
        fractions, patches, lost, margins = zip(*results)
        scenes = f"{'synthetic' if is_synthetic else 'real'} ({len(results)})"
        margin = f"{max(margins):.1f} of {MARGIN if source == PIXELS else OVERVIEW_MARGIN}"
        rows.append([f"`{name}`", source, scenes, f"{max(fractions):.2%}", f"{sum(lost)} of {sum(patches):,}", margin])
    header = ["", "Screens", "Scenes", "Marked pixels that differ, at most", "Patches lost", "Margin needed"]
    SECTION.publish([markdown(header, rows)], arguments.write)


if __name__ == "__main__":
    run_script(main)
