"""Adjusts the logits of `vegetationloss`: a clear canopy disturbance raises them, and a harvested crop is ruled out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ...base.types import Array
from ...metadata.bands import Role
from ...numerics.matrices import matmul, vector_norm
from .background import BackgroundChange
from .lookalikes import ramp
from .pixel_features import BRIGHT_LAND_REFLECTANCE, BandNormaliser

DISTURBANCE_LOGIT = 1.5  # What plain disturbance adds, or twice as much if the pixel was as dark as forest
BRIGHTENING_RANGE = (0.2, 0.4)  # Of red or short-wave infrared, in log units
DARKNESS_RANGE = (0.1, 0.3)  # How far the earlier date may be brighter than the background in them
DISTANCE_RANGE = (7, 12)  # The Mahalanobis distance from the background change
OTHER_CAUSES = ("cloud", "season", "harvest")  # The network's confounders that brighten the same bands
OTHER_CAUSE_LOGIT_RANGE = (-2, -0.5)

# Reflectances. A tree canopy shades itself, so it is darker than a green crop in at least one of these bands.
MIN_CROP_REFLECTANCE = {Role.RED: 0.04, Role.NIR: 0.35, Role.SWIR_1: 0.18, Role.SWIR_2: 0.085}
MIN_STUBBLE_RED = 0.1  # Slash and herbs, which felling leaves, are darker.


def disturbance_logits(
    descriptors: Array, background: BackgroundChange, roles: Sequence[Role], confounders: Mapping[str, Array]
) -> Array:
    """Return what to add to the network's logits of (descriptors, n), given its logits of each confounder.

    In any forest and on any scale, a loss of canopy brightens red or short-wave infrared, whatever near infrared does.
    So a change of that kind that stands far out from the background needs less certainty from the network, which
    still rules out land that was never forest.
    """
    is_red_or_swir = [role != Role.NIR for role in roles]
    residuals = background.residuals(descriptors)
    brightening = ramp(residuals[is_red_or_swir].max(axis=0), *BRIGHTENING_RANGE)
    significance = ramp(vector_norm(matmul(background.whitening, residuals)), *DISTANCE_RANGE)
    other_cause = ramp(np.max([confounders[name] for name in OTHER_CAUSES], axis=0), *OTHER_CAUSE_LOGIT_RANGE)

    # Forest is the darkest vegetation, and a shadow that lifted would leave the pixel like its background.
    before, after = np.split((descriptors - background.mean_descriptor)[: 2 * len(roles)], 2)
    was_dark = 1 - ramp(before[is_red_or_swir].max(axis=0), *DARKNESS_RANGE)
    is_bright = ramp(after[is_red_or_swir].max(axis=0), *BRIGHTENING_RANGE)
    return DISTURBANCE_LOGIT * brightening * significance * (1 - other_cause) * (1 + was_dark * is_bright)


def is_harvest(normaliser: BandNormaliser, bands: Array, valid: Array) -> Array:
    """Mask the green crops that became stubble or soil. Only reflectance with short-wave infrared can show any."""
    if not (normaliser.is_calibrated and normaliser.has_swir):
        return np.zeros_like(valid)
    before, after = (dict(zip(normaliser.roles, image)) for image in bands)
    margins = [band / MIN_CROP_REFLECTANCE[role] for role, band in before.items()]
    margin = np.min([*margins, after[Role.RED] / MIN_STUBBLE_RED], axis=0)
    return margin * BRIGHT_LAND_REFLECTANCE > 1
