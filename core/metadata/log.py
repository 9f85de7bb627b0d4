"""Log an image's metadata with the origin of each value, and warn if its sensor or scaling is uncertain."""

from __future__ import annotations

from collections.abc import Iterator

from ..base.messages import Diagnostic, tr
from ..base.runner import Runner
from .bands import RGB_BANDS, ProcessingLevel, Role
from .image_metadata import ImageMetadata
from .inference import has_inferred_band_order
from .origin import MetadataValue, Origin
from .scaling_inference import is_vegetation_index

# A scaling is uncertain if an alternative's cost is higher by less than this. At 3, it is a twentieth as likely.
MIN_COST_MARGIN = 3.0
# Only the visible bands have a known dark level. In the infrared alone, dark land with an offset resembles bright land.
MIN_COST_MARGIN_INFRARED = 9.0


def log_metadata(metadata: ImageMetadata, parameters: str, scale_matters: bool, runner: Runner) -> None:
    """Log an image's name, and under it lines such as "Sensor: Sentinel-2 (from metadata)".

    `parameters` names the parameters with which the user can set the scaling. Unless `scale_matters` for the result,
    warnings are logged as plain notes.
    """
    lines = [*_describe_acquisition(metadata), *_describe_band_order(metadata), *_describe_scaling(metadata)]
    if lines:
        runner.note(tr("Image: {0}").format(metadata.label))
    for line in lines:
        runner.note(line)
    diagnostics = (
        *_check_sensor(metadata),
        *_check_scaling(metadata, parameters),
        *_check_level_1(metadata, parameters),
    )
    runner.log_diagnostics(Diagnostic(warning, warning.code, is_warning=scale_matters) for warning in diagnostics)


def _describe_acquisition(metadata: ImageMetadata) -> Iterator[str]:
    """Yield a line for each of the sensor, date, processing level, sun elevation and NoData values that is known."""
    if sensor := metadata.sensor:
        yield tr("Sensor: {0} ({1})").format(sensor.value.name, sensor.origin.label)
    if date := metadata.date:
        yield tr("Acquisition date: {0} ({1})").format(date.value, date.origin.label)
    if metadata.level and not metadata.quantity.is_radar:
        yield tr("Processing level: {0} ({1})").format(metadata.level.value.label, metadata.level.origin.label)
    if elevation := metadata.sun_elevation:
        yield tr("Sun elevation: {0:.0f} degrees ({1})").format(elevation.value, elevation.origin.label)
    for nodata in metadata.nodata:
        yield tr("NoData value: {0:g} ({1})").format(nodata.value, nodata.origin.label)


def _describe_band_order(metadata: ImageMetadata) -> Iterator[str]:
    """Yield a line with the bands' roles if their order was inferred."""
    if has_inferred_band_order(metadata):
        text = tr(
            "Band order: {0} (auto-detected). It is based on the number of bands and their spectra. If it is wrong, "
            "give the bands names such as red and nir, or for a pair of images choose them (NIR)."
        )
        yield text.format(", ".join(role.label for role in metadata.roles if role))


def _describe_scaling(metadata: ImageMetadata) -> Iterator[str]:
    """Yield a line with the first scaled band's scale and offset, or one that says an optical image has none."""
    scalings = [band.scaling for band in metadata.bands if band.scaling]
    if not scalings:
        if {Role.RED, Role.NIR} <= set(metadata.roles) and not metadata.is_8_bit:
            yield tr("Scaling: unknown, so the values are not converted to reflectance")
        return
    if is_vegetation_index(metadata):
        label = tr("Scaling of the index")
    elif metadata.calibrated and not metadata.quantity.is_radar:
        label = tr("Scaling to reflectance")
    else:
        label = tr("Scaling")
    first = scalings[0]
    offset = first.value.offset + 0.0  # Adding zero drops the sign of -0.
    line = tr("{0}: scale {1:.6g}, offset {2:.6g} ({3})").format(label, first.value.gain, offset, first.origin.label)
    if any(scaling != first for scaling in scalings):
        line = tr("{0}. Other bands have their own scaling.").format(line)
    yield line


def _check_sensor(metadata: ImageMetadata) -> Iterator[Diagnostic]:
    """Warn if the near-infrared band was identified by band numbers that fit two sensors."""
    sensor = metadata.sensor
    has_inferred_nir = any(band.role == Role.NIR and band.role_origin == Origin.INFERRED for band in metadata.bands)
    if sensor and sensor.alternative and has_inferred_nir:
        text = tr(
            "The sensor of {0} was auto-detected as {1}, but {2} uses the same band numbers for other wavelengths. "
            "Add the satellite to the file name, such as S2 or LC08, or give the bands names such as red and nir."
        )
        yield Diagnostic(text.format(metadata.label, sensor.value.name, sensor.alternative.name), "ambiguous-sensor")


def _check_scaling(metadata: ImageMetadata, parameters: str) -> Iterator[Diagnostic]:
    """Warn if an alternative scaling is nearly as likely as the one in use, or likelier."""
    if len(metadata.scaling_hypotheses) < 2:
        return
    used, *alternatives = metadata.scaling_hypotheses
    alternative = min(alternatives, key=lambda hypothesis: hypothesis.cost)
    has_visible_band = any(role in RGB_BANDS for role, _ in used.dark_reflectance)
    margin = MIN_COST_MARGIN if has_visible_band else MIN_COST_MARGIN_INFRARED
    if alternative.cost < used.cost + margin:
        details = metadata.label, used.scaling, alternative.scaling, parameters
        if metadata.has_inferred_scaling:
            text = tr(
                "{0} has no scale and offset in its metadata. They were auto-detected as {1}, but {2} is plausible "
                "too, and would give a different result. Look them up with the data provider, and enter them in {3}."
            )
            yield Diagnostic(text.format(*details), "ambiguous-scaling")
        else:
            text = tr(
                "{0} is read with the given scale and offset, {1}, but its values suggest {2}. If that is right, "
                "enter it in {3}."
            )
            yield Diagnostic(text.format(*details), "implausible-scaling")


def _check_level_1(metadata: ImageMetadata, parameters: str) -> Iterator[Diagnostic]:
    """Warn if Level-1 digital numbers lack the metadata that converts them to reflectance."""
    is_level_1 = metadata.level == MetadataValue(ProcessingLevel.TOP_OF_ATMOSPHERE, Origin.METADATA)
    if metadata.assumes_overhead_sun:
        text = tr(
            "{0} holds Landsat Level-1 digital numbers, but the sun's elevation is unknown, so its reflectance is too "
            "low. Use the downloaded product with its MTL file. Or divide both 0.00002 and -0.1 by the sine of the "
            "elevation, and enter them in {1}."
        )
        yield Diagnostic(text.format(metadata.label, parameters), "missing-sun-elevation")
    elif is_level_1 and not metadata.calibrated and not metadata.is_8_bit:
        text = tr(
            "{0} holds Level-1 digital numbers, but their gains and the sun's elevation are unknown, so they are not "
            "converted to reflectance. Use the downloaded product with its metadata, use surface reflectance, or "
            "enter the scale and offset in {1}."
        )
        yield Diagnostic(text.format(metadata.label, parameters), "uncalibrated-level-1")
