"""Draws the live map over the canvas. It adds no layer, so it leaves no trace in the project."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from qgis.core import (
    QgsCoordinateTransform,
    QgsCsException,
    QgsMapRendererParallelJob,
    QgsMapSettings,
    QgsPointXY,
    QgsProject,
)
from qgis.gui import QgsMapCanvasItem
from qgis.PyQt.QtCore import QPointF, QRectF, Qt
from qgis.PyQt.QtGui import QColor, QImage, QPen, QPolygonF, QTransform

from ..core.base.libraries import ndimage
from ..core.base.messages import tr
from ..core.base.types import CHANGED, UNCHANGED, Array
from ..core.results import CHANGE_COLOUR
from ..tasks.live_map import RenderedView, Viewport

_NODES = 17  # On each side of the lattice, which follows a reprojection to a fraction of a screen pixel
_FILL_OPACITY, _OUTLINE_PIXELS, _RING_PIXELS = 130, 2, 12
_OUTLINE_COLOUR, _RING_COLOUR = "#ffe100", "#ff00ff"


def canvas_viewport(canvas: Any, crs: Any) -> Viewport:
    """Where the canvas lies in a map's CRS. What has no place there is NaN."""
    settings = canvas.mapSettings()
    size = settings.outputSize()
    transform = QgsCoordinateTransform(settings.destinationCrs(), crs, QgsProject.instance())
    lattice = np.full((2, _NODES, _NODES), np.nan)
    for row, column in np.ndindex(_NODES, _NODES):
        try:
            point = _point_at(settings, column / (_NODES - 1), row / (_NODES - 1))
            lattice[:, row, column] = tuple(transform.transform(point))
        except QgsCsException:
            continue
    return Viewport((size.height(), size.width()), lattice)


class _Picture(NamedTuple):
    """An image of the whole canvas, and where its corners lay. It follows them while the next is being made."""

    image: Any
    corners: list[Any]


def canvas_corners(canvas: Any) -> list[Any]:
    return [_point_at(canvas.mapSettings(), *corner) for corner in ((0, 0), (1, 0), (1, 1), (0, 1))]


def _point_at(settings: Any, across: float, down: float) -> Any:
    """From shares of the canvas's sides to its CRS. QGIS's own conversion takes only whole pixels."""
    size, to_map = settings.outputSize(), settings.mapToPixel().toMapCoordinates
    corner = to_map(0, 0)
    return corner + (to_map(size.width(), 0) - corner) * across + (to_map(0, size.height()) - corner) * down


class MapOverlay(QgsMapCanvasItem):
    """From the bottom up: one date's image, the map, the vector layers that it would hide, and the advised place."""

    def __init__(self, canvas: Any) -> None:
        super().__init__(canvas)
        self._canvas = canvas
        self.view: RenderedView | None = None
        self._corners: list[Any] = []
        self._pictures: list[_Picture] = []
        self._vectors: _Picture | None = None
        self._rendering: Any = None
        self._ring: Any = None
        self._is_before = self._as_outlines = False
        self.setZValue(-1)  # Above the canvas's layers, and below other tools' marks

    def show_view(self, view: RenderedView | None, corners: list[Any]) -> None:
        self.view, self._corners = view, corners
        self._make_pictures()

    def set_style(self, is_before: bool, as_outlines: bool) -> None:
        if (is_before, as_outlines) != (self._is_before, self._as_outlines):
            self._is_before, self._as_outlines = is_before, as_outlines
            self._make_pictures()

    def _make_pictures(self) -> None:
        self._pictures = []
        if view := self.view:
            planes = view.before if self._is_before else view.after, _coloured(view.change, self._as_outlines)
            self._pictures = [_Picture(_as_image(plane), self._corners) for plane in planes]
        self.update()

    def set_marker(self, point: Any) -> None:
        """Around a place in the canvas's CRS, or None."""
        self._ring = point
        self.update()

    def draw_vectors(self, layers: list[Any]) -> None:
        self.stop_drawing()
        settings, corners = QgsMapSettings(self._canvas.mapSettings()), canvas_corners(self._canvas)
        settings.setLayers(layers)
        settings.setBackgroundColor(QColor(0, 0, 0, 0))
        self._rendering = QgsMapRendererParallelJob(settings)

        def take_picture() -> None:
            self._vectors = _Picture(self._rendering.renderedImage(), corners)
            self.update()

        self._rendering.finished.connect(take_picture)
        self._rendering.start()

    def stop_drawing(self) -> None:
        if self._rendering is not None:
            self._rendering.finished.disconnect()
            self._rendering.cancel()
        self._rendering = None

    def remove(self) -> None:
        self.stop_drawing()
        self._canvas.scene().removeItem(self)

    def boundingRect(self) -> Any:
        return QRectF(0, 0, self._canvas.width(), self._canvas.height())

    def updatePosition(self) -> None:
        self.prepareGeometryChange()
        self.update()

    def paint(self, painter: Any, *_: Any) -> None:
        if not self._pictures:
            return
        for image, corners in filter(None, [*self._pictures, self._vectors]):
            transform = QTransform()
            if QTransform.squareToQuad(QPolygonF([self.toCanvasCoordinates(corner) for corner in corners]), transform):
                painter.save()
                painter.setTransform(transform, True)
                painter.drawImage(QRectF(0, 0, 1, 1), image)
                painter.restore()
        if self._ring is not None:
            painter.setPen(QPen(QColor(_RING_COLOUR), 3))
            painter.drawEllipse(self.toCanvasCoordinates(QgsPointXY(self._ring)), _RING_PIXELS, _RING_PIXELS)
        self._paint_date(painter)

    def _paint_date(self, painter: Any) -> None:
        text = tr("Before") if self._is_before else tr("After")
        box = QRectF(painter.fontMetrics().boundingRect(text)).adjusted(-8, -4, 8, 4)
        box.moveTopLeft(QPointF(8, 8))
        painter.fillRect(box, QColor(0, 0, 0, 170))
        painter.setPen(QColor("white"))
        painter.drawText(box, Qt.AlignmentFlag.AlignCenter, text)


def _coloured(change: Array, as_outlines: bool) -> Array:
    marked, colour = change == CHANGED, QColor(_OUTLINE_COLOUR if as_outlines else CHANGE_COLOUR)
    if as_outlines:
        marked &= ndimage.maximum_filter(change == UNCHANGED, 2 * _OUTLINE_PIXELS + 1)
    else:
        colour.setAlpha(_FILL_OPACITY)
    return (marked * np.array(colour.getRgb(), np.uint8).view(np.uint32))[..., None].view(np.uint8)


def _as_image(picture: Array) -> Any:
    rows, columns, _ = picture.shape
    image = QImage(picture.tobytes(), columns, rows, 4 * columns, QImage.Format.Format_RGBA8888)
    return image.convertToFormat(QImage.Format.Format_ARGB32_Premultiplied)  # A copy, in the form that is drawn fastest
