"""changemap:auto"""

from __future__ import annotations

from ...core.base.messages import tr
from ...core.metadata.bands import Role
from ...core.methods.auto.automatic import Auto
from ..framework.base import DETECT_GROUP
from ..framework.detector import SENSITIVITY_PARAMETER, DetectorAlgorithm, MethodParameter, detector_help


class AutoAlgorithm(DetectorAlgorithm):
    identifier = "auto"
    title = tr("Automatic change detection")
    toolbox_group = DETECT_GROUP
    keywords = tr("fire,burn,flood,deforestation,forest loss,urban,difference,sar,best")
    help_paragraphs = detector_help(
        tr("Start here. Give it two images of one place, and it maps what changed, with nothing to tune."),
        suits=tr(
            "optical, SAR and mixed pairs with some unchanged, textured ground, which need not be the most. It matches "
            "brightness, aligns the dates, can report that nothing changed, and says how far its map can be trusted."
        ),
        misses=tr(
            "aerial images of towns, faint change, and telling your change from crops, shadows and unmasked cloud. "
            "For a fire, a flood or clearing alone, use that event's own detector."
        ),
        follows=tr("no paper. It is ChangeMap's own method, and its most accurate on public test pairs."),
    )
    method = Auto
    roles = Role.GREEN, Role.RED, Role.NIR, Role.SWIR_1, Role.SWIR_2
    method_parameters = {
        "sensitivity": SENSITIVITY_PARAMETER,
        "compare": MethodParameter(
            tr("Compare by"),
            tr("Structure is for unlike sensors, such as optical before and radar after. It is less accurate."),
            (tr("Automatic"), tr("Values (like sensors)"), tr("Structure (unlike sensors)")),
            is_optional=True,
        ),
        "whole_events": MethodParameter(
            tr("Map a fire or a flood as a whole"),
            tr("Where one is found, fainter change of other kinds is left out. Turn it off to treat all change alike."),
            is_optional=True,
        ),
    }
