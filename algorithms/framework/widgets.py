"""Short ways to define a Processing parameter with its help."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from qgis.core import (
    QgsProcessing,
    QgsProcessingParameterBand,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterEnum,
    QgsProcessingParameterFeatureSink,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterMultipleLayers,
    QgsProcessingParameterNumber,
    QgsProcessingParameterRasterDestination,
    QgsProcessingParameterRasterLayer,
    QgsProcessingParameterString,
)

from ...core.base.messages import tr

POINTS, POLYGONS = QgsProcessing.SourceType.TypeVectorPoint, QgsProcessing.SourceType.TypeVectorPolygon
LINES, TABLE = QgsProcessing.SourceType.TypeVectorLine, QgsProcessing.SourceType.TypeVector
_PRODUCT_FILES = "*.zip *.tar *.tar.gz *.tgz MTD_MSIL*.xml *MTD_ALL.xml *MTL.txt *MTL.xml *.json *.dim *.nc *.hdf"


def described(parameter: Any, text: str) -> Any:
    parameter.setHelp(text)
    return parameter


def advanced(*parameters: Any) -> list[Any]:
    for parameter in parameters:
        parameter.setFlags(parameter.flags() | QgsProcessingParameterDefinition.Flag.FlagAdvanced)
    return list(parameters)


def added_later(parameter: Any) -> Any:
    """A saved model knows nothing of a parameter that a later release adds, and is valid only if that is optional."""
    parameter.setFlags(parameter.flags() | QgsProcessingParameterDefinition.Flag.FlagOptional)
    return parameter


def raster(name: str, label: str, text: str, optional: bool = False) -> Any:
    return described(QgsProcessingParameterRasterLayer(name, label, optional=optional), text)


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
    return described(_ImageParameter(name, label), text)


class _ImagesParameter(QgsProcessingParameterMultipleLayers):
    """Rasters, products or folders. To check them, QGIS would load every one."""

    def checkValueIsAcceptable(self, value: Any, context: Any = None) -> bool:
        return True

    def clone(self) -> Any:
        return _copy_of(self)


def images(name: str, label: str, text: str) -> Any:
    return described(_ImagesParameter(name, label, QgsProcessing.SourceType.TypeRaster, optional=True), text)


def words(name: str, label: str, text: str) -> Any:
    """It may be left empty."""
    return described(QgsProcessingParameterString(name, label, optional=True), text)


def switch(name: str, label: str, text: str, default: bool) -> Any:
    return described(QgsProcessingParameterBoolean(name, label, default), text)


def band(name: str, label: str, text: str, parent: str, several: bool = False) -> Any:
    return described(QgsProcessingParameterBand(name, label, None, parent, optional=True, allowMultiple=several), text)


def choice(name: str, label: str, text: str, options: Sequence[str], default: Any = 0) -> Any:
    """A list as the `default` allows several options at once."""
    return described(QgsProcessingParameterEnum(name, label, list(options), isinstance(default, list), default), text)


def number(name: str, label: str, text: str, default: float | None, limits: Sequence[float] = ()) -> Any:
    """Whole if the default is an int, and optional if it is None."""
    kinds = QgsProcessingParameterNumber.Type
    kind = kinds.Integer if isinstance(default, int) else kinds.Double
    parameter = QgsProcessingParameterNumber(name, label, kind, default, default is None, *limits)
    if isinstance(default, float) and len(limits) == 2 and limits[1] < 1e9:  # Not six decimals for a share or a weight
        parameter.setMetadata({"widget_wrapper": {"decimals": 4 if 0 < default < 0.01 else 2}})
    return described(parameter, text)


def raster_output(name: str, label: str, text: str, optional: bool = False, by_default: bool = False) -> Any:
    return described(
        QgsProcessingParameterRasterDestination(name, label, None, optional, by_default or not optional), text
    )


def features_output(
    name: str, label: str, text: str, kind: Any, optional: bool = False, by_default: bool = True
) -> Any:
    return described(QgsProcessingParameterFeatureSink(name, label, kind, None, optional, by_default), text)


def report_output(text: str, by_default: bool) -> Any:
    files = tr("HTML files (*.html)")
    return described(QgsProcessingParameterFileDestination("REPORT", tr("Report"), files, None, True, by_default), text)
