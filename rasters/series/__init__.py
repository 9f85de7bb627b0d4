"""Reads the files of many dates as one data cube on one grid.

1. `discover` finds the files and dates them. `acquisitions` reads their headers, and groups layers into images.
2. `harmonise` chooses the bands and the grid that the images have in common.
3. `file_cube` reads each file once, through `readers`, into a `store`: a temporary file that holds all dates of a
   window together.
"""
