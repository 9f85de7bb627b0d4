"""Infer the metadata of a time series: first of each image alone, as for a pair, and then of all dates together."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..base.messages import ChangeMapError, tr
from ..base.runner import Runner
from ..base.types import Array
from .bands import Imagery, Quantity, Role
from .image_metadata import ImageMetadata
from .inference import copy_band_order, infer_band_order, infer_metadata
from .log import log_metadata
from .nodata import FillRules, describe_fill, detect_fill, mask_fill
from .origin import Origin, from_inference
from .pixel_sample import PixelSample
from .quantity import MIN_SPECKLE, resolve_quantity
from .scaling_inference import correct_sun_elevation, is_vegetation_index, reconcile_series_scalings

SeriesMetadata = dict[int, ImageMetadata]  # Keyed by each image's index in the series. Skipped images are absent.
Value = TypeVar("Value", bound=Hashable)

_MIN_VALID_PIXELS = 16  # Nothing is inferred from fewer, unless the whole sample is small.
_MAX_BAND_ORDER_IMAGES = 24  # The band order is inferred from at most this many dates.
_MIN_AGREEING_FRACTION = 0.25  # Of the dates. It is low because cloud may hide the evidence on most of them.
_MAX_BRIGHTNESS_RATIO = 100  # No season or cloud makes one image this many times as bright as another.


def infer_series_metadata(
    known: Sequence[ImageMetadata], stored: Array, valid: Array, imagery: Imagery, guess: bool, runner: Runner
) -> SeriesMetadata:
    """Complete and log the metadata of every image of a series.

    `known` holds what the user set or the files state, in order of date. `stored` (images, bands, rows, columns) and
    `valid` (images, rows, columns) are a sample of the same pixels from each image.
    """
    samples = [PixelSample(values, mask, np.zeros_like(mask)) for values, mask in zip(stored, valid)]
    with_data = [index for index, sample in enumerate(samples) if _has_data(sample)]
    if guess:
        known = _infer_roles(known, [samples[index] for index in with_data])

    def infer_one(index: int) -> ImageMetadata:
        sample = samples[index] if index in with_data else None
        return infer_metadata(known[index], sample, lambda: None, guess)

    series = dict(enumerate(runner.map(infer_one, range(len(known)))))
    series = _reconcile_quantities(series, with_data, imagery, guess, runner)
    if not series[0].quantity.is_radar:
        series = _reconcile_scalings(series, with_data, runner)
    series = _pool_fill_rules(series)
    series = {index: correct_sun_elevation(image) for index, image in series.items()}
    _log_fill(series, samples, runner)
    _check_comparable_scales({index: series[index] for index in with_data if index in series}, samples)
    _log_series(series, runner)
    return series


def _has_data(sample: PixelSample) -> bool:
    """Return whether a sample has enough valid pixels for inference, and they are not all zero."""
    pixels = sample.values[0][sample.valid]
    return len(pixels) >= min(_MIN_VALID_PIXELS, sample.valid.size // 64 + 1) and bool(pixels.any())


def _most_common(values: Iterable[Value]) -> Value:
    return Counter(values).most_common(1)[0][0]


def _group_indices(series: SeriesMetadata, key: Callable[[ImageMetadata], Hashable]) -> list[list[int]]:
    """Return the indices of the images, grouped by a key."""
    groups = defaultdict(list)
    for index, image in series.items():
        groups[key(image)].append(index)
    return list(groups.values())


def _infer_roles(known: Sequence[ImageMetadata], samples: list[PixelSample]) -> Sequence[ImageMetadata]:
    """Infer roles for bands that have none.

    A single unnamed band is assumed to be a vegetation index. Several bands get the standard order that is inferred on
    the most dates, if those are enough.
    """
    first = known[0]
    if any(first.roles):
        return known
    if len(first.bands) == 1:
        role = None if first.bands[0].name else Role.VEGETATION_INDEX
        return [
            replace(image, bands=(replace(image.bands[0], role=role, role_origin=Origin.INFERRED),)) for image in known
        ]
    stride = len(samples) // _MAX_BAND_ORDER_IMAGES + 1
    masked = [mask_fill(sample, detect_fill(sample)) for sample in samples[::stride]]
    usable = [sample for sample in masked if sample.valid.sum() >= _MIN_VALID_PIXELS]
    inferred = [infer_band_order(first, sample.valid_pixels()) for sample in usable]
    orders = [image.roles for image in inferred if any(image.roles)]
    if not orders:
        return known
    order = _most_common(orders)
    if orders.count(order) < _MIN_AGREEING_FRACTION * len(inferred):
        return known
    source = next(image for image in inferred if image.roles == order)
    source = replace(source, sensor=None)  # Only the order of an image without a sensor counts as inferred.
    return [copy_band_order(source, image) for image in known]


def _reconcile_quantities(
    series: SeriesMetadata, with_data: list[int], imagery: Imagery, guess: bool, runner: Runner
) -> SeriesMetadata:
    """Classify the whole series as radar or optical, by majority, and set each image's quantity.

    Amplitude and power are too alike to distinguish on each date, so unnamed ones all get the more common of the two.
    Decibels are clear enough to be mixed with either.
    """
    representative = with_data or [0]
    evidence = [series[index].quantity_evidence for index in representative]
    speckled_fraction = np.mean([image.speckle > MIN_SPECKLE for image in evidence])
    has_speckle = bool(guess and speckled_fraction > _MIN_AGREEING_FRACTION)
    by_name = [image.is_radar_by_name for image in evidence]
    is_radar = _most_common(has_speckle if named is None else named for named in by_name)
    if np.mean([image.is_class_map for image in evidence]) > 0.5 and imagery == Imagery.AUTOMATIC and not is_radar:
        text = tr(
            "The images appear to be class maps, and no seasonal model can be fitted to class codes. Use satellite "
            "images or an index."
        )
        runner.warn(text, "class-map-series")

    quantities = [image.radar_quantity for image in evidence]
    common = _most_common(quantities)
    common_linear = _most_common([quantity for quantity in quantities if quantity.is_linear_radar] or [common])
    silent = Runner()
    resolved = {}
    for index, image in series.items():
        radar_quantity = image.quantity_evidence.radar_quantity if index in with_data else common
        if radar_quantity.is_linear_radar and not image.quantity_evidence.is_quantity_named:
            radar_quantity = common_linear
        detected = radar_quantity if is_radar else Quantity.OPTICAL
        log = runner if index == representative[0] else silent  # Only one image is logged.
        image = resolve_quantity(image, detected, radar_quantity, imagery, log)
        resolved[index] = image.without_inferred_scaling() if image.quantity.is_radar else image
    return resolved


def _reconcile_scalings(series: SeriesMetadata, with_data: list[int], runner: Runner) -> SeriesMetadata:
    """Choose consistent scalings for each sensor's images, and then calibrate either all images or none.

    An image whose own values reveal no scaling, such as a cloudy one, copies that of the nearest calibrated date,
    preferably of the same sensor. An unscaled 8-bit image cannot, and is skipped.
    """
    series = dict(series)
    for group in _group_indices(series, lambda image: image.sensor and image.sensor.value):
        series.update(zip(group, reconcile_series_scalings([series[index] for index in group])))
    calibrated = [index for index, image in series.items() if image.calibrated]
    sources = [index for index in calibrated if index in with_data] or calibrated
    if len(sources) <= _MIN_AGREEING_FRACTION * len(with_data):
        return {index: image.without_inferred_scaling() for index, image in series.items()}
    scaled = {}
    for index, image in series.items():
        if image.calibrated:
            scaled[index] = image
        elif image.is_8_bit:
            text = tr("{0} is skipped: unlike the other images, it holds 8-bit values with no scale and offset.")
            runner.warn(text.format(image.label), "unscaled-image-skipped")
        else:
            nearest = min(sources, key=lambda source: (series[source].sensor != image.sensor, abs(source - index)))
            scaled[index] = _copy_scaling(series[nearest], image)
    return scaled


def _copy_scaling(source: ImageMetadata, target: ImageMetadata) -> ImageMetadata:
    """Return `target` as calibrated, with the scaling of `source` for each band that has no explicit one."""
    bands = []
    for band, source_band in zip(target.bands, source.bands):
        if source_band.scaling and not band.has_explicit_scaling:
            band = replace(band, scaling=from_inference(source_band.physical_scaling))
        bands.append(band)
    return replace(target, bands=tuple(bands), calibrated=True, assumes_overhead_sun=source.assumes_overhead_sun)


def _pool_fill_rules(series: SeriesMetadata) -> SeriesMetadata:
    """Give each image the fill values found in any image of its radiometric group, since the sample may miss them."""
    pooled = {}
    for group in _group_indices(series, lambda image: image.radiometric_group):
        rules = {(float(rule.value), rule.in_any_band): rule for index in group for rule in series[index].fill.rules}
        fill = FillRules(tuple(rules[key] for key in sorted(rules)))
        pooled.update({index: replace(series[index], fill=fill) for index in group})
    return dict(sorted(pooled.items()))


def _log_fill(series: SeriesMetadata, samples: Sequence[PixelSample], runner: Runner) -> None:
    """Log the fill values that occur in the sample."""
    found: set[str] = set()
    for index, image in series.items():
        values, valid, _ = samples[index]
        fill_pixels = values[:, image.fill.match_values(values, valid)]
        if fill_pixels.size:
            found.update(f"{rule.value:g}" for rule in image.fill.rules if rule.match_values(fill_pixels).any())
    if found:
        runner.note(describe_fill(tr("the time series"), found))


def _check_comparable_scales(series: SeriesMetadata, samples: Sequence[PixelSample]) -> None:
    """Raise an error if uncalibrated images, which are compared as they are, differ hugely in magnitude."""
    magnitudes = {}
    for index, image in series.items():
        values, valid, _ = samples[index]
        pixels = values[:, valid & ~image.fill.match_values(values, valid)]
        if pixels.size and not image.quantity.is_radar:
            magnitudes[image.label] = float(np.median(np.abs(image.apply_scaling(pixels).astype(float))))
    if not magnitudes or all(image.calibrated for image in series.values()):
        return
    labels = sorted(magnitudes, key=magnitudes.__getitem__)
    outlier_count = len(labels) // 20  # At each end
    low = labels[outlier_count]
    high = labels[-1 - outlier_count]
    if magnitudes[high] > _MAX_BRIGHTNESS_RATIO * magnitudes[low] > 0:
        text = tr(
            "The values of {0} are far larger than those of {1}, and the scaling of both is unknown. Give the bands "
            "names such as red and nir, or add scale tags to the files."
        )
        raise ChangeMapError(text.format(high, low), "incompatible-scales")


def _log_series(series: SeriesMetadata, runner: Runner) -> None:
    """Log one typical image of each radiometric group, and then what concerns the series as a whole."""
    parameters = tr("SCALING (an advanced parameter) or, if the images differ, in their own scale and offset tags")
    groups = _group_indices(series, lambda image: image.radiometric_group)
    scale_matters = len(groups) > 1  # A wrong scaling hardly alters the map if all images have it.
    for group in groups:
        typical = sorted((series[index] for index in group), key=_scaling_margin)[len(group) // 2]
        label = tr("{0} (one of {1} of this type)").format(typical.label, len(group))
        log_metadata(replace(typical, label=label, date=None), parameters, scale_matters, runner)
    if len({image.level.value for image in series.values() if image.level}) > 1:
        text = tr(
            "The processing levels are mixed: some images hold surface reflectance and others top-of-atmosphere "
            "reflectance. Their scene-wide difference is removed, but a single level would reveal more change."
        )
        runner.warn(text, "mixed-processing-levels")
    index_images = [image for image in series.values() if is_vegetation_index(image) and not image.quantity.is_radar]
    if any(not image.bands[0].name for image in index_images):
        text = tr("Band role: vegetation index (auto-detected). The only band has no name; name it if this is wrong.")
        runner.note(text)


def _scaling_margin(image: ImageMetadata) -> float:
    """Return by how much the cost of the scaling in use is below that of the best alternative."""
    if len(image.scaling_hypotheses) < 2:
        return np.inf
    used, *alternatives = image.scaling_hypotheses
    return min(alternative.cost for alternative in alternatives) - used.cost
