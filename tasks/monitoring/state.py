"""Defines what is remembered of a monitored place besides its pixels, and what its first run fixes for good."""

from __future__ import annotations

import datetime
from dataclasses import dataclass, replace

from ...core.base.messages import ChangeMapError, tr
from ...core.base.windows import Window, tile_windows
from ...core.metadata.conventions import SeriesConventions
from ...core.series.period import MonitoringPeriod
from ...core.series.series_fit import SeriesContext
from ...rasters.reading.grid import Grid
from ...rasters.reading.source import Source
from ...rasters.selection import PixelFilter
from ..series import SeriesInputs


@dataclass
class MonitorState:
    """The scene-wide part of the state of a monitored place.

    Attributes
    ----------
    inputs
        The first run's settings, without its images. Its masks have only their file names.
    image_grid
        The grid of the baseline's images.
    window, region
        The part of that grid which is read, and the part of that window which is mapped.
    tile_side
        The side of the tiles in which the pixels are stored.
    context, conventions
        The scene-wide model, and the bands, scalings and NoData rules by which new images are read.
    mask_encodings
        The name of the encoding of each kind of mask that had to be inferred.
    has_masks
        Whether most of the baseline's images had a cloud mask.
    coarsest_pixel
        The size of their largest pixels, as a multiple of the grid's pixel size.
    baseline_names
        Some names of the baseline's files. They show how a single new name is to be read as a date.
    days
        The ordinals of all days that were processed.
    file_checksums
        The checksums that identify the files already processed; see `new_images.list_checksums`.
    """

    inputs: SeriesInputs
    image_grid: Grid
    window: Window
    region: Window
    tile_side: int
    context: SeriesContext
    conventions: SeriesConventions
    mask_encodings: dict[str, str]
    has_masks: bool
    coarsest_pixel: float
    baseline_names: list[str]
    days: list[int]
    file_checksums: set[int]

    @property
    def start(self) -> datetime.date:
        return self.context.detector.periods.monitoring.first

    @property
    def dates(self) -> list[datetime.date]:
        return [datetime.date.fromordinal(day) for day in self.days]

    @property
    def period(self) -> MonitoringPeriod:
        """The days that have been monitored so far."""
        return MonitoringPeriod(self.start, max(self.start, self.dates[-1]))

    @property
    def area(self) -> PixelFilter:
        """The grid of the maps, with the area of interest."""
        return PixelFilter(self.image_grid.crop(self.window).crop(self.region), self.inputs.selection.areas, [])

    def list_tiles(self) -> list[Window]:
        """Return the windows of the maps in which the pixels are stored."""
        return tile_windows(self.region.shape, self.tile_side)

    def complete_inputs(self, given: SeriesInputs) -> SeriesInputs:
        """Return the inputs of a later run, with the first run's settings where it has left the defaults.

        Only those that say how files are read may differ. The others have shaped the state, and are refused.
        """
        first = self.inputs
        fixed = _list_fixed_settings(first)
        defaults = _list_fixed_settings(SeriesInputs([]))
        requested = _list_fixed_settings(without_images(given))
        if changed := [name for name, value in requested.items() if value not in (fixed[name], defaults[name])]:
            text = tr(
                "{0} cannot differ from the first run with this state, which began monitoring on {1}. Leave it as it "
                "was or at its default, or choose a new folder as STATE to begin again."
            )
            raise ChangeMapError(text.format(", ".join(changed), self.start), "settings-differ-from-state")
        template = replace(
            first.template,
            nodata=first.template.nodata if given.template.nodata is None else given.template.nodata,
            scaling=given.template.scaling or first.template.scaling,
        )
        selection = replace(
            first.selection,
            masks=given.selection.masks,
            use_quality_layers=first.selection.use_quality_layers and given.selection.use_quality_layers,
            guess=first.selection.guess and given.selection.guess,
            layer_roles=given.selection.layer_roles or first.selection.layer_roles,
        )
        return replace(first, images=given.images, table=given.table, template=template, selection=selection)


def without_images(inputs: SeriesInputs) -> SeriesInputs:
    """Return what is stored of a run's inputs. It holds no path and no credentials."""
    masks = [Source(mask.path_parts[-1]) for mask in inputs.selection.masks]
    return replace(inputs, images=[], table="", selection=replace(inputs.selection, masks=masks))


def _list_fixed_settings(inputs: SeriesInputs) -> dict[str, object]:
    """Return the settings that only a first run may choose, by the names of their parameters."""
    return {
        "FROM": inputs.settings.start,
        "CHANGE": inputs.settings.loss_only,
        "SENSITIVITY": inputs.settings.sensitivity,
        "SCENE_WIDE": inputs.settings.scene_wide,
        "IMAGERY": inputs.imagery,
        "BANDS": inputs.template.bands,
        "MASK": [mask.path for mask in inputs.selection.masks],
        "AREA": inputs.selection.area,
        "EXTENT": inputs.selection.extent,
    }
