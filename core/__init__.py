"""The engine on arrays. It knows nothing of GDAL or QGIS."""

VERSION = "1.0.0"
