"""List the settings of a job under the names that the metadata of its outputs gives them.

A Processing algorithm records its own parameters. The Python API has none, so it records the job that it built. Both
format the values with `record_settings`, so the panels read the maps of either in one way.
"""

from __future__ import annotations

import os

from ..rasters.pair import PairInputs
from ..rasters.reading.source import Source
from ..rasters.selection import PixelSelection
from .detection import DetectionTask
from .refinement import Refinement
from .reports.provenance import Provenance, format_extent, record_settings
from .series import SeriesInputs


def describe_job(job: DetectionTask | Refinement | SeriesInputs, **vector_inputs: object) -> Provenance:
    """Return the provenance of a job that is run from Python.

    A job holds geometries but not the files that they came from, so the caller names those in `vector_inputs`, such as
    `area="fields.gpkg"`.
    """
    if isinstance(job, DetectionTask):
        title = type(job.method).__name__
        values = _detection_settings(job)
    elif isinstance(job, Refinement):
        title = "Refine"
        values = _refinement_settings(job)
    else:
        title = "Series"
        values = _series_settings(job)
    return Provenance(title.lower(), title, record_settings({**values, **vector_inputs}))


def _detection_settings(detection: DetectionTask) -> dict[str, object]:
    return {
        **_pair_settings(detection.pair),
        "normalization": detection.options.normalization,
        "coregister": detection.options.coregister,
        "min_size": detection.options.min_size,
        **vars(detection.method),
    }


def _refinement_settings(refinement: Refinement) -> dict[str, object]:
    return {
        **_pair_settings(refinement.pair),
        "input": _format_source(refinement.change),
        "score": _format_source(refinement.score) if refinement.score else None,
        "model": refinement.model and os.path.abspath(refinement.model),
        "coregister": refinement.options.coregister,
    }


def _series_settings(series: SeriesInputs) -> dict[str, object]:
    return {
        "images": [_format_source(image) for image in series.images],
        "table": series.table,
        "from": series.settings.start,
        "to": series.settings.end,
        "change": int(series.settings.loss_only),
        "sensitivity": series.settings.sensitivity,
        "scene_wide": series.settings.scene_wide,
        "imagery": series.imagery,
        "bands": series.template.bands,
        "nodata": series.template.nodata,
        "scaling": series.template.scaling,
        **_selection_settings(series.selection),
    }


def _pair_settings(pair: PairInputs) -> dict[str, object]:
    return {
        "before": _format_source(pair.before),
        "after": _format_source(pair.after),
        "imagery": pair.imagery,
        "bands": pair.before.bands,
        "after_bands": pair.after.bands,
        "nodata": pair.before.nodata,
        "before_scaling": pair.before.scaling,
        "after_scaling": pair.after.scaling,
        "date_groups": _format_source(pair.date_groups) if pair.date_groups else None,
        **{role.name: number for role, number in pair.roles.items()},
        **_selection_settings(pair.selection),
    }


def _selection_settings(selection: PixelSelection) -> dict[str, object]:
    """List the masks, the extent and the switches. A mask applies to both dates, so a single one is always `mask`."""
    return {
        **dict(zip(("mask", "after_mask"), map(_format_source, selection.masks))),
        "extent": format_extent(*selection.extent) if selection.extent else None,
        "quality": selection.use_quality_layers,
        "guess": selection.guess,
        "layer_roles": selection.layer_roles,
    }


def _format_source(source: Source) -> str:
    """Return a raster's path with its open options, as `Source.from_uri` parses them, and without its credentials."""
    return "|option:".join([source.path, *source.open_options])
