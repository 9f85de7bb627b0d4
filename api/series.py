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

from ..core.base.bands import Imagery
from ..core.base.facts import Fact, Origin
from ..core.base.libraries import require
from ..core.base.messages import ChangeMapError, Diagnostic, tr
from ..core.base.record import ImageRecord
from ..core.base.runner import DEFAULT_MEMORY_MB, Runner
from ..core.base.scaling import Scaling
from ..core.base.scene import Array
from ..core.methods.method import option
from ..core.recognise.arrays import named_bands
from ..core.recognise.dates import typed_date
from ..core.results import Summary
from ..core.series.arrays import map_arrays
from ..core.series.settings import Settings
from .shared import GainAndOffset, Path, runner_for, source_at

Day = Union[str, datetime.date]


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
    dates: Sequence[Day],
    *,
    start: Day | None = None,
    end: Day | None = None,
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
    sensor, bands = named_bands(list(band_names), stack.shape[1])
    typed = Scaling.typed(scaling, "scaling")
    days = [typed_date(day, "dates") for day in dates]
    if None in days:
        raise ChangeMapError(
            tr("Image {0} has no date. Give one for each image.").format(days.index(None)), "missing-date"
        )
    records = [
        ImageRecord(str(day), tuple(bands), sensor, Fact(day, Origin.TYPED)).as_typed(typed) for day in days if day
    ]
    kind, runner = option(Imagery, imagery, "imagery"), Runner(threads=threads)
    maps = runner.run(lambda: map_arrays(stack, records, settings, kind, guess, runner))
    return DatedChange(**maps, notes=runner.notes, warnings=runner.warnings)


def series_files(
    images: Path | Sequence[Path],
    output: Path,
    *,
    date: Path | None = None,
    confirmed: Path | None = None,
    size: Path | None = None,
    breaks: Path | None = None,
    report: Path | None = None,
    start: Day | None = None,
    end: Day | None = None,
    loss_only: bool = False,
    sensitivity: float = 50.0,
    scene_wide: bool = True,
    bands: Sequence[int] = (),
    imagery: str = "automatic",
    mask: Path | None = None,
    area: Path | None = None,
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
    from ..rasters.masks.selection import Selection
    from ..rasters.masks.shapes import read_features
    from ..rasters.reading.settings import borrowed_gdal
    from ..rasters.writing.transaction import Transaction
    from ..tasks.dating import SeriesTargets, date_changes
    from ..tasks.job_settings import describe_job
    from ..tasks.series import Series, grid_of_series

    settings, typed = _settings(start, end, loss_only, sensitivity, scene_wide), Scaling.typed(scaling, "scaling")
    paths = [images] if isinstance(images, (str, os.PathLike)) else images
    sources, masks = [source_at(path, bands, nodata, typed) for path in paths], [source_at(mask)] if mask else []
    areas = [os.path.abspath(area)] if area else []
    polygons = [wkb for wkb, _ in read_features(areas[0], grid_of_series(sources, masks).crs)] if area else None
    kind = option(Imagery, imagery, "imagery")
    given = Series(sources, settings, Selection(masks, polygons, extent, quality, guess), kind)
    provenance = describe_job(given, area=areas)
    runner = runner_for(threads, memory_mb, executor)
    with borrowed_gdal(memory_mb), Transaction(masks, areas) as transaction:
        rasters = {"change": output, "date": date, "confirmed": confirmed, "size": size, "breaks": breaks}
        drafts = {name: transaction.raster(os.fspath(path)) if path else "" for name, path in rasters.items()}
        targets = SeriesTargets(**drafts, report=transaction.file(os.fspath(report)) if report else "")
        return runner.run(lambda: date_changes(given, targets, provenance, transaction.spare, runner)[0])


def _settings(start: Day | None, end: Day | None, loss_only: bool, sensitivity: float, scene_wide: bool) -> Settings:
    return Settings(typed_date(start, "start"), typed_date(end, "end", is_end=True), loss_only, sensitivity, scene_wide)
