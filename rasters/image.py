"""Prepares any number of acquisitions for reading, and reads one of them as physical values.

`prepare_acquisitions` matches their bands and decodes their masks. An `Image` opens one, and its `infer_metadata`
infers from pixel values what the user, the provider and the files have not stated.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

from ..core.base.jobs import record_job_event
from ..core.base.messages import ChangeMapError, Diagnostic, tr
from ..core.base.runner import Runner
from ..core.base.types import Array
from ..core.base.windows import Window
from ..core.metadata.bands import POLARISATIONS, Quantity, Role
from ..core.metadata.image_metadata import ImageMetadata
from ..core.metadata.inference import infer_metadata
from ..core.metadata.nodata import describe_fill
from ..core.metadata.pixel_sample import PixelSample
from ..core.metadata.reflectance_model import ReferenceBands, extra_reference_bands
from ..core.metadata.requirements import Requirements
from .acquisitions.acquisition import Acquisition
from .acquisitions.inventory import list_images
from .alignment import AlignedRaster, RasterT
from .band_matching import match_bands
from .mosaic import Mosaic
from .quality_layers import attach_masks, log_unused_layers
from .reading.grid import Grid
from .reading.raster import Raster
from .reading.source import Source
from .selection import PixelSelection

_LARGE_BLOCK_SIDE = 1024  # Pixels. Blocks of this size are slow to decode, so fewer windows are sampled from them.


def prepare_acquisitions(
    acquisitions: Sequence[Acquisition],
    selection: PixelSelection,
    requirements: Requirements,
    runner: Runner,
    roles: Mapping[Role, int] | None = None,
) -> list[Acquisition]:
    """Select the bands that the acquisitions have in common, and attach their masks.

    `roles` are the first one's band numbers that the user has set. Of a series, those that lack a band are left out.
    """
    acquisitions = match_bands(acquisitions, roles or {}, requirements, runner.split_progress(0, 2))
    if selection.use_quality_layers:
        acquisitions = attach_masks(acquisitions, selection.guess, runner.split_progress(1, 2))
    log_unused_layers(acquisitions, selection.use_quality_layers, runner)
    return acquisitions


@dataclass(frozen=True)
class Image:
    """An opened acquisition. After `infer_metadata`, any thread or cluster worker may read it."""

    acquisition: Acquisition
    reader: Mosaic  # It reads the stored values.
    metadata: ImageMetadata
    grid: Grid
    notes: list[str]  # Lines for the log
    warnings: Sequence[Diagnostic] = ()  # About optional files that could not be read

    @classmethod
    def open(cls, acquisition: Acquisition, keep_shadow: bool = False) -> Image:
        """Open a prepared acquisition. Its masks only choose among overlapping tiles; a `PixelFilter` applies them."""
        reader = Mosaic(acquisition, acquisition.is_mosaic, keep_shadow)
        return cls(acquisition, reader, acquisition.metadata, acquisition.grid, reader.notes)

    @property
    def label(self) -> str:
        return self.acquisition.label

    @property
    def band_numbers(self) -> list[int]:
        return self.reader.band_numbers

    @property
    def files(self) -> list[Raster]:
        return self.reader.files

    @property
    def is_described_by_provider(self) -> bool:
        """Whether it consists of products whose metadata is complete, and the user has not overruled their scaling."""
        products = [tile.granule.product for tile in self.acquisition.selected_tiles]
        is_complete = all(product and product.has_complete_metadata for product in products)
        return is_complete and not self.acquisition.source.scaling

    def infer_metadata(
        self, guess: bool, infer_roles: bool = False, used: Window | None = None
    ) -> tuple[Image, PixelSample | None]:
        """Complete the metadata from a sample of the stored values, and return the new image and the sample.

        If the sample has too few valid pixels, more are sought in the window `used`. A product with complete metadata
        needs no sample.
        """
        used = used or Window.whole(self.grid.shape)
        sample = None if self.is_described_by_provider else _sample_pixels(self.reader, used)
        warnings: list[Diagnostic] = []
        read_reference_bands = partial(self._read_reference_bands, used, warnings)
        metadata = infer_metadata(self.metadata, sample, read_reference_bands, guess, infer_roles)
        return replace(self, metadata=metadata, warnings=warnings), sample

    def read(self, window: Window) -> tuple[Array, Array]:
        """Return the scaled (bands, rows, columns) values, and a validity mask that also excludes untagged fill."""
        outer = window.padded(self.metadata.fill.halo).clipped(self.grid.shape)
        stored, valid = self.reader.read(outer)
        for name, is_fill in self.metadata.fill.masks(stored, valid).items():
            record_job_event((self._event_key, name))
            valid = valid & ~is_fill
        inner = window.slices_in(outer)
        return self.metadata.apply_scaling(stored[inner]), valid[inner]

    def log_fill(self, runner: Runner) -> None:
        """Log the untagged fill that the runner's jobs have met in this image since the last call."""
        if events := {event for event in runner.job_events if event[0] == self._event_key}:
            runner.job_events -= events
            runner.note(describe_fill(self.label, [name for _, name in events]))

    def close(self) -> None:
        """Close all files."""
        self.reader.close()

    @property
    def _event_key(self) -> tuple[object, ...]:
        """A key that distinguishes this image from the other dates, and is equal for its copy on a cluster worker."""
        return self.acquisition.source.path, *self.band_numbers

    def _read_reference_bands(self, used: Window, warnings: list[Diagnostic]) -> ReferenceBands | None:
        """Sample the selected bands together with further ones that help to infer the scaling.

        Returns None if there are no further bands, or if they are unreadable or have other scale and offset tags.
        """
        selected = list(self.metadata.bands)
        extra = extra_reference_bands(selected, self.acquisition.bands)
        if not extra:
            return None
        try:
            with closing(Mosaic(self.acquisition.select_bands(selected + extra), apply_masks=False)) as reader:
                if len({scaling for file in reader.files for scaling in file.band_scalings}) == 1:
                    zoom = reader.grid.shape[1] / self.grid.shape[1]  # A product's other bands may be finer.
                    window = Window(*(round(edge * zoom) for edge in used)).clipped(reader.grid.shape)
                    return ReferenceBands.from_sample(selected + extra, _sample_pixels(reader, window))
        except ChangeMapError as error:
            text = tr("The scaling of {0} is auto-detected from the compared bands alone. {1}")
            warnings.append(Diagnostic(text.format(self.label, error), "unreadable-reference-bands"))
        return None


def align_image(
    image: RasterT, metadata: ImageMetadata, source: Grid, target: Grid, is_inferred: bool
) -> AlignedRaster[RasterT]:
    """Put an image on another grid, with resampling methods that suit it.

    Before its metadata `is_inferred`, it may hold untagged fill, which must not be blended into the data, and may be
    radar unless its bands' roles say otherwise.
    """
    if metadata.quantity == Quantity.CLASSES:
        return AlignedRaster.from_grids(image, source, target, "near", "mode")
    if not (is_inferred or metadata.nodata):
        return AlignedRaster.from_grids(image, source, target, "near", "near")
    may_be_radar = not is_inferred and set(metadata.roles) <= {None, *POLARISATIONS}
    # Cubic convolution rings on radar speckle, down to negative values.
    resampling = "bilinear" if metadata.quantity.is_linear_radar or may_be_radar else "cubic"
    return AlignedRaster.from_grids(image, source, target, resampling, "average")


def read_image_grid(source: Source, layer_roles: str = "") -> Grid:
    """Return the grid of a raster, or that of the bands that would be read from a product or a folder."""
    (acquisition,) = list_images([source], Runner(), layer_roles, check_names=False)
    return acquisition.select_bands(acquisition.requested_bands).grid


def _sample_pixels(reader: Mosaic, used: Window) -> PixelSample:
    windows_per_side = 3 if min(reader.files[0].block_shape) >= _LARGE_BLOCK_SIDE else 6
    band_count = len(reader.band_numbers)
    return PixelSample.from_reader(reader.read, reader.grid.shape, band_count, windows_per_side, search=used)
