"""The provenance of a result: the settings that its report shows and its rasters' metadata store."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum

from ...core import VERSION
from ...core.base.messages import redact, tr
from ...core.metadata.bands import Imagery

METADATA_PREFIX = "CHANGEMAP_"
LIST_SEPARATOR = "\n"  # Between the files of one setting


@dataclass
class RecordedSetting:
    """One setting of a run, with any credentials redacted.

    `name` and `value` are as `qgis_process` takes them, and `label` and `display_value` as a report shows them.
    """

    name: str
    value: str
    label: str
    display_value: str

    def __post_init__(self) -> None:
        self.value = redact(self.value)
        first, *others = redact(self.display_value).split(LIST_SEPARATOR)
        self.display_value = tr("{0} and {1} more").format(first, len(others)) if others else first


@dataclass(frozen=True)
class Provenance:
    """How a result was made: the algorithm's id and title, its settings, and a command that repeats it.

    `extra_metadata` goes into the rasters' metadata, but not into the report.
    """

    algorithm: str = ""
    title: str = ""
    settings: Sequence[RecordedSetting] = ()
    command: str = ""
    extra_metadata: Mapping[str, str] = field(default_factory=dict)

    def with_score_file(self, path: str | os.PathLike[str] | None) -> Provenance:
        """Return a copy that stores the path of the change score, if there is one, so that a map leads to its score."""
        return self.with_metadata(SCORE_FILE=redact(os.path.abspath(path))) if path else self

    def with_images(self, before: str, after: str) -> Provenance:
        """Return a copy that stores the paths of images that the run wrote itself, so that its map can be corrected."""
        if not (before and after):
            return self
        return self.with_metadata(BEFORE=os.path.abspath(before), AFTER=os.path.abspath(after))

    def with_metadata(self, **entries: str) -> Provenance:
        """Return a copy with further metadata entries, whose names are given without METADATA_PREFIX."""
        return replace(self, extra_metadata={**self.extra_metadata, **entries})

    @property
    def metadata(self) -> dict[str, str]:
        """The `CHANGEMAP_*` entries to write into an output raster."""
        settings = {setting.name: setting.value for setting in self.settings}
        entries = {"VERSION": VERSION, "ALGORITHM": self.algorithm, **settings, **self.extra_metadata}
        return {METADATA_PREFIX + name.upper(): value for name, value in entries.items()}


def record_settings(
    values: Mapping[str, object], labels: Mapping[str, str] | None = None, choices: Mapping[str, str] | None = None
) -> list[RecordedSetting]:
    """Format a run's settings for its metadata and its report, and leave out those that are empty.

    `labels` gives the dialog's label of each setting, and `choices` the dialog's text for the chosen options. Without
    them, a report shows the names that Python uses.
    """
    settings = []
    for name, value in values.items():
        if text := _format_value(value):
            label = (labels or {}).get(name, name)
            shown = (choices or {}).get(name) or _display_value(value)
            settings.append(RecordedSetting(name, text, label, shown))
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
