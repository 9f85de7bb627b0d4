"""The report that sets several detectors side by side."""

from __future__ import annotations

from collections.abc import Sequence

from ..core.analysis.accuracy import measure_names
from ..core.base.messages import tr
from ..core.results import COMPARED_MEASURES, Entry
from . import figures
from .accuracy import formatted
from .page import figure, hectares, page, percent, section, table, tag
from .provenance import Provenance


def comparison_report(entries: Sequence[Entry], warnings: Sequence[str], provenance: Provenance) -> str:
    previews = [(entry.name, entry.preview) for entry in entries if entry.preview]
    pictures = list(zip(figures.captions(previews[0][1]), figures.dates(previews[0][1])))
    pictures += [(name, figures.overlay(preview)) for name, preview in previews]
    measures = COMPARED_MEASURES if any(entry.measures for entry in entries) else ()
    header = [
        tr("Detector"),
        tr("Changed area"),
        tr("Share"),
        tr("Time"),
        *(measure_names()[name] for name in measures),
    ]
    remarks = [f"{entry.name}: {remark}" for entry in entries for remark in entry.remarks]
    return page(
        provenance,
        tr("{0} of {1} detectors ran on this pair.").format(len(previews), len(entries)),
        [*warnings, *remarks],
        table((_row(entry, measures) for entry in entries), header),
        section(
            tr("Maps"),
            tag("div", *(figure(figures.png(image), name) for name, image in pictures), class_="gallery many"),
        ),
    )


def _row(entry: Entry, measures: Sequence[str]) -> list[str]:
    if not entry.summary:
        return [entry.name, tr("could not run")]
    values = entry.measures or {}
    amounts = hectares(entry.summary.changed_area), percent(entry.summary.changed_fraction), f"{entry.seconds:.1f} s"
    return [entry.name, *amounts, *(formatted(name, values[name]) for name in measures)]
