"""Draws a stratified random sample of a change map's pixels, for someone to label."""

from __future__ import annotations

from contextlib import closing

import numpy as np

from ..core.accuracy.estimation import allocate_sample, expected_precision, required_sample_size
from ..core.accuracy.reference_points import PointDesign, map_fingerprint, stratum_names
from ..core.accuracy.strata import MAP_CLASSES, class_counts
from ..core.base.libraries import require
from ..core.base.messages import ChangeMapError, tr
from ..core.base.runner import Runner
from ..core.base.types import Array
from ..core.base.windows import Window
from ..rasters.binary_map import BinaryMap
from ..rasters.reading.source import Source

SamplePoint = tuple[float, float, PointDesign]


def draw_stratified_sample(
    change: Source, size: int, precision: float | None, seed: int, runner: Runner
) -> list[SamplePoint]:
    """Pixel centres in the map's CRS, in random order. A `precision` (0.2 for 20%) overrides `size`."""
    require("scipy")
    with runner.exit_stack() as stack:
        mapped = stack.enter_context(closing(BinaryMap.open(change, runner)))
        runner.step(tr("Counting the pixels of each class"), 0.4)
        counts = np.array(list(runner.map(lambda window: class_counts(mapped.read(window)), mapped.windows)))
        totals = counts.sum(axis=0).tolist()
        if not any(totals):
            raise ChangeMapError(
                tr("{0} holds no valid pixel. Choose another change map.").format(change.label), "empty-change-map"
            )
        sizes = _points_per_class(size, precision, totals, runner)
        generator = np.random.default_rng(seed)
        # The pixels of a class are numbered through the windows, and the numbers are drawn.
        drawn = [
            generator.choice(total, count, replace=False) if count else np.zeros(0, int)
            for total, count in zip(totals, sizes)
        ]
        starts = dict(zip(mapped.windows, counts.cumsum(axis=0) - counts))

        def locate(window: Window) -> tuple[Array, list[float]]:
            """The column, row and class of each drawn pixel, and the classes' areas."""
            values, found = mapped.read(window), []
            for value, numbers, start in zip(MAP_CLASSES, drawn, starts[window]):
                pixels = np.flatnonzero(values == value)
                found.append(pixels[numbers[(numbers >= start) & (numbers < start + len(pixels))] - start])
            rows, columns = np.unravel_index(np.concatenate(found), window.shape)
            located = np.stack([columns + window.left, rows + window.top, values[rows, columns]])
            return located, mapped.class_areas(window, values)

        runner.step(tr("Drawing the points"), 0.8)
        located, areas = zip(*runner.map(locate, mapped.windows))
        points = generator.permutation(np.hstack(located).T).T
        names = stratum_names(map_fingerprint(mapped.grid.transform, counts.tolist()), all(totals), seed)
        origins = list(map(PointDesign, names, np.sum(areas, axis=0).tolist(), sizes))
        places = mapped.grid.to_map(points[:2] + 0.5).T
        return [(float(x), float(y), origins[value]) for (x, y), value in zip(places, points[2])]


def _points_per_class(size: int, precision: float | None, totals: list[int], runner: Runner) -> tuple[int, int]:
    unchanged, changed = totals
    if precision and not changed:
        raise ChangeMapError(
            tr("The map shows no change, so no precision can be planned. Give a number of points."),
            "precision-needs-change",
        )
    size = required_sample_size(precision, unchanged, changed) if precision else size
    sizes, expected = allocate_sample(size, unchanged, changed), expected_precision(size, unchanged, changed)
    runner.note(tr("{0} points are drawn in the unchanged class, and {1} in the changed.").format(*sizes))
    if np.isfinite(expected):
        text = tr(
            "If the map is four-fifths right, they give the changed area to about {0:.0%} either way. More points "
            "narrow that."
        )
        if expected > (precision or 0.5):
            runner.warn(text.format(expected), "low-expected-precision")
        else:
            runner.note(text.format(expected))
    return sizes
