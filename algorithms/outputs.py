"""Where a run's results go, and how they get their styles."""

from __future__ import annotations

import re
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
from ..rasters.transaction import Transaction
from ..reports.page import Used
from .inputs import Inputs
from .record import provenance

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


class Outputs:
    """Made on the worker thread: QGIS forgets any request to load a layer that was made before.

    `paths` holds the outputs that are wanted. Feature files are drafted in `transaction`; tasks draft the others.
    """

    def __init__(self, inputs: Inputs, settings: list[Used], transaction: Transaction) -> None:
        self._inputs, self.paths, self._drafts = inputs, {}, {}
        for definition in inputs.algorithm.destinationParameterDefinitions():
            name, kind = definition.name(), definition.type()
            if kind == "sink" and not _is_file(inputs.raw(name)):
                continue
            if path := inputs.get("FileOutput" if kind == "fileDestination" else "OutputLayer", name):
                transaction.protect(path)
                self.paths[name] = path
                if kind == "sink":
                    self._drafts[name] = transaction.file(path, keep_name=True)
        self.provenance = provenance(inputs.algorithm, settings, self.paths)

    def path(self, name: str) -> str:
        """Empty if the output is not wanted."""
        return self.paths.get(name, "")

    def style(self, name: str, style: Style) -> None:
        """Have an output styled if QGIS loads it."""
        context = self._inputs.context
        if context.willLoadLayerOnCompletion(self.path(name)):
            _waiting_styles.difference_update([styler for styler in _waiting_styles if styler.done])
            styler = _Styler(style)
            _waiting_styles.add(styler)
            context.layerToLoadOnCompletionDetails(self.path(name)).setPostProcessor(styler)

    def name_after_algorithm(self) -> None:
        """Tell apart the temporary layers of several detectors. A name that a model has given stays."""
        algorithm, context = self._inputs.algorithm, self._inputs.context
        for name, path in self.paths.items():
            if context.willLoadLayerOnCompletion(path):
                details = context.layerToLoadOnCompletionDetails(path)
                if details.name == algorithm.parameterDefinition(name).description():
                    details.name = f"{details.name}: {algorithm.displayName()}"

    def write_features(
        self, name: str, columns: Mapping[str, type], rows: Iterable[Sequence[Any]], crs: Any = None
    ) -> None:
        """Fill a feature output, if it is wanted. With a `crs`, each row ends with a polygon as WKB."""
        fields = QgsFields()
        for column, kind in columns.items():
            fields.append(QgsField(column, _field_type(kind)))
        located, crs = crs is not None, QgsCoordinateReferenceSystem() if crs is None else crs
        shape = QgsWkbTypes.Type.Polygon if located else QgsWkbTypes.Type.NoGeometry
        algorithm, context = self._inputs.algorithm, self._inputs.context
        where = {name: self._drafts[name]} if name in self._drafts else self._inputs.parameters
        sink, path = algorithm.parameterAsSink(where, name, context, fields, shape, crs)
        if sink is None:
            return
        path = self.paths.setdefault(name, path)
        problem = tr("Writing '{0}' failed. Check that the disk has room, or choose another output.").format(path)
        for row in rows:
            feature = QgsFeature(fields)
            feature.setAttributes(list(row[: len(columns)]))
            if located:
                feature.setGeometry(_valid_polygon(row[-1]))
            if not sink.addFeature(feature, QgsFeatureSink.Flag.FastInsert):
                raise ChangeMapError(problem)
        if not sink.flushBuffer():
            raise ChangeMapError(problem)


def _is_file(destination: Any) -> bool:
    """Whether a feature output replaces a whole file, rather than being temporary, appended or in a database."""
    if isinstance(destination, QgsProcessingOutputLayerDefinition):
        return not destination.useRemapping() and _is_file(destination.sink.staticValue())
    return isinstance(destination, str) and bool(re.fullmatch(r"(?!\w{2,}:)[^|]+\.\w+", destination))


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
