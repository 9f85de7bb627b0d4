"""Defines `changemap:mapsheet`: a map on one page, as a PDF or a PNG and as a print layout."""

from __future__ import annotations

import os
from contextlib import ExitStack, closing
from typing import Any

from ...core.base.messages import ChangeMapError, tr
from ...core.base.runner import Runner
from ...core.base.windows import Window
from ...rasters.scratch_copies import create_scratch_folder
from ...tasks.class_map import ClassMap
from ...tasks.map_sheet import SheetContent
from ...tasks.sheet_background import write_after_image, write_background
from ..framework import parameters
from ..framework.base import ANALYSE_GROUP, Algorithm, AlgorithmJob, AlgorithmResults
from ..framework.feature_overlay import FeatureOverlay
from ..framework.inputs import AlgorithmInputs
from ..framework.main_thread import call_on_main_thread
from ..framework.outputs import AlgorithmOutputs
from ..framework.sheet_layout import MAX_ASPECT, MapSheet
from ..framework.sheet_output import SHEET_EXTENSIONS, SheetFiles, add_to_project, export_sheet, list_in_results_viewer
from ..framework.sheet_zones import find_name_field, write_zones

_MAX_TITLE_CHARACTERS = 200
_FILE_NAMES = SheetFiles("zones.gpkg", "map.tif", "background.tif")


class MapSheetAlgorithm(Algorithm):
    """Prints a map over its image, with its legend, its figures and its warnings."""

    identifier = "mapsheet"
    title = tr("Printable map sheet")
    toolbox_group = ANALYSE_GROUP
    manual_page = "results#map-sheet"
    keywords = tr("print,layout,pdf,png,page,export,delineation,legend,scale bar,cartography,poster")
    help_paragraphs = (
        tr("Makes an A4 page of a map, as a PDF or a PNG, that you can print or send."),
        tr(
            "It shows the map over its image, with a legend, a scale bar, coordinates, the dates and sources of the "
            "images, the hectares, a table of any zones, and the warnings of the run that made the map."
        ),
        tr("To change anything on it, open its layout under Project > Layouts, and export it from there."),
    )

    def define_parameters(self) -> list[Any]:
        background_help = tr(
            "An image, a satellite product or a web map. A layer of the project keeps its style. If empty, it is the "
            "after image from which the map was made."
        )
        zones_help = tr("Polygons such as districts. They are drawn, and those with the most change are listed.")
        name_help = tr("If empty, it is a field called name or the like, or else the first text field.")
        layout_help = tr("Adds the sheet to Project > Layouts, and its layers to an unticked group.")
        file_filter = tr("PDF files (*.pdf);;PNG files (*.png)")
        output_help = tr("A file whose name ends in .pdf or .png.")
        return [
            parameters.class_map(),
            parameters.string("TITLE", tr("Title"), tr("If empty, it is the kind of map, such as 'Flood extent'.")),
            parameters.as_optional(parameters.image("BACKGROUND", tr("Background image"), background_help)),
            parameters.features("ZONES", tr("Zones"), zones_help, [parameters.POLYGON_SOURCE], optional=True),
            parameters.field("NAME_FIELD", tr("Field with the zones' names"), name_help, "ZONES"),
            *parameters.advanced(
                parameters.boolean("ADD_LAYOUT", tr("Add the layout to the project"), layout_help, True)
            ),
            parameters.file_output("OUTPUT", tr("Map sheet"), output_help, file_filter),
        ]

    def create_job(self, inputs: AlgorithmInputs) -> AlgorithmJob:
        return _SheetJob(inputs).run


class _SheetJob:
    """One run. It reads its parameters on creation, and then measures, exports and publishes the sheet."""

    def __init__(self, inputs: AlgorithmInputs) -> None:
        self._inputs = inputs
        self._source = inputs.raster("INPUT")
        self._title = " ".join(inputs.text("TITLE").split())
        if len(self._title) > _MAX_TITLE_CHARACTERS:
            text = tr("The title has {0} characters, and at most {1} fit the page. Shorten it.")
            raise ChangeMapError(text.format(len(self._title), _MAX_TITLE_CHARACTERS), "title-too-long")
        self._styled_layer = inputs.project_raster("BACKGROUND")
        is_web_map = self._styled_layer and self._styled_layer.providerType() != "gdal"
        self._image = None if is_web_map else inputs.optional_raster("BACKGROUND")
        zones = None if inputs.raw_value("ZONES") is None else FeatureOverlay(inputs, "ZONES", are_zones=True)
        self._zones = zones
        self._name_index = find_name_field(zones, inputs.text("NAME_FIELD"), inputs.runner) if zones else None
        self._project = inputs.context.project() if inputs.parameter_as("Boolean", "ADD_LAYOUT") else None
        self._transform_context = inputs.context.transformContext()

    def run(self, runner: Runner, outputs: AlgorithmOutputs) -> AlgorithmResults:
        """Write the sheet, and add it to the project if that is wanted."""
        path = outputs.paths["OUTPUT"]
        if not path.lower().endswith(SHEET_EXTENSIONS):
            text = tr("'{0}' is neither a PDF nor a PNG. End the name in .pdf or .png.")
            raise ChangeMapError(text.format(path), "output-not-pdf-or-png")
        with runner.exit_stack() as stack:
            sheet, files = self._write_layers(runner, outputs, stack)
            runner.step(tr("Drawing the sheet"), 1)
            is_pdf = path.lower().endswith(".pdf")
            staged_path = outputs.staged_path("OUTPUT")
            layer = self._styled_layer
            call_on_main_thread(export_sheet, sheet, files, layer, staged_path, is_pdf, self._transform_context)
            runner.check_cancelled()
            call_on_main_thread(list_in_results_viewer, path)
            if self._project:
                name = call_on_main_thread(add_to_project, sheet, files, layer, self._project)
                runner.note(tr("To edit the sheet, open '{0}' under Project > Layouts.").format(name))
        runner.note(f"{sheet.content.headline()}. {sheet.content.describe_coverage()}")
        return {}

    def _write_layers(self, runner: Runner, outputs: AlgorithmOutputs, stack: ExitStack) -> tuple[MapSheet, SheetFiles]:
        """Measure the map and the zones, and write them and the background to scratch files that `stack` deletes."""
        folder = create_scratch_folder(stack)
        files = SheetFiles(*(os.path.join(folder, name) for name in _FILE_NAMES))
        class_map = stack.enter_context(closing(ClassMap.open(self._source, runner, by_month=True)))
        class_map.require_crs()
        class_map.check_change_classes(runner)
        content = SheetContent.from_map(class_map, files.classes, runner)
        rows = None
        if self._zones:
            rows = outputs.relay.call(write_zones, self._zones, self._name_index, class_map, files.zones, self._inputs)
        if not rows:
            files = files._replace(zones="")
        window = content.widen_focus(MAX_ASPECT).union(content.widen_focus(1 / MAX_ASPECT))  # For any shape of frame
        if not self._write_background(class_map, window, files.background, runner, outputs):
            files = files._replace(background="")
        return MapSheet(self._title or content.default_title, content, rows), files

    def _write_background(
        self, class_map: ClassMap, window: Window, path: str, runner: Runner, outputs: AlgorithmOutputs
    ) -> bool:
        """Write the background image, and return whether there is such a file. A layer of the project needs none."""
        if self._styled_layer:
            return False
        if self._image:
            write_background(self._image, class_map, window, path, runner)
            return True
        return write_after_image(class_map, window, path, outputs.transaction, runner)
