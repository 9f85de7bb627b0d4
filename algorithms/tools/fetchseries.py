"""Defines `changemap:fetchseries`: the download of all usable dates of a place."""

from __future__ import annotations

import datetime
from typing import Any

from qgis.core import QgsProcessingOutputNumber

from ...core.base.messages import tr
from ...core.base.runner import Runner
from ...core.metadata.dates import parse_user_date
from ...tasks.fetching.events import DateRange
from ...tasks.fetching.series_folder import MAX_SERIES_KM, SeriesFetchTask
from ..framework import fetching, parameters
from ..framework.base import AlgorithmJob, AlgorithmResults
from ..framework.inputs import AlgorithmInputs
from ..framework.outputs import AlgorithmOutputs


class FetchSeriesAlgorithm(fetching.FetchingAlgorithm):
    """Keeps a folder of cloud-masked images of a place up to date."""

    identifier = "fetchseries"
    title = tr("Retrieve a time series of a place")
    manual_page = "fetching#a-time-series"
    keywords = tr("download,fetch,stac,sentinel,landsat,time series,stack,monitoring,cloud mask")
    help_paragraphs = (
        tr("Downloads every usable date of a place into a folder, with clouds masked. You need no account."),
        tr(
            "Give the folder to 'Time-series change detection' or to 'Monitor a place for change'. Begin at least a "
            "year, and preferably three, before the period in which to look for change."
        ),
        tr("Run it again with the same place and folder, and it fetches only the dates that are new or missing."),
        fetching.PRIVACY_HELP,
    )

    def define_parameters(self) -> list[Any]:
        source_help = tr("'Automatic' takes Sentinel-2, or Landsat for a series that begins before 2016.")
        folder_help = tr("Each date is written to it as one GeoTIFF. Use one folder for each place.")
        return [
            *fetching.define_place(MAX_SERIES_KM),
            parameters.date("FROM", tr("First day"), tr("No earlier image is fetched.")),
            parameters.date("TO", tr("Last day"), tr("If empty, it is today."), optional=True),
            fetching.define_source(source_help),
            *parameters.advanced(fetching.define_catalogue()),
            parameters.folder_output("FOLDER", tr("Folder of images"), folder_help),
            QgsProcessingOutputNumber("DATES", tr("Number of dates of the period in the folder")),
            QgsProcessingOutputNumber("NEW_DATES", tr("Number of dates that this run fetched")),
        ]

    def create_job(self, inputs: AlgorithmInputs) -> AlgorithmJob:
        last = parse_user_date(inputs.text("TO"), "TO", is_end=True) or datetime.date.today()
        dates = DateRange(fetching.read_first_day(inputs, "FROM"), last)
        place = fetching.read_place(inputs)
        task = SeriesFetchTask(place, dates, fetching.read_source(inputs), self.read_catalogues(inputs))

        def job(runner: Runner, outputs: AlgorithmOutputs) -> AlgorithmResults:
            result = task.run(outputs.paths["FOLDER"], runner)
            outputs.log_result(tr("The folder has {0} date(s) of the period, of which {1} are new.").format(*result))
            return {"DATES": result.dates, "NEW_DATES": result.new_dates}

        return job
