"""Finds imagery in STAC catalogues, and downloads the part of it that covers an area.

`catalogue` searches for the `items` of one of the `missions`. An `Overpass` mosaics the items of one day, whose files
`download` copies window by window. A `Composite` takes each pixel from the first of several overpasses that shows it.

Throughout, a preview is a coarse array of the area, mostly a mask, on the `preview_grid` of an `area.AreaGrid`.
"""
