"""The scene: a pair of images on one grid with their metadata, read window by window.

This module has the protocol and the scene of in-memory arrays. `rasters/pair.py` opens files as a scene.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from ..base.libraries import require
from ..base.messages import ChangeMapError, tr
from ..base.runner import Runner
from ..base.types import Array, Shape
from ..base.windows import Tile, Window
from .bands import Band, Imagery
from .image_metadata import ImageMetadata, PairMetadata
from .inference import infer_metadata
from .names import assign_roles, assign_single_band_role, identify_sensor
from .nodata import describe_fill
from .origin import MetadataValue
from .pixel_sample import PixelSample
from .reconcile import reconcile_pair
from .reflectance_model import ReferenceBands, extra_reference_bands
from .requirements import Requirements
from .scaling import Scaling
from .sensors import Sensor


class Scene(Protocol):
    """A source of tiles. `read` is thread-safe, and the scene can be sent to another process."""

    @property
    def shape(self) -> Shape:
        """The number of rows and columns."""

    @property
    def bands(self) -> int:
        """The number of bands of each date."""

    @property
    def metadata(self) -> PairMetadata:
        """The metadata of the before and the after image."""

    def read(self, window: Window) -> Tile:
        """Return both dates' values in a window, and the mask of the pixels that are valid in both."""


@dataclass(frozen=True)
class ArrayScene:
    """A scene that is already in memory."""

    tile: Tile
    metadata: PairMetadata

    @property
    def shape(self) -> Shape:
        return self.tile.valid.shape

    @property
    def bands(self) -> int:
        return len(self.tile.before)

    def read(self, window: Window) -> Tile:
        """Return views of the arrays in a window."""
        return self.tile.cropped(window.slices)


@dataclass(frozen=True)
class DerivedScene:
    """The base class of scenes that transform another scene's tiles. A subclass supplies `read`."""

    scene: Scene

    @property
    def shape(self) -> Shape:
        return self.scene.shape

    @property
    def bands(self) -> int:
        return self.scene.bands

    @property
    def metadata(self) -> PairMetadata:
        return self.scene.metadata


def prepare_array_pair(
    tile: Tile,
    names: Sequence[str],
    scalings: Sequence[Scaling | None],
    requirements: Requirements,
    imagery: Imagery,
    guess: bool,
    runner: Runner,
) -> ArrayScene:
    """Make a scene of two arrays: select the method's bands, infer the metadata, mask NoData and scale the values.

    `names` are the band names, if any, and `scalings` are what the user set for each date.
    """
    require("scipy")
    paired = len(tile.before) == len(tile.after)
    if not paired:  # The image with fewer bands repeats them, so that both have one shape.
        count = max(len(tile.before), len(tile.after))
        before, after = (image[np.arange(count) % len(image)] for image in (tile.before, tile.after))
        tile = replace(tile, before=before, after=after)
        names = ()
    sensor, available = bands_from_names(names, len(tile.before))
    indices = requirements.choose_bands([band.role for band in available]) or range(len(available))
    bands = assign_single_band_role([available[index] for index in indices], requirements.single_band_role)
    full_images = tile.before, tile.after
    images = [_select_bands(image, bands) for image in full_images]
    samples = [_sample_pixels(image, tile.valid) for image in images]

    def read_reference_bands(full_image: Array) -> ReferenceBands | None:
        extra = extra_reference_bands(bands, available)
        if not extra:
            return None
        sample = _sample_pixels(_select_bands(full_image, bands + extra), tile.valid)
        return ReferenceBands.from_sample(bands + extra, sample)

    inferred = []
    for label, scaling, sample, full_image in zip(("before", "after"), scalings, samples, full_images):
        known = ImageMetadata(label, tuple(bands), sensor, paired=paired).with_user_scaling(scaling)
        reader = partial(read_reference_bands, full_image)
        inferred.append(infer_metadata(known, sample, reader, guess, requirements.infer_band_roles))
    pair = reconcile_pair(inferred, samples, imagery, guess, requirements, runner)

    valid = tile.valid
    for image, metadata in zip(images, pair):
        if masks := metadata.fill.masks(image, tile.valid):
            runner.note(describe_fill(metadata.label, masks))
            valid = valid & ~np.logical_or.reduce(list(masks.values()))
    before, after = (metadata.apply_scaling(image) for image, metadata in zip(images, pair))
    return ArrayScene(replace(tile, before=before, after=after, valid=valid), pair)


def bands_from_names(names: Sequence[str], count: int) -> tuple[MetadataValue[Sensor] | None, list[Band]]:
    """Return the sensor that an array's band names suggest, and its bands, each numbered by its index from 0.

    Auxiliary bands are dropped, unless there are no others.
    """
    if names and len(names) != count:
        text = tr("band_names must name all {0} bands, not {1}.")
        raise ChangeMapError(text.format(count, len(names)), "wrong-band-name-count")
    sensor = identify_sensor(names)
    bands = assign_roles([Band(index, name) for index, name in enumerate(names or [""] * count)], sensor)
    return sensor, [band for band in bands if not band.auxiliary] or bands


def _select_bands(image: Array, bands: list[Band]) -> Array:
    indices = [band.number for band in bands]
    return image if indices == list(range(len(image))) else image[indices]  # Indexing would copy.


def _sample_pixels(image: Array, valid: Array) -> PixelSample:
    """Draw a pixel sample from a (bands, rows, columns) array."""

    def read(window: Window) -> tuple[Array, Array]:
        return image[window.slices], valid[window.slices]

    return PixelSample.from_reader(read, valid.shape, len(image), search=Window.whole(valid.shape))
