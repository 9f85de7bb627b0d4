"""Prints the parameter reference, docs/parameters.md, from the algorithms' own definitions."""

from __future__ import annotations

import os
import re
import sys
from typing import Any

from qgis.core import QgsApplication

INTRODUCTION = """# Parameter reference

Each row starts with the parameter's name for scripts, followed by its label in the dialog. Those marked * are required.
Run an algorithm with `qgis_process run changemap:ID -- NAME=VALUE ...`. `make reference` generates this page.
"""
DETECTORS_NOTE = "A detector's own table adds to these. `luminancesaturation` has no `IMAGERY` or `BANDS`."
TYPE_NAMES = {
    "raster": "raster", "source": "vector layer", "band": "band numbers", "extent": "extent", "field": "field name",
    "string": "text", "rasterDestination": "GeoTIFF to write",
    "sink": "layer to write", "multilayer": "list of rasters", "file": "folder", "crs": "CRS",
    "datetime": "date, as YYYY-MM-DD", "folderDestination": "folder to write",
}  # fmt: skip


def render_reference(provider: Any) -> str:
    """Return the whole page as Markdown. Rows that the detectors have in common are printed once."""
    from changemap.algorithms.detectors.registry import DETECTORS
    from changemap.algorithms.provider import ALGORITHMS

    # These two detectors differ in all their own parameters but LITERAL, which not every detector has.
    first = table_rows(provider.algorithm("pcakmeans"))
    second = table_rows(provider.algorithm("emmrf"))
    common = {name: row for name, row in first.items() if second.get(name) == row and name != "LITERAL"}
    sections = [INTRODUCTION, render_section("Every detector", DETECTORS_NOTE, list(common.values()))]
    for algorithm in ALGORITHMS:
        rows = table_rows(provider.algorithm(algorithm.identifier))
        shared = [name for name, row in rows.items() if common.get(name) == row]
        text = algorithm.help_paragraphs[0]
        if shared and algorithm not in DETECTORS:
            names = ", ".join(f"`{name}`" for name in shared)
            text += f"\n\nAs in [every detector](#every-detector): {names}."
        own_rows = [row for name, row in rows.items() if name not in shared]
        sections.append(render_section(f"`{algorithm.identifier}`: {algorithm.title}", text, own_rows))
    return "".join(sections)


def render_section(title: str, text: str, rows: list[str]) -> str:
    """Return a heading, its text and its table as Markdown."""
    return f"\n## {title}\n\n{text}\n\n| Name | Meaning | Values |\n| --- | --- | --- |\n" + "\n".join(rows) + "\n"


def table_rows(algorithm: Any) -> dict[str, str]:
    """Return the Markdown row of each parameter and each numeric or boolean result, by name."""
    rows = {}
    for parameter in algorithm.parameterDefinitions():
        is_optional = parameter.flags() & type(parameter).Flag.FlagOptional or parameter.defaultValue() is not None
        marker = "" if is_optional else " *"
        meaning = f"{parameter.description()}. {parameter.help()}"
        rows[parameter.name()] = f"| `{parameter.name()}`{marker} | {meaning} | {describe_values(parameter)} |"
    for output in algorithm.outputDefinitions():
        if output.type() in ("outputNumber", "outputBoolean"):
            rows[output.name()] = f"| `{output.name()}` | {output.description()}. | result |"
    return rows


def describe_values(parameter: Any) -> str:
    """Describe the values that a parameter accepts, and its default."""
    type_name = parameter.type()
    default = parameter.defaultValue()
    if type_name == "enum":
        options = "; ".join(f"{index} {name}" for index, name in enumerate(parameter.options()))
        return f"{options}. Default {','.join(map(str, default)) if parameter.allowMultiple() else default}"
    if type_name == "number" and default is not None:
        upper_limit = f"to {parameter.maximum():g}" if parameter.maximum() < 1e9 else "or more"
        return f"{parameter.minimum():g} {upper_limit}. Default {default:g}"
    if type_name == "band" and not parameter.allowMultiple():
        return "band number"
    if type_name == "fileDestination":
        extensions = re.findall(r"\*\.(\w+)", parameter.fileFilter())
        return f"{' or '.join(extensions).upper()} file to write"
    if type_name == "boolean":
        return f"true or false. Default {str(default).lower()}"
    return TYPE_NAMES.get(type_name, type_name)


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
