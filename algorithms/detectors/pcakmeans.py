"""Defines `changemap:pcakmeans`: principal component analysis with k-means clustering."""

from __future__ import annotations

from ...core.base.messages import tr
from ...core.methods.pcakmeans import PcaKMeans
from ..framework.base import DETECT_GROUP
from ..framework.detector import LITERAL_PARAMETER, DetectorAlgorithm, MethodParameter, detector_help


class PcaKMeansAlgorithm(DetectorAlgorithm):
    """Exposes the method `PcaKMeans` in the Processing Toolbox."""

    identifier = "pcakmeans"
    title = tr("PCA and k-means")
    toolbox_group = DETECT_GROUP
    manual_page = "methods#pca-and-k-means"
    keywords = tr("principal components,clustering,celik,sar")
    help_paragraphs = detector_help(
        tr(
            "Describes the neighbourhood of each pixel in the difference image by its principal components, and splits "
            "the pixels into two clusters with k-means."
        ),
        best_for=tr(
            "compact change such as burn scars and floods, in noisy optical or SAR images. It is the fastest of "
            "the published methods."
        ),
        limitations=tr(
            "thin features and corners, which it rounds off, and scenes with very little change, where it clusters the "
            "noise instead."
        ),
        reference=tr(
            'Celik, "Unsupervised change detection in satellite images using principal component analysis and '
            'k-means clustering" (2009).'
        ),
    )
    method = PcaKMeans
    method_parameters = {
        "block_size": MethodParameter(
            tr("Block size (h, pixels)"),
            tr("Width of the square neighbourhood. Larger blocks remove more noise and more detail."),
        ),
        "components": MethodParameter(
            tr("Number of principal components (S)"),
            tr("Number of components that describe a block; at most the block size squared."),
        ),
        "literal": LITERAL_PARAMETER,
    }
