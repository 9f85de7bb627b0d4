"""How a result was made, as its report shows it and its rasters' metadata store it."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from ..core import VERSION
from ..core.base.messages import tr
from ..core.base.redaction import redacted

METADATA_PREFIX = "CHANGEMAP_"
LIST_SEPARATOR = "\n"  # Between the files of one setting


@dataclass
class UsedSetting:
    """A setting: its name and value as a command takes them, and the two as a reader would say them. No secrets."""

    name: str
    value: str
    label: str
    shown: str

    def __post_init__(self) -> None:
        self.value, self.shown = redacted(self.value), redacted(self.shown)
        first, *others = self.shown.split(LIST_SEPARATOR)
        self.shown = tr("{0} and {1} more").format(first, len(others)) if others else first


@dataclass(frozen=True)
class Provenance:
    """How a result was made: the algorithm's id and title, its settings, and a command that repeats it.

    `facts` are for its rasters' metadata alone.
    """

    algorithm: str = ""
    title: str = ""
    settings: Sequence[UsedSetting] = ()
    command: str = ""
    facts: Mapping[str, str] = field(default_factory=dict)

    def with_score(self, path: str) -> Provenance:
        """So that a map says where its score is."""
        return self.with_facts(SCORE_FILE=redacted(os.path.abspath(path))) if path else self

    def with_facts(self, **facts: str) -> Provenance:
        return replace(self, facts={**self.facts, **facts})

    @property
    def metadata(self) -> dict[str, str]:
        entries = {"VERSION": VERSION, "ALGORITHM": self.algorithm, **{used.name: used.value for used in self.settings}}
        return {METADATA_PREFIX + name.upper(): value for name, value in {**entries, **self.facts}.items()}
