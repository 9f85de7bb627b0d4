"""Short ways to define a Processing parameter with its help.

The parameters that several algorithms share. `Inputs` reads them.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from qgis.core import (
    QgsProcessing,
    QgsProcessingParameterBand,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterCrs,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterEnum,
    QgsProcessingParameterExtent,
    QgsProcessingParameterFeatureSink,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterField,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterMultipleLayers,
    QgsProcessingParameterNumber,
    QgsProcessingParameterRasterDestination,
    QgsProcessingParameterRasterLayer,
    QgsProcessingParameterString,
)

from ...core.base.messages import tr
from ...core.metadata.bands import Imagery

POINT_SOURCE, POLYGON_SOURCE = QgsProcessing.SourceType.TypeVectorPoint, QgsProcessing.SourceType.TypeVectorPolygon
LINE_SOURCE, TABLE_SOURCE = QgsProcessing.SourceType.TypeVectorLine, QgsProcessing.SourceType.TypeVector
_PRODUCT_FILES = "*.zip *.tar *.tar.gz *.tgz MTD_MSIL*.xml *MTD_ALL.xml *MTL.txt *MTL.xml *.json *.dim *.nc *.hdf"


def with_help(parameter: Any, text: str) -> Any:
    parameter.setHelp(text)
    return parameter


def advanced(*parameters: Any) -> list[Any]:
    for parameter in parameters:
        parameter.setFlags(parameter.flags() | QgsProcessingParameterDefinition.Flag.FlagAdvanced)
    return list(parameters)


def as_optional(parameter: Any) -> Any:
    """A saved model knows nothing of a parameter that a later release adds, and is valid only if that is optional."""
    parameter.setFlags(parameter.flags() | QgsProcessingParameterDefinition.Flag.FlagOptional)
    return parameter


def raster(name: str, label: str, text: str, optional: bool = False) -> Any:
    return with_help(QgsProcessingParameterRasterLayer(name, label, optional=optional), text)


def _copy_of(parameter: Any) -> Any:
    """QGIS's own `clone` would give one of its own class."""
    copy = type(parameter)(parameter.name(), parameter.description())
    copy.fromVariantMap(parameter.toVariantMap())
    return copy


class _ImageParameter(QgsProcessingParameterRasterLayer):
    """A raster whose file chooser also offers satellite products."""

    def createFileFilter(self) -> str:
        everything, _, formats = super().createFileFilter().partition(";;")
        products = f"{tr('Satellite products')} ({_PRODUCT_FILES})"
        return ";;".join([everything, products, formats])

    def checkValueIsAcceptable(self, value: Any, context: Any = None) -> bool:
        """To check a path, `qgis_process` would load the layer, which fills GDAL's cache before we can bound that."""
        return bool(isinstance(value, str) and value) or bool(super().checkValueIsAcceptable(value, context))

    def clone(self) -> Any:
        return _copy_of(self)


def image(name: str, label: str, text: str) -> Any:
    return with_help(_ImageParameter(name, label), text)


class _ImagesParameter(QgsProcessingParameterMultipleLayers):
    """Rasters, products or folders. To check them, QGIS would load every one."""

    def checkValueIsAcceptable(self, value: Any, context: Any = None) -> bool:
        return True

    def clone(self) -> Any:
        return _copy_of(self)


def image_list(name: str, label: str, text: str) -> Any:
    return with_help(_ImagesParameter(name, label, QgsProcessing.SourceType.TypeRaster, optional=True), text)


def string(name: str, label: str, text: str) -> Any:
    """It may be left empty."""
    return with_help(QgsProcessingParameterString(name, label, optional=True), text)


def boolean(name: str, label: str, text: str, default: bool) -> Any:
    return with_help(QgsProcessingParameterBoolean(name, label, default), text)


def band(name: str, label: str, text: str, parent: str, multiple: bool = False) -> Any:
    return with_help(QgsProcessingParameterBand(name, label, None, parent, optional=True, allowMultiple=multiple), text)


def enum(name: str, label: str, text: str, options: Sequence[str], default: Any = 0) -> Any:
    """A list as the `default` allows several options at once."""
    return with_help(QgsProcessingParameterEnum(name, label, list(options), isinstance(default, list), default), text)


def number(name: str, label: str, text: str, default: float | None, limits: Sequence[float] = ()) -> Any:
    """Whole if the default is an int, and optional if it is None."""
    kinds = QgsProcessingParameterNumber.Type
    kind = kinds.Integer if isinstance(default, int) else kinds.Double
    parameter = QgsProcessingParameterNumber(name, label, kind, default, default is None, *limits)
    if isinstance(default, float) and len(limits) == 2 and limits[1] < 1e9:  # Not six decimals for a share or a weight
        parameter.setMetadata({"widget_wrapper": {"decimals": 4 if 0 < default < 0.01 else 2}})
    return with_help(parameter, text)


def raster_output(name: str, label: str, text: str, optional: bool = False, by_default: bool = False) -> Any:
    return with_help(
        QgsProcessingParameterRasterDestination(name, label, None, optional, by_default or not optional), text
    )


def features_output(
    name: str, label: str, text: str, kind: Any, optional: bool = False, by_default: bool = True
) -> Any:
    return with_help(QgsProcessingParameterFeatureSink(name, label, kind, None, optional, by_default), text)


def report_output(text: str, by_default: bool) -> Any:
    files = tr("HTML files (*.html)")
    return with_help(QgsProcessingParameterFileDestination("REPORT", tr("Report"), files, None, True, by_default), text)


def image_pair() -> list[Any]:
    before = tr(
        "The earlier image: a raster, or a satellite download as its archive, folder or metadata file. "
        "Results lie on its grid, where the two overlap."
    )
    after = tr("The later image or download. It may have another CRS, extent or pixel size.")
    return [image("BEFORE", tr("Before image"), before), image("AFTER", tr("After image"), after)]


def imagery() -> Any:
    options = tr("Optical"), tr("SAR amplitude or intensity"), tr("SAR in decibels"), tr("Automatic")
    text = tr("Radar (SAR) is compared by its log-ratio. Automatic recognises it by its bands' names or its speckle.")
    return enum("IMAGERY", tr("Kind of imagery"), text, options, Imagery.AUTOMATIC.value)


def mask() -> Any:
    text = tr(
        "A raster on any grid. Pixels where it is not zero, such as clouds or water, are left out. It may also be an "
        "SCL, QA_PIXEL, Fmask or UDM2 quality layer."
    )
    return raster("MASK", tr("Mask of pixels to leave out"), text, optional=True)


def quality() -> Any:
    text = tr("Leaves out the cloud, cirrus, shadow, snow and saturation that an image's own quality layer flags.")
    return as_optional(boolean("QUALITY", tr("Leave out clouds by the quality layers"), text, True))


def guess() -> Any:
    text = tr(
        "Recognises untagged fill, radar, class maps, reflectance and the coding of a mask from the values alone. "
        "Turn it off if the log shows a wrong guess."
    )
    return as_optional(boolean("GUESS", tr("Guess what the values mean"), text, True))


def scaling(name: str, label: str) -> Any:
    text = tr(
        "Two numbers such as 0.0001,-0.1: reflectance is the stored number times the first, plus the second. They "
        "overrule tags and metadata. Leave empty unless a warning asks for them or the log shows a wrong guess."
    )
    return string(name, label, text)


def bands() -> list[Any]:
    first = tr(
        "Leave empty for all bands that both images have, less transparency and quality bands; of a product, for "
        "blue to short-wave infrared."
    )
    return advanced(band("BANDS", tr("Bands to compare"), first, "BEFORE", multiple=True), after_bands())


def after_bands() -> Any:
    text = tr("Where the bands have no names to pair them by: those that match the before image's, in the same order.")
    return band("AFTER_BANDS", tr("Matching bands of the after image"), text, "AFTER", multiple=True)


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
    return enum("NORMALIZE", tr("Brightness matching"), text, options)


def coregister(default: bool) -> Any:
    text = tr("Moves the after image onto the before image, if it is shifted, slightly turned or scaled, or bent.")
    return boolean("COREGISTER", tr("Co-register the dates"), text, default)


def area_and_extent() -> list[Any]:
    area = QgsProcessingParameterFeatureSource("AREA", tr("Area to work within"), [POLYGON_SOURCE], optional=True)
    extent = QgsProcessingParameterExtent("EXTENT", tr("Extent to work within"), optional=True)
    return [
        with_help(area, tr("Polygons in any CRS. Pixels outside them are left out.")),
        with_help(extent, tr("A rectangle in any CRS. The work is clipped to it.")),
    ]


def advanced_input_options() -> list[Any]:
    """The advanced ways to say which pixels count, and what their numbers mean."""
    second_mask = tr("Like the first mask, so that each date can have its own. What either marks is left out.")
    return advanced(
        *area_and_extent(),
        raster("AFTER_MASK", tr("Second mask, for the after image"), second_mask, optional=True),
        *metadata_options(),
    )


def nodata() -> Any:
    text = tr("A pixel that stores this value in any compared band of an image counts as missing.")
    return number("NODATA", tr("Additional nodata value"), text, None)


def metadata_options() -> list[Any]:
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
    return string("SCHEDULER", tr("Dask scheduler address"), text)


def change_map(name: str) -> Any:
    return raster(
        name, tr("Change map"), tr("A detector's result, or any raster of 0 (unchanged) and 1 or 255 (changed).")
    )


def reference() -> list[Any]:
    layer = QgsProcessingParameterFeatureSource(
        "REFERENCE_FEATURES",
        tr("Reference points, polygons or table"),
        [POINT_SOURCE, POLYGON_SOURCE, TABLE_SOURCE],
        optional=True,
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
        with_help(
            layer,
            tr("In place of a reference raster: labelled features in any CRS, or a CSV or XLSX table of coordinates."),
        ),
        with_help(
            field,
            tr("Holds 1, yes or changed for change, and 0, no or unchanged for none. Empty and unsure are left out."),
        ),
        *advanced(
            raster("DRAWN_ON", tr("Map that the points were drawn on"), drawn_on, optional=True),
            *(
                string(name, label, column)
                for name, label in (("X_FIELD", tr("The table's x column")), ("Y_FIELD", tr("The table's y column")))
            ),
            with_help(
                QgsProcessingParameterCrs("TABLE_CRS", tr("The table's CRS"), optional=True),
                tr("Leave empty if it has a column 'crs', or for the map's own, or longitude and latitude."),
            ),
        ),
    ]
