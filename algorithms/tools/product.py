"""changemap:product"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ...core.base.bands import COLOURS
from ...core.base.messages import tr
from ...core.base.runner import Runner
from ...tasks.product import write_product
from ..framework import parameters, styles, widgets
from ..framework.base import PREPARE, Algorithm, Job, Results
from ..framework.inputs import Inputs
from ..framework.loading import Level
from ..framework.outputs import Outputs


class ProductAlgorithm(Algorithm):
    identifier = "product"
    title = tr("Open a satellite product")
    toolbox_group = PREPARE
    keywords = tr(
        "sentinel,landsat,hls,modis,planet,stac,theia,snap,netcdf,safe,zip,tar,stack,cloud mask,reflectance,"
        "true colour,true color,import"
    )
    paragraphs = (
        tr("Turns a satellite download into one layer of reflectance, with named bands and no clouds."),
        tr(
            "The detectors take downloads directly. Use this to look at one in true colour, to draw an area on it, or "
            "to pass it to other tools."
        ),
    )

    def define(self) -> list[Any]:
        text = tr("The archive, folder or metadata file of a product, or a folder with one file a band.")
        bands = tr(
            "Leave empty for blue to short-wave infrared. ESA's and the USGS's products take the sensor's own "
            "numbers, with 13 for B8A. In other folders, bands count from 1 in order of wavelength."
        )
        return [
            widgets.image("INPUT", tr("Product"), text),
            parameters.quality(),
            *parameters.areas(),
            *widgets.advanced(widgets.band("BANDS", tr("Bands"), bands, "INPUT", several=True), parameters.mask()),
            *widgets.advanced(parameters.guess(), parameters.scaling("SCALING", tr("Scale and offset"))),
            widgets.raster_output("OUTPUT", tr("Image"), tr("A GeoTIFF in which clouds and fill are nodata.")),
        ]

    def plan(self, inputs: Inputs) -> Job:
        source = replace(inputs.raster("INPUT"), bands=inputs.numbers("BANDS"), scaling=inputs.scaling("SCALING"))
        selection = inputs.selection("INPUT")

        def job(runner: Runner, outputs: Outputs) -> Results:
            bands = write_product(source, selection, outputs.path("OUTPUT"), outputs.provenance.metadata, runner)
            outputs.add_to_names(source.label.strip("'"))
            roles = [band.role for band in bands]
            if set(COLOURS) <= set(roles):
                outputs.show("OUTPUT", Level.IMAGE, styles.true_colour([roles.index(colour) + 1 for colour in COLOURS]))
            return {}

        return job
