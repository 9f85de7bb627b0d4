"""The detector of vegetation loss on clearings that are planted into real images. See accuracy.py for the folder.

Each pair with red and near-infrared bands gets squares of its own bare ground in what is green on both dates.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np
from accuracy import labelled_pairs
from common import markdown, read
from osgeo import gdal
from scipy import ndimage

import changemap
from changemap.core.base.scene import Array

SIDE, COUNT = 12, 20


def planted(after: Array, green: Array, bare: Array) -> tuple[Array, Array]:
    generator, clearings = np.random.default_rng(0), np.zeros_like(green)
    clearings.flat[generator.choice(np.flatnonzero(ndimage.minimum_filter(green, SIDE)), COUNT)] = True
    clearings, after = ndimage.maximum_filter(clearings, SIDE) & green, after.copy()
    after[:, clearings] = generator.choice(after[:, bare], clearings.sum(), axis=1)
    return after, clearings


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+")
    rows = []
    for pair in labelled_pairs(parser.parse_args().folders):
        dataset = gdal.Open(str(pair["folder"] / "before.tif"))
        names = [dataset.GetRasterBand(n + 1).GetDescription().replace("B0", "B") for n in range(dataset.RasterCount)]
        if not {"B4", "B8"} <= set(names):
            continue
        bands = [names.index("B4"), names.index("B8")]
        before, after = (read(pair["folder"] / f"{date}.tif")[bands] for date in ("before", "after"))
        earlier, later = ((nir - 1.0 * red) / (nir + (red + 1e-9)) for red, nir in (before, after))
        green, bare = (earlier > 0.55) & (later > 0.55), (later > 0.05) & (later < 0.25)
        if ndimage.minimum_filter(green, SIDE).any() and bare.any():
            cleared, truth = planted(after, green, bare)
            found = changemap.detect(before, cleared, changemap.VegetationLoss(), band_names=["red", "nir"]).change == 1
            rows.append([pair["name"], f"{found[truth].mean():.0%}", f"{found[green & ~truth].mean():.1%}"])
    print(markdown(["Pair", "Clearings found", "Lasting green marked"], rows))


if __name__ == "__main__":
    main()
