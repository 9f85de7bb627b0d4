"""Dates the files of a series from their metadata, their names or their folders."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from ...core.base.messages import tr
from ...core.base.runner import Runner
from ...core.metadata.dates import Dates, ParsedDates, infer_date_from_tags, parse_acquisition_date, parse_series_dates
from ...core.metadata.origin import Origin, from_inference, from_metadata
from .discover import scene_key
from .granules import Granule

_FILE_NAME = "file name"
_LAYER_NAME = "layer name"
_TIFF_TAG = "TIFF tag"


def assign_dates(granules: Sequence[Granule], runner: Runner, earlier_names: Sequence[str] = ()) -> list[Granule]:
    """Date the granules whose date is not stated, as far as possible. The names of all are read in one format.

    Each type of hint is tried in turn, those with only months or years last. File names are always accepted, and the
    other types only if they are plausible. `earlier_names` of the same series help to find the format of a few files.
    """
    files = [granule for granule in granules if not granule.is_from_stack]
    tags = list(runner.map(_read_tags, files))
    known = [
        granule.metadata.date if _has_stated_date(granule) else from_metadata(parse_acquisition_date(file_tags))
        for granule, file_tags in zip(files, tags)
    ]
    for key, hinted in _parse_hints(list(map(_collect_hints, files, tags)), earlier_names):
        dates = [date.value if date else None for date in known]
        adds_a_date = any(new and not old for old, new in zip(dates, hinted.dates))
        if adds_a_date and (key == _FILE_NAME or _are_plausible(hinted.dates, dates)):
            known = [old or from_inference(new) for old, new in zip(known, hinted.dates)]
            _log_hint(key, hinted, runner)

    # A mask that is named after its image has that image's date, wherever that came from.
    scenes = [scene_key(granule.source.stem) for granule in files]
    image_dates = {scene: date for scene, date, granule in zip(scenes, known, files) if scene and granule.keys}
    dated = {}
    for granule, scene, date in zip(files, scenes, known):
        if not (date or granule.keys):
            date = image_dates.get(scene)
        dated[granule] = replace(granule, metadata=replace(granule.metadata, date=date))
    return [dated.get(granule, granule) for granule in granules]


def _parse_hints(hints: Sequence[dict[str, str]], earlier_names: Sequence[str]) -> list[tuple[str, ParsedDates]]:
    """Parse each type of hint of all files together, and return the types in the order in which to try them."""
    if not hints:
        return []
    parsed = {key: parse_series_dates([hint[key] for hint in hints]) for key in hints[0]}
    if earlier_names:
        together = parse_series_dates([*(hint[_FILE_NAME] for hint in hints), *earlier_names])
        if all(together.dates[: len(hints)]):
            parsed[_FILE_NAME] = together._replace(dates=together.dates[: len(hints)])
    return sorted(parsed.items(), key=lambda entry: not entry[1].has_days)


def _log_hint(key: str, hinted: ParsedDates, runner: Runner) -> None:
    """Log how a type of hint was read, as a warning if its dates may be wrong."""
    if key == _TIFF_TAG:
        text = tr(
            "Some dates come from the tag TIFFTAG_DATETIME, which may be the day on which the file was saved. "
            "Check that they are the acquisition dates."
        )
        runner.warn(text, "date-from-tiff-tag")
    elif hinted.is_ambiguous:
        runner.warn(hinted.message, "ambiguous-date-format")
    elif hinted.message:
        runner.note(hinted.message)


def _has_stated_date(granule: Granule) -> bool:
    return granule.metadata.date is not None and granule.metadata.date.origin > Origin.INFERRED


def _read_tags(granule: Granule) -> dict[str, str]:
    """Return the metadata and the name of a granule's first layer, unless its date is already known."""
    if _has_stated_date(granule):
        return {}
    raster = granule.first_layer.file.raster
    return {_LAYER_NAME: raster.bands[0].name, **raster.read_band_metadata(1), **raster.gdal_metadata}


def _collect_hints(granule: Granule, tags: dict[str, str]) -> dict[str, str]:
    """Return the texts that may hold a granule's date, by their origin, from the most to the least reliable."""
    first_file = granule.first_layer.file.source
    source = granule.source if granule.source.path else first_file
    return {
        _FILE_NAME: source.path_parts[-1] if granule.product else source.stem,
        "product": f"{granule.date} {first_file.stem}" if granule.product else "",
        _LAYER_NAME: f"{source.name} {tags.get(_LAYER_NAME, '')}",
        "metadata": str(infer_date_from_tags(tags, tags) or ""),
        "folder": "/".join(source.path_parts[-4:-1]),
        _TIFF_TAG: tags.get("TIFFTAG_DATETIME", ""),
    }


def _are_plausible(hinted: Dates, known: Dates) -> bool:
    """Return False if the hinted dates mostly contradict the known ones, or if three or more are all the same day."""
    agreements = [one == other for one, other in zip(known, hinted) if one and other]
    dates = list(filter(None, hinted))
    is_constant = len(dates) > 2 and len(set(dates)) == 1
    return 2 * sum(agreements) >= len(agreements) and not is_constant
