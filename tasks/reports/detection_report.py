"""The HTML report of one detector's run, and the summary lines that the log repeats."""

from __future__ import annotations

from ...core.base.messages import tr
from ...core.results import Preview, Summary
from . import figures
from .markup import figure, format_hectares, format_percent, list_section, log_sections, render_page, section, tag
from .provenance import Provenance


def render_detection_report(summary: Summary, preview: Preview, provenance: Provenance) -> str:
    """Return the page of a run: its changed area and warnings, the images and the map, and the score's histogram."""
    pictures = *figures.render_pair(preview), figures.render_change_overlay(preview)
    captions = *figures.pair_captions(preview), tr("Change in orange")
    gallery = [figure(figures.image_to_png(picture), caption) for picture, caption in zip(pictures, captions)]
    histogram_caption = tr(
        "The higher a pixel's change score, the more likely it has changed. If many pixels lie near the threshold "
        "(dashed line), other settings would give a quite different map. The colours overlap where a pixel's "
        "neighbours or the minimum patch size decided its class."
    )
    return render_page(
        provenance,
        detection_headline(summary, provenance),
        summary.warnings,
        list_section(tr("Area of each class"), describe_class_areas(summary)),
        tag("div", *gallery, class_="gallery"),
        section(tr("Histogram of the change score"), figure(figures.plot_score_histogram(preview), histogram_caption)),
        log_sections(summary.notes),
    )


def detection_headline(summary: Summary, provenance: Provenance) -> str:
    """Return a sentence that says how much changed. For an event detector it names the event, not change in general."""
    event_phrases = {
        "burn": (tr("{0} burnt"), tr("No burnt area")),
        "flood": (tr("{0} flooded"), tr("No new water")),
        "vegetationloss": (tr("{0} lost their vegetation"), tr("No loss of vegetation")),
    }
    algorithm = provenance.extra_metadata.get("DETECTOR") or provenance.algorithm.removeprefix("changemap:")
    if_found, if_none = event_phrases.get(algorithm, (tr("{0} changed"), tr("No significant change")))
    if not summary.changed_pixels:
        return tr("{0} in {1:,} compared pixels.").format(if_none, summary.valid_pixels)
    pixels = tr("{0:,} of {1:,} compared pixels").format(summary.changed_pixels, summary.valid_pixels)
    percentage = format_percent(summary.changed_fraction)
    if summary.changed_area is None:
        return f"{if_found.format(pixels)} ({percentage})."
    return f"{if_found.format(format_hectares(summary.changed_area))}: {pixels} ({percentage})."


def describe_class_areas(summary: Summary) -> list[str]:
    """Return a line with the name and the hectares of each of a method's classes."""
    return [f"{name}: {format_hectares(area)}" for name, area in summary.class_areas.items()]
