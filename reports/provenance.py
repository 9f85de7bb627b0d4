"""How a result was made, as its report shows it and its rasters' metadata store it."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum

from ..core import VERSION
from ..core.base.bands import Imagery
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


def record_settings(
    values: Mapping[str, object], labels: Mapping[str, str] | None = None, choices: Mapping[str, str] | None = None
) -> list[UsedSetting]:
    """Format a run's settings for its metadata and its report, and leave out those that are empty.

    `labels` gives the dialog's label of each setting, and `choices` the dialog's text for the chosen options. Without
    them, a report shows the names that Python uses.
    """
    settings = []
    for name, value in values.items():
        if text := _format_value(value):
            label = (labels or {}).get(name, name)
            shown = (choices or {}).get(name) or _display_value(value)
            settings.append(UsedSetting(name, text, label, shown))
    return settings


def format_extent(west: float, south: float, east: float, north: float, crs: str = "") -> str:
    """Format an extent as `qgis_process` takes it, with both x coordinates first."""
    return f"{west},{east},{south},{north}" + (f" [{crs}]" if crs else "")


def _format_value(value: object) -> str:
    """Format a value as `qgis_process` takes it. A list of files has one on each line."""
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, Enum):
        return str(value.value)
    if isinstance(value, (list, tuple)):
        separator = LIST_SEPARATOR if all(isinstance(entry, str) for entry in value) else ","
        return separator.join(map(str, value))
    if isinstance(value, os.PathLike):
        return str(os.fspath(value))
    return str(value)


def _display_value(value: object) -> str:
    """Format a value for the reader of a report."""
    if isinstance(value, bool):
        return tr("yes") if value else tr("no")
    return value.name if isinstance(value, Enum) else _format_value(value)


def read_settings(metadata: Mapping[str, str]) -> dict[str, str]:
    """Return the entries that ChangeMap wrote into a raster's metadata, without their prefix.

    The Python API of releases 1.0 to 1.2 stored band numbers as "(1, 2)" and the type of imagery by its name. These
    two are converted, because the algorithms do not accept them.
    """
    settings = {
        key.removeprefix(METADATA_PREFIX): value for key, value in metadata.items() if key.startswith(METADATA_PREFIX)
    }
    for name in settings.keys() & {"BANDS", "AFTER_BANDS"}:
        settings[name] = settings[name].strip("(,)").replace(" ", "")
    if settings.get("IMAGERY") in Imagery.__members__:
        settings["IMAGERY"] = _format_value(Imagery[settings["IMAGERY"]])
    return settings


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

    def with_score(self, path: str | os.PathLike[str] | None) -> Provenance:
        """So that a map says where its score is."""
        return self.with_facts(SCORE_FILE=redacted(os.path.abspath(path))) if path else self

    def with_facts(self, **facts: str) -> Provenance:
        return replace(self, facts={**self.facts, **facts})

    @property
    def metadata(self) -> dict[str, str]:
        entries = {"VERSION": VERSION, "ALGORITHM": self.algorithm, **{used.name: used.value for used in self.settings}}
        return {METADATA_PREFIX + name.upper(): value for name, value in {**entries, **self.facts}.items()}
