"""Two images, with their masks and an area, opened as one scene."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from ..core.base.libraries import require
from ..core.base.messages import ChangeMapError, tr
from ..core.base.runner import TILE_ALIGNMENT, Runner
from ..core.base.types import Shape
from ..core.base.validation import check_band_count, check_pixel_count
from ..core.base.windows import Tile, Window
from ..core.metadata.bands import RGB_BANDS, Imagery, Quantity, Role
from ..core.metadata.image_metadata import ImageMetadata, PairMetadata
from ..core.metadata.pixel_sample import PixelSample
from ..core.metadata.reconcile_pair import reconcile_pair
from ..core.metadata.requirements import Requirements
from ..core.pipeline import NoValidPixelsError
from .alignment import AlignedRaster, RasterLike, resolve_grid
from .band_matching import match_bands
from .image import Image, ImageFiles
from .reading.grid import Grid
from .reading.source import Source
from .selection import OutputRegion, PixelFilter, PixelSelection
from .staging import stage_raster

_COARSE_ENOUGH_TO_MATTER = 0.6
_DEFAULT_REQUIREMENTS = Requirements()
_LEAST_MARGIN = 640  # Pixels of ground that are learned from on each side of a small area


@dataclass(frozen=True)
class PairInputs:
    """What to compare. `roles` are the numbers of the earlier image's bands that the user has named."""

    before: Source
    after: Source
    selection: PixelSelection = field(default_factory=PixelSelection)
    imagery: Imagery = Imagery.AUTOMATIC
    roles: Mapping[Role, int] = field(default_factory=dict)

    @property
    def sources(self) -> list[Source]:
        return [self.before, self.after, *self.selection.masks]


@dataclass(frozen=True)
class RasterScene:
    """The pair on the earlier image's grid, clipped to where both lie. `region` is the part of it to map."""

    before: AlignedRaster[Image]
    after: AlignedRaster[Image]
    pixel_filter: PixelFilter
    metadata: PairMetadata
    region: OutputRegion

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
        """Which of the compared bands a figure shows: true colour if it can, else the three longest wavelengths."""
        roles = self.metadata[0].roles
        optical = [role for role in reversed(Role) if role in roles and role.wavelengths]
        if len(optical) >= 3:
            return tuple(map(roles.index, RGB_BANDS if set(RGB_BANDS) <= set(roles) else optical[:3]))
        # Unnamed multispectral bands run from blue upwards, and Sentinel-2 begins with a coastal one.
        return (0,) if self.bands < 3 else (0, 1, 2) if self.bands == 3 else (2, 1, 0) if self.bands < 12 else (3, 2, 1)

    def read(self, window: Window) -> Tile:
        wanted = self.pixel_filter.read(window)
        if not wanted.any():
            nothing = np.zeros((self.bands, *window.shape), np.uint8)
            return Tile(nothing, nothing, wanted)
        (before, before_valid), (after, after_valid) = self.before.read(window), self.after.read(window)
        return Tile(before, after, wanted & before_valid & after_valid)

    def log_fill(self, runner: Runner) -> None:
        for date in (self.before, self.after):
            date.raster.log_fill(runner)


@contextmanager
def open_pair(
    pair: PairInputs,
    runner: Runner,
    requirements: Requirements = _DEFAULT_REQUIREMENTS,
    include_surroundings: bool = False,
    target: RasterLike | None = None,
) -> Iterator[RasterScene]:
    """Open, recognise and align a pair, refusing at once what cannot work.

    To `look_around` is to take ground around the area and extent into the scene, to learn from. With a raster to read
    the pair `onto`, the scene has that raster's whole grid.
    """
    require("scipy")
    with runner.exit_stack() as stack:
        files = [stack.enter_context(closing(ImageFiles.open(source))) for source in (pair.before, pair.after)]
        check_band_count(
            len(pair.before.bands or files[0].default_bands), files[0].label
        )  # Pairing so many would take long.
        before, after = match_bands(files[0], files[1], pair.roles, requirements, runner)
        before = _with_georeferencing_of(after, before)
        shared, areas = _shared_grid(before, after), pair.selection.areas
        shared = _grid_of_overlapping(target, before, shared) if target else shared
        window = _window_of_areas(shared, pair.selection, before, after)
        outer = _surroundings(window, shared.shape) if include_surroundings else window
        grid, inner = shared.crop(outer), window.shifted(-outer.top, -outer.left)
        region = OutputRegion(inner, PixelFilter(shared.crop(window), areas, []))
        check_pixel_count(grid.shape, (target or before).label)
        before, after = _recognised(before, after, grid, pair, requirements, runner)
        records = before.metadata, after.metadata
        earlier, later = (
            AlignedRaster.from_grids(image, resolve_grid(image, before), grid, *_resampling(record))
            for image, record in zip((before, after), records)
        )
        _describe(earlier, later, (target or before).label, runner)
        selection = replace(pair.selection, area=None, extent=None) if include_surroundings else pair.selection
        wanted = PixelFilter.open(selection, before, (before, after), grid, runner, stack)
        if requirements.keeps_shadow and (shading := [mask for mask in wanted.masks if mask.raster.has_shadow]):
            region, wanted = (
                replace(region, shadow_filter=PixelFilter(grid, [], shading)),
                replace(wanted, keeps_shadow=True),
            )
        scene = RasterScene(
            stage_raster(earlier, runner, stack), stage_raster(later, runner, stack), wanted, records, region
        )
        try:
            yield scene
        except NoValidPixelsError:
            raise NoValidPixelsError(before.label, after.label) from None
        scene.log_fill(runner)


def _recognised(
    before: Image, after: Image, grid: Grid, pair: PairInputs, requirements: Requirements, runner: Runner
) -> tuple[Image, Image]:
    """Complete both records, for images of which the part on `grid` is used."""
    guess = pair.selection.guess

    def recognised(image: Image) -> tuple[Image, PixelSample | None]:
        used = resolve_grid(image, before).window_covering(grid, 0)
        check_pixel_count(used.shape, image.label)
        return image.infer_metadata(guess, requirements.infer_band_roles, used)

    (before, before_probe), (after, after_probe) = runner.map(recognised, (before, after))
    runner.log_diagnostics(dict.fromkeys(before.warnings + after.warnings))
    records = reconcile_pair(
        (before.metadata, after.metadata), [before_probe, after_probe], pair.imagery, guess, requirements, runner
    )
    return replace(before, metadata=records[0]), replace(after, metadata=records[1])


def _resampling(image: ImageMetadata) -> tuple[str, str]:
    """GDAL's method, and its method for much finer pixels. Cubic rings on speckle, down to negative values."""
    if image.quantity == Quantity.CLASSES:
        return "near", "mode"
    return "bilinear" if image.quantity.is_linear_radar else "cubic", "average"


def _with_georeferencing_of(after: Image, before: Image) -> Image:
    """Results lie on the earlier image's grid, so give it what only the later one knows."""
    if after.grid.is_georeferenced and not before.grid.is_georeferenced:
        grid = resolve_grid(before, after)
        note = tr("{0} has no georeferencing and is taken to cover the same ground.").format(before.label)
    elif after.grid.crs and not before.grid.crs:
        grid = replace(before.grid, crs=after.grid.crs)
        note = tr("{0} has no CRS and is taken to have that of {1}.").format(before.label, after.label)
    else:
        return before
    return replace(before, grid=grid, notes=[*before.notes, note])


def _shared_grid(before: Image, after: Image) -> Grid:
    window = before.grid.overlap_window(resolve_grid(after, before))
    if not window.size:
        text = tr("{0} and {1} do not overlap. Choose two images of the same place, and check the CRS of each.")
        raise ChangeMapError(text.format(before.label, after.label), "no-overlap")
    grid = before.grid.crop(window)
    later_pixels = grid.pixel_size_ratio(resolve_grid(after, before))
    if before.product and later_pixels < _COARSE_ENOUGH_TO_MATTER:  # The finest pixel size that both have
        grid = grid.rescale(round(1 / later_pixels))
    return grid


def _grid_of_overlapping(raster: RasterLike, before: Image, shared: Grid) -> Grid:
    grid = resolve_grid(raster, before)
    if not grid.overlap_window(shared, 256).size:
        text = tr("{0} does not overlap the images. Choose those that it was made from, and check the CRS of each.")
        raise ChangeMapError(text.format(raster.label), "map-outside-images")
    return replace(grid, crs=grid.crs or shared.crs)


def _window_of_areas(grid: Grid, selection: PixelSelection, before: Image, after: Image) -> Window:
    window = selection.bounding_window(grid)
    if not window.size:
        text = tr("The area or extent does not overlap what {0} and {1} share. Check its place, CRS and any selection.")
        raise ChangeMapError(text.format(before.label, after.label), "area-outside-images")
    return window


def _surroundings(window: Window, shape: Shape) -> Window:
    """An area is often drawn tightly around the change. The margin shrinks as the area grows, to an eighth of it."""
    side = min(window.shape)
    outer = window.padded(max(_LEAST_MARGIN - side // 2, side // 8)).clipped(shape)
    # The map's tiles must start on multiples of the alignment.
    top, left = (edge + (inner - edge) % TILE_ALIGNMENT for inner, edge in zip(window[:2], outer[:2]))
    return outer._replace(top=top, left=left)


def _describe(before: AlignedRaster[Image], after: AlignedRaster[Image], grid_label: str, runner: Runner) -> None:
    for image in (before.raster, after.raster):
        if image.product:
            runner.note(tr("{0} is a {1}.").format(image.label, image.product.title))
    grid, bands = before.target_grid, len(before.raster.band_numbers)
    text = tr("Comparing {2} band(s) over {1} x {0} pixels on the grid of {3}: {4}.")
    runner.note(text.format(*grid.shape, bands, grid_label, grid.describe()))
    for note in (*before.describe(), *after.describe()):
        runner.note(note)
    if after.pixel_size_ratio < _COARSE_ENOUGH_TO_MATTER:
        text = tr(
            "The pixels of {0} are {1:.1f} times as wide as those of {2}, so fine detail may show as change. "
            "Resample the finer image to the coarser pixel size to avoid that."
        )
        runner.warn(
            text.format(after.raster.label, 1 / after.pixel_size_ratio, before.raster.label), "pixel-size-mismatch"
        )
