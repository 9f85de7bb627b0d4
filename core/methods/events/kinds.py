"""The four kinds of event that there is a network for, and the bands that each takes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ...base.bands import Role
from ...base.messages import tr


@dataclass(frozen=True)
class EventKind:
    """`name` is that of its file of weights. Its bands are listed in the order in which they are preferred.

    Nothing is marked unless the log-odds reach `least_support` nearby. A burn is large and sure somewhere, so more is
    asked of it. `vote_weight` is the say of the scene's own pixels. It is small for clearings, which differ from each
    other within one scene.
    """

    name: str
    least_support: float
    vote_weight: float
    short_wave: tuple[Role, ...] = ()
    visible: tuple[Role, ...] = ()

    @property
    def label(self) -> str:
        labels = {BURN: tr("a region that looks burnt"), CLEARING: tr("a region that looks cleared")}
        return labels.get(self, tr("a region that looks flooded"))

    def roles(self, offered: Sequence[Role | None]) -> list[Role]:
        """The optical bands that it takes of those offered, and those that it needs even if they are not."""
        short_wave, visible = (
            [role for role in wanted if role in offered][:1] for wanted in (self.short_wave, self.visible)
        )
        if self == BURN and not short_wave and Role.RED not in offered:
            return [Role.NIR, Role.SWIR_2]
        if self == CLEARING and not {Role.NIR, Role.RED} <= set(offered):
            return [Role.VEGETATION_INDEX] if Role.VEGETATION_INDEX in offered else [Role.NIR, Role.RED]
        return [Role.NIR, *short_wave, *visible]


BURN = EventKind("burn", 1.25, 0.6, (Role.SWIR_2, Role.SWIR_1), (Role.RED, Role.GREEN))
FLOOD = EventKind("flood", 0.5, 0.6, (Role.SWIR_1, Role.SWIR_2), (Role.GREEN, Role.RED))
RADAR_FLOOD = EventKind("radar_flood", -0.25, 0.6)
CLEARING = EventKind("clearing", 0.0, 0.3, (Role.SWIR_1, Role.SWIR_2), (Role.RED,))
