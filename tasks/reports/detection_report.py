"""The HTML report of one detector's run, and the summary lines that the log repeats."""

from __future__ import annotations

from ...core.base.messages import tr
from ...core.base.types import CHANGED
from ...core.legends import change_legend, detector_legend
from ...core.results import Preview, Summary
from . import figures
from .map_figure import render_map_section
from .markup import figure, format_hectares, format_percent, log_sections, render_page, section, tag
from .provenance import Provenance


def render_detection_report(summary: Summary, preview: Preview, provenance: Provenance) -> str:
    """Return the page of a run: its areas and warnings, the map, the two images, and the score's histogram."""
    pictures = figures.render_pair(preview)
    captions = figures.pair_captions(preview)
    if summary.has_classes:
        legend = detector_legend(provenance.detector)
        areas = [(entry, summary.areas_by_class.get(number)) for number, entry in enumerate(legend) if number]
    else:
        legend = change_legend(provenance.detector)
        areas = [(legend[CHANGED], summary.changed_area)]
    overlay = figures.render_classes(preview.classes, legend, pictures[1])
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
        render_map_section(overlay, preview.pixel_metres, tr("The result, over the after image"), areas, summary),
        tag("div", *gallery, class_="gallery"),
        section(tr("Histogram of the change score"), figure(figures.plot_score_histogram(preview), histogram_caption)),
        log_sections(summary.notes),
    )


def detection_headline(summary: Summary, provenance: Provenance) -> str:
    """Say how much changed, and how much could not be observed."""
    sentence = _describe_change(summary, provenance.detector)
    if not summary.unobserved_pixels:
        return sentence
    pixels = tr("{0:,} pixels").format(summary.unobserved_pixels)
    size = pixels if summary.unobserved_area is None else format_hectares(summary.unobserved_area)
    share = format_percent(summary.unobserved_pixels / (summary.unobserved_pixels + summary.valid_pixels))
    return f"{sentence} {tr('Not observed: {0} ({1} of the area).').format(size, share)}"


def _describe_change(summary: Summary, detector: str) -> str:
    """Return a sentence that says how much changed. For an event detector it names the event, not change in general."""
    event_phrases = {
        "burn": (tr("{0} burnt"), tr("No burnt area")),
        "flood": (tr("{0} flooded"), tr("No new water")),
        "vegetationloss": (tr("{0} lost their vegetation"), tr("No loss of vegetation")),
    }
    if_found, if_none = event_phrases.get(detector, (tr("{0} changed"), tr("No significant change")))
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
