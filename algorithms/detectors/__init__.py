"""Defines one Processing algorithm for each change detection method in `core.methods`."""
