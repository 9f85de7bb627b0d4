"""Record where a piece of metadata came from: the user, the image's files, or inference."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from typing import Generic, TypeVar

from ..base.messages import tr

Value = TypeVar("Value")


class Origin(IntEnum):
    """The source of a value, from the least reliable to the most."""

    INFERRED = 1
    METADATA = 2  # A file, its metadata, or its provider's specification
    USER = 3

    @property
    def label(self) -> str:
        """The words that follow a value in the log."""
        return {
            Origin.INFERRED: tr("auto-detected"),
            Origin.METADATA: tr("from metadata"),
            Origin.USER: tr("set by user"),
        }[self]


@dataclass(frozen=True)
class MetadataValue(Generic[Value]):
    """A value with its origin. `alternative` is a second plausible value, if the inference was ambiguous."""

    value: Value
    origin: Origin
    alternative: Value | None = None


def from_metadata(value: Value | None) -> MetadataValue[Value] | None:
    """Mark a value as read from metadata. None stays None."""
    return None if value is None else MetadataValue(value, Origin.METADATA)


def from_inference(value: Value | None) -> MetadataValue[Value] | None:
    """Mark a value as inferred. None stays None."""
    return None if value is None else MetadataValue(value, Origin.INFERRED)


def most_reliable(*candidates: MetadataValue[Value] | None) -> MetadataValue[Value] | None:
    """Return the candidate with the most reliable origin, and the first of them in a tie."""
    return max(filter(None, candidates), key=lambda candidate: candidate.origin, default=None)
