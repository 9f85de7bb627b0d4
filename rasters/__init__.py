"""Opening rasters, putting them on one grid, and writing results. GDAL only; no QGIS."""
