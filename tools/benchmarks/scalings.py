"""How often a guessed scaling is right, on windows of real reflectance that are saved in each provider's numbers.

Give folders of pairs (see accuracy.py), and folders of Landsat products. Of the pairs, those with named bands of
reflectance times 10000 are used. The windows keep only their bands' roles: no sensor, level or date.
"""

from __future__ import annotations

import argparse
import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import markdown

from changemap.core.base.runner import Runner
from changemap.core.base.types import Array
from changemap.core.base.windows import Window, tile_windows
from changemap.core.metadata import log, reflectance_model, scaling_inference, sensors
from changemap.core.metadata.bands import LAND_BANDS, Band, ProcessingLevel, Role
from changemap.core.metadata.image_metadata import ImageMetadata
from changemap.core.metadata.scaling import UNSCALED, Scaling
from changemap.core.metadata.scaling_inference import correct_sun_elevation
from changemap.rasters.image import ImageFiles
from changemap.rasters.reading.source import Source

BAND_SETS = {
    "all bands": LAND_BANDS,
    "blue to near infrared": LAND_BANDS[:4],
    "red, near and short-wave infrared": (Role.RED, Role.NIR, Role.SWIR_2),
    "red and near infrared": (Role.RED, Role.NIR),
    "near and short-wave infrared": (Role.NIR, Role.SWIR_2),
}
SCALINGS = UNSCALED, sensors.TEN_THOUSANDTHS, sensors.SENTINEL_2_OFFSET, sensors.FULL_16_BITS
LANDSAT = {ProcessingLevel.SURFACE: sensors.LANDSAT_LEVEL_2, ProcessingLevel.TOP_OF_ATMOSPHERE: sensors.LANDSAT_LEVEL_1}
OUTCOMES = "right", "right, warned", "wrong, warned", "wrong", "not read as reflectance"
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
_SIDE, _MOST_WINDOWS, _SUNLIGHT = 56, 9, 0.7


class ReflectanceWindow(NamedTuple):
    """One window's reflectance on two dates, by role."""

    source: str
    level: ProcessingLevel
    dates: list[dict[Role, Array]]


def grounds(folders: list[Path]) -> Iterator[ReflectanceWindow]:
    for place in sorted(place for folder in folders for place in folder.iterdir() if place.is_dir()):
        paths = [place] * 2 if any(place.glob("*MTL.txt")) else [place / "before.tif", place / "after.tif"]
        dates = [_reflectance(path) for path in paths if path.exists()]
        if not (dates and all(bands for bands, _, _ in dates)):
            continue
        level, valid = dates[0][2], dates[0][1] & dates[1][1]
        windows = [window.slices[1:] for window in tile_windows(valid.shape, _SIDE)]
        windows = [window for window in windows if valid[window].sum() > _SIDE**2 / 3]
        for window in windows[:: -(-len(windows) // _MOST_WINDOWS) or 1]:
            pixels = [{role: band[window][valid[window]] for role, band in bands.items()} for bands, _, _ in dates]
            yield ReflectanceWindow("Landsat" if paths[0] == place else place.name.split("-")[0], level, pixels)


def _reflectance(path: Path) -> tuple[dict[Role, Array], Array, ProcessingLevel]:
    """Only top-of-atmosphere images have a cirrus band."""
    with closing(ImageFiles.open(Source(str(path)))) as files:
        has_cirrus = any(band.role == Role.CIRRUS for band in files.bands)
        image = files.select_bands([band for band in files.bands if band.role in LAND_BANDS] or files.bands)
        image = replace(image, metadata=correct_sun_elevation(image.metadata))
        values, valid = image.read(Window.whole(image.grid.shape))
        roles = image.metadata.roles
    values = values if image.product else values / 10_000
    is_reflectance = {Role.RED, Role.NIR} <= set(roles) and values.max() > 0.1
    bands = {role: band for role, band in zip(roles, values) if role and is_reflectance}
    return bands, valid, ProcessingLevel.TOP_OF_ATMOSPHERE if has_cirrus else ProcessingLevel.SURFACE


def outcomes(ground: ReflectanceWindow, wanted: tuple[Role, ...]) -> Iterator[str]:
    """Both dates in each scaling, and then the later one in each other than ten-thousandths."""
    roles = [role for role in wanted if role in ground.dates[0]]
    blank = ImageMetadata(bands=tuple(Band(number, role=role) for number, role in enumerate(roles)))

    def alone(date: int, scaling: Scaling) -> ImageMetadata:
        values = np.array([ground.dates[date][role] for role in roles])
        values = values * _SUNLIGHT if scaling == sensors.LANDSAT_LEVEL_1 else values
        numbers = values if scaling == UNSCALED else ((values - scaling.offset) / scaling.gain).round().clip(1, 65535)
        return scaling_inference.infer_reflectance_scaling(blank, numbers, lambda: None, guess=True)

    scalings = *SCALINGS, LANDSAT[ground.level]
    records = [{scaling: alone(date, scaling) for scaling in scalings} for date in (0, 1)]
    mixed = [(sensors.TEN_THOUSANDTHS, other) for other in scalings if other != sensors.TEN_THOUSANDTHS]
    for truth in [*zip(scalings, scalings), *mixed]:
        pair, runner = scaling_inference.reconcile_pair_scalings((records[0][truth[0]], records[1][truth[1]])), Runner()
        for record in pair:
            log.log_metadata(record, "", True, runner)
        right = tuple(record.bands[0].physical_scaling for record in pair) == truth
        warned = any(warning.code == "ambiguous-scaling" for warning in runner.warnings)
        calibrated = all(record.calibrated for record in pair)
        yield ("right" if right else "wrong") + ", warned" * warned if calibrated else OUTCOMES[-1]


def tally(windows: list[ReflectanceWindow]) -> dict[str, Counter[str]]:
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    for ground, (name, roles) in itertools.product(windows, BAND_SETS.items()):
        found = list(outcomes(ground, roles))
        for group in "everything", name, f"source: {ground.source}":
            counts[group].update(found)
    return counts


def _row(name: str, counts: Counter[str]) -> list[str]:
    total = sum(counts.values())
    return [f"{name} ({total})", *(f"{counts[outcome] / total:.1%}" for outcome in OUTCOMES)]


def _moved(value: object, factor: float) -> object:
    if isinstance(value, dict):
        return {key: np.multiply(part, factor) for key, part in value.items()}
    return np.multiply(value, factor)  # type: ignore[call-overload]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+")
    parser.add_argument("--moved", action="store_true", help="also move each constant by a third")
    options = parser.parse_args()
    windows = list(grounds(options.folders))
    rows = [_row(name, counts) for name, counts in sorted(tally(windows).items())]
    if options.moved:
        for (module, name), factor in itertools.product(CONSTANTS, (2 / 3, 4 / 3)):
            value = getattr(module, name)
            setattr(module, name, _moved(value, factor))
            rows.append(_row(f"{name} times {factor:.2f}", tally(windows)["everything"]))
            setattr(module, name, value)
    print(markdown([f"Pairs, from {len(windows)} windows", *OUTCOMES], rows))


if __name__ == "__main__":
    main()
