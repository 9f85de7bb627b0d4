"""The wrapper that every detector shares.

Texts that several detectors use.

What the wrappers of the three event detectors share.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields
from enum import Enum
from typing import Any, ClassVar, NamedTuple

from qgis.core import QgsProcessingOutputNumber

from ...core.base.messages import tr
from ...core.base.runner import Runner
from ...core.metadata.bands import Role
from ...core.methods.method import Method
from ...core.results import Summary, to_hectares
from ...tasks.detection import DetectionTask
from ...tasks.legends import change_legend, method_legend
from ...tasks.map_writer import OutputPaths
from ...tasks.reports.detection_report import describe_class_areas, detection_headline
from . import display, parameters
from . import parameters as widgets
from .base import EVENTS_GROUP, Algorithm, AlgorithmJob, AlgorithmResults
from .display import LayerRole
from .inputs import AlgorithmInputs
from .outputs import AlgorithmOutputs


class MethodParameter(NamedTuple):
    """How a method's field appears in the dialog. Its name in capitals is the parameter's name."""

    label: str
    help: str
    options: tuple[str, ...] = ()
    is_basic: bool = False
    is_optional: bool = False


def detector_help(does: str, suits: str, misses: str, follows: str) -> tuple[str, ...]:
    """A detector's help panel."""
    return does, tr("Suits: {0}").format(suits), tr("Weak at: {0}").format(misses), tr("Follows: {0}").format(follows)


def define_map_outputs(score: str, further: Sequence[Any] = ()) -> list[Any]:
    """What every algorithm that maps a pair gives. `score` is the name of that output."""
    return [
        define_change_output(),
        widgets.raster_output(score, tr("Change score"), tr("Higher where change is likelier."), optional=True),
        *further,
        widgets.report_output(tr("One HTML file with pictures, the changed area and all settings."), by_default=False),
        *define_map_results(),
    ]


def define_change_output() -> Any:
    return widgets.raster_output("OUTPUT", tr("Change map"), tr("A GeoTIFF: 0 unchanged, 1 changed, 255 no data."))


def define_map_results() -> list[Any]:
    return [
        QgsProcessingOutputNumber("CHANGED_PIXELS", tr("Changed pixels")),
        QgsProcessingOutputNumber("CHANGED_FRACTION", tr("Changed share of the compared pixels")),
        QgsProcessingOutputNumber("CHANGED_AREA", tr("Changed area in square metres")),
    ]


def publish_map(
    summary: Summary, title: str, score: str, runner: Runner, outputs: AlgorithmOutputs
) -> AlgorithmResults:
    """Log, name and style the `map_outputs`, and give their numbers."""
    for line in describe_class_areas(summary):
        runner.note(line)
    outputs.log_result(detection_headline(summary, outputs.provenance))
    outputs.append_to_layer_names(title)
    outputs.set_display("OUTPUT", LayerRole.MAP, display.class_style(change_legend()))
    outputs.set_display(score, LayerRole.AUXILIARY, display.apply_score_style)
    return {
        "CHANGED_PIXELS": summary.changed_pixels,
        "CHANGED_FRACTION": summary.changed_fraction,
        "CHANGED_AREA": summary.changed_area,
    }


class DetectorAlgorithm(Algorithm):
    """A subclass names its `method` and describes that method's `settings`, whose defaults and limits it inherits."""

    method: ClassVar[type[Method]]
    method_parameters: ClassVar[dict[str, MethodParameter]]
    roles: ClassVar[tuple[Role, ...]] = ()  # Of the bands that it can use. Each gets a parameter of that name.
    # For a method with finer classes or a measure: the names of their outputs, and of each class's area by its number
    classes_output, measure_output = "CLASSES", ""
    class_area_outputs: ClassVar[dict[int, str]] = {}

    def define_parameters(self) -> list[Any]:
        own = [(setting, self._widget(name, setting)) for name, setting in self.method_parameters.items()]
        own = [(setting, widgets.as_optional(widget) if setting.is_optional else widget) for setting, widget in own]
        return [
            *parameters.image_pair(),
            *self.band_parameters(),
            parameters.mask(),
            *(widget for setting, widget in own if setting.is_basic),
            *widgets.advanced(
                parameters.min_size(),
                *(widget for setting, widget in own if not setting.is_basic),
                parameters.normalize(),
                parameters.coregister(self.method().requirements().coregister),
                *parameters.advanced_input_options(),
                parameters.scheduler(),
            ),
            *define_map_outputs("SCORE", self.extra_outputs()),
            *(
                QgsProcessingOutputNumber(name, tr("{0}, in hectares").format(method_legend(self.method)[number].name))
                for number, name in self.class_area_outputs.items()
            ),
        ]

    def band_parameters(self) -> list[Any]:
        text = tr("Leave unset for a product, or where the bands have names.")
        own = (widgets.band(role.name, tr("Band of {0}").format(role.label), text, "BEFORE") for role in self.roles)
        return [*widgets.advanced(*own), parameters.imagery(), *parameters.bands()]

    def extra_outputs(self) -> list[Any]:
        return []

    def _widget(self, name: str, setting: MethodParameter) -> Any:
        spec = next(spec for spec in fields(self.method) if spec.name == name)
        if isinstance(spec.default, bool):
            return widgets.boolean(name.upper(), setting.label, setting.help, spec.default)
        if isinstance(spec.default, Enum):
            return widgets.enum(name.upper(), setting.label, setting.help, setting.options, spec.default.value)
        return widgets.number(
            name.upper(), setting.label, setting.help, getattr(self.method, name), spec.metadata["limits"]
        )

    def create_job(self, inputs: AlgorithmInputs) -> AlgorithmJob:
        kinds = {bool: "Boolean", int: "Int", float: "Double"}
        values = {
            name: inputs.parameter_as(kinds.get(type(getattr(self.method, name)), "Enum"), name.upper())
            for name in self.method_parameters
        }
        detection = DetectionTask(
            inputs.pair(), self.method(**values), inputs.options(), inputs.parameter_as("String", "SCHEDULER").strip()
        )

        names = "OUTPUT", "SCORE", self.classes_output, self.measure_output, "REPORT"

        def job(runner: Runner, outputs: AlgorithmOutputs) -> AlgorithmResults:
            targets = OutputPaths(*map(outputs.staged_path, names))
            summary = detection.run(targets, outputs.provenance.with_score_file(outputs.paths.get("SCORE", "")), runner)
            results = publish_map(summary, self.title, "SCORE", runner, outputs)
            outputs.set_display(self.classes_output, LayerRole.CLASSES, display.class_style(method_legend(self.method)))
            outputs.set_display(self.measure_output, LayerRole.AUXILIARY, display.apply_score_style)
            for number, name in self.class_area_outputs.items():
                results[name] = to_hectares(summary.areas_by_class.get(number))
            return results

        return job


LIU_CITATION = (
    'Liu, Liu and Wang, "Unsupervised change detection for multispectral remote sensing images using random '
    'walks" (2017).'
)
YE_CITATION = (
    'Ye and Chen, "An unsupervised urban change detection procedure by using luminance and saturation for '
    'multispectral remotely sensed images" (2015).'
)
WANG_CITATION = (
    'Wang, Du, Liu, Meng and Lin, "Unsupervised change detection in VHR images based on morphological profiles '
    'and automated training sample extraction".'
)
OUYANG_CITATION = 'OuYang, Fan, Wang and Wang, "Change detection of remote sensing images by DT-CWT and MRF".'

EM_ITERATIONS_HELP = tr(
    "Run to convergence, as in the paper (say 1000 rounds), EM takes the tail of no change for change."
)
SENSITIVITY_PARAMETER = MethodParameter(
    tr("Sensitivity (0 to 100)"),
    tr("Above 50 more change is found, and below 50 only the clearer change is kept."),
    is_basic=True,
)
LITERAL_PARAMETER = MethodParameter(
    tr("Follow the paper to the letter"),
    tr(
        "Undoes every departure from the paper, whatever the other settings say about those. Use it to cite or "
        "reproduce the method; it is usually less accurate."
    ),
    is_optional=True,
)
BETA_PARAMETER = MethodParameter(
    tr("Weight of the neighbours (beta)"), tr("Higher values give smoother maps with fewer small patches.")
)
SVM_PARAMETERS = {
    "changed_share": MethodParameter(
        tr("Share with the highest magnitude (%)"), tr("Training pixels of change come from this share of the scene.")
    ),
    "unchanged_share": MethodParameter(
        tr("Share with the lowest magnitude (%)"),
        tr("Training pixels of no change come from this share. The paper uses 15, which marks far too much."),
    ),
    "samples": MethodParameter(tr("Training pixels for each class"), tr("More are steadier and slower.")),
    "beta": MethodParameter(
        tr("Weight of the neighbours (beta)"), tr("In the Markov random field that confirms the training pixels.")
    ),
}
WAVELET_PARAMETERS = {
    "beta": BETA_PARAMETER,
    "reestimations": MethodParameter(
        tr("Most re-estimations of the classes"),
        tr("Their means and variances are measured again on the segmentation, until they settle."),
    ),
    "literal": LITERAL_PARAMETER,
}


class EventDetectorAlgorithm(DetectorAlgorithm):
    toolbox_group = EVENTS_GROUP
    method_parameters = {"sensitivity": SENSITIVITY_PARAMETER}

    def band_parameters(self) -> list[Any]:
        return parameters.advanced(*super().band_parameters())
