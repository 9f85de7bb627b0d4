"""The types of event that have a network, with their bands and settings.

A new one needs an `EventType` here, a subclass of `EventMethod`, and any extra outputs in `EventModel`. To train its
networks, list its data in `tools/fitting/datasets.json`, and add a `PixelClass` to `datasets.py`, synthetic examples to
the augmentation, and a `TrainingConfig` to `event_networks.py`. Then list it in `EVENTS` of `tests/scenes.py`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ...base.messages import tr
from ...metadata.bands import Role


@dataclass(frozen=True)
class EventType:
    """A type of event that has a network, with the settings that go with it.

    Attributes
    ----------
    name
        The stem of its weight files.
    min_support_logit
        At the default sensitivity, a pixel is marked only if the network's logits reach this nearby. It is highest for
        burns, which are large and have a confident core.
    self_training_weight
        The weight of the boundary classifier against the network. It is low for clearings, which differ from each
        other within one scene.
    max_unchanged_logit
        A wide region whose logit by its band values alone is lower gets a background of its own. It is highest for
        clearings, which are seldom both wide and faint.
    smoothing_sigma
        Of the Gaussian that smooths the logits, in pixels. Speckle needs more.
    swir_roles, visible_roles
        The short-wave infrared and the visible bands that it can use, best first. It takes one of each.
    """

    name: str
    min_support_logit: float
    self_training_weight: float
    max_unchanged_logit: float = -0.75
    smoothing_sigma: float = 1.0
    swir_roles: tuple[Role, ...] = ()
    visible_roles: tuple[Role, ...] = ()

    @property
    def label(self) -> str:
        """What messages call an event of this type."""
        flood = tr("a flooded area")
        return {BURN: tr("a burnt area"), FLOOD: flood, RADAR_FLOOD: flood, CLEARING: tr("a cleared area")}[self]

    @property
    def empty_map_message(self) -> str:
        """The sentence that says that no event of this type was found."""
        flood = tr("No flood was found.")
        burn = tr("No burnt area was found.")
        return {BURN: burn, FLOOD: flood, RADAR_FLOOD: flood, CLEARING: tr("No clearing was found.")}[self]

    def network_name(self, is_calibrated: bool) -> str:
        """Return the name of the network for physical values, or of that for raw numbers and stretched exports."""
        return self.name if is_calibrated else f"{self.name}_uncalibrated"

    def select_roles(self, available: Sequence[Role | None]) -> list[Role]:
        """Return the optical bands to use, near infrared first. Required bands are listed even if not available."""
        swir = [role for role in self.swir_roles if role in available][:1]
        visible = [role for role in self.visible_roles if role in available][:1]
        if self == BURN and not swir and Role.RED not in available:
            return [Role.NIR, Role.SWIR_2]
        if self == CLEARING and not {Role.NIR, Role.RED} <= set(available):
            return [Role.VEGETATION_INDEX] if Role.VEGETATION_INDEX in available else [Role.NIR, Role.RED]
        return [Role.NIR, *swir, *visible]


BURN = EventType(
    "burn",
    min_support_logit=1.15,
    self_training_weight=0.6,
    swir_roles=(Role.SWIR_2, Role.SWIR_1),
    visible_roles=(Role.RED, Role.GREEN),
)
FLOOD = EventType(
    "flood",
    min_support_logit=0.5,
    self_training_weight=0.6,
    swir_roles=(Role.SWIR_1, Role.SWIR_2),
    visible_roles=(Role.GREEN, Role.RED),
)
RADAR_FLOOD = EventType("radar_flood", min_support_logit=0.0, self_training_weight=0.6, smoothing_sigma=1.5)
CLEARING = EventType(
    "clearing",
    min_support_logit=0.0,
    self_training_weight=0.3,
    max_unchanged_logit=0.0,
    swir_roles=(Role.SWIR_1, Role.SWIR_2),
    visible_roles=(Role.RED,),
)
