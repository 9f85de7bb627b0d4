"""Finds where one more click would teach most: amid much ground that looks alike, is in doubt, and has had no click."""

from __future__ import annotations

import numpy as np

from ...base.libraries import special
from ...base.scene import Array
from .lesson import Lesson, Places

_CANDIDATES = 400
_DOUBTFUL = 0.15  # A corrected prior this far from 0 is taken to be about three times as likely right as wrong.


def advice(lesson: Lesson, places: Places) -> Array:
    """The positions of some of the places, as (row and column, n), from the most instructive to the least."""
    leanings = places.priors + lesson.corrections(places)
    doubts = special.expit(-np.abs(leanings.astype(float)) / _DOUBTFUL)
    # Drawn by their doubt, the candidates also stand for all doubtful ground.
    drawn = np.unique(np.random.default_rng(0).choice(len(doubts), _CANDIDATES, p=doubts / doubts.sum()))
    candidates, is_changed = places.chosen(drawn), leanings[drawn] > 0
    # A click can only overturn ground that the map has in the same class.
    effects = lesson.effects(candidates) * (is_changed[:, None] == is_changed)
    worth = np.square(np.maximum(effects, 0)).sum(axis=1)
    return candidates.positions[:, np.argsort(-worth, kind="stable")]
