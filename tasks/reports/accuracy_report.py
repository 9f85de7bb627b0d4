"""The accuracy report.

The report that sets several detectors side by side.
"""

from __future__ import annotations

from collections.abc import Sequence

from ...core.accuracy.error_matrix import ErrorMatrix, measure_names
from ...core.accuracy.estimation import CHANGED_AREA, AccuracyAssessment
from ...core.base.messages import tr
from ...core.results import COMPARED_MEASURES, DetectorResult
from . import figures
from .markup import (
    Html,
    figure,
    format_decimal,
    format_hectares,
    format_percent,
    list_section,
    render_page,
    section,
    table,
    tag,
)
from .provenance import Provenance

_COEFFICIENTS = ("KAPPA", "F1", "IOU")


def format_measure(name: str, value: float | None) -> str:
    return (
        f"{value:,}"
        if isinstance(value, int)
        else format_decimal(value)
        if name in _COEFFICIENTS
        else format_percent(value)
    )


def accuracy_headline(assessment: AccuracyAssessment) -> str:
    values = {name: format_measure(name, value) for name, value in assessment.measures().items()}
    return tr(
        "Overall accuracy {OVERALL_ACCURACY}, kappa {KAPPA} and F1 {F1}, from {SAMPLES} pixels or points."
    ).format(**values)


def describe_recall_and_precision(assessment: AccuracyAssessment) -> str:
    """Where change is rare, even a map that misses all of it has a high overall accuracy."""
    measures = assessment.measures()
    sentences = {
        tr("The map finds {0} of the real change."): measures["PRODUCERS_ACCURACY_CHANGED"],
        tr("Of what the map marks as change, {0} is real."): measures["USERS_ACCURACY_CHANGED"],
    }
    return " ".join(text.format(format_percent(share)) for text, share in sentences.items() if share is not None)


def describe_area_estimate(assessment: AccuracyAssessment) -> str:
    """Empty unless the area was estimated."""
    if not (area := assessment.estimates.get(CHANGED_AREA)):
        return ""
    texts = (_size(size, assessment) for size in (area.value, area.low, area.high, assessment.mapped_area))
    return tr("The changed area is estimated at {0} (95% interval: {1} to {2}); the map shows {3}.").format(*texts)


def _size(area: float, assessment: AccuracyAssessment) -> str:
    return format_hectares(area) if assessment.in_square_metres else tr("{0:,.0f} pixels").format(area)


def render_accuracy_report(
    assessment: AccuracyAssessment, notes: Sequence[str], warnings: Sequence[str], provenance: Provenance
) -> str:
    method = tr(
        "A stratum is a part of the map that got its own points. Those that ChangeMap drew have code names, to keep "
        "the map's class from whoever labels. The estimates for the whole map come from these strata, after "
        "Stehman (2014). The intervals combine exact binomial limits within each. All this holds only if the points "
        "were placed at random in them."
    )
    title = (
        tr("How the area was estimated") if CHANGED_AREA in assessment.estimates else tr("How the rates were estimated")
    )
    design = section(title, tag("p", method), _strata_table(assessment))
    return render_page(
        provenance,
        describe_area_estimate(assessment) or accuracy_headline(assessment),
        warnings,
        tag("p", describe_recall_and_precision(assessment)),
        tag("p", accuracy_headline(assessment)) if describe_area_estimate(assessment) else Html(),
        design if assessment.estimates else Html(),
        section(tr("Error matrix"), _matrix_table(assessment.matrix)),
        section(tr("Measures"), _measures_table(assessment)),
        list_section(tr("Notes"), notes),
    )


def _strata_table(assessment: AccuracyAssessment) -> Html:
    rows = []
    for name, stratum in assessment.strata.items():
        counts = stratum.matrix.total, stratum.matrix.mapped_change, stratum.matrix.reference_change
        rows.append([name, _size(stratum.area, assessment), *(f"{count:,}" for count in counts)])
    return table(rows, (tr("Stratum"), tr("Area"), tr("Points used"), tr("Map: changed"), tr("Reference: changed")))


def _measures_table(assessment: AccuracyAssessment) -> Html:
    rows, names = [], measure_names()
    for name, value in assessment.measures().items():
        rows.append([names[name], format_measure(name, value)])
        if found := assessment.estimates.get(name):
            error, low, high = (format_measure(name, number) for number in found[1:])
            rows[-1] += [tr("{0} to {1}").format(low, high), error]
    return table(rows, ("", tr("Estimate"), tr("95% interval"), tr("Standard error")) if assessment.estimates else ())


def _matrix_table(matrix: ErrorMatrix) -> Html:
    counts = [(matrix.hits, matrix.false_alarms), (matrix.missed_alarms, matrix.correct_rejections)]
    counts.append((matrix.reference_change, matrix.false_alarms + matrix.correct_rejections))
    names = tr("Map: changed"), tr("Map: unchanged"), tr("Total")
    rows = ([name, *(f"{count:,}" for count in (*row, sum(row)))] for name, row in zip(names, counts))
    return table(rows, ("", tr("Reference: changed"), tr("Reference: unchanged"), tr("Total")))


def render_comparison_report(entries: Sequence[DetectorResult], warnings: Sequence[str], provenance: Provenance) -> str:
    previews = [(entry.name, entry.preview) for entry in entries if entry.preview]
    pictures = list(zip(figures.pair_captions(previews[0][1]), figures.render_pair(previews[0][1])))
    pictures += [(name, figures.render_change_overlay(preview)) for name, preview in previews]
    measures = COMPARED_MEASURES if any(entry.measures for entry in entries) else ()
    header = [
        tr("Detector"),
        tr("Changed area"),
        tr("Share"),
        tr("Time"),
        *(measure_names()[name] for name in measures),
    ]
    remarks = [f"{entry.name}: {remark}" for entry in entries for remark in entry.messages]
    return render_page(
        provenance,
        tr("{0} of {1} detectors ran on this pair.").format(len(previews), len(entries)),
        [*warnings, *remarks],
        table((_comparison_row(entry, measures) for entry in entries), header),
        section(
            tr("Maps"),
            tag("div", *(figure(figures.image_to_png(image), name) for name, image in pictures), class_="gallery many"),
        ),
    )


def _comparison_row(entry: DetectorResult, measures: Sequence[str]) -> list[str]:
    if not entry.summary:
        return [entry.name, tr("could not run")]
    values = entry.measures or {}
    amounts = (
        format_hectares(entry.summary.changed_area),
        format_percent(entry.summary.changed_fraction),
        f"{entry.seconds:.1f} s",
    )
    return [entry.name, *amounts, *(format_measure(name, values[name]) for name in measures)]
