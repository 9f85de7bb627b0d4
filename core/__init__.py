"""The engine on arrays. It knows nothing of GDAL or QGIS."""

VERSION = "1.3.0"
