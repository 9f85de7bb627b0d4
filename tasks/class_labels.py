"""Matches the labels of reference features with the classes of the assessed map."""

from __future__ import annotations

import re
from collections.abc import Collection
from itertools import compress

import numpy as np

from ..core.accuracy.cell_values import cell_text, parse_binary_label, parse_label
from ..core.base.messages import ChangeMapError, tr
from ..core.base.runner import Runner
from ..core.base.types import CHANGED, UNCHANGED, Array
from ..core.legends import Legend, change_legend, detector_legend
from .class_map import SERIES_DETECTORS, ClassMap
from .reports.provenance import read_detector

_MAX_POINTS_PER_LABEL = 10  # A class with more mapped points for each label that names it gets a warning.


def match_labels(texts: Collection[str], class_map: ClassMap) -> tuple[dict[str, int], bool]:
    """Return what each label stands for, and whether those are indices of the map's classes.

    They are class indices if every label names a class, and some label is not also a word for change or no change.
    Otherwise they are CHANGED or UNCHANGED, as for a table of 0 and 1, or of "dry" and "flooded".
    """
    changes = {text: _match_change(text, class_map) for text in texts}
    if not class_map.is_binary and any(parse_binary_label(text) is None for text in texts):
        classes = {text: _match_class(text, class_map) for text in texts}
        if None not in classes.values():
            _reject_one_among_names(texts)
            indices = {text: index for text, index in classes.items() if index is not None}
            change_indices = [index for index, is_change in enumerate(class_map.is_change) if is_change]
            if len(change_indices) == 1 and set(indices.values()) <= {UNCHANGED, *change_indices}:
                return {text: int(class_map.is_change[index]) for text, index in indices.items()}, False
            return indices, True
        if None in changes.values():
            unmatched = [text for text, index in classes.items() if index is None]
            # The error quotes a word such as "changed" only if no other label is unknown.
            raise _unknown_class_error(min(unmatched, key=lambda text: changes[text] is not None), class_map.legend)
    return {text: parse_label(text) if label is None else label for text, label in changes.items()}, False


def warn_of_unused_classes(counts: Array, legend: Legend, runner: Runner) -> None:
    """Warn of mapped classes that hardly any label names, given the (classes, labels) matrix of counts."""
    mapped = counts.sum(axis=1)
    is_unused = _MAX_POINTS_PER_LABEL * np.maximum(counts.sum(axis=0), 1) < mapped
    if is_unused.any():
        text = tr(
            "The labels were read as the map's classes, but hardly any names {0}, which many reference points fall on. "
            "If 1 was meant as change, correct the labels other than 0 and 1."
        )
        names = ", ".join(f"'{entry.name}'" for entry in compress(legend, is_unused))
        runner.warn(text.format(names), "unused-classes")


def _reject_one_among_names(texts: Collection[str]) -> None:
    """Refuse the label 1 beside the names of classes, where it may mean change as well as class 1."""
    names = [text for text in texts if not _normalise(text).isdecimal() and parse_binary_label(text) is None]
    if names and "1" in map(_normalise, texts):
        text = tr(
            "The labels mix 1 with names such as '{0}', so it may mean change or class 1. Use only the classes' names, "
            "only their numbers, or only changed and unchanged."
        )
        raise ChangeMapError(text.format(names[0]), "ambiguous-label")


def _match_class(text: str, class_map: ClassMap) -> int | None:
    """Return the index of the class that a label names by its key, its name or its pixel value."""
    is_change = class_map.is_change
    if parse_binary_label(text) == UNCHANGED and is_change.count(False) == 1:
        return is_change.index(False)
    word = _normalise(text)
    for index, (entry, value) in enumerate(zip(class_map.legend, class_map.values)):
        if word in (_normalise(entry.key), _normalise(entry.name), str(value)):
            return index
    return None


def _match_change(text: str, class_map: ClassMap) -> int | None:
    """Return CHANGED or UNCHANGED for a word for those, or for the name of a class that the map's detector knows."""
    detector = read_detector(class_map.settings)
    word = _normalise(text)
    if detector in SERIES_DETECTORS and re.fullmatch(r"y\d{4}", word):
        return CHANGED
    for entry in *change_legend(detector), *detector_legend(detector):
        if word in (_normalise(entry.key), _normalise(entry.name)):
            return int(entry.is_change)
    return parse_binary_label(text)


def _normalise(text: str) -> str:
    """Return a label in lower case, without spaces, hyphens or the decimals of a whole number."""
    return re.sub(r"[.,]0*$|[\s_-]", "", cell_text(text).casefold())


def _unknown_class_error(label: str, legend: Legend) -> ChangeMapError:
    text = tr(
        "The label '{0}' is none of the map's classes ({1}). Label all features with those or their numbers, or all "
        "with changed and unchanged."
    )
    return ChangeMapError(text.format(label, ", ".join(entry.key for entry in legend)), "unknown-label")
