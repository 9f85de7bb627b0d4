"""Which bands are compared across all images of a series?

The grid that most dates of a series share, and the images that reach into it.
"""

from __future__ import annotations

import datetime
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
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

_NEARLY_ALL = 0.9  # A band that so many images have is compared, and the other images are left out.
_MOST_BANDS = 16


def select_shared_bands(offers: Sequence[Acquisition], runner: Runner) -> list[Acquisition]:
    """Bands go together by their roles, else by their names, else by their order."""
    _refuse_radar_beside_optical(offers)
    named = [offer.metadata.bands for offer in offers if any(offer.metadata.roles)]
    lenders = {len(bands): bands for bands in reversed(named)}
    keyed = [_keyed(offer.metadata.bands, lenders.get(len(offer.metadata.bands), ())) for offer in offers]
    counts = Counter(key for bands in keyed for key in bands)
    shared = [key for key, count in counts.items() if count >= _NEARLY_ALL * len(offers)]
    if not shared:  # As where the bands are named after their dates
        keyed = [dict(enumerate(offer.metadata.bands)) for offer in offers]
        is_unknown = not named and len(set(map(len, keyed))) == 1
        shared = list(keyed[0]) if is_unknown else []
    wanted = _worth_comparing(shared, are_chosen=bool(offers[0].source.bands))
    lacking = [offer for offer, bands in zip(offers, keyed) if not (wanted and set(wanted) <= set(bands))]
    if len(lacking) == len(offers):
        other = next((offer for offer in offers if offer.metadata.roles != offers[0].metadata.roles), offers[-1])
        text = tr("{0} and {1} share no band. Give images of one kind, or choose the bands to compare (BANDS).")
        raise ChangeMapError(text.format(offers[0].metadata.label, other.metadata.label), "no-shared-bands")
    if len(wanted) > _MOST_BANDS:
        text = tr("The images have {0} bands, and at most {1} can be compared. Choose some (BANDS).")
        raise ChangeMapError(text.format(len(wanted), _MOST_BANDS), "too-many-bands")
    if lacking:
        runner.warn(
            tr("Left out, for lack of a band that the other images have: {0}.").format(format_labels(lacking)),
            "images-lack-bands",
        )
    _warn_of_fewer_bands(offers, counts, len(wanted), runner)

    kept = [
        replace(offer, metadata=replace(offer.metadata, bands=tuple(bands[key] for key in wanted)))
        for offer, bands in zip(offers, keyed)
        if set(wanted) <= set(bands)
    ]
    runner.note(tr("Bands read: {0}.").format(", ".join(band.label for band in kept[0].metadata.bands)))
    return kept


def _warn_of_fewer_bands(
    offers: Sequence[Acquisition], counts: Counter[Hashable], compared: int, runner: Runner
) -> None:
    """Fewer than the user chose, or than half of the images have. `counts` are of the images with each band."""
    usual, chosen = [key for key, count in counts.items() if 2 * count >= len(offers)], offers[0].source.bands
    if max(len(_worth_comparing(usual, bool(chosen))), len(chosen)) > compared:
        poorest = min(offers, key=lambda offer: len(offer.metadata.bands))
        text = tr(
            "Only {0} band(s) are compared, as the images do not all have the others. Leave out those like {1}, or "
            "check that any numbers in BANDS mean the same for each sensor."
        )
        runner.warn(text.format(compared, poorest.metadata.label), "fewer-bands-compared")


def _keyed(bands: Sequence[Band], lent: Sequence[Band]) -> dict[Hashable, Band]:
    """Bands of which nothing is known take the roles of an image with as many."""
    if lent and not any(band.role or band_key(band.name) for band in bands):
        bands = [replace(band, role=other.role, role_origin=Origin.INFERRED) for band, other in zip(bands, lent)]
    keyed: dict[Hashable, Band] = {}
    for place, band in enumerate(bands):
        lone_index = "ndvi" if band.role == Role.VEGETATION_INDEX else ""
        key: Hashable = parse_index_name(band.name) or lone_index or band.role or band_key(band.name) or place
        keyed.setdefault(key, band)
    return keyed


def _worth_comparing(keys: list[Hashable], are_chosen: bool) -> list[Hashable]:
    """The others show air and heat more than ground, or are made of these."""
    usual: list[Hashable] = [role for role in (*LAND_BANDS, *POLARISATIONS) if role in keys]
    if are_chosen:
        return usual + [key for key in keys if key not in usual]
    return usual if len(usual) > 1 else keys


def _refuse_radar_beside_optical(offers: Sequence[Acquisition]) -> None:
    radar, optical = (
        [offer for offer in offers if set(offer.metadata.roles) & set(roles)] for roles in (POLARISATIONS, [Role.NIR])
    )
    if radar and optical and not any(set(offer.metadata.roles) & set(POLARISATIONS) for offer in optical):
        text = tr("Radar ({0}) and optical images ({1}) have no usual year in common. Run each kind on its own.")
        raise ChangeMapError(text.format(format_labels(radar), format_labels(optical)), "mixed-radar-and-optical")


_USUAL_EXTENT = 1 / 3  # Of the dates. With fewer alike, each edge is the median of theirs.


def find_common_grid(offers: Sequence[Acquisition]) -> WorkingGrid:
    """The pixels that most dates have, over the ground that most dates cover with all their files."""
    on_grid: dict[Grid, list[Acquisition]] = defaultdict(list)
    for offer in offers:
        on_grid[offer.layout.grid].append(offer)
    lattices: dict[Grid, dict[datetime.date, Window]] = {}
    for grid, members in sorted(on_grid.items(), key=lambda entry: -len(entry[1])):
        offsets = (
            (first, grid.pixel_offset_to(first))
            for first in lattices
            if first.is_georeferenced == grid.is_georeferenced
        )
        first, offset = next(((first, offset) for first, offset in offsets if offset), (grid, (0, 0)))
        windows, window = lattices.setdefault(first, {}), Window.whole(grid.shape).shifted(*offset)
        for date in (offer.date for offer in members):
            windows[date] = windows.get(date, window).union(window)
    first = max(lattices, key=lambda grid: (grid.is_georeferenced, len(lattices[grid])))
    window, count = Counter(lattices[first].values()).most_common(1)[0]
    if count < _USUAL_EXTENT * len(lattices[first]):
        window = Window(*map(median_low, zip(*lattices[first].values())))
    return WorkingGrid(on_grid[first][0].metadata.label, first.crop(window))


def select_overlapping(offers: Sequence[Acquisition], working: WorkingGrid, runner: Runner) -> list[Acquisition]:
    """Those that reach into the working grid. The log counts those on other pixels."""
    labels = {offer.layout.grid: offer.metadata.label for offer in offers}
    placed = {grid: resolve_grid(WorkingGrid(label, grid), working) for grid, label in labels.items()}
    reaches = {grid: working.grid.overlap_window(own, 64).size > 0 for grid, own in placed.items()}
    if elsewhere := [offer for offer in offers if not reaches[offer.layout.grid]]:
        text = tr("Left out, as they do not overlap the other images: {0}. Check their place and CRS.")
        runner.warn(text.format(format_labels(elsewhere)), "images-outside-grid")
    kept = [offer for offer in offers if reaches[offer.layout.grid]]
    other_pixels = {grid for grid, own in placed.items() if working.grid.pixel_offset_to(own) is None}
    if resampled := [offer for offer in kept if offer.layout.grid in other_pixels]:
        runner.note(tr("Resampled onto that grid: {0}.").format(format_labels(resampled)))
    return kept
