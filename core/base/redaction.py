"""Takes passwords, keys and signatures out of text that people may hand on."""

from __future__ import annotations

import re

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


def redacted(text: str) -> str:
    """With *** in place of each secret."""
    for pattern in _PATTERNS:
        text = pattern.sub(r"\1***", text)
    return text
