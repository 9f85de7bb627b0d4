"""What may be wrong with the automatic method's map. Each message says what to do."""

from __future__ import annotations

from collections.abc import Iterator

from ...base.bands import Role
from ...base.messages import Diagnostic, tr
from ...prepare.sampling import Sample
from ...recognise.stacks import may_hold_infrared
from ..trust import ErrorSource

NOTICEABLE_SHARE = 0.05  # Of a scene
USUAL_OTHER_CHANGE = 4  # Times an event's area. So much lies around many a fire or flood that is mapped well.


def error_sources(by_values: bool, cloud: float, left_out: float, marked: float) -> Iterator[ErrorSource]:
    """From shares of the scene. `left_out` is other change that gave way to an event."""
    if not by_values:
        text = tr(
            "The images are compared by structure, as suits two kinds of sensor. That misses small and faint change. "
            "If they are of one kind, choose the same bands of both, and set COMPARE to values."
        )
        yield ErrorSource(text, "compared-by-structure")
    if cloud > NOTICEABLE_SHARE:
        text = tr(
            "About {0:.0%} of the scene lies in or beside patches that are far brighter than anything on the other "
            "date. If they are cloud or snow, they are marked as change: mask them, or choose a clearer date."
        )
        yield ErrorSource(text.format(cloud), "possible-cloud", cloud)
    if left_out > min(NOTICEABLE_SHARE, USUAL_OTHER_CHANGE * marked):
        text = tr(
            "Beside the fire or flood, {0:.1%} of the scene changed in fainter ways, as crops do, and is left out of "
            "the map. To map that too, turn off WHOLE_EVENTS."
        )
        yield ErrorSource(text.format(left_out), "other-change-omitted", max(left_out - USUAL_OTHER_CHANGE * marked, 0))


def check_infrared_bands(sample: Sample) -> tuple[Diagnostic, ...]:
    """Where the bands could show a fire or a flood, if only they were known."""
    record = sample.records[0]
    is_known = Role.NIR in record.roles or all(band.name and band.role for band in record.bands)
    if is_known or sample.conversion.radar or not any(may_hold_infrared(sample.values(one)) for one in sample.dates):
        return ()
    text = tr(
        "The images seem to hold infrared, but no band is known to be near infrared, so a fire or a flood is mapped "
        "less well. Choose the bands under the advanced parameters (GREEN, RED, NIR, SWIR_1, SWIR_2), or name them "
        "like red and nir. If neither happened, turn off WHOLE_EVENTS."
    )
    return (Diagnostic(text, "unidentified-infrared"),)
