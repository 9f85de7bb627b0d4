"""The record of a run: its settings as text, and the command that repeats it."""

from __future__ import annotations

import re
import shlex
import sys
from collections.abc import Mapping
from typing import Any

from qgis.core import QgsApplication

from ...core.base.messages import tr
from ...core.base.redaction import redacted
from ...rasters.reading.source import absolute
from ...reports.provenance import LIST_SEPARATOR, Provenance, UsedSetting
from .inputs import Inputs, is_empty


def settings_of(inputs: Inputs) -> list[UsedSetting]:
    """Every input in effect."""
    settings = []
    for definition in inputs.algorithm.parameterDefinitions():
        if not definition.isDestination() and (text := _as_text(inputs, definition)):
            name, options = definition.name(), definition.options() if definition.type() == "enum" else ()
            shown = ", ".join(options[index] for index in inputs.numbers(name)) if options else text
            if definition.type() == "boolean":
                shown = tr("yes") if inputs.get("Boolean", name) else tr("no")
            settings.append(UsedSetting(name, text, definition.description(), shown))
    return settings


def provenance(algorithm: Any, settings: list[UsedSetting], paths: Mapping[str, str]) -> Provenance:
    identifier, values = f"changemap:{algorithm.name()}", {setting.name: setting.value for setting in settings}
    entries = [(name, entry) for name, value in {**values, **paths}.items() for entry in value.split(LIST_SEPARATOR)]
    words = " ".join(_quoted(f"{name}={redacted(entry)}") for name, entry in entries)
    return Provenance(identifier, algorithm.displayName(), settings, f"{_program()} run {identifier} -- {words}")


def _program() -> str:
    """On Windows it is named after the folder of QGIS's package, such as qgis-ltr."""
    if sys.platform != "win32":
        return "qgis_process"
    package = re.split(r"[\\/]", QgsApplication.prefixPath().rstrip("\\/."))[-1]
    return f"qgis_process-{package}" if package.startswith("qgis") else "qgis_process"


def _as_text(inputs: Inputs, definition: Any) -> str:
    name, kind, value = definition.name(), definition.type(), inputs.raw(definition.name())
    if is_empty(value):
        return ""
    if kind in ("raster", "source"):
        layer = inputs.raster_layer(name) if kind == "raster" else inputs.vector_layer(name)
        return absolute(str(layer.publicSource() if layer else value))
    if kind == "multilayer":
        paths = [absolute(str(layer.publicSource() if layer else entry)) for layer, entry in inputs.listed_layers(name)]
        return LIST_SEPARATOR.join(paths)
    if kind in ("file", "string"):
        return absolute(str(value)) if kind == "file" else inputs.text(name)
    if kind in ("band", "enum"):
        return ",".join(map(str, inputs.numbers(name)))
    if kind == "crs":
        return str(inputs.get("Crs", name).authid())
    if kind == "extent":
        box, crs = inputs.get("Extent", name), inputs.get("ExtentCrs", name).authid()
        return f"{box.xMinimum()},{box.xMaximum()},{box.yMinimum()},{box.yMaximum()}" + (f" [{crs}]" if crs else "")
    return str(inputs.get("Boolean", name)).lower() if kind == "boolean" else str(value)


def _quoted(word: str) -> str:
    if sys.platform != "win32":
        return shlex.quote(word)
    return word if re.fullmatch(r"[\w=.:\\/-]+", word) else '"' + word.replace('"', '\\"') + '"'
