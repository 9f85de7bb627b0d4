"""What a series' tiles add up to, date by date, and what the user should know of that."""

from __future__ import annotations

import numpy as np

from ..base.messages import tr
from ..base.runner import Runner
from ..base.scene import CHANGED, NODATA, Array
from .fitting import too_seldom_seen_error
from .model import SeriesModel, SeriesTile, as_yyyymmdd
from .settings import LEAST_HISTORY, LEAST_IN_PERIOD

_MUCH_UNJUDGED = 0.25
_SUDDEN_DAYS, _SUDDEN_SHARE = 120, 0.5


class Tally:
    """For each of the `dates`: its `clear` pixels, and the pixels and square metres of the changes that began on it."""

    def __init__(self, model: SeriesModel) -> None:
        self.dates, self.period = model.dates, model.period
        self.clear, self.changed = np.zeros((2, len(self.dates)), np.int64)
        self.area = np.zeros(len(self.dates))
        self.judged = self.unseen = self.seldom_seen = 0
        self._scene_pixels = model.observer.shape[0] * model.observer.shape[1]
        self._numbers, self._days = as_yyyymmdd(self.dates), model.observer.days

    def add(self, tile: SeriesTile, pixel_areas: Array | None = None) -> None:
        changed = tile.maps["change"] == CHANGED
        places = np.searchsorted(self._numbers, tile.maps["date"][changed])
        self.changed += np.bincount(places, minlength=len(self.dates))
        if pixel_areas is not None:
            self.area += np.bincount(places, pixel_areas[changed], len(self.dates))
        self.clear += tile.clear
        self.judged += int(np.count_nonzero(tile.maps["change"] != NODATA))
        self.unseen += tile.unseen
        self.seldom_seen += tile.seldom_seen

    def tell(self, runner: Runner) -> None:
        """Refuses a map without a judged pixel."""
        if not self.judged:
            raise too_seldom_seen_error()
        if self.unseen or self.seldom_seen:
            self._tell_of_unjudged(runner)
        self._warn_of_sudden_change(runner)

    def _tell_of_unjudged(self, runner: Runner) -> None:
        text = tr(
            "Not judged, and so nodata: {0:,} pixels were never seen, and {1:,} on fewer than {2} dates before the "
            "period or {3} within it."
        )
        is_much = self.seldom_seen > _MUCH_UNJUDGED * (self.judged + self.seldom_seen)
        message = text.format(self.unseen, self.seldom_seen, LEAST_HISTORY, LEAST_IN_PERIOD)
        if is_much:
            runner.warn(message, "sparse-observations")
        else:
            runner.note(message)

    def _warn_of_sudden_change(self, runner: Runner) -> None:
        so_far = np.cumsum([0, *self.changed])
        soon_after = so_far[np.searchsorted(self._days, self._days + _SUDDEN_DAYS)] - so_far[:-1]
        is_tight_area = self.judged + self.unseen + self.seldom_seen < self._scene_pixels / 2
        if soon_after.max() > _SUDDEN_SHARE * self.judged and not is_tight_area:
            text = tr(
                "{0:.0%} of the scene changed within four months, most of all on {1}. Look at the images of that "
                "time: an odd season, snow or another kind of image can look so too."
            )
            runner.warn(
                text.format(soon_after.max() / self.judged, self.dates[int(self.changed.argmax())]),
                "sudden-widespread-change",
            )
