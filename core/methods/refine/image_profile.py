"""Describes the images that a saved model was trained on, and reads other images in the same way.

A model's features must mean the same on every tile. So it sees the images without anything that is estimated from one
tile: no radiometric normalisation, no co-registration, and no scaling that was inferred from the values.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...base.messages import ChangeMapError, tr
from ...base.types import Array
from ...base.windows import Tile, Window
from ...metadata.bands import Band, Quantity, Role
from ...metadata.image_metadata import ImageMetadata
from ...metadata.layer_names import parse_index
from ...metadata.origin import Origin
from ...metadata.scaling import Scaling, apply_scalings
from ...metadata.scene import DerivedScene, Scene
from ...preprocess.conversion import ValueConversion
from ...preprocess.normalization import RadiometricCorrection

_MAX_PIXEL_SIZE_RATIO = 1.5
_MAX_VALUE_RATIO = 10  # Of the images' high values, or its square for radar, whose power varies far more
_HIGH_VALUE_PERCENTILE = 95


class DateProfile(NamedTuple):
    """What a model knows about one of its two images.

    `bands` names each band's role, or is empty for one that the file does not state. `log_offsets` are those of
    `ValueConversion`, and `high_value` is the result of `measure_high_value`.
    """

    quantity: Quantity
    bands: tuple[str, ...]
    log_offsets: tuple[float, ...]
    high_value: float = 0.0

    @classmethod
    def from_metadata(cls, image: ImageMetadata, log_offsets: Array) -> DateProfile:
        """Describe an image, given the offsets that were fitted to its values as the scene has them."""
        gains = [scaling.gain for scaling in _stated_scalings(image)]
        return cls(image.quantity, tuple(map(_name_band, image.bands)), tuple((log_offsets * gains).tolist()))

    def check_quantity(self, image: ImageMetadata) -> None:
        """Refuse another kind of imagery. Amplitude and power that are told apart only by their values count as one."""
        may_be_same = self.quantity.is_linear_radar and image.quantity.is_linear_radar
        if image.quantity != self.quantity and (image.quantity_evidence.is_quantity_named or not may_be_same):
            text = tr(
                "Its imagery type is '{0}', but that of {1} is '{2}'. If that was detected wrongly, set IMAGERY, or "
                "uncheck GUESS."
            )
            reason = text.format(self.quantity.label, image.label, image.quantity.label)
            raise _unsuitable_error(reason, "model-imagery-mismatch")

    def match_bands(self, image: ImageMetadata) -> list[int]:
        """Return the index of each of the model's bands in an image: by their roles if possible, or else in order."""
        names = [_name_band(band) for band in image.bands]
        if len(names) == len(self.bands) and all(a == b or not (a and b) for a, b in zip(names, self.bands)):
            return list(range(len(names)))
        if all(name and name in names for name in self.bands):
            return [names.index(name) for name in self.bands]
        text = tr("Its bands are {0}, but those of {1} are {2}. If the images have its bands, select them (BANDS).")
        reason = text.format(_list_bands(self.bands), image.label, _list_bands(names))
        raise _unsuitable_error(reason, "model-band-mismatch")

    def measure_high_value(self, values: Array) -> float:
        """Return a high percentile of an image's absolute values, from a sample as `ProfiledScene` reads it."""
        linear = np.exp(values.astype(float)) if self.quantity.is_linear_radar else np.abs(values)
        return float(np.percentile(linear, _HIGH_VALUE_PERCENTILE))

    def check_value_range(self, values: Array, image: ImageMetadata) -> None:
        """Refuse an image whose values are on another scale, such as 16 bits for 8, or reflectance for its counts."""
        high_value = self.measure_high_value(values)
        max_ratio = _MAX_VALUE_RATIO**2 if self.quantity.is_linear_radar else _MAX_VALUE_RATIO
        if max(high_value, self.high_value) > max_ratio * min(high_value, self.high_value):
            text = tr(
                "Its images have values up to about {0:.4g}, but {1} has values up to about {2:.4g}. If they differ "
                "only in their scaling, set or clear BEFORE_SCALING and AFTER_SCALING, so that the values agree."
            )
            raise _unsuitable_error(text.format(self.high_value, image.label, high_value), "model-value-mismatch")


class ImageProfile(NamedTuple):
    """What a model knows about its pair of images. `pixel_metres` is on the ground, and None if it is unknown."""

    dates: tuple[DateProfile, ...]
    pixel_metres: float | None

    def adapt(self, images: Scene, pixel_metres: float | None) -> ProfiledScene:
        """Return a scene that reads these images as the model's own were read, or raise an error if they differ."""
        for profile, image in zip(self.dates, images.metadata):
            profile.check_quantity(image)
        indices = [profile.match_bands(image) for profile, image in zip(self.dates, images.metadata)]
        if self.pixel_metres and pixel_metres and not _is_similar_size(self.pixel_metres, pixel_metres):
            text = tr("Its pixels are {0:.3g} m wide, but those of the map {1:.3g} m. Resample the images to its size.")
            raise _unsuitable_error(text.format(self.pixel_metres, pixel_metres), "model-pixel-size-mismatch")
        before, after = self.dates
        count = len(before.bands)
        conversion = ValueConversion(
            quantities=(before.quantity, after.quantity),
            log_offsets=np.array([before.log_offsets, after.log_offsets]),
            origin=np.zeros(count),
            unit=1.0,
            correction=RadiometricCorrection.identity(count),
        )
        return ProfiledScene(images, indices, conversion)


@dataclass(frozen=True)
class ProfiledScene(DerivedScene):
    """A scene of a model's bands, with `band_indices` for each date, in the model's units and as float32."""

    band_indices: list[list[int]]
    conversion: ValueConversion

    def read(self, window: Window) -> Tile:
        tile = self.scene.read(window)
        before, after = (
            apply_scalings(values, _stated_scalings(image))[indices]
            for values, image, indices in zip(tile.dates, self.metadata, self.band_indices)
        )
        return self.conversion.apply(Tile(before, after, tile.valid))


def _stated_scalings(image: ImageMetadata) -> list[Scaling]:
    """Return each band's conversion from a scene's values to physical ones, or to display ones if that was inferred."""
    if not image.has_inferred_scaling:
        return list(image.to_physical)
    return [unit.then(band.display_to_physical.inverse()) for band, unit in zip(image.bands, image.to_physical)]


def _name_band(band: Band) -> str:
    """Return a band's stated role or vegetation index, or an empty string. Any other name might hold a path."""
    if band.role is None or band.role_origin == Origin.INFERRED:
        return ""
    return (band.role == Role.VEGETATION_INDEX and parse_index(band.name)) or band.role.name.lower()


def _list_bands(names: Sequence[str]) -> str:
    return ", ".join(name or tr("unnamed") for name in names) if any(names) else tr("{0} unnamed").format(len(names))


def _is_similar_size(one: float, other: float) -> bool:
    return max(one, other) <= _MAX_PIXEL_SIZE_RATIO * min(one, other)


def _unsuitable_error(reason: str, code: str) -> ChangeMapError:
    text = tr("The model does not suit these images. {0} Otherwise, place examples on them and save a new model.")
    return ChangeMapError(text.format(reason), code)
