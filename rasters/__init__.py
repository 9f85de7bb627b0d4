"""Opens rasters, puts them on one grid and writes results. It uses GDAL, but not QGIS."""
