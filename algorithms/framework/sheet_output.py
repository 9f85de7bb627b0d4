"""Loads the layers of a map sheet, exports its layout as a PDF or a PNG, and adds it to the user's project."""

from __future__ import annotations

import os
import shutil
import time
from pathlib import Path
from typing import Any, NamedTuple

import qgis.utils
from qgis.core import (
    Qgis,
    QgsLayoutExporter,
    QgsPalLayerSettings,
    QgsProject,
    QgsRasterLayer,
    QgsVectorLayer,
    QgsVectorLayerSimpleLabeling,
)
from qgis.PyQt import sip
from qgis.PyQt.QtCore import QBuffer
from qgis.PyQt.QtGui import QIcon

from ...core.base.messages import ChangeMapError, tr
from ...rasters.geotiff import describe_write_failure
from . import display, feature_styles
from .base import icon_path
from .layout_items import TextStyle
from .sheet_layout import MapSheet, SheetLayers

SHEET_EXTENSIONS = ".pdf", ".png"
_PDF_END = b"%%EOF"


class SheetFiles(NamedTuple):
    """The files of a sheet's layers, in the order of `SheetLayers`. An empty path means that there is no such layer."""

    zones: str
    classes: str
    background: str


def export_sheet(
    sheet: MapSheet, files: SheetFiles, background: Any, path: str, is_pdf: bool, transform_context: Any
) -> None:
    """Write a sheet, over the layer `background` if that is not None. The user's project is left alone."""
    project = QgsProject()
    project.setTransformContext(transform_context)
    layers = _load_layers(sheet, files)
    project.addMapLayers([layer for layer in layers if layer is not None])
    layout = sheet.create_layout(project, _with_background(layers, background))
    try:
        exporter = QgsLayoutExporter(layout)
        is_written = _write_pdf(exporter, path) if is_pdf else _write_png(exporter, path)
    finally:
        sip.delete(layout)  # Now, so that the scratch files are closed
        sip.delete(project)
    if not is_written:
        problem = describe_write_failure(path)
        raise ChangeMapError(problem, problem.code)


def add_to_project(sheet: MapSheet, files: SheetFiles, background: Any, project: Any) -> str:
    """Add a sheet to a project's layouts, and return its name there.

    Its layers go into an unticked group. Their files are attached to the project, so that they are saved with it.
    """
    manager = project.layoutManager()
    name = sheet.title + display.find_free_suffix([sheet.title], {layout.name() for layout in manager.layouts()})
    attached = (path and shutil.copyfile(path, project.createAttachedFile(os.path.basename(path))) for path in files)
    layers = _load_layers(sheet, SheetFiles(*attached))
    group = project.layerTreeRoot().addGroup(tr("Layers of the sheet {0}").format(name))
    group.setItemVisibilityChecked(False)
    group.setExpanded(False)
    for layer in layers:
        if layer is not None:
            group.addLayer(project.addMapLayer(layer, False))
    layout = sheet.create_layout(project, _with_background(layers, background))
    layout.setName(name)
    manager.addLayout(layout)
    return name


def list_in_results_viewer(path: str) -> None:
    """Add a link to a sheet's file to the desktop's Results Viewer, where QGIS itself lists only HTML outputs."""
    if qgis.utils.iface:
        from processing.core.ProcessingResults import resultsList

        resultsList.addResult(QIcon(icon_path("analyse")), tr("Map sheet"), time.localtime(), path)


def _with_background(layers: SheetLayers, background: Any) -> SheetLayers:
    """Put a layer of the user's behind the others, unless there is none or it was removed during the run."""
    return layers if background is None or sip.isdeleted(background) else layers._replace(background=background)


def _load_layers(sheet: MapSheet, files: SheetFiles) -> SheetLayers:
    """Open and style the layers."""
    classes = QgsRasterLayer(files.classes, tr("Map of the sheet"), "gdal")
    display.class_style(*sheet.content.labelled_legend())(classes)
    zones = background = None
    if files.background:
        background = QgsRasterLayer(files.background, tr("Background of the sheet"), "gdal")
        display.true_colour_style((1, 2, 3), 255)(background)
        background.renderer().setAlphaBand(4)
    if files.zones:
        zones = QgsVectorLayer(files.zones, tr("Zones of the sheet"), "ogr")
        feature_styles.zone_style(is_faint=len(sheet.zones or ()) > 100)(zones)
        _label_zones(zones)
    return SheetLayers(zones, classes, background)


def _label_zones(layer: Any) -> None:
    """Label each zone with its field `name`, in the middle of its visible part."""
    text_format = TextStyle(8.5).to_format()
    text_format.buffer().setEnabled(True)
    text_format.buffer().setSize(0.8)
    settings = QgsPalLayerSettings()
    settings.fieldName = "name"
    settings.placement = QgsPalLayerSettings.Placement.Horizontal
    settings.setFormat(text_format)
    layer.setLabeling(QgsVectorLayerSimpleLabeling(settings))
    layer.setLabelsEnabled(True)


def _write_pdf(exporter: Any, path: str) -> bool:
    """Write a PDF whose text can be searched, and return whether it is complete. Qt does not report a full disk."""
    settings = QgsLayoutExporter.PdfExportSettings()
    settings.textRenderFormat = Qgis.TextRenderFormat.AlwaysText
    settings.appendGeoreference = False  # GDAL would do that afterwards, and report no failure.
    settings.exportMetadata = False
    result = exporter.exportToPdf(path, settings)
    return result == QgsLayoutExporter.ExportResult.Success and Path(path).read_bytes().rstrip().endswith(_PDF_END)


def _write_png(exporter: Any, path: str) -> bool:
    """Write a PNG, and return whether it could be rendered."""
    buffer = QBuffer()
    is_rendered = exporter.renderPageToImage(0).save(buffer, "PNG")
    Path(path).write_bytes(bytes(buffer.data()))
    return bool(is_rendered)
