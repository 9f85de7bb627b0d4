"""Defines the QGIS Processing provider and its algorithms, which are thin wrappers around `tasks`."""
