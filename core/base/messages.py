"""Errors and warnings for the user, the translation of messages, and the redaction of credentials in them.

Each error and warning has a code such as "no-valid-pixels", which stays the same when its wording or language changes.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any, Callable

_CREDENTIAL_NAME = r"[\w.-]*(?:password|passwd|pwd|secret|token|api_?key|access_key|authorization)[\w.-]*"
_VALUE = r"""(?:'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|\{[^}]*\}|[^\s|;'"]+)"""  # Quoted, in braces or bare
_REDACTION_RULES = [
    # The prefix that is kept, the secret that follows it, and an example
    (r"\|credential:\w+=", r"""[^|\n'"]*"""),  # |credential:KEY=value
    (r"\w://", r"""[^\s/?]+(?=@)|[^\s/?:@]+:(?!\d+[/?])[^\n?]*?(?=@[^\s@/]+/)"""),  # A URL's login, up to the @
    (r"(?:(?:https?|ftps?)://[^\s?]*|/vsi\w+)\?", r"""[^\s|'"}]+"""),  # https://host/a.tif?signature=...
    (r"(?<![^\s(])[^\s/?]+\?", r"[\w.-]+=\S*?(?=, band \d|: )"),  # GDAL's short name: a.tif?signature=..., band 1:
    (r"\b(?:oci|odbc|georaster|geor):[^\s/,@:]+[/,]", r"[^\s@,]+"),  # OCI:user/password@database
    (rf"(?:^|(?<=[\s|;:,&?'\"(])){_CREDENTIAL_NAME} ?= ?", _VALUE),  # PG:dbname=maps password='...'
]
_REDACTION_PATTERNS = [re.compile(f"({prefix})(?:{secret})", re.IGNORECASE) for prefix, secret in _REDACTION_RULES]

_translate: Callable[[str], str] = str


class ChangeMapError(Exception):
    """An error in the inputs, the settings or the installation, which the user can put right.

    Parameters
    ----------
    message : str
        The cause and the remedy. Any credentials in it are replaced with ``***``.
    code : str, optional
        The identifier of the problem, such as ``"no-valid-pixels"``.

    Attributes
    ----------
    code : str
        The identifier of the problem. It stays the same when the wording or the language of the message changes.
    """

    def __init__(self, message: str, code: str = "") -> None:
        super().__init__(redact(message))
        self.code = code

    def __reduce__(self) -> tuple[Any, ...]:
        # Subclasses have constructors of their own, so an error that comes back from a cluster is rebuilt without one.
        return type(self).__new__, (type(self),), {**vars(self), "args": self.args}


class CancelledError(Exception):
    """The user stopped the run. This is not a `ChangeMapError`, so that no code mistakes it for a bad input."""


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


class Table(str):
    """A table as plain text for the log, which keeps its cells for a report. Neither holds credentials."""

    caption: str
    header: Sequence[str]
    rows: list[list[str]]

    def __new__(cls, caption: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> Table:
        cells = [[" ".join(redact(cell).splitlines()) for cell in row] for row in rows]
        # QGIS's log has a proportional font, in which padding would not align the columns.
        table = super().__new__(cls, "\n".join([caption, *(" | ".join(row) for row in (header, *cells))]))
        table.caption = caption
        table.header = header
        table.rows = cells
        return table

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.caption, self.header, self.rows)


def tr(text: str) -> str:
    """Translate a message. Qt's tools collect the literals passed to a function of this name."""
    return _translate(text)


def set_translator(translate: Callable[[str], str]) -> None:
    """Route messages through the host program's translations."""
    global _translate
    _translate = translate


def redact(text: str) -> str:
    """Replace each password, key and signature in a text with ***, because people pass logs and reports on."""
    for pattern in _REDACTION_PATTERNS:
        text = pattern.sub(r"\1***", text)
    return text


def format_with_code(problem: Diagnostic | ChangeMapError) -> str:
    """Format a warning or an error as QGIS's log shows it, with its code in brackets."""
    return f"{problem} [{problem.code}]"


def format_numbers(*values: float) -> str:
    """Format values for the log, to four significant digits and separated by commas."""
    return ", ".join(f"{value:.4g}" for value in values)
