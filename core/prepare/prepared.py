"""The steps that a pixel takes between the reader and a method."""

from __future__ import annotations

from dataclasses import dataclass

from ..base.scene import DerivedScene, Tile, Window
from .conversion import Conversion
from .registration.resampling import Resampler
from .spikes import Spikes


@dataclass(frozen=True)
class PreparedScene(DerivedScene):
    """A scene whose tiles are preprocessed as they are read. A step that is None is left out.

    1. `spikes` replaces isolated extreme pixels, which resampling would spread.
    2. `resampler` moves the later image onto the earlier one.
    3. `conversion` takes the logarithm of radar, normalises the later image to the earlier one, and gives float32.
    """

    spikes: Spikes | None = None
    resampler: Resampler | None = None
    conversion: Conversion | None = None

    def read(self, window: Window) -> Tile:
        """Read a window and take it through the steps in order."""
        if self.resampler:
            tile = self.resampler.read_aligned(self._read_despiked, window)
        else:
            tile = self._read_despiked(window)
        return self.conversion.apply(tile) if self.conversion else tile

    def _read_despiked(self, window: Window) -> Tile:
        """Read a window with a margin of one pixel, from which its spikes are replaced."""
        if not self.spikes:
            return self.scene.read(window)
        outer = window.grown(1).clipped(self.shape)
        tile = self.spikes.remove(self.scene.read(outer))
        inner = window.within(outer)
        return Tile(tile.before[inner], tile.after[inner], tile.valid[inner])
