"""Defines `changemap:irmad`: iteratively reweighted multivariate alteration detection."""

from __future__ import annotations

from ...core.base.messages import tr
from ...core.methods.irmad import IrMad
from ..framework.base import CLASSIC_GROUP
from ..framework.detector import DetectorAlgorithm, MethodParameter, detector_help


class IrMadAlgorithm(DetectorAlgorithm):
    """Exposes the method `IrMad` in the Processing Toolbox."""

    identifier = "irmad"
    title = tr("Iteratively reweighted MAD (IR-MAD)")
    toolbox_group = CLASSIC_GROUP
    manual_page = "methods#classic-detectors"
    keywords = tr("ir-mad,imad,multivariate alteration detection,canonical correlation,nielsen")
    help_paragraphs = detector_help(
        tr(
            "Multivariate alteration detection (MAD): finds the band combinations that correlate best between the two "
            "images, and marks the pixels that differ in them."
        ),
        best_for=tr("multispectral images, also from different sensors or seasons, and with unequal band counts."),
        limitations=tr("single bands, noise and speckle, because it uses no spatial context."),
        reference=tr(
            'Nielsen, "The regularized iteratively reweighted MAD method for change detection in multi- and '
            'hyperspectral data" (2007).'
        ),
    )
    method = IrMad
    method_parameters = {
        "iterations": MethodParameter(
            tr("Maximum number of iterations"),
            tr("Iteration stops earlier once the canonical correlations converge. 1 gives ordinary MAD."),
        ),
        "regularization": MethodParameter(
            tr("Regularisation"),
            tr(
                "Fraction of each band's variance that is added to it. This stabilises the fit when many bands are "
                "similar."
            ),
        ),
    }
