"""Opens two images, with their masks and area of interest, as one scene on a common grid for the pipeline."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from ..core.base.libraries import require
from ..core.base.messages import ChangeMapError, tr
from ..core.base.runner import TILE_ALIGNMENT, Runner
from ..core.base.types import Shape
from ..core.base.validation import check_pixel_count
from ..core.base.windows import Tile, Window
from ..core.metadata.bands import Imagery, Role, choose_display_bands
from ..core.metadata.image_metadata import PairMetadata
from ..core.metadata.pixel_sample import PixelSample
from ..core.metadata.reconcile import reconcile_pair
from ..core.metadata.requirements import Requirements
from ..core.pipeline import NoValidPixelsError
from .acquisitions.inventory import list_images
from .alignment import AlignedRaster, RasterLike, resolve_grid
from .date_groups import DateGroupRaster, open_date_groups, read_date_groups
from .image import Image, align_image, prepare_acquisitions
from .reading.grid import Grid
from .reading.source import Source
from .scratch_copies import copy_raster_if_slow
from .selection import OutputRegion, PixelFilter, PixelSelection

_COARSE_PIXEL_RATIO = 0.6  # The later image counts as coarser if a working pixel spans less than this much of its own.
_CONTEXT_MARGIN_PIXELS = 640  # The margin around a very small area of interest, on which the method is also fitted
_DEFAULT_REQUIREMENTS = Requirements()


@dataclass(frozen=True)
class PairInputs:
    """Holds the two images to compare, and the settings that select their pixels and bands."""

    before: Source
    after: Source
    selection: PixelSelection = field(default_factory=PixelSelection)
    imagery: Imagery = Imagery.AUTOMATIC
    roles: Mapping[Role, int] = field(default_factory=dict)  # The earlier image's band numbers that the user has set
    date_groups: Source | None = None

    @property
    def sources(self) -> list[Source]:
        return [self.before, self.after, *self.auxiliary_sources]

    @property
    def auxiliary_sources(self) -> list[Source]:
        """The rasters that are no part of either image, even if they lie in its folder."""
        return [source for source in (*self.selection.masks, self.date_groups) if source]


@dataclass(frozen=True)
class RasterScene:
    """A `Scene` of two images on the working grid: by default the earlier one's, clipped to their overlap."""

    before: AlignedRaster[Image]
    after: AlignedRaster[Image]
    pixel_filter: PixelFilter
    metadata: PairMetadata
    region: OutputRegion  # The part of the scene to map
    date_groups: AlignedRaster[DateGroupRaster] | None

    @property
    def grid(self) -> Grid:
        return self.before.target_grid

    @property
    def shape(self) -> Shape:
        return self.grid.shape

    @property
    def bands(self) -> int:
        return len(self.before.raster.band_numbers)

    @property
    def display_bands(self) -> tuple[int, ...]:
        return tuple(choose_display_bands(self.metadata[0].roles))

    def read(self, window: Window) -> Tile:
        """Read both dates, unless the masks and the area of interest exclude the whole window."""
        selected = self.pixel_filter.read(window)
        if not selected.any():
            zeros = np.zeros((self.bands, *window.shape), np.uint8)
            return Tile(zeros, zeros, selected, np.zeros(window.shape, np.int16) if self.date_groups else None)
        before, before_valid = self.before.read(window)
        after, after_valid = self.after.read(window)
        date_groups = read_date_groups(self.date_groups, window) if self.date_groups else None
        return Tile(before, after, selected & before_valid & after_valid, date_groups)

    def log_fill(self, runner: Runner) -> None:
        """Log the untagged fill that has been met in either image since the last call."""
        self.before.raster.log_fill(runner)
        self.after.raster.log_fill(runner)


@contextmanager
def open_pair(
    pair: PairInputs,
    runner: Runner,
    requirements: Requirements = _DEFAULT_REQUIREMENTS,
    include_surroundings: bool = False,
    target: RasterLike | None = None,
) -> Iterator[RasterScene]:
    """Open two images, match their bands, infer their metadata and align them, rejecting unusable inputs early.

    With `include_surroundings`, the scene extends beyond the area of interest, so that the method is also fitted on
    the land around it. With a `target`, the scene lies on that raster's grid.
    """
    require("scipy")
    with runner.exit_stack() as stack:
        selection = pair.selection
        acquisitions = list_images([pair.before, pair.after], runner, selection.layer_roles, pair.auxiliary_sources)
        before, after = (
            stack.enter_context(closing(Image.open(acquisition, keep_shadow=requirements.reads_shadow)))
            for acquisition in prepare_acquisitions(acquisitions, selection, requirements, runner, pair.roles)
        )
        before = _inherit_georeferencing(before, after)

        grid, region = _choose_grid(before, after, pair.selection, include_surroundings, target)
        _log_overlap(before, after, runner)
        grid_label = (target or before).label
        check_pixel_count(grid.shape, grid_label)
        before, after = _infer_pair_metadata(before, after, grid, pair, requirements, runner)
        aligned_before = _align(before, before, grid)
        aligned_after = _align(after, before, grid)
        _log_alignment(aligned_before, aligned_after, grid_label, runner)

        selection = replace(selection, area=None, extent=None) if include_surroundings else selection
        pixel_filter = PixelFilter.open(selection, before, (before, after), grid, runner, stack)
        shadow_filter = pixel_filter.select_shadow_masks()
        if requirements.reads_shadow and shadow_filter.masks:
            region = replace(region, shadow_filter=shadow_filter)
            pixel_filter = replace(pixel_filter, reads_shadow=True)
        date_groups = open_date_groups(pair.date_groups, before, grid, runner, stack) if pair.date_groups else None

        aligned_before = copy_raster_if_slow(aligned_before, runner, stack)
        aligned_after = copy_raster_if_slow(aligned_after, runner, stack)
        metadata = before.metadata, after.metadata
        scene = RasterScene(aligned_before, aligned_after, pixel_filter, metadata, region, date_groups)
        try:
            yield scene
        except NoValidPixelsError:  # The pipeline does not know the images' names.
            raise NoValidPixelsError(before.label, after.label) from None
        scene.log_fill(runner)


def _inherit_georeferencing(before: Image, after: Image) -> Image:
    """Give the earlier image, on whose grid the results lie, any georeferencing or CRS that only the later one has."""
    if after.grid.is_georeferenced and not before.grid.is_georeferenced:
        grid = resolve_grid(before, after)
        note = tr("{0} has no georeferencing and is assumed to cover the same area.").format(before.label)
    elif after.grid.crs and not before.grid.crs:
        grid = replace(before.grid, crs=after.grid.crs)
        note = tr("{0} has no CRS and is assumed to have that of {1}.").format(before.label, after.label)
    else:
        return before
    return replace(before, grid=grid, notes=[*before.notes, note])


def _choose_grid(
    before: Image, after: Image, selection: PixelSelection, include_surroundings: bool, target: RasterLike | None
) -> tuple[Grid, OutputRegion]:
    """Return the working grid, and the region of it that is mapped."""
    grid = _overlap_grid(before, after)
    if target:
        grid = _target_grid(target, before, grid)
    window = selection.bounding_window(grid)
    if not window.size:
        text = tr(
            "The area or extent does not overlap the area that {0} and {1} have in common. Check its location, its CRS "
            "and any feature selection."
        )
        raise ChangeMapError(text.format(before.label, after.label), "area-outside-images")
    outer = _add_context_margin(window, grid.shape) if include_surroundings else window
    region = OutputRegion(window.shifted(-outer.top, -outer.left), PixelFilter(grid.crop(window), selection.areas, []))
    return grid.crop(outer), region


def _overlap_grid(before: Image, after: Image) -> Grid:
    """Crop the earlier image's grid to the overlap. A product's grid is also coarsened to match a coarser image."""
    after_grid = resolve_grid(after, before)
    window = before.grid.overlap_window(after_grid)
    if not window.size:
        text = tr("{0} and {1} do not overlap. Choose two images of the same area, and check the CRS of each.")
        raise ChangeMapError(text.format(before.label, after.label), "no-overlap")
    grid = before.grid.crop(window)
    ratio = grid.pixel_size_ratio(after_grid)
    if before.acquisition.has_band_files and ratio < _COARSE_PIXEL_RATIO:
        return grid.rescale(round(1 / ratio))
    return grid


def _target_grid(target: RasterLike, before: Image, overlap: Grid) -> Grid:
    """Return the target's whole grid, after checking that it overlaps the images."""
    grid = resolve_grid(target, before)
    if not grid.overlap_window(overlap, 256).size:
        text = tr("{0} does not overlap the images. Choose those that it was made from, and check the CRS of each.")
        raise ChangeMapError(text.format(target.label), "map-outside-images")
    return replace(grid, crs=grid.crs or overlap.crs)


def _add_context_margin(window: Window, shape: Shape) -> Window:
    """Pad an area of interest, which is often drawn so tightly around the change that little else is in it.

    The margin shrinks as the area grows, but never below an eighth of the area's shorter side.
    """
    side = min(window.shape)
    outer = window.padded(max(_CONTEXT_MARGIN_PIXELS - side // 2, side // 8)).clipped(shape)
    # Within the scene, the map's tiles must start on multiples of the tile alignment.
    top = outer.top + (window.top - outer.top) % TILE_ALIGNMENT
    left = outer.left + (window.left - outer.left) % TILE_ALIGNMENT
    return outer._replace(top=top, left=left)


def _infer_pair_metadata(
    before: Image, after: Image, grid: Grid, pair: PairInputs, requirements: Requirements, runner: Runner
) -> tuple[Image, Image]:
    """Infer each image's metadata, and then reconcile the two. `grid` is the part of the images that is used."""
    guess = pair.selection.guess

    def infer(image: Image) -> tuple[Image, PixelSample | None]:
        used = resolve_grid(image, before).window_covering(grid, 0)
        check_pixel_count(used.shape, image.label)
        return image.infer_metadata(guess, requirements.infer_band_roles, used)

    (before, before_sample), (after, after_sample) = runner.map(infer, (before, after))
    runner.log_diagnostics(dict.fromkeys([*before.warnings, *after.warnings]))
    before_metadata, after_metadata = reconcile_pair(
        (before.metadata, after.metadata), [before_sample, after_sample], pair.imagery, guess, requirements, runner
    )
    before_metadata = replace(before_metadata, pixel_metres=grid.pixel_size_metres)
    after_metadata = replace(after_metadata, pixel_metres=grid.pixel_size_metres)
    return replace(before, metadata=before_metadata), replace(after, metadata=after_metadata)


def _align(image: Image, reference: Image, grid: Grid) -> AlignedRaster[Image]:
    return align_image(image, image.metadata, resolve_grid(image, reference), grid, is_inferred=True)


def _log_overlap(before: Image, after: Image, runner: Runner) -> None:
    """Log how much of a mosaic the other image covers, since a missing tile would otherwise pass unnoticed."""
    for image, other in (before, after), (after, before):
        if image.acquisition.is_mosaic:
            covered = (
                image.grid.overlap_window(resolve_grid(other, image), 256).size / Window.whole(image.grid.shape).size
            )
            if covered < 1:
                text = tr("Only the {0:.0%} of the mosaic {1} that {2} covers is mapped.")
                runner.note(text.format(covered, image.label, other.label))


def _log_alignment(before: AlignedRaster[Image], after: AlignedRaster[Image], grid_label: str, runner: Runner) -> None:
    """Log the products, the working grid and any resampling, and warn if the later image is much coarser."""
    for image in (before.raster, after.raster):
        if product := image.acquisition.product:
            runner.note(tr("Product type of {0}: {1}").format(image.label, product.title))
    grid = before.target_grid
    text = tr("Working grid: {1} x {0} pixels, {2} band(s), {4} (from {3})")
    runner.note(text.format(*grid.shape, len(before.raster.band_numbers), grid_label, grid.describe()))
    for note in (*before.describe(), *after.describe()):
        runner.note(note)
    if after.pixel_size_ratio < _COARSE_PIXEL_RATIO:
        text = tr(
            "The pixels of {0} are {1:.1f} times as wide as those of {2}, so fine detail may show as change. "
            "Resample the finer image to the coarser pixel size to avoid that."
        )
        message = text.format(after.raster.label, 1 / after.pixel_size_ratio, before.raster.label)
        runner.warn(message, "pixel-size-mismatch")
