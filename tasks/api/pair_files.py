"""The Python API for two dates as files: detecting change, and correcting a map.

GDAL is imported only when a function is called, so that the package can be imported without it.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial

from ...core.base.libraries import require
from ...core.base.messages import ChangeMapError, tr
from ...core.base.options import Options
from ...core.base.runner import DEFAULT_MEMORY_MB
from ...core.base.validation import parse_choice
from ...core.legends import detector_legend
from ...core.metadata.bands import RGB_BANDS, Band, Imagery, Role
from ...core.metadata.names import assign_roles, identify_sensor
from ...core.methods.events.detectors import Burn
from ...core.methods.method import Method
from ...core.results import Summary
from .arguments import (
    FilePath,
    GainAndOffset,
    check_uses_date_groups,
    make_runner,
    make_source,
    parse_method,
    parse_options,
    parse_scalings,
)


def detect_files(
    before: FilePath,
    after: FilePath,
    output: FilePath,
    method: Method | None = None,
    *,
    bands: Sequence[int] = (),
    after_bands: Sequence[int] = (),
    imagery: str = "automatic",
    normalize: str = "automatic",
    coregister: bool | None = None,
    mask: FilePath | None = None,
    area: FilePath | None = None,
    extent: tuple[float, float, float, float] | None = None,
    nodata: float | None = None,
    min_size: int = 0,
    score: FilePath | None = None,
    report: FilePath | None = None,
    threads: int = 0,
    memory_mb: int = DEFAULT_MEMORY_MB,
    executor: Executor | None = None,
    after_mask: FilePath | None = None,
    quality: bool = True,
    guess: bool = True,
    band_names: Sequence[str] = (),
    classes: FilePath | None = None,
    dnbr: FilePath | None = None,
    before_scaling: GainAndOffset | None = None,
    after_scaling: GainAndOffset | None = None,
    layer_roles: str = "",
    date_groups: FilePath | None = None,
) -> Summary:
    """Detect change between two rasters or products of any size, and write a GeoTIFF. This needs GDAL.

    Parameters
    ----------
    before, after : path
        The earlier and the later image: any raster that GDAL reads, a provider's product as it was downloaded, or a
        folder of bands, tiles and masks. They may differ in grid and CRS.
    output : path
        The change map to write, with 0 for unchanged, 1 for changed and 255 for missing.
    method : Method, optional
        The detector with its settings, such as `Burn()` or `PcaKMeans(block_size=5)`. The default is `Auto()`.
    bands, after_bands : sequence of int, optional
        The bands to compare in each image, numbered from 1. By default, those that both images have are paired by role,
        name or order. For `LuminanceSaturation`, give red, green and blue.
    imagery : {"automatic", "optical", "sar", "sar_decibels"}, default "automatic"
        The type of the images. SAR is compared by log-ratio.
    normalize : {"automatic", "none", "regression", "mean_deviation", "histogram", "least_squares"}, default "automatic"
        The relative radiometric normalisation of the later image. "automatic" follows the method.
    coregister : bool, optional
        Whether to co-register the later image to the earlier one. The default follows the method.
    mask : path, optional
        A raster whose non-zero pixels are left out, such as a cloud mask, or a quality band such as SCL or QA_PIXEL.
    area : path, optional
        A vector file of polygons. Only the pixels inside them are mapped.
    extent : (float, float, float, float), optional
        The rectangle to map, as (west, south, east, north) in the CRS of `before`.
    nodata : float, optional
        A stored value that marks missing pixels, in addition to the files' own NoData.
    min_size : int, default 0
        The minimum patch size, in pixels. Smaller patches and holes are sieved out.
    score : path, optional
        A GeoTIFF to write the continuous change score to.
    report : path, optional
        An HTML report to write. This needs matplotlib.
    threads : int, default 0
        Threads to use. 0 means one for each core, up to 8. The map does not depend on it.
    memory_mb : int, default 768
        The memory budget, in megabytes, which limits the size of the tiles and the number of threads.
    executor : concurrent.futures.Executor, optional
        Maps the tiles elsewhere, such as on a Dask cluster. Its workers must see the rasters at the same paths.
    after_mask : path, optional
        A second mask, such as that of the later date. Both masks apply to the whole map.
    quality : bool, default True
        Mask clouds and shadows by the images' own quality bands.
    guess : bool, default True
        Auto-detect NoData, sensor and scaling from the values, where nothing states them.
    band_names : sequence of str, optional
        A name for each band of `before`, such as "B4" or "nir", where the file has none.
    classes : path, optional
        A GeoTIFF to write the finer classes to, for `Burn`, `Flood` and `LuminanceSaturation`.
    dnbr : path, optional
        A GeoTIFF to write the differenced normalised burn ratio to, for `Burn`.
    before_scaling, after_scaling : (float, float), optional
        The scale and offset that turn that date's stored values into reflectance, such as (0.0001, -0.1).
    layer_roles : str, optional
        The roles of layers that are not recognised, by a word of their names, such as "QA: mask 2,3; dem: ignore".
    date_groups : path, optional
        For composites and mosaics, a raster on any grid whose pixels have equal whole numbers where they were taken on
        the same dates. It may have a band for each image. Only `Auto`, `Burn`, `Flood` and `VegetationLoss` take it.

    Returns
    -------
    Summary
        The changed area and the log.

    Raises
    ------
    ChangeMapError
        For any problem that the caller can put right. Existing files are then left as they were.

    Examples
    --------
    >>> import changemap
    >>> method = changemap.PcaKMeans(block_size=5)
    >>> summary = changemap.detect_files("before.tif", "after.tif", "change.tif", method, min_size=10)
    >>> summary.changed_area > 0  # In square metres
    True
    """
    require("osgeo")
    from ...rasters.image import read_image_grid
    from ...rasters.pair import PairInputs
    from ...rasters.reading.gdal_calls import gdal_environment
    from ...rasters.selection import PixelSelection
    from ...rasters.transaction import Transaction
    from ...rasters.vector import read_features
    from ..detection import DetectionTask
    from ..job_settings import describe_job
    from ..map_writer import OutputPaths

    method = parse_method(method)
    options = parse_options(normalize, coregister, min_size)
    text = tr("{0} does not produce the output {1}. Leave out that argument.")
    if classes and not detector_legend(type(method).__name__.lower()):
        raise ChangeMapError(text.format(type(method).__name__, "classes"), "unsupported-output")
    if dnbr and not isinstance(method, Burn):
        raise ChangeMapError(text.format(type(method).__name__, "dnbr"), "unsupported-output")
    if date_groups:
        check_uses_date_groups(method)
    scalings = parse_scalings(before_scaling, after_scaling)
    first = make_source(before, bands, nodata, scalings[0])
    second = make_source(after, after_bands, nodata, scalings[1])
    polygons = (
        [wkb for wkb, _ in read_features(os.fspath(area), read_image_grid(first, layer_roles).crs)] if area else None
    )
    masks = [make_source(path) for path in (mask, after_mask) if path]
    selection = PixelSelection(masks, polygons, extent, quality, guess, layer_roles)
    roles = _band_roles(method, first.bands, band_names)
    groups = make_source(date_groups) if date_groups else None
    pair = PairInputs(first, second, selection, parse_choice(Imagery, imagery, "imagery"), roles, groups)
    detection = DetectionTask(pair, method, options)
    provenance = describe_job(detection, area=area).with_score_file(score)
    runner = make_runner(threads, memory_mb, executor)
    with gdal_environment(memory_mb), Transaction(pair.sources, [os.fspath(area)] if area else []) as transaction:
        paths = OutputPaths(
            transaction.add_raster(os.fspath(output)),
            score=transaction.add_raster(os.fspath(score)) if score else "",
            classes=transaction.add_raster(os.fspath(classes)) if classes else "",
            measure=transaction.add_raster(os.fspath(dnbr)) if dnbr else "",
            report=transaction.add_file(os.fspath(report)) if report else "",
        )
        return runner.run(partial(detection.run, paths, provenance, runner))


def refine_files(
    before: FilePath,
    after: FilePath,
    change: FilePath,
    examples: FilePath | Sequence[FilePath] | None,
    output: FilePath,
    *,
    label_field: str = "",
    score: FilePath | None = None,
    output_score: FilePath | None = None,
    report: FilePath | None = None,
    bands: Sequence[int] = (),
    after_bands: Sequence[int] = (),
    imagery: str = "automatic",
    coregister: bool = True,
    nodata: float | None = None,
    quality: bool = True,
    guess: bool = True,
    threads: int = 0,
    memory_mb: int = DEFAULT_MEMORY_MB,
    executor: Executor | None = None,
    before_scaling: GainAndOffset | None = None,
    after_scaling: GainAndOffset | None = None,
    layer_roles: str = "",
    model: FilePath | None = None,
    saved_model: FilePath | None = None,
) -> Summary:
    """Correct a change map from a vector file of training examples or a model, and write a GeoTIFF. This needs GDAL.

    Parameters
    ----------
    before, after : path
        The rasters or products that the map was made from.
    change : path
        The input map, with 0 for unchanged and 1 for changed.
    examples : path, sequence of paths, or None
        Vector files of points, lines or polygons, each labelled 1 or 0, or with a word such as "changed". It may be
        None if there is a `model`.
    output : path
        The corrected map to write.
    label_field : str, optional
        The field that holds the labels. By default it is found by its name.
    score : path, optional
        The input map's change score, to read.
    output_score : path, optional
        A GeoTIFF to write the corrected score to.
    report : path, optional
        An HTML report to write. This needs matplotlib.
    bands, after_bands : sequence of int, optional
        The bands to compare in each image, numbered from 1. By default, those that both images have are paired by role,
        name or order.
    imagery : {"automatic", "optical", "sar", "sar_decibels"}, default "automatic"
        The type of the images. SAR is compared by log-ratio.
    coregister : bool, default True
        Whether to co-register the later image to the earlier one.
    nodata : float, optional
        A stored value that marks missing pixels, in addition to the files' own NoData.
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
    before_scaling, after_scaling : (float, float), optional
        The scale and offset of each date, if the map was made with them.
    layer_roles : str, optional
        The roles of layers that are not recognised, by a word of their names, such as "QA: mask 2,3; dem: ignore".
    model : path, optional
        A model that was saved with another map, to apply before the examples.
    saved_model : path, optional
        A JSON file to save the corrections to, added to any `model`. It may be that model's own file.

    Returns
    -------
    Summary
        The changed area, the number of examples that were used, and the log.

    Raises
    ------
    ChangeMapError
        For any problem that the caller can put right. Existing files are then left as they were.

    Examples
    --------
    >>> import changemap
    >>> _ = changemap.detect_files("before.tif", "after.tif", "change.tif")
    >>> summary = changemap.refine_files("before.tif", "after.tif", "change.tif", "examples.geojson", "corrected.tif")
    >>> summary.examples
    1
    """
    require("osgeo")
    from ...rasters.image import read_image_grid
    from ...rasters.pair import PairInputs
    from ...rasters.reading.gdal_calls import gdal_environment
    from ...rasters.selection import PixelSelection
    from ...rasters.transaction import Transaction
    from ..job_settings import describe_job
    from ..map_writer import OutputPaths
    from ..refinement import Refinement
    from ..vector_examples import read_example_features

    scalings = parse_scalings(before_scaling, after_scaling)
    first = make_source(before, bands, nodata, scalings[0])
    second = make_source(after, after_bands, nodata, scalings[1])
    selection = PixelSelection(use_quality_layers=quality, guess=guess, layer_roles=layer_roles)
    pair = PairInputs(first, second, selection, parse_choice(Imagery, imagery, "imagery"))
    input_score = make_source(score) if score else None
    refinement = Refinement(
        pair, make_source(change), input_score, Options(coregister=coregister), model=os.fspath(model or "")
    )
    crs = read_image_grid(refinement.change).crs or read_image_grid(first, layer_roles).crs
    listed = [examples] if isinstance(examples, (str, os.PathLike)) else examples or ()
    files = [os.fspath(path) for path in listed]
    features = [feature for path in files for feature in read_example_features(path, label_field, crs)]
    provenance = describe_job(refinement, examples=files, label_field=label_field).with_score_file(output_score)
    runner = make_runner(threads, memory_mb, executor)
    model_path = os.fspath(saved_model or "")
    protected = [*files, *refinement.list_protected_models(model_path)]
    with gdal_environment(memory_mb), Transaction(refinement.sources, protected) as transaction:
        transaction.protect_inputs(refinement.list_earlier_rasters())
        model_target = model_path and transaction.add_file(model_path)
        paths = OutputPaths(
            transaction.add_raster(os.fspath(output)),
            score=transaction.add_raster(os.fspath(output_score)) if output_score else "",
            report=transaction.add_file(os.fspath(report)) if report else "",
        )
        return runner.run(partial(refinement.run, features, paths, provenance, runner, model_target))


def _band_roles(method: Method, bands: Sequence[int], band_names: Sequence[str]) -> dict[Role, int]:
    """Return the band number for each role that the caller's arguments state."""
    if method.requirements().needs_rgb and len(bands) == 3:  # They are red, green and blue, whatever their names.
        return dict(zip(RGB_BANDS, bands))
    named = assign_roles([Band(number, name) for number, name in enumerate(band_names, 1)], identify_sensor(band_names))
    return {band.role: band.number for band in named if band.role}
