"""What a network is shown of a pixel. Fitting and mapping both go through here.

A pixel is described by the logarithms of its levels on both dates, and by their means over its neighbourhood. Every
feature is a linear function of these, so a scene's features fold into the network's first layer and cost no time.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...base.bands import POLARISATIONS, Role
from ...base.scene import Array
from ...numerics.filters import blur
from ...numerics.vectors import length, mix, products

LIFT = 0.1  # Ratios count rather than differences, but this keeps those of very dark pixels in bounds.
NEIGHBOURHOOD = 2.0  # The deviation of its Gaussian, in the pixels that the network sees
RIDGE, LEAST_SCATTER = 0.1, 0.02  # As deviations of the logarithms
_TYPICAL_SHARE, _TRIMMINGS = 0.8, 3
# The optical networks have a place for one visible, one near-infrared and one short-wave band.
_SLOTS = {Role.GREEN: 0, Role.RED: 0, Role.VEGETATION_INDEX: 0, Role.NIR: 1, Role.SWIR_1: 2, Role.SWIR_2: 2}
_FLAGGED_ROLES = Role.GREEN, Role.RED, Role.VEGETATION_INDEX, Role.SWIR_1, Role.SWIR_2


def logarithms(levels: Array, roles: Sequence[Role]) -> Array:
    """Of (dates, bands, ...) levels, with the later date's bands stacked under the earlier one's."""
    if roles[0] in POLARISATIONS:
        levels = levels.mean(axis=1, keepdims=True)
    elif roles[0] == Role.VEGETATION_INDEX:  # NDVI becomes the ratio of red to near infrared.
        levels = 2 / (1 + np.minimum(levels, 1)) - 1
    lifted = levels.reshape(-1, *levels.shape[2:]) + np.float32(LIFT)
    return np.log(lifted, out=lifted)


def description(levels: Array, valid: Array, roles: Sequence[Role]) -> Array:
    """Each pixel's `logarithms`, followed by those of its neighbourhood."""
    own = logarithms(levels, roles)
    return np.concatenate([own, blur(own, valid, NEIGHBOURHOOD)])


@dataclass(frozen=True)
class UsualChange:
    """What light and season did to the ground: `slopes` predict its change from its earlier logarithms.

    `whitening` counts what is left in units of the ground's scatter, whose mean logarithm is `scatter`.
    """

    earlier: Array
    change: Array
    slopes: Array
    whitening: Array
    scatter: float

    @classmethod
    def fit(cls, ground: Array) -> UsualChange:
        """From the (values, n) descriptions of pixels that are not the event. The least typical are left out."""
        earlier, later = np.split(ground[: len(ground) // 2].astype(float), 2)
        change, identity = later - earlier, np.eye(len(earlier))
        distances = length(change - np.median(change, axis=1, keepdims=True))  # Else melted snow would set the slopes.
        for _ in range(_TRIMMINGS):
            typical = distances <= np.quantile(distances, _TYPICAL_SHARE)
            means = earlier[:, typical].mean(axis=1, keepdims=True), change[:, typical].mean(axis=1, keepdims=True)
            known, wanted = earlier - means[0], change - means[1]
            inverse = np.linalg.inv(_covariance(known, known, typical) + RIDGE**2 * identity)
            slopes = _covariance(wanted, known, typical) @ inverse
            left = wanted - mix(slopes, known)
            variances, axes = np.linalg.eigh(_covariance(left, left, typical) + LEAST_SCATTER**2 * identity)
            whitening = axes / np.sqrt(variances) @ axes.T
            distances = length(mix(whitening, left))
        return cls(*means, slopes, whitening, float(np.log(variances).mean() / 2))

    @property
    def pixel(self) -> Array:
        """The description of a pixel of typical ground, as a column."""
        return np.vstack([self.earlier, self.earlier + self.change] * 2)


def _covariance(first: Array, second: Array, chosen: Array) -> Array:
    return products(first * chosen, second) / chosen.sum()


def feature_matrix(roles: Sequence[Role], calibrated: bool, usual: UsualChange | None) -> Array:
    """Leads from a pixel's `description`, with a 1 appended, to its features. What is not known is 0."""
    radar = roles[0] in POLARISATIONS
    into_slots = np.eye(1) if radar else np.eye(3)[:, [_SLOTS[role] for role in roles]]
    terms = np.eye(4 * into_slots.shape[1] + 1)
    one, rows = terms[-1:], []
    for earlier, later in terms[:-1].reshape(2, 2, -1, len(terms)):  # The pixel, then its neighbourhood
        change, compared = later - earlier, [np.zeros_like(earlier)] * 3
        if usual:
            unlike_ground = earlier - usual.earlier * one
            unusual = change - usual.change * one - usual.slopes @ unlike_ground
            compared = [unlike_ground, unusual, usual.whitening @ unusual]
        rows += [into_slots @ part for part in (earlier, change, *compared)]
    facts = [calibrated, usual is not None, usual.scatter - np.log(LEAST_SCATTER) if usual else 0]
    facts += [] if radar else [role in roles for role in _FLAGGED_ROLES]
    return np.vstack([*rows, *(fact * one for fact in facts)])
