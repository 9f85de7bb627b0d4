"""Remembers how the images of a series were understood, so that later ones are understood alike without them.

One image alone may be all cloud, which hides its scaling and even whether it is radar.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..base.messages import ChangeMapError, tr
from ..base.runner import Runner
from ..base.types import Array
from .bands import Band, Imagery, Quantity, Role
from .image_metadata import ImageMetadata, ScalingHypothesis
from .inference import infer_metadata
from .log import log_metadata
from .nodata import FillRule, FillRules
from .origin import from_inference
from .pixel_sample import PixelSample
from .quantity import resolve_quantity
from .reconcile import MAX_BRIGHTNESS_RATIO, SeriesMetadata, log_series_fill, measure_typical_value, sample_if_usable
from .scaling import UNSCALED, Scaling
from .scaling_inference import correct_sun_elevation, median_dark_reflectance, rerank_given_hypotheses


@dataclass
class SeriesConventions:
    """What the images of a series have had in common so far. `complete` updates it.

    Attributes
    ----------
    bands
        The bands that are read, with their names and roles.
    quantity, calibrated
        Those of the latest image.
    scalings
        Each band's scaling in the latest calibrated image of each sensor, by the sensor's name. The latest comes last.
    dark_reflectance
        The baseline's median of the `ScalingHypothesis` field of that name.
    fill
        The fill values that were found in each radiometric group.
    """

    bands: tuple[Band, ...]
    quantity: Quantity
    calibrated: bool
    scalings: dict[str, tuple[Scaling, ...]]
    dark_reflectance: tuple[tuple[Role | None, float], ...]
    fill: dict[str, tuple[FillRule, ...]]

    @classmethod
    def from_images(cls, images: Sequence[ImageMetadata]) -> SeriesConventions:
        """Gather the conventions of images whose metadata is complete, in order of date."""
        latest = images[-1]
        bands = tuple(replace(band, scaling=None, display_scaling=UNSCALED) for band in latest.bands)
        conventions = cls(bands, latest.quantity, latest.calibrated, {}, median_dark_reflectance(images), {})
        for image in images:
            conventions._remember(image)
        return conventions

    def complete(
        self,
        known: Sequence[ImageMetadata],
        stored: Array,
        valid: Array,
        magnitude: float,
        imagery: Imagery,
        guess: bool,
        runner: Runner,
    ) -> SeriesMetadata:
        """Do for later images what `infer_series_metadata` does, one image after the other.

        Their bands must have been matched with `bands`. `magnitude` is the typical absolute value of the baseline.
        """
        samples = [sample_if_usable(values, mask) for values, mask in zip(stored, valid)]
        inferred = runner.map(
            lambda index: infer_metadata(known[index], samples[index], lambda: None, guess), range(len(known))
        )
        series = {}
        for index, (image, sample) in enumerate(zip(inferred, samples)):
            image = self._with_scaling(self._with_quantity(image, imagery))
            image = replace(image, fill=FillRules(self._pool_fill(image)))
            self._check_magnitude(image, sample, magnitude)
            series[index] = correct_sun_elevation(image)
            self._remember(series[index])
        parameters = tr("SCALING (an advanced parameter), or in the images' own scale and offset tags")
        log_metadata(list(series.values()), parameters, True, runner)
        log_series_fill(series, stored, valid, runner)
        return series

    def _with_quantity(self, image: ImageMetadata, imagery: Imagery) -> ImageMetadata:
        """Give an image the series' quantity, unless it clearly holds radar in another unit."""
        evidence = image.quantity_evidence
        if imagery == Imagery.AUTOMATIC and evidence.is_radar_by_name not in (None, self.quantity.is_radar):
            text = tr("Radar and optical images cannot be mixed, and {0} is unlike the baseline. Leave it out.")
            raise ChangeMapError(text.format(image.label), "mixed-radar-and-optical")
        if not self.quantity.is_radar:
            return resolve_quantity(image, self.quantity, evidence.radar_quantity, imagery, Runner())
        # Amplitude and power are hard to distinguish, but decibels are clear.
        is_ambiguous = evidence.radar_quantity.is_linear_radar and self.quantity.is_linear_radar
        is_own = evidence.is_quantity_named or (evidence.upper_quartile and not is_ambiguous)
        quantity = evidence.radar_quantity if is_own else self.quantity
        return resolve_quantity(image, quantity, quantity, imagery, Runner()).without_inferred_scaling()

    def _with_scaling(self, image: ImageMetadata) -> ImageMetadata:
        """Rank an image's possible scalings against its sensor's latest, or copy that if its values reveal none."""
        if self.quantity.is_radar or not self.calibrated:
            return replace(image.without_inferred_scaling(), calibrated=self.calibrated)
        scalings = self.scalings.get(_name_sensor(image)) or list(self.scalings.values())[-1]
        if image.calibrated:
            return rerank_given_hypotheses(image, [ScalingHypothesis(scalings[0], 0, self.dark_reflectance)])
        if image.is_8_bit:
            text = tr("Unlike the baseline, {0} holds 8-bit values with no scale and offset. Leave it out.")
            raise ChangeMapError(text.format(image.label), "incompatible-scales")
        bands = tuple(
            band if band.has_explicit_scaling else replace(band, scaling=from_inference(scaling))
            for band, scaling in zip(image.bands, scalings)
        )
        return replace(image, bands=bands, calibrated=True)

    def _check_magnitude(self, image: ImageMetadata, sample: PixelSample | None, magnitude: float) -> None:
        """Raise if an uncalibrated image, which is compared as it is, differs hugely from the baseline."""
        own = measure_typical_value(image, sample)
        if own and magnitude and not 1 / MAX_BRIGHTNESS_RATIO < own / magnitude < MAX_BRIGHTNESS_RATIO:
            text = tr(
                "The values of {0} have another scale than those of the baseline. Leave it out, or scale it alike."
            )
            raise ChangeMapError(text.format(image.label), "incompatible-scales")

    def _pool_fill(self, image: ImageMetadata) -> tuple[FillRule, ...]:
        """Return an image's fill rules together with those found earlier in its radiometric group."""
        rules = (*self.fill.get(image.radiometric_group, ()), *image.fill.rules)
        return tuple({(float(rule.value), rule.in_any_band): rule for rule in rules}.values())

    def _remember(self, image: ImageMetadata) -> None:
        """Make an image's quantity, fill and scaling the latest."""
        self.quantity = image.quantity
        self.fill[image.radiometric_group] = image.fill.rules
        if image.calibrated:
            self.scalings.pop(_name_sensor(image), None)
            self.scalings[_name_sensor(image)] = tuple(band.physical_scaling for band in image.bands)


def _name_sensor(image: ImageMetadata) -> str:
    return image.sensor.value.name if image.sensor else ""
