"""Registers the algorithms and the example models with QGIS Processing."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from qgis.core import QgsProcessingModelAlgorithm, QgsProcessingProvider
from qgis.PyQt.QtGui import QIcon

from ..core import VERSION
from ..rasters.transaction import RASTER_EXTENSIONS
from .detectors.registry import DETECTORS
from .framework import provider_settings
from .framework.base import icon_path, manual_url
from .tools.accuracy import AccuracyAlgorithm
from .tools.changetypes import ChangeTypesAlgorithm
from .tools.compare import CompareAlgorithm
from .tools.coregister import CoregisterAlgorithm
from .tools.exposure import ExposureAlgorithm
from .tools.fetchseries import FetchSeriesAlgorithm
from .tools.mapevent import MapEventAlgorithm
from .tools.mapsheet import MapSheetAlgorithm
from .tools.monitor import MonitorAlgorithm
from .tools.normalize import NormalizeAlgorithm
from .tools.polygons import PolygonsAlgorithm
from .tools.product import ProductAlgorithm
from .tools.refine import RefineAlgorithm
from .tools.samplepoints import SamplePointsAlgorithm
from .tools.series import SeriesAlgorithm
from .tools.synthetic import SyntheticPairAlgorithm
from .tools.zonalsummary import ZonalSummaryAlgorithm

ALGORITHMS = (
    MapEventAlgorithm,
    FetchSeriesAlgorithm,
    *DETECTORS,
    RefineAlgorithm,
    SeriesAlgorithm,
    MonitorAlgorithm,
    ProductAlgorithm,
    SyntheticPairAlgorithm,
    NormalizeAlgorithm,
    CoregisterAlgorithm,
    ZonalSummaryAlgorithm,
    ExposureAlgorithm,
    MapSheetAlgorithm,
    SamplePointsAlgorithm,
    AccuracyAlgorithm,
    CompareAlgorithm,
    PolygonsAlgorithm,
    ChangeTypesAlgorithm,
)


class Provider(QgsProcessingProvider):
    """The ChangeMap entry in the Processing Toolbox."""

    def id(self) -> str:
        return "changemap"

    def name(self) -> str:
        return "ChangeMap"

    def versionInfo(self) -> str:
        return VERSION

    def icon(self) -> Any:
        return QIcon(self.svgIconPath())

    def svgIconPath(self) -> str:
        return icon_path("changemap")

    def supportedOutputRasterLayerExtensions(self) -> list[str]:
        return list(RASTER_EXTENSIONS)

    def supportedOutputRasterLayerFormatAndExtensions(self) -> list[tuple[str, str]]:
        """Return the raster output formats. QGIS 4 calls this instead of the method above."""
        return [("GTiff", extension) for extension in RASTER_EXTENSIONS]

    def load(self) -> bool:
        provider_settings.register(self.name(), self.icon())
        return True

    def unload(self) -> None:
        provider_settings.unregister()

    def loadAlgorithms(self) -> None:
        for algorithm in ALGORITHMS:
            self.addAlgorithm(algorithm())
        for path in sorted((Path(__file__).parents[1] / "models").glob("*.model3")):
            model = QgsProcessingModelAlgorithm()
            if model.fromFile(str(path)):
                model.setHelpContent(
                    {**model.helpContent(), "HELP_URL": manual_url("automation#modeler-and-batch-mode")}
                )
                self.addAlgorithm(model)
