"""Defines and reads the parameters that `series` and `monitor` share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from qgis.core import QgsCoordinateReferenceSystem

from ...core.base.messages import tr
from ...core.metadata.bands import Imagery
from ...core.metadata.dates import parse_user_date
from ...core.series.period import SENSITIVITY_LIMITS, SeriesSettings
from ...rasters.reading.source import Source, absolute_path
from ...rasters.selection import PixelSelection
from ...tasks.series import SeriesInputs
from . import parameters
from .footprint import Footprint
from .inputs import AlgorithmInputs

TABLE_FILTER = "CSV (*.csv)"
_VEGETATION_LOSS_ONLY = 1  # The index of that option of CHANGE


def define_images() -> list[Any]:
    """Define IMAGES and FOLDER."""
    images_help = tr("Rasters or products, in any order. Tiles are mosaicked, and cloud masks applied.")
    folder_help = tr("All rasters and products in this folder and its subfolders are used.")
    return [
        parameters.image_list("IMAGES", tr("Input images"), images_help),
        parameters.folder("FOLDER", tr("Folder of input images"), folder_help, optional=True),
    ]


def define_sensitivity() -> list[Any]:
    """Define CHANGE and SENSITIVITY."""
    change_options = tr("All change"), tr("Vegetation loss only")
    change_help = tr("Vegetation loss includes clearing, fire and construction.")
    sensitivity_help = tr(
        "Higher values detect subtler change, and give more false alarms. At 100, the threshold is halved."
    )
    return [
        parameters.enum("CHANGE", tr("Change to detect"), change_help, change_options),
        parameters.number(
            "SENSITIVITY",
            tr("Sensitivity (0 to 100)"),
            sensitivity_help,
            SeriesSettings.sensitivity,
            SENSITIVITY_LIMITS,
        ),
    ]


def define_advanced(with_scheduler: bool) -> list[Any]:
    """Define the parameters that select and interpret the pixels, and perhaps the scheduler."""
    scene_wide_help = tr(
        "Removes what shifts a whole scene alike, such as haze, a different sensor or a dry year. Uncheck if the "
        "images cover only the changed area."
    )
    bands_help = tr(
        "Band numbers in each acquisition's file, such as 3,4,5. If empty, blue to short-wave infrared are used."
    )
    table_help = tr(
        "A CSV file with the columns path, band, date and role, for files whose names do not say what they are. "
        "Start from the table that time-series change detection writes (OUTPUT_TABLE)."
    )
    return parameters.advanced(
        parameters.boolean("SCENE_WIDE", tr("Correct scene-wide anomalies"), scene_wide_help, True),
        parameters.imagery(),
        parameters.string("BANDS", tr("Bands to compare"), bands_help),
        parameters.mask(),
        *parameters.area_and_extent(),
        parameters.quality(),
        parameters.nodata(),
        parameters.guess(),
        parameters.scaling("SCALING", tr("Scale and offset of all images")),
        *([parameters.scheduler()] if with_scheduler else []),
        parameters.layer_roles(),
        parameters.file("TABLE", tr("Table of images"), table_help, TABLE_FILTER),
    )


def read_series(inputs: AlgorithmInputs, read_known_crs: Callable[[], str | None] = lambda: None) -> SeriesInputs:
    """Read the images and settings. The panel that plots a pixel uses this too, to fit the same model.

    The area and the extent are put in the CRS of the images, unless `read_known_crs` gives one.
    """
    template = Source(
        "", bands=inputs.integers("BANDS"), nodata=inputs.number("NODATA"), scaling=inputs.scaling("SCALING")
    )
    images = inputs.raster_list("IMAGES")
    if inputs.raw_value("FOLDER"):
        images.append(Source.from_uri(inputs.parameter_as("File", "FOLDER")))
    table = absolute_path(inputs.parameter_as("File", "TABLE")) if inputs.raw_value("TABLE") else ""
    settings = SeriesSettings(
        parse_user_date(inputs.text("FROM"), "FROM"),
        parse_user_date(inputs.text("TO"), "TO", is_end=True),
        inputs.parameter_as("Enum", "CHANGE") == _VEGETATION_LOSS_ONLY,
        inputs.parameter_as("Double", "SENSITIVITY"),
        inputs.parameter_as("Boolean", "SCENE_WIDE"),
    )
    imagery = Imagery(inputs.parameter_as("Enum", "IMAGERY"))
    series = SeriesInputs(images, settings, imagery=imagery, table=table, template=template)

    def find_footprint(selection: PixelSelection) -> Footprint:
        crs = read_known_crs()
        if crs is None:
            crs = replace(series, selection=selection).read_grid().crs
        return Footprint(QgsCoordinateReferenceSystem(crs), None)

    return replace(series, selection=inputs.selection_from_footprint(find_footprint))
