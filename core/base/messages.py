"""Takes passwords, keys and signatures out of text that people may hand on.

Errors and warnings for the user, and the hook that translates every message.

Each error and warning has a code such as "no-valid-pixels", which stays the same when its wording or language changes.
"""

from __future__ import annotations

import re
from typing import Any, Callable

_VALUE = r"""(?:'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|\{[^}]*\}|[^\s|;'"]+)"""  # Quoted, in braces or bare
_TELLING_KEY = r"[\w.-]*(?:password|passwd|pwd|secret|token|api_?key|access_key|authorization)[\w.-]*"
_RULES = [
    # What is kept, what is hidden, and an example
    (r"\|credential:\w+=", r"""[^|\n'"]*"""),  # |credential:KEY=value
    (r"\w://", r"""[^\s/?]+(?=@)|[^\s/?:@]+:(?!\d+[/?])[^\n?]*?(?=@[^\s@/]+/)"""),  # A URL's login, up to the @
    (r"(?:(?:https?|ftps?)://[^\s?]*|/vsi\w+)\?", r"""[^\s|'"}]+"""),  # https://host/a.tif?signature=...
    (r"\b(?:oci|odbc|georaster|geor):[^\s/,@:]+[/,]", r"[^\s@,]+"),  # OCI:user/password@database
    (rf"(?:^|(?<=[\s|;:,&?'\"(])){_TELLING_KEY} ?= ?", _VALUE),  # PG:dbname=maps password='...'
]
_PATTERNS = [re.compile(f"({kept})(?:{hidden})", re.IGNORECASE) for kept, hidden in _RULES]


def redact(text: str) -> str:
    """With *** in place of each secret."""
    for pattern in _PATTERNS:
        text = pattern.sub(r"\1***", text)
    return text


class Diagnostic(str):
    """The text of a warning, without credentials, and its `code`.

    One whose `is_warning` is false does not matter enough in this run, and is logged as a plain note.
    """

    code: str
    is_warning: bool

    def __new__(cls, message: str, code: str, is_warning: bool = True) -> Diagnostic:
        diagnostic = super().__new__(cls, redact(message))
        diagnostic.code = code
        diagnostic.is_warning = is_warning
        return diagnostic

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.code, self.is_warning)


class ChangeMapError(Exception):
    """A problem that the user can put right.

    The message names the cause and the remedy, and holds no credentials. `code` identifies the kind of problem,
    whatever the wording or the language of the message.
    """

    def __init__(self, message: str, code: str = "") -> None:
        super().__init__(redact(message))
        self.code = code

    def __reduce__(self) -> tuple[Any, ...]:
        # Subclasses have constructors of their own, so an error that comes back from a cluster is rebuilt without one.
        return type(self).__new__, (type(self),), {**vars(self), "args": self.args}


def format_with_code(problem: Diagnostic | ChangeMapError) -> str:
    """Format a warning or an error as QGIS's log shows it, with its code in brackets."""
    return f"{problem} [{problem.code}]"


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


def format_numbers(*values: float) -> str:
    """Fitted values as the log shows them."""
    return ", ".join(f"{value:.4g}" for value in values)
