"""Derives scenarios from each labelled pair, whose maps range from good to worthless, to calibrate the confidence on.

The pairs that may be fitted on give few poor maps as they are, so most scenarios damage them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from dataset_list import Entry
from datasets import is_labelled_pair, open_entry, read_truth
from scipy import ndimage

from changemap import Auto, Burn, Flood, VegetationLoss
from changemap.core import pipeline
from changemap.core.base.options import Options
from changemap.core.base.runner import Runner
from changemap.core.base.types import CHANGED, NODATA, Array
from changemap.core.base.windows import Tile, Window
from changemap.core.metadata.requirements import Requirements
from changemap.core.methods.method import Method
from changemap.core.preprocess.sampling import Sample

EVENT_DETECTORS = {"fire": Burn(), "flood": Flood(), "forest": VegetationLoss()}
DERIVED_WEIGHT = 0.3  # Of a derived scenario in the fit, against 1 for the pair as it is
# In pixels
_CLIPPED_SIDE = 96
_DAMAGED_SIDE = 192
_BACKGROUND_SIDE = 128
_MIN_UNCHANGED_SIDE = 48
_MAX_PATCH_SIDE = 8


class Scenario(NamedTuple):
    """One variation of a labelled pair, as the `sample` that a `method` would fit on.

    `truth` is None if the dates show different places, so that any map is worthless.
    """

    method: Method
    sample: Sample
    truth: Array | None
    weight: float


class LabelledTile(NamedTuple):
    """Both dates' values as read, with their (rows, columns) reference map."""

    tile: Tile
    truth: Array

    def crop(self, window: Window) -> LabelledTile:
        """Return the part that lies in a window."""
        return LabelledTile(self.tile.cropped(window.slices), self.truth[window.slices])


def generate_scenarios(entry: Entry) -> Iterator[Scenario]:
    """Yield a pair's scenarios for `Auto` and for its event's detector. They are the same on every call.

    A pair without labelled change has none, since its labels leave out real change, such as that of crops.
    """
    if not is_labelled_pair(entry) or CHANGED not in (truth := read_truth(entry)):
        return
    yield from _generate_for_method(entry, truth, Auto())
    if entry.get("event") in EVENT_DETECTORS and entry["kind"] != "two sensors":
        yield from _generate_for_method(entry, truth, EVENT_DETECTORS[entry["event"]])


def _generate_for_method(entry: Entry, truth: Array, method: Method) -> Iterator[Scenario]:
    """Read the pair as the method would, and yield it whole and in each variation that it allows."""
    requirements = method.requirements()
    with open_entry(entry, requirements) as scene:
        prepared = pipeline.prepare(scene, Options(coregister=True), Runner(threads=1), Requirements(despike=True))
        whole = LabelledTile(replace(prepared.scene, conversion=None).read(Window.whole(scene.shape)), truth)
        metadata = scene.metadata

    def build(tile: Tile, labels: Array | None, weight: float = DERIVED_WEIGHT) -> Scenario:
        before, after = (np.where(tile.valid, image, 0).astype(np.float32) for image in tile.dates)
        sample = Sample.from_tile(Tile(before, after, tile.valid), tile.valid, metadata, requirements.normalization)
        return Scenario(method, sample, None if labels is None else np.where(tile.valid, labels, NODATA), weight)

    yield build(*whole, weight=1)
    if entry["kind"] == "two sensors":
        return
    # A generator for each pair varies the damage between pairs, whatever their order.
    random = np.random.default_rng(list(entry["name"].encode()))
    centre = _crop_around_change(whole)
    variations = (
        _misregister(centre, random),
        _add_noise(centre, random),
        _clip_to_change(whole, random),
        _scatter_small_patches(whole, random),
    )
    for variation in variations:
        if variation and variation.tile.valid.any():
            yield build(*variation)
    rotated = _rotate_later_date(centre.tile)
    if rotated.valid.any():
        yield build(rotated, None)


def _crop_around_change(pair: LabelledTile) -> LabelledTile:
    """Return a square about the centre of the change, which is quicker to map than the whole pair."""
    top, left = (
        int(np.clip(centre - _DAMAGED_SIDE / 2, 0, max(length - _DAMAGED_SIDE, 0)))
        for centre, length in zip(ndimage.center_of_mass(pair.truth == CHANGED), pair.truth.shape)
    )
    return pair.crop(Window(top, left, top + _DAMAGED_SIDE, left + _DAMAGED_SIDE))


def _rotate_later_date(tile: Tile) -> Tile:
    """Rotate the later date by 180 degrees, so that the dates show different places."""
    return Tile(tile.before, tile.after[:, ::-1, ::-1], tile.valid & tile.valid[::-1, ::-1])


def _misregister(pair: LabelledTile, random: np.random.Generator) -> LabelledTile:
    """Shift the later date diagonally by a few pixels."""
    shift = int(random.integers(2, 6))
    rows, columns = pair.truth.shape
    earlier = pair.crop(Window(shift, shift, rows, columns))
    later = pair.crop(Window(0, 0, rows - shift, columns - shift))
    tile = Tile(earlier.tile.before, later.tile.after, earlier.tile.valid & later.tile.valid)
    return LabelledTile(tile, earlier.truth)


def _add_noise(pair: LabelledTile, random: np.random.Generator) -> LabelledTile:
    """Add spatially correlated noise to the later date, about as strong as its own contrast."""
    after = pair.tile.after
    sigma = random.choice([1, 2, 4])
    noise = ndimage.gaussian_filter(random.normal(size=after.shape), (0, sigma, sigma))
    values = after[:, pair.tile.valid]
    noise *= random.uniform(0.5, 1.5) * values.std(axis=1)[:, None, None] / noise.std()
    return pair._replace(tile=replace(pair.tile, after=np.clip(after + noise, values.min(), values.max())))


def _clip_to_change(pair: LabelledTile, random: np.random.Generator) -> LabelledTile | None:
    """Return a small labelled square that is mostly change, if there is one."""
    half = _CLIPPED_SIDE // 2
    changed, unlabelled = (
        ndimage.uniform_filter((pair.truth == value) * 1.0, _CLIPPED_SIDE)[half:-half, half:-half]
        for value in (CHANGED, NODATA)
    )
    corners = np.argwhere((changed > 0.5) & (changed < 0.7) & (unlabelled < 0.05))
    if not len(corners):
        return None
    top, left = map(int, random.choice(corners))
    return pair.crop(Window(top, left, top + _CLIPPED_SIDE, left + _CLIPPED_SIDE))


def _scatter_small_patches(pair: LabelledTile, random: np.random.Generator) -> LabelledTile | None:
    """Paste small patches of the pair's change into its largest square without any, if both are large enough."""
    is_changed = pair.truth == CHANGED
    sources = np.argwhere(ndimage.minimum_filter(is_changed & pair.tile.valid, _MAX_PATCH_SIDE + 1, mode="constant"))
    is_clear = np.pad(~ndimage.binary_dilation(is_changed, iterations=4) & pair.tile.valid, 1)
    radii = ndimage.distance_transform_cdt(is_clear, "chessboard")[1:-1, 1:-1] - 1
    radius = min(radii.max(), _BACKGROUND_SIDE // 2)
    if 2 * radius < _MIN_UNCHANGED_SIDE or not len(sources):
        return None

    row, column = np.unravel_index(radii.argmax(), radii.shape)
    dates = np.stack(pair.tile.dates)
    square = dates[..., row - radius : row + radius, column - radius : column + radius]
    margin = (0, _BACKGROUND_SIDE - 2 * radius)
    images = np.pad(square, [(0, 0), (0, 0), margin, margin], "symmetric")
    truth = np.zeros(images.shape[2:], np.uint8)
    for _ in range(random.choice([5, 15, 40])):
        height, width = random.integers(3, _MAX_PATCH_SIDE + 1, 2)
        top, left = random.choice(sources) - _MAX_PATCH_SIDE // 2
        patch = dates[..., top : top + height, left : left + width]
        top, left = random.integers(0, _BACKGROUND_SIDE - _MAX_PATCH_SIDE, 2)
        images[..., top : top + height, left : left + width] = patch
        truth[top : top + height, left : left + width] = CHANGED
    return LabelledTile(Tile(images[0], images[1], np.ones(truth.shape, bool)), truth)
