"""How the automatic method smooths the difference, and fuses general change with an event."""

from dataclasses import replace

import numpy as np
from scenes import NAMES, covered, disc, noisy, sample_of, speckled, textured

from changemap import Flood, detect
from changemap.core.base.options import Normalization
from changemap.core.base.windows import Tile
from changemap.core.metadata.bands import Band, Quantity
from changemap.core.metadata.image_metadata import ImageMetadata
from changemap.core.metadata.origin import MetadataValue, Origin
from changemap.core.methods.auto.automatic import SampleEvidence
from changemap.core.methods.auto.difference import SpectralComparison
from changemap.core.methods.auto.fusion import DetectedEvent, EventCandidate, select_events, suppress_other_change
from changemap.core.methods.events.event_types import BURN, FLOOD, RADAR_FLOOD
from changemap.core.preprocess.sampling import Sample, WeightedPixels


def test_the_less_the_dates_share_their_edges_the_wider_the_smoothing():
    def sigma(after):
        sample = sample_of(land, noisy(after))
        return SpectralComparison.fit(sample, sample.valid, {})[0].sigma

    land = textured((96, 96))
    assert sigma(land) < 1
    assert sigma(np.roll(land, (3, 3), (1, 2))) > 3


def test_other_change_is_suppressed_only_by_a_probable_event():
    def other_change(probability):
        return suppress_other_change(np.float32([2]), [DetectedEvent(BURN, None, probability)])[0]

    assert other_change(1.0) < 0 < other_change(0.5)


def probability(event_type, logits, general, weights=1):
    areas = weights * np.ones(logits.shape)
    pixels = WeightedPixels(np.arange(logits.size), areas.ravel(), np.ones(logits.shape, bool))
    return EventCandidate.measure(event_type, logits.astype("f4"), pixels, areas).probability(general)


def test_scattered_false_alarms_do_not_hide_an_event_however_much_land_they_cover():
    core, specks = disc(0.03, 200), np.random.default_rng(0).random((200, 200)) < 0.3
    logits, general = np.select([core, specks], [3, 0.5], -2), np.where(core, 4, -4)
    assert probability(FLOOD, logits, general) > 0.9
    assert probability(FLOOD, logits, general, np.where(core, 1, 1e6)) > 0.9
    assert probability(FLOOD, np.where(specks, 1, -2), general) < 0.1


def test_a_vague_event_gives_way_to_general_change_that_is_more_decisive():
    core, rim = disc(0.1, 200), disc(0.2, 200)
    general = np.where(core, 4, -4)
    for event_type in BURN, RADAR_FLOOD:
        assert probability(event_type, np.select([core, rim], [2.0, 0.5], -4), general) < 0.1
        assert probability(event_type, np.where(core, 2.0, -4), general) > 0.9


def test_a_flood_keeps_the_threshold_up_however_much_unchanged_land_surrounds_it():
    land, flooded = textured((160, 160), bands=1).clip(30), disc(0.2)
    tile = Tile(speckled(land, 1), speckled(np.where(flooded, 20, land), 2), np.ones(flooded.shape, bool))
    metadata = ImageMetadata(bands=(Band(0),), quantity_with_origin=MetadataValue(Quantity.AMPLITUDE, Origin.METADATA))
    sample = Sample.from_tile(tile, tile.valid, (metadata, metadata), Normalization.AUTOMATIC)
    alone, diluted = (
        SampleEvidence.from_sample(replace(sample, area_weights=np.where(disc(0.3), 1, times))).strength_threshold
        for times in (1, 1e7)
    )
    assert diluted > alone - 0.1


def test_an_event_is_scored_as_by_its_own_detector():
    images = covered(1, side=96), covered(2, (disc(0.3, 96), "flood"), side=96)
    own, automatic = (detect(*images, method, band_names=NAMES) for method in (Flood(), None))
    assert np.quantile((automatic.score / own.score)[own.change == 1], 0.05) > 0.9


def test_a_faint_burn_is_probable_only_where_it_covers_much_of_its_vicinity():
    def faint(fraction):
        return probability(BURN, np.where(disc(fraction, 200), 0.8, -4), np.full((200, 200), -4))

    assert faint(0.05) < 0.1 < 0.5 < faint(0.7)


def test_a_faint_burn_is_no_event_beside_a_flood():
    sample = sample_of(*np.ones((2, 1, 200, 200), "f4"))
    pixels = WeightedPixels(np.arange(200**2), np.ones(200**2), sample.valid)
    burn, flood = (
        EventCandidate.measure(event_type, np.where(patch, logit, -4).astype("f4"), pixels, sample.area_weights)
        for event_type, patch, logit in ((BURN, disc(0.25, 200), 0.95), (FLOOD, disc(0.001, 200), -4))
    )
    general = np.full((200, 200), -4)
    assert burn.probability(general) > 0.9
    assert select_events(sample, [burn, flood._replace(peak=4)], general) == []
