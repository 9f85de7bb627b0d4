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

from changemap.core.base import sensors
from changemap.core.base.bands import LAND_BANDS, Band, Level, Role
from changemap.core.base.record import ImageRecord
from changemap.core.base.runner import Runner
from changemap.core.base.scaling import UNSCALED, Scaling
from changemap.core.base.scene import Array, Window, tiling
from changemap.core.recognise import account, agreement, physics, reflectance
from changemap.core.recognise.sun import under_the_sun
from changemap.rasters.images.image import ImageFiles
from changemap.rasters.reading.source import Source

BAND_SETS = {
    "all bands": LAND_BANDS,
    "blue to near infrared": LAND_BANDS[:4],
    "red, near and short-wave infrared": (Role.RED, Role.NIR, Role.SWIR_2),
    "red and near infrared": (Role.RED, Role.NIR),
    "near and short-wave infrared": (Role.NIR, Role.SWIR_2),
}
SCALINGS = UNSCALED, sensors.TEN_THOUSANDTHS, sensors.SENTINEL_2_OFFSET, sensors.FULL_16_BITS
LANDSAT = {Level.SURFACE: sensors.LANDSAT_LEVEL_2, Level.TOP_OF_ATMOSPHERE: sensors.LANDSAT_LEVEL_1}
OUTCOMES = "right", "right, warned", "wrong, warned", "wrong", "not read as reflectance"
CONSTANTS = (
    (physics, "AIR_IN_BLUE"),
    (physics, "LOWEST"),
    (physics, "LOWEST_SPREAD"),
    (physics, "HIGHEST"),
    (physics, "HIGHEST_SPREAD"),
    (physics, "BLACKS"),
    (physics, "VEIL"),
    (physics, "VEIL_SPREADS"),
    (physics, "BRIGHT"),
    (physics, "BRIGHT_SPREAD"),
    (physics, "DENSE"),
    (physics, "BARE_FACTOR"),
    (physics, "ODD_GROUND"),
    (reflectance, "UNUSUAL"),
    (reflectance, "MOST_MISFIT"),
    (agreement, "OTHER_SCALING"),
    (agreement, "SHIFT_SPREAD"),
    (agreement, "MOST_SHIFT"),
    (account, "DOUBTFUL"),
    (account, "DOUBTFUL_IN_INFRARED"),
)
_SIDE, _MOST_WINDOWS, _SUNLIGHT = 56, 9, 0.7


class Ground(NamedTuple):
    """One window's reflectance on two dates, by role."""

    source: str
    level: Level
    dates: list[dict[Role, Array]]


def grounds(folders: list[Path]) -> Iterator[Ground]:
    for place in sorted(place for folder in folders for place in folder.iterdir() if place.is_dir()):
        paths = [place] * 2 if any(place.glob("*MTL.txt")) else [place / "before.tif", place / "after.tif"]
        dates = [_reflectance(path) for path in paths if path.exists()]
        if not (dates and all(bands for bands, _, _ in dates)):
            continue
        level, valid = dates[0][2], dates[0][1] & dates[1][1]
        windows = [window.slices[1:] for window in tiling(valid.shape, _SIDE)]
        windows = [window for window in windows if valid[window].sum() > _SIDE**2 / 3]
        for window in windows[:: -(-len(windows) // _MOST_WINDOWS) or 1]:
            pixels = [{role: band[window][valid[window]] for role, band in bands.items()} for bands, _, _ in dates]
            yield Ground("Landsat" if paths[0] == place else place.name.split("-")[0], level, pixels)


def _reflectance(path: Path) -> tuple[dict[Role, Array], Array, Level]:
    """Only top-of-atmosphere images have a cirrus band."""
    with closing(ImageFiles.open(Source(str(path)))) as files:
        has_cirrus = any(band.role == Role.CIRRUS for band in files.bands)
        image = files.select([band for band in files.bands if band.role in LAND_BANDS] or files.bands)
        image = replace(image, record=under_the_sun(image.record))
        values, valid = image.read(Window.whole(image.grid.shape))
        roles = image.record.roles
    values = values if image.product else values / 10_000
    is_reflectance = {Role.RED, Role.NIR} <= set(roles) and values.max() > 0.1
    bands = {role: band for role, band in zip(roles, values) if role and is_reflectance}
    return bands, valid, Level.TOP_OF_ATMOSPHERE if has_cirrus else Level.SURFACE


def outcomes(ground: Ground, wanted: tuple[Role, ...]) -> Iterator[str]:
    """Both dates in each scaling, and then the later one in each other than ten-thousandths."""
    roles = [role for role in wanted if role in ground.dates[0]]
    blank = ImageRecord(bands=tuple(Band(number, role=role) for number, role in enumerate(roles)))

    def alone(date: int, scaling: Scaling) -> ImageRecord:
        values = np.array([ground.dates[date][role] for role in roles])
        values = values * _SUNLIGHT if scaling == sensors.LANDSAT_LEVEL_1 else values
        numbers = values if scaling == UNSCALED else ((values - scaling.offset) / scaling.gain).round().clip(1, 65535)
        return reflectance.with_reflectance_scaling(blank, numbers, lambda: None, guess=True)

    scalings = *SCALINGS, LANDSAT[ground.level]
    records = [{scaling: alone(date, scaling) for scaling in scalings} for date in (0, 1)]
    mixed = [(sensors.TEN_THOUSANDTHS, other) for other in scalings if other != sensors.TEN_THOUSANDTHS]
    for truth in [*zip(scalings, scalings), *mixed]:
        pair, runner = agreement.with_agreeing_readings((records[0][truth[0]], records[1][truth[1]])), Runner()
        for record in pair:
            account.log_record(record, "", True, runner)
        right = tuple(record.bands[0].physical for record in pair) == truth
        warned = any(warning.code == "ambiguous-scaling" for warning in runner.warnings)
        calibrated = all(record.calibrated for record in pair)
        yield ("right" if right else "wrong") + ", warned" * warned if calibrated else OUTCOMES[-1]


def tally(windows: list[Ground]) -> dict[str, Counter[str]]:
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
