"""Where a run's results go, and how they get their styles."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import wraps
from typing import Any, Callable

from qgis.core import QgsProcessingOutputLayerDefinition, QgsWkbTypes

from ...core.base.messages import tr
from ...rasters.transaction import Transaction
from ...tasks.reports.provenance import RecordedSetting
from .destinations import LayerFiles, parse_destination, protect_contents, protect_edits, protect_inputs, protect_table
from .display import LayerDisplay, LayerRole, StyleFunction, configure_loading
from .feature_writer import FeatureTable, FeatureWriter
from .inputs import AlgorithmInputs
from .provenance import build_provenance
from .relay import ThreadRelay

WKB_POINT, WKB_POLYGON = QgsWkbTypes.Type.Point, QgsWkbTypes.Type.Polygon


def _on_qgis_thread(method: Callable[..., None]) -> Callable[..., None]:
    """For the methods of `Outputs` that touch QGIS's objects."""

    @wraps(method)
    def relayed(self: AlgorithmOutputs, *arguments: Any) -> None:
        self.relay.call(method, self, *arguments)

    return relayed


class AlgorithmOutputs:
    """Made on the worker thread: QGIS forgets any request to load a layer that was made before.

    `paths` holds the outputs that are wanted, under their final names. `edited` are the project's layers in edit mode.
    """

    def __init__(
        self,
        inputs: AlgorithmInputs,
        settings: list[RecordedSetting],
        transaction: Transaction,
        relay: ThreadRelay,
        edited: LayerFiles,
    ) -> None:
        self.relay, self.protect_inputs, self._inputs = relay, transaction.protect_inputs, inputs
        self.paths: dict[str, str] = {}
        self._drafts: dict[str, str] = {}
        self._files: dict[str, FeatureWriter] = {}
        self._looks: dict[str, LayerDisplay] = {}
        self._conclusions: list[str] = []
        for definition in inputs.algorithm.destinationParameterDefinitions():
            name, kind = definition.name(), definition.type()
            if not _destination(inputs, name):  # Asked about a batch's empty cell, QGIS would try to load it.
                continue
            if kind == "sink":
                self._prepare_features(name, transaction, edited)
            elif path := inputs.parameter_as("FileOutput" if kind == "fileDestination" else "OutputLayer", name):
                self.paths[name] = path
                self._drafts[name] = (
                    transaction.add_raster(path) if kind == "rasterDestination" else transaction.add_file(path)
                )
        self.provenance = build_provenance(inputs.algorithm, settings, self.paths)

    def staged_path(self, name: str) -> str:
        """Where to write an output's draft; empty if it is not wanted."""
        return self._drafts.get(name, "")

    def set_display(self, name: str, level: LayerRole, style: StyleFunction | None = None) -> None:
        """Say how an output is to look if QGIS loads it."""
        self._looks[name] = LayerDisplay(level, style)

    def log_result(self, text: str) -> None:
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
                plain = LayerDisplay(
                    LayerRole.FEATURES if algorithm.parameterDefinition(name).type() == "sink" else LayerRole.IMAGE
                )
                details = context.layerToLoadOnCompletionDetails(path)
                configure_loading(details, self._looks.get(name, plain), position, last_words)

    @_on_qgis_thread
    def store_style(self, name: str, style: StyleFunction) -> None:
        """Style a feature output, and keep that in or beside its file, for whoever opens it later."""
        self.set_display(name, LayerRole.FEATURES, style)
        if name in self._files:
            self._files[name].store_style(style)

    @_on_qgis_thread
    def append_to_layer_names(self, text: str) -> None:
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
        shape: Any = WKB_POLYGON,
    ) -> None:
        """Fill a feature output, if wanted. With a `crs`, a row ends with a polygon as WKB, or a point as (x, y)."""
        features, inputs = FeatureTable(columns, rows, crs, shape), self._inputs
        if name in self._files:
            self._rename(name, self._files[name].write(features))
        elif text := _destination(inputs, name):
            if not _is_appended(inputs, name):
                if destination := parse_destination(text):
                    protect_contents(destination, columns)
                else:
                    protect_table(text, columns)
            sink, path = inputs.algorithm.parameterAsSink(inputs.parameters, name, inputs.context, *features.schema())
            self.paths[name] = path
            features.write_to(sink, path)

    def _prepare_features(self, name: str, transaction: Transaction, edited: LayerFiles) -> None:
        """Refuse a harmful destination before the work begins, and draft one that is a file."""
        inputs = self._inputs
        destination = parse_destination(_destination(inputs, name), _option(inputs, name, "layerName"))
        if destination is None:
            return
        protect_inputs(destination, inputs.vector_files, transaction)
        if _is_appended(inputs, name):
            return
        protect_edits(destination, edited)
        protect_contents(destination)
        if not destination.is_folder:
            self.paths[name] = inputs.parameter_as("OutputLayer", name)
            self._files[name] = FeatureWriter(destination, _option(inputs, name, "fileEncoding"), inputs, transaction)

    def _rename(self, name: str, path: str) -> None:
        context, old_path = self._inputs.context, self.paths[name]
        self.paths[name] = path
        if path != old_path and context.willLoadLayerOnCompletion(old_path):
            layers = context.layersToLoadOnCompletion()
            context.setLayersToLoadOnCompletion({path if key == old_path else key: layers[key] for key in layers})


def _destination(inputs: AlgorithmInputs, name: str) -> str:
    value = inputs.raw_value(name)
    return str((inputs.evaluate(value.sink) if isinstance(value, QgsProcessingOutputLayerDefinition) else value) or "")


def _option(inputs: AlgorithmInputs, name: str, key: str) -> str:
    """Look up one of the options that were chosen for creating an output."""
    value = inputs.raw_value(name)
    return str(value.createOptions.get(key) or "") if isinstance(value, QgsProcessingOutputLayerDefinition) else ""


def _is_appended(inputs: AlgorithmInputs, name: str) -> bool:
    value = inputs.raw_value(name)
    return isinstance(value, QgsProcessingOutputLayerDefinition) and value.useRemapping()
