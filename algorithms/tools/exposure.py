"""Defines `changemap:exposure`: which buildings, roads or other features lie on change."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing
from typing import Any

import numpy as np
from qgis.core import QgsProcessingOutputNumber, QgsWkbTypes

from ...core.base.messages import tr
from ...core.base.runner import Runner
from ...core.base.types import CHANGED
from ...core.results import to_hectares
from ...rasters.wkb import LINE
from ...tasks.class_map import ClassMap
from ...tasks.exposure import AFFECTED, UNAFFECTED, UNOBSERVED, Exposure, ExposureTotals
from ..framework import feature_styles, parameters
from ..framework.base import ANALYSE_GROUP, Algorithm, AlgorithmJob, AlgorithmResults
from ..framework.feature_overlay import FeatureOverlay, MeasuredBatch
from ..framework.inputs import AlgorithmInputs
from ..framework.outputs import AlgorithmOutputs

_COLUMNS = {"status": str, "share": float, "unobserved_share": float}
_LINE_COLUMNS = {**_COLUMNS, "affected_km": float}
_DECIMALS = 6


class ExposureAlgorithm(Algorithm):
    """Copies features, with whether each is affected, unaffected or unobserved."""

    identifier = "exposure"
    title = tr("Affected buildings, roads and other features")
    toolbox_group = ANALYSE_GROUP
    manual_page = "results#affected-features"
    keywords = tr("exposure,impact,damage,hit,assets,infrastructure,houses,streets,kilometres,count,overlay")
    help_paragraphs = (
        tr("Finds which points, lines or polygons lie on a flood, a burn or other change, and counts them."),
        tr(
            "A feature is affected if any of it lies on change. Otherwise it is unobserved if most of it was under "
            "cloud or lies off the map, and else unaffected. An unobserved feature may well have been hit."
        ),
        tr("Lying on a flood or a burn does not prove damage. Images of 10 m miss much water between buildings."),
    )

    def define_parameters(self) -> list[Any]:
        source_types = parameters.POINT_SOURCE, parameters.LINE_SOURCE, parameters.POLYGON_SOURCE
        features_help = tr("Points, lines or polygons in any CRS, such as wells, roads or buildings.")
        output_help = tr(
            "The features with their status, the share of each that lies on change, and the share that was not "
            "observed. It may be a spreadsheet."
        )
        return [
            parameters.class_map(),
            parameters.features("FEATURES", tr("Features"), features_help, source_types),
            parameters.features_output("OUTPUT", tr("Affected features"), output_help, parameters.ANY_GEOMETRY_SOURCE),
            QgsProcessingOutputNumber("AFFECTED", tr("Number of affected features")),
            QgsProcessingOutputNumber("UNAFFECTED", tr("Number of unaffected features")),
            QgsProcessingOutputNumber("UNOBSERVED", tr("Number of unobserved features")),
            QgsProcessingOutputNumber("AFFECTED_KM", tr("Length of lines that lies on change (km)")),
            QgsProcessingOutputNumber("UNOBSERVED_KM", tr("Length of lines that was not observed (km)")),
            QgsProcessingOutputNumber("AFFECTED_HA", tr("Area of polygons that lies on change (ha)")),
        ]

    def create_job(self, inputs: AlgorithmInputs) -> AlgorithmJob:
        source = inputs.raster("INPUT")
        features = FeatureOverlay(inputs, "FEATURES")
        has_lines = QgsWkbTypes.geometryType(features.geometry_type) == QgsWkbTypes.GeometryType.LineGeometry

        def job(runner: Runner, outputs: AlgorithmOutputs) -> AlgorithmResults:
            totals = ExposureTotals()

            def list_rows(class_map: ClassMap) -> Iterator[tuple[Any, ...]]:
                for batch in features.measure(class_map, runner, only_change=True):
                    exposure = Exposure.from_amounts(batch.amounts)
                    totals.add(exposure, batch.amounts, batch.dimensions)
                    yield from _to_rows(batch, exposure, has_lines)

            with closing(ClassMap.open(source, runner)) as class_map:
                class_map.require_crs()
                class_map.check_change_classes(runner)
                new_columns = _LINE_COLUMNS if has_lines else _COLUMNS
                columns = features.join_columns(new_columns, outputs.paths.get("OUTPUT", ""), runner)
                runner.step(tr("Measuring the features"), 1)
                outputs.write_features("OUTPUT", columns, list_rows(class_map), features.crs, features.geometry_type)
            outputs.store_symbols("OUTPUT", feature_styles.status_style())
            outputs.append_to_layer_names(features.layer_name)
            for line in totals.describe(features.layer_name, class_map.change_name):
                outputs.log_result(line)
            return {
                "AFFECTED": totals.counts[AFFECTED],
                "UNAFFECTED": totals.counts[UNAFFECTED],
                "UNOBSERVED": totals.counts[UNOBSERVED],
                "AFFECTED_KM": totals.affected_km,
                "UNOBSERVED_KM": totals.unobserved_km,
                "AFFECTED_HA": to_hectares(totals.affected_area),
            }

        return job


def _to_rows(batch: MeasuredBatch, exposure: Exposure, has_lines: bool) -> Iterator[tuple[Any, ...]]:
    """Return each feature followed by its values for `_COLUMNS`, or for `_LINE_COLUMNS` if the layer `has_lines`."""
    columns = [
        exposure.statuses.tolist(),
        np.ma.masked_invalid(exposure.shares.round(_DECIMALS)).tolist(),
        exposure.unobserved_shares.round(_DECIMALS).tolist(),
    ]
    if has_lines:
        kilometres = batch.amounts[:, CHANGED] * (batch.dimensions == LINE) / 1000
        columns.append(kilometres.round(_DECIMALS).tolist())
    return zip(batch.features, *columns)
