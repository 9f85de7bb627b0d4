"""Radiometric normalisation, and the log transform of SAR."""

import numpy as np
import pytest
from codes import raises
from scenes import kappa, noisy, speckled, textured

from changemap import PcaKMeans, detect
from changemap.core.base.options import Normalization
from changemap.core.base.windows import Tile
from changemap.core.metadata.image_metadata import ImageMetadata
from changemap.core.preprocess.conversion import ValueConversion

ROBUST_NORMALIZATIONS = [
    normalization
    for normalization in Normalization
    if normalization not in (Normalization.NONE, Normalization.LEAST_SQUARES)
]


def normalize(before, after, normalization):
    valid = np.ones(before.shape[1:], bool)
    conversion, _ = ValueConversion.fit(Tile(before, after, valid), valid, (ImageMetadata(),) * 2, normalization)
    return conversion.normalize_later(after)


@pytest.mark.parametrize("normalization", ROBUST_NORMALIZATIONS)
@pytest.mark.parametrize("cover", [20, 130, 400])
@pytest.mark.parametrize("changed_fraction", [0.05, 0.4, 0.65])
def test_normalization_withstands_large_change_and_extreme_pixels(normalization, cover, changed_fraction):
    before = textured((100, 100))
    after, rows = noisy(before, 1), int(100 * changed_fraction)
    after[:, :rows] = noisy(np.full_like(after[:, :rows], cover), 3)
    after = 1.7 * after + 300
    after[:, 0, :8] = 65535
    assert np.abs(normalize(before, after, normalization) - before)[:, rows:].mean() < 1.3


def test_histogram_matching_undoes_a_curve_that_a_line_cannot():
    before = textured((100, 100))
    after = (before / 100) ** 2.5
    errors = [
        np.abs(normalize(before, after, normalization) - before).mean() for normalization in ROBUST_NORMALIZATIONS[-2:]
    ]
    assert errors[1] < 0.3 * errors[0]


def test_no_normalization_leaves_the_values_alone():
    before = textured((20, 20))
    assert (normalize(before, before * 2, Normalization.NONE) == before * 2).all()


def sar_pair():
    backscatter, truth = textured((160, 160), bands=1).clip(20), np.zeros((160, 160), bool)
    truth[30:90, 40:110] = True
    return speckled(backscatter, 1), speckled(np.where(truth, backscatter / 6, backscatter), 2), truth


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
    with raises("negative-sar-values"):
        detect(np.log(before / 1000), np.log(after / 1000), PcaKMeans(), imagery="sar")
