"""Explains why no imagery could be fetched: there is no scene, there is only cloud, or the downloads failed."""

from __future__ import annotations

from collections.abc import Sequence

from ...core.base.messages import ChangeMapError, tr
from ...rasters.stac.area import AreaGrid
from ...rasters.stac.catalogue import Catalogue
from ...rasters.stac.items import Orbit
from ...rasters.stac.missions import Mission
from ...rasters.stac.overpass import Overpass
from .events import DateRange

NO_SCENES = "no-scenes"


class NoImageryError(ChangeMapError):
    """One mission in one catalogue has no usable imagery, though another may."""


def no_scenes_error(
    mission: Mission, catalogue: Catalogue, dates: DateRange, orbit: Orbit | None = None
) -> NoImageryError:
    """Return the error for a search that found nothing."""
    text = tr(
        "The catalogue {0} has no {1} scene of the area from {2} to {3}. Check the place and the dates, or try another "
        "source. A new scene takes some days to appear."
    )
    name = f"{mission.name}, {orbit}," if orbit else mission.name
    return NoImageryError(text.format(catalogue.name, name, *dates), NO_SCENES)


def unusable_scenes_error(
    mission: Mission, catalogue: Catalogue, dates: DateRange, overpasses: Sequence[Overpass], area: AreaGrid
) -> NoImageryError:
    """Return the error for overpasses of which none could be used, according to why not."""
    if failures := [error for overpass in overpasses for error in overpass.failures.values()]:
        return download_error(catalogue, failures)
    if any(overpass.covered.size and area.share(overpass.covered) for overpass in overpasses):
        return only_cloud_error(mission, dates)
    return no_scenes_error(mission, catalogue, dates)


def only_cloud_error(mission: Mission, dates: DateRange) -> NoImageryError:
    """Return the error for scenes that all show cloud."""
    text = tr(
        "Cloud or snow hides the area in every {0} scene from {1} to {2}. Try other dates or another source, or wait "
        "for newer scenes. Sentinel-1 sees floods through cloud."
    )
    return NoImageryError(text.format(mission.name, *dates), "only-cloud")


def download_error(catalogue: Catalogue, failures: Sequence[ChangeMapError]) -> NoImageryError:
    """Return the error for scenes that are listed but cannot be read."""
    text = tr(
        "{1} scene(s) that the catalogue {0} lists could not be downloaded. Try again later, or use another catalogue. "
        "The first failure: {2}"
    )
    return NoImageryError(text.format(catalogue.name, len(failures), failures[0]), "download-failed")


def combine_errors(errors: Sequence[ChangeMapError]) -> NoImageryError:
    """Join the errors of several attempts. Those of empty searches are left out if there is any other."""
    informative = [error for error in errors if error.code != NO_SCENES] or errors[:1]
    return NoImageryError("\n".join(dict.fromkeys(map(str, informative))), informative[0].code)
