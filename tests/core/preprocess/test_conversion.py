"""Brightness matching, and the scales of radar."""

import numpy as np
import pytest
from scenes import kappa, noisy, speckled, textured

from changemap import ChangeMapError, PcaKMeans, detect
from changemap.core.base.options import Normalization
from changemap.core.base.windows import Tile
from changemap.core.metadata.image_metadata import ImageMetadata
from changemap.core.preprocess.conversion import ValueConversion

MATCHINGS = [kind for kind in Normalization if kind not in (Normalization.NONE, Normalization.LEAST_SQUARES)]


def matched(before, after, kind):
    valid = np.ones(before.shape[1:], bool)
    return ValueConversion.fit(Tile(before, after, valid), valid, (ImageMetadata(),) * 2, kind)[0].normalize_later(
        after
    )


@pytest.mark.parametrize("kind", MATCHINGS)
@pytest.mark.parametrize("cover", [20, 130, 400])
@pytest.mark.parametrize("share", [0.05, 0.4, 0.65])
def test_matching_withstands_large_change_and_extreme_pixels(kind, cover, share):
    before = textured((100, 100))
    after, rows = noisy(before, 1), int(100 * share)
    after[:, :rows] = noisy(np.full_like(after[:, :rows], cover), 3)
    after = 1.7 * after + 300
    after[:, 0, :8] = 65535
    assert np.abs(matched(before, after, kind) - before)[:, rows:].mean() < 1.3


def test_histogram_matching_undoes_a_curve_that_a_line_cannot():
    before = textured((100, 100))
    after = (before / 100) ** 2.5
    errors = [np.abs(matched(before, after, kind) - before).mean() for kind in MATCHINGS[-2:]]
    assert errors[1] < 0.3 * errors[0]


def test_no_matching_leaves_the_values_alone():
    before = textured((20, 20))
    assert (matched(before, before * 2, Normalization.NONE) == before * 2).all()


def sar_pair():
    ground, truth = textured((160, 160), bands=1).clip(20), np.zeros((160, 160), bool)
    truth[30:90, 40:110] = True
    return speckled(ground, 1), speckled(np.where(truth, ground / 6, ground), 2), truth


@pytest.mark.parametrize(
    ("convert", "imagery"),
    [
        (lambda x, date: x.clip(0, 255).astype(np.uint8), "sar"),
        (lambda x, date: (x / 1000) ** 2, "sar"),
        (lambda x, date: x * (1, 250)[date], "sar"),
        (lambda x, date: 20 * np.log10(x / 1000), "sar_decibels"),
    ],
    ids=["bytes", "calibrated", "two scales", "decibels"],
)
def test_sar_works_on_any_scale(convert, imagery):
    *images, truth = sar_pair()
    assert kappa(detect(*map(convert, images, (0, 1)), PcaKMeans(), imagery=imagery).change, truth) > 0.93


def test_decibels_given_as_amplitude_are_refused():
    before, after, _ = sar_pair()
    with pytest.raises(ChangeMapError, match="decibels"):
        detect(np.log(before / 1000), np.log(after / 1000), PcaKMeans(), imagery="sar")
