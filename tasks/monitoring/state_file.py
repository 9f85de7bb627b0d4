"""Reads and writes the state of a monitored place: a zip archive of one JSON document and of arrays in numpy's format.

It is users' data. The names of its members and keys are its format, and the fields of `PixelStates` give some of them.
So a change to any needs a new `FORMAT_VERSION`, with a migration.
"""

from __future__ import annotations

import datetime
import io
import json
import threading
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import astuple
from pathlib import Path
from typing import Any, get_type_hints

import numpy as np

from ...core import VERSION
from ...core.base.files import unwritable_error
from ...core.base.messages import ChangeMapError, tr
from ...core.base.types import Array
from ...core.base.windows import Window
from ...core.metadata.bands import Band, Imagery, Quantity, Role
from ...core.metadata.conventions import SeriesConventions
from ...core.metadata.nodata import FillRule
from ...core.metadata.origin import Origin
from ...core.metadata.scaling import Scaling
from ...core.metadata.viewing_geometry import ViewingGeometry
from ...core.series.alerts import TileAlerts, TileState, unobserved_alerts
from ...core.series.anomalies import Episode, SceneTracker
from ...core.series.breaks import BreakCriteria
from ...core.series.coregistration import ReferenceImage
from ...core.series.detector import BreakDetector, PixelStates
from ...core.series.directions import SpectralDirections
from ...core.series.observations import Shift
from ...core.series.orbits import Orbits
from ...core.series.period import SeriesPeriods, SeriesSettings
from ...core.series.scene_model import SceneModel
from ...core.series.series_fit import SeriesContext
from ...rasters.products.stac_item import JsonObject
from ...rasters.reading.grid import Grid
from ...rasters.reading.source import Source
from ...rasters.selection import PixelSelection
from ..series import SeriesInputs
from .state import MonitorState

FORMAT_VERSION = 1
_DOCUMENT = "state.json"
# These parts of `PixelStates` are stored only for the few pixels that use them: where another array is not zero.
_SPARSE_PARTS = {"former_model": "recovery.until", "runs": "runs.remaining"}
_PARTS = get_type_hints(PixelStates)

Arrays = dict[str, Array]


class StateWriter:
    """Writes a new state file. It is complete after `finish`."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with self._reporting_errors():
            self._archive = zipfile.ZipFile(path, "x")

    def write_tile(self, window: Window, tile: TileState) -> None:
        """Write the pixels of one tile."""
        arrays = {"is_monitored": tile.is_monitored, **_pack_states(tile.states)}
        self._write_arrays(_name_tile(window), arrays)
        self._write_arrays(f"{_name_tile(window)}/alerts", tile.alerts._asdict())

    def finish(self, state: MonitorState) -> None:
        """Write the scene-wide part, and close the file."""
        document, arrays = _describe_state(state)
        self._write_arrays("scene", arrays)
        self._write_arrays("sample", _pack_states(state.context.tracker.states))
        with self._reporting_errors():
            self._archive.writestr(_DOCUMENT, json.dumps(document))
            self._archive.close()

    def close(self) -> None:
        """Give the file up. An unfinished one cannot be closed on a full disk, which is then the error to report."""
        file = self._archive.fp
        self._archive.fp = None
        if file:
            with suppress(OSError):
                file.close()

    def _write_arrays(self, folder: str, arrays: Mapping[str, Array]) -> None:
        with self._reporting_errors():
            for name, array in arrays.items():
                content = io.BytesIO()
                np.save(content, array, allow_pickle=False)
                self._archive.writestr(f"{folder}/{name}.npy", content.getbuffer())

    @contextmanager
    def _reporting_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise unwritable_error(str(self._path.parent), error) from None


class StateReader:
    """An open state file, whose tiles any thread may read."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._lock = threading.Lock()
        with self._reporting_damage():
            self._archive = zipfile.ZipFile(path)
        self._folders: dict[str, list[str]] = defaultdict(list)
        for member in self._archive.namelist():
            self._folders[member.rpartition("/")[0]].append(member)

    def read_state(self) -> MonitorState:
        """Read the scene-wide part."""
        with self._reporting_damage():
            document = json.loads(self._archive.read(_DOCUMENT))
            if document["format"] > FORMAT_VERSION:
                text = tr("The state in '{0}' was written by a newer ChangeMap. Update the plugin.")
                raise ChangeMapError(text.format(self._path.parent), "newer-format")
            return _parse_state(document, self._read_arrays("scene"), _unpack_states(self._read_arrays("sample")))

    def read_tile(self, window: Window) -> TileState | None:
        """Read the pixels of one tile, if any is monitored."""
        with self._reporting_damage():
            arrays = self._read_arrays(_name_tile(window))
            return (
                TileState(arrays["is_monitored"], _unpack_states(arrays), self.read_alerts(window)) if arrays else None
            )

    def read_alerts(self, window: Window) -> TileAlerts:
        """Read only the alerts of one tile."""
        with self._reporting_damage():
            arrays = self._read_arrays(f"{_name_tile(window)}/alerts")
            return TileAlerts(**arrays) if arrays else unobserved_alerts(window.size)

    def close(self) -> None:
        """Close the file."""
        self._archive.close()

    def _read_arrays(self, folder: str) -> Arrays:
        arrays = {}
        for member in self._folders.get(folder, ()):
            with self._lock:  # A ZipFile does not guard its count of open members.
                content = self._archive.read(member)
            arrays[Path(member).stem] = np.load(io.BytesIO(content), allow_pickle=False)
        return arrays

    @contextmanager
    def _reporting_damage(self) -> Iterator[None]:
        try:
            yield
        except (zipfile.BadZipFile, zlib.error, EOFError, LookupError, NotImplementedError, TypeError, ValueError):
            text = tr("'{0}' is damaged. Restore it from a backup, or choose a new folder as STATE to begin again.")
            raise ChangeMapError(text.format(self._path), "state-damaged") from None


def _name_tile(window: Window) -> str:
    return f"tiles/{window.top}_{window.left}"


def _pack_states(states: PixelStates) -> Arrays:
    """Return the arrays of some pixels' states, under names such as "model.variance"."""
    arrays = {
        f"{part}.{name}": array for part, fields in states._asdict().items() for name, array in fields._asdict().items()
    }
    for part, key in _SPARSE_PARTS.items():
        is_used = arrays[f"{part}.is_used"] = arrays[key] > 0
        for name in _PARTS[part]._fields:
            arrays[f"{part}.{name}"] = np.compress(is_used, arrays[f"{part}.{name}"], axis=-1)
    return arrays


def _unpack_states(arrays: Arrays) -> PixelStates:
    def unpack(part: str, name: str) -> Array:
        stored = arrays[f"{part}.{name}"]
        if part not in _SPARSE_PARTS:
            return stored
        is_used = arrays[f"{part}.is_used"]
        whole = np.zeros((*stored.shape[:-1], len(is_used)), stored.dtype)
        whole[..., is_used] = stored
        return whole

    return PixelStates(*(kind(*(unpack(part, name) for name in kind._fields)) for part, kind in _PARTS.items()))


def _describe_state(state: MonitorState) -> tuple[JsonObject, Arrays]:
    """Return the JSON document and the scene's arrays. `_parse_state` undoes this."""
    context = state.context
    scene = context.detector.scene
    criteria = context.detector.criteria
    episode = context.tracker.episode
    orbits = context.orbits
    document = {
        "format": FORMAT_VERSION,
        "written_by": VERSION,
        "settings": _describe_inputs(state.inputs),
        "grid": {"shape": state.image_grid.shape, "transform": state.image_grid.transform, "crs": state.image_grid.crs},
        "window": list(map(int, state.window)),
        "region": list(map(int, state.region)),
        "tile_side": state.tile_side,
        "conventions": _describe_conventions(state.conventions),
        "mask_encodings": state.mask_encodings,
        "has_masks": state.has_masks,
        "example_names": state.baseline_names,
        "coarsest_pixel": state.coarsest_pixel,
        "typical_spread": scene.typical_spread,
        "threshold": criteria.threshold,
        "run_lengths": [criteria.run_length, criteria.cloudlike_run_length],
        "latest_shift": [context.reference.latest_shift.down, context.reference.latest_shift.right],
        "orbits": orbits and {"geometries": orbits.geometries, "max_distance": orbits.max_distance},
        "episode": episode and {**episode._asdict(), "mean_residual": episode.mean_residual.tolist(), "seen": None},
        "event_days": context.tracker.event_days,
        "first_days": context.tracker.first_days,
    }
    arrays = {
        "days": np.array(state.days, np.int32),
        "coefficients": scene.coefficients,
        "whitening": scene.whitening,
        "ridge_penalties": scene.ridge_penalties,
        "directions": np.array(criteria.directions),
        "cells": np.array(context.cells),
        "sample_pixels": context.sample_pixels,
        "reference_windows": np.array(context.reference.windows, int),
        "reference": context.reference.values,
        "orbit_patterns": np.array(orbits.patterns if orbits else []),
        "episode_seen": episode.seen if episode else np.zeros(0, bool),
        "file_checksums": np.array(sorted(state.file_checksums), np.uint32),
    }
    return document, arrays


def _parse_state(document: JsonObject, arrays: Arrays, sample: PixelStates) -> MonitorState:
    inputs = _parse_inputs(document["settings"])
    detector = BreakDetector(
        SceneModel(arrays["coefficients"], arrays["whitening"], arrays["ridge_penalties"], document["typical_spread"]),
        BreakCriteria(document["threshold"], SpectralDirections(*arrays["directions"]), *document["run_lengths"]),
        SeriesPeriods.open_ended(datetime.date.fromisoformat(document["settings"]["start"])),
        inputs.settings.loss_only,
    )
    episode = document["episode"] and Episode(**document["episode"])
    tracker = SceneTracker(
        sample,
        episode
        and episode._replace(mean_residual=np.array(episode.mean_residual, np.float32), seen=arrays["episode_seen"]),
        tuple(document["event_days"]),
        document["first_days"],
    )
    orbits = document["orbits"]
    context = SeriesContext(
        detector,
        inputs.settings.scene_wide,
        [Window(*cell) for cell in arrays["cells"].tolist()],
        arrays["sample_pixels"],
        ReferenceImage(
            [Window(*window) for window in arrays["reference_windows"].tolist()],
            arrays["reference"],
            Shift(*document["latest_shift"]),
        ),
        orbits
        and Orbits(
            [ViewingGeometry(*each) for each in orbits["geometries"]],
            list(arrays["orbit_patterns"]),
            orbits["max_distance"],
        ),
        tracker,
    )
    grid = document["grid"]
    return MonitorState(
        inputs,
        Grid(tuple(grid["shape"]), tuple(grid["transform"]), grid["crs"]),
        Window(*document["window"]),
        Window(*document["region"]),
        document["tile_side"],
        context,
        _parse_conventions(document["conventions"]),
        document["mask_encodings"],
        document["has_masks"],
        document["coarsest_pixel"],
        document["example_names"],
        arrays["days"].tolist(),
        set(arrays["file_checksums"].tolist()),
    )


def _describe_inputs(inputs: SeriesInputs) -> JsonObject:
    selection = inputs.selection
    return {
        "start": str(inputs.settings.start),
        "loss_only": inputs.settings.loss_only,
        "sensitivity": inputs.settings.sensitivity,
        "scene_wide": inputs.settings.scene_wide,
        "imagery": inputs.imagery.name,
        "bands": inputs.template.bands,
        "nodata": inputs.template.nodata,
        "scaling": inputs.template.scaling and astuple(inputs.template.scaling),
        "masks": [mask.path for mask in selection.masks],
        "area": selection.area and [polygon.hex() for polygon in selection.area],
        "extent": selection.extent,
        "quality": selection.use_quality_layers,
        "guess": selection.guess,
        "layer_roles": selection.layer_roles,
    }


def _parse_inputs(settings: JsonObject) -> SeriesInputs:
    start = datetime.date.fromisoformat(settings["start"])
    selection = PixelSelection(
        [Source(name) for name in settings["masks"]],
        settings["area"] and [bytes.fromhex(polygon) for polygon in settings["area"]],
        settings["extent"] and tuple(settings["extent"]),
        settings["quality"],
        settings["guess"],
        settings["layer_roles"],
    )
    scaling = settings["scaling"] and Scaling(*settings["scaling"])
    return SeriesInputs(
        [],
        SeriesSettings(start, None, settings["loss_only"], settings["sensitivity"], settings["scene_wide"]),
        selection,
        Imagery[settings["imagery"]],
        template=Source("", bands=tuple(settings["bands"]), nodata=settings["nodata"], scaling=scaling),
    )


def _describe_conventions(conventions: SeriesConventions) -> JsonObject:
    def describe_rule(rule: FillRule) -> list[Any]:
        return [float(rule.value), rule.bands.tolist(), bool(rule.in_any_band), bool(rule.needs_solid_area)]

    return {
        "bands": [
            [band.number, band.name, band.role and band.role.name, band.role_origin.name, band.wavelength]
            for band in conventions.bands
        ],
        "quantity": conventions.quantity.name,
        "calibrated": conventions.calibrated,
        "scalings": {sensor: list(map(astuple, scalings)) for sensor, scalings in conventions.scalings.items()},
        "dark_reflectance": [[role and role.name, value] for role, value in conventions.dark_reflectance],
        "fill": {group: list(map(describe_rule, rules)) for group, rules in conventions.fill.items()},
    }


def _parse_conventions(document: JsonObject) -> SeriesConventions:
    return SeriesConventions(
        tuple(
            Band(number, name, role and Role[role], wavelength=wavelength, role_origin=Origin[origin])
            for number, name, role, origin, wavelength in document["bands"]
        ),
        Quantity[document["quantity"]],
        document["calibrated"],
        {sensor: tuple(Scaling(*each) for each in scalings) for sensor, scalings in document["scalings"].items()},
        tuple((role and Role[role], value) for role, value in document["dark_reflectance"]),
        {
            group: tuple(FillRule(value, np.array(bands), *flags) for value, bands, *flags in rules)
            for group, rules in document["fill"].items()
        },
    )
