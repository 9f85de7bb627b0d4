"""Defines `changemap:accuracy`: accuracy assessment and area estimation."""

from __future__ import annotations

from typing import Any

from qgis.core import QgsProcessingOutputNumber

from ...core.accuracy.cell_values import parse_label_or_class
from ...core.accuracy.error_matrix import measure_names
from ...core.accuracy.estimation import CHANGED_AREA, AccuracyAssessment
from ...core.base.files import write_text
from ...core.base.messages import ChangeMapError, tr
from ...core.base.runner import Runner
from ...core.results import to_hectares
from ...tasks.assessment import assess_accuracy
from ...tasks.reports.accuracy_report import (
    accuracy_headline,
    describe_area_estimate,
    describe_class_estimates,
    describe_recall_and_precision,
    render_accuracy_report,
)
from ..framework import parameters
from ..framework.base import ANALYSE_GROUP, Algorithm, AlgorithmJob, AlgorithmResults
from ..framework.inputs import AlgorithmInputs
from ..framework.outputs import AlgorithmOutputs
from ..framework.reference_labels import define_reference, read_reference

_CLASS_COLUMNS = {
    "key": str, "name": str, "mapped_ha": float, "area_ha": float, "margin_ha": float, "low_ha": float,
    "high_ha": float, "users": float, "producers": float,
}  # fmt: skip


class AccuracyAlgorithm(Algorithm):
    """Assesses a change map against a reference raster or labelled features."""

    identifier = "accuracy"
    title = tr("Accuracy assessment")
    toolbox_group = ANALYSE_GROUP
    manual_page = "assessment"
    keywords = tr("assess,kappa,confusion matrix,error matrix,validation,f1,area estimate")
    help_paragraphs = (
        tr("Assesses a change map against a reference raster, or against labelled points, polygons or coordinates."),
        tr(
            "It reports the error matrix, overall accuracy, kappa, F1, user's and producer's accuracy, and false and "
            "missed alarms. From a random sample of points it estimates these for the whole map, and the true changed "
            "area, with 95% confidence intervals. Points sampled from another map are weighted by their sampling "
            "design."
        ),
        tr("For burn severity, water classes or dates, it also estimates the area of each class."),
    )

    def define_parameters(self) -> list[Any]:
        table_help = tr("For a map of classes and a sample of points: each class's area with its margin of error.")
        return [
            parameters.class_map(),
            *define_reference(),
            parameters.report_output(tr("An HTML file with the error matrix and all measures."), has_figures=False),
            parameters.features_output(
                "TABLE",
                tr("Areas of the classes"),
                table_help,
                parameters.TABLE_SOURCE,
                optional=True,
                by_default=False,
            ),
            *(QgsProcessingOutputNumber(name, label) for name, label in measure_names().items()),
            QgsProcessingOutputNumber("ESTIMATED_AREA", tr("Estimated changed area (square metres)")),
            QgsProcessingOutputNumber("ESTIMATED_AREA_MARGIN", tr("Larger 95% margin of error of the estimated area")),
            QgsProcessingOutputNumber("ESTIMATED_AREA_LOW", tr("Lower 95% confidence limit of the estimated area")),
            QgsProcessingOutputNumber("ESTIMATED_AREA_HIGH", tr("Upper 95% confidence limit of the estimated area")),
            QgsProcessingOutputNumber("UNSURE", tr("Number of reference features excluded as unsure")),
        ]

    def create_job(self, inputs: AlgorithmInputs) -> AlgorithmJob:
        change_map = inputs.raster("INPUT")
        reference = read_reference(inputs, inputs.footprint("INPUT"), parse_label_or_class)
        if reference is None:
            text = tr("No reference data was given. Select a reference raster, or points or polygons with labels.")
            raise ChangeMapError(text, "missing-reference")

        def job(runner: Runner, outputs: AlgorithmOutputs) -> AlgorithmResults:
            assessment = assess_accuracy(change_map, reference, runner)
            if report_path := outputs.staged_path("REPORT"):
                page = render_accuracy_report(assessment, runner.notes, runner.warnings, outputs.provenance)
                write_text(report_path, page)
            for describe in accuracy_headline, describe_recall_and_precision, describe_area_estimate:
                if line := describe(assessment):
                    runner.note(line)
            for line in describe_class_estimates(assessment):
                runner.note(line)
            outputs.write_features("TABLE", _CLASS_COLUMNS, _list_class_rows(assessment))
            area = assessment.estimates.get(CHANGED_AREA) if assessment.in_square_metres else None
            return {
                **assessment.measures(),
                "ESTIMATED_AREA": area.value if area else None,
                "ESTIMATED_AREA_MARGIN": area.margin if area else None,
                "ESTIMATED_AREA_LOW": area.low if area else None,
                "ESTIMATED_AREA_HIGH": area.high if area else None,
                "UNSURE": assessment.unsure_count,
            }

        return job


def _list_class_rows(assessment: AccuracyAssessment) -> list[list[Any]]:
    """Return each class's values for `_CLASS_COLUMNS`. A map without a CRS has no hectares."""
    classes = assessment.classes
    if not classes:
        return []
    rows = []
    for key, name, (mapped, area, *accuracies) in zip(classes.keys, classes.names, classes.estimates):
        sizes = [mapped, area.value, area.margin, area.low, area.high] if area else [mapped, None, None, None, None]
        hectares = [to_hectares(size) if assessment.in_square_metres else None for size in sizes]
        rows.append([key, name, *hectares, *(accuracy.value if accuracy else None for accuracy in accuracies)])
    return rows
