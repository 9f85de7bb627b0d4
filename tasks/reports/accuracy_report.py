"""The HTML report of an accuracy assessment, and that of a comparison of detectors."""

from __future__ import annotations

from collections.abc import Sequence

from ...core.accuracy.error_matrix import ErrorMatrix, measure_names
from ...core.accuracy.estimation import CHANGED_AREA, AccuracyAssessment, ClassAssessment, Estimate
from ...core.base.messages import tr
from ...core.legends import change_legend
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

_COEFFICIENTS = ("KAPPA", "F1", "IOU")  # These are shown as decimals, and the other rates as percentages.


def render_accuracy_report(
    assessment: AccuracyAssessment, notes: Sequence[str], warnings: Sequence[str], provenance: Provenance
) -> str:
    """Return the page of an assessment. It leads with the area estimate if there is one, and else with the accuracy."""
    area_estimate = describe_area_estimate(assessment)
    headline = accuracy_headline(assessment)
    return render_page(
        provenance,
        area_estimate or headline,
        warnings,
        tag("p", describe_recall_and_precision(assessment)),
        tag("p", headline) if area_estimate else Html(),
        *(_class_sections(assessment.classes, assessment) if assessment.classes else ()),
        _sampling_design_section(assessment) if assessment.estimates else Html(),
        section(tr("Error matrix"), _error_matrix_table(assessment.matrix)),
        section(tr("Accuracy measures"), _measures_table(assessment)),
        list_section(tr("Notes"), notes),
    )


def accuracy_headline(assessment: AccuracyAssessment) -> str:
    """Return a sentence with the overall accuracy, kappa, F1 and the sample size."""
    values = {name: _format_measure(name, value) for name, value in assessment.measures().items()}
    text = tr("Overall accuracy {OVERALL_ACCURACY}, kappa {KAPPA} and F1 {F1}, from {SAMPLES} pixels or points.")
    return text.format(**values)


def describe_recall_and_precision(assessment: AccuracyAssessment) -> str:
    """Explain the producer's and the user's accuracy of change, as far as they are defined.

    They matter because, where change is rare, even a map that misses all of it has a high overall accuracy.
    """
    measures = assessment.measures()
    sentences = (
        (tr("The map finds {0} of the real change."), measures["PRODUCERS_ACCURACY_CHANGED"]),
        (tr("Of what the map marks as change, {0} is real."), measures["USERS_ACCURACY_CHANGED"]),
    )
    return " ".join(text.format(format_percent(rate)) for text, rate in sentences if rate is not None)


def describe_area_estimate(assessment: AccuracyAssessment) -> str:
    """Return a sentence with the estimated and the mapped changed area, or "" if no area was estimated."""
    estimate = assessment.estimates.get(CHANGED_AREA)
    if not estimate:
        return ""
    areas = estimate.value, estimate.low, estimate.high, assessment.mapped_area
    text = tr("The changed area is estimated at {0} (95% confidence interval: {1} to {2}); the map shows {3}.")
    return text.format(*(_format_area(area, assessment) for area in areas))


def describe_class_estimates(assessment: AccuracyAssessment) -> list[str]:
    """Return a line with the estimated and the mapped area of each class that has an estimate."""
    classes = assessment.classes
    if not classes:
        return []
    if classes.has_class_labels:
        text = tr("{0}: estimated at {1} (95% confidence interval: {2} to {3}); the map shows {4}.")
    else:
        text = tr("{0}: of the {4} that the map shows, {1} really changed (95% confidence interval: {2} to {3}).")
    return [
        text.format(name, *(_format_area(size, assessment) for size in (area.value, area.low, area.high, mapped)))
        for name, (mapped, area, *_) in zip(classes.names, classes.estimates)
        if area
    ]


def _class_sections(classes: ClassAssessment, assessment: AccuracyAssessment) -> list[Html]:
    """Return a section with the estimates of each class, if there are any, and one with the classes' error matrix."""
    columns = classes.names if classes.has_class_labels else (tr("Unchanged"), tr("Changed"))
    counts = [[name, *(f"{count:,}" for count in row)] for name, row in zip(classes.names, classes.counts)]
    legend = tr("The rows are the map's classes, and the columns are those of the reference.")
    matrix = section(tr("Error matrix of the classes"), tag("p", legend), table(counts, ["", *columns]))
    if not classes.estimates:
        return [matrix]

    def format_interval(area: Estimate | None) -> list[str]:
        if not area:
            return [format_hectares(None)] * 2
        value, low, high = (_format_area(size, assessment) for size in (area.value, area.low, area.high))
        return [value, tr("{0} to {1}").format(low, high)]

    area_name = tr("Estimated area") if classes.has_class_labels else tr("Of that, really changed")
    header = [tr("Class"), tr("Mapped area"), area_name, tr("95% confidence interval")]
    rows = []
    for name, (mapped, area, *accuracies) in zip(classes.names, classes.estimates):
        rows.append([name, _format_area(mapped, assessment), *format_interval(area)])
        if classes.has_class_labels:
            rows[-1] += [format_percent(accuracy.value if accuracy else None) for accuracy in accuracies]
    if classes.has_class_labels:
        header += [tr("User's accuracy"), tr("Producer's accuracy")]
    return [section(tr("Area of each class"), table(rows, header)), matrix]


def _sampling_design_section(assessment: AccuracyAssessment) -> Html:
    """Return the section that names the estimator and lists the strata."""
    explanation = tr(
        "The points are a stratified sample: each stratum is a part of the map that was sampled separately. "
        "ChangeMap's strata have code names, to hide the map's class from whoever labels the points. The estimates "
        "for the whole map follow Stehman (2014), and their confidence intervals combine exact binomial limits within "
        "each stratum. They are valid only if the points were placed at random within the strata."
    )
    rows = []
    for name, stratum in assessment.strata.items():
        counts = stratum.matrix.total, stratum.matrix.mapped_change, stratum.matrix.reference_change
        rows.append([name, _format_area(stratum.area, assessment), *(f"{count:,}" for count in counts)])
    header = tr("Stratum"), tr("Area"), tr("Points used"), tr("Map: changed"), tr("Reference: changed")
    has_area = CHANGED_AREA in assessment.estimates
    title = tr("How the area was estimated") if has_area else tr("How the accuracy was estimated")
    return section(title, tag("p", explanation), table(rows, header))


def _error_matrix_table(matrix: ErrorMatrix) -> Html:
    """Tabulate the counts and their totals, with the map's classes as rows and the reference's as columns."""
    counts = (
        (tr("Map: changed"), matrix.hits, matrix.false_alarms),
        (tr("Map: unchanged"), matrix.missed_alarms, matrix.correct_rejections),
        (tr("Total"), matrix.reference_change, matrix.false_alarms + matrix.correct_rejections),
    )
    rows = [[name, f"{changed:,}", f"{unchanged:,}", f"{changed + unchanged:,}"] for name, changed, unchanged in counts]
    return table(rows, ("", tr("Reference: changed"), tr("Reference: unchanged"), tr("Total")))


def _measures_table(assessment: AccuracyAssessment) -> Html:
    """Tabulate the measures, with the confidence interval and standard error of those that were estimated."""
    labels = measure_names()
    rows = []
    for name, value in assessment.measures().items():
        row = [labels[name], _format_measure(name, value)]
        if estimate := assessment.estimates.get(name):
            low = _format_measure(name, estimate.low)
            high = _format_measure(name, estimate.high)
            row += [tr("{0} to {1}").format(low, high), _format_measure(name, estimate.standard_error)]
        rows.append(row)
    header = "", tr("Estimate"), tr("95% confidence interval"), tr("Standard error")
    return table(rows, header if assessment.estimates else ())


def _format_measure(name: str, value: float | None) -> str:
    """Format a count with thousands separators, a coefficient as a decimal, and any other rate as a percentage."""
    if isinstance(value, int):
        return f"{value:,}"
    return format_decimal(value) if name in _COEFFICIENTS else format_percent(value)


def _format_area(area: float, assessment: AccuracyAssessment) -> str:
    return format_hectares(area) if assessment.in_square_metres else tr("{0:,.0f} pixels").format(area)


def render_comparison_report(results: Sequence[DetectorResult], warnings: Sequence[str], provenance: Provenance) -> str:
    """Return the page of a comparison: a table row for each detector, the two images, and each detector's map."""
    previews = [(result.name, result.preview) for result in results if result.preview]
    _, first_preview = previews[0]
    pictures = list(zip(figures.pair_captions(first_preview), figures.render_pair(first_preview)))
    for name, preview in previews:
        _, after = figures.render_pair(preview)
        pictures.append((name, figures.render_classes(preview.change, change_legend(), after)))
    gallery = [figure(figures.image_to_png(picture), caption) for caption, picture in pictures]
    measures = COMPARED_MEASURES if any(result.measures for result in results) else ()
    header = [tr("Detector"), tr("Changed area"), tr("Changed pixels"), tr("Time")]
    header += [measure_names()[name] for name in measures]
    detector_warnings = [f"{result.name}: {message}" for result in results for message in result.messages]
    return render_page(
        provenance,
        tr("{0} of {1} detectors ran on this pair.").format(len(previews), len(results)),
        [*warnings, *detector_warnings],
        table((_comparison_row(result, measures) for result in results), header),
        section(tr("Maps"), tag("div", *gallery, class_="gallery many")),
    )


def _comparison_row(result: DetectorResult, measures: Sequence[str]) -> list[str]:
    """Return one detector's cells in the comparison's table."""
    if not result.summary:
        return [result.name, tr("could not run")]
    values = result.measures or {}
    return [
        result.name,
        format_hectares(result.summary.changed_area),
        format_percent(result.summary.changed_fraction),
        f"{result.seconds:.1f} s",
        *(_format_measure(name, values[name]) for name in measures),
    ]
