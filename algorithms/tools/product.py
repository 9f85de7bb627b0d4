"""Defines `changemap:product`: import of a satellite product as one GeoTIFF."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ...core.base.messages import tr
from ...core.base.runner import Runner
from ...core.metadata.bands import RGB_BANDS
from ...tasks.image_export import write_product
from ..framework import display, parameters
from ..framework.base import PREPARE_GROUP, Algorithm, AlgorithmJob, AlgorithmResults
from ..framework.display import LayerRole
from ..framework.inputs import AlgorithmInputs
from ..framework.outputs import AlgorithmOutputs


class ProductAlgorithm(Algorithm):
    """Writes a satellite product as a scaled, cloud-masked multiband raster."""

    identifier = "product"
    title = tr("Import satellite product")
    toolbox_group = PREPARE_GROUP
    manual_page = "inputs#satellite-products"
    keywords = tr(
        "sentinel,landsat,hls,modis,planet,stac,theia,snap,netcdf,safe,zip,tar,stack,cloud mask,reflectance,"
        "true colour,true color,open,download"
    )
    help_paragraphs = (
        tr("Converts a downloaded satellite product to one reflectance raster, with named bands and clouds masked."),
        tr(
            "The detectors read products directly. Use this to view one in true colour, to digitise an area of "
            "interest on it, or to pass it to other tools."
        ),
    )

    def define_parameters(self) -> list[Any]:
        input_help = tr("The archive, folder or metadata file of a product, or a folder with one file per band.")
        bands_help = tr(
            "If not set, blue to short-wave infrared are used. ESA and USGS products use the sensor's own band "
            "numbers, with 13 for B8A. In other folders, bands are numbered from 1 in order of wavelength."
        )
        return [
            parameters.image("INPUT", tr("Satellite product"), input_help),
            parameters.quality(),
            *parameters.area_and_extent(),
            *parameters.advanced(
                parameters.band("BANDS", tr("Bands"), bands_help, "INPUT", multiple=True),
                parameters.mask(),
                parameters.guess(),
                parameters.scaling("SCALING", tr("Scale and offset")),
                parameters.layer_roles(),
            ),
            parameters.raster_output("OUTPUT", tr("Image"), tr("A GeoTIFF in which clouds and fill are NoData.")),
        ]

    def create_job(self, inputs: AlgorithmInputs) -> AlgorithmJob:
        source = replace(inputs.raster("INPUT"), bands=inputs.integers("BANDS"), scaling=inputs.scaling("SCALING"))
        selection = inputs.selection("INPUT")

        def job(runner: Runner, outputs: AlgorithmOutputs) -> AlgorithmResults:
            bands = write_product(source, selection, outputs.staged_path("OUTPUT"), outputs.provenance.metadata, runner)
            outputs.append_to_layer_names(source.label.strip("'"))
            roles = [band.role for band in bands]
            if set(RGB_BANDS) <= set(roles):
                rgb_numbers = [roles.index(role) + 1 for role in RGB_BANDS]
                outputs.set_display("OUTPUT", LayerRole.IMAGE, display.true_colour_style(rgb_numbers))
            return {}

        return job
