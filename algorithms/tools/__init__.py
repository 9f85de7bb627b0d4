"""Defines the Processing algorithms other than the detectors: fetching, preparing, correcting, series and analysis."""
