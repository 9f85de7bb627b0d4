"""Detects and dates change in a time series, as breaks from a harmonic model of each pixel.

The method follows CCDC and COLD (Zhu and others, "Continuous monitoring of land disturbance based on Landsat time
series"). It differs in that a model of the whole scene informs each pixel, and that breaks are tested by a CUSUM.

1. `period` splits the dates into a baseline period and a monitoring period.
2. `observations` turns the stored values of a `datacube` into reflectance or decibels, with a mask of clear pixels.
   Values that `gap_filling` finds to be interpolated are not clear. `coregistration` measures each date's shift, and
   `orbits` sorts radar by its orbit.
3. `scene_model` estimates the scene's mean seasonal cycle and its noise covariance, from a sample of the baseline. It
   removes the first from every observation, and whitens it by the second.
4. `anomalies` estimates how the whole scene departs from that on each date.
5. `harmonic` fits an intercept and two annual harmonics to each pixel's baseline, by robust ridge regression.
6. `detector` follows each pixel from there, date by date, and `breaks` tests its residuals. A lasting run of large ones
   in one spectral direction is a break, after which a new model begins. Residuals in the `directions` of a clearing
   count for up to 1.5 times as much, whatever kind of change is asked for.

After the baseline no step looks ahead, so a series can stop at any date and go on later. `alerts` does that.

Start at `series_fit.fit_series`, which does the scene-wide work once. It returns a `series_model.SeriesModel`, whose
`predict` maps one tile. `mapping` loops over the tiles.

Throughout, `days` are date ordinals in rising order, and an integer `date` is an index into them. In `einsum`, t counts
dates, b bands, n pixels, and j and k harmonic terms.
"""
