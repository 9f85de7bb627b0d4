"""Records the parameters of a run as text, with the `qgis_process` command that repeats it."""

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
    values = {}
    labels = {}
    choices = {}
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
    """Return the provenance of a run from its recorded parameters and the paths of its outputs."""
    identifier = f"changemap:{algorithm.name()}"
    values = {setting.name: setting.value for setting in settings}
    # `qgis_process` takes a list of files as one argument for each.
    entries = [(name, entry) for name, value in {**values, **paths}.items() for entry in value.split(LIST_SEPARATOR)]
    arguments = " ".join(_shell_quote(f"{name}={redact(entry)}") for name, entry in entries)
    command = f"{_program_name()} run {identifier} -- {arguments}"
    return Provenance(identifier, algorithm.displayName(), settings, command)


def _program_name() -> str:
    """Return the name of `qgis_process`, which on Windows ends with that of QGIS's package, such as qgis-ltr."""
    if sys.platform != "win32":
        return "qgis_process"
    package = re.split(r"[\\/]", QgsApplication.prefixPath().rstrip("\\/."))[-1]
    return f"qgis_process-{package}" if package.startswith("qgis") else "qgis_process"


def _read_parameter(inputs: AlgorithmInputs, definition: Any) -> object:
    """Convert a parameter to a plain Python value, with a layer's source in place of the layer. None means empty."""
    name = definition.name()
    type_name = definition.type()
    value = inputs.raw_value(name)
    if is_empty(value):
        return None
    if type_name in ("raster", "source"):
        layer = inputs.raster_layer(name) if type_name == "raster" else inputs.vector_layer(name)
        return _layer_path(layer, value)
    if type_name == "multilayer":
        return [_layer_path(layer, entry) for layer, entry in inputs.listed_layers(name)]
    if type_name == "file":
        return absolute_path(str(value))
    if type_name in ("string", "datetime"):
        return inputs.text(name)
    if type_name in ("band", "enum"):
        return inputs.integers(name)
    if type_name == "boolean":
        return inputs.parameter_as("Boolean", name)
    if type_name == "crs":
        return inputs.parameter_as("Crs", name).authid()
    if type_name == "extent":
        box = inputs.parameter_as("Extent", name)
        crs = inputs.parameter_as("ExtentCrs", name).authid()
        return format_extent(box.xMinimum(), box.yMinimum(), box.xMaximum(), box.yMaximum(), crs)
    return value


def _layer_path(layer: Any, value: object) -> str:
    """Return a layer's source without its password, or the value as it was given if QGIS has no layer for it."""
    return absolute_path(str(layer.publicSource() if layer else value))


def _shell_quote(argument: str) -> str:
    """Quote a command-line argument for this system's shell."""
    if sys.platform != "win32":
        return shlex.quote(argument)
    return argument if re.fullmatch(r"[\w=.:\\/-]+", argument) else '"' + argument.replace('"', '\\"') + '"'
