"""Classifies features as affected, unaffected or unobserved from their overlay on a map, and adds them up."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

import numpy as np

from ..core.base.messages import tr
from ..core.base.types import CHANGED, UNCHANGED, Array
from ..rasters.wkb import LINE, POLYGON
from .reports.markup import format_hectares

# The values of the field `status`. Users' files and scripts rely on them.
AFFECTED = "affected"
UNAFFECTED = "unaffected"
UNOBSERVED = "unobserved"


class Exposure(NamedTuple):
    """Each feature's status, and the shares of it that lie on change and that were not observed."""

    statuses: Array
    shares: Array  # NaN if none of the feature was observed
    unobserved_shares: Array

    @classmethod
    def from_amounts(cls, amounts: Array) -> Exposure:
        """Classify features by their amounts on unchanged, changed and unobserved ground, as (features, 3)."""
        changed = amounts[:, CHANGED]
        observed = changed + amounts[:, UNCHANGED]
        totals = np.where(observed > 0, amounts.sum(axis=1), np.nan)
        unobserved_shares = np.nan_to_num(1 - observed / totals, nan=1)
        statuses = np.select([changed > 0, unobserved_shares > 0.5], [AFFECTED, UNOBSERVED], UNAFFECTED)
        return cls(statuses, changed / totals, unobserved_shares)


class ExposureTotals:
    """The number of features of each status, and the total length of the lines and area of the polygons."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self._amounts = np.zeros((3, 3))  # For points, lines and polygons: unchanged, changed and unobserved

    def add(self, exposure: Exposure, amounts: Array, dimensions: Array) -> None:
        """Add some features, with the (features, 3) amounts that gave their exposure, and their dimensions."""
        self.counts.update(exposure.statuses.tolist())
        np.add.at(self._amounts, dimensions, amounts)

    @property
    def affected_km(self) -> float:
        return float(self._amounts[LINE, CHANGED] / 1000)

    @property
    def unobserved_km(self) -> float:
        return float(self._amounts[LINE, -1] / 1000)

    @property
    def affected_area(self) -> float:
        """The square metres of the polygons that lie on change."""
        return float(self._amounts[POLYGON, CHANGED])

    def describe(self, layer_name: str, change_name: str) -> list[str]:
        """Return a line with the counts, and one each for any lines and any polygons."""
        by_status = self.counts[AFFECTED], self.counts[UNAFFECTED], self.counts[UNOBSERVED]
        text = tr("Of {0:,} features of '{1}', {2:,} are affected, {3:,} unaffected and {4:,} not observed.")
        lines = [text.format(sum(by_status), layer_name, *by_status)]
        if self._amounts[LINE].any():
            text = tr("{0}: {1:,.2f} km of the lines. Not observed: {2:,.2f} km.")
            lines.append(text.format(change_name, self.affected_km, self.unobserved_km))
        if self._amounts[POLYGON].any():
            lines.append(tr("{0}: {1} of the polygons.").format(change_name, format_hectares(self.affected_area)))
        return lines
