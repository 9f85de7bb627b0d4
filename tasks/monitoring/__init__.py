"""Monitors a place: continues a time series from a stored state as images arrive, and reports the alerts.

Start at `run.py`. It takes the images that `new_images.py` chooses, advances the `MonitorState` through them, and has
`alert_maps.py` write the rasters. `state_file.py` is the state's format. `state_folder.py` locks the state, and
replaces it atomically.
"""
