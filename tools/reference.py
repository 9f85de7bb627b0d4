"""Prints the parameter reference, docs/parameters.md, from the algorithms' own definitions."""

from __future__ import annotations

import os
import re
import sys
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from manual import heading_anchor
from qgis.core import QgsApplication

INTRODUCTION = """# Parameter reference

Run an algorithm with `qgis_process run changemap:ID -- NAME=VALUE ...`. Each parameter's name for scripts is followed
by its label in the dialog. Those marked * are required. A parameter that algorithms share is described once, and the
others link to it. `make reference` generates this page.
"""
COMMON_TITLE = "Every detector"
COMMON_NOTE = "All detectors for two dates have these, except that `luminancesaturation` has no `IMAGERY` or `BANDS`."
TYPE_NAMES = {
    "source": "vector layer", "field": "field name", "string": "text", "rasterDestination": "GeoTIFF output",
    "sink": "layer output", "multilayer": "rasters", "crs": "CRS", "datetime": "YYYY-MM-DD",
    "folderDestination": "folder output",
}  # fmt: skip
MIN_LINKED_WORDS = 10  # A shorter help text is quicker to read again than to look up.


@dataclass(frozen=True)
class Entry:
    """A parameter without its default, or else a numeric or boolean result, which has only a name and a label."""

    name: str
    label: str
    help: str = ""
    values: str = ""
    is_required: bool = False

    @property
    def marked_name(self) -> str:
        return rf"`{self.name}`\*" if self.is_required else f"`{self.name}`"


Defaults = dict[Entry, str]  # Each entry's default, or an empty string


class ReferenceWriter:
    """Renders sections, and remembers where each entry and each help text was first described."""

    def __init__(self) -> None:
        self._described: dict[Entry, tuple[str, str]] = {}  # The link to its section, and its default there
        self._help_links: dict[str, str] = {}

    def render_section(self, title: str, text: str, entries: Defaults) -> str:
        """Return a section that describes the entries which are new, and links to the others."""
        anchor = heading_anchor(title)
        paragraphs = [f"## {title}", text, *self._link_to_described(entries)]
        new = {entry: default for entry, default in entries.items() if entry not in self._described}
        if items := [self._render_item(entry, default, anchor) for entry, default in new.items() if entry.values]:
            paragraphs.append("\n".join(items))
        if results := [f"`{entry.name}`: {entry.label}." for entry in new if not entry.values]:
            paragraphs.append(" ".join(["**Results.**", *results]))
        link = f"[{title.partition(':')[0].lower()}](#{anchor})"
        self._described.update({entry: (link, default) for entry, default in new.items()})
        return "\n" + "\n\n".join(paragraphs) + "\n"

    def _link_to_described(self, entries: Defaults) -> list[str]:
        """Return a sentence for each earlier section that describes some entries, with any default that differs."""
        names = defaultdict(list)
        for entry, default in entries.items():
            if entry in self._described:
                link, first_default = self._described[entry]
                names[link].append(entry.marked_name + ("" if default == first_default else f" (default {default})"))
        return [f"As in {link}: {', '.join(shared)}." for link, shared in names.items()]

    def _render_item(self, entry: Entry, default: str, anchor: str) -> str:
        """Return a parameter's list item. A help text that begins with an earlier one links to that instead."""
        text = entry.help
        if earlier := next((known for known in self._help_links if text.startswith(known)), ""):
            text = f"See {self._help_links[earlier]}.{text.removeprefix(earlier)}"
        elif len(text.split()) >= MIN_LINKED_WORDS:
            self._help_links[text] = f"[`{entry.name}`](#{anchor})"
        values = f"{entry.values}; default {default}" if default else entry.values
        return f"- {entry.marked_name} **{entry.label}.** {text} *({values})*"


def render_reference(provider: Any) -> str:
    """Return the whole page as Markdown: what every detector has, then the detectors, and then the other algorithms."""
    from changemap.algorithms.detectors.registry import DETECTORS
    from changemap.algorithms.provider import ALGORITHMS

    algorithms = [*DETECTORS, *(algorithm for algorithm in ALGORITHMS if algorithm not in DETECTORS)]
    entries = {algorithm: list_entries(provider.algorithm(algorithm.identifier)) for algorithm in algorithms}
    # These two detectors have none of their own parameters in common.
    first = list_entries(provider.algorithm("pcakmeans"))
    second = list_entries(provider.algorithm("threshold"))
    common = {entry: default for entry, default in first.items() if entry in second}

    writer = ReferenceWriter()
    sections = [INTRODUCTION, render_contents(algorithms), writer.render_section(COMMON_TITLE, COMMON_NOTE, common)]
    for algorithm in algorithms:
        own = entries[algorithm]
        page, mark, anchor = algorithm.manual_page.partition("#")
        text = f"[Manual]({page}.md{mark}{anchor})."
        if algorithm in DETECTORS:
            own = {entry: default for entry, default in own.items() if common.get(entry) != default}
            text += f" It has [these parameters](#{heading_anchor(COMMON_TITLE)}) too."
        sections.append(writer.render_section(section_title(algorithm), text, own))
    return "".join(sections)


def section_title(algorithm: Any) -> str:
    """Return the heading of an algorithm's section."""
    return f"`{algorithm.identifier}`: {algorithm.title}"


def render_contents(algorithms: list[Any]) -> str:
    """Return a paragraph that links to every algorithm's section, in alphabetical order."""
    links = sorted(f"[`{one.identifier}`](#{heading_anchor(section_title(one))})" for one in algorithms)
    return f"\n{', '.join(links)}\n"


def list_entries(algorithm: Any) -> Defaults:
    """Return an algorithm's parameters, and then its numeric and boolean results."""
    entries = {}
    for parameter in algorithm.parameterDefinitions():
        is_optional = parameter.flags() & type(parameter).Flag.FlagOptional or parameter.defaultValue() is not None
        values = describe_values(parameter)
        entry = Entry(parameter.name(), parameter.description(), parameter.help(), values, not is_optional)
        entries[entry] = describe_default(parameter.defaultValue())
    for output in algorithm.outputDefinitions():
        if output.type() in ("outputNumber", "outputBoolean"):
            entries[Entry(output.name(), output.description())] = ""
    return entries


def describe_values(parameter: Any) -> str:
    """Describe the values that a parameter accepts."""
    type_name = parameter.type()
    if type_name == "enum":
        return "; ".join(f"{index} {name}" for index, name in enumerate(parameter.options()))
    if type_name == "number" and parameter.defaultValue() is not None:
        upper_limit = f"to {parameter.maximum():.9g}" if parameter.maximum() < 1e9 else "or more"
        return f"{parameter.minimum():g} {upper_limit}"
    if type_name == "band":
        return "bands" if parameter.allowMultiple() else "band"
    if type_name == "file":
        return "folder" if parameter.behavior() == type(parameter).Behavior.Folder else "file"
    if type_name == "fileDestination":
        extensions = re.findall(r"\*\.(\w+)", parameter.fileFilter())
        return f"{' or '.join(map(str.upper, extensions))} output"
    return TYPE_NAMES.get(type_name, type_name)


def describe_default(default: Any) -> str:
    """Return a default as `qgis_process` takes it, or an empty string if there is none."""
    if isinstance(default, list):
        return ",".join(map(str, default))
    if isinstance(default, bool):
        return str(default).lower()
    return f"{default:g}" if isinstance(default, (int, float)) else ""


if __name__ == "__main__":
    import changemap

    os.environ["QT_QPA_PLATFORM"] = "offscreen"
    application = QgsApplication([], False)
    application.initQgis()
    sys.path.append(QgsApplication.pkgDataPath() + "/python/plugins")
    plugin = changemap.classFactory(None)
    plugin.initProcessing()
    print(render_reference(application.processingRegistry().providerById("changemap")), end="", flush=True)
    os._exit(0)  # QGIS can crash while Python shuts down.
