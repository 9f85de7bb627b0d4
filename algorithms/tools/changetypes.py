"""changemap:changetypes"""

from __future__ import annotations

from typing import Any

from qgis.core import QgsProcessingOutputNumber

from ...core.analysis.kinds import MAX_KINDS
from ...core.base.messages import tr
from ...core.base.runner import Runner
from ...core.results import in_hectares
from ...reports.page import hectares
from ...tasks.kinds import Sorting
from ..framework import parameters, styles, widgets
from ..framework.base import ANALYSE, Algorithm, Job, Results
from ..framework.inputs import Inputs
from ..framework.loading import Level
from ..framework.outputs import Outputs


class ChangeTypesAlgorithm(Algorithm):
    identifier = "changetypes"
    title = tr("Sort change into kinds")
    toolbox_group = ANALYSE
    keywords = tr("types,classes,direction,change vector,cluster")
    paragraphs = (
        tr(
            "Groups the changed pixels by how their bands moved, so that clearing and regrowth, or flooding and "
            "drying, come apart."
        ),
        tr(
            "The table gives each kind's area and its mean change in every band (after minus before, with brightness "
            "matched; for SAR the natural logarithm of their ratio). Naming the kinds is up to you."
        ),
    )

    def define(self) -> list[Any]:
        count = tr("0 lets the data choose from one to six kinds.")
        return [
            *parameters.images(),
            parameters.change_map("CHANGE"),
            parameters.imagery(),
            widgets.number("KINDS", tr("Number of kinds (0: automatic)"), count, 0, (0, MAX_KINDS)),
            *parameters.bands(),
            *widgets.advanced(parameters.normalize(), parameters.coregister(False), parameters.mask()),
            *parameters.limits(),
            widgets.raster_output(
                "OUTPUT", tr("Kinds of change"), tr("0 unchanged, the kinds from 1 by size, 255 no data.")
            ),
            widgets.features_output(
                "TABLE", tr("Table of kinds"), tr("A row for each kind."), widgets.TABLE, optional=True
            ),
            QgsProcessingOutputNumber("KINDS_FOUND", tr("Number of kinds found")),
        ]

    def plan(self, inputs: Inputs) -> Job:
        sorting = Sorting(inputs.pair(), inputs.raster("CHANGE"), inputs.options(), inputs.get("Int", "KINDS"))

        def job(runner: Runner, outputs: Outputs) -> Results:
            bands, kinds, legend = sorting.run(outputs.path("OUTPUT"), outputs.provenance, runner)
            outputs.show("OUTPUT", Level.CLASSES, styles.classes(legend))
            for kind in kinds:
                size = tr("{0:,} pixels").format(kind.pixels) if kind.area is None else hectares(kind.area)
                outputs.conclude(tr("Kind {0} ({1})").format(kind.name, size))
            # A band that is compared with several others gets a column for each.
            names = [f"band_{band}" + "_" * bands[:index].count(band) for index, band in enumerate(bands)]
            columns = {"kind": int, "name": str, "pixels": int, "area_ha": float, **dict.fromkeys(names, float)}
            rows = ((kind.number, kind.name, kind.pixels, in_hectares(kind.area), *kind.mean_change) for kind in kinds)
            outputs.write_features("TABLE", columns, rows)
            return {"KINDS_FOUND": len(kinds)}

        return job
