"""Pins every detector's maps of labelled pairs and stacks, so that a later run shows which of them have changed.

Each map is stored as a digest of its pixels, with its kappa where there are labels. A folder has a
manifest.json that lists each pair's or stack's "name" and "kind", and their files are as fitting/dataset_list.py
describes. Digests depend on the processor and on the versions of numpy and GDAL, so compare only runs on one machine.
"""

from __future__ import annotations

import argparse
import hashlib
import json
import sys
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from common import METHODS, markdown, read
from osgeo import gdal

import changemap
from changemap.core.accuracy.error_matrix import ErrorMatrix
from changemap.core.base.types import Array

DETECTORS = (*METHODS, "refine", "series")
KAPPA_TOLERANCE = 0.005  # Of a detector's mean over one folder
_EXAMPLES_PER_CLASS = 10
_REFUSED = "refused"


class Case(NamedTuple):
    """One detector on one entry of a folder's manifest."""

    detector: str
    folder: Path
    entry: dict[str, Any]

    @property
    def key(self) -> str:
        return f"{self.detector}/{self.folder.parent.name}/{self.folder.name}"


class Pin(NamedTuple):
    """The digest of a map, or "refused", and its kappa if the case has labels."""

    digest: str
    kappa: float | None


def list_cases(folders: Sequence[Path], detectors: Sequence[str]) -> Iterator[Case]:
    """Yield each detector on each pair, and `series` on each stack. `refine` needs labels to draw examples from."""
    for folder in folders:
        for entry in json.loads((folder / "manifest.json").read_text("utf-8")):
            data = folder / entry["name"]
            for detector in detectors:
                needed = {"series": ["images"], "refine": ["before.tif", "truth.tif"]}.get(detector, ["before.tif"])
                if all((data / name).exists() for name in needed):
                    yield Case(detector, data, entry)


def pin(case: Case) -> Pin:
    """Run one case with the default settings, and return its digest and kappa."""
    truth = _read_truth(case)
    with tempfile.TemporaryDirectory() as scratch:
        try:
            change, *others = map(read, _run(case, Path(scratch)))
        except changemap.ChangeMapError:
            return Pin(_REFUSED, None if truth is None else 0.0)
    digest = hashlib.sha256(b"".join(raster.tobytes() for raster in (change, *others))).hexdigest()[:16]
    if truth is None:
        return Pin(digest, None)
    kappa = ErrorMatrix.from_arrays((change == 1).astype(np.uint8), truth).measures()["KAPPA"]
    return Pin(digest, round(kappa or 0.0, 4))


def _read_truth(case: Case) -> Array | None:
    """Read the labels as 0, 1 and 255 for unknown. Those of a stack are stored as dates, with -1 for unknown."""
    if not (case.folder / "truth.tif").exists():
        return None
    truth = read(case.folder / "truth.tif")
    return np.where(truth < 0, 255, truth > 0).astype(np.uint8) if case.detector == "series" else truth


def _run(case: Case, scratch: Path) -> list[Path]:
    """Write the case's change map, and for a stack also its dates, and return their paths."""
    change = scratch / "change.tif"
    if case.detector == "series":
        period: dict[str, Any] = {"start": case.entry.get("from"), "end": case.entry.get("to")}
        changemap.series_files(case.folder / "images", change, date=scratch / "date.tif", threads=1, **period)
        return [change, scratch / "date.tif"]
    before = case.folder / "before.tif"
    after = case.folder / "after.tif"
    options: dict[str, Any] = {"imagery": "sar" if case.entry["kind"] == "sar" else "automatic", "threads": 1}
    if case.detector == "refine":
        changemap.detect_files(before, after, scratch / "input.tif", **options)
        changemap.refine_files(before, after, scratch / "input.tif", _draw_examples(case, scratch), change, **options)
        return [change]
    method = METHODS[case.detector]()
    bands = case.entry.get("rgb_bands") if case.detector == "luminancesaturation" else None
    changemap.detect_files(before, after, change, method, bands=bands or (), **options)
    return [change]


def _draw_examples(case: Case, scratch: Path) -> Path:
    """Write a seeded random sample of the labelled pixels of each class as points, and return the file's path."""
    dataset = gdal.Open(str(case.folder / "before.tif"))
    truth = read(case.folder / "truth.tif")
    random = np.random.default_rng(0)
    transform = dataset.GetGeoTransform(can_return_null=True) or (0, 1, 0, 0, 0, -1)  # As QGIS places a plain picture
    features = []
    for label in (0, 1):
        for row, column in random.permutation(np.argwhere(truth == label))[:_EXAMPLES_PER_CLASS]:
            point = gdal.ApplyGeoTransform(transform, column + 0.5, row + 0.5)
            geometry = {"type": "Point", "coordinates": point}
            features.append({"type": "Feature", "geometry": geometry, "properties": {"label": label}})
    crs = {"type": "name", "properties": {"name": dataset.GetProjection()}}
    path = scratch / "examples.geojson"
    path.write_text(json.dumps({"type": "FeatureCollection", "crs": crs, "features": features}), "utf-8")
    return path


def compare(pinned: dict[str, Pin], current: dict[str, Pin]) -> tuple[str, bool]:
    """Return a table of the detectors and folders whose maps differ, and whether all kappas are within tolerance."""
    groups: dict[str, list[str]] = {}
    for key in sorted(current):
        groups.setdefault(key.rpartition("/")[0], []).append(key)
    rows = []
    is_within_tolerance = True
    for group, keys in groups.items():
        differing = [key for key in keys if current[key].digest != pinned[key].digest]
        if not differing:
            continue
        gains = {key: (current[key].kappa or 0) - (pinned[key].kappa or 0) for key in keys}
        mean_gain = sum(gains.values()) / max(sum(pinned[key].kappa is not None for key in keys), 1)
        most_moved = max(differing, key=lambda key: abs(gains[key]))
        largest = f"{gains[most_moved]:+.4f} ({most_moved.rpartition('/')[2]})"
        rows.append([group, f"{len(differing)} of {len(keys)}", f"{mean_gain:+.4f}", largest])
        is_within_tolerance &= abs(mean_gain) <= KAPPA_TOLERANCE
    header = ["Detector and folder", "Maps that differ", "Change in mean kappa", "Largest change"]
    return markdown(header, rows) if rows else "", is_within_tolerance


def main() -> None:
    """Store or compare the maps. A comparison that fails exits with status 1."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=("store", "compare"))
    parser.add_argument("file", type=Path, help="the JSON file of pinned maps")
    parser.add_argument("folders", type=Path, nargs="+")
    parser.add_argument("--detectors", nargs="+", choices=DETECTORS, default=DETECTORS)
    parser.add_argument("--kappa-only", action="store_true", help=f"let mean kappas move by {KAPPA_TOLERANCE}")
    arguments = parser.parse_args()
    stored = json.loads(arguments.file.read_text("utf-8")) if arguments.file.exists() else {}
    pinned = {key: Pin(*values) for key, values in stored.items()}
    cases = list(list_cases(arguments.folders, arguments.detectors))
    if arguments.action == "compare" and (missing := [case.key for case in cases if case.key not in pinned]):
        sys.exit(f"{len(missing)} maps are not pinned in {arguments.file}, such as {missing[0]}. Run `make pin` first.")
    with ProcessPoolExecutor() as pool:
        current = dict(zip((case.key for case in cases), pool.map(pin, cases)))
    if arguments.action == "store":
        arguments.file.write_text(json.dumps({**pinned, **current}, indent=1), "utf-8")
        print(f"Pinned {len(current)} maps in {arguments.file}.")
        return
    table, is_within_tolerance = compare(pinned, current)
    print(table or f"All {len(current)} maps are identical.")
    sys.exit(bool(table) and not (arguments.kappa_only and is_within_tolerance))


if __name__ == "__main__":
    main()
