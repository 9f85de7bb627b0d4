"""Defines `changemap:refine`: correction of a change map from training examples."""

from __future__ import annotations

from typing import Any

from qgis.core import QgsProcessingOutputNumber

from ...core.base.messages import tr
from ...core.base.runner import Runner
from ...tasks.map_writer import OutputPaths
from ...tasks.refinement import Refinement
from ..detectors.burn import BurnAlgorithm
from ..detectors.flood import FloodAlgorithm
from ..framework import parameters
from ..framework.base import DETECT_GROUP, Algorithm, AlgorithmJob, AlgorithmResults
from ..framework.inputs import AlgorithmInputs
from ..framework.map_outputs import define_map_outputs, name_with_date, publish_map
from ..framework.outputs import AlgorithmOutputs
from ..framework.reference_labels import read_examples

MODEL_FILTER = tr("Models (*.json)")
DETECTORS_WITH_CLASSES = {detector.identifier: detector for detector in (BurnAlgorithm, FloodAlgorithm)}


class RefineAlgorithm(Algorithm):
    """Corrects any change map from features that the user has labelled."""

    identifier = "refine"
    title = tr("Correct change map from examples")
    toolbox_group = DETECT_GROUP
    manual_page = "tutorial#correct-the-map"
    keywords = tr("refine,fix,improve,clicks,interactive,training,supervised,edit,model,reuse,transfer,tiles")
    help_paragraphs = (
        tr("Corrects a whole change map from a few training examples placed on its errors."),
        tr(
            "A training example is a point, line or polygon labelled as changed or unchanged. Its own pixels take that "
            "label, and it influences all pixels that resemble it in both images, most strongly nearby. Place examples "
            "in the middle of the largest errors. One class alone is enough, and about twenty examples give most of "
            "the gain."
        ),
        tr(
            "To reuse the corrections on other tiles of the same imagery, save a model. With it, those tiles need no "
            "examples, also in a batch. Any further examples add to it."
        ),
        tr("To place examples interactively with a live preview, open Raster > ChangeMap > Correct a change map."),
    )

    def define_parameters(self) -> list[Any]:
        source_types = parameters.POINT_SOURCE, parameters.LINE_SOURCE, parameters.POLYGON_SOURCE
        score_help = tr(
            "The change score created with the map. It shows where the map is uncertain, so fewer examples are needed."
        )
        examples_help = tr("Points, lines or polygons in any CRS. Not needed if there is a model.")
        more_help = tr("A second layer, so that points and polygons can be used together. The label field is the same.")
        label_help = tr(
            "Contains 1, yes or changed for change, and 0, no or unchanged for no change. Not needed if the field has "
            "a common name, such as label or changed."
        )
        model_help = tr("Saved with another map, from images of the same type, bands and pixel size.")
        saved_model_help = tr(
            "A small JSON file of what was learned here, added to any model that was applied. It may replace that file."
        )
        return [
            *parameters.image_pair(),
            parameters.change_map("INPUT"),
            parameters.raster("SCORE", tr("Change score of input map"), score_help, optional=True),
            parameters.features("EXAMPLES", tr("Training examples"), examples_help, source_types, optional=True),
            parameters.file("MODEL", tr("Model to apply"), model_help, MODEL_FILTER),
            *parameters.advanced(
                parameters.field("LABEL_FIELD", tr("Label field"), label_help, "EXAMPLES"),
                parameters.features(
                    "MORE_EXAMPLES", tr("More training examples"), more_help, source_types, optional=True
                ),
                parameters.imagery(),
                *parameters.bands(),
                parameters.coregister(True),
                *parameters.metadata_options(),
                parameters.scheduler(),
            ),
            *define_map_outputs("OUTPUT_SCORE", self._define_class_outputs()),
            parameters.file_output(
                "SAVED_MODEL", tr("Model for other maps"), saved_model_help, MODEL_FILTER, optional=True
            ),
            QgsProcessingOutputNumber("EXAMPLES_USED", tr("Number of training examples used")),
            *(output for detector in DETECTORS_WITH_CLASSES.values() for output in detector.define_class_areas()),
        ]

    @staticmethod
    def _define_class_outputs() -> list[Any]:
        """Define SEVERITY and CLASSES, as their detectors do."""
        definitions = []
        for detector in DETECTORS_WITH_CLASSES.values():
            definition = detector().extra_outputs()[0]
            note = tr("It is written only for a map from '{0}', with that run's settings.").format(detector.title)
            definitions.append(parameters.with_help(definition, f"{definition.help()} {note}"))
        return definitions

    @staticmethod
    def read_refinement(inputs: AlgorithmInputs) -> Refinement:
        """Read all inputs but the examples. The panel uses this too, so that its preview matches the saved map."""
        rasters = inputs.pair(), inputs.raster("INPUT"), inputs.optional_raster("SCORE")
        return Refinement(*rasters, inputs.options(), inputs.scheduler(), inputs.text("MODEL"))

    def create_job(self, inputs: AlgorithmInputs) -> AlgorithmJob:
        refinement = self.read_refinement(inputs)
        examples = read_examples(inputs, inputs.footprint("INPUT", "BEFORE"))
        inputs.other_files += refinement.list_protected_models(inputs.parameter_as("FileOutput", "SAVED_MODEL"))

        def job(runner: Runner, outputs: AlgorithmOutputs) -> AlgorithmResults:
            outputs.transaction.protect_inputs(refinement.list_earlier_rasters())
            detector_id = refinement.read_detector()
            detector = DETECTORS_WITH_CLASSES.get(detector_id)
            others = (other for other in DETECTORS_WITH_CLASSES.values() if other is not detector)
            outputs.discard(*(other.classes_output for other in others))
            names = "OUTPUT", "OUTPUT_SCORE", detector.classes_output if detector else "", "", "REPORT"
            paths = OutputPaths(*map(outputs.staged_path, names))
            outputs.provenance = outputs.provenance.with_metadata(DETECTOR=detector_id)
            provenance = outputs.provenance.with_score_file(outputs.paths.get("OUTPUT_SCORE", ""))
            summary = refinement.run(examples, paths, provenance, runner, outputs.staged_path("SAVED_MODEL"))
            results = publish_map(summary, name_with_date(tr("Corrected"), summary), "OUTPUT_SCORE", runner, outputs)
            if detector:
                results.update(detector.publish_classes(summary, outputs))
            return {**results, "EXAMPLES_USED": summary.examples}

        return job
