"""Estimate the area and the accuracy of each class of a map, such as each burn severity, from a stratified sample.

Each class is estimated against all the others, with the estimators of `estimation`.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..base.types import NODATA, Array
from .error_matrix import ErrorMatrix
from .estimation import CHANGED_AREA, ClassEstimate, Estimate, Stratum, estimate_stratified
from .strata import MapAtPoints, Strata, is_map_class

_USERS_ACCURACY = "USERS_ACCURACY_CHANGED"
_PRODUCERS_ACCURACY = "PRODUCERS_ACCURACY_CHANGED"


def cross_tabulate(mapped: Array, reference: Array, shape: tuple[int, int]) -> Array:
    """Count the pairs of class indices into a (map's classes, reference's classes) matrix, leaving out NODATA."""
    valid = (mapped != NODATA) & (reference != NODATA)
    cells = mapped[valid].astype(np.intp) * shape[1] + reference[valid]
    return np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape)


def collapse_to_change(
    counts: Array, is_mapped_change: Sequence[bool], is_reference_change: Sequence[bool]
) -> ErrorMatrix:
    """Merge the rows and columns of a matrix of classes into those of change and no change."""
    rows = np.array(is_mapped_change)
    columns = np.array(is_reference_change)
    cells = np.ix_(rows, columns), np.ix_(rows, ~columns), np.ix_(~rows, columns), np.ix_(~rows, ~columns)
    return ErrorMatrix(*(int(counts[cell].sum()) for cell in cells))


def estimate_classes(
    strata: Strata, point_strata: Sequence[str], labels: Array, at_points: MapAtPoints
) -> list[ClassEstimate]:
    """Estimate each class's true area, user's accuracy and producer's accuracy, from labels that are class indices.

    `point_strata` has the key in `strata` of each point.
    """
    groups = _group_points(strata, point_strata, at_points)
    results = []
    for index, mapped_area in enumerate(at_points.areas):
        recounted = _recount_strata(groups, _select_class(at_points.classes, index), _select_class(labels, index))
        estimates = estimate_stratified(recounted, mapped_area)
        area = Estimate(*np.minimum(estimates[CHANGED_AREA], sum(at_points.areas)).tolist())
        results.append(
            ClassEstimate(mapped_area, area, estimates.get(_USERS_ACCURACY), estimates.get(_PRODUCERS_ACCURACY))
        )
    return results


def estimate_change_in_classes(
    strata: Strata, point_strata: Sequence[str], labels: Array, at_points: MapAtPoints
) -> list[ClassEstimate]:
    """Estimate how much of each mapped class really changed, from labels that say only CHANGED or UNCHANGED.

    The area is the class's known area times its estimated share of change. A class without labelled points has none.
    """
    groups = _group_points(strata, point_strata, at_points)
    results = []
    for index, mapped_area in enumerate(at_points.areas):
        recounted = _recount_strata(groups, _select_class(at_points.classes, index), labels)
        share = estimate_stratified(recounted, mapped_area).get(_USERS_ACCURACY)
        area = Estimate(*(mapped_area * value for value in share)) if share else None
        results.append(ClassEstimate(mapped_area, area))
    return results


def _group_points(strata: Strata, point_strata: Sequence[str], at_points: MapAtPoints) -> list[tuple[Stratum, Array]]:
    """Return each stratum, marked if it is one class of the map, with the mask of its points."""
    names = np.array(point_strata)
    groups = []
    for name, stratum in strata.items():
        members = names == name
        is_one_class = is_map_class(stratum.area, at_points.classes[members], at_points)
        groups.append((stratum._replace(is_map_class=is_one_class), members))
    return groups


def _recount_strata(groups: Sequence[tuple[Stratum, Array]], mapped: Array, reference: Array) -> list[Stratum]:
    """Return the strata with the error matrices of a binary map against a binary reference, both given by point."""
    return [
        stratum._replace(matrix=ErrorMatrix.from_arrays(mapped[members], reference[members]))
        for stratum, members in groups
    ]


def _select_class(classes: Array, index: int) -> Array:
    """Return 1 for one class and 0 for the others. NODATA stays as it is."""
    return np.where(classes == NODATA, NODATA, classes == index).astype(np.uint8)
