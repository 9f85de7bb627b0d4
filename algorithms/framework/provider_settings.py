"""The provider's entries under Settings > Options > Processing."""

from __future__ import annotations

from typing import Any

from processing.core.ProcessingConfig import ProcessingConfig, Setting

from ...core.base.messages import tr
from ...core.base.runner import DEFAULT_MEMORY_MB

THREADS_KEY, MEMORY_KEY = "CHANGEMAP_THREADS", "CHANGEMAP_MEMORY_MB"
_MIN_MEMORY_MB = 64


def register(group: str, icon: Any) -> None:
    ProcessingConfig.settingIcons[group] = icon
    for name, text, default in (
        (THREADS_KEY, tr("Threads (0: one for each processor core, up to 8)"), 0),
        (MEMORY_KEY, tr("Memory budget for tiles, in MB"), DEFAULT_MEMORY_MB),
    ):
        ProcessingConfig.addSetting(Setting(group, name, text, default, valuetype=Setting.INT))
        ProcessingConfig.settings[name].read()


def unregister() -> None:
    for name in {THREADS_KEY, MEMORY_KEY} & set(ProcessingConfig.settings):
        ProcessingConfig.removeSetting(name)


def threads() -> int:
    return max(_whole(THREADS_KEY), 0)


def memory_mb() -> int:
    return max(_whole(MEMORY_KEY) or DEFAULT_MEMORY_MB, _MIN_MEMORY_MB)


def _whole(name: str) -> int:
    try:
        return int(ProcessingConfig.getSetting(name))
    except (TypeError, ValueError):
        return 0
