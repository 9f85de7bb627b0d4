"""The file, layer and format that the name of a feature output stands for."""

from __future__ import annotations

import os
import re
from typing import NamedTuple

from qgis.core import QgsDataSourceUri, QgsProcessing, QgsVectorFileWriter

SHAPEFILE = "ESRI Shapefile"
_FOLDER_DRIVERS = ("OpenFileGDB", "FileGDB", "PDS4")


class Destination(NamedTuple):
    """`driver` is GDAL's name for the format, and `is_named` tells whether the user chose the layer's name."""

    file: str
    layer: str
    driver: str
    is_named: bool

    @property
    def is_database(self) -> bool:
        """Tell whether the format is built on SQLite."""
        return self.driver in ("GPKG", "SQLite")

    @property
    def is_folder(self) -> bool:
        """Tell whether the format keeps its data in a folder, which cannot be drafted as a file can."""
        return self.driver in _FOLDER_DRIVERS

    @property
    def keeps_other_layers(self) -> bool:
        """Tell whether writing the layer leaves the file's other layers as they are."""
        return self.is_database or (self.is_folder and self.is_named)


def parse_destination(text: str, layer: str = "") -> Destination | None:
    """Read a destination as QGIS does, or return None for a temporary layer and for another provider's table.

    `layer` is the name to use unless the text has one.
    """
    if not text or text == QgsProcessing.TEMPORARY_OUTPUT or re.match(r"(?!ogr:)\w{2,}:", text):
        return None
    file, _, options = re.sub("^ogr:(//)?", "", text).partition("|layername=")
    layer = options.partition("|")[0] or layer
    if text.startswith("ogr:") and (uri := QgsDataSourceUri(file)).database():
        file, layer = uri.database(), uri.table() or layer
    file, driver = _with_format(file)
    name = layer or os.path.basename(file).lstrip(".").partition(".")[0]
    if driver == "SQLite":  # Its driver does this to every name.
        name = re.sub("[-'#]", "_", re.sub("[A-Z]", lambda letter: letter[0].lower(), name))
    return Destination(file, name, driver, bool(layer))


def _with_format(file: str) -> tuple[str, str]:
    """Find the driver, and give the file the extension that it will be written with."""
    stem, extension = os.path.splitext(file)
    driver = QgsVectorFileWriter.driverForExtension(extension.lower())
    if not driver:
        return f"{file}.gpkg", "GPKG"
    if extension.lower() == ".shp":
        return f"{stem}.shp", driver  # GDAL writes its parts in lower case.
    known = QgsVectorFileWriter.MetaData()
    if QgsVectorFileWriter.driverMetadata(driver, known) and f"*{extension.lower()}" not in known.glob.split():
        return f"{file}.{known.ext.split()[0]}", driver
    return file, driver
