"""Defines the base class of all algorithms, which describes them to QGIS and runs their jobs.

A run has two stages. `prepareAlgorithm` reads parameters and layers on the thread that owns them, and builds a job.
`processAlgorithm` runs that job in the background, inside a `Transaction` that keeps the outputs only on success.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Callable, ClassVar, NamedTuple

from qgis.core import QgsProcessingAlgorithm, QgsProcessingException, QgsProcessingParameterDefinition, QgsProperty
from qgis.PyQt.QtCore import QDate, QUrl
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
# A job returns its numeric and boolean results. The paths of the outputs are added for it.
AlgorithmJob = Callable[[Runner, AlgorithmOutputs], AlgorithmResults]


class ToolboxGroup(NamedTuple):
    """A group of algorithms in the Processing Toolbox."""

    identifier: str
    name: str
    icon: str


# The toolbox sorts groups by name, so the numbers set their order.
FETCH_GROUP = ToolboxGroup("fetch", tr("1. From a place and a date"), "place")
DETECT_GROUP = ToolboxGroup("detect", tr("2. Change detection"), "changemap")
EVENTS_GROUP = ToolboxGroup("events", tr("3. Fire, flood and vegetation loss"), "changemap")
PREPARE_GROUP = ToolboxGroup("prepare", tr("4. Preprocessing"), "prepare")
ANALYSE_GROUP = ToolboxGroup("analyse", tr("5. Analysis"), "analyse")
CLASSIC_GROUP = ToolboxGroup("classic", tr("6. Classic detectors"), "changemap")


class Algorithm(QgsProcessingAlgorithm):
    """Base of all algorithms. A subclass sets the class attributes, `define_parameters` and `create_job`."""

    identifier: ClassVar[str]
    title: ClassVar[str]
    toolbox_group: ClassVar[ToolboxGroup]
    help_paragraphs: ClassVar[tuple[str, ...]]  # The first is also the tooltip.
    manual_page: ClassVar[str]  # As `manual_url` takes it
    keywords: ClassVar[str] = ""  # Comma-separated, for the toolbox's search
    uses_network: ClassVar[bool] = False  # Whether the job's threads send requests through QGIS

    def define_parameters(self) -> list[Any]:
        """Return the definitions of the parameters, and of any outputs that are not files or layers."""
        raise NotImplementedError

    def create_job(self, inputs: AlgorithmInputs) -> AlgorithmJob:
        """Read the parameters and layers, and return the job. That runs on another thread, and must use no layer."""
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
        keywords = f"{tr('change detection')},{self.keywords}"
        return [word.strip() for word in keywords.split(",") if word]

    def shortDescription(self) -> str:
        return self.help_paragraphs[0]

    def shortHelpString(self) -> str:
        return "\n".join(self.help_paragraphs)

    def helpUrl(self) -> str:
        return manual_url(self.manual_page)

    def createInstance(self) -> Algorithm:
        return type(self)()

    def initAlgorithm(self, config: Any = None) -> None:
        for definition in self.define_parameters():
            if isinstance(definition, QgsProcessingParameterDefinition):
                self.addParameter(definition)
            else:
                self.addOutput(definition)

    def checkParameterValues(self, parameters: dict[str, Any], context: Any) -> tuple[bool, str]:
        """Validate the parameters with clearer messages than QGIS gives.

        QGIS does not state the limits of a number, and reports any raster that it cannot load as "not found".
        """
        parameters = dict(parameters)
        for definition in self.parameterDefinitions():
            name = definition.name()
            value = parameters.get(name)
            if name == "REFERENCE_FEATURES" and is_table_file(str(value)):
                del parameters[name]  # Our own reader accepts more tables than QGIS, and explains a failure.
            elif definition.type() == "raster" and isinstance(value, str) and value:
                # QGIS does not check a property. GDAL then opens the raster, or explains why it cannot.
                parameters[name] = QgsProperty.fromValue(value)
            elif definition.type() == "datetime":
                parameters[name] = QDate.currentDate()  # Our own parser accepts more forms, and explains a failure.
            elif definition.type() == "number" and value and not definition.checkValueIsAcceptable(value, context):
                text = tr("{0} ({1}) must be a number from {2:g} to {3:g}, not '{4}'.")
                limits = definition.minimum(), definition.maximum()
                return False, text.format(definition.description(), name, *limits, value)
        with closing_loaded_layers(context):
            is_valid, message = super().checkParameterValues(parameters, context)
        return is_valid, redact(message)

    def prepareAlgorithm(self, parameters: dict[str, Any], context: Any, feedback: Any) -> bool:
        """Build the job on the thread that owns the layers."""
        labels = {definition.name(): definition.description() for definition in self.parameterDefinitions()}
        self.relay = ThreadRelay()
        self._feedback = _QgisFeedback(feedback, self.relay, labels)
        self._runner = Runner(self._feedback, provider_settings.threads(), provider_settings.memory_mb())
        self._inputs = AlgorithmInputs(self, parameters, context, self._runner)
        self._edited_layers = list_edited_layers(context.project())
        self._error_message = ""
        try:
            # QGIS computes a raster's statistics as it loads it, so GDAL's cache must be limited here too.
            with self._run_environment(), closing_loaded_layers(context):
                self._job = self.create_job(self._inputs)
                self._settings = record_parameters(self._inputs)
        except (ChangeMapError, CancelledError) as error:
            # It is raised in `processAlgorithm`. Here, QGIS would replace it with a vague message of its own.
            self._error_message = _format_error(error)
        return True

    def processAlgorithm(self, parameters: dict[str, Any], context: Any, feedback: Any) -> AlgorithmResults:
        """Run the job, and commit its outputs if it succeeds."""
        self._inputs.context = context  # A background run has a context of its own.
        message = self._error_message
        if not message:
            try:
                results = self._run_job()
            except (ChangeMapError, CancelledError) as error:
                message = _format_error(error)
            else:
                feedback.setProgress(100)
                return results
        raise QgsProcessingException(message)  # Outside the `except`, so that no traceback is chained to it

    def _run_job(self) -> AlgorithmResults:
        """Run the job in a transaction, and return its results together with the paths of its outputs."""
        other_paths = [path for path, _ in self._inputs.vector_files] + self._inputs.other_files
        with self._run_environment(), Transaction(self._inputs.raster_sources, other_paths) as transaction:
            outputs = AlgorithmOutputs(self._inputs, self._settings, transaction, self.relay, self._edited_layers)
            results = self.relay.run(lambda: self._job(self._runner, outputs), always_serve=self.uses_network)
            self._runner.check_cancelled()
        outputs.prepare_loading(self._feedback.warning_count)
        return {**outputs.paths, **results}

    @contextmanager
    def _run_environment(self) -> Iterator[None]:
        with convert_system_errors(), gdal_environment(self._runner.memory_mb), self._runner.running():
            yield


def icon_path(name: str) -> str:
    """Return the path of one of the plugin's SVG icons."""
    return str(Path(__file__).parents[2] / "icons" / f"{name}.svg")


def manual_url(page: str) -> str:
    """Return the URL of a page of the shipped manual, named by its path in docs/, as in "results#map-sheet"."""
    name, _, anchor = page.partition("#")
    url = QUrl.fromLocalFile(str(Path(__file__).parents[2] / "help" / "docs" / f"{name}.html"))
    url.setFragment(anchor or None)
    return str(url.toString(QUrl.ComponentFormattingOption.FullyEncoded))


@contextmanager
def convert_system_errors() -> Iterator[None]:
    """Convert `OSError` and `MemoryError` to a `ChangeMapError` that states a remedy."""
    try:
        yield
    except OSError as error:
        text = tr("A file could not be accessed ({0}). Check that the temporary folder is writable and has free space.")
        raise ChangeMapError(text.format(error), "file-system-error") from None
    except MemoryError:
        text = tr("Out of memory. Reduce ChangeMap's number of threads or memory budget in the Processing options.")
        raise ChangeMapError(text, "out-of-memory") from None


def _format_error(error: ChangeMapError | CancelledError) -> str:
    return format_with_code(error) if isinstance(error, ChangeMapError) else str(error)


class _QgisFeedback(Feedback):
    """Forwards a run's messages and progress to a `QgsProcessingFeedback`, on QGIS's thread."""

    def __init__(self, feedback: Any, relay: ThreadRelay, labels: dict[str, str]) -> None:
        self._feedback = feedback
        self._relay = relay
        self._labels = labels  # The dialog's label of each parameter, by name
        self.warning_count = 0

    def step(self, text: str) -> None:
        escaped = text.replace("<", "\u2039")  # The dialog's progress label would interpret HTML.
        self._relay.call(self._feedback.setProgressText, escaped)

    def note(self, text: str) -> None:
        self._relay.call(self._feedback.pushInfo, text)

    def warn(self, warning: Diagnostic) -> None:
        self.warning_count += 1
        self._relay.call(self._feedback.pushWarning, format_with_code(warning))
        # A warning names a parameter as a script does, but the dialog shows only its label.
        names = dict.fromkeys(word for word in re.findall(r"\w+", warning) if word in self._labels)
        if names:
            explanations = [tr("{0} is '{1}'").format(name, self._labels[name]) for name in names]
            self.note(tr("In the dialog, {0}.").format("; ".join(explanations)))

    def progress(self, fraction: float) -> None:
        self._relay.call(self._feedback.setProgress, 100 * fraction)

    def cancelled(self) -> bool:
        return bool(self._feedback.isCanceled())
