"""What the wrappers of the three event detectors share."""

from __future__ import annotations

from typing import Any

from ..framework import widgets
from ..framework.base import EVENTS
from ..framework.detector import Detector
from .shared import SENSITIVITY


class EventDetector(Detector):
    toolbox_group = EVENTS
    settings = {"sensitivity": SENSITIVITY}

    def band_parameters(self) -> list[Any]:
        return widgets.advanced(*super().band_parameters())
