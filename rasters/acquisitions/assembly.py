"""Joins the granules of a date into acquisitions: files with different bands, tiles of one band, and masks."""

from __future__ import annotations

import posixpath
from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from itertools import combinations, product

from ...core.base.messages import ChangeMapError, tr
from ...core.base.runner import Runner
from ...core.base.validation import check_band_count
from ...core.base.windows import Window
from ...core.metadata.bands import POLARISATIONS, Band
from ...core.metadata.image_metadata import ImageMetadata
from ...core.metadata.layer_names import find_derived_bands, identify_band, is_understood
from ...core.metadata.names import (
    assign_roles,
    band_key,
    ensure_nir,
    identify_sensor,
    parse_processing_level,
    parse_role,
)
from ...core.metadata.origin import Origin, most_reliable
from ..products.folder import wavelength_key
from ..reading.source import Source
from .acquisition import Acquisition, BandTile
from .footprints import are_far_apart, find_footprints, find_partial_coverage, window_on
from .granules import Granule, Layer, name_context

Footprints = Mapping[Granule, Window]

_MAX_TILE_DAYS = 32  # Two cycles of Landsat. Tiles that are further apart in time get a warning.
# Of the smaller of two files. Beyond the first, they may be two dates of one area. Beyond the second, they are.
_MAX_TILE_OVERLAP = 0.5
_MAX_OVERLAP_OF_DAYS = 0.9
_MIN_IMAGE_BANDS = 3  # So many unnamed bands in one file are an image.


def assemble_date(granules: Sequence[Granule]) -> list[Acquisition]:
    """Return the acquisitions of one date of a series. Another sensor or orbit, or a second copy, starts another."""
    footprints = _find_footprints(granules)
    images, masks, unknown = _classify(granules, footprints)
    groups: list[list[Granule]] = []
    covered: list[set[object]] = []  # For each group, its bands with the footprints that they cover
    for granule in images:
        parts: set[object] = {(key, footprints[granule]) for key in granule.keys.values()}
        for group, taken in zip(groups, covered):
            first = group[0]
            if taken.isdisjoint(parts) and _are_compatible(first, granule) and not _are_two_orbits(first, granule):
                group.append(granule)
                taken |= parts
                break
        else:
            groups.append([granule])
            covered.append(parts)
    return [_assemble(group, masks, unknown, footprints, group[0].source) for group in groups]


def assemble_image(granules: Sequence[Granule], source: Source, runner: Runner) -> Acquisition:
    """Return all that a source holds as one acquisition, such as one date of a pair. Its tiles may be of other days."""
    footprints = _find_footprints(granules)
    images, masks, unknown = _classify(granules, footprints)
    has_overlapping_days = False
    for one, other in combinations(images, 2):
        _check_one_image(one, other, footprints, source)
        overlap = _measure_overlap(footprints[one], footprints[other])
        has_overlapping_days |= one.date != other.date and _share_bands(one, other) and overlap > _MAX_TILE_OVERLAP
    windows = {footprints[granule] for granule in images}
    if are_far_apart(windows, reduce(Window.union, windows)):
        text = tr("The files in {0} lie far apart. Put each area in a folder of its own, and check each file's CRS.")
        raise ChangeMapError(text.format(source.label), "tiles-far-apart")
    dates = sorted(granule.date for granule in images if granule.date)
    if has_overlapping_days or (dates and (dates[-1] - dates[0]).days > _MAX_TILE_DAYS):
        text = tr("The tiles of {0} range from {1} to {2}. Check that all lie on the same side of the change.")
        runner.warn(text.format(source.label, dates[0], dates[-1]), "tile-dates-differ")
    acquisition = _assemble(images, masks, unknown, footprints, source)
    return replace(acquisition, metadata=replace(acquisition.metadata, label=source.label))


def _find_footprints(granules: Sequence[Granule]) -> Footprints:
    if len(granules) == 1:  # A product's files are slow to open.
        return {granules[0]: Window(0, 0, 1, 1)}
    return dict(zip(granules, find_footprints(tuple(granule.first_layer.grid for granule in granules))))


def _classify(granules: Sequence[Granule], footprints: Footprints) -> tuple[list[Granule], list[Granule], list[Layer]]:
    """Return the granules with imagery, those with only auxiliary layers, and the layers of unknown files.

    Of two files that cover the same area and that no name tells apart, one with fewer bands or a narrower data type is
    not a copy of the other, and so is unknown.
    """
    alike = defaultdict(list)
    for granule in granules:
        if granule.keys and not granule.has_roles:
            names = frozenset(name for name, _ in granule.keys.values())
            alike[footprints[granule], _named_sensor(granule), names].append(granule)

    def size(granule: Granule) -> tuple[int, int]:
        return len(granule.keys), granule.first_layer.open().dtype.itemsize

    unknown = []
    for group in alike.values():
        if len(group) > 1:
            largest = max(map(size, group))
            unknown += [granule for granule in group if size(granule) < largest]
    images = [granule for granule in granules if granule.keys and granule not in unknown]
    masks = [granule for granule in granules if not granule.keys]
    return images, masks, [granule.first_layer for granule in unknown]


def _named_sensor(granule: Granule) -> Hashable:
    sensor = granule.metadata.sensor
    return sensor.value if sensor and sensor.origin > Origin.INFERRED else None


def _share_bands(one: Granule, other: Granule) -> bool:
    return not set(one.keys.values()).isdisjoint(other.keys.values())


def _measure_overlap(one: Window, other: Window) -> float:
    """Return the fraction of the smaller window that the other covers."""
    return one.intersection(other).size / max(min(one.size, other.size), 1)


def _are_compatible(one: Granule, other: Granule) -> bool:
    """Return whether two granules may be of one image: of one sensor and level, and with a band stored alike."""
    levels = (granule.metadata.level and granule.metadata.level.value for granule in (one, other))
    if any(len(set(values) - {None}) > 1 for values in (levels, map(_named_sensor, (one, other)))):
        return False
    if not _share_bands(one, other):
        return True
    return (one.first_layer.open().dtype.kind == "f") == (other.first_layer.open().dtype.kind == "f")


def _are_two_orbits(one: Granule, other: Granule) -> bool:
    """Return whether two granules show different radar orbits. Tiles of those must not be mosaicked."""
    is_radar = any(parse_role(layer.band.name) in POLARISATIONS for layer in one.keys)
    return is_radar and one.geometry.differs_from(other.geometry)


def _check_one_image(one: Granule, other: Granule, footprints: Footprints, source: Source) -> None:
    """Raise unless two granules are bands or tiles of one image."""
    labels = source.label, one.metadata.label, other.metadata.label
    if not _are_compatible(one, other):
        text = tr(
            "{0} contains images of different sensors, processing levels or data types, such as {1} and {2}. Choose "
            "one of those files, or put each kind in a folder of its own."
        )
        raise ChangeMapError(text.format(*labels), "mixed-tiles")
    first, second = footprints[one], footprints[other]
    overlap = _measure_overlap(first, second)
    share_bands = _share_bands(one, other)
    if not (one.date and other.date):
        is_second_image = share_bands and overlap > _MAX_TILE_OVERLAP
    elif one.date != other.date:
        is_second_image = overlap > _MAX_OVERLAP_OF_DAYS
    else:  # Two frames of one overpass may have been exported to the same extent.
        is_second_image = share_bands and first == second and not (one.has_roles or is_understood(one.first_layer.band))
    if is_second_image:
        text = tr(
            "{0} contains several images of one area, such as {1} and {2}. Choose one of those files, or put each "
            "date in a folder of its own. If they are bands or masks, say which (LAYER_ROLES)."
        )
        raise ChangeMapError(text.format(*labels), "several-acquisitions")


def _assemble(
    images: Sequence[Granule], masks: Sequence[Granule], unknown: list[Layer], footprints: Footprints, source: Source
) -> Acquisition:
    """Make one acquisition. Its bands keep the numbers that they have in the granule with the most."""
    main = max(images, key=lambda granule: len(granule.keys))
    label = main.metadata.label
    tiles = _gather_tiles(main, images, masks, footprints)
    check_band_count(len(source.bands or main.keys), label)  # Matching too many would take long.
    metadata, bands = _identify_bands(main, tiles, images)
    if len(main.keys) == 1 and not main.has_roles:  # With a file for each band, they are numbered by wavelength.
        bands = sorted(bands, key=wavelength_key)
        tiles = {number: tiles[band.number] for number, band in enumerate(bands, 1)}
        bands = [replace(band, number=number) for number, band in enumerate(bands, 1)]

    derived = find_derived_bands(bands)
    unidentified = _find_unidentified([band for band in bands if not band.auxiliary and band not in derived], tiles)
    left_out = {*derived, *unidentified}
    compared = [band for band in bands if not band.auxiliary and band not in left_out]
    areas = {band: {footprints[tile.granule] for tile in tiles[band.number]} for band in compared}
    partial = find_partial_coverage(areas)
    if compared and len(partial) == len(compared):
        text = tr("The tiles of {0} have no band in common. Name their bands alike, or leave some out.")
        raise ChangeMapError(text.format(label), "mixed-tiles")
    bands = [band for band in bands if band not in partial]
    bands = [replace(band, role=None, auxiliary=True) if band in left_out else band for band in bands]
    unknown = [*unknown, *(tiles[band.number][0].layer for band in unidentified)]
    partial_names = [tr("{0} of {1}").format(band.name_or_number, label) for band in partial]
    return Acquisition(source, metadata, bands, tiles, unknown, partial_names)


def _gather_tiles(
    main: Granule, images: Sequence[Granule], masks: Sequence[Granule], footprints: Footprints
) -> dict[int, list[BandTile]]:
    """Return the tiles of each band, with their masks, by the band's number. Those of `main` come first."""
    separate_masks = _match_masks(images, masks, footprints)
    tiles_by_key: dict[Hashable, list[BandTile]] = defaultdict(list)
    for granule in [main, *(granule for granule in (*images, *masks) if granule is not main)]:
        auxiliary = (*(layer for layer in granule.layers if layer.is_auxiliary), *separate_masks.get(granule, ()))
        for layer in granule.layers:
            key = granule.keys.get(layer) or identify_band(layer.band.name) or layer
            tiles_by_key[key].append(BandTile(layer, granule, auxiliary))

    # The bands of further files are numbered on from the last that the main one has or lists.
    last = max([layer.band.number for layer in main.layers] + [entry.band.number for entry in main.missing])
    tiles = {}
    for index, band_tiles in enumerate(tiles_by_key.values(), last + 1):
        tiles[band_tiles[0].layer.band.number if band_tiles[0].granule is main else index] = band_tiles
    return tiles


def _identify_bands(
    main: Granule, tiles: Mapping[int, Sequence[BandTile]], images: Sequence[Granule]
) -> tuple[ImageMetadata, list[Band]]:
    """Return an image's metadata and its bands with their roles, which may only follow from all its files' names."""
    bands = [replace(first.layer.band, number=number) for number, (first, *_) in tiles.items()]
    metadata = replace(main.metadata, date=most_reliable(*(granule.metadata.date for granule in (main, *images))))
    if not main.has_roles:
        names = [band.name for band in bands]
        contexts = [name_context(main.source, main.first_layer)]
        if len(images) > 1:
            contexts += main.source.path_parts[-2:-1]
        sensor = most_reliable(*(identify_sensor(names, context) for context in contexts))
        metadata = replace(metadata, sensor=sensor, level=parse_processing_level(" ".join([contexts[0], *names])))
    others = assign_roles([band for band in bands if not tiles[band.number][0].granule.has_roles], metadata.sensor)
    by_number = {band.number: band for band in (*bands, *others)}
    return metadata, ensure_nir(list(by_number.values()))


def _find_unidentified(bands: Sequence[Band], tiles: Mapping[int, Sequence[BandTile]]) -> list[Band]:
    """Return the bands that could be anything, beside identified ones or beside a larger file of unnamed bands.

    An unnamed band in a file of identified ones is not among them: it is often the near infrared after three colours.
    """
    granules = {band: tiles[band.number][0].granule for band in bands}
    identified = {band for band in bands if granules[band].has_roles or is_understood(band)}
    named_roles = {band.role for band in identified}
    identified |= {band for band in bands if identified and band.role and band.role not in named_roles}  # By colour
    unnamed = Counter(granules[band] for band in bands if band not in identified and not band_key(band.name))
    images = {granules[band] for band in identified}
    if unnamed and max(unnamed.values()) >= max(len(identified) + 1, _MIN_IMAGE_BANDS):
        images = {max(unnamed, key=unnamed.__getitem__)}
    return [
        band
        for band, granule in granules.items()
        if images and (granule not in images or (band not in identified and band_key(band.name)))
    ]


def _match_masks(
    images: Sequence[Granule], masks: Sequence[Granule], footprints: Footprints
) -> dict[Granule, list[Layer]]:
    """Return the separate masks of each image: those of its date that overlap it.

    If it has masks of its own area, it takes the one of each kind with the most similar name, and none of another tile.
    """
    kinds = defaultdict(list)
    for mask in masks:
        for layer in mask.layers:
            kinds[identify_band(layer.band.name)].append((mask, layer))
    areas = {footprints[image] for image in images}
    masked_areas = {footprints[mask] for mask in masks}
    matched: dict[Granule, list[Layer]] = defaultdict(list)
    for image, entries in product(images, kinds.values()):
        area = footprints[image]
        grid = image.first_layer.grid
        candidates = {
            layer: mask
            for mask, layer in entries
            if window_on(grid, layer.grid).clipped(grid.shape).size and len({mask.date, image.date} - {None}) < 2
        }
        stem = image.first_layer.file.source.stem
        own = {
            layer: len(posixpath.commonprefix([stem, mask.source.stem]))
            for layer, mask in candidates.items()
            if footprints[mask] == area
        }
        matched[image] += [max(own, key=own.__getitem__)] if own else []
        others = areas if area in masked_areas else ()
        matched[image] += [layer for layer, mask in candidates.items() if footprints[mask] not in others]
    return matched
