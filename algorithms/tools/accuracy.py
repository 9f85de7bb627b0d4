"""Defines `changemap:accuracy`: accuracy assessment and area estimation."""

from __future__ import annotations

from typing import Any

from qgis.core import QgsProcessingOutputNumber

from ...core.accuracy.error_matrix import measure_names
from ...core.accuracy.estimation import CHANGED_AREA
from ...core.base.messages import ChangeMapError, tr
from ...core.base.runner import Runner
from ...rasters.transaction import write_text
from ...tasks.assessment import assess_accuracy
from ...tasks.reports.accuracy_report import (
    accuracy_headline,
    describe_area_estimate,
    describe_recall_and_precision,
    render_accuracy_report,
)
from ..framework import parameters
from ..framework.base import ANALYSE_GROUP, Algorithm, AlgorithmJob, AlgorithmResults
from ..framework.inputs import AlgorithmInputs
from ..framework.outputs import AlgorithmOutputs
from ..framework.reference_labels import read_reference


class AccuracyAlgorithm(Algorithm):
    """Assesses a change map against a reference raster or labelled features."""

    identifier = "accuracy"
    title = tr("Accuracy assessment")
    toolbox_group = ANALYSE_GROUP
    keywords = tr("assess,kappa,confusion matrix,error matrix,validation,f1,area estimate")
    help_paragraphs = (
        tr("Assesses a change map against a reference raster, or against labelled points, polygons or coordinates."),
        tr(
            "It reports the error matrix, overall accuracy, kappa, F1, user's and producer's accuracy, and false and "
            "missed alarms. From a random sample of points it estimates these for the whole map, and the true changed "
            "area, with 95% confidence intervals. Points sampled from another map are weighted by their sampling "
            "design."
        ),
    )

    def define_parameters(self) -> list[Any]:
        return [
            parameters.change_map("INPUT"),
            *parameters.reference(),
            parameters.report_output(tr("An HTML file with the error matrix and all measures."), by_default=True),
            *(QgsProcessingOutputNumber(name, label) for name, label in measure_names().items()),
            QgsProcessingOutputNumber("ESTIMATED_AREA", tr("Estimated changed area (square metres)")),
            QgsProcessingOutputNumber("ESTIMATED_AREA_MARGIN", tr("Larger 95% margin of error of the estimated area")),
            QgsProcessingOutputNumber("ESTIMATED_AREA_LOW", tr("Lower 95% confidence limit of the estimated area")),
            QgsProcessingOutputNumber("ESTIMATED_AREA_HIGH", tr("Upper 95% confidence limit of the estimated area")),
            QgsProcessingOutputNumber("UNSURE", tr("Number of reference features excluded as unsure")),
        ]

    def create_job(self, inputs: AlgorithmInputs) -> AlgorithmJob:
        change_map = inputs.raster("INPUT")
        reference = read_reference(inputs, inputs.footprint("INPUT"))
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
