"""Where a run's results go, how they look when loaded, and the record of how they were made."""

from __future__ import annotations

import os
import re
import shlex
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Callable

from qgis.core import (
    Qgis,
    QgsCoordinateReferenceSystem,
    QgsFeature,
    QgsFeatureSink,
    QgsField,
    QgsFields,
    QgsGeometry,
    QgsProcessingLayerPostProcessorInterface,
    QgsProcessingOutputLayerDefinition,
    QgsWkbTypes,
)
from qgis.PyQt.QtCore import QMetaType, QVariant

from ..core.messages import ChangeMapError, tr
from ..reports.page import Provenance
from .inputs import Inputs, is_empty

Style = Callable[[Any], None]

_waiting_styles: set[_Styler] = set()  # QGIS drops a post-processor that Python does not hold on to.


class _Styler(QgsProcessingLayerPostProcessorInterface):
    def __init__(self, style: Style) -> None:
        super().__init__()
        self._style, self.done = style, False

    def postProcessLayer(self, layer: Any, context: Any, feedback: Any) -> None:
        self._style(layer)
        layer.triggerRepaint()
        self.done = True


def style_on_load(inputs: Inputs, destination: str, style: Style) -> None:
    if destination and inputs.context.willLoadLayerOnCompletion(destination):
        _waiting_styles.difference_update([styler for styler in _waiting_styles if styler.done])
        styler = _Styler(style)
        _waiting_styles.add(styler)
        inputs.context.layerToLoadOnCompletionDetails(destination).setPostProcessor(styler)


def destinations(inputs: Inputs, *names: str) -> dict[str, str]:
    """The paths of those of the named raster and report outputs that are wanted."""
    paths = {name: inputs.get("FileOutput" if name == "REPORT" else "OutputLayer", name) for name in names}
    return {name: path for name, path in paths.items() if path}


def sink_path(inputs: Inputs, name: str) -> str:
    """The file that a feature output would replace, if any."""
    value = inputs.raw(name)
    return str(value.sink.staticValue() if isinstance(value, QgsProcessingOutputLayerDefinition) else value or "")


def write_features(
    inputs: Inputs, name: str, columns: Mapping[str, type], rows: Iterable[Sequence[Any]], crs: Any = None
) -> dict[str, str]:
    """Fill a feature output, if it is wanted. With a `crs`, each row ends with a polygon as WKB."""
    fields = QgsFields()
    for column, kind in columns.items():
        fields.append(QgsField(column, _field_type(kind)))
    shape = QgsWkbTypes.Type.NoGeometry if crs is None else QgsWkbTypes.Type.Polygon
    sink, destination = inputs.get("Sink", name, fields, shape, QgsCoordinateReferenceSystem() if crs is None else crs)
    if sink is None:
        return {}
    problem = tr("Writing '{0}' failed. Check that the disk has room, or choose another output.").format(destination)
    for row in rows:
        feature = QgsFeature(fields)
        feature.setAttributes(list(row[: len(columns)]))
        if crs is not None:
            feature.setGeometry(_valid_polygon(row[-1]))
        if not sink.addFeature(feature, QgsFeatureSink.Flag.FastInsert):
            raise ChangeMapError(problem)
    if not sink.flushBuffer():
        raise ChangeMapError(problem)
    return {name: destination}


def _field_type(kind: type) -> Any:
    if Qgis.QGIS_VERSION_INT >= 33800:
        return getattr(QMetaType.Type, {int: "LongLong", float: "Double", str: "QString"}[kind])
    return getattr(QVariant, {int: "LongLong", float: "Double", str: "String"}[kind])


def _valid_polygon(wkb: bytes) -> Any:
    """A traced outline may touch itself where two pixels meet at a corner."""
    geometry = QgsGeometry()
    geometry.fromWkb(wkb)
    if not geometry.isGeosValid():
        geometry = geometry.makeValid()
        geometry.convertToSingleType()
    return geometry


def provenance(inputs: Inputs, paths: Mapping[str, str]) -> Provenance:
    """The settings in effect, and the `qgis_process` command that has them and writes to `paths`."""
    algorithm, settings = inputs.algorithm, {}
    for definition in algorithm.parameterDefinitions():
        if not definition.isDestination() and (text := _as_text(inputs, definition)):
            settings[definition.name()] = text
    identifier = f"changemap:{algorithm.name()}"
    words = [_quoted(f"{name}={value}") for name, value in {**settings, **paths}.items()]
    return Provenance(
        identifier, algorithm.displayName(), settings, " ".join(["qgis_process run", identifier, "--", *words])
    )


def _as_text(inputs: Inputs, definition: Any) -> str:
    name, kind, value = definition.name(), definition.type(), inputs.raw(definition.name())
    if is_empty(value):
        return ""
    if kind in ("raster", "source"):
        layer = inputs.get("RasterLayer" if kind == "raster" else "VectorLayer", name)
        if layer is None and hasattr(value, "selectedFeaturesOnly"):
            layer = inputs.context.getMapLayer(value.source.staticValue())
        return str(layer.publicSource() if layer else value)  # Public: without any database password
    if kind in ("band", "enum"):
        return ",".join(map(str, inputs.numbers(name)))
    if kind == "extent":
        box, crs = inputs.get("Extent", name), inputs.get("ExtentCrs", name).authid()
        return f"{box.xMinimum()},{box.xMaximum()},{box.yMinimum()},{box.yMaximum()}" + (f" [{crs}]" if crs else "")
    return str(inputs.get("Boolean", name)).lower() if kind == "boolean" else str(value)


def _quoted(word: str) -> str:
    if os.name != "nt":
        return shlex.quote(word)
    return word if re.fullmatch(r"[\w=.:\\/-]+", word) else '"' + word.replace('"', '\\"') + '"'
