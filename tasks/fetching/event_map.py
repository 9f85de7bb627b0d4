"""Maps an event from a place and its dates: plans the composites, downloads and writes them, and runs the detector."""

from __future__ import annotations

import os
import shutil
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...core.base.libraries import require
from ...core.base.messages import Table, tr
from ...core.base.options import Options
from ...core.base.runner import Runner
from ...core.base.types import Array
from ...core.base.windows import Window
from ...core.metadata.bands import Band, Role
from ...core.methods.method import Method
from ...core.results import Summary
from ...rasters.geotiff import RasterWriter
from ...rasters.pair import PairInputs
from ...rasters.reading.source import Source
from ...rasters.scratch_copies import create_scratch_folder
from ...rasters.selection import PixelSelection
from ...rasters.stac.area import LonLatPolygons
from ...rasters.stac.catalogue import Catalogue
from ...rasters.stac.composite import NO_SCENE, Composite
from ...rasters.stac.download import Downloader
from ...rasters.stac.overpass import estimate_download_bytes, fetch_bands
from ..detection import DetectionTask
from ..map_writer import OutputPaths
from ..reports.markup import format_hectares, format_megabytes
from ..reports.provenance import Provenance
from .event_plan import MAX_UNOBSERVED, REVISIT_DAYS, EventPlan, EventPlanner
from .events import Event
from .overpass_selection import assign_pixels
from .problems import NO_SCENES

MAX_EVENT_KM = 150
_BYTES_PER_TILE = 2**27  # The working memory for one window of both composites
_SEASON_DAYS = 90  # An earlier image that precedes the event by more was chosen for its season.


class CompositePaths(NamedTuple):
    """Where to write the composites and the dates of their pixels. An empty path means not to keep that file."""

    before: str = ""
    after: str = ""
    dates: str = ""


class Coverage(NamedTuple):
    """The square metres of an area: all, those that each scene of each composite fills, and those that both show."""

    total: float
    by_scene: list[Array]
    observed: float

    @property
    def unobserved_fraction(self) -> float:
        return max(1 - self.observed / self.total, 0.0)


class EventResult(NamedTuple):
    """The summary of an event's map, the bands of its composites, and the share of the area that they do not show."""

    summary: Summary
    roles: Sequence[Role]
    unobserved_fraction: float


@dataclass(frozen=True)
class EventMapTask:
    """The mapping of one event in one area, by a `method` of the event's kind."""

    event: Event
    polygons: LonLatPolygons
    catalogues: Sequence[Catalogue]  # In order of preference
    method: Method
    options: Options = field(default_factory=Options)

    def run(
        self, paths: OutputPaths, composite_paths: CompositePaths, provenance: Provenance, runner: Runner
    ) -> EventResult:
        """Fetch the imagery, and write the map, its further outputs and the composites."""
        self.polygons.check_size(MAX_EVENT_KM)
        require(*self.method.requirements().packages, *(["matplotlib"] if paths.report else []))
        runner.note(tr("The area spans {0:.1f} by {1:.1f} km.").format(*self.polygons.size_km))
        with runner.exit_stack() as stack:
            folder = create_scratch_folder(stack)
            with runner.exit_stack() as downloads:
                plan, composites = self._fetch(Downloader(downloads), runner)
                provenance = _record_imagery(provenance, plan)
                stem = os.path.join(folder, plan.listing.mission.name)  # The log shows these files' names.
                scratch = CompositePaths(*(f"{stem} {name}.tif" for name in CompositePaths._fields))
                coverage = _write_composites(composites, scratch, provenance, runner)
            _log_scenes(plan, composites, coverage, runner)
            _log_timing(plan, runner)
            summary = self._create_detection(plan, scratch).run(paths, provenance, runner)
            for source, target in zip(scratch, composite_paths):
                if target:
                    shutil.move(source, target)
        return EventResult(summary, composites[0].roles, coverage.unobserved_fraction)

    def _fetch(self, downloader: Downloader, runner: Runner) -> tuple[EventPlan, list[Composite]]:
        """Download the bands of the best plan, and plan again without any scene that fails."""
        planner = EventPlanner(self.event, self.polygons, self.catalogues, downloader)
        is_complete = False
        while not is_complete:
            plan = planner.plan(runner)
            mission, catalogue, area, _, _ = plan.listing
            roles = self._choose_roles(plan.after[0].roles)
            needed_pixels = {**assign_pixels(plan.before), **assign_pixels(plan.after)}
            size = sum(estimate_download_bytes(mission, roles, area, mask) for mask in needed_pixels.values())
            text = tr("The download is about {0} at most: {1} band(s) of {2} {3} dates, found in {4}.")
            runner.note(
                text.format(format_megabytes(size), len(roles), len(needed_pixels), mission.name, catalogue.name)
            )
            runner.step(tr("Downloading the bands"), 0.5)
            is_complete = fetch_bands(needed_pixels, roles, runner)
        for error in planner.failures:
            runner.note(tr("A scene was left out. {0}").format(error))
        for message in dict.fromkeys(str(error) for error in planner.rejections if error.code != NO_SCENES):
            runner.note(tr("A source was left out. {0}").format(message))
        return plan, [Composite(mission, side, roles, area) for side in (plan.before, plan.after)]

    def _choose_roles(self, available: Sequence[Role]) -> list[Role]:
        """Return the bands that the method compares, in the catalogue's order."""
        indices = self.method.requirements().choose_bands(available)
        return list(available) if indices is None else [available[index] for index in sorted(indices)]

    def _create_detection(self, plan: EventPlan, files: CompositePaths) -> DetectionTask:
        """Set up the detector. The composites state their bands and scaling, so nothing is left to guess."""
        selection = PixelSelection(area=plan.listing.area.polygons, guess=False)
        has_seams = len(plan.before) > 1 or len(plan.after) > 1
        date_groups = Source(files.dates) if has_seams else None
        pair = PairInputs(Source(files.before), Source(files.after), selection, date_groups=date_groups)
        return DetectionTask(pair, self.method, self.options)


def _record_imagery(provenance: Provenance, plan: EventPlan) -> Provenance:
    """Add the mission, the dates and the credit to the metadata of the rasters."""
    before, after = (sorted(overpass.day for overpass in side) for side in (plan.before, plan.after))
    return provenance.with_metadata(
        MISSION=plan.listing.mission.name,
        BEFORE_DATES=" ".join(map(str, before)),
        AFTER_DATES=" ".join(map(str, after)),
        CREDIT=plan.listing.mission.credit(before + after),
    )


def _write_composites(
    composites: Sequence[Composite], paths: CompositePaths, provenance: Provenance, runner: Runner
) -> Coverage:
    """Write both composites, and a raster of the YYYYMMDD date of each one's pixels. Measure what they cover."""
    area = composites[0].area
    grid = area.grid
    # `NO_SCENE` indexes the last entry.
    dates = [np.array([*(int(f"{overpass.day:%Y%m%d}") for overpass, _ in side.scenes), 0]) for side in composites]

    def read(window: Window) -> tuple[tuple[Array, ...], tuple[Array, ...], Array]:
        values, numbers = zip(*(composite.read(window) for composite in composites))
        return values, numbers, grid.pixel_areas(window) * area.read_inside(window)

    runner.step(tr("Writing the composites"), 0.25)
    total = observed = 0.0
    by_scene = [np.zeros(len(composite.scenes)) for composite in composites]
    with runner.exit_stack() as stack:
        tags = provenance.metadata
        writers = [stack.enter_context(side.create_writer(path, tags)) for side, path in zip(composites, paths)]
        dates_writer = stack.enter_context(RasterWriter(paths.dates, grid, np.int32, 2, nodata=0))
        dates_writer.set_metadata(tags, [Band(1, "before"), Band(2, "after")])
        tiles = runner.map(read, area.windows, _BYTES_PER_TILE)
        for window, (values, numbers, pixel_areas) in zip(area.windows, tiles):
            for writer, side_values, side_numbers, areas in zip(writers, values, numbers, by_scene):
                writer.write(window, side_values)
                has_scene = side_numbers != NO_SCENE
                areas += np.bincount(side_numbers[has_scene], pixel_areas[has_scene], len(areas))
            dates_writer.write(window, np.stack([table[indices] for table, indices in zip(dates, numbers)]))
            total += float(pixel_areas.sum())
            observed += float(pixel_areas[np.minimum(*numbers) != NO_SCENE].sum())
    return Coverage(total, by_scene, observed)


def _log_scenes(plan: EventPlan, composites: Sequence[Composite], coverage: Coverage, runner: Runner) -> None:
    """Log each scene with its share of the area, what stayed unobserved, and the provider's credit."""
    mission, catalogue, area, listed_before, listed_after = plan.listing
    rows = []
    for side, composite, areas in zip((tr("before"), tr("after")), composites, coverage.by_scene):
        for (overpass, scene), square_metres in zip(composite.scenes, areas):
            rows.append([side, str(overpass.day), scene.item.identifier, f"{square_metres / coverage.total:.1%}"])
        if (share := 1 - areas.sum() / coverage.total) >= 0.0005:
            rows.append([side, "", tr("unobserved"), f"{share:.1%}"])
    used = plan.before + plan.after
    source = f"{mission.name}, {used[0].orbit}," if mission.is_radar else mission.name
    caption = tr("Scenes of {0} from the catalogue {1}. {2}").format(
        source, catalogue.name, mission.credit(overpass.day for overpass in used)
    )
    runner.note(Table(caption, [tr("Composite"), tr("Date"), tr("Scene"), tr("Share of the area")], rows))
    for composite in composites:
        for line in composite.describe_guesses():
            runner.note(line)

    unused = [overpass for overpass in listed_before + listed_after if overpass.scenes and overpass not in used]
    if unused and not mission.is_radar:
        shares = ", ".join(f"{overpass.day} ({area.share(overpass.clear):.0%})" for overpass in unused)
        runner.note(tr("Other dates that were examined, with the share of the area that is clear: {0}.").format(shares))
    unobserved = tr("Unobserved before or after the event, and so left out of the map: {0} ({1:.1%} of the area).")
    fraction = coverage.unobserved_fraction
    message = unobserved.format(format_hectares(round(fraction * coverage.total)), fraction)
    if fraction > MAX_UNOBSERVED:
        remedy = tr("The mapped area may be too small. Try another source, or run again when there are newer scenes.")
        runner.warn(f"{message} {remedy}", "partly-unobserved")
    else:
        runner.note(message)


def _log_timing(plan: EventPlan, runner: Runner) -> None:
    """Log how the images' dates limit the map: a flood seen late, an event that may go on, or an old earlier image."""
    event = plan.event
    area = plan.listing.area
    first_after = min(overpass.day for overpass in plan.after)
    if event.is_flood:
        last_timely_day = max((event.end - event.start).days, REVISIT_DAYS)
        late_share = area.share(plan.observed & (plan.delay_days > last_timely_day))
        if late_share > MAX_UNOBSERVED:
            text = tr(
                "{0:.0%} of the area was first seen over {1} days after the flood began. Water that had gone by then "
                "is missing from the map."
            )
            runner.warn(text.format(late_share, last_timely_day), "flood-seen-late")
        text = tr(
            "A scene of {0} itself is not used, as it may precede the flood. If the water was high by then, give the "
            "day before as the first day."
        )
        runner.note(text.format(event.start))
    elif event.end == event.start:
        text = tr("The map shows the state from {0} on. If the event went on after that, give its last day (END).")
        runner.note(text.format(first_after))
    if (event.start - plan.before[0].day).days > _SEASON_DAYS:
        text = tr("The earlier image is of {0}, to match the season. The map includes any change from then to {1}.")
        runner.note(text.format(plan.before[0].day, event.start))
