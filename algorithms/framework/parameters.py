"""Creates Processing parameters with their help, and defines those that several algorithms share.

The first half has one constructor for each type of parameter. The second has the shared parameters, whose values
`AlgorithmInputs` reads by name.
"""

from __future__ import annotations

from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any

from qgis.core import (
    QgsProcessing,
    QgsProcessingParameterBand,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterDateTime,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterEnum,
    QgsProcessingParameterExtent,
    QgsProcessingParameterFeatureSink,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterField,
    QgsProcessingParameterFile,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterFolderDestination,
    QgsProcessingParameterMultipleLayers,
    QgsProcessingParameterNumber,
    QgsProcessingParameterRasterDestination,
    QgsProcessingParameterRasterLayer,
    QgsProcessingParameterString,
)

from ...core.base.messages import tr
from ...core.metadata.bands import Imagery

POINT_SOURCE = QgsProcessing.SourceType.TypeVectorPoint
LINE_SOURCE = QgsProcessing.SourceType.TypeVectorLine
POLYGON_SOURCE = QgsProcessing.SourceType.TypeVectorPolygon
ANY_GEOMETRY_SOURCE = QgsProcessing.SourceType.TypeVectorAnyGeometry
TABLE_SOURCE = QgsProcessing.SourceType.TypeVector
_PRODUCT_FILES = (
    "*.zip *.tar *.tar.gz *.tgz MTD_MSIL*.xml *MTD_ALL.xml *MTL.txt *MTL.xml *_metadata*.xml *.json *.dim *.nc *.hdf"
)


# Constructors


def with_help(parameter: Any, help_text: str) -> Any:
    """Set a parameter's help, and return the parameter."""
    parameter.setHelp(help_text)
    return parameter


def advanced(*parameters: Any) -> list[Any]:
    """Move parameters to the dialog's section "Advanced Parameters", and return them."""
    for parameter in parameters:
        parameter.setFlags(parameter.flags() | QgsProcessingParameterDefinition.Flag.FlagAdvanced)
    return list(parameters)


def as_optional(parameter: Any) -> Any:
    """Flag a parameter as optional, and return it.

    Any parameter that is added to a released algorithm needs this, or models that were saved without it turn invalid.
    """
    parameter.setFlags(parameter.flags() | QgsProcessingParameterDefinition.Flag.FlagOptional)
    return parameter


def raster(name: str, label: str, help_text: str, optional: bool = False) -> Any:
    """Create a raster layer input."""
    return with_help(QgsProcessingParameterRasterLayer(name, label, optional=optional), help_text)


def image(name: str, label: str, help_text: str) -> Any:
    """Create an input for a raster layer or a satellite product."""
    return with_help(_ImageParameter(name, label), help_text)


def image_list(name: str, label: str, help_text: str) -> Any:
    """Create an optional input for any number of rasters, satellite products or folders."""
    return with_help(_ImageListParameter(name, label, QgsProcessing.SourceType.TypeRaster, optional=True), help_text)


def file(name: str, label: str, help_text: str, file_filter: str) -> Any:
    """Create an optional input for a file that is no layer."""
    return with_help(QgsProcessingParameterFile(name, label, optional=True, fileFilter=file_filter), help_text)


def folder(name: str, label: str, help_text: str, optional: bool = False) -> Any:
    """Create a folder input."""
    parameter = QgsProcessingParameterFile(name, label, QgsProcessingParameterFile.Behavior.Folder, optional=optional)
    return with_help(parameter, help_text)


def string(name: str, label: str, help_text: str) -> Any:
    """Create an optional text input."""
    return with_help(QgsProcessingParameterString(name, label, optional=True), help_text)


def date(name: str, label: str, help_text: str, optional: bool = False) -> Any:
    """Create a date input, which the dialog shows with a calendar."""
    parameter = QgsProcessingParameterDateTime(name, label, QgsProcessingParameterDateTime.Type.Date, None, optional)
    return with_help(parameter, help_text)


def boolean(name: str, label: str, help_text: str, default: bool) -> Any:
    """Create a checkbox."""
    return with_help(QgsProcessingParameterBoolean(name, label, default), help_text)


def band(name: str, label: str, help_text: str, parent: str, multiple: bool = False) -> Any:
    """Create an optional choice among the bands of the raster parameter `parent`."""
    parameter = QgsProcessingParameterBand(name, label, None, parent, optional=True, allowMultiple=multiple)
    return with_help(parameter, help_text)


def field(name: str, label: str, help_text: str, parent: str) -> Any:
    """Create an optional choice among the fields of the vector parameter `parent`."""
    return with_help(QgsProcessingParameterField(name, label, None, parent, optional=True), help_text)


def features(name: str, label: str, help_text: str, source_types: Sequence[Any], optional: bool = False) -> Any:
    """Create a vector layer input."""
    return with_help(QgsProcessingParameterFeatureSource(name, label, list(source_types), optional=optional), help_text)


def enum(name: str, label: str, help_text: str, options: Sequence[str], default: Any = 0) -> Any:
    """Create a drop-down list. If the `default` is a list, several options can be selected."""
    allow_multiple = isinstance(default, list)
    return with_help(QgsProcessingParameterEnum(name, label, list(options), allow_multiple, default), help_text)


def number(name: str, label: str, help_text: str, default: float | None, limits: Sequence[float] = ()) -> Any:
    """Create a number input: an integer if the default is an int, and optional if it is None.

    `limits` holds the minimum, and may add the maximum.
    """
    types = QgsProcessingParameterNumber.Type
    number_type = types.Integer if isinstance(default, int) else types.Double
    parameter = QgsProcessingParameterNumber(name, label, number_type, default, default is None, *limits)
    is_bounded = len(limits) == 2 and limits[1] < 1e9
    if isinstance(default, float) and is_bounded:  # QGIS would show a fraction or a weight with six decimals.
        decimals = 3 if limits[1] <= 2 else 2
        parameter.setMetadata({"widget_wrapper": {"decimals": 4 if 0 < default < 0.01 else decimals}})
    return with_help(parameter, help_text)


def raster_output(name: str, label: str, help_text: str, optional: bool = False, by_default: bool = False) -> Any:
    """Create a raster output. An optional one starts as "Skip output" unless it is created `by_default`."""
    parameter = QgsProcessingParameterRasterDestination(name, label, None, optional, by_default or not optional)
    return with_help(parameter, help_text)


def features_output(
    name: str, label: str, help_text: str, source_type: Any, optional: bool = False, by_default: bool = True
) -> Any:
    """Create a vector layer or table output."""
    return with_help(QgsProcessingParameterFeatureSink(name, label, source_type, None, optional, by_default), help_text)


def file_output(name: str, label: str, help_text: str, file_filter: str, optional: bool = False) -> Any:
    """Create an output for a file that is no layer. An optional one starts as "Skip output"."""
    parameter = QgsProcessingParameterFileDestination(name, label, file_filter, None, optional, not optional)
    return with_help(parameter, help_text)


def folder_output(name: str, label: str, help_text: str, optional: bool = False) -> Any:
    """Create a folder output. An optional one starts as "Skip output"."""
    parameter = QgsProcessingParameterFolderDestination(name, label, optional=optional)
    parameter.setCreateByDefault(not optional)
    return with_help(parameter, help_text)


def report_output(help_text: str, has_figures: bool = True) -> Any:
    """Create the optional HTML output REPORT. A dialog writes it by default, unless its figures cannot be drawn."""
    file_filter = tr("HTML files (*.html)")
    by_default = not has_figures or find_spec("matplotlib") is not None
    parameter = QgsProcessingParameterFileDestination("REPORT", tr("Report"), file_filter, None, True, by_default)
    return with_help(parameter, help_text)


class _ImageParameter(QgsProcessingParameterRasterLayer):
    """A raster parameter whose file chooser also lists satellite products."""

    def createFileFilter(self) -> str:
        all_files, _, formats = super().createFileFilter().partition(";;")
        products = f"{tr('Satellite products')} ({_PRODUCT_FILES})"
        return ";;".join([all_files, products, formats])

    def checkValueIsAcceptable(self, value: Any, context: Any = None) -> bool:
        """Accept any path. To check it, `qgis_process` would load the layer and fill GDAL's still unlimited cache."""
        if isinstance(value, str) and value:
            return True
        return bool(super().checkValueIsAcceptable(value, context))

    def clone(self) -> Any:
        return _clone(self)


class _ImageListParameter(QgsProcessingParameterMultipleLayers):
    """A list of rasters, products or folders. It accepts any value, because QGIS would load each entry to check it."""

    def checkValueIsAcceptable(self, value: Any, context: Any = None) -> bool:
        return True

    def clone(self) -> Any:
        return _clone(self)


def _clone(parameter: Any) -> Any:
    """Copy a parameter of a Python subclass. QGIS's own `clone` would return an instance of the C++ base class."""
    copy = type(parameter)(parameter.name(), parameter.description())
    copy.fromVariantMap(parameter.toVariantMap())
    return copy


# Shared parameters


def image_pair() -> list[Any]:
    """Define BEFORE and AFTER."""
    before_help = tr(
        "The earlier image: a raster, or a satellite product (its archive, folder or metadata file). Outputs use its "
        "grid, where the two images overlap."
    )
    after_help = tr("The later image or product. It may have a different CRS, extent or pixel size.")
    return [image("BEFORE", tr("Before image"), before_help), image("AFTER", tr("After image"), after_help)]


def change_map(name: str) -> Any:
    """Define a change map input."""
    help_text = tr(
        "The output of a detector, or any raster with 0 for unchanged and 1 for changed. 255 means NoData, except in a "
        "raster with only 0 and 255 and no NoData value of 255, where it means changed."
    )
    return raster(name, tr("Change map"), help_text)


def class_map() -> Any:
    """Define INPUT as a map of classes."""
    help_text = tr(
        "A change map, burn severity, water classes or dates of change. Any other raster of whole numbers works too, "
        "with 0 for unchanged. 255 means NoData, except in a raster with only 0 and 255 and no NoData value of 255, "
        "where it means changed."
    )
    return raster("INPUT", tr("Change map or classes"), help_text)


def imagery() -> Any:
    """Define IMAGERY. The options are in the order of `Imagery`."""
    options = tr("Optical"), tr("SAR amplitude or intensity"), tr("SAR in decibels"), tr("Automatic")
    help_text = tr(
        "SAR (radar) images are compared by their log-ratio. 'Automatic' recognises SAR by its band names or speckle."
    )
    return enum("IMAGERY", tr("Imagery type"), help_text, options, Imagery.AUTOMATIC.value)


def bands() -> list[Any]:
    """Define BANDS and AFTER_BANDS."""
    help_text = tr(
        "If not set, all bands common to both images are used, except alpha and quality bands. For a satellite "
        "product, blue to short-wave infrared are used."
    )
    return advanced(band("BANDS", tr("Bands to compare"), help_text, "BEFORE", multiple=True), after_bands())


def after_bands() -> Any:
    """Define AFTER_BANDS."""
    help_text = tr(
        "For bands that cannot be paired by name: those that correspond to the before image's, in the same order."
    )
    return band("AFTER_BANDS", tr("Corresponding bands of after image"), help_text, "AFTER", multiple=True)


def mask() -> Any:
    """Define MASK."""
    help_text = tr(
        "A raster on any grid. Its non-zero pixels, such as cloud or water, are excluded. It may also be an SCL, "
        "QA_PIXEL, Fmask or UDM2 quality band."
    )
    return raster("MASK", tr("Exclusion mask"), help_text, optional=True)


def area_and_extent() -> list[Any]:
    """Define AREA and EXTENT."""
    area_help = tr("Polygons in any CRS. Pixels outside them are excluded.")
    extent = QgsProcessingParameterExtent("EXTENT", tr("Processing extent"), optional=True)
    return [
        features("AREA", tr("Area of interest"), area_help, [POLYGON_SOURCE], optional=True),
        with_help(extent, tr("A rectangle in any CRS. Processing is clipped to it.")),
    ]


def advanced_input_options() -> list[Any]:
    """Define the advanced parameters that select the pixels of a pair and override its metadata."""
    mask_help = tr("A second mask, so that each image can have its own. Pixels masked by either are excluded.")
    return advanced(
        *area_and_extent(),
        raster("AFTER_MASK", tr("Exclusion mask for after image"), mask_help, optional=True),
        *metadata_options(),
    )


def date_groups() -> Any:
    """Define DATE_GROUPS."""
    help_text = tr(
        "For composites and mosaics, so that their seams are not mapped as change: a raster on any grid whose pixels "
        "have equal whole numbers where they were taken on the same dates. It may have a band for each image."
    )
    return raster("DATE_GROUPS", tr("Date groups of composites"), help_text, optional=True)


def metadata_options() -> list[Any]:
    """Define the advanced parameters that control how the pixel values of a pair are interpreted."""
    return advanced(
        quality(),
        nodata(),
        guess(),
        scaling("BEFORE_SCALING", tr("Scale and offset of before image")),
        scaling("AFTER_SCALING", tr("Scale and offset of after image")),
        layer_roles(),
    )


def layer_roles() -> Any:
    """Define LAYER_ROLES."""
    help_text = tr(
        "For layers that the log says are not understood: a word of each one's name, and its role. A role is a band "
        "such as nir, a mask with the values to exclude, data, or ignore. For example: QA: mask 2,3; prob: mask >40; "
        "dem: ignore"
    )
    return string("LAYER_ROLES", tr("Roles of unrecognised layers"), help_text)


def quality() -> Any:
    """Define QUALITY."""
    help_text = tr("Excludes the cloud, shadow, snow and saturation in an image's own quality band or cloud mask.")
    return as_optional(boolean("QUALITY", tr("Mask clouds using quality bands"), help_text, True))


def nodata() -> Any:
    """Define NODATA."""
    help_text = tr("A pixel with this stored value in any compared band of an image is treated as NoData.")
    return number("NODATA", tr("Additional NoData value"), help_text, None)


def guess() -> Any:
    """Define GUESS."""
    help_text = tr(
        "Detects undeclared NoData, SAR, classified rasters, reflectance scaling, the encoding of a mask and filled "
        "gaps in a series from the pixel values. Uncheck if the log shows a wrong auto-detected value."
    )
    return as_optional(boolean("GUESS", tr("Auto-detect NoData, sensor and scaling"), help_text, True))


def scaling(name: str, label: str) -> Any:
    """Define a text input for a scale and an offset."""
    help_text = tr(
        "Two numbers such as 0.0001,-0.1, where reflectance = stored value * scale + offset. They override the "
        "metadata. Leave empty unless a warning asks for them or the log shows a wrong scaling."
    )
    return string(name, label, help_text)


def normalize() -> Any:
    """Define NORMALIZE. The options are in the order of `Normalization`."""
    options = (
        tr("Automatic"),
        tr("None"),
        tr("Regression on pseudo-invariant pixels"),
        tr("Mean and standard deviation"),
        tr("Histogram matching"),
        tr("Two-fold least-squares regression (Ye and Chen)"),
    )
    help_text = tr(
        "Removes differences in illumination, haze and scaling, estimated from pseudo-invariant (unchanged) pixels. "
        "'Automatic' normalises optical images, and SAR images only if their scales differ. The detectors of fire, "
        "flood and vegetation loss do not normalise by default."
    )
    return enum("NORMALIZE", tr("Radiometric normalisation"), help_text, options)


def coregister(default: bool) -> Any:
    """Define COREGISTER."""
    help_text = tr(
        "Aligns the after image to the before image if it is shifted, slightly rotated or scaled, or warped."
    )
    return boolean("COREGISTER", tr("Co-register images"), help_text, default)


def min_size() -> Any:
    """Define MIN_SIZE."""
    help_text = tr("Changed patches with fewer pixels are removed, and smaller holes in patches are filled.")
    return number("MIN_SIZE", tr("Minimum patch size (pixels)"), help_text, 0, (0,))


def scheduler() -> Any:
    """Define SCHEDULER."""
    help_text = tr("Processes the tiles on a Dask cluster, such as tcp://host:8786. Leave empty to run locally.")
    return string("SCHEDULER", tr("Dask scheduler address"), help_text)
