"""Copies windows of cloud-optimised GeoTIFFs into local files, several at a time.

Each block of an asset is requested once, and a missing or truncated asset fails here, before any pixel is used.
"""

from __future__ import annotations

import threading
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import Future, wait
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from typing import Any, Callable, NamedTuple, TypeVar
from urllib.parse import quote, urlencode, urlsplit

import numpy as np

from ...core.base.jobs import POLL_SECONDS, LargeStackPool, cancelled_when
from ...core.base.messages import ChangeMapError
from ...core.base.runner import Runner
from ...core.base.types import Array
from ...core.base.windows import Window, blocks_touching, round_up
from ..reading.grid import Grid
from ..reading.raster import Raster
from ..reading.source import Source
from ..scratch_copies import create_scratch_folder
from .area import bounding_window
from .asset_copy import AssetCopy
from .catalogue import Catalogue

Result = TypeVar("Result")

OUTAGE_CODES = "connection-failed", "server-busy"
_CONNECTIONS = 20  # Each holds about 15 MB.
_CHUNK_SIDE = 2048  # Pixels. GDAL requests the blocks of one read together.
_MAX_TOKEN_RENEWALS = 5  # For one read. Several threads may each renew the token that they share.
_MAX_FAILURES_IN_A_ROW = 8  # Then a server counts as down, and is not waited for again.


class AssetRequest(NamedTuple):
    """The part of an asset to copy: what lies within `margin_metres` of the true pixels of `needed`, on `grid`."""

    catalogue: Catalogue
    collection: str
    href: str
    label: str  # For messages, which must not show the URL
    grid: Grid
    needed: Array
    margin_metres: float
    nodata: tuple[float, ...]  # The first fills what is not copied.


class Download:
    """A copy in progress. Its `future` gives the copy, or None if the asset does not overlap the request."""

    future: Future[AssetCopy | None]
    fraction = 0.0  # Of the copy that is done


class Downloader:
    """Runs the downloads of one job. Closing `stack` stops them, and deletes their files."""

    def __init__(self, stack: ExitStack) -> None:
        self._folder = create_scratch_folder(stack)
        self._failures_in_a_row: Counter[str] = Counter()  # By server
        self._last_failures: dict[str, ChangeMapError] = {}
        self._stopped = threading.Event()
        self._pool = LargeStackPool(_CONNECTIONS)
        stack.callback(self._stop)

    def start(self, request: AssetRequest) -> Download:
        """Begin to copy a part of an asset."""
        download = Download()
        with cancelled_when(self._stopped.is_set):
            download.future = self._pool.submit(self._copy_unless_down, request, download)
        return download

    def _stop(self) -> None:
        self._stopped.set()
        self._pool.shutdown(cancel_futures=True)

    def _copy_unless_down(self, request: AssetRequest, download: Download) -> AssetCopy | None:
        """Copy an asset, but fail at once if its server has stopped answering: each failure takes many seconds."""
        server = urlsplit(request.href).netloc
        if self._failures_in_a_row[server] >= _MAX_FAILURES_IN_A_ROW:
            raise self._last_failures[server]
        try:
            with closing(_RemoteAsset(request)) as asset:
                copy = self._copy(asset, request, download)
        except ChangeMapError as error:
            if error.code in OUTAGE_CODES:
                self._last_failures[server] = error
                self._failures_in_a_row[server] += 1
            raise
        self._failures_in_a_row[server] = 0
        return copy

    def _copy(self, asset: Raster, request: AssetRequest, download: Download) -> AssetCopy | None:
        """Copy the needed chunks of an open asset, and update the download's progress after each."""
        window, chunks = _plan_chunks(asset, request)
        if not chunks:
            return None
        copy = AssetCopy(self._folder, asset.label, asset.grid.crop(window), asset.dtype, request.nodata)
        for number, chunk in enumerate(chunks, 1):
            values, _ = asset.read_raw(chunk)
            copy.add(chunk.shifted(-window.top, -window.left), values)
            download.fraction = number / len(chunks)
        return copy


def wait_for_downloads(downloads: Sequence[Download], runner: Runner) -> None:
    """Wait until all have ended, well or badly, and report their progress as that of the current step."""
    while wait([download.future for download in downloads], POLL_SECONDS).not_done:
        runner.advance(sum(download.fraction for download in downloads) / len(downloads))


def _plan_chunks(asset: Raster, request: AssetRequest) -> tuple[Window, list[Window]]:
    """Return the window of an asset that a request needs, and those parts of it to read. No two share a block."""
    box = bounding_window(request.needed)
    if not (box.size and asset.grid.has_ellipsoid):
        return Window(0, 0, 0, 0), []
    # One more pixel, because `needed` only samples the finer grid that will be read.
    margin = int(np.ceil(request.margin_metres / request.grid.pixel_size)) + 1
    window = asset.grid.overlap_window(request.grid.crop(box.padded(margin)), points_per_side=64)
    if not window.size:
        return window, []

    block_rows, block_columns = asset.block_shape
    chunk_shape = round_up(_CHUNK_SIDE, block_rows), round_up(_CHUNK_SIDE, block_columns)
    tiles = blocks_touching(window, chunk_shape, asset.extend_to_block_start(window))
    chunks = [tile.intersection(window) for tile in tiles]

    def is_needed(chunk: Window) -> bool:
        return bool(request.needed[request.grid.window_covering(asset.grid.crop(chunk), margin).slices].any())

    return window, list(filter(is_needed, chunks))


@dataclass(frozen=True)
class _LabelledSource(Source):
    """A source whose path is not to be shown, because it holds a token and a proxy's login."""

    @property
    def label(self) -> str:
        return f"'{self.name}'"


class _RemoteAsset(Raster):
    """An asset on its server. If that refuses its token, it is opened again with a new one."""

    def __init__(self, request: AssetRequest) -> None:
        self._request = request
        self._proxy = request.catalogue.client.find_proxy(request.href)
        self._url = request.catalogue.sign(request.href, request.collection)
        # With any driver, a catalogue could send a virtual raster that reads this computer's files.
        super().__init__(_LabelledSource(self._gdal_path(), request.label, bands=(1,), drivers=("GTiff",)))

    def _gdal_path(self) -> str:
        """Return the URL with GDAL's options for it, which thus apply on any thread and to no other file."""
        # The first spares the requests for sidecar files.
        options = {"empty_dir": "yes", "proxy": self._proxy, "proxyauth": "ANY", "url": self._url}
        return "/vsicurl?" + urlencode(options, quote_via=quote)

    def _with_dataset(self, work: Callable[[Any], Result]) -> Result:
        request = self._request
        for attempt in range(_MAX_TOKEN_RENEWALS if request.catalogue.needs_token(request.href) else 0):
            try:
                return super()._with_dataset(work)
            except ChangeMapError as error:
                # GDAL 3.2 does not say that it was refused, but only that the file did not open.
                if error.code != "access-denied" and (attempt or error.code != "unreadable-raster"):
                    raise
            self._url = request.catalogue.sign(request.href, request.collection, refused=self._url)
            self.source = replace(self.source, path=self._gdal_path())
        return super()._with_dataset(work)
