"""Defines `changemap:zonalsummary`: the hectares of each class in each zone."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from typing import Any

from qgis.core import QgsProcessingOutputNumber, QgsWkbTypes

from ...core.base.messages import tr
from ...core.base.runner import Runner
from ...core.legends import unobserved_entry
from ...tasks.class_map import ClassMap
from ..framework import feature_styles, parameters
from ..framework.base import ANALYSE_GROUP, Algorithm, AlgorithmJob, AlgorithmResults
from ..framework.feature_overlay import FeatureOverlay, MeasuredBatch
from ..framework.inputs import AlgorithmInputs
from ..framework.outputs import AlgorithmOutputs

_HECTARE_DECIMALS = 6  # A hundredth of a square metre


class ZonalSummaryAlgorithm(Algorithm):
    """Copies zones, with a field for the true area of each of a map's classes."""

    identifier = "zonalsummary"
    title = tr("Hectares by zone")
    toolbox_group = ANALYSE_GROUP
    manual_page = "results#hectares-by-zone"
    keywords = tr("zonal statistics,histogram,district,stand,parcel,municipality,area,table,spreadsheet,excel,summary")
    help_paragraphs = (
        tr("Gives the hectares of each class of a map in each zone, such as a district or a forest stand."),
        tr(
            "Each zone keeps its fields, and gets one for each class, such as changed_ha, high_ha or y2023_ha. What "
            "was under cloud or lies off the map is in unobserved_ha, so the new fields add up to the zone's area. "
            "Areas are ellipsoidal, so they are correct in any CRS."
        ),
        tr("For a spreadsheet, save the output to a file whose name ends in .xlsx, .ods or .csv."),
    )

    def define_parameters(self) -> list[Any]:
        zones_help = tr("Polygons in any CRS. They may overlap, and invalid ones are repaired.")
        output_help = tr("The zones with their hectares, as a layer or a spreadsheet.")
        return [
            parameters.class_map(),
            parameters.features("ZONES", tr("Zones"), zones_help, [parameters.POLYGON_SOURCE]),
            parameters.features_output("OUTPUT", tr("Hectares by zone"), output_help, parameters.POLYGON_SOURCE),
            QgsProcessingOutputNumber("CHANGED_ZONES", tr("Number of zones with any change")),
            QgsProcessingOutputNumber("UNOBSERVED_ZONES", tr("Number of zones of which most was not observed")),
        ]

    def create_job(self, inputs: AlgorithmInputs) -> AlgorithmJob:
        source = inputs.raster("INPUT")
        zones = FeatureOverlay(inputs, "ZONES", are_zones=True)

        def job(runner: Runner, outputs: AlgorithmOutputs) -> AlgorithmResults:
            counts: Counter[str] = Counter()

            def list_rows(class_map: ClassMap) -> Iterator[list[Any]]:
                for batch in zones.measure(class_map, runner):
                    areas = batch.amounts
                    has_change = areas[:, :-1][:, class_map.is_change].any(axis=1)
                    is_unobserved = 2 * areas[:, -1] > areas.sum(axis=1)
                    counts.update(all=len(areas), changed=int(has_change.sum()), unobserved=int(is_unobserved.sum()))
                    yield from _to_rows(batch)

            with closing(ClassMap.open(source, runner)) as class_map:
                class_map.require_crs()
                entries = [*class_map.legend, unobserved_entry()]
                new_columns = {f"{entry.key}_ha": float for entry in entries}
                listed = ", ".join(f"{name} ({entry.name})" for name, entry in zip(new_columns, entries))
                runner.note(tr("New fields: {0}").format(listed))
                columns = zones.join_columns(new_columns, outputs.paths.get("OUTPUT", ""), runner)
                runner.step(tr("Measuring the zones"), 1)
                has_z_and_m = QgsWkbTypes.hasZ(zones.geometry_type), QgsWkbTypes.hasM(zones.geometry_type)
                geometry_type = QgsWkbTypes.zmType(QgsWkbTypes.Type.MultiPolygon, *has_z_and_m)
                outputs.write_features("OUTPUT", columns, list_rows(class_map), zones.crs, geometry_type)
            outputs.store_symbols("OUTPUT", feature_styles.zone_style())
            outputs.append_to_layer_names(source.title)
            text = tr("Zones with change: {1:,} of {0:,}. Zones of which most was not observed: {2:,}.")
            outputs.log_result(text.format(counts["all"], counts["changed"], counts["unobserved"]))
            return {"CHANGED_ZONES": counts["changed"], "UNOBSERVED_ZONES": counts["unobserved"]}

        return job


def _to_rows(batch: MeasuredBatch) -> Iterator[list[Any]]:
    """Yield each zone as a multipolygon, followed by its hectares of each class. They are None if it has no area."""
    for index, hectares in enumerate((batch.amounts / 10_000).round(_HECTARE_DECIMALS).tolist()):
        feature = batch.features[index]
        feature.setGeometry(batch.to_multipolygon(index))
        values = hectares if batch.amounts[index].any() else [None] * len(hectares)
        yield [feature, *values]
