"""The parameters that several algorithms share. `Inputs` reads them."""

from __future__ import annotations

from typing import Any

from qgis.core import (
    QgsProcessingParameterCrs,
    QgsProcessingParameterExtent,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterField,
)

from ...core.base.bands import Imagery
from ...core.base.messages import tr
from .widgets import (
    POINTS,
    POLYGONS,
    TABLE,
    added_later,
    advanced,
    band,
    choice,
    described,
    image,
    number,
    raster,
    switch,
    words,
)


def images() -> list[Any]:
    before = tr(
        "The earlier image: a raster, or a satellite download as its archive, folder or metadata file. "
        "Results lie on its grid, where the two overlap."
    )
    after = tr("The later image or download. It may have another CRS, extent or pixel size.")
    return [image("BEFORE", tr("Before image"), before), image("AFTER", tr("After image"), after)]


def imagery() -> Any:
    options = tr("Optical"), tr("SAR amplitude or intensity"), tr("SAR in decibels"), tr("Automatic")
    text = tr("Radar (SAR) is compared by its log-ratio. Automatic recognises it by its bands' names or its speckle.")
    return choice("IMAGERY", tr("Kind of imagery"), text, options, Imagery.AUTOMATIC.value)


def mask() -> Any:
    text = tr(
        "A raster on any grid. Pixels where it is not zero, such as clouds or water, are left out. It may also be an "
        "SCL, QA_PIXEL, Fmask or UDM2 quality layer."
    )
    return raster("MASK", tr("Mask of pixels to leave out"), text, optional=True)


def quality() -> Any:
    text = tr("Leaves out the cloud, cirrus, shadow, snow and saturation that an image's own quality layer flags.")
    return added_later(switch("QUALITY", tr("Leave out clouds by the quality layers"), text, True))


def guess() -> Any:
    text = tr(
        "Recognises untagged fill, radar, class maps, reflectance and the coding of a mask from the values alone. "
        "Turn it off if the log shows a wrong guess."
    )
    return added_later(switch("GUESS", tr("Guess what the values mean"), text, True))


def scaling(name: str, label: str) -> Any:
    text = tr(
        "Two numbers such as 0.0001,-0.1: reflectance is the stored number times the first, plus the second. They "
        "overrule tags and metadata. Leave empty unless a warning asks for them or the log shows a wrong guess."
    )
    return words(name, label, text)


def bands() -> list[Any]:
    first = tr(
        "Leave empty for all bands that both images have, less transparency and quality bands; of a product, for "
        "blue to short-wave infrared."
    )
    return advanced(band("BANDS", tr("Bands to compare"), first, "BEFORE", several=True), after_bands())


def after_bands() -> Any:
    text = tr("Where the bands have no names to pair them by: those that match the before image's, in the same order.")
    return band("AFTER_BANDS", tr("Matching bands of the after image"), text, "AFTER", several=True)


def normalize() -> Any:
    options = (
        tr("Automatic"),
        tr("None"),
        tr("Regression on unchanged pixels"),
        tr("Mean and deviation"),
        tr("Histogram matching"),
        tr("Least-squares regression, twice (Ye and Chen)"),
    )
    text = tr(
        "Removes differences of lighting, haze and value scale, judged on the pixels that did not change. "
        "Automatic matches optical images, and leaves SAR alone unless its scales differ."
    )
    return choice("NORMALIZE", tr("Brightness matching"), text, options)


def coregister(default: bool) -> Any:
    text = tr("Moves the after image onto the before image, if it is shifted, slightly turned or scaled, or bent.")
    return switch("COREGISTER", tr("Co-register the dates"), text, default)


def areas() -> list[Any]:
    area = QgsProcessingParameterFeatureSource("AREA", tr("Area to work within"), [POLYGONS], optional=True)
    extent = QgsProcessingParameterExtent("EXTENT", tr("Extent to work within"), optional=True)
    return [
        described(area, tr("Polygons in any CRS. Pixels outside them are left out.")),
        described(extent, tr("A rectangle in any CRS. The work is clipped to it.")),
    ]


def limits() -> list[Any]:
    """The advanced ways to say which pixels count, and what their numbers mean."""
    second_mask = tr("Like the first mask, so that each date can have its own. What either marks is left out.")
    return advanced(
        *areas(), raster("AFTER_MASK", tr("Second mask, for the after image"), second_mask, optional=True), *reading()
    )


def nodata() -> Any:
    text = tr("A pixel that stores this value in any compared band of an image counts as missing.")
    return number("NODATA", tr("Additional nodata value"), text, None)


def reading() -> list[Any]:
    """The advanced ways to say how the images' own numbers are read."""
    return advanced(
        quality(),
        nodata(),
        guess(),
        scaling("BEFORE_SCALING", tr("Scale and offset of the before image")),
        scaling("AFTER_SCALING", tr("Scale and offset of the after image")),
    )


def min_size() -> Any:
    text = tr("Changed patches with fewer pixels are removed, and smaller holes in them are filled.")
    return number("MIN_SIZE", tr("Smallest patch to keep, in pixels"), text, 0, (0,))


def scheduler() -> Any:
    text = tr("Maps the tiles on a Dask cluster, such as tcp://host:8786. Leave empty to work here.")
    return words("SCHEDULER", tr("Dask scheduler address"), text)


def change_map(name: str) -> Any:
    return raster(
        name, tr("Change map"), tr("A detector's result, or any raster of 0 (unchanged) and 1 or 255 (changed).")
    )


def reference() -> list[Any]:
    layer = QgsProcessingParameterFeatureSource(
        "REFERENCE_FEATURES", tr("Reference points, polygons or table"), [POINTS, POLYGONS, TABLE], optional=True
    )
    field = QgsProcessingParameterField(
        "LABEL_FIELD", tr("Their label field"), None, "REFERENCE_FEATURES", optional=True
    )
    column = tr("Leave empty if it has a usual name, such as x, easting, longitude or lat.")
    text = tr("The true change, on any grid: 0 and 1 (where 255 is unlabelled), or 0 and 255. Nodata is left out.")
    drawn_on = tr(
        "Only for points without the columns stratum, weight and drawn, such as those of ChangeMap 1.1: the change map "
        "within whose classes they were drawn."
    )
    return [
        raster("REFERENCE", tr("Reference raster"), text, optional=True),
        described(
            layer,
            tr("In place of a reference raster: labelled features in any CRS, or a CSV or XLSX table of coordinates."),
        ),
        described(
            field,
            tr("Holds 1, yes or changed for change, and 0, no or unchanged for none. Empty and unsure are left out."),
        ),
        *advanced(
            raster("DRAWN_ON", tr("Map that the points were drawn on"), drawn_on, optional=True),
            *(
                words(name, label, column)
                for name, label in (("X_FIELD", tr("The table's x column")), ("Y_FIELD", tr("The table's y column")))
            ),
            described(
                QgsProcessingParameterCrs("TABLE_CRS", tr("The table's CRS"), optional=True),
                tr("Leave empty if it has a column 'crs', or for the map's own, or longitude and latitude."),
            ),
        ),
    ]
