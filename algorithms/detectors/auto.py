"""Defines `changemap:auto`: automatic change detection."""

from __future__ import annotations

from ...core.base.messages import tr
from ...core.metadata.bands import Role
from ...core.methods.auto.automatic import Auto
from ..framework.base import DETECT_GROUP
from ..framework.detector import SENSITIVITY_PARAMETER, DetectorAlgorithm, MethodParameter, detector_help


class AutoAlgorithm(DetectorAlgorithm):
    """Exposes the method `Auto` in the Processing Toolbox."""

    identifier = "auto"
    title = tr("Automatic change detection")
    toolbox_group = DETECT_GROUP
    manual_page = "methods#automatic-change-detection"
    keywords = tr("fire,burn,flood,deforestation,forest loss,urban,difference,sar,best")
    help_paragraphs = detector_help(
        tr("Maps the change between two images of the same area, with no parameters to tune."),
        best_for=tr(
            "optical, SAR and multi-sensor pairs with some unchanged, textured land, which need not be most of the "
            "scene. It normalises and co-registers the images, can report that nothing changed, and warns if its "
            "confidence in the map is low."
        ),
        limitations=tr(
            "aerial images of towns, subtle change, and separating the change of interest from crop cycles, shadows "
            "and unmasked cloud. To map only a fire, a flood or vegetation loss, use the detector for that event."
        ),
        reference=tr("none. This is ChangeMap's own method, and its most accurate on public test pairs."),
    )
    method = Auto
    roles = Role.GREEN, Role.RED, Role.NIR, Role.SWIR_1, Role.SWIR_2
    method_parameters = {
        "sensitivity": SENSITIVITY_PARAMETER,
        "compare": MethodParameter(
            tr("Comparison mode"),
            tr(
                "Structural comparison is for different sensors, such as optical before and SAR after. It is less "
                "accurate."
            ),
            (tr("Automatic"), tr("Pixel values (similar sensors)"), tr("Image structure (different sensors)")),
            is_optional=True,
        ),
        "whole_events": MethodParameter(
            tr("Map the full extent of fires and floods"),
            tr(
                "If a fire or flood is detected, weaker change of other types is omitted. Uncheck to treat all change "
                "alike."
            ),
            is_optional=True,
        ),
    }
