"""Sorts the radar images of a series by orbit, from what their files state, or else from their spatial patterns.

A slope that faces one orbit is bright from there and dark from the opposite one, so each orbit has its own pattern.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..base.messages import ChangeMapError, tr
from ..base.types import Array
from ..metadata.viewing_geometry import ViewingGeometry
from .period import MIN_BASELINE_OBSERVATIONS

MAX_ORBITS = 12
_PATTERN_PIXELS = 2000
_MIN_SHARED_PIXELS = 25
_NEIGHBOURING_DATES = 4  # Among so many successive dates, one orbit recurs.
_SAME_ORBIT_RATIO = 1.6  # Of the typical distance between two dates of one orbit
_MIN_ALTERNATION = 0.5  # Of an orbit's dates, after which another orbit follows. A season or a change comes in runs.


def number_orbits(geometries: Sequence[ViewingGeometry], known: list[ViewingGeometry]) -> list[int]:
    """Return the index of each image's orbit in the list of `known` ones, to which new ones are appended."""
    indices = []
    for geometry in geometries:
        index = next((index for index, orbit in enumerate(known) if not orbit.differs_from(geometry)), len(known))
        if index == MAX_ORBITS:
            text = tr(
                "The radar images are from more than {0} orbits, to judge by their names and tags. Give those of a "
                "smaller area, or of fewer orbits."
            )
            raise ChangeMapError(text.format(MAX_ORBITS), "too-many-orbits")
        if index == len(known):
            known.append(geometry)
        else:
            known[index] = known[index].complete_with(geometry)
        indices.append(index)
    return indices


def extract_patterns(values: Array, clear: Array) -> Array:
    """Return the (dates, pixels) backscatter of a subsample, averaged over the bands, with NaN for gaps."""
    step = clear.shape[1] // _PATTERN_PIXELS + 1
    return np.where(clear[:, ::step], values[..., ::step].mean(axis=1), np.nan).astype(np.float32)


def infer_orbit_patterns(patterns: Array) -> Array:
    """Cluster a baseline's dates by their patterns, and return the (orbits, pixels) typical pattern of each cluster.

    The result is empty unless there are several clusters, and they take turns in time as orbits do.
    """
    none = patterns[:0]
    nearest = [
        _measure_distances(pattern, patterns[max(date - _NEIGHBOURING_DATES, 0) : date]).min(initial=np.inf)
        for date, pattern in enumerate(patterns)
    ]
    limit = _SAME_ORBIT_RATIO * np.median(nearest)
    # Each date joins the cluster whose latest date is nearest, so that a cluster can follow the seasons.
    clusters: list[list[int]] = []
    for date, pattern in enumerate(patterns):
        distances = _measure_distances(pattern, patterns[[cluster[-1] for cluster in clusters]])
        if distances.min(initial=np.inf) < limit:
            clusters[int(distances.argmin())].append(date)
        else:
            clusters.append([date])
    orbits = [
        cluster
        for cluster in clusters
        if len(cluster) >= MIN_BASELINE_OBSERVATIONS and np.mean(np.diff(cluster) > 1) >= _MIN_ALTERNATION
    ]
    largest = max(clusters, key=len)
    orbits = [largest, *(cluster for cluster in orbits if cluster is not largest)][:MAX_ORBITS]
    if len(orbits) < 2:
        return none
    return np.array([np.ma.median(np.ma.masked_invalid(patterns[dates]), axis=0).filled(np.nan) for dates in orbits])


def match_orbit_patterns(patterns: Array, orbit_patterns: Array) -> Array:
    """Return for each date the index of the orbit with the most similar pattern."""
    return np.array([_measure_distances(pattern, orbit_patterns).argmin() for pattern in patterns])


def _measure_distances(pattern: Array, others: Array) -> Array:
    """Return the median absolute deviation of a pattern's difference from each other one. Rain hardly alters it."""
    distances = np.full(len(others), np.inf)
    for index, difference in enumerate(others - pattern):
        shared = difference[np.isfinite(difference)]
        if len(shared) >= _MIN_SHARED_PIXELS:
            distances[index] = np.median(abs(shared - np.median(shared)))
    return distances
