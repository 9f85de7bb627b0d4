"""Measure how often the inferred scaling is right, on windows of real reflectance stored in each provider's scaling.

Give the folders of the pairs of fitting/datasets.json, and one of Landsat products. Of the pairs, those with named
bands of reflectance times 10000 are used.
"""

from __future__ import annotations

import argparse
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import markdown
from dataset_list import read_entries
from folds import run_script
from page import Section, parse_arguments

from changemap.core.base.runner import Runner
from changemap.core.base.types import Array
from changemap.core.base.windows import Window, tile_windows
from changemap.core.metadata import log, reflectance_model, scaling_inference, sensors
from changemap.core.metadata.bands import LAND_BANDS, Band, ProcessingLevel, Role
from changemap.core.metadata.image_metadata import ImageMetadata
from changemap.core.metadata.scaling import UNSCALED, Scaling
from changemap.core.metadata.scaling_inference import correct_sun_elevation
from changemap.rasters.acquisitions.inventory import list_images
from changemap.rasters.image import Image
from changemap.rasters.reading.source import Source

_METHOD = """How often the scale and offset are inferred rightly where a file does not state them. {count} windows of
{size} by {size} pixels, from the pairs that hold reflectance and from Landsat products by the USGS, are stored in each
provider's scaling: the same on both dates, and mixed between them. The inference gets only the bands' roles, and no
sensor, processing level or date. Rare scalings count as much as common ones. Its constants were tuned on many of these
windows."""
_COMMAND = 'make scalings PAIRS="folder ... landsat-products" OPTIONS=--write'
BAND_SETS = {
    "all bands": LAND_BANDS,
    "blue to near infrared": LAND_BANDS[:4],
    "red, near and short-wave infrared": (Role.RED, Role.NIR, Role.SWIR_2),
    "red and near infrared": (Role.RED, Role.NIR),
    "near and short-wave infrared": (Role.NIR, Role.SWIR_2),
}
SCALINGS = UNSCALED, sensors.TEN_THOUSANDTHS, sensors.SENTINEL_2_OFFSET, sensors.FULL_16_BITS
LANDSAT_SCALINGS = {
    ProcessingLevel.SURFACE: sensors.LANDSAT_LEVEL_2,
    ProcessingLevel.TOP_OF_ATMOSPHERE: sensors.LANDSAT_LEVEL_1,
}
VERDICTS = "right", "right, warned", "wrong, warned", "wrong", "not read as reflectance"
CONSTANTS = (
    (reflectance_model, "RAYLEIGH_IN_BLUE"),
    (reflectance_model, "MIN_REFLECTANCE"),
    (reflectance_model, "MIN_REFLECTANCE_STD"),
    (reflectance_model, "MAX_REFLECTANCE"),
    (reflectance_model, "MAX_REFLECTANCE_STD"),
    (reflectance_model, "DARK_OBJECT_MEANS"),
    (reflectance_model, "HAZE_MEAN"),
    (reflectance_model, "HAZE_STDS"),
    (reflectance_model, "BRIGHT_LAND_REFLECTANCE"),
    (reflectance_model, "BRIGHT_LAND_LOG_STD"),
    (reflectance_model, "MIN_DENSE_VEGETATION_DVI"),
    (reflectance_model, "BARE_SOIL_FACTOR"),
    (reflectance_model, "MAX_OUTLIER_COST"),
    (scaling_inference, "UNUSUAL_PENALTY"),
    (scaling_inference, "MAX_REFLECTANCE_COST"),
    (scaling_inference, "SCALING_CHANGE_PENALTY"),
    (scaling_inference, "DARK_SHIFT_STD"),
    (scaling_inference, "MAX_DARK_SHIFT_COST"),
    (log, "MIN_COST_MARGIN"),
    (log, "MIN_COST_MARGIN_INFRARED"),
)
_WINDOW_SIZE = 56  # Pixels
_MAX_WINDOWS = 9  # From each pair or product
_SUN_ELEVATION_SINE = 0.7  # For simulating Landsat Level-1 values


class Reflectance(NamedTuple):
    """The reflectance of one image."""

    bands: dict[Role, Array]  # Empty if the image does not hold reflectance
    valid: Array
    level: ProcessingLevel


class ReflectanceWindow(NamedTuple):
    """The reflectance of one window's valid pixels on two dates."""

    source: str
    level: ProcessingLevel
    dates: list[dict[Role, Array]]


def read_windows(folders: list[Path]) -> Iterator[ReflectanceWindow]:
    """Yield some windows from each pair or Landsat product in the folders. A product serves as both dates."""
    for case in sorted(case for folder in folders for case in folder.iterdir() if case.is_dir()):
        is_landsat = any(case.glob("*MTL.txt"))
        paths = [case, case] if is_landsat else [case / "before.tif", case / "after.tif"]
        images = [_read_reflectance(path) for path in paths if path.exists()]
        if not (images and all(image.bands for image in images)):
            continue
        source = "Landsat" if is_landsat else case.name.split("-")[0]
        valid = images[0].valid & images[1].valid
        windows = [window.slices[1:] for window in tile_windows(valid.shape, _WINDOW_SIZE)]
        windows = [window for window in windows if valid[window].sum() > _WINDOW_SIZE**2 / 3]
        stride = math.ceil(len(windows) / _MAX_WINDOWS) or 1
        for window in windows[::stride]:
            dates = [{role: band[window][valid[window]] for role, band in image.bands.items()} for image in images]
            yield ReflectanceWindow(source, images[0].level, dates)


def _read_reflectance(path: Path) -> Reflectance:
    """Read an image's land bands as reflectance. Only top-of-atmosphere images have a cirrus band."""
    (files,) = list_images([Source(str(path))], Runner())
    has_cirrus = any(band.role == Role.CIRRUS for band in files.bands)
    land_bands = [band for band in files.bands if band.role in LAND_BANDS]
    with closing(Image.open(files.select_bands(land_bands or files.bands))) as image:
        image = replace(image, metadata=correct_sun_elevation(image.metadata))
        values, valid = image.read(Window.whole(image.grid.shape))
        roles = image.metadata.roles
    if not files.product:
        values = values / 10_000
    is_reflectance = {Role.RED, Role.NIR} <= set(roles) and values.max() > 0.1
    bands = {role: band for role, band in zip(roles, values) if role} if is_reflectance else {}
    return Reflectance(bands, valid, ProcessingLevel.TOP_OF_ATMOSPHERE if has_cirrus else ProcessingLevel.SURFACE)


def evaluate_window(window: ReflectanceWindow, band_set: tuple[Role, ...]) -> Iterator[str]:
    """Store a window in each pair of scalings, infer them back, and yield one of `VERDICTS` for each pair.

    The pairs are each scaling on both dates, and ten-thousandths before with each other scaling after.
    """
    roles = [role for role in band_set if role in window.dates[0]]
    known = ImageMetadata(bands=tuple(Band(number, role=role) for number, role in enumerate(roles)))

    def infer(bands: dict[Role, Array], scaling: Scaling) -> ImageMetadata:
        values = np.array([bands[role] for role in roles])
        if scaling == sensors.LANDSAT_LEVEL_1:
            values = values * _SUN_ELEVATION_SINE
        if scaling != UNSCALED:
            values = ((values - scaling.offset) / scaling.gain).round().clip(1, 65535)
        return scaling_inference.infer_reflectance_scaling(known, values, lambda: None, guess=True)

    scalings = *SCALINGS, LANDSAT_SCALINGS[window.level]
    before, after = ({scaling: infer(bands, scaling) for scaling in scalings} for bands in window.dates)
    mixed = [(sensors.TEN_THOUSANDTHS, other) for other in scalings if other != sensors.TEN_THOUSANDTHS]
    for truth in [*zip(scalings, scalings), *mixed]:
        pair = scaling_inference.reconcile_scalings((before[truth[0]], after[truth[1]]))
        if not all(metadata.calibrated for metadata in pair):
            yield "not read as reflectance"
            continue
        runner = Runner()
        log.log_metadata(pair, "", True, runner)
        inferred = tuple(metadata.bands[0].physical_scaling for metadata in pair)
        verdict = "right" if inferred == truth else "wrong"
        is_warned = any(warning.code == "ambiguous-scaling" for warning in runner.warnings)
        yield f"{verdict}, warned" if is_warned else verdict


def count_verdicts(windows: list[ReflectanceWindow]) -> dict[str, Counter[str]]:
    """Count the verdicts in total, for each set of bands and for each source."""
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    for window, (name, roles) in itertools.product(windows, BAND_SETS.items()):
        verdicts = list(evaluate_window(window, roles))
        for group in ("everything", name, f"source: {window.source}"):
            counts[group].update(verdicts)
    return counts


def _format_row(name: str, counts: Counter[str]) -> list[str]:
    total = sum(counts.values())
    return [f"{name} ({total})", *(f"{counts[verdict] / total:.1%}" for verdict in VERDICTS)]


def _multiply_constant(value: object, factor: float) -> object:
    if isinstance(value, dict):
        return {key: np.multiply(part, factor) for key, part in value.items()}
    return np.multiply(value, factor)  # type: ignore[call-overload]


def main() -> None:
    """Print the section, and write it if asked. Then print the verdicts by source, and with any constants moved."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+")
    parser.add_argument("--moved", action="store_true", help="also raise and lower each constant by a third")
    options = parse_arguments(parser)
    windows = list(read_windows(options.folders))
    if options.write:
        read_entries(options.folders, with_tests=True)  # This fails unless every pair is there.
        if not any(window.source == "Landsat" for window in windows):
            parser.error("The page's figures include Landsat products. Add a folder of them, or drop --write.")
    counts = count_verdicts(windows)
    verdicts = [verdict.capitalize() for verdict in VERDICTS]
    table = markdown(["Bands", *verdicts], [_format_row(name, counts.pop(name)) for name in BAND_SETS])
    method = _METHOD.format(count=len(windows), size=_WINDOW_SIZE)
    Section("Scale and offset", method, _COMMAND).publish([table], options.write)
    rows = [_format_row(name, counted) for name, counted in sorted(counts.items())]
    if options.moved:
        for (module, name), factor in itertools.product(CONSTANTS, (2 / 3, 4 / 3)):
            value = getattr(module, name)
            setattr(module, name, _multiply_constant(value, factor))
            rows.append(_format_row(f"{name} times {factor:.2f}", count_verdicts(windows)["everything"]))
            setattr(module, name, value)
    print(markdown(["Pairs", *verdicts], rows))


if __name__ == "__main__":
    run_script(main)
