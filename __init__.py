"""ChangeMap finds what changed between two satellite or aerial images, with no training data.

The names in `__all__` are the whole public Python API. Importing the package imports no QGIS.
"""

import sys
from typing import Any

from . import support

if not support.find_version_problem():
    from .core import VERSION as __version__
    from .core.base.messages import ChangeMapError
    from .core.methods.auto.automatic import Auto
    from .core.methods.dtcwtbayes import DtcwtBayes
    from .core.methods.dtcwtmrf import DtcwtMrf
    from .core.methods.dwtmrf import DwtMrf
    from .core.methods.emmrf import EmMrf
    from .core.methods.events.detectors import Burn, Flood, VegetationLoss
    from .core.methods.fuzzycmeans import FuzzyCMeans
    from .core.methods.irmad import IrMad
    from .core.methods.levelset import LevelSet
    from .core.methods.luminancesaturation import LuminanceSaturation
    from .core.methods.morphologicalsvm import MorphologicalSvm
    from .core.methods.objectsvm import ObjectSvm
    from .core.methods.pcakmeans import PcaKMeans
    from .core.methods.randomwalk import RandomWalk
    from .core.methods.stackedpca import StackedPca
    from .core.methods.threshold import Threshold
    from .core.results import Summary
    from .tasks.api.pair_arrays import ChangeMap, detect, refine
    from .tasks.api.pair_files import detect_files, refine_files
    from .tasks.api.series import DatedChange, series, series_files
elif "qgis" not in sys.modules:
    raise ImportError(support.find_version_problem())

__all__ = [
    "Auto",
    "Burn",
    "ChangeMap",
    "ChangeMapError",
    "DatedChange",
    "DtcwtBayes",
    "DtcwtMrf",
    "DwtMrf",
    "EmMrf",
    "Flood",
    "FuzzyCMeans",
    "IrMad",
    "LevelSet",
    "LuminanceSaturation",
    "MorphologicalSvm",
    "ObjectSvm",
    "PcaKMeans",
    "RandomWalk",
    "StackedPca",
    "Summary",
    "Threshold",
    "VegetationLoss",
    "__version__",
    "detect",
    "detect_files",
    "refine",
    "refine_files",
    "series",
    "series_files",
]


def classFactory(iface: Any) -> Any:
    """Create the plugin. QGIS calls this when it loads the package."""
    if support.find_version_problem():
        return support.UnsupportedPlugin(iface)
    from .plugin import ChangeMapPlugin

    return ChangeMapPlugin(iface)
