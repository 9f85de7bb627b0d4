"""changemap:compare"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ...core.base.messages import ChangeMapError, tr
from ...core.base.runner import Runner
from ...core.results import COMPARED_MEASURES, Entry, in_hectares
from ...tasks.comparison import Comparison
from ...tasks.legends import agreement_legend
from ..detectors import DETECTORS
from ..framework import parameters, styles, widgets
from ..framework.base import ANALYSE, DETECT, Algorithm, Job, Results
from ..framework.inputs import Inputs
from ..framework.loading import Level
from ..framework.outputs import Outputs
from ..framework.reference import read_reference

_COLUMNS = {
    "detector": str, "name": str, "pixels": int, "fraction": float, "area_ha": float, "seconds": float,
    **{name.lower(): float for name in COMPARED_MEASURES}, "remarks": str,
}  # fmt: skip


class CompareAlgorithm(Algorithm):
    identifier = "compare"
    title = tr("Compare change detectors")
    toolbox_group = ANALYSE
    keywords = tr("agreement,benchmark,side by side,ensemble")
    paragraphs = (
        tr("Runs several detectors on one pair, each with its default settings, and shows where they agree."),
        tr(
            "The table and the report give each one's changed area and time, and its accuracy if you add a reference. "
            "A detector that cannot run is listed with the reason."
        ),
    )

    def define(self) -> list[Any]:
        main = [index for index, detector in enumerate(DETECTORS) if detector.toolbox_group == DETECT]
        titles = [detector.title for detector in DETECTORS]
        return [
            *parameters.images(),
            parameters.imagery(),
            widgets.choice("DETECTORS", tr("Detectors"), tr("The detectors to run."), titles, main),
            parameters.mask(),
            *parameters.reference(),
            *parameters.bands(),
            *widgets.advanced(parameters.min_size(), parameters.normalize()),
            *widgets.advanced(
                widgets.described(
                    parameters.coregister(False), tr("For all detectors; the automatic one always does it.")
                )
            ),
            *parameters.limits(),
            widgets.raster_output(
                "OUTPUT", tr("Agreement"), tr("How many of the detectors find change in each pixel.")
            ),
            widgets.features_output(
                "TABLE", tr("Comparison"), tr("A row for each detector."), widgets.TABLE, optional=True
            ),
            widgets.report_output(tr("One HTML file with the table, and the maps side by side."), by_default=True),
        ]

    def plan(self, inputs: Inputs) -> Job:
        chosen = dict.fromkeys(inputs.numbers("DETECTORS"))
        if not chosen or not set(chosen) <= set(range(len(DETECTORS))):
            raise ChangeMapError(
                tr("Choose detectors by their numbers, 0 to {0}.").format(len(DETECTORS) - 1), "unknown-detector"
            )
        detectors = [(kind.identifier, kind.title, kind.method()) for kind in (DETECTORS[index] for index in chosen)]
        options = inputs.options()
        options = replace(options, coregister=options.coregister or None)
        comparison = Comparison(
            inputs.pair(), detectors, options, read_reference(inputs, inputs.footprint("BEFORE", "AFTER"))
        )

        def job(runner: Runner, outputs: Outputs) -> Results:
            entries = comparison.run(outputs.path("OUTPUT"), outputs.path("REPORT"), outputs.provenance, runner)
            legend = agreement_legend(sum(entry.summary is not None for entry in entries))
            outputs.show("OUTPUT", Level.MAP, styles.classes(legend))
            outputs.write_features("TABLE", _COLUMNS, map(_row, entries))
            return {}

        return job


def _row(entry: Entry) -> list[Any]:
    summary, measures = entry.summary, entry.measures or {}
    amounts = summary and (summary.changed_pixels, summary.changed_fraction, in_hectares(summary.changed_area))
    figures = *(amounts or [None] * 3), entry.seconds, *map(measures.get, COMPARED_MEASURES)
    return [entry.identifier, entry.name, *figures, " ".join(entry.remarks)]
