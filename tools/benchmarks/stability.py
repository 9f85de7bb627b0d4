"""Measures Celik's stability (his eq. 7 and 8): the fraction of a map that survives noise in the earlier image."""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np
from common import MAIN, METHODS, markdown, read

import changemap
from changemap.core.base.types import Array

LEVELS_DB = (20, 30, 40)
SEEDS = range(3)


def contaminated(image: Array, speckle: bool, decibels: float, seed: int) -> Array:
    """Add Gaussian noise, or uniform multiplicative noise, to an image of peak 1 at this PSNR."""
    random = np.random.default_rng(seed)
    noise = image * random.uniform(-1, 1, image.shape) if speckle else random.normal(size=image.shape)
    return image + noise * 10 ** (-decibels / 20) / np.sqrt(np.mean(noise**2))


def main() -> None:
    """Print each main detector's stability on the pair on the command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path, nargs=2, help="a colour pair on one grid")
    before, after = (read(path)[:3] for path in parser.parse_args().images)
    before, after = (image / max(before.max(), after.max()) for image in (before, after))
    cases = [(speckle, level) for speckle in (False, True) for level in LEVELS_DB]
    rows = []
    for name in MAIN:
        clean = changemap.detect(before, after, METHODS[name]()).change
        maps = (
            [changemap.detect(contaminated(before, *case, seed), after, METHODS[name]()).change for seed in SEEDS]
            for case in cases
        )
        rows.append([f"`{name}`", *(f"{np.mean(np.equal(noisy, clean)):.3f}" for noisy in maps)])
    titles = [f"{'Speckle' if speckle else 'Gaussian'} {level} dB" for speckle, level in cases]
    print(markdown(["Detector", *titles], rows))


if __name__ == "__main__":
    main()
