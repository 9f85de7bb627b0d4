"""Mosaics the scenes of one day, and turns to another scene of that day where one cannot be downloaded."""

from __future__ import annotations

import datetime
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np

from ...core.base.messages import ChangeMapError
from ...core.base.runner import Runner
from ...core.base.types import Array
from ...core.metadata.bands import Role
from .area import AreaGrid, LonLatPolygons, bounding_window
from .catalogue import Catalogue
from .download import Download, Downloader, wait_for_downloads
from .items import CatalogueItem, Orbit
from .missions import SENTINEL_2_COLLECTION_1, Mission
from .scene_files import SceneFiles

# Of the part of the area that an overpass covers. In an overcast scene, what passes as clear is mostly missed cloud.
_MIN_CLEAR_SHARE = 0.05
# The typical side of an asset's blocks, by pixel size. A server sends whole blocks, so about one more each way.
_BLOCK_METRES = {10: 10_240, 20: 10_240, 30: 15_360}


class Overpass:
    """The scenes of one mission and one local date, and for radar of one orbit. Call `fetch_masks` first.

    `scenes` are those in use, and each pixel belongs to the first that covers it. `clear` and `water` are previews as
    in `SceneFiles`. `failures` holds the error of each scene that could not be downloaded.
    """

    def __init__(self, day: datetime.date, listed: Sequence[SceneFiles], area: AreaGrid) -> None:
        self.day = day
        self.orbit = listed[0].item.orbit
        self.roles = tuple(listed[0].item.band_hrefs)
        self.scenes: list[SceneFiles] = []
        self.failures: dict[SceneFiles, ChangeMapError] = {}
        self.covered = self.clear = self.water = np.empty(0, bool)
        self._listed = listed
        self._area = area

    @property
    def footprint(self) -> Array:
        """The preview of the footprints of the scenes that have not failed."""
        footprint = np.zeros_like(self._area.inside)
        for scene in self._listed:
            if scene not in self.failures:
                footprint |= scene.footprint
        return footprint

    @property
    def has_unverified_scaling(self) -> bool:
        """Whether the scaling of a scene in use, or else of the preferred one, is left to the pixels."""
        return any(scene.has_unverified_scaling for scene in self.scenes or self._listed[:1])

    @property
    def is_usable(self) -> bool:
        """Whether enough of the area is clear."""
        return self._area.share(self.clear) > _MIN_CLEAR_SHARE * self._area.share(self.covered)

    def fetch_masks(self) -> None:
        """Download the cloud layers of as many scenes as it takes to cover the area, and compute the previews."""
        covered, clear, water = np.zeros((3, *self._area.inside.shape), bool)
        self.scenes = []
        for scene in self._listed:
            if scene in self.failures or not (scene.footprint & self._area.inside & ~covered).any():
                continue
            with self._recording_failure(scene):
                scene.fetch_mask()
                if (scene.covered & ~covered).any():
                    self.scenes.append(scene)
                    clear |= scene.clear & ~covered
                    water |= scene.water & ~covered
                    covered |= scene.covered
        self.covered = covered
        self.clear = clear
        self.water = water

    def divide(self, needed: Array) -> dict[SceneFiles, Array]:
        """Divide the clear pixels of a preview among the scenes, and return the part of each that has one."""
        parts = {}
        for scene in self.scenes:
            parts[scene] = needed & scene.clear
            needed = needed & ~scene.covered
        return {scene: part for scene, part in parts.items() if part.any()}

    def start_bands(self, roles: Sequence[Role], needed: Array) -> list[Download]:
        """Begin to download some bands where a preview is true and the sky clear."""
        return [download for scene, part in self.divide(needed).items() for download in scene.start_bands(roles, part)]

    def finish_bands(self) -> bool:
        """Take over the bands whose downloads have ended. If any failed, redo the mosaic and return False."""
        failure_count = len(self.failures)
        for scene in self.scenes:
            with self._recording_failure(scene):
                scene.finish_bands()
        if len(self.failures) == failure_count:
            return True
        self.fetch_masks()
        return False

    def release(self) -> None:
        """Delete all that was downloaded, and the previews."""
        for scene in self._listed:
            scene.release()
        self.covered = self.clear = self.water = np.empty(0, bool)

    @contextmanager
    def _recording_failure(self, scene: SceneFiles) -> Iterator[None]:
        """Keep an error of the block in `failures` instead of raising it, so that another scene can stand in."""
        try:
            yield
        except ChangeMapError as error:
            if error.code == "write-failed":  # No other scene would fare better on a full disk.
                raise
            self.failures[scene] = error


def group_overpasses(
    items: Sequence[CatalogueItem],
    mission: Mission,
    catalogue: Catalogue,
    polygons: LonLatPolygons,
    area: AreaGrid,
    downloader: Downloader,
) -> list[Overpass]:
    """Group items into overpasses, in order of date.

    Within one, scenes that need no resampling come first, then those of Collection 1, then the latest processing.
    """

    def preference(item: CatalogueItem) -> tuple[bool, bool, str, str]:
        is_on_grid = bool(item.lattice and item.lattice.holds(area.grid))
        return is_on_grid, item.collection == SENTINEL_2_COLLECTION_1, item.processed, item.identifier

    groups: dict[tuple[datetime.date, Orbit | None], list[SceneFiles]] = defaultdict(list)
    for item in sorted(items, key=preference, reverse=True):
        groups[polygons.solar_day(item.time), item.orbit].append(SceneFiles(item, mission, catalogue, area, downloader))
    return [Overpass(day, groups[day, orbit], area) for day, orbit in sorted(groups)]


def fetch_bands(needs: Mapping[Overpass, Array], roles: Sequence[Role], runner: Runner) -> bool:
    """Download some bands of each overpass where its preview is true. Return False if any scene failed."""
    downloads = [download for overpass, needed in needs.items() for download in overpass.start_bands(roles, needed)]
    wait_for_downloads(downloads, runner)
    outcomes = [overpass.finish_bands() for overpass in needs]
    return all(outcomes)


def estimate_download_bytes(mission: Mission, roles: Sequence[Role], area: AreaGrid, needed: Array) -> float:
    """Estimate the size of some bands of one overpass, before compression, in the box around a preview's pixels."""
    if not needed.any():
        return 0.0
    height, width = (side * area.preview_grid.pixel_size for side in bounding_window(needed).shape)
    sizes = [max(mission.pixel_metres, 20 if role in (Role.SWIR_1, Role.SWIR_2) else 0) for role in roles]
    pixels = sum((height + _BLOCK_METRES[size]) * (width + _BLOCK_METRES[size]) / size**2 for size in sizes)
    return float(pixels * (4 if mission.is_radar else 2))
