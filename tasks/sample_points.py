"""Draw a stratified random sample of a map's pixels, to be labelled as reference points."""

from __future__ import annotations

from contextlib import closing

import numpy as np

from ..core.accuracy.estimation import MAX_RELATIVE_MARGIN
from ..core.accuracy.planning import SamplePlanner
from ..core.accuracy.reference_points import PointDesign, map_fingerprint, stratum_names
from ..core.base.libraries import require
from ..core.base.messages import ChangeMapError, tr
from ..core.base.runner import Runner
from ..core.base.types import Array
from ..core.base.windows import Window
from ..core.legends import Legend
from ..rasters.reading.source import Source
from .class_map import ClassMap

SamplePoint = tuple[float, float, PointDesign]  # x and y in the map's CRS, and the point's stratum


def draw_stratified_sample(
    change: Source, size: int, precision: float | None, seed: int, runner: Runner
) -> tuple[list[SamplePoint], Legend]:
    """Sample pixel centres without replacement, with the map's classes as strata, and return them with its legend.

    The points are in random order. `precision` is the wanted relative margin of error of the changed area (0.2 for
    20%), and overrides `size`.
    """
    require("scipy")
    with runner.exit_stack() as stack:
        change_map = stack.enter_context(closing(ClassMap.open(change, runner)))
        change_map.check_change_classes(runner)
        windows = change_map.windows
        runner.step(tr("Counting the pixels of each class"), 0.4)
        counts = np.array(list(runner.map(lambda window: change_map.class_counts(change_map.read(window)), windows)))
        totals = counts.sum(axis=0).tolist()
        if not any(totals):
            text = tr("{0} holds no valid pixel. Choose another change map.")
            raise ChangeMapError(text.format(change.label), "empty-change-map")
        allocation = _plan_sample(size, precision, totals, change_map.legend, runner)

        # Each class's pixels are numbered from window to window, and the sample is drawn from these indices.
        generator = np.random.default_rng(seed)
        sampled_indices = [
            generator.choice(total, count, replace=False) if count else np.zeros(0, int)
            for total, count in zip(totals, allocation)
        ]
        first_indices = dict(zip(windows, counts.cumsum(axis=0) - counts))

        def locate(window: Window) -> tuple[Array, list[float]]:
            """Return the column, row and class of the window's sampled pixels as (3, n), and its class areas."""
            values = change_map.read(window)
            sampled_pixels = []
            for value, (indices, first) in enumerate(zip(sampled_indices, first_indices[window])):
                pixels = np.flatnonzero(values == value)
                in_window = (indices >= first) & (indices < first + len(pixels))
                sampled_pixels.append(pixels[indices[in_window] - first])
            rows, columns = np.unravel_index(np.concatenate(sampled_pixels), window.shape)
            points = np.stack([columns + window.left, rows + window.top, values[rows, columns]])
            return points, change_map.class_areas(window, values)

        runner.step(tr("Drawing the points"), 0.8)
        points_by_window, areas_by_window = zip(*runner.map(locate, windows))
        points = generator.permutation(np.hstack(points_by_window).T).T
        fingerprint = map_fingerprint(change_map.grid.transform, counts.tolist())
        names = stratum_names(fingerprint, [total > 0 for total in totals], seed)
        designs = list(map(PointDesign, names, np.sum(areas_by_window, axis=0).tolist(), allocation))
        coordinates = change_map.grid.to_map(points[:2] + 0.5).T
        sample = [(float(x), float(y), designs[value]) for (x, y), value in zip(coordinates, points[2])]
        return sample, change_map.legend


def _plan_sample(size: int, precision: float | None, counts: list[int], legend: Legend, runner: Runner) -> list[int]:
    """Return how many points to draw in each class with these pixel counts, and log the expected margin of error."""
    planner = SamplePlanner(counts, [entry.is_change for entry in legend])
    if precision:
        if not planner.changed_pixels:
            text = tr(
                "The map shows no change. Clear the target margin of error (PRECISION), and give a number of points."
            )
            raise ChangeMapError(text, "precision-needs-change")
        size = planner.required_size(precision)
    if size < planner.min_size:
        text = tr("An estimate needs two points in each class of the map. Draw at least {0} points (SIZE).")
        raise ChangeMapError(text.format(planner.min_size), "too-few-points-for-classes")
    allocation = planner.allocate(size)
    listed = ", ".join(f"{entry.name}: {points}" for entry, points in zip(legend, allocation))
    runner.note(tr("Points in each class. {0}").format(listed))
    margin = planner.expected_precision(size)
    if np.isfinite(margin):
        text = tr(
            "Expected margin of error of the changed area: about {0:.0%}, if the map's user's and producer's accuracy "
            "of change are 80%. More points reduce it."
        )
        if margin > (precision or MAX_RELATIVE_MARGIN):
            runner.warn(text.format(margin), "low-expected-precision")
        else:
            runner.note(text.format(margin))
    return allocation
