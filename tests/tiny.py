"""The smallest inputs on which each algorithm has something to find."""

import atexit
from contextlib import ExitStack
from functools import lru_cache

import numpy as np
import places
from dated import small_series
from dated_files import saved_by_date
from files import box, fresh, named, point, vector, write
from scenes import NAMES, covered, disc
from stac_stand_in import serve

_SIDE = 40
_FIRE = disc(0.15, _SIDE, (0.3, 0.3))
_MAP = write(_FIRE)
_IMAGES = {
    "BEFORE": named(covered(1, side=_SIDE), NAMES, "before.tif"),
    "AFTER": named(covered(2, (_FIRE, "burn"), side=_SIDE), NAMES, "after.tif"),
}
_SERIES = saved_by_date(*(part[::2] for part in small_series()))
_VALUES = {
    **_IMAGES,
    "INPUT": _MAP,
    "CHANGE": _MAP,
    "REFERENCE": _MAP,
    "MASK": write(np.zeros_like(_FIRE)),
    "AREA": vector((box(0, 0, _SIDE, _SIDE), "")),
    "ZONES": vector((box(0, 0, _SIDE, _SIDE), "")),
    "FEATURES": vector((point(12, 12), "well")),
    "EXTENT": places.EXTENT,
    "START": places.START,
    "FROM": places.START,
}
_OWN_VALUES = {
    "accuracy": {"REFERENCE": _MAP},
    "burn": {"DATE_GROUPS": write(np.indices(_FIRE.shape)[1] > 30)},
    "compare": {"DETECTORS": [6]},
    "monitor": {"FOLDER": _SERIES, "FROM": "2019"},
    "product": {"INPUT": _IMAGES["BEFORE"]},
    "refine": {"EXAMPLES": vector((point(12, 12), "changed"), (point(32, 32), "unchanged"))},
    "sample": {"WIDTH": 16, "HEIGHT": 16},
    "samplepoints": {"SIZE": 40},
    "series": {"FOLDER": _SERIES},
}


@lru_cache
def _catalogue_url():
    """Start a catalogue of one fire, which runs until the tests end."""
    stack = ExitStack()
    atexit.register(stack.close)
    return stack.enter_context(serve([places.scene(-4), places.scene(4, "burn")], is_planetary=True)).url


def is_required(parameter):
    return not parameter.flags() & type(parameter).Flag.FlagOptional and parameter.defaultValue() is None


def inputs_of(algorithm):
    """Those that it cannot run without, and those that keep it small."""
    names = [one.name() for one in algorithm.parameterDefinitions() if is_required(one) and not one.isDestination()]
    values = {**{name: _VALUES.get(name) or fresh(name) for name in names}, **_OWN_VALUES.get(algorithm.name(), {})}
    if algorithm.parameterDefinition("CATALOGUE"):
        values |= {"EXTENT": places.EXTENT, "CATALOGUE": _catalogue_url()}
    return {name: value if isinstance(value, (int, list)) else str(value) for name, value in values.items()}
