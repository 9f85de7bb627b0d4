"""The provenance of a result: the settings that its report shows and its rasters' metadata store."""

from __future__ import annotations

import datetime
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from pathlib import PureWindowsPath

from ...core import VERSION
from ...core.base.messages import redact, tr
from ...core.metadata.bands import Imagery
from ...core.metadata.dates import parse_date
from ...core.metadata.image_metadata import ImageMetadata, PairMetadata

METADATA_PREFIX = "CHANGEMAP_"
LIST_SEPARATOR = "\n"  # Between the files of one setting, and between warnings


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
        """Return a copy that stores the path of the change score, if there is one, so that the panel finds it."""
        return self.with_metadata(SCORE_FILE=redact(os.path.abspath(path))) if path else self

    def with_date_file(self, path: str | os.PathLike[str] | None) -> Provenance:
        """Return a copy that stores the path of a series' dates, if there is one, so that `polygons` finds them."""
        return self.with_metadata(DATE_FILE=os.path.abspath(path)) if path else self

    def with_images(self, before: str, after: str) -> Provenance:
        """Return a copy that stores the paths of images that the run wrote itself, for corrections and sheets."""
        paths = {"BEFORE": before, "AFTER": after}
        return self.with_metadata(**{name: os.path.abspath(path) for name, path in paths.items() if path})

    def with_image_metadata(self, images: PairMetadata) -> Provenance:
        """Return a copy that stores the images' sensors and dates, as far as they are known and not yet stored."""
        before, after = (str(image.date.value) if image.date else "" for image in images)
        entries = {"MISSION": name_sensors(images), "BEFORE_DATES": before, "AFTER_DATES": after}
        known = {name: value for name, value in entries.items() if value}
        return replace(self, extra_metadata={**known, **self.extra_metadata})

    def with_series_dates(self, period: Sequence[datetime.date], dates: Sequence[datetime.date]) -> Provenance:
        """Return a copy that stores a series' monitoring period, and the range and number of its sorted dates."""
        return self.with_metadata(
            PERIOD="{} {}".format(*period), IMAGE_PERIOD=f"{dates[0]} {dates[-1]}", IMAGE_COUNT=str(len(set(dates)))
        )

    def with_warnings(self, warnings: Sequence[str]) -> Provenance:
        """Return a copy that stores these warnings after any that it has."""
        lines = [*read_warnings(self.extra_metadata), *(" ".join(warning.split()) for warning in warnings)]
        return self.with_metadata(WARNINGS=LIST_SEPARATOR.join(dict.fromkeys(lines))) if lines else self

    def with_metadata(self, **entries: str) -> Provenance:
        """Return a copy with further metadata entries, whose names are given without METADATA_PREFIX."""
        return replace(self, extra_metadata={**self.extra_metadata, **entries})

    @property
    def detector(self) -> str:
        """The id of the detector behind the map; see `read_detector`."""
        return read_detector({"ALGORITHM": self.algorithm, **self.extra_metadata})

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


def name_sensors(images: Iterable[ImageMetadata]) -> str:
    """List the sensors of some images, as far as they are known. Radar is known only as such."""
    known = [image for image in images if image.sensor or image.quantity.is_radar]
    return ", ".join(dict.fromkeys(image.sensor.value.name if image.sensor else tr("radar") for image in known))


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


def read_detector(settings: Mapping[str, str]) -> str:
    """Return the id of the detector behind a map, also if `mapevent` ran it or `refine` has corrected its map."""
    return settings.get("DETECTOR") or settings.get("ALGORITHM", "").removeprefix("changemap:")


def is_corrected(settings: Mapping[str, str]) -> bool:
    """Return whether `refine` wrote the map."""
    return "EXAMPLES_USED" in settings


def locate_file(stored_path: str, map_path: str) -> str:
    """Find a path of a map's metadata where it was, or else beside the map: the folder may have moved from Windows.

    A missing file gives an empty string. A URL or another GDAL name cannot be checked, and is returned as it is.
    """
    if not stored_path or os.path.exists(stored_path):
        return stored_path
    beside_map = os.path.join(os.path.dirname(map_path), PureWindowsPath(stored_path).name)
    if os.path.exists(beside_map):
        return beside_map
    has_extension = os.path.splitext(stored_path)[1][1:].isalnum()
    is_file_path = has_extension and not stored_path.startswith("/vsi") and "://" not in stored_path
    return "" if is_file_path else stored_path


def read_warnings(settings: Mapping[str, str]) -> list[str]:
    """Return the warnings of the run that made a map. Maps of release 1.2 and earlier have none stored."""
    return settings.get("WARNINGS", "").splitlines()


def read_period(settings: Mapping[str, str]) -> list[datetime.date]:
    """Return the first and last day of a series' monitoring period, or none if the map does not state them."""
    return [day for day in map(parse_date, settings.get("PERIOD", "").split()) if day]
