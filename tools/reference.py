"""Prints docs/parameters.md from the algorithms themselves."""

from __future__ import annotations

import os
import sys
from typing import Any

from qgis.core import QgsApplication

INTRODUCTION = """# Parameter reference

Generated from the algorithms by `make reference`. Run one with `qgis_process run changemap:ID -- NAME=VALUE ...`.
Parameters marked * are required.
"""
KINDS = {
    "raster": "raster", "source": "vector layer", "band": "band numbers", "extent": "extent", "field": "field name",
    "string": "text", "rasterDestination": "GeoTIFF to write", "fileDestination": "HTML file to write",
    "sink": "layer to write", "multilayer": "list of rasters", "file": "folder",
}  # fmt: skip


def values(parameter: Any) -> str:
    kind, default = parameter.type(), parameter.defaultValue()
    if kind == "enum":
        options = "; ".join(f"{index} {name}" for index, name in enumerate(parameter.options()))
        return f"{options}. Default {','.join(map(str, default)) if parameter.allowMultiple() else default}"
    if kind == "number" and default is not None:
        top = f"to {parameter.maximum():g}" if parameter.maximum() < 1e9 else "or more"
        return f"{parameter.minimum():g} {top}. Default {default:g}"
    if kind == "band" and not parameter.allowMultiple():
        return "band number"
    return f"true or false. Default {str(default).lower()}" if kind == "boolean" else KINDS.get(kind, kind)


def rows(algorithm: Any) -> list[str]:
    lines = []
    for parameter in algorithm.parameterDefinitions():
        optional = parameter.flags() & type(parameter).Flag.FlagOptional or parameter.defaultValue() is not None
        meaning = f"{parameter.description()}. {parameter.help()}"
        lines.append(f"| `{parameter.name()}`{'' if optional else ' *'} | {meaning} | {values(parameter)} |")
    results = (output for output in algorithm.outputDefinitions() if output.type() in ("outputNumber", "outputBoolean"))
    return lines + [f"| `{output.name()}` | {output.description()}. | result |" for output in results]


def section(title: str, text: str, lines: list[str]) -> str:
    return f"\n## {title}\n\n{text}\n\n| Name | Meaning | Values |\n| --- | --- | --- |\n" + "\n".join(lines) + "\n"


def reference(provider: Any) -> str:
    from changemap.algorithms.detectors.registry import DETECTORS
    from changemap.algorithms.provider import ALGORITHMS

    common = [line for line in rows(provider.algorithm("pcakmeans")) if line in rows(provider.algorithm("emmrf"))]
    note = "A detector's own table adds to these. `luminancesaturation` has no `IMAGERY` or `BANDS`."
    parts = [INTRODUCTION, section("Every detector", note, common)]
    for kind in ALGORITHMS:
        own = [
            line for line in rows(provider.algorithm(kind.identifier)) if kind not in DETECTORS or line not in common
        ]
        parts.append(section(f"`{kind.identifier}`: {kind.title}", kind.help_paragraphs[0], own))
    return "".join(parts)


if __name__ == "__main__":
    import changemap

    os.environ["QT_QPA_PLATFORM"] = "offscreen"
    application = QgsApplication([], False)
    application.initQgis()
    sys.path.append(QgsApplication.pkgDataPath() + "/python/plugins")
    plugin = changemap.classFactory(None)
    plugin.initProcessing()
    print(reference(application.processingRegistry().providerById("changemap")), end="", flush=True)
    os._exit(0)  # QGIS can crash while Python shuts down.
