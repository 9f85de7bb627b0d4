"""Defines `changemap:mapevent`: the map of an event from a place and its dates."""

from __future__ import annotations

from typing import Any

from qgis.core import QgsProcessingOutputNumber

from ...core.base.messages import tr
from ...core.base.options import Options
from ...core.base.runner import Runner
from ...core.metadata.dates import parse_user_date
from ...core.methods.auto.automatic import Auto
from ...tasks.fetching.event_map import MAX_EVENT_KM, CompositePaths, EventMapTask
from ...tasks.fetching.events import EVENT_KINDS, Event
from ..detectors.auto import AutoAlgorithm
from ..detectors.burn import BurnAlgorithm
from ..detectors.flood import FloodAlgorithm
from ..detectors.vegetationloss import VegetationLossAlgorithm
from ..framework import display, fetching, parameters
from ..framework.base import AlgorithmJob, AlgorithmResults
from ..framework.detector import SENSITIVITY_PARAMETER
from ..framework.display import LayerRole
from ..framework.inputs import AlgorithmInputs
from ..framework.map_outputs import define_map_outputs
from ..framework.outputs import AlgorithmOutputs

_DETECTORS = BurnAlgorithm, FloodAlgorithm, VegetationLossAlgorithm, AutoAlgorithm  # In the order of `EVENT_KINDS`


class MapEventAlgorithm(fetching.FetchingAlgorithm):
    """Finds, downloads and composites the imagery of an event, and runs the event's detector on it."""

    identifier = "mapevent"
    title = tr("Map an event from a place and a date")
    manual_page = "fetching#an-event"
    keywords = tr("fire,burn,flood,deforestation,forest loss,download,stac,sentinel,landsat,composite,mosaic,start")
    help_paragraphs = (
        tr("Maps a fire, a flood, vegetation loss or any change, and fetches the images itself. Start here."),
        tr(
            "Draw the extent, and give the kind of event and its dates. It finds the Sentinel-2, Landsat or Sentinel-1 "
            "scenes that show the area before and after, and downloads only that part of them. You need no account."
        ),
        tr(
            "For a fire or a clearing that went on for days or months, give its last day too. A flood is mapped from "
            "the first clear image after its first day."
        ),
        fetching.PRIVACY_HELP,
    )

    def define_parameters(self) -> list[Any]:
        events = tr("Fire"), tr("Flood"), tr("Vegetation loss"), tr("Any change")
        event_help = tr("Chooses the detector, and the dates that suit it.")
        start_help = tr("The earlier images are from before this day.")
        end_help = tr("The later images are from after this day, except for a flood. If empty, it is the first day.")
        source_help = tr(
            "'Automatic' takes Sentinel-2. It takes Landsat before July 2015 or where that shows clearly more, and "
            "Sentinel-1 for a flood under cloud."
        )
        sensitivity = SENSITIVITY_PARAMETER
        change, score, report, *results = define_map_outputs("SCORE")
        return [
            parameters.enum("EVENT", tr("Event"), event_help, events),
            *fetching.define_place(MAX_EVENT_KM),
            parameters.date("START", tr("First day of the event"), start_help),
            parameters.date("END", tr("Last day of the event"), end_help, optional=True),
            fetching.define_source(source_help),
            *parameters.advanced(
                parameters.number("SENSITIVITY", sensitivity.label, sensitivity.help, Auto.sensitivity, (0, 100)),
                parameters.min_size(),
                *BurnAlgorithm().define_method_parameters(is_basic=False),
                fetching.define_catalogue(),
            ),
            change,
            report,
            *self._define_composite_outputs(),
            *self._define_event_outputs(),
            score,
            *results,
            QgsProcessingOutputNumber("UNOBSERVED_FRACTION", tr("Unobserved fraction of the area")),
            *(output for detector in _DETECTORS for output in detector.define_class_areas()),
        ]

    @staticmethod
    def _define_composite_outputs() -> list[Any]:
        """Define BEFORE, AFTER and DATE_GROUPS."""
        image_help = tr("The bands that were compared, without cloud, and with some surroundings of the area.")
        dates_help = tr("The date of each pixel in the before and in the after image, as two bands of YYYYMMDD.")
        return [
            parameters.raster_output("BEFORE", tr("Before image"), image_help, optional=True, by_default=True),
            parameters.raster_output("AFTER", tr("After image"), image_help, optional=True, by_default=True),
            parameters.raster_output("DATE_GROUPS", tr("Dates of the pixels"), dates_help, optional=True),
        ]

    @staticmethod
    def _define_event_outputs() -> list[Any]:
        """Define the further outputs of all detectors."""
        definitions = []
        for detector in _DETECTORS:
            for definition in detector().extra_outputs():
                note = tr("It is written only for its own kind of event.")
                definitions.append(parameters.with_help(definition, f"{definition.help()} {note}"))
        return definitions

    def create_job(self, inputs: AlgorithmInputs) -> AlgorithmJob:
        option = inputs.parameter_as("Enum", "EVENT")
        kind = EVENT_KINDS[option]
        detector = _DETECTORS[option]
        start = fetching.read_first_day(inputs, "START")
        # A START that is only a month or a year lasts to its end.
        end = parse_user_date(inputs.text("END") or inputs.text("START"), "END", is_end=True) or start
        task = EventMapTask(
            Event(kind, start, end, fetching.read_source(inputs)),
            fetching.read_place(inputs),
            self.read_catalogues(inputs),
            kind.method(**detector.read_method_parameters(inputs)),
            Options(min_size=inputs.parameter_as("Int", "MIN_SIZE")),
        )
        others = [output.name() for other in _DETECTORS if other is not detector for output in other().extra_outputs()]

        def job(runner: Runner, outputs: AlgorithmOutputs) -> AlgorithmResults:
            outputs.discard(*others)
            composites = CompositePaths(*map(outputs.staged_path, ("BEFORE", "AFTER", "DATE_GROUPS")))
            outputs.provenance = outputs.provenance.with_metadata(DETECTOR=detector.identifier)
            provenance = outputs.provenance.with_score_file(outputs.paths.get("SCORE", ""))
            provenance = provenance.with_images(outputs.paths.get("BEFORE", ""), outputs.paths.get("AFTER", ""))
            result = task.run(detector.staged_paths(outputs), composites, provenance, runner)
            results = detector.publish(result.summary, f"{detector.title}, {start}", runner, outputs)
            for name in "AFTER", "BEFORE":
                outputs.set_display(name, LayerRole.IMAGE, display.false_colour_style(result.roles))
            outputs.set_display("DATE_GROUPS", LayerRole.AUXILIARY)
            return {**results, "UNOBSERVED_FRACTION": result.unobserved_fraction}

        return job
