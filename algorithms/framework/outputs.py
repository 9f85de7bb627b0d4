"""Stages the output files of a run, writes its vector outputs, and sets how QGIS will load them."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from functools import wraps
from typing import Any, Callable

from qgis.core import QgsProcessingContext, QgsProcessingOutputLayerDefinition, QgsProcessingUtils, QgsWkbTypes

from ...core.base.messages import tr
from ...rasters.transaction import Transaction
from ...tasks.reports.provenance import RecordedSetting
from .destinations import LayerFiles, parse_destination, protect_contents, protect_edits, protect_inputs, protect_table
from .display import LayerDisplay, LayerRole, StyleFunction, configure_loading
from .feature_writer import FeatureTable, FeatureWriter
from .inputs import AlgorithmInputs
from .provenance import build_provenance
from .relay import ThreadRelay
from .spreadsheets import is_spreadsheet

WKB_POINT = QgsWkbTypes.Type.Point
WKB_POLYGON = QgsWkbTypes.Type.Polygon


def _on_qgis_thread(method: Callable[..., None]) -> Callable[..., None]:
    """Decorate a method of `AlgorithmOutputs` that uses QGIS objects, so that it runs on QGIS's worker thread."""

    @wraps(method)
    def relayed(self: AlgorithmOutputs, *arguments: Any) -> None:
        self.relay.call(method, self, *arguments)

    return relayed


class AlgorithmOutputs:
    """Gives a job the outputs that the user has requested.

    Create it in `processAlgorithm`, because QGIS discards requests to load a layer that were made before that.
    """

    def __init__(
        self,
        inputs: AlgorithmInputs,
        settings: list[RecordedSetting],
        transaction: Transaction,
        relay: ThreadRelay,
        edited_layers: LayerFiles,
    ) -> None:
        self.relay = relay
        self.transaction = transaction
        self.paths: dict[str, str] = {}  # The final path of each requested output, by name
        self._inputs = inputs
        self._staged_paths: dict[str, str] = {}
        self._writers: dict[str, FeatureWriter] = {}
        self._displays: dict[str, LayerDisplay] = {}
        self._folder_displays: dict[str, LayerDisplay] = {}  # By path
        self._result_lines: list[str] = []
        self._copies_labels = "label" in map(str.lower, inputs.copied_fields)
        for definition in inputs.algorithm.destinationParameterDefinitions():
            name = definition.name()
            if not _read_destination(inputs, name):  # Asked about an empty cell of a batch, QGIS would try to load it.
                continue
            if definition.type() == "sink":
                self._stage_features(name, transaction, edited_layers)
            elif definition.type() == "folderDestination":  # The job adds to it file by file.
                self.paths[name] = inputs.parameter_as("FileOutput", name)
            else:
                self._stage_file(definition, transaction)
        self.provenance = build_provenance(inputs.algorithm, settings, self.paths)

    def staged_path(self, name: str) -> str:
        """Return the temporary path to write a raster or a report to, or an empty string if it was not requested."""
        return self._staged_paths.get(name, "")

    def stage_in_folder(self, name: str, file_names: Iterable[str]) -> dict[str, str]:
        """Create a folder output if it was requested, and return the temporary path of each of its rasters."""
        if name not in self.paths:
            return {}
        folder = self.paths[name]
        self.transaction.create_folder(folder)
        return {file_name: self.transaction.add_raster(os.path.join(folder, file_name)) for file_name in file_names}

    @_on_qgis_thread
    def load_along_with(self, name: str, path: str, layer_name: str, style: StyleFunction) -> None:
        """Load a raster of a folder output, hidden, if QGIS is to load the output `name`."""
        context = self._inputs.context
        if context.willLoadLayerOnCompletion(self.paths[name]):
            project = context.layerToLoadOnCompletionDetails(self.paths[name]).project
            details = QgsProcessingContext.LayerDetails(layer_name, project, "", QgsProcessingUtils.LayerHint.Raster)
            details.forceName = True
            context.addLayerToLoadOnCompletion(path, details)
            self._folder_displays[path] = LayerDisplay(LayerRole.AUXILIARY, style)

    def set_display(self, name: str, role: LayerRole, style: StyleFunction | None = None) -> None:
        """Set how an output is displayed if QGIS loads it."""
        self._displays[name] = LayerDisplay(role, style)

    def log_result(self, text: str) -> None:
        """Log a main result now, and again at the end of the log once the layers have loaded."""
        self._inputs.runner.note(text)
        self._result_lines.append(text)

    def prepare_loading(self, warning_count: int) -> None:
        """Configure the outputs that QGIS will load. Call this after the job has finished."""
        algorithm = self._inputs.algorithm
        context = self._inputs.context
        closing_lines = list(self._result_lines)
        if warning_count:
            text = tr("Warnings from '{0}': {1}. Scroll up and read them.")
            closing_lines.append(text.format(algorithm.displayName(), warning_count))
        displays = {}
        for name in dict.fromkeys([*self._displays, *self.paths]):
            if name in self.paths and context.willLoadLayerOnCompletion(self.paths[name]):
                is_vector = algorithm.parameterDefinition(name).type() == "sink"
                default_display = LayerDisplay(LayerRole.FEATURES if is_vector else LayerRole.IMAGE)
                displays[self.paths[name]] = self._displays.get(name, default_display)
        displays.update(self._folder_displays)
        has_classes = any(display.role == LayerRole.CLASSES for display in displays.values())
        for position, (path, display) in enumerate(displays.items()):
            display = display._replace(is_covered=has_classes and display.role == LayerRole.MAP)
            details = context.layerToLoadOnCompletionDetails(path)
            configure_loading(details, display, position, closing_lines)

    @_on_qgis_thread
    def discard(self, *names: str) -> None:
        """Drop file outputs that this run has no content for, so that they are neither returned nor loaded."""
        context = self._inputs.context
        for name in self.paths.keys() & names:
            del self._staged_paths[name]
            path = self.paths.pop(name)
            layers = context.layersToLoadOnCompletion()
            context.setLayersToLoadOnCompletion({key: layers[key] for key in layers if key != path})

    @_on_qgis_thread
    def store_style(self, name: str, style: StyleFunction) -> None:
        """Style a vector output, and save the style with its file, so that it also applies when opened later."""
        self.set_display(name, LayerRole.FEATURES, style)
        if name in self._writers:
            self._writers[name].store_style(style)

    def store_symbols(self, name: str, style: StyleFunction) -> None:
        """Store a style that consists of symbols alone, unless the output is a spreadsheet, which cannot show them."""
        if not is_spreadsheet(self.paths.get(name, "")):
            self.store_style(name, style)

    @_on_qgis_thread
    def append_to_layer_names(self, text: str) -> None:
        """Append text to the default layer names, to distinguish several runs. A name set by a model is kept."""
        context = self._inputs.context
        for name, path in self.paths.items():
            if context.willLoadLayerOnCompletion(path):
                details = context.layerToLoadOnCompletionDetails(path)
                if details.name == self._inputs.algorithm.parameterDefinition(name).description():
                    details.name = f"{details.name}: {text}"

    @_on_qgis_thread
    def write_features(
        self,
        name: str,
        columns: Mapping[str, Any],
        rows: Iterable[Sequence[Any]],
        crs: Any = None,
        geometry_type: Any = WKB_POLYGON,
    ) -> None:
        """Write a vector output if it was requested. The arguments are those of `FeatureTable`."""
        inputs = self._inputs
        table = FeatureTable(columns, rows, crs, geometry_type)
        if name in self._writers:
            self._update_path(name, self._writers[name].write(table))
            return
        # What cannot be staged goes through QGIS's own sink: temporary layers, folders, other providers and appends.
        text = _read_destination(inputs, name)
        if not text:
            return
        if not _is_appended(inputs, name):
            if destination := parse_destination(text):
                protect_contents(destination._replace(copies_labels=self._copies_labels), columns)
            else:
                protect_table(text, columns, self._copies_labels)
        sink, path = inputs.algorithm.parameterAsSink(inputs.parameters, name, inputs.context, *table.schema(text))
        self.paths[name] = path
        table.write_to(sink, path)

    def _stage_file(self, definition: Any, transaction: Transaction) -> None:
        """Add a raster, a table of images or a report to the transaction."""
        name = definition.name()
        is_raster = definition.type() == "rasterDestination"
        add_file = transaction.add_image_table if definition.defaultFileExtension() == "csv" else transaction.add_file
        path = self._inputs.parameter_as("OutputLayer" if is_raster else "FileOutput", name)
        if path:
            self.paths[name] = path
            self._staged_paths[name] = transaction.add_raster(path) if is_raster else add_file(path)

    def _stage_features(self, name: str, transaction: Transaction, edited_layers: LayerFiles) -> None:
        """Check that a vector output would destroy nothing before the work begins, and stage it if it is a file."""
        inputs = self._inputs
        destination = parse_destination(_read_destination(inputs, name), _read_create_option(inputs, name, "layerName"))
        if destination is None:
            return
        destination = destination._replace(copies_labels=self._copies_labels)
        protect_inputs(destination, inputs.vector_files, transaction)
        if _is_appended(inputs, name):
            return
        protect_edits(destination, edited_layers)
        protect_contents(destination)
        if not destination.is_folder:
            self.paths[name] = inputs.parameter_as("OutputLayer", name)
            encoding = _read_create_option(inputs, name, "fileEncoding")
            self._writers[name] = FeatureWriter(destination, encoding, inputs, transaction)

    def _update_path(self, name: str, path: str) -> None:
        """Change an output's final path, also in QGIS's list of layers to load."""
        context = self._inputs.context
        old_path = self.paths[name]
        self.paths[name] = path
        if path != old_path and context.willLoadLayerOnCompletion(old_path):
            layers = context.layersToLoadOnCompletion()
            context.setLayersToLoadOnCompletion({path if key == old_path else key: layers[key] for key in layers})


def _read_destination(inputs: AlgorithmInputs, name: str) -> str:
    """Return an output's destination as text, which is empty if the output was not requested."""
    value = inputs.raw_value(name)
    if isinstance(value, QgsProcessingOutputLayerDefinition):
        value = inputs.evaluate(value.sink)
    return str(value or "")


def _read_create_option(inputs: AlgorithmInputs, name: str, key: str) -> str:
    """Return one of an output's creation options, or an empty string."""
    value = inputs.raw_value(name)
    return str(value.createOptions.get(key) or "") if isinstance(value, QgsProcessingOutputLayerDefinition) else ""


def _is_appended(inputs: AlgorithmInputs, name: str) -> bool:
    """Return True if the user chose "Append to Layer" for this output."""
    value = inputs.raw_value(name)
    return isinstance(value, QgsProcessingOutputLayerDefinition) and value.useRemapping()
