"""The calls of the Python API."""
