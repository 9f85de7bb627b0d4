"""The parts of an HTML page. Every function takes plain text and escapes it, unless it is already `Html`."""

from __future__ import annotations

import base64
import html
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from ..core import VERSION
from ..core.base.messages import tr
from ..core.base.redaction import redacted
from ..core.results import in_hectares

METADATA_PREFIX = "CHANGEMAP_"
LIST_SEPARATOR = "\n"  # Between the files of one setting
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1d2329; background: white; max-width: 1180px; margin: 2em auto;
       padding: 0 1.5em; }
h1 { font-size: 1.7em; margin-bottom: 0.1em; } h2 { font-size: 1.15em; margin-top: 1.8em; }
.lead { font-size: 1.25em; margin-top: 0.3em; } footer, figcaption { color: #56606a; font-size: 0.9em; }
footer { margin-top: 3em; }
.warning { background: #fff4dc; border-left: 4px solid #e69f00; padding: 0.6em 1em; }
.gallery { display: grid; grid-template-columns: repeat(auto-fit, minmax(300px, 1fr)); gap: 1em; }
.gallery.many { grid-template-columns: repeat(auto-fill, minmax(270px, 1fr)); }
figure { margin: 0; break-inside: avoid; } img { max-width: 100%; display: block; }
.gallery img { width: 100%; max-height: 80vh; object-fit: contain; object-position: left; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 0.3em 1.4em 0.3em 0; border-bottom: 1px solid #dde1e5; text-align: left; vertical-align: top; }
td:last-child { overflow-wrap: anywhere; }
pre { background: #f3f5f7; padding: 1em; white-space: pre-wrap; overflow-wrap: anywhere;
      max-height: 20em; overflow-y: auto; }
"""


class Html(str):
    """Markup, as opposed to text."""


@dataclass
class Used:
    """A setting: its name and value as a command takes them, and the two as a reader would say them. No secrets."""

    name: str
    value: str
    label: str
    shown: str

    def __post_init__(self) -> None:
        self.value, self.shown = redacted(self.value), redacted(self.shown)
        first, *others = self.shown.split(LIST_SEPARATOR)
        self.shown = tr("{0} and {1} more").format(first, len(others)) if others else first


@dataclass(frozen=True)
class Provenance:
    """How a result was made: the algorithm's id and title, its settings, and a command that repeats it.

    `facts` are for its rasters' metadata alone.
    """

    algorithm: str = ""
    title: str = ""
    settings: Sequence[Used] = ()
    command: str = ""
    facts: Mapping[str, str] = field(default_factory=dict)

    def with_score(self, path: str) -> Provenance:
        """So that a map says where its score is."""
        return self.with_facts(SCORE_FILE=redacted(os.path.abspath(path))) if path else self

    def with_facts(self, **facts: str) -> Provenance:
        return replace(self, facts={**self.facts, **facts})

    @property
    def metadata(self) -> dict[str, str]:
        entries = {"VERSION": VERSION, "ALGORITHM": self.algorithm, **{used.name: used.value for used in self.settings}}
        return {METADATA_PREFIX + name.upper(): value for name, value in {**entries, **self.facts}.items()}


def tag(name: str, *children: str, **attributes: str) -> Html:
    """An element; a trailing underscore in an attribute's name is dropped."""
    opening = "".join(f' {key.rstrip("_")}="{html.escape(value)}"' for key, value in attributes.items())
    content = "".join(child if isinstance(child, Html) else html.escape(child) for child in children)
    return Html(f"<{name}{opening}>" + ("" if name in ("img", "meta") else f"{content}</{name}>"))


def table(rows: Iterable[Sequence[str]], header: Sequence[str] = ()) -> Html:
    head = [tag("tr", *(tag("th", cell) for cell in header))] if header else []
    return tag("table", *head, *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows))


def figure(png: bytes, caption: str) -> Html:
    image = tag("img", src="data:image/png;base64," + base64.b64encode(png).decode(), alt=caption)
    return tag("figure", image, tag("figcaption", caption))


def section(title: str, *parts: str) -> Html:
    return tag("section", tag("h2", title), *parts)


def log_section(title: str, notes: Sequence[str]) -> Html:
    return section(title, tag("ul", *(tag("li", note) for note in notes))) if notes else Html()


def page(provenance: Provenance, lead: str, warnings: Sequence[str], *sections: str) -> str:
    """A whole document that needs no other file. It ends with the settings and the command."""
    repeat = [tag("p", tr("To repeat this run:")), tag("pre", provenance.command)] if provenance.command else []
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name_="viewport", content="width=device-width, initial-scale=1"),
        tag("title", provenance.title),
        tag("style", Html(_STYLE)),
    )
    body = tag(
        "body",
        tag("h1", provenance.title),
        tag("p", lead, class_="lead"),
        *(tag("p", warning, class_="warning") for warning in warnings),
        *sections,
        section(tr("Settings"), table((used.label, used.shown) for used in provenance.settings), *repeat),
        tag("footer", tr("Made with ChangeMap {0}").format(VERSION)),
    )
    return "<!DOCTYPE html>\n" + tag("html", head, body) + "\n"


def percent(share: float | None) -> str:
    return "\u2013" if share is None else f"{share:.2%}"


def decimal(value: float | None) -> str:
    return "\u2013" if value is None else f"{value:.3f}"


def hectares(square_metres: float | None) -> str:
    if square_metres is None:
        return "\u2013"
    digits = 2 if square_metres >= 1000 else 4 if square_metres else 0
    return f"{in_hectares(square_metres):,.{digits}f} ha"
