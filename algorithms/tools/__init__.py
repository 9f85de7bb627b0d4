"""Defines the Processing algorithms other than the detectors: preprocessing, analysis, `refine` and `series`."""
