"""Reads and writes a saved model as JSON.

The file is users' data, so a change to its keys or their meaning needs a new `FORMAT_VERSION`, with a migration. It
holds only numbers and names of our own, never a path or code.
"""

from __future__ import annotations

import json
import os
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from ...base.messages import ChangeMapError, tr
from ...base.types import Array
from ...metadata.bands import Quantity
from ...preprocess.components import PrincipalComponents
from .block_features import FeatureScaler
from .image_profile import DateProfile, ImageProfile
from .saved_model import MAX_TRAINING_BLOCKS, ROW_LENGTH, SavedModel

FORMAT_VERSION = 1
_FORMAT_NAME = "ChangeMap correction model"
_MAX_BYTES = 4 * 2**20  # Over ten times the largest model
_MAX_ROW_VALUE = 1000  # Features are z-scores and logarithms, so a larger one is damage.

Document = dict[str, Any]


def format_model(model: SavedModel) -> str:
    """Return the text of a model's file, with each top-level key on a line."""
    document = {
        "format": _FORMAT_NAME,
        "format_version": FORMAT_VERSION,
        "detector": model.detector,
        "maps": model.map_count,
        "examples": model.example_count,
        "pixel_size_metres": model.profile.pixel_metres,
        "images": [_format_date(date) for date in model.profile.dates],
        "prior_weight": model.prior_weight,
        "texture_floors": model.scaler.texture_floors.ravel().tolist(),
        "components": [_format_components(components) for components in model.scaler.components],
        "labelled_blocks": model.labelled.tolist(),
        "sampled_blocks": model.sampled.tolist(),
    }
    document["checksum"] = _compute_checksum(document)
    lines = [f'"{key}": {json.dumps(value, separators=(",", ":"))}' for key, value in document.items()]
    return "{\n" + ",\n".join(lines) + "\n}\n"


def read_model(path: str | os.PathLike[str]) -> SavedModel:
    """Read a model's file. Refuse one that is missing, foreign, newer or damaged."""
    name = os.fspath(path)
    try:
        with Path(path).open("rb") as file:
            content = file.read(_MAX_BYTES)  # The start of a larger file is no valid JSON.
    except OSError as error:
        text = tr("The model '{0}' cannot be read ({1}). Choose a .json file that was saved with a corrected map.")
        raise ChangeMapError(text.format(name, error.strerror), "model-not-readable") from None
    try:
        document = json.loads(content)
        _check_format(document, name)
        if document.pop("checksum") != _compute_checksum(document):
            raise ValueError(tr("its checksum is wrong"))
        return _parse_model(document)
    except (ValueError, TypeError, LookupError, OverflowError, RecursionError) as error:
        text = tr("'{0}' is damaged, or is no model ({1}). Copy it again unchanged, or save a new one from examples.")
        reason = tr("{0} is missing").format(error) if isinstance(error, KeyError) else error
        raise ChangeMapError(text.format(name, reason), "damaged-model") from None


def _check_format(document: Any, name: str) -> None:
    """Refuse the JSON of another program, or of a later release."""
    if not isinstance(document, dict) or document.get("format") != _FORMAT_NAME:
        text = tr("'{0}' is not a model of ChangeMap. Choose a .json file that was saved with a corrected map.")
        raise ChangeMapError(text.format(name), "not-a-model")
    if document["format_version"] > FORMAT_VERSION:
        text = tr("The model '{0}' has format version {1}, which is newer than this ChangeMap's. Update the plugin.")
        raise ChangeMapError(text.format(name, document["format_version"]), "newer-format")


def _compute_checksum(document: Document) -> int:
    """Return a checksum of the values alone. It survives reformatting, which may also write 1.0 as 1."""
    values = json.loads(json.dumps(document), parse_int=float, parse_float=lambda text: float(text) + 0.0)
    return zlib.crc32(json.dumps(values, sort_keys=True).encode())


def _parse_model(document: Document) -> SavedModel:
    """Build the model, and check the shape of every array."""
    band_count = len(document["images"][0]["bands"])
    before, after = (_parse_date(image, band_count) for image in document["images"])
    pixel_metres = document["pixel_size_metres"]
    first, second, difference = (_parse_components(entry, band_count) for entry in document["components"])
    labelled, sampled = (_parse_array(document[key], -1, ROW_LENGTH) for key in ("labelled_blocks", "sampled_blocks"))
    rows = np.vstack([labelled, sampled])
    if not 0 < len(rows) <= MAX_TRAINING_BLOCKS or np.abs(rows).max() > _MAX_ROW_VALUE:
        raise ValueError(tr("its training data are out of range"))
    return SavedModel(
        profile=ImageProfile((before, after), pixel_metres and _parse_array(pixel_metres).item()),
        detector=str(document["detector"]),
        scaler=FeatureScaler((first, second, difference), _parse_planes(document["texture_floors"], 2)),
        prior_weight=_parse_array(document["prior_weight"]).item(),
        labelled=labelled,
        sampled=sampled,
        map_count=int(document["maps"]),
        example_count=int(document["examples"]),
    )


def _format_date(date: DateProfile) -> Document:
    quantity = date.quantity.name.lower()
    return {"quantity": quantity, "bands": date.bands, "log_offsets": date.log_offsets, "level": date.high_value}


def _parse_date(image: Document, band_count: int) -> DateProfile:
    bands = np.array(image["bands"], str).reshape(band_count)
    log_offsets = _parse_array(image["log_offsets"], band_count)
    quantity = Quantity[str(image["quantity"]).upper()]
    return DateProfile(quantity, tuple(bands.tolist()), tuple(log_offsets), _parse_array(image["level"]).item())


def _format_components(components: PrincipalComponents | None) -> Document | None:
    """Describe a PCA. JSON has no infinity, so a constant band's standard deviation is written as 0."""
    if components is None:
        return None
    return {
        "band_means": components.band_means.ravel().tolist(),
        "band_stds": np.nan_to_num(components.band_stds.ravel(), posinf=0).tolist(),
        "axes": components.axes.tolist(),
        "component_stds": components.component_stds.ravel().tolist(),
    }


def _parse_components(entry: Document | None, band_count: int) -> PrincipalComponents | None:
    if entry is None:
        return None
    axes = _parse_array(entry["axes"], -1, band_count)
    band_stds = _parse_planes(entry["band_stds"], band_count)
    band_stds[band_stds == 0] = np.inf
    band_means = _parse_planes(entry["band_means"], band_count)
    return PrincipalComponents(band_means, band_stds, axes, _parse_planes(entry["component_stds"], len(axes)))


def _parse_planes(values: Any, count: int) -> Array:
    """Return one number for each plane of a float32 image, shaped to broadcast over it."""
    return _parse_array(values, count, 1, 1).astype(np.float32)


def _parse_array(values: Any, *shape: int) -> Array:
    """Return finite numbers as an array of this shape, or raise a `ValueError`."""
    return np.asarray_chkfinite(values, float).reshape(shape)
