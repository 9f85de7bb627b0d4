"""Which bands are compared across all images of a series?"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import replace

from ...core.base.bands import LAND_BANDS, POLARISATIONS, Band, Role
from ...core.base.facts import Origin
from ...core.base.messages import ChangeMapError, tr
from ...core.base.runner import Runner
from ...core.recognise.names import band_key
from ...core.recognise.roles import index_named
from .catalogue import names_of
from .offers import Offer

_NEARLY_ALL = 0.9  # A band that so many images have is compared, and the other images are left out.
_MOST_BANDS = 16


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
    wanted = _worth_comparing(shared, are_chosen=bool(offers[0].source.bands))
    lacking = [offer for offer, bands in zip(offers, keyed) if not (wanted and set(wanted) <= set(bands))]
    if len(lacking) == len(offers):
        other = next((offer for offer in offers if offer.record.roles != offers[0].record.roles), offers[-1])
        text = tr("{0} and {1} share no band. Give images of one kind, or choose the bands to compare (BANDS).")
        raise ChangeMapError(text.format(offers[0].record.label, other.record.label), "no-shared-bands")
    if len(wanted) > _MOST_BANDS:
        text = tr("The images have {0} bands, and at most {1} can be compared. Choose some (BANDS).")
        raise ChangeMapError(text.format(len(wanted), _MOST_BANDS), "too-many-bands")
    if lacking:
        runner.warn(
            tr("Left out, for lack of a band that the other images have: {0}.").format(names_of(lacking)),
            "images-lack-bands",
        )
    _warn_of_fewer_bands(offers, counts, len(wanted), runner)

    kept = [
        replace(offer, record=replace(offer.record, bands=tuple(bands[key] for key in wanted)))
        for offer, bands in zip(offers, keyed)
        if set(wanted) <= set(bands)
    ]
    runner.note(tr("Bands read: {0}.").format(", ".join(band.label for band in kept[0].record.bands)))
    return kept


def _warn_of_fewer_bands(offers: Sequence[Offer], counts: Counter[Hashable], compared: int, runner: Runner) -> None:
    """Fewer than the user chose, or than half of the images have. `counts` are of the images with each band."""
    usual, chosen = [key for key, count in counts.items() if 2 * count >= len(offers)], offers[0].source.bands
    if max(len(_worth_comparing(usual, bool(chosen))), len(chosen)) > compared:
        poorest = min(offers, key=lambda offer: len(offer.record.bands))
        text = tr(
            "Only {0} band(s) are compared, as the images do not all have the others. Leave out those like {1}, or "
            "check that any numbers in BANDS mean the same for each sensor."
        )
        runner.warn(text.format(compared, poorest.record.label), "fewer-bands-compared")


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


def _worth_comparing(keys: list[Hashable], are_chosen: bool) -> list[Hashable]:
    """The others show air and heat more than ground, or are made of these."""
    usual: list[Hashable] = [role for role in (*LAND_BANDS, *POLARISATIONS) if role in keys]
    if are_chosen:
        return usual + [key for key in keys if key not in usual]
    return usual if len(usual) > 1 else keys


def _refuse_radar_beside_optical(offers: Sequence[Offer]) -> None:
    radar, optical = (
        [offer for offer in offers if set(offer.record.roles) & set(roles)] for roles in (POLARISATIONS, [Role.NIR])
    )
    if radar and optical and not any(set(offer.record.roles) & set(POLARISATIONS) for offer in optical):
        text = tr("Radar ({0}) and optical images ({1}) have no usual year in common. Run each kind on its own.")
        raise ChangeMapError(text.format(names_of(radar), names_of(optical)), "mixed-radar-and-optical")
