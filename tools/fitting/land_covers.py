"""Typical spectra of land covers, and how they are mixed into a crop's optical images."""

from __future__ import annotations

import numpy as np
from augmentation import AugmentedCrop, blend
from datasets import OPTICAL_ROLES, PixelClass

from changemap.core.base.types import Array
from changemap.core.metadata.bands import Role
from changemap.core.methods.events.pixel_features import BRIGHT_LAND_REFLECTANCE

# A land cover is a random mixture of its endmembers. Each is a typical reflectance in percent, for green, red, near
# infrared and the two short-wave infrared bands.
Endmembers = tuple[tuple[float, ...], ...]
BROADLEAF: Endmembers = (4, 2, 45, 19, 7.5), (4.5, 2.6, 31, 14, 5.5), (6, 5, 25, 17, 9)  # Lush, tropical and dry
CONIFER: Endmembers = (3.5, 2.4, 22, 11, 5), (2.8, 1.3, 20, 8.5, 3.8), (1.2, 0.6, 13, 5, 2.3)  # Pine, spruce, in winter
FOREST = BROADLEAF + CONIFER
DEAD_CONIFER: Endmembers = (4.8, 3.8, 24, 16, 8), (4.5, 5.5, 18, 18, 10.5)  # Grey, and with red needles
CROPLAND: Endmembers = (7.5, 4.5, 52, 22, 10), (8, 5, 42, 21, 10), (8.5, 7, 34, 24, 13)
BARE: Endmembers = (15, 20, 28, 36, 29), (11, 14, 26, 32, 20), (8, 10, 16, 23, 18)  # Bright soil, stubble, dark soil
# Soil, pasture, slash and herbs
CLEARED: Endmembers = (12, 16, 25, 33, 24), (7, 6, 32, 25, 12), (7, 8.5, 20, 26, 16), (6, 4.5, 40, 25, 12)
BUILT: Endmembers = (12, 12, 20, 32, 34), (22, 24, 26, 30, 27), (13, 14, 16, 20, 19)  # Metal, concrete, asphalt
LEAFLESS: Endmembers = (6, 8, 18, 23, 13), (7, 9, 22, 27, 16)
# Char, ash, scorched crowns, and soil that a grass fire laid bare
BURNT: Endmembers = (4, 4.5, 7.5, 14, 15), (8, 9.5, 13, 22, 22), (4.5, 6, 13, 19, 15), (8, 10, 16, 28, 30)
# Clear, silty, muddy and weedy
WATER: Endmembers = (4, 2.5, 1.5, 0.6, 0.4), (8, 8, 5, 1.5, 1), (14, 18, 14, 3, 2), (5, 4, 8, 4, 2.5)
SNOW: Endmembers = (85, 83, 74, 8, 6), (55, 55, 48, 5, 4), (68, 70, 85, 21, 17)  # Fresh, old, and under a low sun
CLOUD: Endmembers = (65, 66, 70, 55, 40), (45, 45, 50, 28, 20)
SKYLIGHT: Endmembers = (19, 13, 8, 3, 2), (45, 38, 27, 18, 15)  # The percentage of daylight that falls into shadow
PATH_REFLECTANCE: Endmembers = ((4, 2.5, 1.2, 0.3, 0.2),)  # What clear air adds at the top of the atmosphere


def paint(crop: AugmentedCrop, date: int, cover: Endmembers, coverage: Array) -> None:
    """Mix a land cover into one date, by the fraction of each pixel that it covers."""
    crop.pair.bands[date] = blend(crop.pair.bands[date], random_surface(crop, cover), coverage)


def paint_event(crop: AugmentedCrop, event: PixelClass, cover: Endmembers, coverage: Array) -> None:
    """Paint a strong event on the later date, and label it. Weak ones are ambiguous, so they are left to real pairs."""
    intensity = (crop.uniform(0.7, 1.2) + 0.15 * crop.smooth_noise()).clip(0.7, 1)
    paint(crop, 1, cover, coverage * intensity)
    crop.clear_labels(coverage)
    crop.add_label(event, coverage)


def paint_both_dates(crop: AugmentedCrop, cover: Endmembers, coverage: Array, gain_log_std: float) -> None:
    """Paint the same land cover on both dates, keeping some of the real images' shading and texture."""
    bands = crop.pair.bands
    brightness = bands.mean(axis=1, keepdims=True) + 0.1
    shading = (brightness / np.median(brightness[0, 0, ::3, ::3])) ** crop.uniform(0, 0.4)
    surface = random_surface(crop, cover) * shading * crop.random_gains(gain_log_std, *bands.shape[:2])
    bands[:] = blend(bands, surface, coverage)
    crop.clear_labels(coverage)


def shade(crop: AugmentedCrop, date: int, direct_light: Array, skylight: Array) -> None:
    """Dim one date to a fraction of its direct light, while its diffuse `skylight` stays."""
    crop.pair.bands[date] *= blend(direct_light, 1, skylight)
    crop.unlabel_events(direct_light < 0.25)


def random_spectrum(crop: AugmentedCrop, cover: Endmembers, gain_log_std: float = 0.12) -> Array:
    """Draw a mixture of the endmembers, as reflectance in the crop's bands, with the shape (bands, 1, 1)."""
    mixture = crop.random.dirichlet(np.full(len(cover), 1.5 / len(cover))) @ np.array(cover) / 100
    indices = [OPTICAL_ROLES.index(role) for role in crop.pair.roles]
    spectrum = mixture[indices, None, None].astype(np.float32)
    return spectrum * crop.random_gains(gain_log_std) * crop.random_gains(gain_log_std / 2, len(spectrum))


def random_surface(crop: AugmentedCrop, cover: Endmembers) -> Array:
    """Draw a textured image of a land cover, as normalised (bands, rows, columns) values."""
    first = random_spectrum(crop, cover)
    second = random_spectrum(crop, cover)
    reflectance = blend(first, second, (0.3 + 0.3 * crop.smooth_noise()).clip(0, 1))
    texture = 1 + crop.uniform(0.02, 0.12) * crop.smooth_noise(max_sigma=1.5)
    return reflectance * texture / BRIGHT_LAND_REFLECTANCE


def greenness(crop: AugmentedCrop, date: int) -> Array:
    """Return NDVI rescaled from 0 for bare soil to 1 for a closed canopy. Green stands in for a missing red band."""
    bands = dict(zip(crop.pair.roles, crop.pair.bands[date]))
    nir = bands[Role.NIR]
    visible = bands.get(Role.RED, bands.get(Role.GREEN))
    ndvi = (nir - visible) / (nir + visible + 0.05)
    return ((ndvi - 0.2) / 0.45).clip(0, 1)


def is_land(crop: AugmentedCrop) -> Array:
    """Mask the pixels that are too bright in near infrared to be water on the earlier date."""
    return crop.pair.bands[0, crop.pair.roles.index(Role.NIR)] > 0.4


def is_forest(crop: AugmentedCrop) -> Array:
    """Mask the earlier forest. Trees shade each other, so they are darker than grass in red and short-wave infrared."""
    bands = dict(zip(crop.pair.roles, crop.pair.bands[0] * BRIGHT_LAND_REFLECTANCE))
    swir = bands[Role.SWIR_1] if Role.SWIR_1 in bands else 2 * bands.get(Role.SWIR_2, 0)
    return (greenness(crop, 0) > 0.7) & (swir < 0.22) & (bands.get(Role.RED, 0) < 0.055)
