"""The automatic method, which fuses general change detection with the event detectors."""
