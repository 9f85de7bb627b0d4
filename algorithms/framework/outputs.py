"""Where a run's results go, and how they get their styles."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import wraps
from typing import Any, Callable

from qgis.core import QgsProcessingOutputLayerDefinition, QgsWkbTypes

from ...core.base.messages import tr
from ...rasters.writing.transaction import Transaction
from ...reports.provenance import UsedSetting
from .destinations import parse_destination
from .features import FeatureFile, Features
from .inputs import Inputs
from .loading import Level, Look, Style, configure_loading
from .overwriting import Layers, protect_contents, protect_edits, protect_inputs, protect_table
from .provenance import provenance
from .relay import Relay

POINT, POLYGON = QgsWkbTypes.Type.Point, QgsWkbTypes.Type.Polygon


def _on_qgis_thread(method: Callable[..., None]) -> Callable[..., None]:
    """For the methods of `Outputs` that touch QGIS's objects."""

    @wraps(method)
    def relayed(self: Outputs, *arguments: Any) -> None:
        self.relay.call(method, self, *arguments)

    return relayed


class Outputs:
    """Made on the worker thread: QGIS forgets any request to load a layer that was made before.

    `paths` holds the outputs that are wanted, under their final names. `edited` are the project's layers in edit mode.
    """

    def __init__(
        self, inputs: Inputs, settings: list[UsedSetting], transaction: Transaction, relay: Relay, edited: Layers
    ) -> None:
        self.relay, self.spare, self._inputs = relay, transaction.spare, inputs
        self.paths: dict[str, str] = {}
        self._drafts: dict[str, str] = {}
        self._files: dict[str, FeatureFile] = {}
        self._looks: dict[str, Look] = {}
        self._conclusions: list[str] = []
        for definition in inputs.algorithm.destinationParameterDefinitions():
            name, kind = definition.name(), definition.type()
            if not _destination(inputs, name):  # Asked about a batch's empty cell, QGIS would try to load it.
                continue
            if kind == "sink":
                self._prepare_features(name, transaction, edited)
            elif path := inputs.get("FileOutput" if kind == "fileDestination" else "OutputLayer", name):
                self.paths[name] = path
                self._drafts[name] = transaction.raster(path) if kind == "rasterDestination" else transaction.file(path)
        self.provenance = provenance(inputs.algorithm, settings, self.paths)

    def path(self, name: str) -> str:
        """Where to write an output's draft; empty if it is not wanted."""
        return self._drafts.get(name, "")

    def show(self, name: str, level: Level, style: Style | None = None) -> None:
        """Say how an output is to look if QGIS loads it."""
        self._looks[name] = Look(level, style)

    def conclude(self, text: str) -> None:
        """Log what the run found, and say it again when its layers have loaded."""
        self._inputs.runner.note(text)
        self._conclusions.append(text)

    def prepare_loading(self, warnings: int) -> None:
        """Once the job is done. Outputs of which nothing was said are plain features or images."""
        algorithm, context = self._inputs.algorithm, self._inputs.context
        reminder = tr("Warnings from '{0}': {1}. Scroll up and read them.").format(algorithm.displayName(), warnings)
        last_words = [*self._conclusions, *([reminder] if warnings else [])]
        for position, name in enumerate(dict.fromkeys([*self._looks, *self.paths])):
            if (path := self.paths.get(name)) and context.willLoadLayerOnCompletion(path):
                plain = Look(Level.FEATURES if algorithm.parameterDefinition(name).type() == "sink" else Level.IMAGE)
                details = context.layerToLoadOnCompletionDetails(path)
                configure_loading(details, self._looks.get(name, plain), position, last_words)

    @_on_qgis_thread
    def store_style(self, name: str, style: Style) -> None:
        """Style a feature output, and keep that in or beside its file, for whoever opens it later."""
        self.show(name, Level.FEATURES, style)
        if name in self._files:
            self._files[name].store_style(style)

    @_on_qgis_thread
    def add_to_names(self, text: str) -> None:
        """Tell apart the temporary layers of several runs. A name that a model has given stays."""
        algorithm, context = self._inputs.algorithm, self._inputs.context
        for name, path in self.paths.items():
            if context.willLoadLayerOnCompletion(path):
                details = context.layerToLoadOnCompletionDetails(path)
                if details.name == algorithm.parameterDefinition(name).description():
                    details.name = f"{details.name}: {text}"

    @_on_qgis_thread
    def write_features(
        self,
        name: str,
        columns: Mapping[str, type],
        rows: Iterable[Sequence[Any]],
        crs: Any = None,
        shape: Any = POLYGON,
    ) -> None:
        """Fill a feature output, if wanted. With a `crs`, a row ends with a polygon as WKB, or a point as (x, y)."""
        features, inputs = Features(columns, rows, crs, shape), self._inputs
        if name in self._files:
            self._rename(name, self._files[name].write(features))
        elif text := _destination(inputs, name):
            if not _is_appended(inputs, name):
                if destination := parse_destination(text):
                    protect_contents(destination, columns)
                else:
                    protect_table(text, columns)
            sink, path = inputs.algorithm.parameterAsSink(inputs.parameters, name, inputs.context, *features.layout())
            self.paths[name] = path
            features.write_to(sink, path)

    def _prepare_features(self, name: str, transaction: Transaction, edited: Layers) -> None:
        """Refuse a harmful destination before the work begins, and draft one that is a file."""
        inputs = self._inputs
        destination = parse_destination(_destination(inputs, name), _option(inputs, name, "layerName"))
        if destination is None:
            return
        protect_inputs(destination, inputs.vectors, transaction)
        if _is_appended(inputs, name):
            return
        protect_edits(destination, edited)
        protect_contents(destination)
        if not destination.is_folder:
            self.paths[name] = inputs.get("OutputLayer", name)
            self._files[name] = FeatureFile(destination, _option(inputs, name, "fileEncoding"), inputs, transaction)

    def _rename(self, name: str, path: str) -> None:
        context, old_path = self._inputs.context, self.paths[name]
        self.paths[name] = path
        if path != old_path and context.willLoadLayerOnCompletion(old_path):
            layers = context.layersToLoadOnCompletion()
            context.setLayersToLoadOnCompletion({path if key == old_path else key: layers[key] for key in layers})


def _destination(inputs: Inputs, name: str) -> str:
    value = inputs.raw(name)
    return str((inputs.evaluated(value.sink) if isinstance(value, QgsProcessingOutputLayerDefinition) else value) or "")


def _option(inputs: Inputs, name: str, key: str) -> str:
    """Look up one of the options that were chosen for creating an output."""
    value = inputs.raw(name)
    return str(value.createOptions.get(key) or "") if isinstance(value, QgsProcessingOutputLayerDefinition) else ""


def _is_appended(inputs: Inputs, name: str) -> bool:
    value = inputs.raw(name)
    return isinstance(value, QgsProcessingOutputLayerDefinition) and value.useRemapping()
