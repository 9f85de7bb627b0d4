"""Whole jobs from files to files, shared by the QGIS algorithms and the Python API."""
