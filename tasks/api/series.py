"""The calls that take many dates."""

from __future__ import annotations

import datetime
import os
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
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
    """`change` is uint8: 0 unchanged, 1 changed, 255 not judged. `breaks` counts them, and also has 255.

    `date` and `confirmed` are those of the first break, as int32 YYYYMMDD: 0 for none, and -1 if not judged. `size` is
    its departure in units of noise.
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
    """Find and date change in an array of (dates, bands, rows, columns) or (dates, rows, columns).

    Pixels are missing where they are masked or not finite. The `dates` may be in any order, and may repeat. Those
    before `start` teach the usual year. `band_names`, such as "nir" or "ndvi", say what each band is.
    """
    settings = _settings(start, end, loss_only, sensitivity, scene_wide)
    stack = np.ma.asarray(images)
    stack = stack[:, None] if stack.ndim == 3 else stack
    if stack.ndim != 4 or not stack.size or stack.dtype.kind not in "uif" or len(stack) != len(dates):
        text = tr("images must be real numbers as (dates, bands, rows, columns), with the {0} dates first, not {1}.")
        raise ChangeMapError(text.format(len(dates), np.shape(images)), "invalid-image-stack")
    sensor, bands = bands_from_names(list(band_names), stack.shape[1])
    typed = Scaling.parse(scaling, "scaling")
    days = [parse_user_date(day, "dates") for day in dates]
    if None in days:
        raise ChangeMapError(
            tr("Image {0} has no date. Give one for each image.").format(days.index(None)), "missing-date"
        )
    records = [
        ImageMetadata(str(day), tuple(bands), sensor, MetadataValue(day, Origin.USER)).with_user_scaling(typed)
        for day in days
        if day
    ]
    kind, runner = parse_choice(Imagery, imagery, "imagery"), Runner(threads=threads)
    maps = runner.run(lambda: map_array_series(stack, records, settings, kind, guess, runner))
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
) -> Summary:
    """Find and date change in rasters, products or folders of any size, and write it to GeoTIFFs. Needs GDAL.

    `output` is the change map, and `date` to `breaks` are as in `DatedChange`. `area` is a polygon file, and `extent`
    is (west, south, east, north) in the CRS that most dates share.
    """
    require("osgeo")
    from ...rasters.reading.gdal_calls import gdal_environment
    from ...rasters.selection import PixelSelection
    from ...rasters.transaction import Transaction
    from ...rasters.vector import read_features
    from ..job_settings import describe_job
    from ..series import SeriesInputs, SeriesOutputPaths, detect_series_changes, read_series_grid

    settings, typed = _settings(start, end, loss_only, sensitivity, scene_wide), Scaling.parse(scaling, "scaling")
    paths = [images] if isinstance(images, (str, os.PathLike)) else images
    sources, masks = [make_source(path, bands, nodata, typed) for path in paths], [make_source(mask)] if mask else []
    areas = [os.path.abspath(area)] if area else []
    polygons = [wkb for wkb, _ in read_features(areas[0], read_series_grid(sources, masks).crs)] if area else None
    kind = parse_choice(Imagery, imagery, "imagery")
    given = SeriesInputs(sources, settings, PixelSelection(masks, polygons, extent, quality, guess), kind)
    provenance = describe_job(given, area=areas)
    runner = make_runner(threads, memory_mb, executor)
    with gdal_environment(memory_mb), Transaction(masks, areas) as transaction:
        rasters = {"change": output, "date": date, "confirmed": confirmed, "size": size, "breaks": breaks}
        drafts = {name: transaction.add_raster(os.fspath(path)) if path else "" for name, path in rasters.items()}
        targets = SeriesOutputPaths(**drafts, report=transaction.add_file(os.fspath(report)) if report else "")
        return runner.run(
            lambda: detect_series_changes(given, targets, provenance, transaction.protect_inputs, runner)[0]
        )


def _settings(
    start: DateLike | None, end: DateLike | None, loss_only: bool, sensitivity: float, scene_wide: bool
) -> SeriesSettings:
    return SeriesSettings(
        parse_user_date(start, "start"), parse_user_date(end, "end", is_end=True), loss_only, sensitivity, scene_wide
    )
