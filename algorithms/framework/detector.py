"""Builds a detector's Processing algorithm from its method's dataclass.

It also holds the labels and citations that several detectors share.
"""

from __future__ import annotations

from dataclasses import fields
from enum import Enum
from typing import Any, ClassVar, NamedTuple

from qgis.core import QgsProcessingOutputNumber

from ...core.base.messages import tr
from ...core.base.runner import Runner
from ...core.legends import detector_legend
from ...core.metadata.bands import Role
from ...core.methods.method import Method
from ...core.results import Summary, to_hectares
from ...tasks.detection import DetectionTask
from ...tasks.map_writer import OutputPaths
from . import display, parameters
from .base import EVENTS_GROUP, Algorithm, AlgorithmJob, AlgorithmResults
from .display import LayerRole
from .inputs import AlgorithmInputs
from .map_outputs import define_map_outputs, name_with_date, publish_map
from .outputs import AlgorithmOutputs


class MethodParameter(NamedTuple):
    """Describes how a field of a method appears in the dialog. The parameter's name is the field's, in upper case."""

    label: str
    help: str
    options: tuple[str, ...] = ()  # The labels of an enum's members, in order
    is_basic: bool = False  # Shown outside "Advanced Parameters"
    is_optional: bool = False  # See `parameters.as_optional`.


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
    "The paper runs EM to convergence, for which you can enter 1000. EM then marks many of the noisier unchanged "
    "pixels as change."
)
SENSITIVITY_PARAMETER = MethodParameter(
    tr("Sensitivity (0 to 100)"),
    tr("Above 50 more change is detected. Below 50 only the stronger change is kept."),
    is_basic=True,
)
LITERAL_PARAMETER = MethodParameter(
    tr("Use the method exactly as published"),
    tr(
        "Disables all of ChangeMap's modifications to the method, overriding the parameters that control them. Use it "
        "to cite or reproduce the paper; it is usually less accurate."
    ),
    is_basic=True,
    is_optional=True,
)
BETA_PARAMETER = MethodParameter(
    tr("MRF smoothing weight (beta)"), tr("Higher values give smoother maps with fewer small patches.")
)
SVM_PARAMETERS = {
    "changed_share": MethodParameter(
        tr("Candidates for changed samples (%)"),
        tr("Changed training pixels come from this percentage of the scene with the highest change magnitude."),
    ),
    "unchanged_share": MethodParameter(
        tr("Candidates for unchanged samples (%)"),
        tr(
            "Unchanged training pixels come from this percentage of the scene with the lowest change magnitude. The "
            "paper uses 15, which gives many false alarms."
        ),
    ),
    "samples": MethodParameter(tr("Training pixels per class"), tr("More pixels give a more stable but slower fit.")),
    "beta": MethodParameter(
        tr("MRF smoothing weight (beta)"), tr("Used in the Markov random field that confirms the training pixels.")
    ),
}
WAVELET_PARAMETERS = {
    "beta": BETA_PARAMETER,
    "reestimations": MethodParameter(
        tr("Maximum number of class re-estimations"),
        tr("The class means and variances are re-estimated from the segmentation until they converge."),
    ),
    "literal": LITERAL_PARAMETER,
}

_QGIS_TYPE_NAMES = {bool: "Boolean", int: "Int", float: "Double"}  # As in `parameterAsBoolean`


class DetectorAlgorithm(Algorithm):
    """Base of the algorithms that map change between two images with one `Method`.

    A subclass sets `method`, and labels that method's fields in `method_parameters`. Their types, defaults and limits
    come from the dataclass.
    """

    method: ClassVar[type[Method]]
    method_parameters: ClassVar[dict[str, MethodParameter]]
    roles: ClassVar[tuple[Role, ...]] = ()  # The bands that the method can use. Each gets a parameter, such as NIR.
    classes_output = "CLASSES"  # The output for `Prediction.classes`, if `extra_outputs` defines it
    measure_output = ""  # The output for `Prediction.measure`, likewise
    class_area_outputs: ClassVar[dict[int, str]] = {}  # The output for each class's area, by class number

    def shortHelpString(self) -> str:
        """Return the help, which for a method with two forms says which of them runs."""
        summary, *others = self.help_paragraphs
        forms = tr(
            "By default this runs with ChangeMap's modifications, which the Help button lists. To run the paper's own "
            "form, check '{0}'. The two maps can differ severalfold in area."
        )
        note = [forms.format(LITERAL_PARAMETER.label)] if self.method().has_literal_form else []
        return "\n".join([summary, *note, *others])

    def define_parameters(self) -> list[Any]:
        requirements = self.method().requirements()
        return [
            *parameters.image_pair(),
            *self.band_parameters(),
            parameters.mask(),
            *self.define_method_parameters(is_basic=True),
            *parameters.advanced(
                parameters.min_size(),
                *self.define_method_parameters(is_basic=False),
                parameters.normalize(),
                parameters.coregister(requirements.coregister),
                *parameters.advanced_input_options(),
                *([parameters.date_groups()] if requirements.uses_date_groups else []),
                parameters.scheduler(),
            ),
            *define_map_outputs("SCORE", self.extra_outputs()),
            *self.define_class_areas(),
        ]

    @classmethod
    def define_class_areas(cls) -> list[Any]:
        """Define the results that give the hectares of each of the method's classes."""
        return [
            QgsProcessingOutputNumber(name, tr("{0} (ha)").format(detector_legend(cls.identifier)[number].name))
            for number, name in cls.class_area_outputs.items()
        ]

    def band_parameters(self) -> list[Any]:
        """Define the parameters that select the bands and the imagery type."""
        help_text = tr("Not needed for a satellite product, or if the bands have names.")
        role_bands = [
            parameters.band(role.name, tr("Band for {0}").format(role.label), help_text, "BEFORE")
            for role in self.roles
        ]
        return [*parameters.advanced(*role_bands), parameters.imagery(), *parameters.bands()]

    def extra_outputs(self) -> list[Any]:
        """Define the raster outputs besides the change map and the change score."""
        return []

    def create_job(self, inputs: AlgorithmInputs) -> AlgorithmJob:
        method = self.method(**self.read_method_parameters(inputs))
        detection = DetectionTask(inputs.pair(), method, inputs.options(), inputs.scheduler())

        def job(runner: Runner, outputs: AlgorithmOutputs) -> AlgorithmResults:
            provenance = outputs.provenance.with_score_file(outputs.paths.get("SCORE", ""))
            summary = detection.run(self.staged_paths(outputs), provenance, runner)
            title = name_with_form(self.title, method) if method.is_literal else self.title
            return self.publish(summary, name_with_date(title, summary), runner, outputs)

        return job

    @classmethod
    def staged_paths(cls, outputs: AlgorithmOutputs) -> OutputPaths:
        """Return the paths to which the detector writes."""
        names = "OUTPUT", "SCORE", cls.classes_output, cls.measure_output, "REPORT"
        return OutputPaths(*map(outputs.staged_path, names))

    @classmethod
    def publish(cls, summary: Summary, name_suffix: str, runner: Runner, outputs: AlgorithmOutputs) -> AlgorithmResults:
        """Log the areas, name and style all of the detector's rasters, and return the numeric results."""
        results = publish_map(summary, name_suffix, "SCORE", runner, outputs)
        outputs.set_display(cls.measure_output, LayerRole.AUXILIARY, display.apply_score_style)
        return {**results, **cls.publish_classes(summary, outputs)}

    @classmethod
    def publish_classes(cls, summary: Summary, outputs: AlgorithmOutputs) -> AlgorithmResults:
        """Style the raster of classes, which is hidden if it is empty, and return the hectares of each class."""
        role = LayerRole.CLASSES if summary.has_classes else LayerRole.AUXILIARY
        outputs.set_display(cls.classes_output, role, display.class_style(detector_legend(cls.identifier)))
        return {
            name: to_hectares(summary.areas_by_class.get(number)) for number, name in cls.class_area_outputs.items()
        }

    def define_method_parameters(self, is_basic: bool) -> list[Any]:
        """Define the basic or the advanced parameters of the method, each with the type of its field's default."""
        method_fields = {field.name: field for field in fields(self.method)}
        definitions = []
        for name, spec in self.method_parameters.items():
            if spec.is_basic != is_basic:
                continue
            default = getattr(self.method, name)
            if isinstance(default, bool):
                definition = parameters.boolean(name.upper(), spec.label, spec.help, default)
            elif isinstance(default, Enum):
                definition = parameters.enum(name.upper(), spec.label, spec.help, spec.options, default.value)
            else:
                limits = method_fields[name].metadata["limits"]
                definition = parameters.number(name.upper(), spec.label, spec.help, default, limits)
            definitions.append(parameters.as_optional(definition) if spec.is_optional else definition)
        return definitions

    @classmethod
    def read_method_parameters(cls, inputs: AlgorithmInputs) -> dict[str, Any]:
        """Return the method's settings by the names of its fields. Those that are not set are left out."""
        return {
            name: inputs.parameter_as(_QGIS_TYPE_NAMES.get(type(getattr(cls.method, name)), "Enum"), name.upper())
            for name in cls.method_parameters
            if inputs.raw_value(name.upper()) is not None
        }


class EventDetectorAlgorithm(DetectorAlgorithm):
    """Base of the detectors for fire, flood and vegetation loss, in which the imagery type is an advanced parameter."""

    toolbox_group = EVENTS_GROUP
    method_parameters = {"sensitivity": SENSITIVITY_PARAMETER}

    def band_parameters(self) -> list[Any]:
        return parameters.advanced(*super().band_parameters())


def detector_help(summary: str, best_for: str, limitations: str, reference: str) -> tuple[str, ...]:
    """Return the paragraphs of a detector's help panel."""
    return (
        summary,
        tr("Best for: {0}").format(best_for),
        tr("Less suitable for: {0}").format(limitations),
        tr("Reference: {0}").format(reference),
    )


def name_with_form(name: str, method: Method) -> str:
    """Append the form of a method to its name, if it has two."""
    form = tr("as published") if method.is_literal else tr("ChangeMap's defaults")
    return f"{name} ({form})" if method.has_literal_form else name
