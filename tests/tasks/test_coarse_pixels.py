"""The size of a file's pixels reaches the event detectors."""

import numpy as np
from files import fresh, named, read
from scenes import NAMES, covered, kappa

from changemap import Burn, detect_files


def test_a_fire_of_a_few_pixels_is_found_if_they_are_coarse():
    fire = np.zeros((96, 96), bool)
    fire[41:45, 41:45] = True
    images = covered(1, side=96), 0.5 * covered(2, side=96) + 0.5 * covered(2, (fire, "burn"), side=96)
    found = {}
    for metres in (10, 500):
        files = (named(image.astype("u2"), NAMES, transform=(5e5, metres, 0, 5e6, 0, -metres)) for image in images)
        output = fresh()
        detect_files(*files, output, Burn())
        found[metres] = kappa(read(output), fire)
    assert found[10] == 0  # There it would be a speck of noise.
    assert found[500] > 0.7
