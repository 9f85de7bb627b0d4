"""Recognising, for a pair that is already in memory."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..base.libraries import require
from ..base.messages import ChangeMapError, tr
from ..base.runner import Runner
from ..base.types import Array
from ..base.windows import Tile, Window
from .bands import Band, Imagery
from .image_metadata import ImageMetadata
from .inference import infer_metadata
from .names import assign_roles, assign_single_band_role, identify_sensor
from .nodata import describe_fill
from .origin import MetadataValue
from .pixel_sample import PixelSample
from .reconcile_pair import reconcile_pair
from .reflectance_model import ReferenceBands, extra_reference_bands
from .requirements import Requirements
from .scaling import Scaling
from .scene import ArrayScene
from .sensors import Sensor


def prepare_array_pair(
    tile: Tile,
    names: Sequence[str],
    scalings: Sequence[Scaling | None],
    requirements: Requirements,
    imagery: Imagery,
    guess: bool,
    runner: Runner,
) -> ArrayScene:
    """The values of the bands that the method takes, with their fill left out. `scalings` are typed, for each date."""
    require("scipy")
    paired = len(tile.before) == len(tile.after)
    if not paired:
        count = max(len(tile.before), len(tile.after))
        before, after = (image[np.arange(count) % len(image)] for image in (tile.before, tile.after))
        tile, names = Tile(before, after, tile.valid), ()
    sensor, offered = bands_from_names(names, len(tile.before))
    positions = requirements.choose_bands([band.role for band in offered]) or range(len(offered))
    bands = assign_single_band_role([offered[position] for position in positions], requirements.single_band_role)
    dates = tile.before, tile.after
    images = [_with_bands(image, bands) for image in dates]
    probes = [_probe(image, tile.valid) for image in images]

    def more_witnesses(image: Array) -> ReferenceBands | None:
        every = bands + extra_reference_bands(bands, offered)
        return (
            ReferenceBands.from_sample(every, _probe(_with_bands(image, every), tile.valid)) if every != bands else None
        )

    alone = [
        infer_metadata(
            ImageMetadata(label, tuple(bands), sensor, paired=paired).with_user_scaling(scaling),
            probe,
            partial(more_witnesses, image),
            guess,
            requirements.infer_band_roles,
        )
        for label, scaling, probe, image in zip(("before", "after"), scalings, probes, dates)
    ]
    records = reconcile_pair(alone, probes, imagery, guess, requirements, runner)

    valid = tile.valid
    for image, record in zip(images, records):
        if found := record.fill.masks(image, tile.valid):
            runner.note(describe_fill(record.label, found))
            valid = valid & ~np.logical_or.reduce(list(found.values()))
    return ArrayScene(Tile(records[0].apply_scaling(images[0]), records[1].apply_scaling(images[1]), valid), records)


def bands_from_names(names: Sequence[str], count: int) -> tuple[MetadataValue[Sensor] | None, list[Band]]:
    """The sensor that an array's band names suggest, and the bands that hold an image, numbered by their places."""
    if names and len(names) != count:
        raise ChangeMapError(
            tr("band_names must name all {0} bands, not {1}.").format(count, len(names)), "wrong-band-name-count"
        )
    sensor = identify_sensor(names)
    bands = assign_roles([Band(place, name) for place, name in enumerate(names or [""] * count)], sensor)
    return sensor, [band for band in bands if not band.auxiliary] or bands


def _with_bands(image: Array, bands: list[Band]) -> Array:
    places = [band.number for band in bands]
    return image if places == list(range(len(image))) else image[places]


def _probe(image: Array, valid: Array) -> PixelSample:
    whole = Window.whole(valid.shape)
    return PixelSample.from_reader(
        lambda window: (image[window.slices], valid[window.slices]), valid.shape, len(image), search=whole
    )
