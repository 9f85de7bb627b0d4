"""One date's image: a raster or a product, with its record."""

from __future__ import annotations

from contextlib import closing, suppress
from dataclasses import replace

from ...core.base.bands import LAND_BANDS, POLARISATIONS, Band
from ...core.base.messages import ChangeMapError
from ...core.base.runner import Runner
from ...core.base.scene import Array, Window
from ...core.recognise.fill import fill_note
from ...core.recognise.image import recognise
from ...core.recognise.probe import Probe
from ...core.recognise.roles import with_near_infrared
from ...core.recognise.witnesses import Witnesses, other_witnesses
from .. import products
from ..reading.grid import Grid
from ..reading.raster import Raster
from ..reading.settings import borrowed_gdal
from ..reading.source import Source
from . import statements
from .stack import Stack


class Image:
    """Open it, `select` among its `bands`, `recognise` it, and then read its values.

    `product` is the download that it is. A plain raster has none, but may lie `beside` the other files of one.
    `reader` gives its stored numbers.
    """

    def __init__(self, source: Source) -> None:
        self.source, self.label = source, source.label
        self.product = products.find_product(source)
        self.notes: list[str] = []
        self._fill_found: set[str] = set()  # Known only once the image has been read
        self.beside = None if self.product else products.beside(source)
        self.reader = self._open()
        if isinstance(self.reader, Stack):
            product = self.reader.product
            held = [entry.band for entry in product.bands if product.holds(entry)]
            self.record, self.bands = product.facts, with_near_infrared(held or [product.bands[0].band])
        else:
            self.record, self.bands = statements.of_raster(self.reader, self.beside)

    def _open(self) -> Raster | Stack:
        if self.product:
            return Stack(self.product, self.source.nodata)
        try:
            nodata = self.beside.bands[0].nodata if self.beside else ()
            return Raster(replace(self.source, bands=(), stated_nodata=nodata))
        except ChangeMapError:
            if products.may_be_product(self.source.path):
                raise products.unsupported(self.source) from None
            raise

    @property
    def usual_bands(self) -> list[Band]:
        """All that are not auxiliary, or of a product the reflective land bands or the polarisations."""
        measured = [band for band in self.bands if not band.auxiliary] or self.bands
        return (self.product and [band for band in measured if band.role in LAND_BANDS + POLARISATIONS]) or measured

    @property
    def paletted(self) -> bool:
        return isinstance(self.reader, Raster) and self.reader.paletted

    def band(self, number: int) -> Band:
        """Also one that its metadata lists but the download lacks, which `select` then refuses by name."""
        listed = [entry.band for entry in self.product.bands] if self.product else []
        return next((band for band in self.bands + listed if band.number == number), Band(number))

    def select(self, bands: list[Band]) -> None:
        """Choose the bands to read. The record then holds all that is typed or stated."""
        self.reader.select([band.number for band in bands])
        self.grid, self.numbers, self.files = self.reader.grid, self.reader.numbers, self.reader.files
        self.notes += self.reader.notes
        self.record = statements.of_selection(self.record, bands, self.reader, self.source)

    def select_own(self) -> None:
        """The bands that its source lists, or else the usual ones."""
        self.select([*map(self.band, self.source.bands)] or self.usual_bands)

    def recognise(self, guess: bool, guess_roles: bool = False) -> Probe | None:
        """Complete the record from a look at the stored numbers, and return that look."""
        needless = self.product and self.product.states_all and not self.source.scaling
        probe = None if needless else _probe(self.reader)
        self.record = recognise(self.record, probe, self._more_witnesses, guess, guess_roles)
        return probe

    def _more_witnesses(self) -> Witnesses | None:
        """None if there are no more, or none that can be read and are scaled like the compared bands."""
        compared = list(self.record.bands)
        if not (others := other_witnesses(compared, self.bands)):
            return None
        with suppress(ChangeMapError), closing(self._open()) as reader:
            reader.select([band.number for band in compared + others])
            if len(set(reader.tags)) == 1:
                return Witnesses.in_probe(compared + others, _probe(reader))
        return None

    def read(self, window: Window) -> tuple[Array, Array]:
        outer = window.grown(self.record.fill.reach).clipped(self.grid.shape)
        stored, valid = self.reader.read(outer)
        for name, pixels in self.record.fill.covers(stored, valid).items():
            self._fill_found.add(name)
            valid = valid & ~pixels
        return self.record.values(stored[window.within(outer)]), valid[window.within(outer)]

    def note_fill(self, runner: Runner) -> None:
        if self._fill_found:
            runner.note(fill_note(self.label, self._fill_found))

    def close(self) -> None:
        self.reader.close()


def _probe(reader: Raster | Stack) -> Probe:
    slow_blocks = min(reader.files[0].block_shape) >= 1024
    return Probe.of(reader.read, reader.grid.shape, len(reader.numbers), 3 if slow_blocks else 6, needs_ground=True)


def grid_of_image(source: Source) -> Grid:
    with borrowed_gdal(), closing(Image(source)) as image:
        image.select_own()
        return image.grid
