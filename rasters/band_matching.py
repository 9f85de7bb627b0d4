"""Decides which band of the later image each band of the earlier one is compared with."""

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

BandPairs = list[tuple[Band, Band]]


class _UnpairedError(ChangeMapError):
    """No band of one image goes with a band of the other."""


def match_bands(
    before: ImageFiles, after: ImageFiles, roles: Mapping[Role, int], requirements: Requirements, runner: Runner
) -> tuple[Image, Image]:
    """Select both images' bands. Their records say whether those go together.

    `roles` are the numbers of the earlier image's bands that the user has named.
    """
    choose, unlike = requirements.choose_bands, requirements.accepts_multimodal
    if not after.source.bands and Role.NIR not in roles:
        before = _matching_near_infrared(before, after)
        after = _matching_near_infrared(after, before)
    earlier = _with_given_roles(before, _offered(before), roles)
    later = _offered(after)
    try:
        if after.source.bands:
            pairs = _in_given_order(before, after, earlier, later, choose)
        else:
            pairs = _narrowed(_by_meaning(before, after, earlier, later, unlike, runner), choose)
    except _UnpairedError:
        if not unlike:
            raise
        text = tr("The {0} band(s) of {1} do not pair with the {2} of {3}, so each image is taken as a whole.")
        runner.note(text.format(len(earlier), before.label, len(later), after.label))
        count = max(len(earlier), len(later))
        return _unpaired(before, earlier, count), _unpaired(after, later, count)
    images = (
        before.select_bands(
            assign_single_band_role(
                [_like_partner(first, second) for first, second in pairs], requirements.single_band_role
            )
        ),
        after.select_bands(
            assign_single_band_role(
                [_like_partner(second, first) for first, second in pairs], requirements.single_band_role
            )
        ),
    )
    if any(band.name for pair in pairs for band in pair):
        shown = "; ".join(_shown(*pair) for pair in pairs[:16])
        runner.note(tr("Bands compared: {0}").format(shown + ("; \u2026" if len(pairs) > 16 else "")))
    for image in images:
        if skipped := [band.name for band in image.bands if band.auxiliary and band.number not in image.band_numbers]:
            runner.note(tr("{0}: not compared, as they hold no image: {1}").format(image.label, ", ".join(skipped)))
    return images


def _unpaired(files: ImageFiles, bands: list[Band], count: int) -> Image:
    """Select the bands, repeated until there are `count` of them."""
    image = files.select_bands(list(islice(cycle(bands), count)))
    return replace(image, metadata=replace(image.metadata, paired=False))


def _matching_near_infrared(image: ImageFiles, other: ImageFiles) -> ImageFiles:
    """Sentinel-2 has two. Its narrow one, B8A, is the band that Landsat 8 and 9, MODIS and PlanetScope have."""
    if not image.source.bands and has_narrow_nir(_offered(other)):
        return replace(image, bands=prefer_narrow_nir(image.bands))
    return image


def _like_partner(band: Band, partner: Band) -> Band:
    """What only one image says of a band holds for both."""
    return band if band.role else replace(band, role=partner.role, role_origin=partner.role_origin)


def _offered(image: ImageFiles) -> list[Band]:
    whole_palette = image.source.bands == (1,) and image.has_palette  # QGIS shows a palette as one band.
    return image.default_bands if whole_palette else [*map(image.band, image.source.bands)] or image.default_bands


def _with_given_roles(image: ImageFiles, bands: list[Band], roles: Mapping[Role, int]) -> list[Band]:
    """One band may be given several roles, and is then listed for each."""
    kept = [replace(band, role=None) if band.role in roles else band for band in bands]
    given = [replace(image.band(number), role=role, role_origin=Origin.USER) for role, number in roles.items()]
    places = {band.number: place for place, band in reversed(list(enumerate(kept)))}
    for band in given:
        if band.number in places:
            kept[places.pop(band.number)] = band
        else:
            kept.append(band)
    return kept


def _narrowed(pairs: BandPairs, choose: BandChooser) -> BandPairs:
    positions = choose([first.role or second.role for first, second in pairs])
    return pairs if positions is None else [pairs[position] for position in positions]


def _in_given_order(
    before: ImageFiles, after: ImageFiles, earlier: list[Band], later: list[Band], choose: BandChooser
) -> BandPairs:
    """The user's list goes with the bands that the method takes, or else with all of the earlier image's."""
    needed = choose([band.role for band in earlier])
    if needed is not None and len(needed) == len(later):
        return list(zip((earlier[position] for position in needed), later))
    if len(earlier) != len(later):
        raise _unequal_counts(before, after, len(earlier), len(later))
    return _narrowed(list(zip(earlier, later)), choose)


def _by_meaning(
    before: ImageFiles, after: ImageFiles, earlier: list[Band], later: list[Band], may_be_unlike: bool, runner: Runner
) -> BandPairs:
    """By role, else by name. Bands that have neither in common go by their numbers, or by their order."""
    candidates = later + [band for band in after.bands if band not in later]
    partners = [_partner(before.band(band.number), candidates) for band in earlier]
    unpaired = [band for band, partner in zip(earlier, partners) if partner is None]
    spare = [band for band in later if band not in partners]
    by_numbers = len(earlier) != len(before.default_bands) or before.source.bands
    if by_numbers and not (before.product or after.product):
        spare = [after.band(band.number) for band in unpaired]
    unlike = any(one.role and other.role and one.role != other.role for one, other in zip(unpaired, spare))
    if len(unpaired) == len(spare) and not (unlike and (any(partners) or may_be_unlike)):
        if unlike:
            text = tr("{0} and {1} share no band, so unlike bands are compared in their order. Expect false change.")
            runner.warn(text.format(before.label, after.label), "no-common-bands")
        elif any(partners) and any(map(_are_other_numbers, unpaired, spare)):
            text = tr(
                "{0} and {1} share only some band numbers, which may mean other bands on each satellite. Check the "
                "pairs in the log. Put the satellite into each file's name, as LT05 or LC08, or set AFTER_BANDS."
            )
            runner.warn(text.format(before.label, after.label), "ambiguous-band-numbers")
        partners = [partner or spare.pop(0) for partner in partners]
    elif not any(partners):
        raise _unequal_counts(before, after, len(earlier), len(later))
    return [(band, partner) for band, partner in zip(earlier, partners) if partner]


def _are_other_numbers(one: Band, other: Band) -> bool:
    return "" != parse_band_code(one.name) != parse_band_code(other.name) != ""


def _partner(band: Band, candidates: list[Band]) -> Band | None:
    """The same name counts only where the roles allow it: B5 is another band on each sensor."""
    same_role = [other for other in candidates if band.role and other.role == band.role]
    unopposed = same_role or [other for other in candidates if not (band.role and other.role)]
    same_name = [other for other in unopposed if band_key(band.name) and band_key(other.name) == band_key(band.name)]
    return next((found[0] for found in (same_name, same_role) if len(found) == 1), None)


def _shown(first: Band, second: Band) -> str:
    names = dict.fromkeys(band.name_or_number for band in (first, second))
    shown, role = " / ".join(names), first.role or second.role
    return f"{shown} ({role.label})" if role and role.label.lower() != shown.lower() else shown


def _unequal_counts(before: ImageFiles, after: ImageFiles, earlier: int, later: int) -> ChangeMapError:
    text = tr(
        "{0} has {1} bands to compare and {2} has {3}, and no names pair them. Choose the same number of matching "
        "bands from each (BANDS and AFTER_BANDS, under the advanced parameters). For two "
        "unlike sensors, use the automatic detector or IR-MAD, which need no matching bands."
    )
    return _UnpairedError(text.format(before.label, earlier, after.label, later), "band-count-mismatch")
