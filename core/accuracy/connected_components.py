"""Connected-component labelling (4-connectivity) and a sieve filter, for rasters that are too large for memory."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Callable

import numpy as np

from ..base.libraries import csgraph, ndimage, sparse
from ..base.messages import tr
from ..base.runner import Runner
from ..base.types import CHANGED, UNCHANGED, Array
from ..base.windows import Window

PlaneReader = Callable[[Window], Array]  # Returns one band of a window, as (rows, columns)


class ConnectedComponents:
    """The connected components of a mask, found by labelling each window and merging labels that meet at the borders.

    The mask may hold class numbers, with 0 for the background. A component then has pixels of one class only. The
    windows must tile the mask in row-major order. Component 0 is the background, and `sizes` and `classes` hold the
    pixel count and the class of each of the others.
    """

    def __init__(self, read_mask: PlaneReader, windows: Sequence[Window], runner: Runner) -> None:
        self._read_mask = read_mask
        self._label_offsets: dict[Window, int] = {}  # Added to a window's labels, to make them unique in the raster
        label_count = 0
        label_sizes: list[Array] = [np.zeros(1, np.int64)]
        label_classes: list[Array] = [np.zeros(1, np.uint8)]
        links: list[Array] = [np.zeros((2, 0), np.int64)]
        edges_above: dict[int, Array] = {}  # The bottom edge of the last window in each column of windows
        previous_right: Array = np.zeros(0)
        for window, (sizes, classes, edges) in zip(windows, runner.map(self._label_window, windows)):
            top, left, bottom, right = (np.where(edge > 0, edge.astype(np.int64) + label_count, 0) for edge in edges)
            if window.left in edges_above:
                links.append(_touching_labels(top, edges_above[window.left]))
            if window.left:
                links.append(_touching_labels(left, previous_right))
            edges_above[window.left] = bottom
            previous_right = right
            self._label_offsets[window] = label_count
            label_sizes.append(sizes)
            label_classes.append(classes)
            label_count += len(sizes)
        class_by_label = np.concatenate(label_classes)
        pairs = np.concatenate(links, axis=1)
        pairs = pairs[:, np.equal(*class_by_label[pairs])]
        graph = sparse.coo_matrix((np.ones(pairs.shape[1], bool), tuple(pairs)), shape=(label_count + 1,) * 2)
        _, self._component_by_label = csgraph.connected_components(graph, directed=False)
        self.sizes = np.bincount(self._component_by_label, np.concatenate(label_sizes)).astype(np.int64)
        self.classes = np.zeros(len(self.sizes), np.uint8)
        self.classes[self._component_by_label] = class_by_label

    def read(self, window: Window, mask: Array | None = None) -> Array:
        """Return each pixel's component number in one of the windows. Passing its `mask` saves reading it again."""
        labels, classes = _label(self._read_mask(window) if mask is None else mask)
        offset = self._label_offsets[window]
        components = self._component_by_label[offset : offset + len(classes) + 1].copy()
        components[0] = 0
        return components[labels]

    def _label_window(self, window: Window) -> tuple[Array, Array, list[Array]]:
        """Label one window, and return each label's pixel count and class, and the labels along its four edges."""
        labels, classes = _label(self._read_mask(window))
        edges = labels[0], labels[:, 0], labels[-1], labels[:, -1]
        return np.bincount(labels[labels > 0])[1:], classes, [edge.copy() for edge in edges]


def _label(mask: Array) -> tuple[Array, Array]:
    """Label the components of a mask or of each of its classes. Return the labels, and the class of each from 1 on."""
    if mask.dtype == bool:
        labels, count = ndimage.label(mask)
        return labels, np.ones(count, np.uint8)
    labels = np.zeros(mask.shape, np.int32)
    classes: list[int] = []
    for value in np.flatnonzero(np.bincount(mask[mask > 0])):
        class_labels, count = ndimage.label(mask == value)
        np.add(class_labels, len(classes), out=labels, where=class_labels > 0)
        classes += [value] * count
    return labels, np.array(classes, np.uint8)


def _touching_labels(edge: Array, neighbouring_edge: Array) -> Array:
    """Return the pairs of foreground labels (2, n) that face each other across the border between two windows."""
    return np.stack([edge, neighbouring_edge])[:, (edge > 0) & (neighbouring_edge > 0)]


def sieve(read_map: PlaneReader, windows: Sequence[Window], min_size: int, runner: Runner) -> PlaneReader:
    """Return a reader of the change map that removes patches, and then fills holes, of under `min_size` pixels."""
    runner.step(tr("Removing small patches"), 0.25)
    patches = ConnectedComponents(lambda window: read_map(window) == CHANGED, windows, runner)
    is_small_patch = patches.sizes < min_size

    def read_without_small_patches(window: Window) -> Array:
        change = read_map(window)
        changed = change == CHANGED
        in_small_patch = is_small_patch[patches.read(window, changed)]
        return np.where(changed & in_small_patch, np.uint8(UNCHANGED), change)

    if is_small_patch[1:].all():
        return read_without_small_patches
    # NoData pixels count towards a hole's size, so that an island of valid pixels in a gap is not taken for a hole.
    runner.step(tr("Filling small holes"), 0.4)
    holes = ConnectedComponents(lambda window: read_without_small_patches(window) != CHANGED, windows, runner)
    is_small_hole = holes.sizes < min_size

    def read_sieved(window: Window) -> Array:
        change = read_without_small_patches(window)
        in_small_hole = is_small_hole[holes.read(window, change != CHANGED)]
        return np.where(in_small_hole & (change == UNCHANGED), np.uint8(CHANGED), change)

    return read_sieved
