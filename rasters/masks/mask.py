"""The user's masks and the images' quality layers, read as 0 where a pixel is to be used."""

from __future__ import annotations

import numpy as np

from ...core.base.libraries import ndimage
from ...core.base.limits import check_bands
from ...core.base.messages import tr
from ...core.base.quality import PLAIN, Coding, Reason
from ...core.base.runner import Runner
from ...core.base.scene import Array, Thumbnail, Window, tiling
from ...core.numerics.blocks import block_mean
from ...core.recognise.probe import Probe
from ...core.recognise.quality import coding_of_mask
from ..grids.align import Aligned, Readable
from ..reading.access import closed_on_error
from ..reading.raster import Raster
from ..reading.source import Source

_MARGIN_METRES, _WIDEST_MARGIN = 60, 12  # Around cloud, shadow and snow, whose edges are thin and seldom flagged
_SHADOW_METRES = 3000  # How far from its cloud a shadow is looked for
_CLOUD_PER_SHADOW = 0.3  # A cloud is about as large as its shadow. With less of it near, the "shadow" is dark ground.
_USUAL_PIXEL_METRES = 20
_CELL = 16
SHADED, COVERED = 1, 2  # A pixel that is left out only as shadow, and one that is left out for any other reason


class Mask:
    """A layer of flags with its coding. `of_image` says that it came with an image, and was not chosen by the user."""

    def __init__(self, flags: Readable, coding: Coding, label: str, of_image: bool) -> None:
        self._flags, self.coding, self.label, self.of_image = flags, coding, label, of_image
        self.grid, self.files, self.numbers = flags.grid, flags.files, [1]
        self.notes: list[str] = []
        self._pixel_metres = self.grid.pixel_metres or _USUAL_PIXEL_METRES
        self._margin = 0 if coding is PLAIN else min(round(_MARGIN_METRES / self._pixel_metres), _WIDEST_MARGIN)
        self._near_cloud: Array | None = None
        self.has_shadow = False  # Until the survey finds some

    @classmethod
    def of_user(cls, source: Source, guess: bool) -> Mask:
        raster = Raster(source, image=False)
        with closed_on_error(raster):
            check_bands(len(raster.numbers), raster.label)
            pixels = Probe.of(raster.read, raster.grid.shape, len(raster.numbers), 3).pixels()
            names = " ".join([source.label, "udm2" if raster.bands[0].name == "clear" else raster.bands[0].name])
            coding = coding_of_mask(names, pixels, guess)
            raster.select(raster.numbers[: coding.bands])
        return cls(raster, coding, raster.label, of_image=False)

    @property
    def doubts_shadows(self) -> bool:
        """Whether it only leaves out the shadows that a `survey` has found cloud near."""
        return self.coding.name == "SCL"

    def close(self) -> None:
        for file in self.files:
            file.close()

    def survey(self, window: Window, runner: Runner) -> dict[Reason, float]:
        """The share of a window that each reason takes. It also settles which doubtful shadows to believe."""
        reach = round(_SHADOW_METRES / self._pixel_metres / _CELL) + 1 if self.doubts_shadows else 0
        outer = window.grown((reach + 1) * _CELL if reach else 0)
        on_cells = outer._replace(top=outer.top // _CELL * _CELL, left=outer.left // _CELL * _CELL)
        outer = on_cells.clipped(self.grid.shape)
        parts = [part.moved(outer.top, outer.left) for part in tiling(outer.shape, 1024)]

        def measure(part: Window) -> tuple[Array, Array]:
            reasons = self._reasons(part)
            inside = np.zeros(part.shape, bool)
            inside[window.moved(-part.top, -part.left).clipped(part.shape).slices] = True
            counts = np.bincount(reasons[inside], minlength=len(Reason))
            if not reach:
                return counts, inside
            cloud, doubtful = reasons >= Reason.CIRRUS, reasons == Reason.DOUBTFUL_SHADOW
            return counts, block_mean(np.stack([cloud, doubtful, doubtful & inside]), _CELL)

        counts, cells = np.zeros(len(Reason)), Thumbnail(self.grid.shape, _CELL)
        for part, (part_counts, part_cells) in zip(parts, runner.map(measure, parts)):
            counts += part_counts
            if reach:
                cells.place(part, part_cells)
        if reach and parts:
            believed = min(self._settle_doubtful_shadows(cells.pixels, reach), counts[Reason.DOUBTFUL_SHADOW])
            counts[Reason.SHADOW] += believed
            counts[Reason.DOUBTFUL_SHADOW] -= believed
        self.has_shadow = counts[Reason.SHADOW] >= 1
        return {reason: float(count / counts.sum()) for reason, count in zip(Reason, counts) if reason and count >= 1}

    def _settle_doubtful_shadows(self, shares: Array, reach: int) -> float:
        """Finds the cells with enough cloud within `reach`, and counts the surveyed window's doubtful pixels there."""
        cloud, doubtful, doubtful_inside = shares
        cloud_near, shadow_near = (ndimage.uniform_filter(plane, 2 * reach + 1) for plane in (cloud, doubtful))
        self._near_cloud = cloud_near > _CLOUD_PER_SHADOW * shadow_near + 1e-9
        return float(_CELL**2 * doubtful_inside[self._near_cloud].sum())

    def describe(self, shares: dict[Reason, float]) -> str:
        left_out = [f"{reason.label} {share:.1%}" for reason, share in shares.items() if reason.label][::-1]
        layer = f"{self.label} ({self.coding.name})" if self.coding.name else self.label
        text = tr("{0} leaves out: {1}.").format(layer, ", ".join(left_out) or tr("nothing"))
        if Reason.DOUBTFUL_SHADOW in shares:
            kept = tr(
                "Another {0:.1%} is classed as shadow with too little cloud near. It may be a burn or water, and stays."
            )
            return f"{text} {kept.format(shares[Reason.DOUBTFUL_SHADOW])}"
        return text

    def read(self, window: Window) -> tuple[Array, Array]:
        outer = window.grown(self._margin).clipped(self.grid.shape)
        reasons = self._reasons(outer)
        shadow = reasons == Reason.SHADOW
        widened = (reasons >= Reason.SNOW) & ~shadow
        if self._near_cloud is not None and (doubtful := reasons == Reason.DOUBTFUL_SHADOW).any():
            rows, columns = np.ogrid[outer.slices[1:]]
            shadow |= doubtful & self._near_cloud[rows // _CELL, columns // _CELL]
        covered = self._buffered(widened) | ((reasons >= Reason.SATURATED) & ~shadow)
        left_out = np.maximum(covered * np.uint8(COVERED), self._buffered(shadow) * np.uint8(SHADED))
        return left_out[window.within(outer)][None], np.ones(window.shape, bool)

    def _buffered(self, mask: Array) -> Array:
        """Dilate a boolean mask by the margin."""
        return ndimage.maximum_filter(mask, 2 * self._margin + 1) if self._margin and mask.any() else mask

    def _reasons(self, window: Window) -> Array:
        if self.of_image and isinstance(self._flags, Raster):  # The nodata tag of a stack is meant for its other bands.
            return self.coding.decode(self._flags.read_stored(window)[0])
        flags, valid = self._flags.read(window)
        return self.coding.decode(flags) * valid


def left_out_by(mask: Aligned[Mask], window: Window, keeps_shadow: bool = False) -> Array:
    """Where a mask does not reach, it leaves nothing out."""
    values, present = mask.read(window)
    return present & (values[0] >= (COVERED if keeps_shadow else SHADED))
