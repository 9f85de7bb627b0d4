"""Plans the two composites of an event: which mission, which catalogue, and which overpasses make each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...core.base.messages import ChangeMapError, tr
from ...core.base.runner import Runner
from ...core.base.types import Array
from ...rasters.stac.area import AreaGrid, LonLatPolygons
from ...rasters.stac.catalogue import Catalogue, CatalogueError
from ...rasters.stac.download import Downloader
from ...rasters.stac.items import choose_lattice
from ...rasters.stac.missions import Mission
from ...rasters.stac.overpass import Overpass, group_overpasses
from .events import DateRange, Event
from .overpass_selection import assign_pixels, count_until_receded, select_overpasses
from .problems import NoImageryError, combine_errors, no_scenes_error, unusable_scenes_error

MAX_UNOBSERVED = 0.1  # With more of the area unobserved, another source is tried, and the user is warned.
REVISIT_DAYS = 5  # Between two overpasses of Sentinel-2
_MARGIN = 32  # Pixels around the area. They give the detector unchanged land where the extent is drawn tightly.


class Listing(NamedTuple):
    """All overpasses of one mission in one catalogue, before and after an event."""

    mission: Mission
    catalogue: Catalogue
    area: AreaGrid
    before: list[Overpass]
    after: list[Overpass]


@dataclass(frozen=True)
class EventPlan:
    """The overpasses of a listing that make each composite, the preferred one first."""

    event: Event
    listing: Listing
    before: list[Overpass]
    after: list[Overpass]

    @cached_property
    def observed(self) -> Array:
        """The mask of the pixels that both composites show, on the area's `preview_grid`."""
        before, after = (np.any([overpass.clear for overpass in side], axis=0) for side in (self.before, self.after))
        return before & after

    @cached_property
    def delay_days(self) -> Array:
        """The `Event.distance_after` of each pixel of `observed`. It is infinite where nothing is observed."""
        days = np.full(self.observed.shape, np.inf)
        for overpass, part in assign_pixels(self.after).items():
            days[part & self.observed] = self.event.distance_after(overpass.day)
        return days

    @property
    def cost(self) -> float:
        """The share of the area that is unobserved. A flood that is seen late counts as partly unobserved."""
        if not self.event.is_flood:
            return 1 - self.listing.area.share(self.observed)
        last_day = self.event.kind.max_days_after
        lateness = np.minimum(self.delay_days, last_day) / (last_day + 1)
        return self.listing.area.share(np.where(self.observed, lateness, 1))

    @property
    def is_sufficient(self) -> bool:
        """Whether it shows nearly all of the area, and for a flood does so without waiting for cloud to clear."""
        shown = self.observed
        if self.event.is_flood:
            first_overpass = self.event.distance_after(self.listing.after[0].day)
            shown = self.delay_days <= min(first_overpass, REVISIT_DAYS)
        return self.listing.area.share(~shown) <= MAX_UNOBSERVED

    @property
    def has_unverified_scaling(self) -> bool:
        return any(overpass.has_unverified_scaling for overpass in (*self.before, *self.after))

    def is_better_than(self, other: EventPlan) -> bool:
        """Return whether it is worth preferring to a plan that was tried earlier.

        That takes a tenth more of the area, or a flood that is seen a day sooner, or a scaling that needs no guess.
        """
        margin = 1 / (self.event.kind.max_days_after + 2) if self.event.is_flood else MAX_UNOBSERVED
        is_same_mission = self.listing.mission is other.listing.mission
        if is_same_mission and other.has_unverified_scaling and not self.has_unverified_scaling:
            return self.cost < other.cost + margin
        return self.cost < other.cost - margin


class EventPlanner:
    """Plans an event's composites. It remembers searches, cloud layers and failures, so planning again is quick."""

    def __init__(
        self, event: Event, polygons: LonLatPolygons, catalogues: Sequence[Catalogue], downloader: Downloader
    ) -> None:
        self.rejections: list[ChangeMapError] = []  # Why the last `plan` could not use a mission or a catalogue
        self._event = event
        self._polygons = polygons
        self._catalogues = catalogues
        self._downloader = downloader
        self._listings: dict[tuple[Mission, Catalogue], Listing] = {}

    @property
    def failures(self) -> list[ChangeMapError]:
        """The error of each scene that could not be downloaded."""
        overpasses = [overpass for listing in self._listings.values() for overpass in listing.before + listing.after]
        return [error for overpass in overpasses for error in overpass.failures.values()]

    def plan(self, runner: Runner) -> EventPlan:
        """Try each mission in each catalogue, and return the first sufficient plan, or else the best."""
        best = None
        self.rejections = []
        for mission in self._event.missions:
            for catalogue in self._catalogues:
                try:
                    plan = self._plan_from(self._list_overpasses(mission, catalogue, runner), runner)
                except (CatalogueError, NoImageryError) as error:
                    self.rejections.append(error)
                    continue
                if best is None or plan.is_better_than(best):
                    best = plan
                if best.is_sufficient and not best.has_unverified_scaling:
                    return best
            if best and best.is_sufficient:
                return best
        if best is None:
            raise combine_errors(self.rejections)
        return best

    def _list_overpasses(self, mission: Mission, catalogue: Catalogue, runner: Runner) -> Listing:
        if (mission, catalogue) not in self._listings:
            runner.step(tr("Searching {0} for {1} scenes").format(catalogue.name, mission.name), 0.02)
            polygons = self._polygons
            after = catalogue.search(mission, polygons, *self._event.dates_after)
            before = catalogue.search(mission, polygons, *self._event.dates_before) if after else []
            area = AreaGrid.on_lattice(polygons, choose_lattice(before + after, polygons, mission)).padded(_MARGIN)
            sides = [
                group_overpasses(items, mission, catalogue, polygons, area, self._downloader)
                for items in (before, after)
            ]
            self._listings[mission, catalogue] = Listing(mission, catalogue, area, *sides)
        return self._listings[mission, catalogue]

    def _plan_from(self, listing: Listing, runner: Runner) -> EventPlan:
        """Plan each orbit on its own, since slopes look different from another, and return the best plan."""
        event = self._event
        if not listing.after:
            raise no_scenes_error(listing.mission, listing.catalogue, event.dates_after)
        orbits = dict.fromkeys(overpass.orbit for overpass in listing.after)
        plans = []
        errors = []
        for orbit in orbits:
            before, after = ([each for each in side if each.orbit == orbit] for side in (listing.before, listing.after))
            try:
                plans.append(self._plan_orbit(listing, before, after, runner))
            except NoImageryError as error:
                errors.append(error)
        if not plans:
            raise combine_errors(errors)
        return min(plans, key=lambda plan: round(plan.cost, 2))

    def _plan_orbit(
        self, listing: Listing, listed_before: list[Overpass], listed_after: list[Overpass], runner: Runner
    ) -> EventPlan:
        """Choose the later overpasses, and then the earlier ones, whose ideal date may depend on those."""
        event = self._event
        if not listed_before:
            raise no_scenes_error(listing.mission, listing.catalogue, event.dates_before, listed_after[0].orbit)

        def select(distances: dict[Overpass, float], dates: DateRange, by_date_alone: bool) -> list[Overpass]:
            runner.step(tr("Checking the {0} scenes from {1} to {2}").format(listing.mission.name, *dates), 0.06)
            if chosen := select_overpasses(distances, listing.area, runner, by_date_alone):
                return chosen
            raise unusable_scenes_error(listing.mission, listing.catalogue, dates, list(distances), listing.area)

        distances: dict[Overpass, float] = {overpass: event.distance_after(overpass.day) for overpass in listed_after}
        after = select(distances, event.dates_after, by_date_alone=event.is_flood)
        distances = {overpass: event.distance_before(overpass.day, after[0].day) for overpass in listed_before}
        before = select(distances, event.dates_before, by_date_alone=False)
        if event.is_flood:
            after = after[: count_until_receded(before, after, listing.area)]
        plan = EventPlan(event, listing, before, after)
        if not listing.area.share(plan.observed):
            text = tr(
                "No part of the area is free of cloud in {0} scenes both before and after the event. Try another "
                "source, or wait for newer scenes."
            )
            raise NoImageryError(text.format(listing.mission.name), "only-cloud")
        return plan
