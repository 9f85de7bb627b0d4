"""What all of ChangeMap's algorithms share: their description, and how they are run."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Callable, ClassVar, NamedTuple

from qgis.core import QgsProcessingAlgorithm, QgsProcessingException, QgsProperty
from qgis.PyQt.QtGui import QIcon

from ...core.base.messages import CancelledError, ChangeMapError, Diagnostic, tr, with_code
from ...core.base.redaction import redacted
from ...core.base.runner import Feedback, Runner
from ...rasters.reading.settings import borrowed_gdal
from ...rasters.writing.transaction import Transaction
from . import settings
from .inputs import Inputs
from .layers import closing_loaded_layers
from .outputs import Outputs
from .overwriting import layers_being_edited
from .provenance import settings_of
from .relay import Relay
from .spreadsheets import is_table_file

Results = dict[str, Any]
Job = Callable[[Runner, Outputs], Results]  # Its results are those besides the paths of the outputs.


def icon_path(name: str) -> str:
    return str(Path(__file__).parents[2] / "icons" / f"{name}.svg")


@contextmanager
def explained() -> Iterator[None]:
    """Turns what the system may refuse into errors with a remedy."""
    try:
        yield
    except OSError as error:
        text = tr("A file could not be used ({0}). Check the temporary folder and its room.")
        raise ChangeMapError(text.format(error), "file-system-error") from None
    except MemoryError:
        text = tr("Memory ran out. Lower ChangeMap's threads or memory budget in the Processing options.")
        raise ChangeMapError(text, "out-of-memory") from None


class Group(NamedTuple):
    identifier: str
    name: str
    icon: str


# The toolbox sorts groups by name, so the numbers set their order.
DETECT = Group("detect", tr("1. Detect change"), "changemap")
EVENTS = Group("events", tr("2. Map a fire, flood or clearing"), "changemap")
CLASSIC = Group("classic", tr("5. Classic detectors"), "changemap")
PREPARE = Group("prepare", tr("3. Prepare"), "prepare")
ANALYSE = Group("analyse", tr("4. Analyse"), "analyse")


class Algorithm(QgsProcessingAlgorithm):
    """A subclass describes itself, lists its parameters in `define`, and turns their values into a job in `plan`."""

    identifier: ClassVar[str]
    title: ClassVar[str]
    toolbox_group: ClassVar[Group]
    paragraphs: ClassVar[tuple[str, ...]]
    keywords: ClassVar[str] = ""

    def define(self) -> list[Any]:
        """The parameters, and any further outputs."""
        raise NotImplementedError

    def plan(self, inputs: Inputs) -> Job:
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
        return self.paragraphs[0]

    def shortHelpString(self) -> str:
        return "\n".join(self.paragraphs)

    def createInstance(self) -> Algorithm:
        return type(self)()

    def initAlgorithm(self, config: Any = None) -> None:
        for definition in self.define():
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
        return acceptable, redacted(problem)

    def prepareAlgorithm(self, parameters: dict[str, Any], context: Any, feedback: Any) -> bool:
        self._relay = Relay()
        labels = {definition.name(): definition.description() for definition in self.parameterDefinitions()}
        self._feedback = _QgisFeedback(feedback, self._relay, labels)
        self._runner = Runner(self._feedback, settings.threads(), settings.memory_mb())
        self._inputs, self._problem = Inputs(self, parameters, context, self._runner), ""
        self._edited = layers_being_edited(context.project())
        try:
            # QGIS reads a raster for its statistics as it loads it, which fills GDAL's cache.
            with self._running(), closing_loaded_layers(context):
                self._job, self._settings = self.plan(self._inputs), settings_of(self._inputs)
        except (ChangeMapError, CancelledError) as error:
            self._problem = _describe(error)  # Raised here, QGIS would put a vague message of its own in its place.
        return True

    def processAlgorithm(self, parameters: dict[str, Any], context: Any, feedback: Any) -> Results:
        problem, self._inputs.context = self._problem, context
        if not problem:
            try:
                vectors = [path for path, _ in self._inputs.vectors]
                with self._running(), Transaction(self._inputs.rasters, vectors) as transaction:
                    outputs = Outputs(self._inputs, self._settings, transaction, self._relay, self._edited)
                    results = self._relay.run(lambda: self._job(self._runner, outputs))
                    self._runner.check()
            except (ChangeMapError, CancelledError) as error:
                problem = _describe(error)
            else:
                outputs.prepare_loading(self._feedback.warnings)
                feedback.setProgress(100)
                return {**outputs.paths, **results}
        raise QgsProcessingException(problem)

    @contextmanager
    def _running(self) -> Iterator[None]:
        with explained(), borrowed_gdal(self._runner.memory_mb), self._runner.running():
            yield


def _describe(error: ChangeMapError | CancelledError) -> str:
    return with_code(error) if isinstance(error, ChangeMapError) else str(error)


class _QgisFeedback(Feedback):
    def __init__(self, feedback: Any, relay: Relay, labels: dict[str, str]) -> None:
        self._feedback, self._relay, self._labels, self.warnings = feedback, relay, labels, 0

    def step(self, text: str) -> None:
        plain = text.replace("<", "\u2039")  # The dialog's label would obey markup.
        self._relay.call(self._feedback.setProgressText, plain)

    def note(self, text: str) -> None:
        self._relay.call(self._feedback.pushInfo, text)

    def warn(self, warning: Diagnostic) -> None:
        self.warnings += 1
        self._relay.call(self._feedback.pushWarning, with_code(warning))
        # Advice names a parameter as a script does, but the dialog shows only its label.
        names = dict.fromkeys(word for word in re.findall(r"\w+", warning) if word in self._labels)
        if meanings := [tr("{0} is '{1}'").format(name, self._labels[name]) for name in names]:
            self.note(tr("In the dialog, {0}.").format("; ".join(meanings)))

    def progress(self, fraction: float) -> None:
        self._relay.call(self._feedback.setProgress, 100 * fraction)

    def cancelled(self) -> bool:
        return bool(self._feedback.isCanceled())
