"""Derives training scenarios from each labelled pair, to cover the forms in which users bring their images."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from datasets import ManifestEntry, is_labelled_pair, open_entry, read_truth
from scipy import ndimage

from changemap import Auto
from changemap.core import pipeline
from changemap.core.base.options import Normalization, Options
from changemap.core.base.runner import Runner
from changemap.core.base.types import NODATA, Array
from changemap.core.base.windows import Tile, Window
from changemap.core.metadata.bands import Quantity
from changemap.core.metadata.image_metadata import ImageMetadata, PairMetadata
from changemap.core.metadata.origin import MetadataValue, Origin
from changemap.core.metadata.requirements import Requirements
from changemap.core.metadata.scene import ArrayScene
from changemap.core.preprocess.sampling import Sample

# The scenarios, with the weight of each in the fits
SCENARIO_WEIGHTS = {
    "whole": 1.0,  # The pair as it is
    "part": 0.3,  # A large window with some change
    "clipped": 0.15,  # A small window that is mostly change
    "unchanged": 0.1,  # A window without change
    "diluted": 0.3,  # The pair as a small part of a large unchanged scene
    "noisy": 0.05,  # The earlier date twice, with synthetic noise
    "synthetic change": 0.05,  # The same, with patches of another brightness
    "two sensors": 0.3,  # The later date turned into synthetic radar
    "two places": 0.1,  # The later date rotated by 180 degrees, so that nothing matches
}
SYNTHETIC_SCENARIOS = ("noisy", "synthetic change")  # Their labels are complete, even if the pair's are not.
_CLIPPED_SIDE = 96  # Pixels
_UNCHANGED_SIDE = 128  # Pixels
_MAX_PAIR_PIXELS = 1100**2  # A larger pair is only used whole.


@dataclass
class Scenario:
    """One variation of a labelled pair, with the `sample` that `Auto` would fit on.

    `tile` holds the values as read. For `area_weights`, see `Sample`.
    """

    entry: ManifestEntry
    name: str
    tile: Tile
    truth: Array
    metadata: PairMetadata
    area_weights: Array | None = None

    def __post_init__(self) -> None:
        self.truth = np.where(self.tile.valid, self.truth, NODATA)
        self.sample = self.build_sample(Normalization.AUTOMATIC)

    @property
    def has_two_sensors(self) -> bool:
        return "two sensors" in (self.name, self.entry["kind"])

    def build_sample(self, normalization: Normalization) -> Sample:
        """Preprocess the tile into a sample, whose representative pixels are drawn by their area weights."""
        representative = self.tile.valid
        if self.area_weights is not None:
            draws = np.random.default_rng(0).random(representative.shape)
            representative = representative & (draws * self.area_weights.max() < self.area_weights)
        return Sample.from_tile(self.tile, representative, self.metadata, normalization, area_weights=self.area_weights)


def generate_scenarios(entry: ManifestEntry) -> Iterator[Scenario]:
    """Yield each scenario that suits the entry. They are the same on every call."""
    if not is_labelled_pair(entry):
        return
    truth = read_truth(entry)
    with open_entry(entry, Auto().requirements()) as scene:
        prepared = pipeline.prepare(scene, Options(coregister=True), Runner(threads=1), Requirements(despike=True))
        tile = replace(prepared.scene, conversion=None).read(Window.whole(scene.shape))
        metadata = scene.metadata
    whole = Scenario(entry, "whole", tile, truth, metadata)
    yield whole
    if not (truth == 1).any() or truth.size > _MAX_PAIR_PIXELS:
        return

    random = np.random.default_rng(0)
    yield from _window_scenarios(whole, truth, random)
    if entry["kind"] == "two sensors":
        return
    rotated = replace(tile, after=tile.after[:, ::-1, ::-1], valid=tile.valid & tile.valid[::-1, ::-1])
    yield Scenario(entry, "two places", rotated, truth, metadata)
    if diluted := _dilute(tile, truth, random):
        diluted_tile, diluted_truth, area_weights = diluted
        yield Scenario(entry, "diluted", diluted_tile, diluted_truth, metadata, area_weights)
    yield from _synthetic_scenarios(whole, random)
    if entry["kind"] == "multispectral" and entry.get("event") != "fire" and len(tile.before) <= 3:
        radar = ImageMetadata(quantity_with_origin=MetadataValue(Quantity.AMPLITUDE, Origin.METADATA))
        yield Scenario(entry, "two sensors", _simulate_later_radar(tile, random), truth, (ImageMetadata(), radar))


def _window_scenarios(whole: Scenario, truth: Array, random: np.random.Generator) -> Iterator[Scenario]:
    """Yield the scenarios that are windows of the whole pair."""
    # The name, the side, the range of the changed fraction, and the number of windows
    plans = [("clipped", _CLIPPED_SIDE, (0.5, 0.7), 2)]
    # The other pairs are small, and only their event is labelled.
    if not whole.entry.get("event") or whole.has_two_sensors:
        plans.append(("part", int(0.6 * min(truth.shape)), (0.004, 0.35), 3))
        plans.append(("unchanged", _UNCHANGED_SIDE, (0, 0.001), 2))
    scene = ArrayScene(whole.tile, whole.metadata)
    for name, side, changed_range, count in plans:
        for window in _draw_windows(whole.truth, side, changed_range, count, random):
            labels = np.zeros_like(truth[window.slices]) if name == "unchanged" else truth[window.slices]
            yield Scenario(whole.entry, name, scene.read(window), labels, whole.metadata)


def _draw_windows(
    truth: Array, side: int, changed_range: tuple[float, float], count: int, random: np.random.Generator
) -> Iterator[Window]:
    """Yield up to `count` labelled squares that overlap little, and whose changed fraction lies in the range."""
    half = side // 2
    changed, unlabelled = (
        ndimage.uniform_filter((truth == value) * 1.0, side)[half:-half, half:-half] for value in (1, NODATA)
    )
    min_changed, max_changed = changed_range
    corners = (changed > min_changed - 1e-9) & (changed <= max_changed) & (unlabelled < 0.05)
    for _ in range(count):
        if not corners.any():
            return
        top, left = map(int, np.unravel_index(random.choice(np.flatnonzero(corners)), corners.shape))
        corners[max(top - half, 0) : top + half, max(left - half, 0) : left + half] = False
        yield Window(top, left, top + side, left + side)


def _dilute(tile: Tile, truth: Array, random: np.random.Generator) -> tuple[Tile, Array, Array] | None:
    """Append mirrored copies of the largest unchanged square, weighted to stand for a scene many times as large.

    Return the tile, its truth and its area weights, or None if that square is too small.
    """
    unchanged = np.pad(~ndimage.binary_dilation((truth != 0) | ~tile.valid, iterations=4), 1)
    radii = ndimage.distance_transform_cdt(unchanged, "chessboard")[1:-1, 1:-1] - 1
    radius = radii.max()
    if 2 * radius < _UNCHANGED_SIDE / 2:
        return None
    row, column = np.unravel_index(radii.argmax(), radii.shape)
    rows, columns = truth.shape
    extra_columns = 2 * _UNCHANGED_SIDE

    def extend(image: Array) -> Array:
        square = image[..., row - radius : row + radius, column - radius : column + radius]
        padding = [(0, 0)] * (image.ndim - 2) + [(0, rows), (0, extra_columns)]
        mirrored = np.pad(square, padding, "symmetric")[..., :rows, :extra_columns]
        return np.concatenate([image, mirrored], axis=-1)

    area_weights = extend(np.ones(truth.shape, np.float32))
    area_weights[:, columns:] = random.choice([30, 200]) * columns / extra_columns
    return Tile(extend(tile.before), extend(tile.after), extend(tile.valid)), extend(truth), area_weights


def _synthetic_scenarios(whole: Scenario, random: np.random.Generator) -> Iterator[Scenario]:
    """Yield the scenarios that are made from a corner of the earlier date alone, without its band names."""
    image = whole.metadata[0]
    corner = ArrayScene(whole.tile, whole.metadata).read(Window(0, 0, 256, 256).clipped(whole.truth.shape))
    if image.quantity not in (Quantity.OPTICAL, Quantity.AMPLITUDE) or not corner.valid.all():
        return
    unnamed = ImageMetadata(quantity_with_origin=image.quantity_with_origin, is_8_bit=image.is_8_bit)
    changed_fractions = {"noisy": 0, "synthetic change": random.choice([0.01, 0.1])}
    for name, changed_fraction in changed_fractions.items():
        tile, truth = _simulate_second_date(corner, changed_fraction, whole.entry["kind"] == "sar", random)
        yield Scenario(whole.entry, name, tile, truth, (unnamed, unnamed))


def _simulate_second_date(
    tile: Tile, changed_fraction: float, is_radar: bool, random: np.random.Generator
) -> tuple[Tile, Array]:
    """Return the earlier date twice, with noise, and the truth. Change alters brightness, but keeps the edges."""
    field = ndimage.gaussian_filter(random.normal(size=tile.valid.shape), 10)
    changed = field > np.quantile(field, 1 - changed_fraction)
    image = tile.before.astype(np.float32)
    if is_radar:
        amplitude = ndimage.gaussian_filter(image, (0, 2, 2)) + image.mean() / 5
        looks = random.choice([1, 4, 16])
        factor = np.exp(random.choice([-1, 1]) * random.uniform(0.8, 1.6) / np.sqrt(looks))
        before = _add_speckle(amplitude, looks, random)
        after = _add_speckle(amplitude * np.where(changed, factor, 1), looks, random)
    else:
        noise_stds = image.std(axis=(1, 2), keepdims=True) * random.uniform(0.02, 0.1)
        step = random.choice([-1, 1], noise_stds.shape) * random.uniform(10, 20)  # In units of the noise
        before = image
        after = 1.15 * (image + noise_stds * (step * changed + random.normal(size=image.shape)))
    return Tile(before.astype(np.float32), after.astype(np.float32), tile.valid), changed.astype(np.uint8)


def _simulate_later_radar(tile: Tile, random: np.random.Generator) -> Tile:
    """Turn the later date into synthetic radar: water stays dark, edges turn bright, and fields vary independently."""
    grey = tile.after[:2].mean(axis=0) / np.median(tile.after[:2])
    edges = ndimage.gaussian_gradient_magnitude(grey, 1)
    edge_backscatter = (edges / np.percentile(edges, 90)).clip(0, 3) ** 2 * (grey > 0.6)
    fields = ndimage.gaussian_filter(random.normal(size=grey.shape), 7)
    amplitude = grey.clip(0.08, 1.1) * (1 + edge_backscatter / 2) * np.exp(0.2 * fields / fields.std())
    after = _add_speckle(amplitude, random.choice([1, 4]), random)
    return replace(tile, after=np.broadcast_to(after, tile.before.shape).astype(np.float32))


def _add_speckle(amplitude: Array, looks: int, random: np.random.Generator) -> Array:
    return amplitude * np.sqrt(random.gamma(looks, 1 / looks, amplitude.shape))
