"""Multimodal pairs, whose dates do not measure the same quantity."""

import pickle

import numpy as np
from codes import raises
from scenes import disc, kappa, mapped, noisy, sample_of, scene_of, speckled, textured
from scipy import ndimage

from changemap import Auto, IrMad, PcaKMeans, detect
from changemap.core import pipeline
from changemap.core.base import options
from changemap.core.base.runner import Runner
from changemap.core.methods.auto.multimodal import StructureComparison

PATCH = disc(0.08, 256)
COVER = np.digitize(ndimage.gaussian_filter(textured((256, 256), bands=1)[0], 3), (88, 100, 112))
COLOURS, BACKSCATTER = (
    np.array([[40, 60, 30], [90, 80, 70], [60, 130, 50], [160, 150, 140]]),
    np.array([90, 15, 200, 45]),
)


def optical(cover):
    return noisy(np.moveaxis(COLOURS[cover], -1, 0), 4)


def radar(cover):
    return speckled(BACKSCATTER[cover][None], 1, 6)


def test_optical_before_and_radar_after_are_compared_by_structure():
    result = detect(optical(COVER), radar(np.where(PATCH, (COVER + 1) % 4, COVER)))
    assert kappa(result.change, PATCH) > 0.8
    assert "compared by structure" in " ".join(result.notes)
    assert not result.warnings


def test_a_flood_over_most_of_the_scene_is_not_taken_for_unchanged():
    fine = np.digitize(textured((256, 256), bands=1)[0], (88, 100, 112))
    land, flooded = np.where(fine == 1, 3, fine), disc(0.6, 256)
    assert kappa(detect(optical(land), radar(np.where(flooded, 1, land))).change, flooded) > 0.8


def test_speckle_on_one_date_alone_is_taken_for_radar():
    result = detect(optical(COVER)[:1], radar(np.where(PATCH, (COVER + 1) % 4, COVER)))
    assert "Compared by: structure" in result.notes
    assert kappa(result.change, PATCH) > 0.7


def test_radar_whose_bands_do_not_pair_is_compared_by_structure():
    later = np.concatenate([radar(COVER), speckled(BACKSCATTER[::-1][COVER][None], 2, 6)])
    assert "Compared by: structure" in detect(speckled(BACKSCATTER[COVER][None], 3, 6), later, imagery="sar").notes


def test_an_unchanged_scene_stays_nearly_empty():
    assert detect(optical(COVER), radar(COVER)).change.mean() < 0.02


def test_an_inverted_date_is_noticed_and_the_choice_can_be_forced():
    before = textured((256, 256), bands=1)
    after = noisy(np.where(PATCH, 20, 250 - before))
    assert "Compared by: structure" in detect(before, after).notes
    assert "Compared by: structure" not in detect(before, after, Auto(compare="values")).notes
    assert "Compared by: structure" not in detect(before, noisy(before)).notes
    fitted = pipeline.fit(scene_of(before, 250 - after), Auto(compare="structure"), options.Options(), Runner())
    assert kappa(mapped(fitted), PATCH) > 0.85
    assert (mapped(fitted, tile_size=64) == mapped(fitted)).all()
    assert len(pickle.dumps(fitted.model)) < 10_000


def test_irmad_takes_unequal_band_counts_and_the_others_point_to_it():
    before = textured((256, 256), bands=4)
    after = noisy(np.tensordot([[1, -1, 0.5, 0], [0, 1, 0, 1]], before, 1) + 60 * PATCH)
    assert kappa(detect(before, after, IrMad()).change, PATCH) > 0.95
    with raises("band-count-mismatch", "Auto", "IrMad"):
        detect(before, after, PcaKMeans())


def test_each_date_is_predicted_from_the_other_so_their_order_does_not_matter():
    cover = COVER[64:192, 64:192]
    images = optical(cover)[:1], optical(np.where(disc(0.1, 128), 0, (cover + 1) % 4))[1:2]
    forwards, backwards = (
        StructureComparison.fit(sample_of(*dates))[1].log_magnitude for dates in (images, images[::-1])
    )
    assert np.abs(forwards - backwards).mean() < 0.01 * forwards.std()
