"""Computes the input features of the event networks, for training and for mapping alike.

1. `BandNormaliser` scales the bands so that black is 0, and bright land about 1 in the near infrared.
2. A pixel's descriptors are the logarithms of those values on both dates, and their means over its neighbourhood.
3. Its features are the earlier values, their change, and how both differ from its region's `BackgroundChange`.

The features are an affine function of the descriptors, so step 3 folds into the network's first layer at no cost.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np

from ...base.types import Array
from ...base.windows import Tile
from ...metadata.bands import POLARISATIONS, Quantity, Role
from ...metadata.names import has_word
from ...numerics.filters import downsample_by_two, gaussian_blur
from ...numerics.matrices import fast_clip
from ...preprocess.sampling import Sample
from .background import MIN_RESIDUAL_STD, BackgroundChange

BRIGHT_LAND_REFLECTANCE = 0.28  # In the near infrared
MAX_NORMALISED_VALUE = 4.0  # Snow, cloud and roofs are clipped to this.
_OPTICAL_BRIGHT_PERCENTILE = 85
_RADAR_BRIGHT_PERCENTILE = 90
_MAX_SAME_SCALE_RATIO = 8  # Dates whose brightness differs by a larger factor are not on one scale.
GREEN_LAND_INDEX = 0.8  # The value that the greener land is given, in any vegetation index but calibrated NDVI
_MAX_FIT_PIXELS = 20_000

LOG_OFFSET = 0.1  # Added before taking logarithms, to bound the ratios of very dark pixels
NEIGHBOURHOOD_SIGMA = 2.0  # Of a Gaussian, in the half-resolution pixels that the network sees

# The optical networks have inputs for one visible, one near-infrared and one short-wave infrared band.
_INPUT_SLOTS = {Role.GREEN: 0, Role.RED: 0, Role.VEGETATION_INDEX: 0, Role.NIR: 1, Role.SWIR_1: 2, Role.SWIR_2: 2}
# Each of these has a feature that says whether the band is present.
_FLAGGED_ROLES = (Role.GREEN, Role.RED, Role.VEGETATION_INDEX, Role.SWIR_1, Role.SWIR_2)


@dataclass(frozen=True)
class BandNormaliser:
    """Selects a network's bands from a tile, and scales them to the range that it was trained on.

    `band_indices` gives the tile's band for each of the `roles`. `gains` and `offsets` are (dates, roles).
    `is_calibrated` is true if the result is proportional to a physical quantity, such as reflectance or amplitude.
    """

    roles: tuple[Role, ...]
    band_indices: tuple[int, ...]
    gains: Array
    offsets: Array
    is_calibrated: bool

    @classmethod
    def fit(cls, sample: Sample, roles: Sequence[Role], undo_normalization: bool = False) -> BandNormaliser:
        """Fit the scaling: from the metadata for calibrated optical images, and else from percentiles of the sample.

        `undo_normalization` reverses the radiometric normalisation, which hides a change that covers most of the scene.
        """
        metadata = sample.metadata
        if sample.conversion.is_radar:  # Radar bands are all treated alike, whatever their names.
            roles = POLARISATIONS[: len(sample.before)]
            indices = list(range(len(roles)))
        else:
            indices = [metadata[0].roles.index(role) for role in roles]

        # These gains and offsets lead from the sample back to the values as read, or for radar to their logarithms.
        inverses = np.array([sample.conversion.inverse_scaling(date, undo_normalization) for date in (0, 1)])
        gains, offsets = inverses[..., indices].swapaxes(0, 1)
        if not (undo_normalization or sample.conversion.correction.is_identity):
            metadata = (metadata[0], metadata[0])  # The later date is normalised to the earlier one's units.
        pixels = np.array([sample.take_pixels(image, _MAX_FIT_PIXELS)[indices] for image in sample.dates])
        pixels = pixels * gains[..., None] + offsets[..., None]

        is_stretched = all(image.is_8_bit for image in metadata)
        is_index = Role.VEGETATION_INDEX in roles
        # Forest has an NDVI of about 0.8 anywhere. Other indices, such as NDMI, are taken relative to the scene.
        is_ndvi = is_index and has_word(metadata[0].bands[indices[0]].name, "ndvi")
        if sample.conversion.is_radar:
            scale = np.array(1 if metadata[0].quantity == Quantity.AMPLITUDE else 0.5)  # To log amplitude
            amplitudes = np.exp(np.minimum(pixels * scale, 80))
            shift = -np.log(estimate_bright_land_amplitude(amplitudes, is_stretched))
            is_calibrated = not is_stretched
        elif all(image.calibrated for image in metadata) and (is_ndvi or not is_index):
            to_physical = np.array([[astuple(image.to_physical[index]) for index in indices] for image in metadata])
            scale, shift = np.moveaxis(to_physical, -1, 0) / (1 if is_index else BRIGHT_LAND_REFLECTANCE)
            is_calibrated = not metadata[0].is_8_bit  # An 8-bit index has a known range, but may be stretched over it.
        else:
            dark_level, value_range = estimate_dark_level_and_range(pixels, is_stretched or is_index)
            scale = (GREEN_LAND_INDEX if is_index else 1) / value_range
            shift = -dark_level * scale
            is_calibrated = False
        return cls(tuple(roles), tuple(indices), gains * scale, offsets * scale + shift, is_calibrated)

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
        """Return the normalised bands as (dates, bands, rows, columns). Those of radar are amplitudes."""
        bands = np.empty((2, len(self.band_indices), *tile.valid.shape), np.float32)
        low, high = (-20, np.log(MAX_NORMALISED_VALUE)) if self.is_radar else (0, MAX_NORMALISED_VALUE)
        for date, image in enumerate(tile.dates):
            for band, index, gain, offset in zip(bands[date], self.band_indices, self.gains[date], self.offsets[date]):
                np.multiply(image[index], np.float32(gain), out=band)
                if offset:
                    band += np.float32(offset)
                fast_clip(band, low, high, out=band)
        return np.exp(bands, out=bands) if self.is_radar else bands

    def transform_blocks(self, tile: Tile) -> tuple[Array, Array]:
        """Return the normalised bands of a tile's blocks of two by two pixels, and the mask of the valid blocks.

        Optical bands are averaged first, which is faster, and differs only where a pixel would have been clipped.
        """
        if self.is_radar:
            return downsample_by_two(self.transform(tile), tile.valid)
        (before, valid), (after, _) = (downsample_by_two(image, tile.valid) for image in tile.dates)
        return self.transform(Tile(before, after, valid)), valid


def estimate_dark_level_and_range(pixels: Array, is_stretched: bool) -> tuple[Array, Array]:
    """Estimate each date's black level, and how far above it bright land lies, both as (dates, 1).

    `pixels` are uncalibrated, as (dates, bands, n). The black of an image that was stretched for display is 0.
    """
    if is_stretched:
        dark_level = np.zeros((2, 1))
    else:
        darkest = np.percentile(pixels, 0.1, axis=2).min(axis=1, keepdims=True)
        dark_level = (0.8 * darkest).clip(0)
    bright_level = np.percentile(pixels, _OPTICAL_BRIGHT_PERCENTILE, axis=2).max(axis=1, keepdims=True)
    return dark_level, _common_brightness(bright_level - dark_level, is_stretched)


def estimate_bright_land_amplitude(amplitudes: Array, is_stretched: bool) -> Array:
    """Estimate the radar amplitude of bright land as (dates, bands), from (dates, bands, n) pixels."""
    return _common_brightness(np.percentile(amplitudes, _RADAR_BRIGHT_PERCENTILE, axis=2), is_stretched)


def _common_brightness(brightness: Array, has_one_scale: bool) -> Array:
    """Give both dates one brightness, unless they differ so much that their scales must differ.

    The earlier date's is preferred, because the event may have darkened the whole scene.
    """
    brightness = np.maximum(brightness, 1e-30)
    before, after = brightness
    is_similar = np.abs(np.log(after / before)) < np.log(_MAX_SAME_SCALE_RATIO)
    return np.where(has_one_scale | is_similar, np.maximum(before, 0.7 * after), brightness)


def to_log_bands(bands: Array, roles: Sequence[Role]) -> Array:
    """Return the logarithms of (dates, bands, ...) values, with the later date's bands after the earlier one's.

    Radar's polarisations are averaged into one band, and NDVI becomes the ratio of red to near infrared.
    """
    if roles[0] in POLARISATIONS:
        bands = bands.mean(axis=1, keepdims=True)
    elif roles[0] == Role.VEGETATION_INDEX:
        bands = 2 / (1 + np.minimum(bands, 1)) - 1
    stacked = bands.reshape(-1, *bands.shape[2:]) + np.float32(LOG_OFFSET)
    return np.log(stacked, out=stacked)


def compute_descriptors(bands: Array, valid: Array, roles: Sequence[Role]) -> Array:
    """Return each pixel's log bands, followed by their neighbourhood means, as (descriptors, rows, columns)."""
    log_bands = to_log_bands(bands, roles)
    return np.concatenate([log_bands, gaussian_blur(log_bands, valid, NEIGHBOURHOOD_SIGMA)])


def build_feature_matrix(roles: Sequence[Role], background: BackgroundChange | None) -> Array:
    """Return the (features, descriptors + 1) affine transform from a pixel's descriptors to the network's features.

    For the pixel, and again for its neighbourhood, the features are: the earlier log bands; their change; the earlier
    log bands less the background's; the residual from the background change; and that residual whitened. A few
    scene-wide constants follow. A feature is 0 if its band is missing, or if it needs a background and there is none.
    """
    is_radar = roles[0] in POLARISATIONS
    to_slots = np.eye(1) if is_radar else np.eye(3)[:, [_INPUT_SLOTS[role] for role in roles]]
    # Each row of the identity stands for one descriptor, and the last for the constant 1. So the arithmetic below
    # reads as if on a pixel's values, and gives the rows of the matrix.
    basis = np.eye(4 * to_slots.shape[1] + 1)
    one = basis[-1:]
    rows = []
    for before, after in basis[:-1].reshape(2, 2, -1, len(basis)):
        change = after - before
        if background:
            centred = before - background.mean_before * one
            residual = change - background.mean_change * one - background.slopes @ centred
            whitened = background.whitening @ residual
        else:
            centred = residual = whitened = np.zeros_like(before)
        rows += [to_slots @ feature for feature in (before, change, centred, residual, whitened)]

    log_noise = background.log_residual_std - np.log(MIN_RESIDUAL_STD) if background else 0
    constants = [background is not None, log_noise]
    if not is_radar:
        constants += [role in roles for role in _FLAGGED_ROLES]
    return np.vstack([*rows, *(constant * one for constant in constants)])
