"""Puts an image's bands on one footing, whatever their scale: black is 0, and bright land in the infrared about 1.

What a network is shown of a pixel. Fitting and mapping both go through here.

A pixel is described by the logarithms of its levels on both dates, and by their means over its neighbourhood. Every
feature is a linear function of these, so a scene's features fold into the network's first layer and cost no time.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np

from ...base.types import Array
from ...base.windows import Tile
from ...metadata.bands import POLARISATIONS, Quantity, Role
from ...numerics.filters import gaussian_blur
from ...numerics.matrices import matmul, matmul_transposed, vector_norm
from ...preprocess.sampling import Sample

BRIGHT_LAND_REFLECTANCE = 0.28  # Near-infrared reflectance
MAX_NORMALISED_VALUE = 4.0  # Snow, cloud and roofs are cut off here.
_BRIGHT_PERCENTILE, _RADAR_PERCENTILE = 85, 90
_OTHER_SCALE = 8  # Dates whose levels differ by such a factor are not on one scale.
_GREEN_LAND = 0.8  # The vegetation index that the greener ground is given, where its scale is unknown


@dataclass(frozen=True)
class BandNormaliser:
    """`places` says which compared band has each of the `roles`. `gains` and `offsets` are (dates, those bands)."""

    roles: tuple[Role, ...]
    band_indices: tuple[int, ...]
    gains: Array
    offsets: Array
    is_calibrated: bool

    @classmethod
    def fit(cls, sample: Sample, roles: Sequence[Role], undo_match: bool = False) -> BandNormaliser:
        """`undo_match` takes back the brightness match, which hides the size of a change that covers the scene."""
        records = sample.metadata
        if sample.conversion.is_radar:  # Its bands all count alike, whatever they are called.
            roles = POLARISATIONS[: len(sample.before)]
        places = list(range(len(roles))) if sample.conversion.is_radar else list(map(records[0].roles.index, roles))
        inverses = np.array([sample.conversion.inverse_scaling(date, undo_match) for date in (0, 1)])
        gains, offsets = inverses[..., places].swapaxes(0, 1)
        if not (undo_match or sample.conversion.correction.is_identity):
            records = records[0], records[0]  # The later date is in the earlier one's units.
        pixels = np.array([sample.take_pixels(image, 20_000)[places] for image in (sample.before, sample.after)])
        pixels = pixels * gains[..., None] + offsets[..., None]
        stretched, is_index = all(record.is_8_bit for record in records), Role.VEGETATION_INDEX in roles

        if sample.conversion.is_radar:  # The values are logarithms, and become those of amplitude.
            scale = np.array(1 if records[0].quantity == Quantity.AMPLITUDE else 0.5)
            shift = -np.log(estimate_bright_land_amplitude(np.exp(np.minimum(pixels * scale, 80)), stretched))
            calibrated = not stretched
        elif all(record.calibrated for record in records):
            units = np.array([[astuple(record.to_physical[place]) for place in places] for record in records])
            scale, shift = np.moveaxis(units, -1, 0) / (1 if is_index else BRIGHT_LAND_REFLECTANCE)
            calibrated = not records[0].is_8_bit  # An index in 8 bits has a range, but may be stretched over it.
        else:
            black, bright = estimate_dark_level_and_range(pixels, stretched)
            scale = (_GREEN_LAND if is_index else 1) / bright
            shift, calibrated = -black * scale, False
        return cls(tuple(roles), tuple(places), gains * scale, offsets * scale + shift, calibrated)

    @property
    def is_radar(self) -> bool:
        return self.roles[0] in POLARISATIONS

    @property
    def has_swir(self) -> bool:
        return Role.SWIR_1 in self.roles or Role.SWIR_2 in self.roles

    @property
    def supports_severity(self) -> bool:
        return self.is_calibrated and self.has_swir

    def transform(self, tile: Tile) -> Array:
        """The levels as (dates, bands, rows, columns). Those of radar are amplitudes."""
        levels = np.empty((2, len(self.band_indices), *tile.valid.shape), np.float32)
        for date, image in enumerate((tile.before, tile.after)):
            for band, place, gain, offset in zip(levels[date], self.band_indices, self.gains[date], self.offsets[date]):
                np.multiply(image[place], np.float32(gain), out=band)
                band += np.float32(offset)
        if self.is_radar:
            return np.exp(np.clip(levels, -20, np.log(MAX_NORMALISED_VALUE), out=levels), out=levels)
        return np.clip(levels, 0, MAX_NORMALISED_VALUE, out=levels)


def estimate_dark_level_and_range(pixels: Array, stretched: bool) -> tuple[Array, Array]:
    """For uncalibrated (dates, bands, n) pixels: each date's black, and how far above it bright ground lies."""
    black = np.zeros((2, 1)) if stretched else 0.8 * np.percentile(pixels, 0.1, axis=2).min(axis=1, keepdims=True)
    bright = np.percentile(pixels, _BRIGHT_PERCENTILE, axis=2).max(axis=1, keepdims=True)
    return black.clip(0), _common(bright - black.clip(0), stretched)


def estimate_bright_land_amplitude(amplitudes: Array, stretched: bool) -> Array:
    """The amplitude of bright land on each date and in each band, from (dates, bands, n) pixels."""
    return _common(np.percentile(amplitudes, _RADAR_PERCENTILE, axis=2), stretched)


def _common(bright: Array, one_scale: bool) -> Array:
    """The earlier date's level serves both where it can: the event may have darkened the whole scene."""
    before, after = bright = np.maximum(bright, 1e-30)
    alike = one_scale | (np.abs(np.log(after / before)) < np.log(_OTHER_SCALE))
    return np.where(alike, np.maximum(before, 0.7 * after), bright)


LOG_OFFSET = 0.1  # Ratios count rather than differences, but this keeps those of very dark pixels in bounds.
NEIGHBOURHOOD_SIGMA = 2.0  # The deviation of its Gaussian, in the pixels that the network sees
RIDGE_STD, MIN_RESIDUAL_STD = 0.1, 0.02  # As deviations of the logarithms
_TYPICAL_SHARE, _TRIMMINGS = 0.8, 3
# The optical networks have a place for one visible, one near-infrared and one short-wave band.
_SLOTS = {Role.GREEN: 0, Role.RED: 0, Role.VEGETATION_INDEX: 0, Role.NIR: 1, Role.SWIR_1: 2, Role.SWIR_2: 2}
_FLAGGED_ROLES = Role.GREEN, Role.RED, Role.VEGETATION_INDEX, Role.SWIR_1, Role.SWIR_2


def to_log_bands(levels: Array, roles: Sequence[Role]) -> Array:
    """Of (dates, bands, ...) levels, with the later date's bands stacked under the earlier one's."""
    if roles[0] in POLARISATIONS:
        levels = levels.mean(axis=1, keepdims=True)
    elif roles[0] == Role.VEGETATION_INDEX:  # NDVI becomes the ratio of red to near infrared.
        levels = 2 / (1 + np.minimum(levels, 1)) - 1
    lifted = levels.reshape(-1, *levels.shape[2:]) + np.float32(LOG_OFFSET)
    return np.log(lifted, out=lifted)


def compute_descriptors(levels: Array, valid: Array, roles: Sequence[Role]) -> Array:
    """Each pixel's `logarithms`, followed by those of its neighbourhood."""
    own = to_log_bands(levels, roles)
    return np.concatenate([own, gaussian_blur(own, valid, NEIGHBOURHOOD_SIGMA)])


@dataclass(frozen=True)
class BackgroundChange:
    """What light and season did to the ground: `slopes` predict its change from its earlier logarithms.

    `whitening` counts what is left in units of the ground's scatter, whose mean logarithm is `scatter`.
    """

    mean_before: Array
    mean_change: Array
    slopes: Array
    whitening: Array
    log_residual_std: float

    @classmethod
    def fit(cls, ground: Array) -> BackgroundChange:
        """From the (values, n) descriptions of pixels that are not the event. The least typical are left out."""
        earlier, later = np.split(ground[: len(ground) // 2].astype(float), 2)
        change, identity = later - earlier, np.eye(len(earlier))
        distances = vector_norm(
            change - np.median(change, axis=1, keepdims=True)
        )  # Else melted snow would set the slopes.
        for _ in range(_TRIMMINGS):
            typical = distances <= np.quantile(distances, _TYPICAL_SHARE)
            means = earlier[:, typical].mean(axis=1, keepdims=True), change[:, typical].mean(axis=1, keepdims=True)
            known, wanted = earlier - means[0], change - means[1]
            inverse = np.linalg.inv(_covariance(known, known, typical) + RIDGE_STD**2 * identity)
            slopes = _covariance(wanted, known, typical) @ inverse
            left = wanted - matmul(slopes, known)
            variances, axes = np.linalg.eigh(_covariance(left, left, typical) + MIN_RESIDUAL_STD**2 * identity)
            whitening = axes / np.sqrt(variances) @ axes.T
            distances = vector_norm(matmul(whitening, left))
        return cls(*means, slopes, whitening, float(np.log(variances).mean() / 2))

    @property
    def mean_descriptor(self) -> Array:
        """The description of a pixel of typical ground, as a column."""
        return np.vstack([self.mean_before, self.mean_before + self.mean_change] * 2)


def _covariance(first: Array, second: Array, chosen: Array) -> Array:
    return matmul_transposed(first * chosen, second) / chosen.sum()


def build_feature_matrix(roles: Sequence[Role], calibrated: bool, usual: BackgroundChange | None) -> Array:
    """Leads from a pixel's `description`, with a 1 appended, to its features. What is not known is 0."""
    radar = roles[0] in POLARISATIONS
    into_slots = np.eye(1) if radar else np.eye(3)[:, [_SLOTS[role] for role in roles]]
    terms = np.eye(4 * into_slots.shape[1] + 1)
    one, rows = terms[-1:], []
    for earlier, later in terms[:-1].reshape(2, 2, -1, len(terms)):  # The pixel, then its neighbourhood
        change, compared = later - earlier, [np.zeros_like(earlier)] * 3
        if usual:
            unlike_ground = earlier - usual.mean_before * one
            unusual = change - usual.mean_change * one - usual.slopes @ unlike_ground
            compared = [unlike_ground, unusual, usual.whitening @ unusual]
        rows += [into_slots @ part for part in (earlier, change, *compared)]
    facts = [calibrated, usual is not None, usual.log_residual_std - np.log(MIN_RESIDUAL_STD) if usual else 0]
    facts += [] if radar else [role in roles for role in _FLAGGED_ROLES]
    return np.vstack([*rows, *(fact * one for fact in facts)])
