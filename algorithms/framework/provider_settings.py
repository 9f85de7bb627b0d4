"""Registers and reads the provider's settings under Settings > Options > Processing."""

from __future__ import annotations

import re
from typing import Any

from processing.core.ProcessingConfig import ProcessingConfig, Setting

from ...core.base.messages import tr
from ...core.base.runner import DEFAULT_MEMORY_MB
from ...rasters.stac.catalogue import DEFAULT_CATALOGUES

THREADS_KEY = "CHANGEMAP_THREADS"
MEMORY_KEY = "CHANGEMAP_MEMORY_MB"
CATALOGUES_KEY = "CHANGEMAP_CATALOGUES"
_MIN_MEMORY_MB = 64


def register(group: str, icon: Any) -> None:
    """Add the settings to Processing's options, and load their values from the user's profile."""
    ProcessingConfig.settingIcons[group] = icon
    for key, label, default in (
        (THREADS_KEY, tr("Number of threads (0 = one per processor core, up to 8)"), 0),
        (MEMORY_KEY, tr("Memory budget for tiles (MB)"), DEFAULT_MEMORY_MB),
        (CATALOGUES_KEY, tr("STAC catalogues (URLs in order, separated by spaces)"), " ".join(DEFAULT_CATALOGUES)),
    ):
        value_type = Setting.INT if isinstance(default, int) else Setting.STRING
        ProcessingConfig.addSetting(Setting(group, key, label, default, valuetype=value_type))
        ProcessingConfig.settings[key].read()


def unregister() -> None:
    """Remove the settings from Processing's options."""
    for key in THREADS_KEY, MEMORY_KEY, CATALOGUES_KEY:
        if key in ProcessingConfig.settings:
            ProcessingConfig.removeSetting(key)


def threads() -> int:
    """Return the number of threads to use, where 0 means automatic."""
    return max(_read_integer(THREADS_KEY), 0)


def memory_mb() -> int:
    """Return the memory budget for tiles, in MB."""
    return max(_read_integer(MEMORY_KEY) or DEFAULT_MEMORY_MB, _MIN_MEMORY_MB)


def catalogues() -> list[str]:
    """Return the URLs of the STAC catalogues, in order of preference."""
    return re.findall(r"[^\s,;]+", ProcessingConfig.getSetting(CATALOGUES_KEY) or "") or list(DEFAULT_CATALOGUES)


def _read_integer(key: str) -> int:
    """Return a setting as an integer, or 0 if it is missing or invalid."""
    try:
        return int(ProcessingConfig.getSetting(key))
    except (TypeError, ValueError):
        return 0
