"""Decides which of the images' auxiliary layers are applied as masks, and names every layer that is not used."""

from __future__ import annotations

import posixpath
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import cache, partial

import numpy as np

from ..core.base.messages import tr
from ..core.base.runner import Runner
from ..core.base.types import Array
from ..core.base.windows import Window
from ..core.metadata import quality_flags
from ..core.metadata.bands import POLARISATIONS, Role
from ..core.metadata.cloud_masks import MaskSample, infer_mask_encoding, is_plain_mask, weigh_cloud_evidence
from ..core.metadata.layer_names import identify_band, list_plain_words, strip_scene
from ..core.metadata.layer_roles import mask_encoding
from ..core.metadata.names import CLOUD_MASK_PATTERN, has_word, parse_band_code
from ..core.metadata.origin import MetadataValue, Origin
from ..core.metadata.pixel_sample import PixelSample
from ..core.metadata.quality_detection import parse_quality_encoding
from ..core.metadata.quality_flags import QualityEncoding
from .acquisitions.acquisition import Acquisition, BandTile, format_names
from .acquisitions.footprints import is_mostly_uncovered, window_on
from .acquisitions.granules import ALPHA, Layer
from .alignment import AlignedRaster, resolve_grid

_MAX_SAMPLED_DATES = 12
_MASK_WORDS = r"\w*(qa|qc|qual|cloud|cld|mask|msk|flag|reliab|rely|prob|valid|clear|shadow)\w*|cs"

_Occurrence = tuple[Acquisition, BandTile, Layer]  # An auxiliary layer, with the first tile that it may mask


def attach_masks(
    acquisitions: Sequence[Acquisition], guess: bool, runner: Runner, known: Mapping[str, str] | None = None
) -> list[Acquisition]:
    """Find the encoding of each auxiliary layer, once for all dates. The bands must have been selected.

    `known` is what `list_inferred_encodings` gave for earlier images of the series, and is not inferred again.
    """
    kinds: dict[Hashable, list[_Occurrence]] = defaultdict(list)
    for acquisition in acquisitions:
        sensor = acquisition.metadata.sensor and acquisition.metadata.sensor.value
        codes = tuple(parse_band_code(band.name) for band in acquisition.metadata.bands)
        for layer, tile in _list_auxiliary_layers(acquisition).items():
            role = layer.user_role and layer.user_role.text
            kinds[identify_band(layer.band.name), role, sensor, codes].append((acquisition, tile, layer))
    encodings = {}
    found = runner.map(partial(_find_encoding, guess=guess, known=known or {}), list(kinds.values()))
    for occurrences, encoding in zip(kinds.values(), found):
        encodings.update({layer: encoding for _, _, layer in occurrences if encoding})

    attached = []
    for acquisition in acquisitions:
        own = {layer: encodings[layer] for layer in _list_auxiliary_layers(acquisition) if layer in encodings}
        masks = [_describe_mask(layer, encoding) for layer, encoding in own.items()]
        if acquisition.product and acquisition.product.cloud_polygons is not None:
            masks.append(MetadataValue(quality_flags.MSK_CLOUDS.name, Origin.METADATA))
        metadata = replace(acquisition.metadata, masks=tuple(dict.fromkeys(masks)))
        values = {layer: encoding.value for layer, encoding in own.items()}
        attached.append(replace(acquisition, metadata=metadata, encodings=values, uses_cloud_polygons=True))
    _warn_of_missing_masks(attached, runner)
    return attached


def list_inferred_encodings(acquisitions: Sequence[Acquisition]) -> dict[str, str]:
    """Return the encodings that were inferred from values, by kind of mask. One later image may not reveal them."""
    return {
        str(identify_band(layer.band.name)): encoding.name
        for acquisition in acquisitions
        for layer, encoding in acquisition.encodings.items()
        if _describe_mask(layer, MetadataValue(encoding, Origin.INFERRED)) in acquisition.metadata.masks
    }


def log_unused_layers(acquisitions: Sequence[Acquisition], use_quality_layers: bool, runner: Runner) -> None:
    """Name the layers that are neither compared nor applied. Warn of those that could be imagery or a cloud mask."""
    unknown: list[Layer] = []
    unused: list[str] = []
    for acquisition in acquisitions:
        read = {tile.layer for tile in acquisition.selected_tiles} | set(acquisition.encodings)
        has_chosen_bands = bool(acquisition.source.bands)
        has_polygons = acquisition.product and acquisition.product.cloud_polygons is not None
        has_mask = has_polygons or any(encoding.flags_cloud for encoding in acquisition.encodings.values())
        unknown += [layer for layer in acquisition.unknown_layers if layer not in read and not has_chosen_bands]
        for band in acquisition.bands:
            layer = acquisition.tiles[band.number][0].layer
            if not band.auxiliary or layer in read or layer.description == ALPHA:
                continue
            may_be_needed = is_plain_mask(band.name) or (not has_mask and has_word(band.name, _MASK_WORDS))
            if use_quality_layers and may_be_needed and layer.is_auxiliary and not layer.is_ignored:
                unknown.append(layer)
            elif has_chosen_bands or layer not in acquisition.unknown_layers:
                unused.append(band.name or layer.description)
        unused += [name for granule in acquisition.granules for name in granule.unused_files]
    if partial_bands := [name for acquisition in acquisitions for name in acquisition.partial_bands]:
        text = tr("These bands are not compared, because some tiles lack them: {0}. Check that all files are there.")
        runner.warn(text.format(format_names(partial_bands)), "band-missing-from-tiles")
    if unused:
        runner.note(tr("Layers that are not used: {0}").format(", ".join(_one_of_each_kind(unused))))
    if unknown:
        text = tr(
            "These layers are neither compared nor applied as a mask, because it is not known what their values mean: "
            "{0}. Give a word of each one's name and its role in LAYER_ROLES (an advanced parameter), such as "
            "'{1}: mask 2,3' with the values to exclude, '{1}: nir', '{1}: data' or '{1}: ignore'."
        )
        names = _one_of_each_kind(layer.description for layer in unknown)
        words = list_plain_words(unknown[0].band.name or unknown[0].file.source.stem)
        example = "_".join(words) if unknown[0].band.name else "".join(words[-1:]) or "NAME"
        runner.warn(text.format(", ".join(f"'{name}'" for name in names), example), "unknown-layers")


def _list_auxiliary_layers(acquisition: Acquisition) -> dict[Layer, BandTile]:
    """Return the auxiliary layers that are not themselves compared, each with the first tile that it may mask."""
    tiles = acquisition.selected_tiles
    compared = {tile.layer for tile in tiles}
    layers: dict[Layer, BandTile] = {}
    for tile in tiles:
        for layer in tile.auxiliary_layers:
            if layer not in compared and not layer.is_ignored:
                layers.setdefault(layer, tile)
    return layers


def _find_encoding(
    occurrences: Sequence[_Occurrence], guess: bool, known: Mapping[str, str]
) -> MetadataValue[QualityEncoding] | None:
    """Return the encoding of one kind of auxiliary layer, or None if it holds no flags that can be decoded."""
    acquisition, _, layer = occurrences[0]
    name = layer.band.name
    if layer.user_role and layer.user_role.encoding:
        return MetadataValue(layer.user_role.encoding, Origin.USER)
    if known_name := known.get(str(identify_band(name))):
        standard = quality_flags.DETECTABLE_ENCODINGS.get(known_name)
        return MetadataValue(standard or mask_encoding(known_name.removeprefix("mask ")), Origin.INFERRED)

    @cache
    def samples() -> list[MaskSample]:
        drawn = np.random.default_rng(0).permutation(len(occurrences))[:_MAX_SAMPLED_DATES]  # A stride would alias.
        return [_sample_mask(occurrences[index], len(occurrences) > 2) for index in drawn]

    def sample_flags() -> Array:
        return np.nan_to_num(np.concatenate([sample.flags for sample in samples()]))[None]

    encoding: QualityEncoding | None
    if has_word(name, "radsat"):  # Landsat flags saturation band by band, and only the compared bands count.
        encoding = quality_flags.radsat_encoding([parse_band_code(band.name) for band in acquisition.metadata.bands])
    else:
        sensor = acquisition.metadata.sensor
        encoding = parse_quality_encoding(name, sensor.value if sensor else None, sample_flags)
    is_from_values = samples.cache_info().currsize > 0  # The name alone left it open, as for Fmask.
    # A binary mask that was made from a quality band often keeps that band's name.
    is_binary = is_from_values and guess and sample_flags().max() == 1 and weigh_cloud_evidence(samples()) > 0
    if encoding is None or is_binary or has_word(name, CLOUD_MASK_PATTERN):
        encoding = infer_mask_encoding(name, samples(), guess) if is_binary or is_plain_mask(name) else None
        return MetadataValue(encoding, Origin.INFERRED) if encoding else None
    flags = layer.open(is_image=False)
    # Flags that were scaled or averaged into fractions are lost.
    is_lost = flags.dtype.kind == "f" and len(flags.band_numbers) == 1 and (sample_flags() % 1).any()
    if is_lost or len(flags.band_numbers) < encoding.band_count:
        return None
    stated = Origin.USER if layer.user_role else Origin.METADATA
    return MetadataValue(encoding, Origin.INFERRED if is_from_values else stated)


def _sample_mask(occurrence: _Occurrence, is_series: bool) -> MaskSample:
    """Sample a mask's stored values together with the image's first compared band."""
    acquisition, tile, layer = occurrence
    with closing(layer.open(is_image=False)) as mask, closing(tile.layer.open()) as band:
        grid = mask.grid if mask.grid.is_georeferenced else resolve_grid(mask, band)
        image = AlignedRaster.from_grids(band, band.grid if grid == band.grid else resolve_grid(band, mask), grid)

        def read(window: Window) -> tuple[Array, Array]:
            flags = mask.read_raw(window)[0][0].astype(float)
            values, valid = image.read(window)
            return np.stack([flags, np.where(valid, values[0], np.nan)]), np.ones(window.shape, bool)

        flags, values = PixelSample.from_reader(read, grid.shape, 2, 3).valid_pixels()
    # A NoData value of zero is still a mask's zero.
    flags[np.isin(flags, [value for value in mask.nodata if value])] = np.nan
    bands = acquisition.metadata.bands
    if bands[0].role in POLARISATIONS or (len(bands) == 1 and not bands[0].role and not is_series):
        return MaskSample(flags, values, 0)
    is_index = bands[0].role == Role.VEGETATION_INDEX or (len(bands) == 1 and not bands[0].role)
    return MaskSample(flags, values, -1 if is_index else 1)


def _describe_mask(layer: Layer, encoding: MetadataValue[QualityEncoding]) -> MetadataValue[str]:
    name = encoding.value.name
    if layer.band.name and not encoding.value.is_buffered:
        name = f"{layer.band.name}: {name}"  # As LAYER_ROLES would say it
    return MetadataValue(name, encoding.origin)


def _warn_of_missing_masks(acquisitions: Sequence[Acquisition], runner: Runner) -> None:
    """Warn of quality bands that products list but lack, and of a series' images that have no mask unlike the rest."""
    lacking: dict[str, list[str]] = defaultdict(list)
    for granule in (granule for acquisition in acquisitions for granule in acquisition.granules):
        if files := [posixpath.basename(entry.file) for entry in granule.missing if entry.band.auxiliary]:
            lacking[granule.metadata.label] += files
    if lacking:
        text = tr("The quality band {1} is missing from {0}, so flagged pixels are not masked and may show as change.")
        files = _one_of_each_kind(file for files in lacking.values() for file in files)
        runner.warn(text.format(format_names(list(lacking)), format_names(files)), "missing-quality-layer")
    unmasked = [image for image in acquisitions if not image.metadata.masks]
    labels = [image.label for image in unmasked] if 2 * len(unmasked) < len(acquisitions) else []
    for image in acquisitions:
        if image.is_mosaic and image.encodings:
            labels += [tile.granule.metadata.label for tile in image.selected_tiles if _lacks_mask(tile, image)]
    if labels := [label for label in dict.fromkeys(labels) if label not in lacking]:
        text = tr("Unlike the other images, these have no cloud mask: {0}. Check their masks' dates and extents.")
        runner.warn(text.format(format_names(labels)), "images-without-mask")


def _lacks_mask(tile: BandTile, acquisition: Acquisition) -> bool:
    """Return whether the masks of a mosaic leave most of one tile uncovered."""
    masks = [layer for layer in tile.auxiliary_layers if layer in acquisition.encodings]
    own, *others = (window_on(acquisition.grid, layer.grid) for layer in (tile.layer, *masks))
    return is_mostly_uncovered(own, others)


def _one_of_each_kind(names: Iterable[str]) -> list[str]:
    """Return the first of each set of names that differ only in their dates and identifiers."""
    kinds: dict[str, str] = {}
    for name in names:
        kinds.setdefault(strip_scene(name), name)
    return list(kinds.values())
