"""How a thing is known of an image."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from typing import Generic, TypeVar

from ..base.messages import tr

Value = TypeVar("Value")


class Origin(IntEnum):
    """In rising rank. STATED is what a file, its metadata or its provider's specification says."""

    INFERRED = 1
    METADATA = 2
    USER = 3

    @property
    def label(self) -> str:
        return {Origin.INFERRED: tr("guessed"), Origin.METADATA: tr("stated"), Origin.USER: tr("as you chose")}[self]


@dataclass(frozen=True)
class MetadataValue(Generic[Value]):
    """A doubtful guess has a `rival`."""

    value: Value
    origin: Origin
    alternative: Value | None = None


def from_metadata(value: Value | None) -> MetadataValue[Value] | None:
    return None if value is None else MetadataValue(value, Origin.METADATA)


def from_inference(value: Value | None) -> MetadataValue[Value] | None:
    return None if value is None else MetadataValue(value, Origin.INFERRED)


def most_reliable(*facts: MetadataValue[Value] | None) -> MetadataValue[Value] | None:
    """The first of the highest rank."""
    return max(filter(None, facts), key=lambda fact: fact.origin, default=None)
