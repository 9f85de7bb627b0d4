"""What the user is told: errors, and the hook through which every message is translated."""

from __future__ import annotations

from typing import Callable

from .redaction import redacted


class ChangeMapError(Exception):
    """A problem that the user can put right. The message names the cause and the remedy, and holds no secret."""

    def __init__(self, message: str) -> None:
        super().__init__(redacted(message))


class CancelledError(Exception):
    """The user stopped the run. It is no `ChangeMapError`, so that no code takes it for a fault of the input."""


_translate: Callable[[str], str] = str


def set_translator(translate: Callable[[str], str]) -> None:
    """Route messages through the host program's translations."""
    global _translate
    _translate = translate


def tr(text: str) -> str:
    """Translate a message. Qt's tools collect the literals passed to a function of this name."""
    return _translate(text)


def numbers(*values: float) -> str:
    """Fitted values as the log shows them."""
    return ", ".join(f"{value:.4g}" for value in values)
