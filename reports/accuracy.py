"""The accuracy report."""

from __future__ import annotations

from collections.abc import Sequence

from ..core.analysis.accuracy import ErrorMatrix, measure_names
from ..core.analysis.estimation import AREA, Assessment
from ..core.base.messages import tr
from .page import Html, decimal, hectares, log_section, page, percent, section, table, tag
from .provenance import Provenance

_COEFFICIENTS = ("KAPPA", "F1", "IOU")


def formatted(name: str, value: float | None) -> str:
    return f"{value:,}" if isinstance(value, int) else decimal(value) if name in _COEFFICIENTS else percent(value)


def headline(assessment: Assessment) -> str:
    values = {name: formatted(name, value) for name, value in assessment.measures().items()}
    return tr(
        "Overall accuracy {OVERALL_ACCURACY}, kappa {KAPPA} and F1 {F1}, from {SAMPLES} pixels or points."
    ).format(**values)


def in_plain_words(assessment: Assessment) -> str:
    """Where change is rare, even a map that misses all of it has a high overall accuracy."""
    measures = assessment.measures()
    sentences = {
        tr("The map finds {0} of the real change."): measures["PRODUCERS_ACCURACY_CHANGED"],
        tr("Of what the map marks as change, {0} is real."): measures["USERS_ACCURACY_CHANGED"],
    }
    return " ".join(text.format(percent(share)) for text, share in sentences.items() if share is not None)


def area_sentence(assessment: Assessment) -> str:
    """Empty unless the area was estimated."""
    if not (area := assessment.estimates.get(AREA)):
        return ""
    texts = (_size(size, assessment) for size in (area.value, area.low, area.high, assessment.mapped))
    return tr("The changed area is estimated at {0} (95% interval: {1} to {2}); the map shows {3}.").format(*texts)


def _size(area: float, assessment: Assessment) -> str:
    return hectares(area) if assessment.in_square_metres else tr("{0:,.0f} pixels").format(area)


def accuracy_report(
    assessment: Assessment, notes: Sequence[str], warnings: Sequence[str], provenance: Provenance
) -> str:
    method = tr(
        "A stratum is a part of the map that got its own points. Those that ChangeMap drew have code names, to keep "
        "the map's class from whoever labels. The estimates for the whole map come from these strata, after "
        "Stehman (2014). The intervals combine exact binomial limits within each. All this holds only if the points "
        "were placed at random in them."
    )
    title = tr("How the area was estimated") if AREA in assessment.estimates else tr("How the rates were estimated")
    design = section(title, tag("p", method), _strata_table(assessment))
    return page(
        provenance,
        area_sentence(assessment) or headline(assessment),
        warnings,
        tag("p", in_plain_words(assessment)),
        tag("p", headline(assessment)) if area_sentence(assessment) else Html(),
        design if assessment.estimates else Html(),
        section(tr("Error matrix"), _matrix_table(assessment.matrix)),
        section(tr("Measures"), _measures_table(assessment)),
        log_section(tr("Notes"), notes),
    )


def _strata_table(assessment: Assessment) -> Html:
    rows = []
    for name, stratum in assessment.strata.items():
        counts = stratum.matrix.total, stratum.matrix.mapped, stratum.matrix.real
        rows.append([name, _size(stratum.area, assessment), *(f"{count:,}" for count in counts)])
    return table(rows, (tr("Stratum"), tr("Area"), tr("Points used"), tr("Map: changed"), tr("Reference: changed")))


def _measures_table(assessment: Assessment) -> Html:
    rows, names = [], measure_names()
    for name, value in assessment.measures().items():
        rows.append([names[name], formatted(name, value)])
        if found := assessment.estimates.get(name):
            error, low, high = (formatted(name, number) for number in found[1:])
            rows[-1] += [tr("{0} to {1}").format(low, high), error]
    return table(rows, ("", tr("Estimate"), tr("95% interval"), tr("Standard error")) if assessment.estimates else ())


def _matrix_table(matrix: ErrorMatrix) -> Html:
    counts = [(matrix.hits, matrix.false_alarms), (matrix.missed_alarms, matrix.rejections)]
    counts.append((matrix.real, matrix.false_alarms + matrix.rejections))
    names = tr("Map: changed"), tr("Map: unchanged"), tr("Total")
    rows = ([name, *(f"{count:,}" for count in (*row, sum(row)))] for name, row in zip(names, counts))
    return table(rows, ("", tr("Reference: changed"), tr("Reference: unchanged"), tr("Total")))
