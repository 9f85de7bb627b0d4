"""Defines `changemap:compare`: a comparison of several detectors on one pair."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ...core.base.messages import ChangeMapError, tr
from ...core.base.runner import Runner
from ...core.legends import agreement_legend
from ...core.results import COMPARED_MEASURES, DetectorResult, to_hectares
from ...tasks.comparison import DetectorComparison
from ..detectors.registry import DETECTORS
from ..framework import display, parameters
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
    """Runs several detectors with their defaults, and maps and tabulates their agreement."""

    identifier = "compare"
    title = tr("Compare change detectors")
    toolbox_group = ANALYSE_GROUP
    manual_page = "analysis#comparing-detectors"
    keywords = tr("agreement,benchmark,side by side,ensemble")
    help_paragraphs = (
        tr("Runs several detectors on one image pair, each with its default parameters, and maps where they agree."),
        tr(
            "The table and the report give each detector's changed area and run time, and its accuracy if you add "
            "reference data. A detector that cannot run is listed with the reason."
        ),
    )

    def define_parameters(self) -> list[Any]:
        defaults = [index for index, detector in enumerate(DETECTORS) if detector.toolbox_group == DETECT_GROUP]
        titles = [detector.title for detector in DETECTORS]
        coregister_help = tr(
            "Applies to all detectors. The automatic detector and those for fire, flood and vegetation loss "
            "co-register even if this is unchecked."
        )
        agreement_help = tr("The number of detectors that find change in each pixel.")
        table_help = tr("One row per detector.")
        return [
            *parameters.image_pair(),
            parameters.imagery(),
            parameters.enum("DETECTORS", tr("Detectors"), tr("The detectors to run."), titles, defaults),
            parameters.mask(),
            *parameters.reference(),
            *parameters.bands(),
            *parameters.advanced(
                parameters.min_size(),
                parameters.normalize(),
                parameters.with_help(parameters.coregister(False), coregister_help),
            ),
            *parameters.advanced_input_options(),
            parameters.raster_output("OUTPUT", tr("Agreement"), agreement_help),
            parameters.features_output("TABLE", tr("Comparison"), table_help, parameters.TABLE_SOURCE, optional=True),
            parameters.report_output(tr("An HTML file with the table, and the maps side by side.")),
        ]

    def create_job(self, inputs: AlgorithmInputs) -> AlgorithmJob:
        indices = dict.fromkeys(inputs.integers("DETECTORS"))
        if not indices or not all(0 <= index < len(DETECTORS) for index in indices):
            text = tr("Select detectors by their numbers, 0 to {0}.")
            raise ChangeMapError(text.format(len(DETECTORS) - 1), "unknown-detector")
        selected = [DETECTORS[index] for index in indices]
        detectors = [(detector.identifier, detector.title, detector.method()) for detector in selected]
        options = inputs.options()
        if not options.coregister:
            options = replace(options, coregister=None)  # Each method then follows its own default.
        pair = inputs.pair()
        reference = read_reference(inputs, inputs.footprint("BEFORE", "AFTER"))
        comparison = DetectorComparison(pair, detectors, options, reference)

        def job(runner: Runner, outputs: AlgorithmOutputs) -> AlgorithmResults:
            results = comparison.run(
                outputs.staged_path("OUTPUT"), outputs.staged_path("REPORT"), outputs.provenance, runner
            )
            legend = agreement_legend(sum(result.summary is not None for result in results))
            outputs.set_display("OUTPUT", LayerRole.MAP, display.class_style(legend))
            outputs.write_features("TABLE", _COLUMNS, map(_table_row, results))
            return {}

        return job


def _table_row(result: DetectorResult) -> list[Any]:
    """Return one detector's values for `_COLUMNS`, with None for those that it lacks."""
    summary = result.summary
    amounts: list[float | None] = [None, None, None]
    if summary is not None:
        amounts = [summary.changed_pixels, summary.changed_fraction, to_hectares(summary.changed_area)]
    measures = result.measures or {}
    accuracies = [measures.get(name) for name in COMPARED_MEASURES]
    return [result.identifier, result.name, *amounts, result.seconds, *accuracies, " ".join(result.messages)]
