"""changemap:accuracy"""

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
from ..framework import parameters as widgets
from ..framework.base import ANALYSE_GROUP, Algorithm, AlgorithmJob, AlgorithmResults
from ..framework.inputs import AlgorithmInputs
from ..framework.outputs import AlgorithmOutputs
from ..framework.reference_labels import read_reference


class AccuracyAlgorithm(Algorithm):
    identifier = "accuracy"
    title = tr("Assess a change map's accuracy")
    toolbox_group = ANALYSE_GROUP
    keywords = tr("kappa,confusion matrix,error matrix,validation,f1,area estimate")
    help_paragraphs = (
        tr("Scores a change map against a reference raster, or against labelled points, polygons or coordinates."),
        tr(
            "It gives the error matrix, overall accuracy, kappa, F1, user's and producer's accuracy, and false and "
            "missed alarms. From points placed at random it estimates these for the whole map, and the true changed "
            "area, with 95% intervals. Points that were drawn on another map are weighted as they were drawn."
        ),
    )

    def define_parameters(self) -> list[Any]:
        return [
            parameters.change_map("INPUT"),
            *parameters.reference(),
            widgets.report_output(tr("One HTML file with the error matrix and all measures."), by_default=True),
            *(QgsProcessingOutputNumber(name, text) for name, text in measure_names().items()),
            QgsProcessingOutputNumber("ESTIMATED_AREA", tr("Estimated changed area in square metres")),
            QgsProcessingOutputNumber("ESTIMATED_AREA_MARGIN", tr("The longer side of its 95% interval")),
            QgsProcessingOutputNumber("ESTIMATED_AREA_LOW", tr("The lower end of that interval")),
            QgsProcessingOutputNumber("ESTIMATED_AREA_HIGH", tr("The upper end of that interval")),
            QgsProcessingOutputNumber("UNSURE", tr("Reference features left out as unsure")),
        ]

    def create_job(self, inputs: AlgorithmInputs) -> AlgorithmJob:
        change, reference = inputs.raster("INPUT"), read_reference(inputs, inputs.footprint("INPUT"))
        if reference is None:
            raise ChangeMapError(
                tr("There is no reference. Choose a reference raster, or points or polygons with labels."),
                "missing-reference",
            )

        def job(runner: Runner, outputs: AlgorithmOutputs) -> AlgorithmResults:
            assessment = assess_accuracy(change, reference, runner)
            if report := outputs.staged_path("REPORT"):
                write_text(
                    report, render_accuracy_report(assessment, runner.notes, runner.warnings, outputs.provenance)
                )
            for line in filter(
                None,
                (
                    accuracy_headline(assessment),
                    describe_recall_and_precision(assessment),
                    describe_area_estimate(assessment),
                ),
            ):
                runner.note(line)
            area = assessment.estimates.get(CHANGED_AREA) if assessment.in_square_metres else None
            sizes = (area.value, area.margin, area.low, area.high) if area else (None,) * 4
            names = (f"ESTIMATED_AREA{part}" for part in ("", "_MARGIN", "_LOW", "_HIGH"))
            return {**assessment.measures(), **dict(zip(names, sizes)), "UNSURE": assessment.unsure_count}

        return job
