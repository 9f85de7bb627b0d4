"""From two rasters, a change map and some examples to a corrected map, with its score and report."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from ..core.base.libraries import require
from ..core.base.runner import Runner
from ..core.engine import Options
from ..core.refinement import REQUIREMENTS, fit_examples
from ..core.results import Summary
from ..rasters.binary import ScoredMap
from ..rasters.pair import Pair, RasterScene, open_pair
from ..rasters.reading.source import Source
from ..reports.provenance import Provenance
from . import cluster
from .detection import write_map, write_report
from .examples import PLACES, Feature, examples_on, places_of
from .mapfiles import Targets


@dataclass(frozen=True)
class Refinement:
    """A map to correct, with its images and any score. `scheduler` is the address of a Dask cluster."""

    pair: Pair
    change: Source
    score: Source | None = None
    options: Options = field(default_factory=Options)
    scheduler: str = ""

    @property
    def sources(self) -> list[Source]:
        return [*self.pair.sources, self.change, *filter(None, [self.score])]

    @contextmanager
    def opened(self, runner: Runner) -> Iterator[tuple[RasterScene, ScoredMap]]:
        """The images on the map's grid, and the map."""
        require("scipy")
        with runner.exit_stack() as stack:
            stack.enter_context(cluster.joined(self.scheduler, self.sources, ["scipy"], runner))
            first_map = ScoredMap.open(self.change, self.score, runner, stack)
            scene = stack.enter_context(open_pair(self.pair, runner, REQUIREMENTS, onto=first_map.change.image.raster))
            yield scene, first_map

    def run(self, features: Sequence[Feature], targets: Targets, provenance: Provenance, runner: Runner) -> Summary:
        require(*(["matplotlib"] if targets.report else []))
        with self.opened(runner) as (scene, first_map):
            fitted, used = fit_examples(scene, first_map, examples_on(scene.grid, features), self.options, runner)
            places = places_of(features, scene.grid, first_map.change.image.raster.metadata)
            provenance = provenance.with_facts(EXAMPLES_USED=str(used), **{PLACES: places})
            summary, preview = write_map(scene, fitted, targets, provenance, runner, bool(targets.report))
        write_report(targets, summary, preview, provenance, runner)
        return replace(summary, examples=used)
