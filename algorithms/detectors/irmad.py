"""changemap:irmad"""

from __future__ import annotations

from ...core.base.messages import tr
from ...core.methods.irmad import IrMad
from ..framework.base import CLASSIC_GROUP
from ..framework.detector import DetectorAlgorithm, MethodParameter, detector_help


class IrMadAlgorithm(DetectorAlgorithm):
    identifier = "irmad"
    title = tr("Iteratively reweighted MAD")
    toolbox_group = CLASSIC_GROUP
    keywords = tr("ir-mad,imad,multivariate alteration detection,canonical correlation,nielsen")
    help_paragraphs = detector_help(
        tr(
            "Finds the band combinations in which the two dates are most alike, and marks the pixels that differ "
            "in them."
        ),
        suits=tr("multispectral images, also from different sensors or seasons, and with unequal band counts."),
        misses=tr("single bands, noise and speckle, because it looks at one pixel at a time."),
        follows=tr(
            'Nielsen, "The regularized iteratively reweighted MAD method for change detection in multi- and '
            'hyperspectral data" (2007).'
        ),
    )
    method = IrMad
    method_parameters = {
        "iterations": MethodParameter(
            tr("Most iterations"), tr("It stops earlier once the correlations settle. 1 gives plain MAD.")
        ),
        "regularization": MethodParameter(
            tr("Regularisation"),
            tr("A share of each band's variance that is added to it, which steadies many similar bands."),
        ),
    }
