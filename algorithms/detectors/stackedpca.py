"""Defines `changemap:stackedpca`: multitemporal principal component analysis."""

from __future__ import annotations

from ...core.base.messages import tr
from ...core.methods.stackedpca import StackedPca
from ..framework.base import CLASSIC_GROUP
from ..framework.detector import YE_CITATION, DetectorAlgorithm, MethodParameter, detector_help


class StackedPcaAlgorithm(DetectorAlgorithm):
    """Exposes the method `StackedPca` in the Processing Toolbox."""

    identifier = "stackedpca"
    title = tr("Multitemporal PCA")
    toolbox_group = CLASSIC_GROUP
    manual_page = "methods#classic-detectors"
    keywords = tr("principal components,multitemporal")
    help_paragraphs = detector_help(
        tr("Stacks the bands of both images, and thresholds both tails of one principal component."),
        best_for=tr("scenes with one dominant type of change."),
        limitations=tr("any type of change that falls in another component."),
        reference=tr("a comparison method of {0}").format(YE_CITATION),
    )
    method = StackedPca
    method_parameters = {
        "component": MethodParameter(
            tr("Principal component (0 = automatic)"),
            tr("0 selects the component that contains most of the difference between the images. The paper uses 2."),
        ),
    }
