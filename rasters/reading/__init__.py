"""Reads one local or remote raster file through GDAL: its pixels, its NoData and its grid."""
