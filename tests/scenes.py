"""Synthetic pairs, and ways to run the pipeline on them."""

from functools import lru_cache

import numpy as np
from scipy import ndimage

import changemap
from changemap.core import pipeline
from changemap.core.base.options import Normalization
from changemap.core.base.runner import Runner
from changemap.core.base.windows import Tile, Window
from changemap.core.metadata.bands import Quantity
from changemap.core.metadata.image_metadata import ImageMetadata
from changemap.core.metadata.origin import MetadataValue, Origin
from changemap.core.metadata.scene import ArrayScene
from changemap.core.methods.events.detectors import EventMethod
from changemap.core.methods.method import Method
from changemap.core.preprocess.sampling import Sample
from changemap.core.synthetic import Landscape

METHODS = {
    kind.__name__.lower(): kind
    for kind in vars(changemap).values()
    if isinstance(kind, type) and issubclass(kind, Method) and not issubclass(kind, EventMethod)
}
EVENTS = {"burn": changemap.Burn, "flood": changemap.Flood, "vegetationloss": changemap.VegetationLoss}


@lru_cache
def landscape(rows=192, columns=192, seed=0):
    """Before, after and truth. They are shared between tests, and therefore read-only."""
    before, after, truth = Landscape((640, 640), seed, fire=False).render(Window(20, 120, 20 + rows, 120 + columns))
    arrays = before[:4], after[:4], truth
    for array in arrays:
        array.setflags(write=False)
    return arrays


def textured(shape, seed=0, bands=3):
    """Land with detail at several scales, around 100."""
    return _textured(tuple(shape), seed, bands).copy()


@lru_cache(maxsize=16)
def _textured(shape, seed, bands):
    random = np.random.default_rng(seed)
    layers = sum(
        sigma * ndimage.gaussian_filter(random.normal(size=(bands + 1, *shape)), (0, sigma, sigma))
        for sigma in (1, 3, 9)
    )
    return (100 + 35 * layers[0] + 15 * layers[1:]).astype(np.float32)


def noisy(image, sigma=2.0, seed=1):
    return (image + np.random.default_rng(seed).normal(0, sigma, image.shape)).astype(np.float32)


def speckled(image, seed, looks=4):
    return (image * np.sqrt(np.random.default_rng(seed).gamma(looks, 1 / looks, image.shape))).astype(np.float32)


def kappa(change, truth):
    found, real = change == 1, truth == 1
    chance = found.mean() * real.mean() + (1 - found.mean()) * (1 - real.mean())
    return ((found == real).mean() - chance) / (1 - chance)


def scene_of(before, after, valid=None, quantity=Quantity.OPTICAL):
    valid = np.ones(before.shape[1:], bool) if valid is None else valid
    return ArrayScene(
        Tile(before, after, valid), (ImageMetadata(quantity_with_origin=MetadataValue(quantity, Origin.METADATA)),) * 2
    )


def sample_of(before, after):
    valid = np.ones(before.shape[1:], bool)
    return Sample.from_tile(Tile(before, after, valid), valid, (ImageMetadata(),) * 2, Normalization.NONE)


def mapped(fitted, **resources):
    change = np.empty(fitted.scene.shape, np.uint8)
    for tile in pipeline.predict(fitted, Runner(**resources), pipeline.ExtraOutputs()):
        change[tile.window.slices] = tile.change
    return change


def bands_for(name):
    return slice(3) if METHODS[name]().requirements().needs_rgb else slice(None)


NAMES = ["red", "green", "blue", "nir", "swir1", "swir2"]
COVERS = {
    "forest": [300, 560, 290, 2900, 1350, 600],
    "dry forest": [520, 600, 330, 2300, 1600, 800],
    "burn": [430, 420, 380, 950, 1650, 1650],
    "flood": [600, 720, 760, 520, 200, 140],
    "lake": [330, 560, 760, 260, 120, 90],
    "spruce": [130, 280, 140, 2100, 900, 390],
    "herbs": [450, 600, 280, 3900, 2450, 1190],
    "dead spruce": [380, 480, 250, 2500, 1600, 780],
    "crop": [500, 850, 450, 4800, 2100, 1000],
    "stubble": [1900, 1400, 1000, 2900, 3600, 2500],
    "dry grass": [1900, 1400, 950, 2700, 3400, 2600],
    "pasture": [560, 750, 380, 3000, 2300, 1150],
    "leafless": [850, 650, 450, 2000, 2500, 1450],
    "snow": [8000, 8200, 8300, 7200, 700, 500],
    "cloud": [6000, 6000, 6100, 6300, 4800, 3400],
    "vegetationloss": [1500, 1180, 800, 2600, 3100, 2100],
}


def covered(seed, *patches, background="forest", side=160):
    """Synthetic reflectance times 10000, with (mask, cover) patches on a background."""
    image = np.ones((6, side, side)) * np.reshape(COVERS[background], (6, 1, 1))
    for where, cover in patches:
        image[:, where] = np.reshape(COVERS[cover], (6, 1))
    return noisy(image * (0.5 + textured((side, side), bands=6) / 200), 15, seed).clip(1).astype("u2")


def disc(fraction, side=160, centre=(0.5, 0.5)):
    rows, columns = np.indices((side, side)) / side
    distance = np.hypot(rows - centre[0], columns - centre[1])
    return distance < np.quantile(distance, fraction)
