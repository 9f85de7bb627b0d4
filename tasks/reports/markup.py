"""The parts of an HTML page. Every function takes plain text and escapes it, unless it is already `Html`."""

from __future__ import annotations

import base64
import html
from collections.abc import Iterable, Sequence

from ...core import VERSION
from ...core.base.messages import tr
from ...core.results import to_hectares
from .provenance import Provenance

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


def list_section(title: str, notes: Sequence[str]) -> Html:
    return section(title, tag("ul", *(tag("li", note) for note in notes))) if notes else Html()


def render_page(provenance: Provenance, lead: str, warnings: Sequence[str], *sections: str) -> str:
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
        section(tr("Settings"), table((used.label, used.display_value) for used in provenance.settings), *repeat),
        tag("footer", tr("Made with ChangeMap {0}").format(VERSION)),
    )
    return "<!DOCTYPE html>\n" + tag("html", head, body) + "\n"


def format_percent(share: float | None) -> str:
    return "\u2013" if share is None else f"{share:.2%}"


def format_decimal(value: float | None) -> str:
    return "\u2013" if value is None else f"{value:.3f}"


def format_hectares(square_metres: float | None) -> str:
    if square_metres is None:
        return "\u2013"
    digits = 2 if square_metres >= 1000 else 4 if square_metres else 0
    return f"{to_hectares(square_metres):,.{digits}f} ha"
