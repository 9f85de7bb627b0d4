"""changemap:stackedpca"""

from __future__ import annotations

from ...core.base.messages import tr
from ...core.methods.stackedpca import StackedPca
from ..framework.base import CLASSIC_GROUP
from ..framework.detector import YE_CITATION, DetectorAlgorithm, MethodParameter, detector_help


class StackedPcaAlgorithm(DetectorAlgorithm):
    identifier = "stackedpca"
    title = tr("PCA of the stacked dates")
    toolbox_group = CLASSIC_GROUP
    keywords = tr("principal components,multitemporal")
    help_paragraphs = detector_help(
        tr("Stacks the bands of both dates, and thresholds one principal component on both sides."),
        suits=tr("scenes with one dominant kind of change."),
        misses=tr("every kind of change that falls in another component."),
        follows=tr("a comparison method of {0}").format(YE_CITATION),
    )
    method = StackedPca
    method_parameters = {
        "component": MethodParameter(
            tr("Component (0: automatic)"),
            tr("0 takes the component that holds most of the difference between the dates. The paper takes 2."),
        ),
    }
