"""From what the user gives to a list of images in order of date, with the same bands and a grid for them all."""

from __future__ import annotations

import datetime
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from statistics import median_low

from ...core.base.bands import LAND_BANDS, POLARISATIONS, Band, Role
from ...core.base.facts import Origin, guessed
from ...core.base.messages import ChangeMapError, tr
from ...core.base.runner import Runner
from ...core.base.scene import Window
from ...core.recognise.dates import Spelling, dates_in
from ...core.recognise.names import band_key
from ...core.recognise.roles import index_named
from ..grids.align import placed_like
from ..reading.grid import Grid
from ..reading.source import Source
from .finding import images_among
from .holders import Target
from .layers import images_of_layers, parted
from .offers import Offer, contents_of

_NEARLY_ALL = 0.9  # A band that so many images have is compared, and the other images are left out.
_USUAL_EXTENT = 1 / 3  # Of the dates. With fewer alike, each edge is the median of theirs.
_MOST_BANDS = 16
_MOST_NAMED = 3


def catalogue(sources: Sequence[Source], runner: Runner, masks: Sequence[Source] = ()) -> list[Offer]:
    """Every image, with its date. The run's own `masks` may lie among them."""
    if not sources:
        raise ChangeMapError(tr("No images are given. Choose the rasters of all dates, or the folder that holds them."))
    contents = list(runner.map(contents_of, images_among(sources, masks)))
    for spelling in {one.spelling.remark: one.spelling for one in contents if one.spelling}.values():
        _tell(spelling, runner)
    offers = _dated([one.image for one in contents if one.image], runner)
    offers, parts = parted(offers)
    offers += images_of_layers([*(layer for one in contents for layer in one.layers), *parts])
    return sorted(offers, key=date_of)


def date_of(offer: Offer) -> datetime.date:
    return offer.record.day


def some_of(offers: Sequence[Offer]) -> str:
    """Their names, for a message."""
    names = ", ".join(offer.record.label for offer in offers[:_MOST_NAMED])
    return names if len(offers) <= _MOST_NAMED else tr("{0} and {1} more").format(names, len(offers) - _MOST_NAMED)


def _tell(spelling: Spelling, runner: Runner) -> None:
    if spelling.remark:
        (runner.warn if spelling.is_doubtful else runner.note)(spelling.remark)


def _dated(offers: list[Offer], runner: Runner) -> list[Offer]:
    """A stated date comes first. Then each kind of hint is tried, unless it contradicts the dates that are known."""
    dates = [
        date_of(offer) if offer.record.date and offer.record.date.origin > Origin.GUESSED else None for offer in offers
    ]
    spellings = {
        kind: dates_in([offer.hints[kind] for offer in offers]) for kind in (offers[0].hints if offers else ())
    }
    if "saved" in spellings:
        text = tr(
            "Some dates come from the tag TIFFTAG_DATETIME, which may be the day of saving. Check them in the log."
        )
        spellings["saved"] = spellings["saved"]._replace(remark=text, is_doubtful=True)
    for kind, spelling in sorted(spellings.items(), key=lambda entry: not entry[1].has_days):
        found = list(filter(None, spelling.dates))
        agreeing = [known == date for known, date in zip(dates, spelling.dates) if known and date]
        is_sound = 2 * sum(agreeing) >= len(agreeing) and not (len(found) > 2 and len(set(found)) == 1)
        if (kind == "file" or is_sound) and any(date and not known for known, date in zip(dates, spelling.dates)):
            dates = [known or date for known, date in zip(dates, spelling.dates)]
            _tell(spelling, runner)
    if undated := [offer for offer, date in zip(offers, dates) if not date]:
        text = tr(
            "No date was found for {0}, in a name or in metadata. Put the date into the file's name, as 2020-01-31, or "
            "leave the file out. If its layers are dates, name each layer so."
        )
        raise ChangeMapError(text.format(some_of(undated)))
    return [
        offer if date == date_of(offer) else replace(offer, record=replace(offer.record, date=guessed(date)))
        for offer, date in zip(offers, dates)
    ]


def with_shared_bands(offers: Sequence[Offer], runner: Runner) -> list[Offer]:
    """Bands go together by their roles, else by their names, else by their order."""
    _refuse_radar_beside_optical(offers)
    named = [offer.record.bands for offer in offers if any(offer.record.roles)]
    lenders = {len(bands): bands for bands in reversed(named)}
    keyed = [_keyed(offer.record.bands, lenders.get(len(offer.record.bands), ())) for offer in offers]
    counts = Counter(key for bands in keyed for key in bands)
    shared = [key for key, count in counts.items() if count >= _NEARLY_ALL * len(offers)]
    if not shared:  # As where the bands are named after their dates
        keyed = [dict(enumerate(offer.record.bands)) for offer in offers]
        is_unknown = not named and len(set(map(len, keyed))) == 1
        shared = list(keyed[0]) if is_unknown else []
    chosen = bool(offers[0].source.bands)
    wanted = _worth_comparing(shared, chosen)
    lacking = [offer for offer, bands in zip(offers, keyed) if not (wanted and set(wanted) <= set(bands))]
    if len(lacking) == len(offers):
        other = next((offer for offer in offers if offer.record.roles != offers[0].record.roles), offers[-1])
        text = tr("{0} and {1} share no band. Give images of one kind, or choose the bands to compare (BANDS).")
        raise ChangeMapError(text.format(offers[0].record.label, other.record.label))
    if len(wanted) > _MOST_BANDS:
        text = tr("The images have {0} bands, and at most {1} can be compared. Choose some (BANDS).")
        raise ChangeMapError(text.format(len(wanted), _MOST_BANDS))
    if lacking:
        runner.warn(tr("Left out, for lack of a band that the other images have: {0}.").format(some_of(lacking)))
    usual = [key for key, count in counts.items() if 2 * count >= len(offers)]
    if len(_worth_comparing(usual, chosen)) > len(wanted) or len(offers[0].source.bands) > len(wanted):
        poorest = min(offers, key=lambda offer: len(offer.record.bands))
        text = tr(
            "Only {0} band(s) are compared, as the images do not all have the others. Leave out those like {1}, or "
            "check that any numbers in BANDS mean the same for each sensor."
        )
        runner.warn(text.format(len(wanted), poorest.record.label))
    kept = [
        replace(offer, record=replace(offer.record, bands=tuple(bands[key] for key in wanted)))
        for offer, bands in zip(offers, keyed)
        if set(wanted) <= set(bands)
    ]
    runner.note(tr("Bands read: {0}.").format(", ".join(band.label for band in kept[0].record.bands)))
    return kept


def _keyed(bands: Sequence[Band], lent: Sequence[Band]) -> dict[Hashable, Band]:
    """Bands of which nothing is known take the roles of an image with as many."""
    if lent and not any(band.role or band_key(band.name) for band in bands):
        bands = [replace(band, role=other.role, role_origin=Origin.GUESSED) for band, other in zip(bands, lent)]
    keyed: dict[Hashable, Band] = {}
    for place, band in enumerate(bands):
        lone_index = "ndvi" if band.role == Role.VEGETATION_INDEX else ""
        key: Hashable = index_named(band.name) or lone_index or band.role or band_key(band.name) or place
        keyed.setdefault(key, band)
    return keyed


def _worth_comparing(keys: list[Hashable], chosen: bool) -> list[Hashable]:
    """The others show air and heat more than ground, or are made of these."""
    usual: list[Hashable] = [role for role in (*LAND_BANDS, *POLARISATIONS) if role in keys]
    if chosen:
        return usual + [key for key in keys if key not in usual]
    return usual if len(usual) > 1 else keys


def _refuse_radar_beside_optical(offers: Sequence[Offer]) -> None:
    radar, optical = (
        [offer for offer in offers if set(offer.record.roles) & set(roles)] for roles in (POLARISATIONS, [Role.NIR])
    )
    if radar and optical and not any(set(offer.record.roles) & set(POLARISATIONS) for offer in optical):
        text = tr("Radar ({0}) and optical images ({1}) have no usual year in common. Run each kind on its own.")
        raise ChangeMapError(text.format(some_of(radar), some_of(optical)))


def usual_grid(offers: Sequence[Offer]) -> Target:
    """The pixels that most dates have, over the ground that most dates cover with all their files."""
    on_grid: dict[Grid, list[Offer]] = defaultdict(list)
    for offer in offers:
        on_grid[offer.layout.grid].append(offer)
    lattices: dict[Grid, dict[datetime.date, Window]] = {}
    for grid, members in sorted(on_grid.items(), key=lambda entry: -len(entry[1])):
        offsets = ((first, grid.offset_on(first)) for first in lattices if first.placed == grid.placed)
        first, offset = next(((first, offset) for first, offset in offsets if offset), (grid, (0, 0)))
        windows, window = lattices.setdefault(first, {}), Window.whole(grid.shape).moved(*offset)
        for date in map(date_of, members):
            windows[date] = windows.get(date, window).joined(window)
    first = max(lattices, key=lambda grid: (grid.placed, len(lattices[grid])))
    window, count = Counter(lattices[first].values()).most_common(1)[0]
    if count < _USUAL_EXTENT * len(lattices[first]):
        window = Window(*map(median_low, zip(*lattices[first].values())))
    return Target(on_grid[first][0].record.label, first.cropped(window))


def overlapping(offers: Sequence[Offer], target: Target, runner: Runner) -> list[Offer]:
    """Those that reach into the target. The log counts those on other pixels."""
    labels = {offer.layout.grid: offer.record.label for offer in offers}
    placed = {grid: placed_like(Target(label, grid), target) for grid, label in labels.items()}
    reaches = {grid: target.grid.overlap(own, 64).size > 0 for grid, own in placed.items()}
    if elsewhere := [offer for offer in offers if not reaches[offer.layout.grid]]:
        text = tr("Left out, as they do not overlap the other images: {0}. Check their place and CRS.")
        runner.warn(text.format(some_of(elsewhere)))
    kept = [offer for offer in offers if reaches[offer.layout.grid]]
    other_pixels = {grid for grid, own in placed.items() if target.grid.offset_on(own) is None}
    if resampled := [offer for offer in kept if offer.layout.grid in other_pixels]:
        runner.note(tr("Resampled onto that grid: {0}.").format(some_of(resampled)))
    return kept
