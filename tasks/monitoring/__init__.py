"""Watches a place: continues a time series from a stored state as images arrive, and reports the alerts.

`run` is the job. It takes the `new_images`, advances the `state` through them, and writes the `alert_maps`.
`state_file` is the state's format, and `state_folder` sees that it is replaced whole and by one run at a time.
"""
