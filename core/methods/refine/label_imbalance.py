"""Limits the effect of labels that are mostly of one class.

Users click on errors, which is a biased sample. If they only remove false change, they end up on the edges of real
change and on specks within it. Much correctly mapped change looks the same, but gets no label that says so, and would
be eroded. So the residuals of the commoner label are scaled down, most of all on an edge.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...base.libraries import ndimage
from ...base.types import Array, Shape
from ...base.windows import Window
from .input_map import InputMap, PixelIndex, weigh_input_map

_EDGE_WIDTH_PX = 16  # A pixel this deep inside its class is not on the edge.
# With so many more labels than the other class has, the residual on an edge is halved: for unchanged and for changed.
# Change is the rarer class, so it is the sooner eroded.
_HALF_DISCOUNT_SURPLUS = 2.5, 5
_INTERIOR_DISCOUNT = 0.4  # Relative to that on an edge. What is left still overturns the labelled place itself.


def measure_edge_closeness(input_map: InputMap, shape: Shape, pixel: PixelIndex) -> float:
    """Return how far a pixel lies towards the edge of its patch of the map: from 0 in the middle to nearly 1.

    Its depth is compared with the greatest nearby, so all of an isolated pixel or a thin line counts as its middle.
    """
    own = Window(*pixel, pixel[0] + 1, pixel[1] + 1)
    window = own.padded(2 * _EDGE_WIDTH_PX).clipped(shape)
    change = input_map.read(window)
    is_inside = change != 1 - change[own.slices_in(window)]
    if is_inside.all():
        return 0.0
    depths = np.minimum(ndimage.distance_transform_edt(is_inside), _EDGE_WIDTH_PX)
    nearby = own.padded(_EDGE_WIDTH_PX).clipped(shape)
    return float(1 - depths[own.slices_in(window)].item() / depths[nearby.slices_in(window)].max())


def weigh_residuals(labels: Array, label_counts: Sequence[int], edge_closeness: Array, texture_loss: float) -> Array:
    """Return the weight of each training pixel's residual, from 0 to 1.

    It varies slowly with the counts, or a few labels of the other class would set off all earlier ones at once.
    """
    surplus = np.maximum(np.take(label_counts, labels) - np.take(label_counts, 1 - labels), 0)
    imbalance = surplus / (surplus + np.take(_HALF_DISCOUNT_SURPLUS, labels))
    return 1 - np.maximum(edge_closeness, _INTERIOR_DISCOUNT) * imbalance * weigh_input_map(texture_loss)
