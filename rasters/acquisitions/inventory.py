"""Lists the acquisitions in the user's sources, with the roles and dates that the user has given their layers."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain

from ...core.base.messages import ChangeMapError, Diagnostic, tr
from ...core.base.runner import Runner
from ...core.metadata.layer_roles import DATA, UserRole, parse_layer_roles
from ...core.metadata.names import normalise_name
from ..products import registry
from ..products.product import is_archive
from ..reading.source import Source
from .acquisition import Acquisition, format_names
from .assembly import assemble_date, assemble_image
from .dating import assign_dates
from .discover import FoundSource, find_images, search
from .granules import Granule, Layer, read_granule, split_by_date
from .naming import name_layers_by_path
from .table import ImageTable

_ALGORITHM_KEY = "CHANGEMAP_ALGORITHM"  # In the metadata of ChangeMap's own results


@dataclass(frozen=True)
class SeriesInventory:
    """All granules that were found for a series, and the acquisitions that the dated ones make, in order of date."""

    granules: list[Granule]
    acquisitions: list[Acquisition]

    def check_dates(self, runner: Runner) -> None:
        """Raise if any image has no date. Warn of other layers that belong to no image."""
        dated_files = {layer.file for granule in self.granules if granule.date for layer in granule.layers}
        undated = [granule for granule in self.granules if granule.keys and not granule.date]
        remedy = tr("Or write the table of images (OUTPUT_TABLE), fill in its dates, and give it as TABLE.")
        if layers := [layer for granule in undated for layer in granule.keys if layer.file in dated_files]:
            text = tr("Layer {0} of {1} has no date in its name. Name it like 2020-01-31, or remove it.")
            message = text.format(layers[0].number, layers[0].file.source.label)
            raise ChangeMapError(f"{message} {remedy}", "undated-layer")
        if labels := [granule.metadata.label for granule in undated if not granule.is_from_stack]:
            text = tr(
                "No acquisition date was found for {0}, in a name or in metadata. Put the date into the file's name, "
                "like 2020-01-31, or leave the file out. If its layers are dates, put the date into each layer's name."
            )
            raise ChangeMapError(f"{text.format(format_names(labels))} {remedy}", "undated-images")
        days = {acquisition.date for acquisition in self.acquisitions}
        strays = [layer for granule in self.granules if granule.date not in days for layer in granule.layers]
        if names := [f"'{layer.description}'" for layer in strays if not layer.is_ignored]:
            text = tr(
                "These layers are not used, because they have no date or no image has theirs: {0}. Check their names."
            )
            runner.warn(text.format(format_names(names)), "layers-without-image")


def list_series(
    sources: Sequence[Source],
    runner: Runner,
    layer_roles: str = "",
    masks: Sequence[Source] = (),
    table: ImageTable | None = None,
    earlier_names: Sequence[str] | None = None,
) -> SeriesInventory:
    """Find and date all acquisitions in the sources. The run's own `masks` are skipped if they are among them.

    If they continue a series, `earlier_names` are some of its files', and `layer_roles` may name layers that they lack.
    """
    if not sources:
        text = tr("No images are given. Choose the rasters of all dates, or the folder that contains them.")
        raise ChangeMapError(text, "no-images")
    warnings: list[Diagnostic] = []
    granules = _read_granules(sources, masks, runner.split_progress(0, 2), warnings, is_series=True)
    (granules,) = _apply_layer_roles([granules], layer_roles, check_names=earlier_names is None)
    runner.log_diagnostics(sorted(set(warnings)))
    granules = table.apply_to(granules) if table else granules
    granules = [part for granule in granules for part in split_by_date(granule)]
    granules = assign_dates(granules, runner.split_progress(1, 2), earlier_names or ())
    granules = _require_imagery(granules, sources[0])
    by_date = defaultdict(list)
    for granule in granules:
        if granule.date:
            by_date[granule.date].append(granule)
    acquisitions = []
    for date in sorted(by_date):
        runner.check_cancelled()
        acquisitions += assemble_date(by_date[date])
    return SeriesInventory(granules, acquisitions)


def list_images(
    sources: Sequence[Source],
    runner: Runner,
    layer_roles: str = "",
    masks: Sequence[Source] = (),
    check_names: bool = True,
) -> list[Acquisition]:
    """Return one acquisition for each source, as for the two dates of a pair.

    With `check_names`, each name in `layer_roles` must match a layer of one of them.
    """
    warnings: list[Diagnostic] = []
    contents = [
        _read_granules([source], masks, runner.split_progress(index, len(sources)), warnings, is_series=False)
        for index, source in enumerate(sources)
    ]
    runner.log_diagnostics(sorted(set(warnings)))
    acquisitions = []
    for source, granules in zip(sources, _apply_layer_roles(contents, layer_roles, check_names)):
        for granule in granules:
            if (count := _count_dates(granule)) > 1:
                text = tr(
                    "{0} contains {1} dates, but an image must be a single date. Save each date as a file of its own, "
                    "or use time-series change detection."
                )
                raise ChangeMapError(text.format(granule.metadata.label, count), "multi-date-file")
        granules = [part for granule in granules for part in split_by_date(granule)]
        acquisitions.append(assemble_image(_require_imagery(granules, source), source, runner))
    return acquisitions


def list_files(granules: Sequence[Granule]) -> list[Source]:
    """Return all files that some granules are read from, or that describe them."""
    sources = [layer.file.source for granule in granules for layer in granule.layers]
    for product in filter(None, (granule.product for granule in granules)):
        names = product.package.find_all(registry.METADATA_PATTERN)
        sources += [Source(product.package.path(name), drivers=product.drivers) for name in names]
    return list({source.path: source for source in sources}.values())


def check_readable(source: Source) -> None:
    """Raise an error if a raster, a product or a folder cannot be opened."""
    _read_granules([source], (), Runner(threads=1), [], is_series=False)


def list_files_in(source: Source) -> list[Source]:
    """Return the files that a folder, an archive or a product is read from. Any error is left for the reader."""
    with suppress(ChangeMapError):
        return list_files(_read_granules([source], (), Runner(), [], is_series=False))
    return []


def _read_granules(
    sources: Sequence[Source], masks: Sequence[Source], runner: Runner, warnings: list[Diagnostic], is_series: bool
) -> list[Granule]:
    """List and name the layers of all products and rasters in some sources, in the order of their paths."""
    given = {source.path for source in sources}
    chosen = set() if is_series else given  # A pair's own image is read whatever it is.
    skipped = {mask.path for mask in masks} - chosen

    def read(found: FoundSource) -> list[Granule]:
        if found.product or not is_archive(found.source.path):
            return [read_granule(found, warnings, is_series)]
        contents = search(found.source, warnings)
        if contents == [found] and found.source.path not in given:
            text = tr("The archive {0} holds no rasters, and is not used.").format(found.source.label)
            warnings.append(Diagnostic(text, "archive-without-images", is_warning=False))
            return []
        return [read_granule(entry, warnings, is_series) for entry in contents]

    unique: dict[str, Granule] = {}
    entries = [entry for entry in find_images(sources, warnings) if entry.source.path not in skipped]
    for granule in chain.from_iterable(runner.map(read, entries)):
        if granule.source.path in chosen or not _is_earlier_result(granule):
            unique.setdefault(granule.layers[0].file.source.path, granule)
    return name_layers_by_path([unique[path] for path in sorted(unique)])


def _count_dates(granule: Granule) -> int:
    """Return the number of dates in a file. Without any, several variables that each repeat their band show it."""
    has_variables = not granule.product and len({layer.file for layer in granule.keys}) > 1
    repeats = max((copy + 1 for name, copy in granule.keys.values() if name and has_variables), default=1)
    return max(len({layer.date for layer in granule.layers} - {None}), repeats)


def _is_earlier_result(granule: Granule) -> bool:
    """Return whether a file is one of ChangeMap's maps, which may lie among the images that it was made from."""
    algorithm = "" if granule.product else granule.layers[0].file.raster.gdal_metadata.get(_ALGORITHM_KEY, "")
    return bool(algorithm) and not algorithm.endswith("product")  # What that algorithm writes is an image.


def _apply_layer_roles(contents: Sequence[list[Granule]], text: str, check_names: bool) -> list[list[Granule]]:
    """Give the layers of each source the roles in the parameter LAYER_ROLES, and reject a name that matches none."""
    roles = parse_layer_roles(text)
    unmatched = set(roles)

    def assign(layer: Layer) -> Layer:
        for name, role in roles.items():
            if f" {normalise_name(name)} " in f" {normalise_name(layer.description)} ":
                unmatched.discard(name)
                return layer.with_role(role)
        return layer

    if not roles:
        return list(contents)
    assigned = [
        [replace(granule, layers=list(map(assign, granule.layers))) for granule in granules] for granules in contents
    ]
    if unmatched and check_names:
        names = [f"'{layer.description}'" for granules in contents for granule in granules for layer in granule.layers]
        message = tr("No layer has '{0}' in its name. Correct LAYER_ROLES: the layers are {1}.")
        raise ChangeMapError(message.format(min(unmatched), format_names(list(dict.fromkeys(names)))), "no-such-layer")
    return assigned


def _require_imagery(granules: list[Granule], source: Source) -> list[Granule]:
    """Take layers that are named like masks for the imagery if there is no other, as in a pair of class maps."""

    def as_data(layer: Layer) -> Layer:
        return layer if layer.user_role else layer.with_role(UserRole(DATA))

    if not any(granule.keys for granule in granules):
        granules = [replace(granule, layers=list(map(as_data, granule.layers))) for granule in granules]
    if not any(granule.keys for granule in granules):
        text = tr("{0} holds no image to compare. Choose another, or check the roles that you gave its layers.")
        raise ChangeMapError(text.format(source.label), "no-images")
    return granules
