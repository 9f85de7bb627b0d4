"""What all of ChangeMap's algorithms share: their description, and how they are run."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Callable, ClassVar, NamedTuple

from qgis.core import QgsProcessingAlgorithm, QgsProcessingException, QgsProperty
from qgis.PyQt.QtGui import QIcon

from ...core.base.messages import CancelledError, ChangeMapError, Diagnostic, format_with_code, redact, tr
from ...core.base.runner import Feedback, Runner
from ...rasters.reading.gdal_calls import gdal_environment
from ...rasters.transaction import Transaction
from . import provider_settings
from .destinations import list_edited_layers
from .inputs import AlgorithmInputs, closing_loaded_layers
from .outputs import AlgorithmOutputs
from .provenance import record_parameters
from .relay import ThreadRelay
from .spreadsheets import is_table_file

AlgorithmResults = dict[str, Any]
AlgorithmJob = Callable[
    [Runner, AlgorithmOutputs], AlgorithmResults
]  # Its results are those besides the paths of the outputs.


def icon_path(name: str) -> str:
    return str(Path(__file__).parents[2] / "icons" / f"{name}.svg")


@contextmanager
def convert_system_errors() -> Iterator[None]:
    """Turns what the system may refuse into errors with a remedy."""
    try:
        yield
    except OSError as error:
        text = tr("A file could not be used ({0}). Check the temporary folder and its room.")
        raise ChangeMapError(text.format(error), "file-system-error") from None
    except MemoryError:
        text = tr("Memory ran out. Lower ChangeMap's threads or memory budget in the Processing options.")
        raise ChangeMapError(text, "out-of-memory") from None


class ToolboxGroup(NamedTuple):
    identifier: str
    name: str
    icon: str


# The toolbox sorts groups by name, so the numbers set their order.
DETECT_GROUP = ToolboxGroup("detect", tr("1. Change detection"), "changemap")
EVENTS_GROUP = ToolboxGroup("events", tr("2. Fire, flood and vegetation loss"), "changemap")
CLASSIC_GROUP = ToolboxGroup("classic", tr("5. Classic detectors"), "changemap")
PREPARE_GROUP = ToolboxGroup("prepare", tr("3. Preprocessing"), "prepare")
ANALYSE_GROUP = ToolboxGroup("analyse", tr("4. Analysis"), "analyse")


class Algorithm(QgsProcessingAlgorithm):
    """A subclass describes itself, lists its parameters in `define`, and turns their values into a job in `plan`."""

    identifier: ClassVar[str]
    title: ClassVar[str]
    toolbox_group: ClassVar[ToolboxGroup]
    help_paragraphs: ClassVar[tuple[str, ...]]
    keywords: ClassVar[str] = ""

    def define_parameters(self) -> list[Any]:
        """The parameters, and any further outputs."""
        raise NotImplementedError

    def create_job(self, inputs: AlgorithmInputs) -> AlgorithmJob:
        """Read the layers here, on their own thread. The job runs on a worker thread."""
        raise NotImplementedError

    def name(self) -> str:
        return self.identifier

    def displayName(self) -> str:
        return self.title

    def group(self) -> str:
        return self.toolbox_group.name

    def groupId(self) -> str:
        return self.toolbox_group.identifier

    def icon(self) -> Any:
        return QIcon(self.svgIconPath())

    def svgIconPath(self) -> str:
        return icon_path(self.toolbox_group.icon)

    def tags(self) -> list[str]:
        return [word.strip() for word in ",".join([tr("change detection"), self.keywords]).split(",") if word]

    def shortDescription(self) -> str:
        return self.help_paragraphs[0]

    def shortHelpString(self) -> str:
        return "\n".join(self.help_paragraphs)

    def createInstance(self) -> Algorithm:
        return type(self)()

    def initAlgorithm(self, config: Any = None) -> None:
        for definition in self.define_parameters():
            (self.addParameter if hasattr(definition, "defaultValue") else self.addOutput)(definition)

    def checkParameterValues(self, parameters: dict[str, Any], context: Any) -> tuple[bool, str]:
        """QGIS would not name a number's limits, and calls any raster that it cannot load "not found"."""
        parameters = dict(parameters)
        for definition in self.parameterDefinitions():
            name, value = definition.name(), parameters.get(definition.name())
            if name == "REFERENCE_FEATURES" and is_table_file(str(value)):
                del parameters[name]  # We read more tables than QGIS does, or say why not.
            elif definition.type() == "raster" and isinstance(value, str) and value:
                parameters[name] = QgsProperty.fromValue(value)  # Passes unchecked. GDAL may open it, or says why not.
            elif definition.type() == "number" and value and not definition.checkValueIsAcceptable(value, context):
                text = tr("{0} ({1}) must be a number from {2:g} to {3:g}, not '{4}'.")
                return False, text.format(
                    definition.description(), name, definition.minimum(), definition.maximum(), value
                )
        with closing_loaded_layers(context):
            acceptable, problem = super().checkParameterValues(parameters, context)
        return acceptable, redact(problem)

    def prepareAlgorithm(self, parameters: dict[str, Any], context: Any, feedback: Any) -> bool:
        self._relay = ThreadRelay()
        labels = {definition.name(): definition.description() for definition in self.parameterDefinitions()}
        self._feedback = _QgisFeedback(feedback, self._relay, labels)
        self._runner = Runner(self._feedback, provider_settings.threads(), provider_settings.memory_mb())
        self._inputs, self._problem = AlgorithmInputs(self, parameters, context, self._runner), ""
        self._edited = list_edited_layers(context.project())
        try:
            # QGIS reads a raster for its statistics as it loads it, which fills GDAL's cache.
            with self._running(), closing_loaded_layers(context):
                self._job, self._settings = self.create_job(self._inputs), record_parameters(self._inputs)
        except (ChangeMapError, CancelledError) as error:
            self._problem = _describe(error)  # Raised here, QGIS would put a vague message of its own in its place.
        return True

    def processAlgorithm(self, parameters: dict[str, Any], context: Any, feedback: Any) -> AlgorithmResults:
        problem, self._inputs.context = self._problem, context
        if not problem:
            try:
                vectors = [path for path, _ in self._inputs.vector_files]
                with self._running(), Transaction(self._inputs.raster_sources, vectors) as transaction:
                    outputs = AlgorithmOutputs(self._inputs, self._settings, transaction, self._relay, self._edited)
                    results = self._relay.run(lambda: self._job(self._runner, outputs))
                    self._runner.check_cancelled()
            except (ChangeMapError, CancelledError) as error:
                problem = _describe(error)
            else:
                outputs.prepare_loading(self._feedback.warnings)
                feedback.setProgress(100)
                return {**outputs.paths, **results}
        raise QgsProcessingException(problem)

    @contextmanager
    def _running(self) -> Iterator[None]:
        with convert_system_errors(), gdal_environment(self._runner.memory_mb), self._runner.running():
            yield


def _describe(error: ChangeMapError | CancelledError) -> str:
    return format_with_code(error) if isinstance(error, ChangeMapError) else str(error)


class _QgisFeedback(Feedback):
    def __init__(self, feedback: Any, relay: ThreadRelay, labels: dict[str, str]) -> None:
        self._feedback, self._relay, self._labels, self.warnings = feedback, relay, labels, 0

    def step(self, text: str) -> None:
        plain = text.replace("<", "\u2039")  # The dialog's label would obey markup.
        self._relay.call(self._feedback.setProgressText, plain)

    def note(self, text: str) -> None:
        self._relay.call(self._feedback.pushInfo, text)

    def warn(self, warning: Diagnostic) -> None:
        self.warnings += 1
        self._relay.call(self._feedback.pushWarning, format_with_code(warning))
        # Advice names a parameter as a script does, but the dialog shows only its label.
        names = dict.fromkeys(word for word in re.findall(r"\w+", warning) if word in self._labels)
        if meanings := [tr("{0} is '{1}'").format(name, self._labels[name]) for name in names]:
            self.note(tr("In the dialog, {0}.").format("; ".join(meanings)))

    def progress(self, fraction: float) -> None:
        self._relay.call(self._feedback.setProgress, 100 * fraction)

    def cancelled(self) -> bool:
        return bool(self._feedback.isCanceled())
