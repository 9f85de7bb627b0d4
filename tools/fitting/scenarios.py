"""Labelled pairs as users bring them: whole, cut out, as a small part of a quiet scene, from two sensors or places."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from datasets import ManifestEntry, is_labelled_pair, open_entry, read_truth
from scipy import ndimage

from changemap import Auto
from changemap.core import pipeline
from changemap.core.base import options as engine
from changemap.core.base.options import Normalization
from changemap.core.base.runner import Runner
from changemap.core.base.types import NODATA, Array
from changemap.core.base.windows import Tile, Window
from changemap.core.metadata.bands import Quantity
from changemap.core.metadata.image_metadata import ImageMetadata, PairMetadata
from changemap.core.metadata.origin import MetadataValue, Origin
from changemap.core.metadata.requirements import Requirements
from changemap.core.metadata.scene import ArrayScene
from changemap.core.preprocess.sampling import Sample

# How much each form of a pair counts
SCENARIO_WEIGHTS = {
    "whole": 1.0, "part": 0.3, "clipped": 0.15, "calm": 0.1, "diluted": 0.3,
    "noisy": 0.05, "planted": 0.05, "two sensors": 0.3, "two places": 0.1,
}  # fmt: skip
SYNTHETIC_SCENARIOS = "noisy", "planted"  # Their labels are complete, whatever the pair's are.
_CLIPPED_SIDE, _CALM_SIDE, _MOST_PIXELS = 96, 128, 1100**2


@dataclass
class Scenario:
    """For `areas`, see `Sample`."""

    entry: ManifestEntry
    name: str
    tile: Tile
    truth: Array
    records: PairMetadata
    areas: Array | None = None

    def __post_init__(self) -> None:
        self.truth = np.where(self.tile.valid, self.truth, NODATA)
        self.sample = self.build_sample(Normalization.AUTOMATIC)

    @property
    def has_two_sensors(self) -> bool:
        return "two sensors" in (self.name, self.entry["kind"])

    def build_sample(self, normalization: Normalization) -> Sample:
        counted = self.tile.valid
        if self.areas is not None:
            counted = counted & (np.random.default_rng(0).random(counted.shape) * self.areas.max() < self.areas)
        return Sample.from_tile(self.tile, counted, self.records, normalization, area_weights=self.areas)


def generate_scenarios(entry: ManifestEntry) -> Iterator[Scenario]:
    if not is_labelled_pair(entry):
        return
    options, truth = engine.Options(coregister=True), read_truth(entry)
    with open_entry(entry, Auto().requirements()) as scene:
        prepared = pipeline.prepare(scene, options, Runner(threads=1), Requirements(despike=True))
        tile = replace(prepared.scene, conversion=None).read(Window.whole(scene.shape))
        records = scene.metadata
    random = np.random.default_rng(0)

    def situation(form: str, tile: Tile, truth: Array, records: PairMetadata = records, areas: Any = None) -> Scenario:
        return Scenario(entry, form, tile, truth, records, areas)

    yield situation("whole", tile, truth)
    if not (truth == 1).any() or truth.size > _MOST_PIXELS:
        return
    cuts = [("clipped", _CLIPPED_SIDE, 0.5, 0.7, 2)]
    if not entry.get("event") or entry["kind"] == "two sensors":  # The others are small, and their labels narrow.
        cuts += [("part", int(0.6 * min(truth.shape)), 0.004, 0.35, 3), ("calm", _CALM_SIDE, 0, 0.001, 2)]
    for form, side, least, most, count in cuts:
        for window in _windows(np.where(tile.valid, truth, NODATA), random, side, least, most, count):
            yield situation(form, ArrayScene(tile, records).read(window), truth[window.slices] * (form != "calm"))
    if entry["kind"] == "two sensors":
        return
    elsewhere = replace(tile, after=tile.after[:, ::-1, ::-1], valid=tile.valid & tile.valid[::-1, ::-1])
    yield situation("two places", elsewhere, truth)
    if diluted := _diluted(tile, truth, random):
        yield situation("diluted", *diluted[:2], areas=diluted[2])
    corner = ArrayScene(tile, records).read(Window(0, 0, 256, 256).clipped(truth.shape))
    if records[0].quantity in (Quantity.OPTICAL, Quantity.AMPLITUDE) and corner.valid.all():
        nameless = (
            ImageMetadata(quantity_with_origin=records[0].quantity_with_origin, is_8_bit=records[0].is_8_bit),
        ) * 2
        for form, share in ("noisy", 0), ("planted", random.choice([0.01, 0.1])):
            yield situation(form, *_retaken(corner, share, entry["kind"] == "sar", random), nameless)
    if entry["kind"] == "multispectral" and entry.get("event") != "fire" and len(tile.before) <= 3:
        radar = ImageMetadata(quantity_with_origin=MetadataValue(Quantity.AMPLITUDE, Origin.METADATA))
        yield situation("two sensors", _later_as_radar(tile, random), truth, (ImageMetadata(), radar))


def _windows(truth: Array, random: Any, side: int, least: float, most: float, count: int) -> Iterator[Window]:
    """Squares that overlap little, and of which a share between `least` and `most` has changed."""
    reach = side // 2
    changed, unlabelled = (
        ndimage.uniform_filter((truth == value) * 1.0, side)[reach:-reach, reach:-reach] for value in (1, NODATA)
    )
    fits = (changed > least - 1e-9) & (changed <= most) & (unlabelled < 0.05)
    for _ in range(count):
        if fits.any():
            top, left = map(int, np.unravel_index(random.choice(np.flatnonzero(fits)), fits.shape))
            fits[max(top - reach, 0) : top + reach, max(left - reach, 0) : left + reach] = False
            yield Window(top, left, top + side, left + side)


def _diluted(tile: Tile, truth: Array, random: Any) -> tuple[Tile, Array, Array] | None:
    """Beside the pair lies its largest unchanged square, mirrored, which stands for a scene many times as large."""
    clear = np.pad(~ndimage.binary_dilation((truth != 0) | ~tile.valid, iterations=4), 1)
    room = ndimage.distance_transform_cdt(clear, "chessboard")[1:-1, 1:-1] - 1
    (row, column), reach, (rows, columns) = np.unravel_index(room.argmax(), room.shape), room.max(), truth.shape
    if 2 * reach < _CALM_SIDE / 2:
        return None

    def widened(image: Array) -> Array:
        square = image[..., row - reach : row + reach, column - reach : column + reach]
        more = [(0, 0)] * (image.ndim - 2) + [(0, rows), (0, 2 * _CALM_SIDE)]
        return np.concatenate([image, np.pad(square, more, "symmetric")[..., :rows, : 2 * _CALM_SIDE]], axis=-1)

    areas = widened(np.ones(truth.shape, np.float32))
    areas[:, columns:] = random.choice([30, 200]) * columns / (2 * _CALM_SIDE)
    return Tile(*map(widened, (*tile.dates, tile.valid))), widened(truth), areas


def _retaken(tile: Tile, share: float, radar: bool, random: Any) -> tuple[Tile, Array]:
    """The earlier date twice, under synthetic noise. A share of it gets another brightness, but keeps its edges."""
    field = ndimage.gaussian_filter(random.normal(size=tile.valid.shape), 10)
    truth, ground = field > np.quantile(field, 1 - share), tile.before.astype(np.float32)
    if radar:
        ground, looks = ndimage.gaussian_filter(ground, (0, 2, 2)) + ground.mean() / 5, random.choice([1, 4, 16])
        factor = np.exp(random.choice([-1, 1]) * random.uniform(0.8, 1.6) / np.sqrt(looks))
        dates = _speckled(ground, looks, random), _speckled(ground * np.where(truth, factor, 1), looks, random)
    else:
        noise = ground.std(axis=(1, 2), keepdims=True) * random.uniform(0.02, 0.1)
        step = random.choice([-1, 1], noise.shape) * random.uniform(10, 20)
        dates = ground, 1.15 * (ground + noise * (step * truth + random.normal(size=ground.shape)))
    return Tile(dates[0].astype(np.float32), dates[1].astype(np.float32), tile.valid), truth.astype(np.uint8)


def _later_as_radar(tile: Tile, random: Any) -> Tile:
    """Synthetic: water stays dark, edges echo, and fields differ in ways that the optical image does not tell."""
    grey = tile.after[:2].mean(axis=0) / np.median(tile.after[:2])
    edges, fields = ndimage.gaussian_gradient_magnitude(grey, 1), random.normal(size=grey.shape)
    echoes = (edges / np.percentile(edges, 90)).clip(0, 3) ** 2 * (grey > 0.6)
    fields = ndimage.gaussian_filter(fields, 7)
    amplitude = grey.clip(0.08, 1.1) * (1 + echoes / 2) * np.exp(0.2 * fields / fields.std())
    after = _speckled(amplitude, random.choice([1, 4]), random)
    return replace(tile, after=np.broadcast_to(after, tile.before.shape).astype(np.float32))


def _speckled(amplitude: Array, looks: int, random: Any) -> Array:
    return amplitude * np.sqrt(random.gamma(looks, 1 / looks, amplitude.shape))
