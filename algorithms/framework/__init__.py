"""Holds what the algorithms share: base classes, parameters, reading inputs, and writing and styling outputs."""
