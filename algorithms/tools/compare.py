"""Defines `changemap:compare`: a comparison of several detectors on one pair."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from ...core.base.messages import ChangeMapError, tr
from ...core.base.runner import Runner
from ...core.legends import agreement_legend, change_legend
from ...core.results import COMPARED_MEASURES, DetectorResult, to_hectares
from ...tasks.comparison import ComparedDetector, DetectorComparison
from ..detectors.registry import DETECTORS
from ..framework import display, parameters
from ..framework.base import ANALYSE_GROUP, DETECT_GROUP, Algorithm, AlgorithmJob, AlgorithmResults
from ..framework.detector import DetectorAlgorithm, name_with_form
from ..framework.display import LayerRole
from ..framework.inputs import AlgorithmInputs
from ..framework.outputs import AlgorithmOutputs
from ..framework.reference_labels import define_reference, read_reference

_COLUMNS = {
    "detector": str, "name": str, "pixels": int, "fraction": float, "area_ha": float, "seconds": float,
    **{name.lower(): float for name in COMPARED_MEASURES}, "remarks": str, "form": str,
}  # fmt: skip
_FORM_KEYS = {False: "default", True: "published", None: None}  # In the table, by `DetectorResult.is_literal`
_LITERAL_VALUES = (False,), (True,), (False, True)  # For each option of FORM


class CompareAlgorithm(Algorithm):
    """Runs several detectors, and maps and tabulates their agreement."""

    identifier = "compare"
    title = tr("Compare change detectors")
    toolbox_group = ANALYSE_GROUP
    manual_page = "assessment#comparing-detectors"
    keywords = tr("agreement,benchmark,side by side,ensemble,papers,published")
    help_paragraphs = (
        tr("Runs several detectors on one image pair, each with its default parameters, and maps where they agree."),
        tr(
            "The published methods run with ChangeMap's modifications, exactly as published, or in both forms. The two "
            "maps of one method can differ severalfold in area."
        ),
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
        table_help = tr("One row per detector and form.")
        forms = tr("ChangeMap's defaults"), tr("As published"), tr("Both")
        form_help = tr(
            "'As published' disables ChangeMap's modifications to the five papers' methods and to two of their "
            "baselines. The other detectors have only one form, and run once."
        )
        maps_help = tr("The maps are named like pcakmeans.tif and pcakmeans_published.tif, and replace any such files.")
        return [
            *parameters.image_pair(),
            parameters.imagery(),
            parameters.enum("DETECTORS", tr("Detectors"), tr("The detectors to run."), titles, defaults),
            parameters.as_optional(parameters.enum("FORM", tr("Form of published methods"), form_help, forms)),
            parameters.mask(),
            *define_reference(),
            *parameters.bands(),
            *parameters.advanced(
                parameters.min_size(),
                parameters.normalize(),
                parameters.with_help(parameters.coregister(False), coregister_help),
            ),
            *parameters.advanced_input_options(),
            parameters.raster_output("OUTPUT", tr("Agreement"), agreement_help),
            parameters.features_output("TABLE", tr("Comparison"), table_help, parameters.TABLE_SOURCE, optional=True),
            parameters.folder_output("MAPS", tr("Folder for each detector's map"), maps_help, optional=True),
            parameters.report_output(tr("An HTML file with the table, and the maps side by side.")),
        ]

    def create_job(self, inputs: AlgorithmInputs) -> AlgorithmJob:
        indices = dict.fromkeys(inputs.integers("DETECTORS"))
        if not indices or not all(0 <= index < len(DETECTORS) for index in indices):
            text = tr("Select detectors by their numbers, 0 to {0}.")
            raise ChangeMapError(text.format(len(DETECTORS) - 1), "unknown-detector")
        literal_values = _LITERAL_VALUES[inputs.parameter_as("Enum", "FORM")]
        detectors = [run for index in indices for run in _list_runs(DETECTORS[index], literal_values)]
        options = inputs.options()
        if not options.coregister:
            options = replace(options, coregister=None)  # Each method then follows its own default.
        pair = inputs.pair()
        reference = read_reference(inputs, inputs.footprint("BEFORE", "AFTER"))
        comparison = DetectorComparison(pair, detectors, options, reference)

        def job(runner: Runner, outputs: AlgorithmOutputs) -> AlgorithmResults:
            kept_maps = outputs.stage_in_folder("MAPS", (detector.file_name for detector in detectors))
            results = comparison.run(
                outputs.staged_path("OUTPUT"), outputs.staged_path("REPORT"), kept_maps, outputs.provenance, runner
            )
            for detector, result in zip(detectors, results):
                if kept_maps:
                    _publish_kept_map(detector, result, runner, outputs)
            legend = agreement_legend(sum(result.summary is not None for result in results))
            outputs.set_display("OUTPUT", LayerRole.MAP, display.class_style(legend))
            outputs.write_features("TABLE", _COLUMNS, map(_table_row, results))
            return {}

        return job


def _list_runs(detector: type[DetectorAlgorithm], literal_values: tuple[bool, ...]) -> Iterator[ComparedDetector]:
    """Yield a detector in each of the chosen forms, or once if it has only one."""
    default = detector.method()
    settings = [{"literal": value} for value in literal_values] if default.has_literal_form else [{}]
    for setting in settings:
        method = replace(default, **setting)
        yield ComparedDetector(detector.identifier, name_with_form(detector.title, method), method)


def _publish_kept_map(
    detector: ComparedDetector, result: DetectorResult, runner: Runner, outputs: AlgorithmOutputs
) -> None:
    """Have a detector's map loaded. If it could not run, warn of any file that would be taken for its map."""
    path = os.path.join(outputs.paths["MAPS"], detector.file_name)
    if result.summary:
        outputs.load_along_with("OUTPUT", path, detector.name, display.class_style(change_legend(detector.identifier)))
    elif os.path.exists(path):
        text = tr("'{0}' is from an earlier run, as its detector could not run now. Delete or move it.")
        runner.warn(text.format(path), "outdated-map")


def _table_row(result: DetectorResult) -> list[Any]:
    """Return one detector's values for `_COLUMNS`, with None for those that it lacks."""
    summary = result.summary
    amounts: list[float | None] = [None, None, None]
    if summary is not None:
        amounts = [summary.changed_pixels, summary.changed_fraction, to_hectares(summary.changed_area)]
    measures = result.measures or {}
    accuracies = [measures.get(name) for name in COMPARED_MEASURES]
    remarks = " ".join(result.messages)
    form = _FORM_KEYS[result.is_literal]
    return [result.identifier, result.name, *amounts, result.seconds, *accuracies, remarks, form]
