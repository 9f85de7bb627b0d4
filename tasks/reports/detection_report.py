"""The report of one detector's run."""

from __future__ import annotations

from ...core.base.messages import tr
from ...core.results import Preview, Summary
from . import figures
from .markup import Html, figure, format_hectares, format_percent, list_section, render_page, section, tag
from .provenance import Provenance


def detection_headline(summary: Summary, provenance: Provenance) -> str:
    """An event's detector names its event, as it says nothing of other change."""
    found, nothing = {
        "burn": (tr("{0} burnt"), tr("No burnt ground")),
        "flood": (tr("{0} flooded"), tr("No new water")),
        "vegetationloss": (tr("{0} lost their vegetation"), tr("No loss of vegetation")),
    }.get(provenance.algorithm.removeprefix("changemap:"), (tr("{0} changed"), tr("No significant change")))
    if not summary.changed_pixels:
        return tr("{0} in {1:,} compared pixels.").format(nothing, summary.valid_pixels)
    pixels = tr("{0:,} of {1:,} compared pixels").format(summary.changed_pixels, summary.valid_pixels)
    share = format_percent(summary.changed_fraction)
    if summary.changed_area is None:
        return f"{found.format(pixels)} ({share})."
    return f"{found.format(format_hectares(summary.changed_area))}: {pixels} ({share})."


def describe_class_areas(summary: Summary) -> list[str]:
    return [f"{name}: {format_hectares(area)}" for name, area in summary.class_areas.items()]


def _trust_section(summary: Summary) -> Html:
    caveat = tr(
        "Kappa is 1 for a perfect map and 0 for chance. This is an estimate from the map's own signs, and can be "
        "wrong. To measure the accuracy, label some reference points."
    )
    return section(tr("How far to trust it"), tag("p", summary.trust), tag("p", caveat)) if summary.trust else Html()


def render_detection_report(summary: Summary, preview: Preview, provenance: Provenance) -> str:
    pictures = (*figures.render_pair(preview), figures.render_change_overlay(preview))
    captions = *figures.pair_captions(preview), tr("Change in orange")
    explanation = tr(
        "The higher a pixel's score, the likelier its change. Where many pixels lie close to the dashed line, other "
        "settings would give quite another map. The colours overlap where neighbours or the smallest patch had a say."
    )
    return render_page(
        provenance,
        detection_headline(summary, provenance),
        summary.warnings,
        list_section(tr("Area of each class"), describe_class_areas(summary)),
        _trust_section(summary),
        tag("div", *map(figure, map(figures.image_to_png, pictures), captions), class_="gallery"),
        section(tr("How clearly change stands out"), figure(figures.plot_score_histogram(preview), explanation)),
        list_section(tr("What was done and assumed"), summary.notes),
    )
