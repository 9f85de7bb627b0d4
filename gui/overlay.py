"""Paints the live map over the canvas. It adds no layer, so it leaves no trace in the project."""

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
from ..core.legends import CHANGE_COLOUR
from ..tasks.live_map import RenderedView, Viewport

_CONTROL_POINTS_PER_SIDE = 17  # Enough to follow a reprojection to a fraction of a screen pixel
_FILL_ALPHA = 130
_OUTLINE_WIDTH_PX = 2
_OUTLINE_COLOUR = "#ffe100"
_MARKER_RADIUS_PX = 12
_MARKER_COLOUR = "#ff00ff"


class _CanvasImage(NamedTuple):
    """A QImage of the whole canvas, with its corners in the canvas's CRS so that it can follow a pan or zoom."""

    image: Any
    corners: list[Any]


class MapOverlay(QgsMapCanvasItem):
    """Paints, from the bottom up: one date's image, the map, the vector layers that they would hide, and a marker."""

    def __init__(self, canvas: Any) -> None:
        super().__init__(canvas)
        self._canvas = canvas
        self.view: RenderedView | None = None
        self._corners: list[Any] = []
        self._raster_images: list[_CanvasImage] = []
        self._vector_image: _CanvasImage | None = None
        self._vector_job: Any = None
        self._marker: Any = None
        self._show_before = False
        self._show_outlines = False
        self.setZValue(-1)  # Above the canvas's layers, and below other tools' marks

    def show_view(self, view: RenderedView | None, corners: list[Any]) -> None:
        """Show a view that was rendered for these `canvas_corners`, or nothing."""
        self.view = view
        self._corners = corners
        self._update_raster_images()

    def set_style(self, show_before: bool, show_outlines: bool) -> None:
        """Choose the date to show, and whether change is outlined or filled."""
        if (show_before, show_outlines) != (self._show_before, self._show_outlines):
            self._show_before = show_before
            self._show_outlines = show_outlines
            self._update_raster_images()

    def _update_raster_images(self) -> None:
        """Convert the view to QImages in the current style, and repaint."""
        self._raster_images = []
        if self.view is not None:
            date = self.view.before if self._show_before else self.view.after
            change = _colour_change(self.view.change, self._show_outlines)
            self._raster_images = [_CanvasImage(_to_qimage(rgba), self._corners) for rgba in (date, change)]
        self.update()

    def set_marker(self, point: Any) -> None:
        """Draw a ring around a point in the canvas's CRS. None removes it."""
        self._marker = point
        self.update()

    def render_vectors(self, layers: list[Any]) -> None:
        """Start rendering the vector layers that are to be painted over the map."""
        self.cancel_rendering()
        settings = QgsMapSettings(self._canvas.mapSettings())
        settings.setLayers(layers)
        settings.setBackgroundColor(QColor(0, 0, 0, 0))
        corners = canvas_corners(self._canvas)
        self._vector_job = QgsMapRendererParallelJob(settings)

        def on_finished() -> None:
            self._vector_image = _CanvasImage(self._vector_job.renderedImage(), corners)
            self.update()

        self._vector_job.finished.connect(on_finished)
        self._vector_job.start()

    def cancel_rendering(self) -> None:
        """Stop any rendering of vector layers, and wait for it to end."""
        if self._vector_job is not None:
            self._vector_job.finished.disconnect()
            self._vector_job.cancel()
        self._vector_job = None

    def remove(self) -> None:
        """Take the overlay off the canvas."""
        self.cancel_rendering()
        self._canvas.scene().removeItem(self)

    def boundingRect(self) -> Any:
        return QRectF(0, 0, self._canvas.width(), self._canvas.height())

    def updatePosition(self) -> None:
        self.prepareGeometryChange()
        self.update()

    def paint(self, painter: Any, *_: Any) -> None:
        """Paint each image where its corners now lie on the canvas, and then the marker and the date."""
        if not self._raster_images:
            return
        for image, corners in filter(None, [*self._raster_images, self._vector_image]):
            quadrilateral = QPolygonF([self.toCanvasCoordinates(corner) for corner in corners])
            transform = QTransform()
            if QTransform.squareToQuad(quadrilateral, transform):
                painter.save()
                painter.setTransform(transform, True)
                painter.drawImage(QRectF(0, 0, 1, 1), image)
                painter.restore()
        if self._marker is not None:
            centre = self.toCanvasCoordinates(QgsPointXY(self._marker))
            painter.setPen(QPen(QColor(_MARKER_COLOUR), 3))
            painter.drawEllipse(centre, _MARKER_RADIUS_PX, _MARKER_RADIUS_PX)
        self._paint_date_label(painter)

    def _paint_date_label(self, painter: Any) -> None:
        """Name the date that is shown, in the top left corner."""
        text = tr("Before") if self._show_before else tr("After")
        box = QRectF(painter.fontMetrics().boundingRect(text)).adjusted(-8, -4, 8, 4)
        box.moveTopLeft(QPointF(8, 8))
        painter.fillRect(box, QColor(0, 0, 0, 170))
        painter.setPen(QColor("white"))
        painter.drawText(box, Qt.AlignmentFlag.AlignCenter, text)


def canvas_viewport(canvas: Any, crs: Any) -> Viewport:
    """Return where the canvas lies in a map's CRS. Control points that cannot be transformed are NaN."""
    settings = canvas.mapSettings()
    transform = QgsCoordinateTransform(settings.destinationCrs(), crs, QgsProject.instance())
    count = _CONTROL_POINTS_PER_SIDE
    control_points = np.full((2, count, count), np.nan)
    for row, column in np.ndindex(count, count):
        try:
            point = _point_at(settings, column / (count - 1), row / (count - 1))
            control_points[:, row, column] = tuple(transform.transform(point))
        except QgsCsException:
            continue
    size = settings.outputSize()
    return Viewport((size.height(), size.width()), control_points)


def canvas_corners(canvas: Any) -> list[Any]:
    """Return the canvas's corners in its own CRS, clockwise from the top left."""
    return [_point_at(canvas.mapSettings(), *corner) for corner in ((0, 0), (1, 0), (1, 1), (0, 1))]


def _point_at(settings: Any, across: float, down: float) -> Any:
    """Convert fractions of the canvas's width and height to its CRS. QGIS's own conversion takes only whole pixels."""
    size = settings.outputSize()
    to_map = settings.mapToPixel().toMapCoordinates
    origin = to_map(0, 0)
    return origin + (to_map(size.width(), 0) - origin) * across + (to_map(0, size.height()) - origin) * down


def _colour_change(change: Array, as_outlines: bool) -> Array:
    """Return (rows, columns, RGBA) bytes in which change is filled or outlined, and all else is transparent."""
    is_painted = change == CHANGED
    if as_outlines:
        colour = QColor(_OUTLINE_COLOUR)
        is_painted &= ndimage.maximum_filter(change == UNCHANGED, 2 * _OUTLINE_WIDTH_PX + 1)
    else:
        colour = QColor(CHANGE_COLOUR)
        colour.setAlpha(_FILL_ALPHA)
    packed_colour = np.array(colour.getRgb(), np.uint8).view(np.uint32)
    return (is_painted * packed_colour)[..., None].view(np.uint8)


def _to_qimage(rgba: Array) -> Any:
    """Copy (rows, columns, RGBA) bytes into a QImage of the format that Qt draws fastest."""
    rows, columns, _ = rgba.shape
    image = QImage(rgba.tobytes(), columns, rows, 4 * columns, QImage.Format.Format_RGBA8888)
    return image.convertToFormat(QImage.Format.Format_ARGB32_Premultiplied)
