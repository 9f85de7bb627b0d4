"""The JSON file in which a folder of fetched dates records its area, its grid, and the dates that were examined.

It is what spares a later run the cloudy dates, which have no file, and keeps two areas out of one folder.
"""

from __future__ import annotations

import datetime
import json
import math
import threading
from pathlib import Path
from typing import NamedTuple

from ...core.base.files import replace_text
from ...core.base.messages import ChangeMapError, tr
from ...rasters.products.stac_item import JsonObject
from ...rasters.stac.area import Box, LonLatPolygons, PixelLattice
from ...rasters.stac.items import Orbit
from ...rasters.stac.missions import MISSIONS, Mission
from ...rasters.transaction import Transaction
from ..reports.provenance import format_extent

INDEX_NAME = "changemap-index.json"
FORMAT_VERSION = 1
_SAME_AREA_DEGREES = 1e-4  # About a pixel
_MIN_ADDED_SHARE = 0.001  # A date is fetched again if its scenes now cover so much more of the area.


class FetchedDate(NamedTuple):
    """The share of the area in the footprints of a date's scenes, and whether it was clear enough to get a file."""

    footprint_share: float
    has_file: bool


class SeriesLayout(NamedTuple):
    """What all dates of a folder share. `fill` is the share of its `bounds` that the area takes up."""

    mission: Mission
    bounds: Box
    fill: float
    lattice: PixelLattice
    orbit: Orbit | None


class SeriesIndex:
    """The index of one folder, which several threads may update. Nothing is written until a date gets a file."""

    def __init__(self, folder: str, layout: SeriesLayout) -> None:
        self.layout = layout
        self._folder = Path(folder)
        self._dates: dict[datetime.date, FetchedDate] = {}
        self._lock = threading.Lock()

    @classmethod
    def read(cls, folder: str, polygons: LonLatPolygons, source: Mission | None) -> SeriesIndex | None:
        """Read a folder's index, if it has one. Reject a folder that holds another area or mission."""
        path = Path(folder, INDEX_NAME)
        if not path.exists():
            if any(file for mission in MISSIONS for file in Path(folder).glob(_file_name("????-??-??", mission))):
                text = tr("'{0}' holds fetched images, but their {1} is gone. Restore it, or choose another folder.")
                raise ChangeMapError(text.format(folder, INDEX_NAME), "index-missing")
            return None
        try:
            index = cls._parse(folder, json.loads(path.read_bytes()))
            layout = index.layout
            is_same_area = math.dist(layout.bounds, polygons.bounds) < _SAME_AREA_DEGREES
            is_same_area &= math.isclose(layout.fill, polygons.fill, rel_tol=0.01)
        except (LookupError, TypeError, ValueError, AttributeError):
            text = tr("'{0}' is damaged. Restore it, or choose another folder.")
            raise ChangeMapError(text.format(path), "index-damaged") from None
        if not is_same_area or source not in (None, layout.mission):
            text = tr(
                "'{0}' holds {1} images of the extent {2}. Give the same area and source to add to them, or choose "
                "another folder."
            )
            west, south, east, north = (round(edge, 5) for edge in layout.bounds)
            extent = format_extent(west, south, east, north, "EPSG:4326")
            raise ChangeMapError(text.format(folder, layout.mission.name, extent), "folder-of-another-series")
        return index

    def list_days(self) -> list[datetime.date]:
        """Return the dates whose files are in the folder."""
        return sorted(day for day, entry in self._dates.items() if entry.has_file and self._path(day).exists())

    def lacks(self, day: datetime.date, footprint_share: float) -> bool:
        """Return whether scenes that cover this share of the area would add to what the folder has of a date."""
        entry = self._dates.get(day)
        is_known = entry and (not entry.has_file or self._path(day).exists())
        return footprint_share >= (entry.footprint_share if entry and is_known else 0) + _MIN_ADDED_SHARE

    def prepare_path(self, day: datetime.date) -> str:
        """Return the path of a date's file. The folder and its index are created first, so no file lacks them."""
        with self._lock:
            if not (self._folder / INDEX_NAME).exists():
                with Transaction() as transaction:
                    transaction.create_folder(str(self._folder))
                    self._save()
        return str(self._path(day))

    def record(self, day: datetime.date, entry: FetchedDate) -> None:
        """Note that a date has been examined."""
        with self._lock:
            self._dates[day] = entry
            if (self._folder / INDEX_NAME).exists():
                self._save()

    @classmethod
    def _parse(cls, folder: str, document: JsonObject) -> SeriesIndex:
        if document["format"] > FORMAT_VERSION:
            text = tr("'{0}' was filled by a newer ChangeMap. Update the plugin, or choose another folder.")
            raise ChangeMapError(text.format(folder), "newer-format")
        layout = SeriesLayout(
            {mission.name: mission for mission in MISSIONS}[document["mission"]],
            tuple(document["bounds"]),
            document["fill"],
            PixelLattice(**document["lattice"]),
            Orbit(**document["orbit"]) if document["orbit"] else None,
        )
        index = cls(folder, layout)
        for day, entry in document["dates"].items():
            index._dates[datetime.date.fromisoformat(day)] = FetchedDate(float(entry["footprint"]), entry["has_file"])
        return index

    def _save(self) -> None:
        mission, bounds, fill, lattice, orbit = self.layout
        document = {
            "format": FORMAT_VERSION,
            "mission": mission.name,
            "bounds": bounds,
            "fill": fill,
            "lattice": lattice._asdict(),
            "orbit": orbit and orbit._asdict(),
            "dates": {
                str(day): {"footprint": round(entry.footprint_share, 5), "has_file": entry.has_file}
                for day, entry in sorted(self._dates.items())
            },
        }
        replace_text(self._folder / INDEX_NAME, json.dumps(document))

    def _path(self, day: datetime.date) -> Path:
        return self._folder / _file_name(str(day), self.layout.mission)


def _file_name(day: str, mission: Mission) -> str:
    return f"{day}_{mission.name.lower()}.tif"
