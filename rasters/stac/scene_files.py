"""Holds the downloaded cloud layer and bands of one scene, and reads them as clear, scaled pixels on an area's grid."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...core.base.messages import tr
from ...core.base.runner import Runner
from ...core.base.types import Array
from ...core.base.windows import Window
from ...core.metadata.bands import LAND_BANDS, Role
from ...core.metadata.origin import Origin
from ...core.metadata.scaling import apply_scalings
from ...core.metadata.scaling_inference import infer_sentinel_2_scaling
from ..alignment import AlignedRaster
from ..masks import MAX_SHADOW_DISTANCE_METRES, Mask
from ..vector import Geometries
from .area import AreaGrid
from .asset_copy import AssetCopy
from .catalogue import Catalogue
from .download import AssetRequest, Download, Downloader
from .items import CatalogueItem
from .missions import Mission

_BAND_MARGIN_METRES = 60  # For resampling


class SceneFiles:
    """The local copies of one item's assets. Call `fetch_mask`, then `start_bands`, then `finish_bands`.

    The previews `covered`, `clear` and `water` show where the scene has data, where that is free of cloud, and where
    its cloud layer finds water. Radar has no cloud layer, and counts as clear within its footprint.
    """

    def __init__(
        self, item: CatalogueItem, mission: Mission, catalogue: Catalogue, area: AreaGrid, downloader: Downloader
    ) -> None:
        self.item = item
        self.scaling = item.scaling.value
        self.covered = self.clear = self.water = np.empty(0, bool)
        self._mission = mission
        self._catalogue = catalogue
        self._area = area
        self._downloader = downloader
        self._flags: AlignedRaster[AssetCopy] | None = None
        self._mask: AlignedRaster[Mask] | None = None
        self._downloads: dict[Role, Download] = {}
        self._downloaded: Array | None = None  # The preview of the pixels that `_downloads` cover
        self._bands: dict[Role, AlignedRaster[AssetCopy]] = {}

    @property
    def has_unverified_scaling(self) -> bool:
        """Whether the item leaves it open if Sentinel-2's offset has been removed."""
        return self.item.scaling.origin == Origin.INFERRED

    @property
    def footprint(self) -> Array:
        """The preview of the footprint that the catalogue gives. It is not kept, since a series has thousands."""
        return self._projected_footprint.rasterize(self._area.preview_grid)

    def fetch_mask(self) -> None:
        """Download the cloud layer and compute the previews, unless that has been done."""
        layer = self._mission.cloud_layer
        if self.covered.size:
            return
        if layer is None:
            self.covered = self.clear = self.footprint
            self.water = np.zeros_like(self.covered)
            return
        everywhere = np.ones_like(self._area.inside)
        request = self._create_request(self.item.cloud_href, tr("cloud layer"), everywhere)
        # A cloud outside the area tells whether a dark patch within it is a shadow.
        request = request._replace(margin_metres=MAX_SHADOW_DISTANCE_METRES, nodata=(layer.nodata,))
        raster = self._downloader.start(request).future.result()
        if raster is None:
            self.covered = self.clear = self.water = ~everywhere
            return
        grid = self._area.grid
        mask = Mask(raster, layer.encoding, raster.label, is_quality_layer=True)
        if mask.has_ambiguous_shadow:
            mask.scan_flags(raster.grid.window_covering(grid, 0), Runner(threads=1))
        flags = AlignedRaster.from_grids(raster, raster.grid, grid)
        self._flags = flags
        self._mask = AlignedRaster.from_grids(mask, raster.grid, grid)

        def read_planes(window: Window) -> Array:
            values, _ = flags.read(window)
            covered, clear = self.read_mask(window)
            with np.errstate(invalid="ignore"):  # Resampling leaves NaN outside the scene.
                is_water = layer.is_water(values[0].astype(np.uint16))
            return np.stack([covered, clear, clear & is_water])

        self.covered, self.clear, self.water = self._area.read_preview(read_planes)

    def start_bands(self, roles: Sequence[Role], needed: Array) -> list[Download]:
        """Begin to download some bands where a preview is true, unless they are there already."""
        if self.has_unverified_scaling:  # The test for the offset needs the darkest pixels in the darkest band.
            roles = LAND_BANDS
            needed = self.clear
        if self._downloaded is None or (needed & ~self._downloaded).any():
            self._delete_bands()
            self._downloaded = needed
            requests = {role: self._create_request(self.item.band_hrefs[role], role.label, needed) for role in roles}
            self._downloads = {role: self._downloader.start(request) for role, request in requests.items()}
        return list(self._downloads.values())

    def finish_bands(self) -> None:
        """Take over the bands whose downloads have ended, or raise the error with which one of them failed."""
        rasters = {role: download.future.result() for role, download in self._downloads.items()}
        if self._bands or not (rasters and all(rasters.values())):
            return
        self._bands = {role: self._align_band(raster) for role, raster in rasters.items() if raster}
        if self.has_unverified_scaling:
            stored = self._area.read_preview(lambda window: np.where(*self._read_stored(LAND_BANDS, window), np.nan))
            pixels = stored[:, self.clear & ~np.isnan(stored[0])]
            self.scaling = infer_sentinel_2_scaling(pixels) if pixels.size else self.scaling

    def read_mask(self, window: Window) -> tuple[Array, Array]:
        """Return the masks of a window's pixels that the cloud layer covers, and that it shows as clear."""
        if not (self._flags and self._mask):
            return np.zeros(window.shape, bool), np.full(window.shape, self._mission.is_radar)
        _, covered = self._flags.read(window)
        masked, _ = self._mask.read(window)
        return covered, covered & (masked[0] == 0)

    def read_bands(self, roles: Sequence[Role], window: Window) -> tuple[Iterable[Array], Array]:
        """Return each band's reflectance or power, and the mask of the pixels that were downloaded."""
        if not self._bands:
            return [], np.zeros(window.shape, bool)
        valid, stored = self._read_stored(roles, window)
        return (apply_scalings(band[None], [self.scaling])[0] for band in stored), valid  # One at a time saves memory.

    def release(self) -> None:
        """Delete the local files and the previews."""
        self._delete_bands()
        if self._flags:
            self._flags.raster.delete()
        self._flags = self._mask = None
        self.covered = self.clear = self.water = np.empty(0, bool)

    @cached_property
    def _projected_footprint(self) -> Geometries:
        return Geometries([bytes(self.item.footprint.project(self._area.grid.crs).ExportToWkb())])

    def _read_stored(self, roles: Sequence[Role], window: Window) -> tuple[Array, list[Array]]:
        """Return the mask of the pixels that are valid in all bands, and each band's stored values."""
        values, valid = zip(*(self._bands[role].read(window) for role in roles))
        return np.logical_and.reduce(valid), [band[0] for band in values]

    def _align_band(self, raster: AssetCopy) -> AlignedRaster[AssetCopy]:
        """Repeat the pixels of a coarser band, as for a downloaded product, and interpolate those of another grid."""
        aligned = AlignedRaster.from_grids(raster, raster.grid, self._area.grid)
        return replace(aligned, resampling="bilinear") if aligned.offset is None else aligned

    def _delete_bands(self) -> None:
        for download in self._downloads.values():
            if download.future.done() and not download.future.exception() and (raster := download.future.result()):
                raster.delete()
        self._downloads = {}
        self._downloaded = None
        self._bands = {}

    def _create_request(self, href: str, name: str, needed: Array) -> AssetRequest:
        return AssetRequest(
            self._catalogue,
            self.item.collection,
            href,
            f"{self.item.identifier}, {name}",
            self._area.preview_grid,
            needed,
            _BAND_MARGIN_METRES,
            self._mission.nodata,
        )
