"""changemap:compare"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ...core.base.messages import ChangeMapError, tr
from ...core.base.runner import Runner
from ...core.results import COMPARED_MEASURES, DetectorResult, to_hectares
from ...tasks.comparison import DetectorComparison
from ...tasks.legends import agreement_legend
from ..detectors.registry import DETECTORS
from ..framework import display, parameters
from ..framework import parameters as widgets
from ..framework.base import ANALYSE_GROUP, DETECT_GROUP, Algorithm, AlgorithmJob, AlgorithmResults
from ..framework.display import LayerRole
from ..framework.inputs import AlgorithmInputs
from ..framework.outputs import AlgorithmOutputs
from ..framework.reference_labels import read_reference

_COLUMNS = {
    "detector": str, "name": str, "pixels": int, "fraction": float, "area_ha": float, "seconds": float,
    **{name.lower(): float for name in COMPARED_MEASURES}, "remarks": str,
}  # fmt: skip


class CompareAlgorithm(Algorithm):
    identifier = "compare"
    title = tr("Compare change detectors")
    toolbox_group = ANALYSE_GROUP
    keywords = tr("agreement,benchmark,side by side,ensemble")
    help_paragraphs = (
        tr("Runs several detectors on one pair, each with its default settings, and shows where they agree."),
        tr(
            "The table and the report give each one's changed area and time, and its accuracy if you add a reference. "
            "A detector that cannot run is listed with the reason."
        ),
    )

    def define_parameters(self) -> list[Any]:
        main = [index for index, detector in enumerate(DETECTORS) if detector.toolbox_group == DETECT_GROUP]
        titles = [detector.title for detector in DETECTORS]
        return [
            *parameters.image_pair(),
            parameters.imagery(),
            widgets.enum("DETECTORS", tr("Detectors"), tr("The detectors to run."), titles, main),
            parameters.mask(),
            *parameters.reference(),
            *parameters.bands(),
            *widgets.advanced(parameters.min_size(), parameters.normalize()),
            *widgets.advanced(
                widgets.with_help(
                    parameters.coregister(False), tr("For all detectors; the automatic one always does it.")
                )
            ),
            *parameters.advanced_input_options(),
            widgets.raster_output(
                "OUTPUT", tr("Agreement"), tr("How many of the detectors find change in each pixel.")
            ),
            widgets.features_output(
                "TABLE", tr("Comparison"), tr("A row for each detector."), widgets.TABLE_SOURCE, optional=True
            ),
            widgets.report_output(tr("One HTML file with the table, and the maps side by side."), by_default=True),
        ]

    def create_job(self, inputs: AlgorithmInputs) -> AlgorithmJob:
        chosen = dict.fromkeys(inputs.integers("DETECTORS"))
        if not chosen or not set(chosen) <= set(range(len(DETECTORS))):
            raise ChangeMapError(
                tr("Choose detectors by their numbers, 0 to {0}.").format(len(DETECTORS) - 1), "unknown-detector"
            )
        detectors = [(kind.identifier, kind.title, kind.method()) for kind in (DETECTORS[index] for index in chosen)]
        options = inputs.options()
        options = replace(options, coregister=options.coregister or None)
        comparison = DetectorComparison(
            inputs.pair(), detectors, options, read_reference(inputs, inputs.footprint("BEFORE", "AFTER"))
        )

        def job(runner: Runner, outputs: AlgorithmOutputs) -> AlgorithmResults:
            entries = comparison.run(
                outputs.staged_path("OUTPUT"), outputs.staged_path("REPORT"), outputs.provenance, runner
            )
            legend = agreement_legend(sum(entry.summary is not None for entry in entries))
            outputs.set_display("OUTPUT", LayerRole.MAP, display.class_style(legend))
            outputs.write_features("TABLE", _COLUMNS, map(_row, entries))
            return {}

        return job


def _row(entry: DetectorResult) -> list[Any]:
    summary, measures = entry.summary, entry.measures or {}
    amounts = summary and (summary.changed_pixels, summary.changed_fraction, to_hectares(summary.changed_area))
    figures = *(amounts or [None] * 3), entry.seconds, *map(measures.get, COMPARED_MEASURES)
    return [entry.identifier, entry.name, *figures, " ".join(entry.messages)]
