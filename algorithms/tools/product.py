"""changemap:product"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ...core.base.messages import tr
from ...core.base.runner import Runner
from ...core.metadata.bands import RGB_BANDS
from ...tasks.image_export import write_product
from ..framework import display, parameters
from ..framework import parameters as widgets
from ..framework.base import PREPARE_GROUP, Algorithm, AlgorithmJob, AlgorithmResults
from ..framework.display import LayerRole
from ..framework.inputs import AlgorithmInputs
from ..framework.outputs import AlgorithmOutputs


class ProductAlgorithm(Algorithm):
    identifier = "product"
    title = tr("Open a satellite product")
    toolbox_group = PREPARE_GROUP
    keywords = tr(
        "sentinel,landsat,hls,modis,planet,stac,theia,snap,netcdf,safe,zip,tar,stack,cloud mask,reflectance,"
        "true colour,true color,import"
    )
    help_paragraphs = (
        tr("Turns a satellite download into one layer of reflectance, with named bands and no clouds."),
        tr(
            "The detectors take downloads directly. Use this to look at one in true colour, to draw an area on it, or "
            "to pass it to other tools."
        ),
    )

    def define_parameters(self) -> list[Any]:
        text = tr("The archive, folder or metadata file of a product, or a folder with one file a band.")
        bands = tr(
            "Leave empty for blue to short-wave infrared. ESA's and the USGS's products take the sensor's own "
            "numbers, with 13 for B8A. In other folders, bands count from 1 in order of wavelength."
        )
        return [
            widgets.image("INPUT", tr("Product"), text),
            parameters.quality(),
            *parameters.area_and_extent(),
            *widgets.advanced(widgets.band("BANDS", tr("Bands"), bands, "INPUT", multiple=True), parameters.mask()),
            *widgets.advanced(parameters.guess(), parameters.scaling("SCALING", tr("Scale and offset"))),
            widgets.raster_output("OUTPUT", tr("Image"), tr("A GeoTIFF in which clouds and fill are nodata.")),
        ]

    def create_job(self, inputs: AlgorithmInputs) -> AlgorithmJob:
        source = replace(inputs.raster("INPUT"), bands=inputs.integers("BANDS"), scaling=inputs.scaling("SCALING"))
        selection = inputs.selection("INPUT")

        def job(runner: Runner, outputs: AlgorithmOutputs) -> AlgorithmResults:
            bands = write_product(source, selection, outputs.staged_path("OUTPUT"), outputs.provenance.metadata, runner)
            outputs.append_to_layer_names(source.label.strip("'"))
            roles = [band.role for band in bands]
            if set(RGB_BANDS) <= set(roles):
                outputs.set_display(
                    "OUTPUT",
                    LayerRole.IMAGE,
                    display.true_colour_style([roles.index(colour) + 1 for colour in RGB_BANDS]),
                )
            return {}

        return job
