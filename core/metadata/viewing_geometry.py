"""Reads from names and tags which orbit a radar image was acquired from."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import NamedTuple

from ..base.messages import tr
from .names import has_word, normalise_name

_DIRECTION_WORDS = {"ascending": r"asc|ascending", "descending": r"des|dsc|desc|descending"}
_DIRECTION_TAG = r"orbit ?(state|direction|pass(direction)?)|orbit ?properties ?pass|pass ?direction|pass"
_TRACK_TAG = r"relative ?orbit( ?number)?|track( ?number)?|orbit ?rel"
# As in track_22, RO022, rel_orbit_22, and OPERA's burst T022-045678-IW1
_TRACK_IN_NAME = r"\b(?:track|ro|(?:rel|relative)?orbit) ?(\d{1,3})\b|\bt(\d{3}) \d{6} iw\d\b"
_TIME_IN_NAME = r"(?<!\d)\d{4}-?\d\d-?\d\d[Tt_](\d\d):?(\d\d):?(\d\d)(?!\d)"
# Sentinel-1 passes a place at the same time on each visit of a track, and about 8 minutes apart on adjacent tracks.
_SAME_TRACK_SECONDS = 240
_SECONDS_PER_DAY = 86_400


class ViewingGeometry(NamedTuple):
    """What is stated of an image's orbit: its direction, its relative orbit and its time of day in UTC seconds."""

    direction: str | None = None
    track: int | None = None
    seconds: int | None = None

    @classmethod
    def parse(cls, name: str, tags: Mapping[str, str]) -> ViewingGeometry:
        """Read the geometry from a file's tags, or else from a name."""

        def tag(pattern: str) -> str:
            return next((value for key, value in tags.items() if has_word(key, pattern)), "")

        text = tag(_DIRECTION_TAG) or name
        directions = [direction for direction, words in _DIRECTION_WORDS.items() if has_word(text, words)]
        track = re.fullmatch(r"\s*(\d{1,3})(?:\.0*)?\s*", tag(_TRACK_TAG))
        track = track or re.search(_TRACK_IN_NAME, normalise_name(name))
        time = re.search(_TIME_IN_NAME, name)
        seconds = 3600 * int(time[1]) + 60 * int(time[2]) + int(time[3]) if time else 0
        return cls(
            directions[0] if len(directions) == 1 else None,
            int(track[track.lastindex or 0]) if track else None,
            seconds or None,  # Midnight stands for a date without a time.
        )

    def complete_with(self, other: ViewingGeometry) -> ViewingGeometry:
        """Return the geometry with whatever it lacks taken from another of the same orbit."""
        return ViewingGeometry(
            self.direction or other.direction, self.track or other.track, self.seconds or other.seconds
        )

    def differs_from(self, other: ViewingGeometry) -> bool:
        """Return whether something that both state shows two different orbits."""
        if self.direction and other.direction and self.direction != other.direction:
            return True
        if self.track is not None and other.track is not None:
            return self.track != other.track
        if self.seconds is None or other.seconds is None:
            return False
        interval = abs(self.seconds - other.seconds)
        return min(interval, _SECONDS_PER_DAY - interval) > _SAME_TRACK_SECONDS

    def describe(self) -> str:
        """Return the direction and the track, for the log."""
        labels = {"ascending": tr("ascending"), "descending": tr("descending")}
        parts = [labels[self.direction]] if self.direction else []
        if self.track is not None:
            parts.append(tr("relative orbit {0}").format(self.track))
        return ", ".join(parts) or tr("auto-detected from the backscatter")
