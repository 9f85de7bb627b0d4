"""Chooses the bands and the grid that the images of a series have in common, and drops images that do not fit them."""

from __future__ import annotations

import datetime
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from statistics import median_low

from ...core.base.messages import ChangeMapError, tr
from ...core.base.runner import Runner
from ...core.base.windows import Window
from ...core.metadata.bands import LAND_BANDS, POLARISATIONS, Band, Role
from ...core.metadata.names import band_key, parse_index_name
from ...core.metadata.origin import Origin
from ..alignment import resolve_grid
from ..reading.grid import Grid
from .acquisitions import Acquisition
from .discover import format_labels
from .readers import WorkingGrid

_MIN_BAND_FRACTION = 0.9  # Of the images. A band that so many have is compared, and the other images are left out.
_MAX_BANDS = 16
_MIN_EXTENT_FRACTION = 1 / 3  # Of the dates. If fewer have the same extent, each edge is the median of all dates'.


def select_shared_bands(acquisitions: Sequence[Acquisition], runner: Runner) -> list[Acquisition]:
    """Reduce each acquisition to the bands that nearly all have, in one order, and drop those that lack any of them.

    Bands are matched by their roles, else by their names, else by their positions.
    """
    _check_radar_or_optical(acquisitions)
    band_lists = [acquisition.metadata.bands for acquisition in acquisitions]
    with_roles = [bands for bands in band_lists if any(band.role for band in bands)]
    templates = {len(bands): bands for bands in reversed(with_roles)}  # The first with each number of bands
    keyed = [_key_bands(bands, templates.get(len(bands), ())) for bands in band_lists]
    counts = Counter(key for bands in keyed for key in bands)
    shared = [key for key, count in counts.items() if count >= _MIN_BAND_FRACTION * len(acquisitions)]
    if not shared and not with_roles and len(set(map(len, band_lists))) == 1:
        # The names say nothing, as where bands are named after their dates.
        keyed = [dict(enumerate(bands)) for bands in band_lists]
        shared = list(keyed[0])
    compared = _prefer_surface_bands(shared, is_user_choice=bool(acquisitions[0].source.bands))

    kept = []
    lacking = []
    for acquisition, bands in zip(acquisitions, keyed):
        if compared and set(compared) <= set(bands):
            metadata = replace(acquisition.metadata, bands=tuple(bands[key] for key in compared))
            kept.append(replace(acquisition, metadata=metadata))
        else:
            lacking.append(acquisition)
    if not kept:
        raise _no_shared_bands_error(acquisitions)
    if len(compared) > _MAX_BANDS:
        text = tr("The images have {0} bands, and at most {1} can be compared. Choose some (BANDS).")
        raise ChangeMapError(text.format(len(compared), _MAX_BANDS), "too-many-bands")
    if lacking:
        text = tr("These images are left out, because they lack a band that the others have: {0}.")
        runner.warn(text.format(format_labels(lacking)), "images-lack-bands")
    _warn_of_fewer_bands(acquisitions, counts, len(compared), runner)
    runner.note(tr("Bands read: {0}").format(", ".join(band.label for band in kept[0].metadata.bands)))
    return kept


def find_common_grid(acquisitions: Sequence[Acquisition]) -> WorkingGrid:
    """Return the pixel lattice that most dates lie on, cropped to their typical extent.

    A date's extent is the bounding box of all its files on that lattice. Georeferenced lattices are preferred.
    """
    by_grid: dict[Grid, list[Acquisition]] = defaultdict(list)
    for acquisition in acquisitions:
        by_grid[acquisition.layout.grid].append(acquisition)
    # Grids that differ by whole pixels are one lattice, for which the most frequent of them stands.
    extents_by_lattice: dict[Grid, dict[datetime.date, Window]] = {}
    for grid, members in sorted(by_grid.items(), key=lambda entry: -len(entry[1])):
        lattice, offset = _find_lattice(grid, extents_by_lattice)
        window = Window.whole(grid.shape).shifted(*offset)
        extents = extents_by_lattice.setdefault(lattice, {})
        for acquisition in members:
            extents[acquisition.date] = extents.get(acquisition.date, window).union(window)

    lattice = max(extents_by_lattice, key=lambda grid: (grid.is_georeferenced, len(extents_by_lattice[grid])))
    windows = extents_by_lattice[lattice].values()
    extent, count = Counter(windows).most_common(1)[0]
    if count < _MIN_EXTENT_FRACTION * len(windows):
        extent = Window(*map(median_low, zip(*windows)))
    return WorkingGrid(by_grid[lattice][0].metadata.label, lattice.crop(extent))


def select_overlapping(acquisitions: Sequence[Acquisition], working: WorkingGrid, runner: Runner) -> list[Acquisition]:
    """Return the acquisitions that overlap the working grid. Warn of the others, and log those that are resampled."""
    labels = {acquisition.layout.grid: acquisition.metadata.label for acquisition in acquisitions}
    resolved = {grid: resolve_grid(WorkingGrid(label, grid), working) for grid, label in labels.items()}
    overlapping = {grid for grid in resolved if working.grid.overlap_window(resolved[grid], 64).size > 0}
    if outside := [acquisition for acquisition in acquisitions if acquisition.layout.grid not in overlapping]:
        text = tr("These images are left out, because they do not overlap the others: {0}. Check their extent and CRS.")
        runner.warn(text.format(format_labels(outside)), "images-outside-grid")
    kept = [acquisition for acquisition in acquisitions if acquisition.layout.grid in overlapping]
    unaligned = {grid for grid in resolved if working.grid.pixel_offset_to(resolved[grid]) is None}
    if resampled := [acquisition for acquisition in kept if acquisition.layout.grid in unaligned]:
        runner.note(tr("Resampled to the common grid: {0}").format(format_labels(resampled)))
    return kept


def _check_radar_or_optical(acquisitions: Sequence[Acquisition]) -> None:
    """Raise if some images are radar and others optical. Images that hold both types of band are accepted."""

    def has_polarisation(acquisition: Acquisition) -> bool:
        return any(role in POLARISATIONS for role in acquisition.metadata.roles)

    radar = list(filter(has_polarisation, acquisitions))
    optical = [acquisition for acquisition in acquisitions if Role.NIR in acquisition.metadata.roles]
    if radar and optical and not any(map(has_polarisation, optical)):
        text = tr("Radar ({0}) and optical images ({1}) cannot be mixed in a time series. Run each type separately.")
        raise ChangeMapError(text.format(format_labels(radar), format_labels(optical)), "mixed-radar-and-optical")


def _key_bands(bands: Sequence[Band], template: Sequence[Band]) -> dict[Hashable, Band]:
    """Return an image's bands by the keys that match them between images.

    If none has a role or a meaningful name, they inherit the roles of the `template`, which has as many bands.
    """
    if template and not any(band.role or band_key(band.name) for band in bands):
        bands = [replace(band, role=other.role, role_origin=Origin.INFERRED) for band, other in zip(bands, template)]
    keyed: dict[Hashable, Band] = {}
    for position, band in enumerate(bands):
        default_index = "ndvi" if band.role == Role.VEGETATION_INDEX else ""
        key: Hashable = parse_index_name(band.name) or default_index or band.role or band_key(band.name) or position
        keyed.setdefault(key, band)
    return keyed


def _prefer_surface_bands(keys: list[Hashable], is_user_choice: bool) -> list[Hashable]:
    """Keep only the land bands and polarisations, if there are several. Of a user's choice, only put them first.

    The other bands mostly show the atmosphere or temperature, or are derived from these.
    """
    surface: list[Hashable] = [role for role in (*LAND_BANDS, *POLARISATIONS) if role in keys]
    if is_user_choice:
        return surface + [key for key in keys if key not in surface]
    return surface if len(surface) > 1 else keys


def _no_shared_bands_error(acquisitions: Sequence[Acquisition]) -> ChangeMapError:
    """Return an error that names the first image, and one whose bands differ from its."""
    images = [acquisition.metadata for acquisition in acquisitions]
    other = next((image for image in images if image.roles != images[0].roles), images[-1])
    text = tr("{0} and {1} have no band in common. Give images of one type, or choose the bands to compare (BANDS).")
    return ChangeMapError(text.format(images[0].label, other.label), "no-shared-bands")


def _warn_of_fewer_bands(
    acquisitions: Sequence[Acquisition], image_counts: Counter[Hashable], compared: int, runner: Runner
) -> None:
    """Warn if fewer bands are compared than the user chose, or than half of the images would allow."""
    chosen = acquisitions[0].source.bands
    frequent = [key for key, count in image_counts.items() if 2 * count >= len(acquisitions)]
    if compared < max(len(_prefer_surface_bands(frequent, bool(chosen))), len(chosen)):
        fewest = min(acquisitions, key=lambda acquisition: len(acquisition.metadata.bands))
        text = tr(
            "Only {0} band(s) are compared, because not all images have the others. Leave out images like {1}, or "
            "check that any numbers in BANDS mean the same bands for each sensor."
        )
        runner.warn(text.format(compared, fewest.metadata.label), "fewer-bands-compared")


def _find_lattice(grid: Grid, lattices: Iterable[Grid]) -> tuple[Grid, tuple[int, int]]:
    """Return the first lattice that a grid lies on, or else the grid itself, with its (rows, columns) offset on it."""
    for lattice in lattices:
        if lattice.is_georeferenced == grid.is_georeferenced:
            offset = grid.pixel_offset_to(lattice)
            if offset is not None:
                return lattice, offset
    return grid, (0, 0)
