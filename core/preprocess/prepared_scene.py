"""The preprocessing steps that a pixel takes between the reader and a method, in order."""

from __future__ import annotations

from dataclasses import dataclass

from ..base.windows import Tile, Window
from ..metadata.scene import DerivedScene
from .conversion import ValueConversion
from .despiking import SpikeFilter
from .registration.resampling import Resampler


@dataclass(frozen=True)
class PreparedScene(DerivedScene):
    """A scene whose tiles are preprocessed as they are read. A step that is None is left out.

    1. `spike_filter` replaces isolated extreme pixels, which resampling would spread.
    2. `resampler` co-registers the later image to the earlier one.
    3. `conversion` takes the logarithm of SAR, normalises the later image to the earlier one, and gives float32.
    """

    spike_filter: SpikeFilter | None = None
    resampler: Resampler | None = None
    conversion: ValueConversion | None = None

    def read(self, window: Window) -> Tile:
        """Read a window and take it through the steps in order. The arrays may be the scene's own, not copies."""
        if self.resampler:
            tile = self.resampler.read_aligned(self._read_despiked, window)
        else:
            tile = self._read_despiked(window)
        if not self.conversion or self.conversion.leaves_unchanged(tile):
            return tile
        return self.conversion.apply(tile)

    def _read_despiked(self, window: Window) -> Tile:
        """Read and despike a window. A margin of one pixel gives the spikes at its border their neighbours."""
        if not self.spike_filter:
            return self.scene.read(window)
        outer = window.padded(1).clipped(self.shape)
        tile = self.spike_filter.apply(self.scene.read(outer))
        return tile.cropped(window.slices_in(outer))
