"""Records in a weight file how it was fitted, so that the fit can be repeated and stale weights are noticed."""

from __future__ import annotations

import json
import platform
from pathlib import Path
from typing import Any

import numpy as np
import scipy
import sklearn
from dataset_list import DataError, hash_list
from osgeo import gdal

from changemap.core.methods.weights.weight_files import PROVENANCE_KEY

Provenance = dict[str, Any]


def describe_fit(list_file: Path, seed: int, crop_count: int) -> Provenance:
    """Return the list's hash, the networks' seed and number of crops, and the versions of the libraries."""
    libraries = {"numpy": np, "scipy": scipy, "scikit-learn": sklearn, "GDAL": gdal}
    versions = {name: library.__version__ for name, library in libraries.items()}
    return {
        "datasets": hash_list(list_file),
        "seed": seed,
        "crops": crop_count,
        "versions": {"Python": platform.python_version(), **versions},
    }


def record_provenance(file: Path, provenance: Provenance) -> None:
    """Insert the provenance as the first entry of a new weight file, and keep the layout of the others."""
    entries = file.read_text("utf-8").removeprefix("{").lstrip("\n")
    file.write_text(f'{{"{PROVENANCE_KEY}": {json.dumps(provenance)},\n{entries}', "utf-8")


def read_provenance(file: Path, list_file: Path) -> Provenance:
    """Return the provenance of a weight file, which must have been fitted from this list."""
    if not file.is_file():
        raise DataError(f"{file} is missing. Run `make models`.")
    provenance = json.loads(file.read_text("utf-8")).get(PROVENANCE_KEY, {})
    if provenance.get("datasets") != hash_list(list_file):
        raise DataError(f"{file} was not fitted from {list_file.name} as it is now. Run `make models`.")
    return provenance
