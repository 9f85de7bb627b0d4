"""The report of one detector's run."""

from __future__ import annotations

from ..core.base.messages import tr
from ..core.results import Preview, Summary
from . import figures
from .page import Html, Provenance, figure, hectares, log_section, page, percent, section, tag


def headline(summary: Summary) -> str:
    if not summary.changed_pixels:
        return tr("No significant change in {0:,} compared pixels.").format(summary.valid_pixels)
    counts = summary.changed_pixels, summary.valid_pixels, percent(summary.changed_fraction)
    if summary.changed_area is None:
        return tr("{0:,} of {1:,} compared pixels changed ({2}).").format(*counts)
    return tr("{3} changed: {0:,} of {1:,} compared pixels ({2}).").format(*counts, hectares(summary.changed_area))


def class_lines(summary: Summary) -> list[str]:
    return [f"{name}: {hectares(area)}" for name, area in summary.class_areas.items()]


def _trust_section(summary: Summary) -> Html:
    caveat = tr(
        "Kappa is 1 for a perfect map and 0 for chance. This is an estimate from the map's own signs, and can be "
        "wrong. To measure the accuracy, label some reference points."
    )
    return section(tr("How far to trust it"), tag("p", summary.trust), tag("p", caveat)) if summary.trust else Html()


def detection_report(summary: Summary, preview: Preview, provenance: Provenance) -> str:
    pictures = (*figures.dates(preview), figures.overlay(preview))
    captions = *figures.captions(preview), tr("Change in orange")
    explanation = tr("Scores of the two classes. They overlap where neighbours or the minimum size had a say.")
    return page(
        provenance,
        headline(summary),
        summary.warnings,
        _trust_section(summary),
        tag("div", *map(figure, map(figures.png, pictures), captions), class_="gallery"),
        log_section(tr("Classes"), class_lines(summary)),
        section(tr("The decision"), figure(figures.score_histogram(preview), explanation)),
        log_section(tr("What was done and fitted"), summary.notes),
    )
