"""Lists the detector algorithms."""

from .auto import AutoAlgorithm
from .burn import BurnAlgorithm
from .dtcwtbayes import DtcwtBayesAlgorithm
from .dtcwtmrf import DtcwtMrfAlgorithm
from .dwtmrf import DwtMrfAlgorithm
from .emmrf import EmMrfAlgorithm
from .flood import FloodAlgorithm
from .fuzzycmeans import FuzzyCMeansAlgorithm
from .irmad import IrMadAlgorithm
from .levelset import LevelSetAlgorithm
from .luminancesaturation import LuminanceSaturationAlgorithm
from .morphologicalsvm import MorphologicalSvmAlgorithm
from .objectsvm import ObjectSvmAlgorithm
from .pcakmeans import PcaKMeansAlgorithm
from .randomwalk import RandomWalkAlgorithm
from .stackedpca import StackedPcaAlgorithm
from .threshold import ThresholdAlgorithm
from .vegetationloss import VegetationLossAlgorithm

# Saved models and scripts choose the detectors of `compare` by their index in this list, so only ever append.
DETECTORS = (
    AutoAlgorithm,
    PcaKMeansAlgorithm,
    RandomWalkAlgorithm,
    LuminanceSaturationAlgorithm,
    MorphologicalSvmAlgorithm,
    DtcwtMrfAlgorithm,
    ThresholdAlgorithm,
    EmMrfAlgorithm,
    FuzzyCMeansAlgorithm,
    StackedPcaAlgorithm,
    LevelSetAlgorithm,
    ObjectSvmAlgorithm,
    DtcwtBayesAlgorithm,
    DwtMrfAlgorithm,
    IrMadAlgorithm,
    BurnAlgorithm,
    FloodAlgorithm,
    VegetationLossAlgorithm,
)
