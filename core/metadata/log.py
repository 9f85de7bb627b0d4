"""Tells the user what is known of an image and how, and warns where its scaling is in doubt."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ..base.messages import Diagnostic, tr
from ..base.runner import Runner
from .bands import RGB_BANDS, ProcessingLevel, Role
from .image_metadata import ImageMetadata, ScalingHypothesis
from .inference import has_inferred_band_order
from .origin import MetadataValue, Origin
from .scaling import UNSCALED, Scaling
from .scaling_inference import is_vegetation_index

MIN_COST_MARGIN = 3.0  # A reading whose misfit is larger by less than this is more than a twentieth as likely.
MIN_COST_MARGIN_INFRARED = 9.0


def log_metadata(record: ImageMetadata, parameters: str, scale_matters: bool, runner: Runner) -> None:
    """`parameters` names those that overrule the scaling. Where the scale does not matter, doubts are only logged."""
    if facts := list(_facts(record)):
        runner.note(f"{record.label}: {'; '.join(facts)}.")
    if has_inferred_band_order(record):
        text = tr(
            "{0}: by their count and spectra, its bands are guessed to be {1}. If they are not, choose them (NIR)."
        )
        runner.note(text.format(record.label, ", ".join(role.label for role in record.roles if role)))
    if scaling := _scaling(record):
        runner.note(f"{record.label}: {scaling}")
    doubts = (
        *_doubts_of_sensor(record),
        *_doubts_of_scaling(record, parameters),
        *_doubts_of_level_1(record, parameters),
    )
    if scale_matters:
        runner.log_diagnostics(doubts)
    else:
        for doubt in doubts:
            runner.note(str(doubt))


def _facts(record: ImageMetadata) -> Iterator[str]:
    def told(text: str, fact: MetadataValue[Any]) -> str:
        return f"{text} ({fact.origin.label})"

    if record.sensor:
        yield told(record.sensor.value.name, record.sensor)
    if record.date:
        yield told(tr("taken on {0}").format(record.date.value), record.date)
    if record.level and not record.quantity.is_radar:
        yield told(record.level.value.label, record.level)
    if record.sun_elevation:
        yield told(tr("the sun at {0:.0f} degrees").format(record.sun_elevation.value), record.sun_elevation)
    yield from (told(tr("nodata {0:g}").format(nodata.value), nodata) for nodata in record.nodata)


def _scaling(record: ImageMetadata) -> str:
    scalings = [band.scaling for band in record.bands if band.scaling]
    if not scalings:
        is_optical = {Role.RED, Role.NIR} <= set(record.roles) and not record.is_8_bit
        return tr("its numbers are not read as reflectance, as no scaling is known for them.") if is_optical else ""
    is_reflectance = record.calibrated and not record.quantity.is_radar
    name = tr("the index") if is_vegetation_index(record) else tr("reflectance") if is_reflectance else tr("a value")
    text = tr("{0} is {1} ({2}).").format(name, _formula(scalings[0].value), scalings[0].origin.label)
    is_shared = all(scaling == scalings[0] for scaling in scalings)
    return text if is_shared else tr("{0} The other bands have scalings of their own.").format(text)


def _formula(scaling: Scaling) -> str:
    if scaling == UNSCALED:
        return tr("the stored number itself")
    times = tr("the stored number times {0:.6g}").format(scaling.gain)
    return f"{times} {'-' if scaling.offset < 0 else '+'} {abs(scaling.offset):.6g}" if scaling.offset else times


def _doubts_of_sensor(record: ImageMetadata) -> Iterator[Diagnostic]:
    has_guessed_infrared = any(band.role == Role.NIR and band.role_origin == Origin.INFERRED for band in record.bands)
    if record.sensor and record.sensor.alternative and has_guessed_infrared:
        text = tr(
            "The bands of {0} are taken for those of {1}, but {2} has the same numbers with other meanings. Put the "
            "satellite into the file's name, as S2 or LC08, or name the bands like red and nir."
        )
        message = text.format(record.label, record.sensor.value.name, record.sensor.alternative.name)
        yield Diagnostic(message, "ambiguous-sensor")


def _margin(used: ScalingHypothesis) -> float:
    """Only visible light has a known black. In the infrared alone, dark ground with an offset looks like bright."""
    return MIN_COST_MARGIN if any(role in RGB_BANDS for role, _ in used.dark_reflectance) else MIN_COST_MARGIN_INFRARED


def _doubts_of_scaling(record: ImageMetadata, parameters: str) -> Iterator[Diagnostic]:
    if len(record.scaling_hypotheses) < 2:
        return
    used, *others = record.scaling_hypotheses
    rival = min(others, key=lambda reading: reading.cost)
    if rival.cost < used.cost + _margin(used):
        details = record.label, used.scaling, rival.scaling, parameters
        if record.has_inferred_scaling:
            text = tr(
                "Nothing states how the numbers of {0} are scaled. They are read with the scaling {1}, but {2} is "
                "plausible too, and would give another result. Look it up with the provider, and type it into {3}."
            )
            yield Diagnostic(text.format(*details), "ambiguous-scaling")
        else:
            text = tr(
                "The numbers of {0} are read with the given scaling {1}, but they look more like {2}. If that is "
                "right, type it into {3}."
            )
            yield Diagnostic(text.format(*details), "implausible-scaling")


def _doubts_of_level_1(record: ImageMetadata, parameters: str) -> Iterator[Diagnostic]:
    is_level_1 = record.level == MetadataValue(ProcessingLevel.TOP_OF_ATMOSPHERE, Origin.METADATA)
    if record.assumes_overhead_sun:
        text = tr(
            "{0} holds Landsat Level-1 numbers, and nothing states the sun's elevation, so its reflectance is too "
            "low. Give the download with its MTL file. Or divide both 0.00002 and -0.1 by the sine of the elevation, "
            "and type them into {1}."
        )
        yield Diagnostic(text.format(record.label, parameters), "missing-sun-elevation")
    elif is_level_1 and not record.calibrated and not record.is_8_bit:
        text = tr(
            "{0} holds Level-1 numbers, and nothing states their gains or the sun's elevation, so they are not read "
            "as reflectance. Give the download with its metadata, use surface reflectance, or fill in {1}."
        )
        yield Diagnostic(text.format(record.label, parameters), "uncalibrated-level-1")
