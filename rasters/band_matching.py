"""Matches the bands of any number of acquisitions with those of a reference: by role, name, number or order.

The reference is the earlier image of a pair, or the most typical image of a series.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import cycle, islice
from typing import Optional

from ..core.base.messages import ChangeMapError, tr
from ..core.base.runner import Runner
from ..core.metadata.bands import POLARISATIONS, Band, Role
from ..core.metadata.layer_names import parse_index
from ..core.metadata.names import assign_single_band_role, band_key, has_narrow_nir, parse_band_code, prefer_narrow_nir
from ..core.metadata.origin import Origin
from ..core.metadata.requirements import Requirements
from .acquisitions.acquisition import Acquisition, format_labels

Matches = Sequence[Optional[Band]]  # For each band of the reference, an acquisition's own

_MIN_BAND_FRACTION = 0.9  # Of the images. A band that so many have is compared, and the other images are left out.


def match_bands(
    acquisitions: Sequence[Acquisition], roles: Mapping[Role, int], requirements: Requirements, runner: Runner
) -> list[Acquisition]:
    """Select the bands that nearly all acquisitions have, in one order, and leave out those that lack any of them.

    `roles` are the first one's band numbers that the user has set. If a pair's bands cannot be matched and the method
    accepts multimodal pairs, each image keeps its own bands, and its metadata has `paired=False`.
    """
    is_pair = len(acquisitions) == 2
    is_in_user_order = is_pair and bool(acquisitions[1].source.bands)
    if not (is_in_user_order or Role.NIR in roles):
        acquisitions = _match_nir(acquisitions)
    reference = acquisitions[0] if len(acquisitions) <= 2 else _choose_reference(acquisitions)
    wanted = _apply_user_roles(reference, roles)
    if is_in_user_order:
        rows = _match_in_user_order(wanted, acquisitions[1].requested_bands, requirements)
    else:
        rows = _match_all(acquisitions, reference, wanted, requirements.accepts_multimodal or not is_pair, runner)

    # A row holds one acquisition's bands, and a column one band of all acquisitions.
    columns = [column for column in zip(*rows) if sum(map(bool, column)) >= _MIN_BAND_FRACTION * len(rows)]
    if not columns and is_pair and requirements.accepts_multimodal:
        return _select_unmatched(acquisitions, [wanted, acquisitions[1].requested_bands], runner)
    if not columns:
        raise _no_shared_bands_error(acquisitions, reference, wanted)
    columns = [_share_role(column) for column in columns]
    chosen = requirements.choose_bands([next(filter(None, column)).role for column in columns])
    columns = columns if chosen is None else [columns[index] for index in chosen]

    def select(entry: tuple[Acquisition, Matches]) -> Acquisition:
        acquisition, bands = entry
        present = list(filter(None, bands))
        return acquisition.select_bands(assign_single_band_role(present, requirements.single_band_role))

    entries = list(zip(acquisitions, zip(*columns)))
    if lacking := [acquisition for acquisition, bands in entries if not all(bands)]:
        text = tr("These images are left out, because they lack a band that the others have: {0}.")
        runner.warn(text.format(format_labels(lacking)), "images-lack-bands")
    if len(acquisitions) > 2:
        _warn_of_fewer_bands(acquisitions, rows, len(columns), requirements, runner)
    return list(runner.map(select, [(acquisition, bands) for acquisition, bands in entries if all(bands)]))


def match_known_bands(acquisition: Acquisition, wanted: Sequence[Band]) -> Acquisition:
    """Select the bands of a later image of a series that match those of its baseline, and raise if it lacks one."""
    if has_narrow_nir(wanted):
        acquisition = replace(acquisition, bands=prefer_narrow_nir(acquisition.bands))
    requested = acquisition.requested_bands
    candidates = requested if acquisition.source.bands else list(dict.fromkeys(requested + acquisition.bands))
    selected = []
    for band in wanted:
        by_number = next((other for other in requested if other.number == band.number), None)
        # A band that either side has not named is matched by its position.
        is_unnamed = by_number and not (band_key(by_number.name) and band_key(band.name))
        fallback = by_number if is_unnamed or len(requested) == len(wanted) == 1 else None
        match = _find_match(band, candidates) or fallback
        if not match or match in selected or _are_different_bands(band, match):
            text = tr("{0} has no band like {1}, which the baseline has. Give all of its bands, or leave it out.")
            raise ChangeMapError(text.format(acquisition.label, band.label), "image-lacks-band")
        selected.append(match)
    return acquisition.select_bands(
        [replace(own, role=band.role, role_origin=band.role_origin) for own, band in zip(selected, wanted)]
    )


def _match_nir(acquisitions: Sequence[Acquisition]) -> list[Acquisition]:
    """Use Sentinel-2's narrow near infrared, B8A, beside Landsat 8 and 9, MODIS and PlanetScope, which have it too."""
    if not any(has_narrow_nir(acquisition.requested_bands) for acquisition in acquisitions):
        return list(acquisitions)
    return [
        image if image.source.bands else replace(image, bands=prefer_narrow_nir(image.bands)) for image in acquisitions
    ]


def _choose_reference(acquisitions: Sequence[Acquisition]) -> Acquisition:
    """Return the first image of a series with the most frequent roles, after checking that all are of one type."""
    roles = [tuple(band.role for band in acquisition.requested_bands) for acquisition in acquisitions]
    radar = [image for image, own in zip(acquisitions, roles) if set(own) & set(POLARISATIONS) and Role.NIR not in own]
    optical = [
        image for image, own in zip(acquisitions, roles) if Role.NIR in own and not set(own) & set(POLARISATIONS)
    ]
    if radar and optical:
        text = tr("Radar ({0}) and optical images ({1}) cannot be mixed in a time series. Run each type separately.")
        raise ChangeMapError(text.format(format_labels(radar), format_labels(optical)), "mixed-radar-and-optical")
    band_counts = Counter(map(len, roles))
    counts = Counter(roles)
    # Unnamed bands take the roles of any image that has as many bands.
    typical = max(counts, key=lambda own: (any(own) and 2 * band_counts[len(own)] >= len(roles), counts[own]))
    return acquisitions[roles.index(typical)]


def _apply_user_roles(image: Acquisition, roles: Mapping[Role, int]) -> list[Band]:
    """Move each role to the band that the user has set for it. A band with several roles is listed once for each."""
    result = [replace(band, role=None) if band.role in roles else band for band in image.requested_bands]
    first_index = {band.number: index for index, band in reversed(list(enumerate(result)))}
    for role, number in roles.items():
        band = replace(image.band(number), role=role, role_origin=Origin.USER)
        if number in first_index:
            result[first_index.pop(number)] = band
        else:
            result.append(band)
    return result


def _match_in_user_order(wanted: list[Band], listed: list[Band], requirements: Requirements) -> list[Matches]:
    """Match the user's list of later bands with the earlier bands that the method needs, or else with all of them."""
    required = requirements.choose_bands([band.role for band in wanted])
    if required is not None and len(required) == len(listed):
        return [[wanted[index] for index in required], listed]
    return [wanted, listed if len(wanted) == len(listed) else []]


def _match_all(
    acquisitions: Sequence[Acquisition],
    reference: Acquisition,
    wanted: list[Band],
    may_stay_unmatched: bool,
    runner: Runner,
) -> list[Matches]:
    """Return each acquisition's matches. Equal sets of bands, of which a series has many, are matched only once."""
    by_bands: dict[Hashable, Matches] = {}
    rows = []
    for other in acquisitions:
        key = tuple(other.bands)
        if other is not reference and key not in by_bands:
            by_bands[key] = _match_by_role(reference, other, wanted, may_stay_unmatched, runner)
        rows.append(wanted if other is reference else by_bands[key])
    return rows


def _match_by_role(
    reference: Acquisition, other: Acquisition, wanted: list[Band], may_stay_unmatched: bool, runner: Runner
) -> Matches:
    """Match bands by role or name, and those that are left over by number or order, if that is plausible."""
    requested = other.requested_bands
    candidates = (
        requested if other.source.bands else requested + [band for band in other.bands if band not in requested]
    )
    matches = [_find_match(reference.band(band.number), candidates) for band in wanted]
    unmatched = [band for band, match in zip(wanted, matches) if match is None]
    is_subset = len(wanted) != len(reference.default_bands) or reference.source.bands
    if is_subset and not (reference.has_band_files or other.has_band_files):
        fallbacks = [other.band(band.number) for band in unmatched]
    else:
        fallbacks = [band for band in requested if band not in matches]

    have_conflict = any(map(_are_different_bands, unmatched, fallbacks))
    if len(unmatched) != len(fallbacks) or (have_conflict and (any(matches) or may_stay_unmatched)):
        return matches
    if have_conflict:
        text = tr(
            "{0} and {1} have no band in common, so different bands are compared in their order. Expect false change."
        )
        runner.warn(text.format(reference.label, other.label), "no-common-bands")
    elif any(matches) and any(map(_have_different_codes, unmatched, fallbacks)):
        text = tr(
            "{0} and {1} have only some band numbers in common, which may mean different bands on each satellite. "
            "Check the compared bands in the log. Put the satellite into each file's name, as LT05 or LC08, or for a "
            "pair set AFTER_BANDS."
        )
        runner.warn(text.format(reference.label, other.label), "ambiguous-band-numbers")
    return [match or fallbacks.pop(0) for match in matches]


def _find_match(band: Band, candidates: list[Band]) -> Band | None:
    """Return the only candidate with the band's name, or else the only one with its role.

    A name counts only where the roles do not conflict, because B5 is a different band on each sensor.
    """
    compatible = [other for other in candidates if not _are_different_bands(band, other)]
    same_role = [other for other in compatible if band.role and other.role == band.role]
    key = parse_index(band.name) or band_key(band.name)
    same_name = [
        other for other in same_role or compatible if key and (parse_index(other.name) or band_key(other.name)) == key
    ]
    if len(same_name) == 1:
        return same_name[0]
    return same_role[0] if len(same_role) == 1 else None


def _are_different_bands(one: Band, other: Band) -> bool:
    """Return whether two bands have different roles, or are different indices."""
    if one.role and other.role and one.role != other.role:
        return True
    return len({parse_index(one.name), parse_index(other.name)} - {""}) > 1


def _have_different_codes(one: Band, other: Band) -> bool:
    """Return whether both bands are named by a sensor's band number, such as B5, and the numbers differ."""
    codes = parse_band_code(one.name), parse_band_code(other.name)
    return all(codes) and codes[0] != codes[1]


def _share_role(column: Matches) -> tuple[Band | None, ...]:
    """Give each band without a role that of the first of its matches that has one."""
    source = next((band for band in column if band and band.role), None)
    return tuple(
        replace(band, role=source.role, role_origin=source.role_origin) if source and band and not band.role else band
        for band in column
    )


def _select_unmatched(pair: Sequence[Acquisition], bands: Sequence[list[Band]], runner: Runner) -> list[Acquisition]:
    """Select each image's own bands, and repeat those of the one with fewer, so that both arrays have one shape."""
    text = tr("The {0} band(s) of {1} do not match the {2} of {3}, so the images are not compared band by band.")
    runner.note(text.format(len(bands[0]), pair[0].label, len(bands[1]), pair[1].label))
    count = max(map(len, bands))
    selected = (image.select_bands(list(islice(cycle(own), count))) for image, own in zip(pair, bands))
    return [replace(image, metadata=replace(image.metadata, paired=False)) for image in selected]


def _warn_of_fewer_bands(
    series: Sequence[Acquisition], rows: Sequence[Matches], compared: int, requirements: Requirements, runner: Runner
) -> None:
    """Warn if fewer bands are compared than half of the images would allow."""
    frequent = [next(filter(None, column)) for column in zip(*rows) if 2 * sum(map(bool, column)) >= len(rows)]
    possible = len(requirements.choose_bands([band.role for band in frequent]) or frequent)
    if compared < max(possible, len(series[0].source.bands)):
        fewest, _ = min(zip(series, rows), key=lambda entry: sum(map(bool, entry[1])))
        text = tr(
            "Only {0} band(s) are compared, because not all images have the others. Leave out images like {1}, or "
            "check that any numbers in BANDS mean the same bands for each sensor."
        )
        runner.warn(text.format(compared, fewest.label), "fewer-bands-compared")


def _no_shared_bands_error(
    acquisitions: Sequence[Acquisition], reference: Acquisition, wanted: list[Band]
) -> ChangeMapError:
    """Return an error that names the reference, and an image whose bands differ from its."""
    if len(acquisitions) == 2:
        text = tr(
            "{0} has {1} bands to compare and {2} has {3}, and they cannot be matched by name. Choose the same number "
            "of matching bands from each (BANDS and AFTER_BANDS, under the advanced parameters). For two different "
            "sensors, use the automatic detector or IR-MAD, which need no matching bands."
        )
        after = acquisitions[1]
        return ChangeMapError(
            text.format(reference.label, len(wanted), after.label, len(after.requested_bands)), "band-count-mismatch"
        )
    other = next((image for image in acquisitions if image.bands != reference.bands), acquisitions[-1])
    text = tr("{0} and {1} have no band in common. Give images of one type, or choose the bands to compare (BANDS).")
    return ChangeMapError(text.format(reference.label, other.label), "no-shared-bands")
