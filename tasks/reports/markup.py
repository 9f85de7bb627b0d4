"""Build HTML pages and format their numbers. Text that goes into an element is escaped unless it is `Html`."""

from __future__ import annotations

import base64
import html
from collections.abc import Iterable, Sequence

from ...core import VERSION
from ...core.base.messages import Table, tr
from ...core.results import to_hectares
from .provenance import Provenance

_DASH = "\u2013"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1d2329; background: white; max-width: 1180px; margin: 2em auto;
       padding: 0 1.5em; }
h1 { font-size: 1.7em; margin-bottom: 0.1em; } h2 { font-size: 1.15em; margin-top: 1.8em; }
.lead { font-size: 1.25em; margin-top: 0.3em; } footer, figcaption { color: #56606a; font-size: 0.9em; }
footer { margin-top: 3em; }
.warning { background: #fff4dc; border-left: 4px solid #e69f00; padding: 0.6em 1em; }
.gallery { display: grid; grid-template-columns: repeat(auto-fit, minmax(300px, 1fr)); gap: 1em; }
.gallery.many { grid-template-columns: repeat(auto-fill, minmax(270px, 1fr)); }
.result { display: flex; flex-wrap: wrap; align-items: flex-start; margin: 1.5em 0; }
.result > table { margin: 0 2em 1em 0; } .result > div { flex: 1 1 24em; } .result img { width: 100%; }
.result td:last-child, .result th:last-child { text-align: right; white-space: nowrap; }
.swatch { display: inline-block; width: 1.4em; height: 0.9em; margin-right: 0.6em; border: 1px solid #8c97a1; }
.scale { box-sizing: border-box; margin: 0.4em 0; border: 2px solid; border-top: 0; text-align: center;
         font-size: 0.9em; line-height: 1.2; white-space: nowrap; }
figure { margin: 0; break-inside: avoid; } img { max-width: 100%; display: block; }
.gallery img { width: 100%; max-height: 80vh; object-fit: contain; object-position: left; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 0.3em 1.4em 0.3em 0; border-bottom: 1px solid #dde1e5; text-align: left; vertical-align: top; }
td:last-child { overflow-wrap: anywhere; }
.scrolling { max-height: 32em; overflow: auto; font-size: 0.9em; } .scrolling table { width: 100%; }
.scrolling th { position: sticky; top: 0; background: white; }
.scrolling td { overflow-wrap: anywhere; min-width: 6em; }
@media print { .scrolling { max-height: none; } }
pre { background: #f3f5f7; padding: 1em; white-space: pre-wrap; overflow-wrap: anywhere;
      max-height: 20em; overflow-y: auto; }
"""


class Html(str):
    """A string of markup, which is not escaped again."""


def tag(name: str, *children: str, **attributes: str) -> Html:
    """Return an element. A trailing underscore in an attribute's name is dropped, as in `class_`."""
    attribute_text = "".join(f' {key.rstrip("_")}="{html.escape(value)}"' for key, value in attributes.items())
    if name in ("img", "meta"):  # Void elements
        return Html(f"<{name}{attribute_text}>")
    content = "".join(child if isinstance(child, Html) else html.escape(child) for child in children)
    return Html(f"<{name}{attribute_text}>{content}</{name}>")


def table(rows: Iterable[Sequence[str]], header: Sequence[str] = ()) -> Html:
    """Return a table, with a header row if one is given."""
    head = [tag("tr", *(tag("th", cell) for cell in header))] if header else []
    return tag("table", *head, *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows))


def figure(png: bytes, caption: str, *below: str) -> Html:
    """Return a captioned picture, embedded as a data URL, with any further elements just below it."""
    image = tag("img", src="data:image/png;base64," + base64.b64encode(png).decode(), alt=caption)
    return tag("figure", image, *below, tag("figcaption", caption))


def section(title: str, *parts: str) -> Html:
    """Return a section with a heading."""
    return tag("section", tag("h2", title), *parts)


def list_section(title: str, notes: Sequence[str]) -> Html:
    """Return a section with a bulleted list, or nothing if the list is empty."""
    return section(title, tag("ul", *(tag("li", note) for note in notes))) if notes else Html()


def log_sections(notes: Sequence[str]) -> Html:
    """Return a section with the log's tables of the images, and one that lists its other lines."""
    tables = [
        Html(tag("p", note.caption) + tag("div", table(note.rows, note.header), class_="scrolling"))
        for note in notes
        if isinstance(note, Table)
    ]
    lines = [note for note in notes if not isinstance(note, Table)]
    images = section(tr("Images"), *tables) if tables else ""
    return Html(images + list_section(tr("Processing steps and assumptions"), lines))


def render_page(provenance: Provenance, lead: str, warnings: Sequence[str], *sections: str) -> str:
    """Return a self-contained page: the lead sentence, the warnings, the sections, the settings and the command."""
    command = [tag("p", tr("To repeat this run:")), tag("pre", provenance.command)] if provenance.command else []
    settings_rows = [(setting.label, setting.display_value) for setting in provenance.settings]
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
        section(tr("Settings"), table(settings_rows), *command),
        tag("footer", tr("Made with ChangeMap {0}").format(VERSION)),
    )
    return "<!DOCTYPE html>\n" + tag("html", head, body) + "\n"


def format_percent(fraction: float | None) -> str:
    """Format a fraction as a percentage, and None as a dash."""
    return _DASH if fraction is None else f"{fraction:.2%}"


def format_decimal(value: float | None) -> str:
    """Format a number with three decimals, and None as a dash."""
    return _DASH if value is None else f"{value:.3f}"


def format_hectares(square_metres: float | None) -> str:
    """Format an area in hectares, to the square metre if it is small, and None as a dash."""
    if square_metres is None:
        return _DASH
    if not square_metres:
        return "0 ha"
    digits = 2 if square_metres >= 1000 else 4
    return f"{to_hectares(square_metres):,.{digits}f} ha"


def format_length(metres: float) -> str:
    """Format a round length in metres, or from 1000 m in kilometres."""
    return f"{metres / 1000:g} km" if metres >= 1000 else f"{metres:g} m"


def format_megabytes(size: float) -> str:
    """Format an estimated number of bytes, to two significant digits."""
    return tr("{0:,.0f} MB").format(max(float(f"{size / 1e6:.2g}"), 1))
