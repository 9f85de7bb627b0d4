"""Fetches every usable date of an area into a folder, one GeoTIFF each, and later only those that are missing."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from ...core import VERSION
from ...core.base.jobs import LargeStackPool
from ...core.base.libraries import require
from ...core.base.messages import CancelledError, ChangeMapError, Table, tr
from ...core.base.runner import Runner
from ...rasters.stac.area import AreaGrid, LonLatPolygons
from ...rasters.stac.catalogue import Catalogue, CatalogueError
from ...rasters.stac.composite import Composite
from ...rasters.stac.download import OUTAGE_CODES, Downloader
from ...rasters.stac.items import Orbit, choose_lattice
from ...rasters.stac.missions import LANDSAT_L2, SENTINEL_2_L2A, Mission
from ...rasters.stac.overpass import Overpass, estimate_download_bytes, fetch_bands, group_overpasses
from ...rasters.transaction import Transaction
from ..reports.markup import format_megabytes
from .events import DateRange, too_early_error
from .problems import combine_errors, download_error, no_scenes_error, only_cloud_error
from .series_index import FetchedDate, SeriesIndex, SeriesLayout

MAX_SERIES_KM = 50
_DATES_AT_ONCE = 16
_BYTES_PER_DATE = 2**26  # The working memory for one tile of six bands
_REGULAR_SENTINEL_2 = datetime.date(2016, 1, 1)  # The catalogues have few Level-2A scenes from before.
_MAX_GAP_DAYS = 60  # A catalogue that lists no scene for longer has a hole, which the next may fill.


class SeriesResult(NamedTuple):
    """The number of dates that a folder holds for the period, and how many of them a run has added."""

    dates: int
    new_dates: int


@dataclass(frozen=True)
class SeriesFetchTask:
    """The update of one folder. `source` is the mission that the user chose, or None for automatic."""

    polygons: LonLatPolygons
    dates: DateRange
    source: Mission | None
    catalogues: Sequence[Catalogue]  # In order of preference

    def run(self, folder: str, runner: Runner) -> SeriesResult:
        """Fetch the dates that the folder lacks. Each is kept as soon as it is complete, whatever happens later."""
        self.polygons.check_size(MAX_SERIES_KM)
        self._check_dates()
        require("scipy")
        index = SeriesIndex.read(folder, self.polygons, self.source)
        runner.note(tr("The area spans {0:.1f} by {1:.1f} km.").format(*self.polygons.size_km))
        errors: list[ChangeMapError] = []
        for mission in [index.layout.mission] if index else self._list_missions():
            try:
                with runner.exit_stack() as stack:
                    update = _FolderUpdate(self, mission, folder, index, Downloader(stack), runner)
                    update.run()
            except CancelledError:
                text = tr("Cancelled. The dates that were complete are kept, and the next run fetches the rest.")
                raise CancelledError(text) from None
            if result := update.finish():
                return result
            errors += update.errors
        raise combine_errors(errors)

    def _check_dates(self) -> None:
        self.dates.check()
        mission = self.source or LANDSAT_L2
        if self.dates.last < mission.first_day:
            raise too_early_error(mission)

    def _list_missions(self) -> list[Mission]:
        """Return the missions to try. One folder holds one mission, so Sentinel-2 must span the whole period."""
        if self.source:
            return [self.source]
        return [SENTINEL_2_L2A, LANDSAT_L2] if self.dates.first >= _REGULAR_SENTINEL_2 else [LANDSAT_L2]


class _Outcome(NamedTuple):
    """What became of one overpass. `clear_share` is 0 if no file was written."""

    day: datetime.date
    clear_share: float
    scenes: list[str]
    guesses: list[str]
    failures: list[ChangeMapError]


class _FolderUpdate:
    """Fetches the missing dates of one mission, from each catalogue in turn until none is missing."""

    _area: AreaGrid  # Set by the first search that finds scenes

    def __init__(
        self,
        task: SeriesFetchTask,
        mission: Mission,
        folder: str,
        index: SeriesIndex | None,
        downloader: Downloader,
        runner: Runner,
    ) -> None:
        self.errors: list[ChangeMapError] = []  # Why a whole catalogue gave nothing
        self._task = task
        self._dates = DateRange(max(task.dates.first, mission.first_day), min(task.dates.last, datetime.date.today()))
        self._mission = mission
        self._folder = folder
        self._index = index
        self._downloader = downloader
        self._runner = runner
        self._outcomes: dict[datetime.date, _Outcome] = {}
        self._was_listed = False

    def run(self) -> None:
        """Fetch what is missing. A date whose scaling would be a guess waits until no other catalogue has it."""
        postponed = []
        for catalogue in self._task.catalogues:
            try:
                overpasses = self._list_overpasses(catalogue)
            except CatalogueError as error:
                self.errors.append(error)
                continue
            self._was_listed = True
            if not overpasses:
                self.errors.append(no_scenes_error(self._mission, catalogue, self._dates))
                continue
            unverified = [overpass for overpass in overpasses if overpass.has_unverified_scaling]
            postponed.append((unverified, catalogue))
            self._fetch_missing([overpass for overpass in overpasses if overpass not in unverified], catalogue)
            days = [self._dates.first, *(overpass.day for overpass in overpasses), self._dates.last]
            has_hole = max(later - earlier for earlier, later in zip(days, days[1:])).days > _MAX_GAP_DAYS
            if not (has_hole or self._select_missing(overpasses)):
                break
        for overpasses, catalogue in postponed:
            self._fetch_missing(overpasses, catalogue)

    def finish(self) -> SeriesResult | None:
        """Log what was fetched. Return None, with the reasons in `errors`, if the run has failed."""
        index = self._index
        outcomes = [self._outcomes[day] for day in sorted(self._outcomes)]
        written = [outcome for outcome in outcomes if outcome.clear_share]
        failures = [error for outcome in outcomes for error in outcome.failures]
        is_offline = not self._was_listed or any(error.code in OUTAGE_CODES for error in failures)
        if not (index and index.list_days()) or (is_offline and not written):
            if outcomes and not failures:
                self.errors.insert(0, only_cloud_error(self._mission, self._dates))
            return None

        runner = self._runner
        days = [day for day in index.list_days() if self._dates.first <= day <= self._dates.last]
        credit = self._mission.credit(days or index.list_days())
        if written:
            rows = [[str(each.day), ", ".join(each.scenes), f"{each.clear_share:.1%}"] for each in written]
            runner.note(Table(tr("New dates"), [tr("Date"), tr("Scenes"), tr("Clear share of the area")], rows))
        for line in (line for outcome in written for line in outcome.guesses):
            runner.note(line)
        if cloudy := [str(outcome.day) for outcome in outcomes if not (outcome.clear_share or outcome.failures)]:
            runner.note(tr("Dates left out, on which cloud or snow hides the area: {0}.").format(", ".join(cloudy)))
        for error in self.errors:
            if isinstance(error, CatalogueError):
                runner.warn(tr("Some dates may be missing. {0}").format(error), error.code)
        if failures:
            text = tr("{0} scene(s) could not be downloaded, and the next run tries them again. The first failure: {1}")
            runner.warn(text.format(len(failures), failures[0]), "download-failed")
        runner.note(credit)
        return SeriesResult(len(days), len(written))

    def _list_overpasses(self, catalogue: Catalogue) -> list[Overpass]:
        """Search a catalogue. The first scenes that are found decide the folder's grid and orbit."""
        self._runner.step(tr("Searching {0} for {1} scenes").format(catalogue.name, self._mission.name), 0.03)
        polygons = self._task.polygons
        items = catalogue.search(self._mission, polygons, *self._dates)
        if not items:
            return []
        lattice = self._index.layout.lattice if self._index else choose_lattice(items, polygons, self._mission)
        self._area = AreaGrid.on_lattice(polygons, lattice)
        overpasses = group_overpasses(items, self._mission, catalogue, polygons, self._area, self._downloader)
        if not self._index:
            layout = SeriesLayout(
                self._mission, polygons.bounds, polygons.fill, lattice, self._choose_orbit(overpasses)
            )
            self._index = SeriesIndex(self._folder, layout)
        kept = [overpass for overpass in overpasses if overpass.orbit == self._index.layout.orbit]
        if self._index.layout.orbit:
            text = tr("Radar is fetched from {0} alone. {1} date(s) of other orbits are left out.")
            self._runner.note(text.format(self._index.layout.orbit, len(overpasses) - len(kept)))
        return kept

    def _choose_orbit(self, overpasses: Sequence[Overpass]) -> Orbit | None:
        """Return the radar orbit that observes the most of the area over the period."""
        if not self._mission.is_radar:
            return None
        totals = dict.fromkeys((overpass.orbit for overpass in overpasses), 0.0)
        for overpass in overpasses:
            totals[overpass.orbit] += self._area.share(overpass.footprint)
        return max(totals, key=totals.__getitem__)

    def _select_missing(self, overpasses: Sequence[Overpass]) -> list[Overpass]:
        """Return the overpasses that the folder lacks, or that cover more of the area than when they were fetched."""
        index = self._index
        return [each for each in overpasses if index and index.lacks(each.day, self._area.share(each.footprint))]

    def _fetch_missing(self, overpasses: Sequence[Overpass], catalogue: Catalogue) -> None:
        """Fetch several dates at a time, and note each in the index as it is done."""
        missing = self._select_missing(overpasses)
        if not (missing and self._index):
            return
        size = len(missing) * estimate_download_bytes(self._mission, missing[0].roles, self._area, self._area.inside)
        text = tr("The download is about {0} at most, and less under cloud: {1} {2} date(s), found in {3}.")
        self._runner.note(text.format(format_megabytes(size), len(missing), self._mission.name, catalogue.name))
        self._runner.step(tr("Downloading the dates"), 0.95)
        failures = []
        # Many dates wait for the server at once, but only a few take the memory for writing.
        with LargeStackPool(self._runner.count_threads(_BYTES_PER_DATE)) as writers:
            fetch_date = partial(self._fetch_date, index=self._index, writers=writers)
            for outcome in replace(self._runner, threads=_DATES_AT_ONCE).map(fetch_date, missing):
                self._outcomes[outcome.day] = outcome
                failures += outcome.failures
        if failures:
            self.errors.append(download_error(catalogue, failures))

    def _fetch_date(self, overpass: Overpass, index: SeriesIndex, writers: LargeStackPool) -> _Outcome:
        """Download one overpass, and write its file if any of the area is clear."""
        area = self._area
        runner = self._runner.without_progress()
        listed_share = area.share(overpass.footprint)
        overpass.fetch_masks()
        while overpass.is_usable and not fetch_bands({overpass: area.inside}, overpass.roles, runner):
            runner.check_cancelled()  # Each failure has removed a scene, and the mosaic is tried again without it.
        share = area.share(overpass.footprint)
        composite = Composite(self._mission, [overpass], overpass.roles, area)
        clear_share = 0.0
        if index.lacks(overpass.day, share):  # After a failure, an earlier run's file may hold more.
            if overpass.is_usable:
                clear_share = area.share(overpass.clear)
                writers.submit(_write_date, composite, index.prepare_path(overpass.day), runner).result()
            index.record(overpass.day, FetchedDate(share, overpass.is_usable))
        scenes = [scene.item.identifier for scene in overpass.scenes]
        failures = list(overpass.failures.values()) if share < listed_share else []
        outcome = _Outcome(overpass.day, clear_share, scenes, composite.describe_guesses(), failures)
        overpass.release()
        return outcome


def _write_date(composite: Composite, path: str, runner: Runner) -> None:
    """Write one date's file, which appears whole or not at all. Pixels outside the area are NoData."""
    area = composite.area
    orbit = composite.overpasses[0].orbit
    tags = {"CHANGEMAP_VERSION": VERSION, "CHANGEMAP_MISSION": composite.mission.name}
    if orbit:
        tags.update(CHANGEMAP_RELATIVE_ORBIT=str(orbit.relative_orbit), CHANGEMAP_ORBIT_STATE=orbit.direction)
    with Transaction() as transaction:
        with composite.create_writer(transaction.add_raster(path), tags) as writer:
            for window in area.windows:
                values, _ = composite.read(window)
                values[:, ~area.read_inside(window)] = composite.nodata
                writer.write(window, values)
        runner.check_cancelled()
