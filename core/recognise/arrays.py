"""Recognising, for a pair that is already in memory."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..base.bands import Band, Imagery
from ..base.facts import Fact
from ..base.libraries import require
from ..base.messages import ChangeMapError, tr
from ..base.record import ImageRecord
from ..base.requirements import Requirements
from ..base.runner import Runner
from ..base.scaling import Scaling
from ..base.scene import Array, ArrayScene, Tile, Window
from ..base.sensors import Sensor
from .fill import fill_note
from .image import recognise
from .pair import as_pair
from .probe import Probe
from .roles import with_lone_role, with_roles
from .sensor import sensor_of
from .witnesses import Witnesses, other_witnesses


def recognise_arrays(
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
    sensor, offered = named_bands(names, len(tile.before))
    positions = requirements.choose_bands([band.role for band in offered]) or range(len(offered))
    bands = with_lone_role([offered[position] for position in positions], requirements.single_band_role)
    dates = tile.before, tile.after
    images = [_with_bands(image, bands) for image in dates]
    probes = [_probe(image, tile.valid) for image in images]

    def more_witnesses(image: Array) -> Witnesses | None:
        every = bands + other_witnesses(bands, offered)
        return Witnesses.in_probe(every, _probe(_with_bands(image, every), tile.valid)) if every != bands else None

    alone = [
        recognise(
            ImageRecord(label, tuple(bands), sensor, paired=paired).as_typed(scaling),
            probe,
            partial(more_witnesses, image),
            guess,
            requirements.infer_band_roles,
        )
        for label, scaling, probe, image in zip(("before", "after"), scalings, probes, dates)
    ]
    records = as_pair(alone, probes, imagery, guess, requirements, runner)

    valid = tile.valid
    for image, record in zip(images, records):
        if found := record.fill.covers(image, tile.valid):
            runner.note(fill_note(record.label, found))
            valid = valid & ~np.logical_or.reduce(list(found.values()))
    return ArrayScene(Tile(records[0].values(images[0]), records[1].values(images[1]), valid), records)


def named_bands(names: Sequence[str], count: int) -> tuple[Fact[Sensor] | None, list[Band]]:
    """The sensor that an array's band names suggest, and the bands that hold an image, numbered by their places."""
    if names and len(names) != count:
        raise ChangeMapError(
            tr("band_names must name all {0} bands, not {1}.").format(count, len(names)), "wrong-band-name-count"
        )
    sensor = sensor_of(names)
    bands = with_roles([Band(place, name) for place, name in enumerate(names or [""] * count)], sensor)
    return sensor, [band for band in bands if not band.auxiliary] or bands


def _with_bands(image: Array, bands: list[Band]) -> Array:
    places = [band.number for band in bands]
    return image if places == list(range(len(image))) else image[places]


def _probe(image: Array, valid: Array) -> Probe:
    whole = Window.whole(valid.shape)
    return Probe.of(lambda window: (image[window.slices], valid[window.slices]), valid.shape, len(image), search=whole)
