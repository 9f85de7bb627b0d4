"""A fitted network, set up for one scene. It says whether and where a pixel looks like the event."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...base.bands import Role
from ...base.scene import Array
from ...numerics.blocks import block_mean, enlarge, halved
from ...numerics.filters import blur
from ...numerics.picking import pick, scattered_indices
from ...prepare.sampling import Sample
from .features import UsualChange, description, feature_matrix
from .kinds import EventKind
from .levels import Levels
from .network import Network, affine

GROUND_ODDS = -1.0, 0.0, 0.0  # Turn by turn, the highest log-odds that count as ground
LEAST_GROUND = 0.05  # If nearly all looks like the event, this least likely share is still taken for ground.
HALO = 48
REACH = 2.5  # Of a pixel's support: a Gaussian's deviation, in cells of 4 pixels
_SHARPNESS = 4  # Of the soft maximum
_LOUDEST_ODDS = 6  # So that the network cannot drown the vote at an edge
_PIXELS = 10_000
_BROWNING = 0.4  # The logarithm of red over near infrared rises so far when a forest sheds a third of its leaves.


class Evidence(NamedTuple):
    """Each pixel's log-odds of the event, and the highest leaning that the vote may raise them to."""

    odds: Array
    ceiling: Array


@dataclass(frozen=True)
class Judge:
    """Its network takes descriptions: the scene's usual change is folded in."""

    kind: EventKind
    levels: Levels
    network: Network

    def log_odds(self, levels: Array, valid: Array) -> Array:
        """Of the event, for each block of two by two pixels."""
        return self.network.log_odds(_described(levels, valid, self.levels.roles))[0]

    def evidence(self, levels: Array, valid: Array) -> Evidence:
        """The vote may draw an outline, but cannot find the event where the network sees none nearby."""
        odds = self.log_odds(levels, valid).clip(-_LOUDEST_ODDS, _LOUDEST_ODDS)
        cells, present = halved(odds, block_mean(valid, 2) > 0)
        support = np.log(blur(np.exp(_SHARPNESS * cells), present, REACH) + np.float32(1e-30)) / _SHARPNESS
        return Evidence(enlarge(odds, 2, valid.shape), enlarge(2 * (support - self.kind.least_support), 4, valid.shape))


def _described(levels: Array, valid: Array, roles: Sequence[Role]) -> Array:
    """At half the resolution, which tames noise and takes a quarter of the time. The outline is drawn in full."""
    return description(*halved(levels, valid), roles)


@dataclass(frozen=True)
class Assessment:
    """What a network makes of a scene as a whole, from the descriptions of a fair draw of its `pixels`."""

    kind: EventKind
    levels: Levels
    network: Network
    pixels: Array
    usual: UsualChange | None = None

    @classmethod
    def of(cls, kind: EventKind, sample: Sample, undo_match: bool = False) -> Assessment:
        levels = Levels.fit(sample, kind.roles(sample.records[0].roles), undo_match)
        counted = sample.counted[::2, ::2]
        drawn = scattered_indices(counted if counted.any() else block_mean(sample.counted, 2) > 0, _PIXELS)
        pixels = pick(_described(levels.of(sample), sample.valid, levels.roles), drawn)
        return cls(kind, levels, Network.load(kind.name), pixels).settled()

    def settled(self) -> Assessment:
        """With the usual change of the ground, which is what the network leaves out. So the two are found in turns.

        It first judges by physical values alone, and only what is then clearly no event starts the ground.
        """
        assessment = replace(self, usual=None)
        for limit in GROUND_ODDS:
            odds = assessment.judge.network.log_odds(self.pixels)[0]
            ground = odds <= max(limit, float(np.quantile(odds, LEAST_GROUND)))
            assessment = replace(self, usual=UsualChange.fit(self.pixels[:, ground]))
        return assessment

    @property
    def judge(self) -> Judge:
        return Judge(self.kind, self.levels, self.network.after(self._matrix))

    @property
    def _matrix(self) -> Array:
        return feature_matrix(self.levels.roles, self.levels.calibrated, self.usual)

    def backwards(self) -> Assessment:
        """Of the two dates taken the other way round."""
        by_date = self.pixels.reshape(2, 2, -1, self.pixels.shape[1])
        return replace(self, pixels=by_date[:, ::-1].reshape(self.pixels.shape)).settled()

    def share(self, least_odds: float) -> float:
        """How much of the scene looks like the event."""
        return float(np.mean(self.judge.network.log_odds(self.pixels) > least_odds))

    def look_alikes(self) -> dict[str, float]:
        """The share of the scene that each takes."""
        shares = (self.judge.network.log_odds(self.pixels, None)[1:] > 0).mean(axis=1)
        return dict(zip(self.network.look_alikes, shares.tolist()))

    def browned_share(self) -> float:
        """How much of the scene lost its green, but is not the event. The bands must be those for clearings."""
        earlier, later = np.split(self.pixels[len(self.pixels) // 2 :], 2)
        change = dict(zip(self.levels.roles, later - earlier))
        red, nir = change.get(Role.RED, change.get(Role.VEGETATION_INDEX)), change.get(Role.NIR, 0)
        browned = (red - nir > _BROWNING) & (nir <= 0)  # Haze brightens red too, but darkens no infrared.
        return float(np.mean(browned & (self.judge.network.log_odds(self.pixels)[0] < 0)))

    @property
    def is_familiar(self) -> bool:
        """Whether the network was fitted on ground that is as bright, and that changed as much."""
        features = affine(self._matrix, self.usual.pixel)[:, 0] if self.usual else self.network.limits[0]
        return bool(((self.network.limits[0] <= features) & (features <= self.network.limits[1])).all())
