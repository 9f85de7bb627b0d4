"""The wrapper that every detector shares."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields
from enum import Enum
from typing import Any, ClassVar, NamedTuple

from qgis.core import QgsProcessingOutputNumber

from ...core.base.bands import Role
from ...core.base.messages import tr
from ...core.base.runner import Runner
from ...core.methods.method import Method
from ...core.results import Summary, in_hectares
from ...reports.detection import class_lines, headline
from ...tasks.detection import Detection
from ...tasks.legends import change_legend, legend_of
from ...tasks.mapfiles import Targets
from . import parameters, styles, widgets
from .base import Algorithm, Job, Results
from .inputs import Inputs
from .loading import Level
from .outputs import Outputs


class Setting(NamedTuple):
    """How a method's field appears in the dialog. Its name in capitals is the parameter's name."""

    label: str
    text: str
    options: tuple[str, ...] = ()
    prominent: bool = False
    added_later: bool = False


def about(does: str, suits: str, misses: str, follows: str) -> tuple[str, ...]:
    """A detector's help panel."""
    return does, tr("Suits: {0}").format(suits), tr("Weak at: {0}").format(misses), tr("Follows: {0}").format(follows)


def map_outputs(score: str, further: Sequence[Any] = ()) -> list[Any]:
    """What every algorithm that maps a pair gives. `score` is the name of that output."""
    return [
        change_output(),
        widgets.raster_output(score, tr("Change score"), tr("Higher where change is likelier."), optional=True),
        *further,
        widgets.report_output(tr("One HTML file with pictures, the changed area and all settings."), by_default=False),
        *map_results(),
    ]


def change_output() -> Any:
    return widgets.raster_output("OUTPUT", tr("Change map"), tr("A GeoTIFF: 0 unchanged, 1 changed, 255 no data."))


def map_results() -> list[Any]:
    return [
        QgsProcessingOutputNumber("CHANGED_PIXELS", tr("Changed pixels")),
        QgsProcessingOutputNumber("CHANGED_FRACTION", tr("Changed share of the compared pixels")),
        QgsProcessingOutputNumber("CHANGED_AREA", tr("Changed area in square metres")),
    ]


def present_map(summary: Summary, title: str, score: str, runner: Runner, outputs: Outputs) -> Results:
    """Log, name and style the `map_outputs`, and give their numbers."""
    for line in class_lines(summary):
        runner.note(line)
    outputs.conclude(headline(summary, outputs.provenance))
    outputs.add_to_names(title)
    outputs.show("OUTPUT", Level.MAP, styles.classes(change_legend()))
    outputs.show(score, Level.EXTRA, styles.score)
    return {
        "CHANGED_PIXELS": summary.changed_pixels,
        "CHANGED_FRACTION": summary.changed_fraction,
        "CHANGED_AREA": summary.changed_area,
    }


class Detector(Algorithm):
    """A subclass names its `method` and describes that method's `settings`, whose defaults and limits it inherits."""

    method: ClassVar[type[Method]]
    settings: ClassVar[dict[str, Setting]]
    roles: ClassVar[tuple[Role, ...]] = ()  # Of the bands that it can use. Each gets a parameter of that name.
    # For a method with finer classes or a measure: the names of their outputs, and of each class's area by its number
    classes_output, measure_output = "CLASSES", ""
    class_results: ClassVar[dict[int, str]] = {}

    def define(self) -> list[Any]:
        own = [(setting, self._widget(name, setting)) for name, setting in self.settings.items()]
        own = [(setting, widgets.added_later(widget) if setting.added_later else widget) for setting, widget in own]
        return [
            *parameters.images(),
            *self.band_parameters(),
            parameters.mask(),
            *(widget for setting, widget in own if setting.prominent),
            *widgets.advanced(
                parameters.min_size(),
                *(widget for setting, widget in own if not setting.prominent),
                parameters.normalize(),
                parameters.coregister(self.method().requirements().coregister),
                *parameters.limits(),
                parameters.scheduler(),
            ),
            *map_outputs("SCORE", self.further_outputs()),
            *(
                QgsProcessingOutputNumber(name, tr("{0}, in hectares").format(legend_of(self.method)[number].name))
                for number, name in self.class_results.items()
            ),
        ]

    def band_parameters(self) -> list[Any]:
        text = tr("Leave unset for a product, or where the bands have names.")
        own = (widgets.band(role.name, tr("Band of {0}").format(role.label), text, "BEFORE") for role in self.roles)
        return [*widgets.advanced(*own), parameters.imagery(), *parameters.bands()]

    def further_outputs(self) -> list[Any]:
        return []

    def _widget(self, name: str, setting: Setting) -> Any:
        spec = next(spec for spec in fields(self.method) if spec.name == name)
        if isinstance(spec.default, bool):
            return widgets.switch(name.upper(), setting.label, setting.text, spec.default)
        if isinstance(spec.default, Enum):
            return widgets.choice(name.upper(), setting.label, setting.text, setting.options, spec.default.value)
        return widgets.number(
            name.upper(), setting.label, setting.text, getattr(self.method, name), spec.metadata["limits"]
        )

    def plan(self, inputs: Inputs) -> Job:
        kinds = {bool: "Boolean", int: "Int", float: "Double"}
        values = {
            name: inputs.get(kinds.get(type(getattr(self.method, name)), "Enum"), name.upper())
            for name in self.settings
        }
        detection = Detection(
            inputs.pair(), self.method(**values), inputs.options(), inputs.get("String", "SCHEDULER").strip()
        )

        names = "OUTPUT", "SCORE", self.classes_output, self.measure_output, "REPORT"

        def job(runner: Runner, outputs: Outputs) -> Results:
            targets = Targets(*map(outputs.path, names))
            summary = detection.run(targets, outputs.provenance.with_score(outputs.paths.get("SCORE", "")), runner)
            results = present_map(summary, self.title, "SCORE", runner, outputs)
            outputs.show(self.classes_output, Level.CLASSES, styles.classes(legend_of(self.method)))
            outputs.show(self.measure_output, Level.EXTRA, styles.score)
            for number, name in self.class_results.items():
                results[name] = in_hectares(summary.areas_by_class.get(number))
            return results

        return job
