"""Two images, with their masks and an area, opened as one scene."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from ..core.base.bands import COLOURS, Imagery, Quantity, Role
from ..core.base.libraries import require
from ..core.base.limits import check_bands, check_pixels
from ..core.base.messages import ChangeMapError, tr
from ..core.base.record import ImageRecord, Records
from ..core.base.requirements import Requirements
from ..core.base.runner import TILE_ALIGNMENT, Runner
from ..core.base.scene import Shape, Tile, Window
from ..core.engine import NothingValidError
from ..core.recognise.pair import as_pair
from ..core.recognise.probe import Probe
from .grids.align import Aligned, Readable, placed_like
from .grids.staging import stage
from .images.image import Image, ImageFiles
from .masks.selection import MappedRegion, Selection, UsedPixels
from .pairing import pair_bands
from .reading.grid import Grid
from .reading.source import Source

_COARSE_ENOUGH_TO_MATTER = 0.6
_DEFAULT_REQUIREMENTS = Requirements()
_LEAST_MARGIN = 640  # Pixels of ground that are learned from on each side of a small area


@dataclass(frozen=True)
class Pair:
    """What to compare. `roles` are the numbers of the earlier image's bands that the user has named."""

    before: Source
    after: Source
    selection: Selection = field(default_factory=Selection)
    imagery: Imagery = Imagery.AUTOMATIC
    roles: Mapping[Role, int] = field(default_factory=dict)

    @property
    def sources(self) -> list[Source]:
        return [self.before, self.after, *self.selection.masks]


@dataclass(frozen=True)
class RasterScene:
    """The pair on the earlier image's grid, clipped to where both lie. `region` is the part of it to map."""

    before: Aligned[Image]
    after: Aligned[Image]
    wanted: UsedPixels
    records: Records
    region: MappedRegion

    @property
    def grid(self) -> Grid:
        return self.before.target

    @property
    def shape(self) -> Shape:
        return self.grid.shape

    @property
    def bands(self) -> int:
        return len(self.before.raster.numbers)

    @property
    def picture_bands(self) -> tuple[int, ...]:
        """Which of the compared bands a figure shows: true colour if it can, else the three longest wavelengths."""
        roles = self.records[0].roles
        optical = [role for role in reversed(Role) if role in roles and role.wavelengths]
        if len(optical) >= 3:
            return tuple(map(roles.index, COLOURS if set(COLOURS) <= set(roles) else optical[:3]))
        # Unnamed multispectral bands run from blue upwards, and Sentinel-2 begins with a coastal one.
        return (0,) if self.bands < 3 else (0, 1, 2) if self.bands == 3 else (2, 1, 0) if self.bands < 12 else (3, 2, 1)

    def read(self, window: Window) -> Tile:
        wanted = self.wanted.read(window)
        if not wanted.any():
            nothing = np.zeros((self.bands, *window.shape), np.uint8)
            return Tile(nothing, nothing, wanted)
        (before, before_valid), (after, after_valid) = self.before.read(window), self.after.read(window)
        return Tile(before, after, wanted & before_valid & after_valid)

    def note_fill(self, runner: Runner) -> None:
        for date in (self.before, self.after):
            date.raster.note_fill(runner)


@contextmanager
def open_pair(
    pair: Pair,
    runner: Runner,
    requirements: Requirements = _DEFAULT_REQUIREMENTS,
    look_around: bool = False,
    onto: Readable | None = None,
) -> Iterator[RasterScene]:
    """Open, recognise and align a pair, refusing at once what cannot work.

    To `look_around` is to take ground around the area and extent into the scene, to learn from. With a raster to read
    the pair `onto`, the scene has that raster's whole grid.
    """
    require("scipy")
    with runner.exit_stack() as stack:
        files = [stack.enter_context(closing(ImageFiles.open(source))) for source in (pair.before, pair.after)]
        check_bands(len(pair.before.bands or files[0].usual_bands), files[0].label)  # Pairing so many would take long.
        before, after = pair_bands(files[0], files[1], pair.roles, requirements, runner)
        before = _with_georeferencing_of(after, before)
        shared, areas = _shared_grid(before, after), pair.selection.areas
        shared = _grid_of_overlapping(onto, before, shared) if onto else shared
        window = _window_of_areas(shared, pair.selection, before, after)
        outer = _surroundings(window, shared.shape) if look_around else window
        grid, inner = shared.cropped(outer), window.moved(-outer.top, -outer.left)
        region = MappedRegion(inner, UsedPixels(shared.cropped(window), areas, []))
        check_pixels(grid.shape, (onto or before).label)
        before, after = _recognised(before, after, grid, pair, requirements, runner)
        records = before.record, after.record
        earlier, later = (
            Aligned.of(image, placed_like(image, before), grid, *_resampling(record))
            for image, record in zip((before, after), records)
        )
        _describe(earlier, later, (onto or before).label, runner)
        selection = replace(pair.selection, area=None, extent=None) if look_around else pair.selection
        wanted = UsedPixels.open(selection, before, (before, after), grid, runner, stack)
        if requirements.keeps_shadow and (shading := [mask for mask in wanted.masks if mask.raster.has_shadow]):
            region, wanted = replace(region, unshaded=UsedPixels(grid, [], shading)), replace(wanted, keeps_shadow=True)
        scene = RasterScene(stage(earlier, runner, stack), stage(later, runner, stack), wanted, records, region)
        try:
            yield scene
        except NothingValidError:
            raise NothingValidError(before.label, after.label) from None
        scene.note_fill(runner)


def _recognised(
    before: Image, after: Image, grid: Grid, pair: Pair, requirements: Requirements, runner: Runner
) -> tuple[Image, Image]:
    """Complete both records, for images of which the part on `grid` is used."""
    guess = pair.selection.guess

    def recognised(image: Image) -> tuple[Image, Probe | None]:
        used = placed_like(image, before).window_of(grid, 0)
        check_pixels(used.shape, image.label)
        return image.recognised(guess, requirements.infer_band_roles, used)

    (before, before_probe), (after, after_probe) = runner.map(recognised, (before, after))
    runner.warn_all(dict.fromkeys(before.warnings + after.warnings))
    records = as_pair(
        (before.record, after.record), [before_probe, after_probe], pair.imagery, guess, requirements, runner
    )
    return replace(before, record=records[0]), replace(after, record=records[1])


def _resampling(image: ImageRecord) -> tuple[str, str]:
    """GDAL's method, and its method for much finer pixels. Cubic rings on speckle, down to negative values."""
    if image.quantity == Quantity.CLASSES:
        return "near", "mode"
    return "bilinear" if image.quantity.is_linear_radar else "cubic", "average"


def _with_georeferencing_of(after: Image, before: Image) -> Image:
    """Results lie on the earlier image's grid, so give it what only the later one knows."""
    if after.grid.placed and not before.grid.placed:
        grid = placed_like(before, after)
        note = tr("{0} has no georeferencing and is taken to cover the same ground.").format(before.label)
    elif after.grid.crs and not before.grid.crs:
        grid = replace(before.grid, crs=after.grid.crs)
        note = tr("{0} has no CRS and is taken to have that of {1}.").format(before.label, after.label)
    else:
        return before
    return replace(before, grid=grid, notes=[*before.notes, note])


def _shared_grid(before: Image, after: Image) -> Grid:
    window = before.grid.overlap(placed_like(after, before))
    if not window.size:
        text = tr("{0} and {1} do not overlap. Choose two images of the same place, and check the CRS of each.")
        raise ChangeMapError(text.format(before.label, after.label), "no-overlap")
    grid = before.grid.cropped(window)
    later_pixels = grid.pixels_per_pixel(placed_like(after, before))
    if before.product and later_pixels < _COARSE_ENOUGH_TO_MATTER:  # The finest pixel size that both have
        grid = grid.scaled(round(1 / later_pixels))
    return grid


def _grid_of_overlapping(raster: Readable, before: Image, shared: Grid) -> Grid:
    grid = placed_like(raster, before)
    if not grid.overlap(shared, 256).size:
        text = tr("{0} does not overlap the images. Choose those that it was made from, and check the CRS of each.")
        raise ChangeMapError(text.format(raster.label), "map-outside-images")
    return replace(grid, crs=grid.crs or shared.crs)


def _window_of_areas(grid: Grid, selection: Selection, before: Image, after: Image) -> Window:
    window = selection.window(grid)
    if not window.size:
        text = tr("The area or extent does not overlap what {0} and {1} share. Check its place, CRS and any selection.")
        raise ChangeMapError(text.format(before.label, after.label), "area-outside-images")
    return window


def _surroundings(window: Window, shape: Shape) -> Window:
    """An area is often drawn tightly around the change. The margin shrinks as the area grows, to an eighth of it."""
    side = min(window.shape)
    outer = window.grown(max(_LEAST_MARGIN - side // 2, side // 8)).clipped(shape)
    # The map's tiles must start on multiples of the alignment.
    top, left = (edge + (inner - edge) % TILE_ALIGNMENT for inner, edge in zip(window[:2], outer[:2]))
    return outer._replace(top=top, left=left)


def _describe(before: Aligned[Image], after: Aligned[Image], grid_label: str, runner: Runner) -> None:
    for image in (before.raster, after.raster):
        if image.product:
            runner.note(tr("{0} is a {1}.").format(image.label, image.product.title))
    grid, bands = before.target, len(before.raster.numbers)
    text = tr("Comparing {2} band(s) over {1} x {0} pixels on the grid of {3}: {4}.")
    runner.note(text.format(*grid.shape, bands, grid_label, grid.describe()))
    for note in (*before.describe(), *after.describe()):
        runner.note(note)
    if after.scale < _COARSE_ENOUGH_TO_MATTER:
        text = tr(
            "The pixels of {0} are {1:.1f} times as wide as those of {2}, so fine detail may show as change. "
            "Resample the finer image to the coarser pixel size to avoid that."
        )
        runner.warn(text.format(after.raster.label, 1 / after.scale, before.raster.label), "pixel-size-mismatch")
