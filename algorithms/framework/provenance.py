"""The record of a run: its settings as text, and the command that repeats it."""

from __future__ import annotations

import re
import shlex
import sys
from collections.abc import Mapping
from typing import Any

from qgis.core import QgsApplication

from ...core.base.messages import redact
from ...rasters.reading.source import absolute_path
from ...tasks.reports.provenance import LIST_SEPARATOR, Provenance, RecordedSetting, format_extent, record_settings
from .inputs import AlgorithmInputs, is_empty


def record_parameters(inputs: AlgorithmInputs) -> list[RecordedSetting]:
    """Record every input parameter that has a value, with the labels that the dialog shows."""
    values, labels, choices = {}, {}, {}
    for definition in inputs.algorithm.parameterDefinitions():
        if definition.isDestination():
            continue
        name = definition.name()
        values[name] = _read_parameter(inputs, definition)
        labels[name] = definition.description()
        if definition.type() == "enum":
            choices[name] = ", ".join(definition.options()[index] for index in inputs.integers(name))
    return record_settings(values, labels, choices)


def build_provenance(algorithm: Any, settings: list[RecordedSetting], paths: Mapping[str, str]) -> Provenance:
    identifier, values = f"changemap:{algorithm.name()}", {setting.name: setting.value for setting in settings}
    entries = [(name, entry) for name, value in {**values, **paths}.items() for entry in value.split(LIST_SEPARATOR)]
    words = " ".join(_quoted(f"{name}={redact(entry)}") for name, entry in entries)
    return Provenance(identifier, algorithm.displayName(), settings, f"{_program()} run {identifier} -- {words}")


def _program() -> str:
    """On Windows it is named after the folder of QGIS's package, such as qgis-ltr."""
    if sys.platform != "win32":
        return "qgis_process"
    package = re.split(r"[\\/]", QgsApplication.prefixPath().rstrip("\\/."))[-1]
    return f"qgis_process-{package}" if package.startswith("qgis") else "qgis_process"


def _read_parameter(inputs: AlgorithmInputs, definition: Any) -> object:
    """Convert a parameter to a plain Python value, with a layer's source in place of the layer. None means empty."""
    name = definition.name()
    kind = definition.type()
    value = inputs.raw_value(name)
    if is_empty(value):
        return None
    if kind in ("raster", "source"):
        layer = inputs.raster_layer(name) if kind == "raster" else inputs.vector_layer(name)
        return _layer_path(layer, value)
    if kind == "multilayer":
        return [_layer_path(layer, entry) for layer, entry in inputs.listed_layers(name)]
    if kind == "file":
        return absolute_path(str(value))
    if kind == "string":
        return inputs.text(name)
    if kind in ("band", "enum"):
        return inputs.integers(name)
    if kind == "boolean":
        return inputs.parameter_as("Boolean", name)
    if kind == "crs":
        return inputs.parameter_as("Crs", name).authid()
    if kind == "extent":
        box = inputs.parameter_as("Extent", name)
        crs = inputs.parameter_as("ExtentCrs", name).authid()
        return format_extent(box.xMinimum(), box.yMinimum(), box.xMaximum(), box.yMaximum(), crs)
    return value


def _layer_path(layer: Any, value: object) -> str:
    """Return a layer's source without its password, or the value as it was given if QGIS has no layer for it."""
    return absolute_path(str(layer.publicSource() if layer else value))


def _quoted(word: str) -> str:
    if sys.platform != "win32":
        return shlex.quote(word)
    return word if re.fullmatch(r"[\w=.:\\/-]+", word) else '"' + word.replace('"', '\\"') + '"'
