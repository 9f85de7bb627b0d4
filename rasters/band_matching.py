"""Matches each band of the earlier image with one of the later image: by role, name, number or order."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import cycle, islice

from ..core.base.messages import ChangeMapError, tr
from ..core.base.runner import Runner
from ..core.metadata.bands import Band, BandChooser, Role
from ..core.metadata.names import assign_single_band_role, band_key, has_narrow_nir, parse_band_code, prefer_narrow_nir
from ..core.metadata.origin import Origin
from ..core.metadata.requirements import Requirements
from .image import Image, ImageFiles

BandPairs = list[tuple[Band, Band]]  # (before, after)

_MAX_LOGGED_PAIRS = 16


class _UnmatchedBandsError(ChangeMapError):
    """The bands of the two images cannot be matched."""


def match_bands(
    before: ImageFiles, after: ImageFiles, roles: Mapping[Role, int], requirements: Requirements, runner: Runner
) -> tuple[Image, Image]:
    """Select the bands of both images in corresponding order, and log them.

    `roles` are the earlier image's band numbers that the user has set. If the bands cannot be matched and the method
    accepts multimodal pairs, each image keeps its own bands, and its metadata has `paired=False`.
    """
    if not after.source.bands and Role.NIR not in roles:
        before = _match_nir(before, after)
        after = _match_nir(after, before)
    before_bands = _apply_user_roles(before, _requested_bands(before), roles)
    after_bands = _requested_bands(after)
    try:
        if after.source.bands:
            pairs = _match_in_user_order(before, after, before_bands, after_bands, requirements.choose_bands)
        else:
            pairs = _match_by_role(before, after, before_bands, after_bands, requirements.accepts_multimodal, runner)
            pairs = _keep_required(pairs, requirements.choose_bands)
    except _UnmatchedBandsError:
        if not requirements.accepts_multimodal:
            raise
        text = tr("The {0} band(s) of {1} do not match the {2} of {3}, so the images are not compared band by band.")
        runner.note(text.format(len(before_bands), before.label, len(after_bands), after.label))
        count = max(len(before_bands), len(after_bands))
        return _select_unmatched(before, before_bands, count), _select_unmatched(after, after_bands, count)

    before_bands = [_inherit_role(first, second) for first, second in pairs]
    after_bands = [_inherit_role(second, first) for first, second in pairs]
    images = (
        before.select_bands(assign_single_band_role(before_bands, requirements.single_band_role)),
        after.select_bands(assign_single_band_role(after_bands, requirements.single_band_role)),
    )
    _log_bands(pairs, images, runner)
    return images


def _requested_bands(image: ImageFiles) -> list[Band]:
    """Return the bands that the user has listed, or else the default ones."""
    is_whole_palette = image.source.bands == (1,) and image.has_palette  # QGIS shows a paletted image as one band.
    if is_whole_palette or not image.source.bands:
        return image.default_bands
    return [image.band(number) for number in image.source.bands]


def _match_nir(image: ImageFiles, other: ImageFiles) -> ImageFiles:
    """Use Sentinel-2's narrow near infrared, B8A, against Landsat 8 and 9, MODIS and PlanetScope, which have it too."""
    if not image.source.bands and has_narrow_nir(_requested_bands(other)):
        return replace(image, bands=prefer_narrow_nir(image.bands))
    return image


def _apply_user_roles(image: ImageFiles, bands: list[Band], roles: Mapping[Role, int]) -> list[Band]:
    """Move each role to the band that the user has set for it. A band with several roles is listed once for each."""
    result = [replace(band, role=None) if band.role in roles else band for band in bands]
    first_index = {band.number: index for index, band in reversed(list(enumerate(result)))}
    for role, number in roles.items():
        band = replace(image.band(number), role=role, role_origin=Origin.USER)
        if number in first_index:
            result[first_index.pop(number)] = band
        else:
            result.append(band)
    return result


def _match_in_user_order(
    before: ImageFiles, after: ImageFiles, before_bands: list[Band], after_bands: list[Band], choose: BandChooser
) -> BandPairs:
    """Match the user's list of later bands with the earlier bands that the method needs, or else with all of them."""
    required = choose([band.role for band in before_bands])
    if required is not None and len(required) == len(after_bands):
        return list(zip((before_bands[index] for index in required), after_bands))
    if len(before_bands) != len(after_bands):
        raise _band_count_error(before, after, len(before_bands), len(after_bands))
    return _keep_required(list(zip(before_bands, after_bands)), choose)


def _match_by_role(
    before: ImageFiles,
    after: ImageFiles,
    before_bands: list[Band],
    after_bands: list[Band],
    accepts_multimodal: bool,
    runner: Runner,
) -> BandPairs:
    """Match bands by role or name, and those that are left over by number or order, if that is plausible."""
    candidates = after_bands + [band for band in after.bands if band not in after_bands]
    matches = [_find_match(before.band(band.number), candidates) for band in before_bands]
    unmatched = [band for band, match in zip(before_bands, matches) if match is None]
    is_subset = len(before_bands) != len(before.default_bands) or before.source.bands
    if is_subset and not (before.product or after.product):
        fallbacks = [after.band(band.number) for band in unmatched]
    else:
        fallbacks = [band for band in after_bands if band not in matches]

    roles_conflict = any(one.role and other.role and one.role != other.role for one, other in zip(unmatched, fallbacks))
    has_alternative = any(matches) or accepts_multimodal
    if len(unmatched) == len(fallbacks) and not (roles_conflict and has_alternative):
        if roles_conflict:
            text = tr(
                "{0} and {1} have no band in common, so different bands are compared in their order. Expect false "
                "change."
            )
            runner.warn(text.format(before.label, after.label), "no-common-bands")
        elif any(matches) and any(map(_have_different_codes, unmatched, fallbacks)):
            text = tr(
                "{0} and {1} have only some band numbers in common, which may mean different bands on each satellite. "
                "Check the compared bands in the log. Put the satellite into each file's name, as LT05 or LC08, or "
                "set AFTER_BANDS."
            )
            runner.warn(text.format(before.label, after.label), "ambiguous-band-numbers")
        matches = [match or fallbacks.pop(0) for match in matches]
    elif not any(matches):
        raise _band_count_error(before, after, len(before_bands), len(after_bands))
    return [(band, match) for band, match in zip(before_bands, matches) if match]


def _find_match(band: Band, candidates: list[Band]) -> Band | None:
    """Return the only candidate with the band's name, or else the only one with its role.

    A name counts only where the roles do not conflict, because B5 is a different band on each sensor.
    """
    same_role = [other for other in candidates if band.role and other.role == band.role]
    compatible = same_role or [other for other in candidates if not (band.role and other.role)]
    key = band_key(band.name)
    same_name = [other for other in compatible if key and band_key(other.name) == key]
    if len(same_name) == 1:
        return same_name[0]
    return same_role[0] if len(same_role) == 1 else None


def _have_different_codes(one: Band, other: Band) -> bool:
    """Return whether both bands are named by a sensor's band number, such as B5, and the numbers differ."""
    codes = parse_band_code(one.name), parse_band_code(other.name)
    return all(codes) and codes[0] != codes[1]


def _keep_required(pairs: BandPairs, choose: BandChooser) -> BandPairs:
    """Keep the pairs that the method chooses by role, or all if it makes no choice."""
    indices = choose([first.role or second.role for first, second in pairs])
    return pairs if indices is None else [pairs[index] for index in indices]


def _inherit_role(band: Band, match: Band) -> Band:
    """Give a band without a role that of its match in the other image."""
    return band if band.role else replace(band, role=match.role, role_origin=match.role_origin)


def _select_unmatched(files: ImageFiles, bands: list[Band], count: int) -> Image:
    """Select the bands, repeated until there are `count` of them, so that both dates have arrays of one shape."""
    image = files.select_bands(list(islice(cycle(bands), count)))
    return replace(image, metadata=replace(image.metadata, paired=False))


def _log_bands(pairs: BandPairs, images: tuple[Image, Image], runner: Runner) -> None:
    """Log the compared bands if any has a name, and the auxiliary bands that are skipped."""
    if any(band.name for pair in pairs for band in pair):
        listed = [_describe_pair(*pair) for pair in pairs[:_MAX_LOGGED_PAIRS]]
        if len(pairs) > _MAX_LOGGED_PAIRS:
            listed.append("\u2026")
        runner.note(tr("Bands compared: {0}").format("; ".join(listed)))
    for image in images:
        if skipped := [band.name for band in image.bands if band.auxiliary and band.number not in image.band_numbers]:
            runner.note(tr("Auxiliary bands of {0}, not compared: {1}").format(image.label, ", ".join(skipped)))


def _describe_pair(first: Band, second: Band) -> str:
    """Return text such as "B08 / SR_B4 (near infrared)"."""
    names = " / ".join(dict.fromkeys(band.name_or_number for band in (first, second)))
    role = first.role or second.role
    return f"{names} ({role.label})" if role and role.label.lower() != names.lower() else names


def _band_count_error(before: ImageFiles, after: ImageFiles, before_count: int, after_count: int) -> ChangeMapError:
    """Return the error for unequal numbers of bands that no names match."""
    text = tr(
        "{0} has {1} bands to compare and {2} has {3}, and they cannot be matched by name. Choose the same number of "
        "matching bands from each (BANDS and AFTER_BANDS, under the advanced parameters). For two different sensors, "
        "use the automatic detector or IR-MAD, which need no matching bands."
    )
    message = text.format(before.label, before_count, after.label, after_count)
    return _UnmatchedBandsError(message, "band-count-mismatch")
