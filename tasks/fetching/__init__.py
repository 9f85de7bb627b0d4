"""Jobs that begin with a place and dates instead of files, and fetch their own imagery from STAC catalogues.

`event_map` maps an event from two composites, whose scenes `event_plan` chooses by the rules of `events`.
`series_folder` keeps a folder of all usable dates up to date.
"""
