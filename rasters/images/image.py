"""One date's image: a raster or a product, with its record."""

from __future__ import annotations

from contextlib import closing
from dataclasses import dataclass, replace

from ...core.base.bands import LAND_BANDS, POLARISATIONS, Band
from ...core.base.jobs import record_finding
from ...core.base.limits import check_bands
from ...core.base.messages import ChangeMapError, Diagnostic, tr
from ...core.base.record import ImageRecord
from ...core.base.runner import Runner
from ...core.base.scene import Array, Window
from ...core.recognise.fill import fill_note
from ...core.recognise.image import recognise
from ...core.recognise.probe import Probe
from ...core.recognise.roles import with_near_infrared
from ...core.recognise.witnesses import Witnesses, other_witnesses
from .. import products
from ..products.product import Product
from ..reading.grid import Grid
from ..reading.raster import Raster
from ..reading.source import Source
from . import statements
from .stack import Stack


@dataclass(frozen=True)
class ImageFiles:
    """One date's files, opened, and the `bands` that they offer. To `select` some of those gives an `Image`.

    `product` is the download that it is. A plain raster has none, but may lie `beside` the other files of one.
    `reader` gives its stored numbers. `warnings` name the files that could not be read, and were done without.
    """

    source: Source
    product: Product | None
    beside: Product | None
    reader: Raster | Stack
    record: ImageRecord
    bands: list[Band]
    warnings: list[Diagnostic]

    @staticmethod
    def open(source: Source) -> ImageFiles:
        warnings: list[Diagnostic] = []
        product = products.find_product(source, warnings)
        beside = None if product else products.beside(source, warnings)
        reader = _reader_of(source, product, beside)
        if isinstance(reader, Stack):
            listed = reader.product.bands
            held = [entry.band for entry in listed if reader.product.holds(entry)]
            record, bands = reader.product.facts, with_near_infrared(held or [listed[0].band])
        else:
            record, bands = statements.of_raster(reader, beside)
        return ImageFiles(source, product, beside, reader, record, bands, list(dict.fromkeys(warnings)))

    @property
    def label(self) -> str:
        return self.source.label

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

    def select(self, bands: list[Band]) -> Image:
        """Choose the bands to read, once. The image's record holds all that is typed or stated."""
        check_bands(len(bands), self.label)
        reader = self.reader
        reader.select([band.number for band in bands])
        record = statements.of_selection(self.record, bands, reader, self.source)
        return Image(**{**vars(self), "record": record}, grid=reader.grid, notes=reader.notes)

    def select_own(self) -> Image:
        """Choose the bands that its source lists, or else the usual ones."""
        return self.select([*map(self.band, self.source.bands)] or self.usual_bands)

    def close(self) -> None:
        self.reader.close()


@dataclass(frozen=True)
class Image(ImageFiles):
    """The chosen bands of one date. Once it is `recognised`, any thread or computer may read its values."""

    grid: Grid
    notes: list[str]

    @property
    def numbers(self) -> list[int]:
        return self.reader.numbers

    @property
    def files(self) -> list[Raster]:
        return self.reader.files

    def recognised(
        self, guess: bool, guess_roles: bool = False, used: Window | None = None
    ) -> tuple[Image, Probe | None]:
        """Complete the record from a look at the stored numbers, and return the image with that look.

        If the look finds only missing pixels, others are sought in the window that is `used`.
        """
        used = used or Window.whole(self.grid.shape)
        needless = self.product and self.product.states_all and not self.source.scaling
        probe = None if needless else _probe(self.reader, used)
        warnings = list(self.warnings)
        record = recognise(self.record, probe, lambda: self._more_witnesses(used, warnings), guess, guess_roles)
        return replace(self, record=record, warnings=warnings), probe

    def _more_witnesses(self, used: Window, warnings: list[Diagnostic]) -> Witnesses | None:
        """None if there are no more, or none that can be read and are scaled like the compared bands."""
        compared = list(self.record.bands)
        if not (others := other_witnesses(compared, self.bands)):
            return None
        try:
            with closing(_reader_of(self.source, self.product, self.beside)) as reader:
                reader.select([band.number for band in compared + others])
                if len(set(reader.tags)) == 1:
                    factor = reader.grid.shape[1] / self.grid.shape[1]  # A product's other bands may be finer.
                    same_place = Window(*(round(edge * factor) for edge in used)).clipped(reader.grid.shape)
                    return Witnesses.in_probe(compared + others, _probe(reader, same_place))
        except ChangeMapError as error:
            text = tr("The scaling of {0} is guessed from the compared bands alone. {1}")
            warnings.append(Diagnostic(text.format(self.label, error), "unreadable-reference-bands"))
        return None

    def read(self, window: Window) -> tuple[Array, Array]:
        outer = window.grown(self.record.fill.reach).clipped(self.grid.shape)
        stored, valid = self.reader.read(outer)
        for name, pixels in self.record.fill.covers(stored, valid).items():
            record_finding((self._identity, name))
            valid = valid & ~pixels
        return self.record.values(stored[window.within(outer)]), valid[window.within(outer)]

    def note_fill(self, runner: Runner) -> None:
        """Log the kinds of fill that the runner's jobs have met in this image since the last call."""
        if found := {finding for finding in runner.findings if finding[0] == self._identity}:
            runner.findings -= found
            runner.note(fill_note(self.label, [name for _, name in found]))

    @property
    def _identity(self) -> tuple[object, ...]:
        """Tells it from the other date, also in a copy on another computer."""
        return self.source.path, self.source.only, *self.numbers


def _reader_of(source: Source, product: Product | None, beside: Product | None) -> Raster | Stack:
    if product:
        return Stack(product, source.nodata)
    try:
        nodata = beside.bands[0].nodata if beside else ()
        return Raster(replace(source, bands=(), stated_nodata=nodata))
    except ChangeMapError:
        if products.may_be_product(source.path):
            raise products.unsupported(source) from None
        raise


def _probe(reader: Raster | Stack, used: Window) -> Probe:
    slow_blocks = min(reader.files[0].block_shape) >= 1024
    return Probe.of(reader.read, reader.grid.shape, len(reader.numbers), 3 if slow_blocks else 6, search=used)


def grid_of_image(source: Source) -> Grid:
    with closing(ImageFiles.open(source)) as files:
        return files.reader.grid if isinstance(files.reader, Raster) else files.select_own().grid
