"""Defines the Processing algorithms other than the detectors: fetching, preprocessing, series and analysis."""
