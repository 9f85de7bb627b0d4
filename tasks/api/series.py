"""The Python API for time series: detecting and dating change, on arrays and on files."""

from __future__ import annotations

import datetime
import os
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Union

import numpy as np
from numpy.typing import ArrayLike

from ...core.base.libraries import require
from ...core.base.messages import ChangeMapError, Diagnostic, tr
from ...core.base.runner import DEFAULT_MEMORY_MB, Runner
from ...core.base.types import Array
from ...core.base.validation import parse_choice
from ...core.metadata.bands import Imagery
from ...core.metadata.dates import parse_user_date
from ...core.metadata.image_metadata import ImageMetadata
from ...core.metadata.origin import MetadataValue, Origin
from ...core.metadata.scaling import Scaling
from ...core.metadata.scene import bands_from_names
from ...core.results import Summary
from ...core.series.mapping import map_array_series
from ...core.series.period import SeriesSettings
from .arguments import FilePath, GainAndOffset, make_runner, make_source

DateLike = Union[str, datetime.date]


@dataclass(frozen=True)
class DatedChange:
    """The change in a time series, as `series` returns it. All arrays are (rows, columns).

    Attributes
    ----------
    change : ndarray of uint8
        0 for unchanged, 1 for changed, and 255 where there are too few observations.
    date : ndarray of int32
        When the first break began, as YYYYMMDD: 0 for none, and -1 where there are too few observations.
    confirmed : ndarray of int32
        When that break was confirmed, coded like `date`.
    size : ndarray of float32
        Its change magnitude: the length of the mean residual, in standard deviations of the noise. It is 0 for no
        break, and NaN where there are too few observations.
    breaks : ndarray of uint8
        The number of breaks that began in the monitoring period, and 255 where there are too few observations.
    notes : list of str
        The lines of the log.
    warnings : list of str
        The warnings. Each has a `code` that does not depend on its wording.
    """

    change: Array
    date: Array
    confirmed: Array
    size: Array
    breaks: Array
    notes: list[str]
    warnings: list[Diagnostic]


def series(
    images: ArrayLike,
    dates: Sequence[DateLike],
    *,
    start: DateLike | None = None,
    end: DateLike | None = None,
    loss_only: bool = False,
    sensitivity: float = 50.0,
    scene_wide: bool = True,
    band_names: Sequence[str] = (),
    imagery: str = "automatic",
    scaling: GainAndOffset | None = None,
    guess: bool = True,
    threads: int = 0,
) -> DatedChange:
    """Detect and date change in a time series that is an array, from the residuals of a harmonic model.

    Parameters
    ----------
    images : array_like, shape (dates, bands, rows, columns) or (dates, rows, columns)
        The images, on one grid. Pixels that are masked or not finite are missing.
    dates : sequence of str or datetime.date
        The date of each image. They may be in any order, and may repeat.
    start, end : str or datetime.date, optional
        The monitoring period, in which change is sought, such as "2020" or "2020-06-15". The dates before `start` are
        the baseline period, on which the seasonal model is fitted. By default the baseline is the first few years.
    loss_only : bool, default False
        Map only loss of vegetation.
    sensitivity : float, default 50
        From 0 to 100. Higher values find weaker change, and more false change.
    scene_wide : bool, default True
        Correct scene-wide anomalies, such as a dry year or haze, so that they do not count as change.
    band_names : sequence of str, optional
        A name for each band, such as "nir" or "ndvi".
    imagery : {"automatic", "optical", "sar", "sar_decibels"}, default "automatic"
        The type of the images.
    scaling : (float, float), optional
        The scale and offset that turn the stored values into reflectance or an index, such as (0.0001, 0).
    guess : bool, default True
        Auto-detect NoData, sensor and scaling from the values, where nothing states them.
    threads : int, default 0
        Threads to use. 0 means one for each core, up to 8. The map does not depend on it.

    Returns
    -------
    DatedChange
        The map, the dates of change and the log.

    Raises
    ------
    ChangeMapError
        For any problem that the caller can put right.

    Examples
    --------
    A corner of a synthetic forest is cleared in July 2021.

    >>> import changemap
    >>> import numpy as np
    >>> dates = [f"{year}-{month:02}-15" for year in range(2018, 2023) for month in range(1, 13)]
    >>> ndvi = np.random.default_rng(0).normal(0.8, 0.02, (60, 20, 20))
    >>> ndvi[42:, :5, :5] -= 0.5
    >>> result = changemap.series(ndvi, dates, start="2021", band_names=["ndvi"])
    >>> int(result.date[2, 2]), int(result.date[15, 15])
    (20210715, 0)
    """
    settings = _parse_settings(start, end, loss_only, sensitivity, scene_wide)
    stack = np.ma.asarray(images)
    if stack.ndim == 3:
        stack = stack[:, None]
    if stack.ndim != 4 or not stack.size or stack.dtype.kind not in "uif" or len(stack) != len(dates):
        text = tr("images must be real numbers as (dates, bands, rows, columns), with the {0} dates first, not {1}.")
        raise ChangeMapError(text.format(len(dates), np.shape(images)), "invalid-image-stack")
    sensor, bands = bands_from_names(list(band_names), stack.shape[1])
    user_scaling = Scaling.parse(scaling, "scaling")
    days = [parse_user_date(day, "dates") for day in dates]
    if None in days:
        text = tr("Image {0} has no date. Give one for each image.")
        raise ChangeMapError(text.format(days.index(None)), "missing-date")
    metadata = [
        ImageMetadata(str(day), tuple(bands), sensor, MetadataValue(day, Origin.USER)).with_user_scaling(user_scaling)
        for day in days
        if day
    ]
    image_type = parse_choice(Imagery, imagery, "imagery")
    runner = Runner(threads=threads)
    maps = runner.run(lambda: map_array_series(stack, metadata, settings, image_type, guess, runner))
    return DatedChange(**maps, notes=runner.notes, warnings=runner.warnings)


def series_files(
    images: FilePath | Sequence[FilePath],
    output: FilePath,
    *,
    date: FilePath | None = None,
    confirmed: FilePath | None = None,
    size: FilePath | None = None,
    breaks: FilePath | None = None,
    report: FilePath | None = None,
    start: DateLike | None = None,
    end: DateLike | None = None,
    loss_only: bool = False,
    sensitivity: float = 50.0,
    scene_wide: bool = True,
    bands: Sequence[int] = (),
    imagery: str = "automatic",
    mask: FilePath | None = None,
    area: FilePath | None = None,
    extent: tuple[float, float, float, float] | None = None,
    nodata: float | None = None,
    scaling: GainAndOffset | None = None,
    quality: bool = True,
    guess: bool = True,
    threads: int = 0,
    memory_mb: int = DEFAULT_MEMORY_MB,
    executor: Executor | None = None,
    layer_roles: str = "",
    table: FilePath | None = None,
    output_table: FilePath | None = None,
) -> Summary:
    """Detect and date change in a time series of rasters or products of any size, and write GeoTIFFs. This needs GDAL.

    Parameters
    ----------
    images : path or sequence of path
        Rasters, products, or folders of them. Their dates are read from their metadata or their names.
    output : path
        The change map to write, with 0 for unchanged, 1 for changed and 255 for too few observations.
    date, confirmed, size, breaks : path, optional
        GeoTIFFs to write the arrays of these names in `DatedChange` to.
    report : path, optional
        An HTML report to write. This needs matplotlib.
    start, end : str or datetime.date, optional
        The monitoring period, in which change is sought, such as "2020" or "2020-06-15". The dates before `start` are
        the baseline period, on which the seasonal model is fitted. By default the baseline is the first few years.
    loss_only : bool, default False
        Map only loss of vegetation.
    sensitivity : float, default 50
        From 0 to 100. Higher values find weaker change, and more false change.
    scene_wide : bool, default True
        Correct scene-wide anomalies, such as a dry year or haze, so that they do not count as change.
    bands : sequence of int, optional
        The bands to use, numbered from 1.
    imagery : {"automatic", "optical", "sar", "sar_decibels"}, default "automatic"
        The type of the images.
    mask : path, optional
        A raster whose non-zero pixels are left out on all dates.
    area : path, optional
        A vector file of polygons. Only the pixels inside them are mapped.
    extent : (float, float, float, float), optional
        The rectangle to map, as (west, south, east, north) in the CRS that most dates have.
    nodata : float, optional
        A stored value that marks missing pixels, in addition to the files' own NoData.
    scaling : (float, float), optional
        The scale and offset that turn the stored values into reflectance or an index, such as (0.0001, 0).
    quality : bool, default True
        Mask clouds and shadows by the images' own quality bands.
    guess : bool, default True
        Auto-detect NoData, sensor and scaling from the values, where nothing states them.
    threads : int, default 0
        Threads to use. 0 means one for each core, up to 8. The map does not depend on it.
    memory_mb : int, default 768
        The memory budget, in megabytes, which limits the size of the tiles and the number of threads.
    executor : concurrent.futures.Executor, optional
        Maps the tiles elsewhere, such as on a Dask cluster. Its workers must see the rasters at the same paths.
    layer_roles : str, optional
        The roles of layers that are not recognised, by a word of their names, such as "QA: mask 2,3; dem: ignore".
    table : path, optional
        A CSV file with the columns path, band, date and role, which lists further images or corrects those given.
        `images` may then be an empty list.
    output_table : path, optional
        A CSV file to write such a table to, with what was understood. It is written even if the run then fails.

    Returns
    -------
    Summary
        The changed area and the log.

    Raises
    ------
    ChangeMapError
        For any problem that the caller can put right. Existing files are then left as they were, except `output_table`.

    Examples
    --------
    >>> import changemap
    >>> summary = changemap.series_files("images", "change.tif", date="date.tif", loss_only=True)
    >>> summary.changed_pixels > 0
    True
    """
    require("osgeo")
    from ...rasters.reading.gdal_calls import gdal_environment
    from ...rasters.selection import PixelSelection
    from ...rasters.transaction import Transaction
    from ...rasters.vector import read_features
    from ..job_settings import describe_job
    from ..series import SeriesInputs, SeriesOutputPaths, detect_series_changes

    settings = _parse_settings(start, end, loss_only, sensitivity, scene_wide)
    user_scaling = Scaling.parse(scaling, "scaling")
    paths = [images] if isinstance(images, (str, os.PathLike)) else images
    masks = [make_source(mask)] if mask else []
    areas = [os.path.abspath(area)] if area else []
    inputs = SeriesInputs(
        [make_source(path) for path in paths],
        settings,
        PixelSelection(masks, None, extent, quality, guess, layer_roles),
        parse_choice(Imagery, imagery, "imagery"),
        os.path.abspath(table) if table else "",
        make_source("", bands, nodata, user_scaling),
    )
    if area:
        polygons = [wkb for wkb, _ in read_features(areas[0], inputs.read_grid().crs)]
        inputs = replace(inputs, selection=replace(inputs.selection, area=polygons))
    provenance = describe_job(inputs, area=areas).with_date_file(date)
    runner = make_runner(threads, memory_mb, executor)
    with gdal_environment(memory_mb), Transaction(masks, areas) as transaction:
        rasters = {"change": output, "date": date, "confirmed": confirmed, "size": size, "breaks": breaks}
        temporary = {name: transaction.add_raster(os.fspath(path)) if path else "" for name, path in rasters.items()}
        temporary["report"] = transaction.add_file(os.fspath(report)) if report else ""
        temporary["table"] = transaction.add_image_table(os.fspath(output_table)) if output_table else ""
        outputs = SeriesOutputPaths(**temporary)
        summary, _ = runner.run(lambda: detect_series_changes(inputs, outputs, provenance, transaction, runner))
        return summary


def _parse_settings(
    start: DateLike | None, end: DateLike | None, loss_only: bool, sensitivity: float, scene_wide: bool
) -> SeriesSettings:
    first_day = parse_user_date(start, "start")
    last_day = parse_user_date(end, "end", is_end=True)
    return SeriesSettings(first_day, last_day, loss_only, sensitivity, scene_wide)
