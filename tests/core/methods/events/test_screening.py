"""Screening spares the unchanged land of a large scene, and alters no map. All scenes are synthetic."""

from dataclasses import replace

import numpy as np
import pytest
from codes import codes
from scenes import NAMES, covered, disc, speckled

from changemap import Auto, Burn, Flood, VegetationLoss
from changemap.core import pipeline
from changemap.core.base.options import Options
from changemap.core.base.runner import Runner
from changemap.core.base.windows import Tile, Window
from changemap.core.metadata.bands import Imagery
from changemap.core.metadata.scaling import Scaling
from changemap.core.metadata.scene import prepare_array_pair
from changemap.core.methods.events.classifier import EventClassifier
from changemap.core.methods.events.screening import CELL_SIDE, cover_cells
from changemap.core.pipeline import ExtraOutputs
from changemap.core.preprocess import sampling

SIDE = 480
LAKE = disc(0.002, SIDE, (0.8, 0.2))


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    monkeypatch.setattr(sampling, "_MAX_PIXELS", 2**16)


def scattered_event():
    """One patch, and pieces of up to 7 pixels a side, some of them across the edges of tiles and of the scene."""
    event = disc(0.01, SIDE, (0.3, 0.33))
    for number, (top, left) in enumerate([(0, 200), (158, 318), (300, 301), (402, 157), (473, 473), (61, 403)]):
        event[top : top + 7 - number // 2, left : left + 7 - number % 3] = True
    return event


def optical(event, cover):
    return covered(1, (LAKE, "lake"), side=SIDE), covered(2, (LAKE, "lake"), (event, cover), side=SIDE)


def fit(images, method, imagery=Imagery.AUTOMATIC):
    valid = ~disc(0.003, SIDE, (0.35, 0.35))
    names, scaling = (NAMES, Scaling(1e-4, 0)) if len(images[0]) > 1 else ((), None)
    tile = Tile(*images, valid)
    scene = prepare_array_pair(tile, names, (scaling, scaling), method.requirements(), imagery, True, Runner())
    return pipeline.fit(scene, method, Options(), Runner(), with_extras=True)


def predict(fitted, runner=None, **extras):
    """Return the change map, the final classes and the measure."""
    planes = np.zeros((3, SIDE, SIDE))
    for tile in pipeline.predict(fitted, runner or Runner(tile_size=160), ExtraOutputs(classes=True, **extras)):
        classes = 0 if tile.classes is None else np.choose(tile.change == 1, tile.classes) * (tile.change != 255)
        for plane, values in zip(planes, (tile.change, classes, 0 if tile.measure is None else tile.measure)):
            plane[tile.window.slices] = values
    return planes


@pytest.mark.parametrize(
    ("method", "cover"),
    [(Burn(), "burn"), (Burn(sensitivity=80), "burn"), (Flood(), "flood"), (VegetationLoss(), "vegetationloss")],
    ids=["burn", "sensitive burn", "flood", "clearing"],
)
def test_the_map_and_its_classes_are_those_without_screening(method, cover):
    fitted = fit(optical(scattered_event(), cover), method)
    full = predict(fitted, score=True, measure=True)
    assert fitted.model.is_screened
    assert (full[0] == 1)[~disc(0.02, SIDE, (0.3, 0.33))].any()
    np.testing.assert_array_equal(predict(fitted)[:2], full[:2])
    np.testing.assert_array_equal(predict(fitted, measure=True), full)


def test_so_is_a_radar_flood():
    land = np.full((1, SIDE, SIDE), 0.2)
    images = speckled(land, 1, looks=16), speckled(np.where(scattered_event(), 0.01, land), 2, looks=16)
    fitted = fit(images, Flood(), Imagery.SAR)
    assert fitted.model.is_screened
    np.testing.assert_array_equal(predict(fitted), predict(fitted, score=True))


def test_auto_screens_for_its_event_and_keeps_a_thin_road():
    before, after = optical(disc(0.02, SIDE, (0.3, 0.33)), "burn")
    after[:, 401, 250:450] = 9000
    fitted = fit((before, after), Auto())
    screened = predict(fitted)
    assert fitted.model.is_screened
    assert screened[0, 401, 250:450].mean() > 0.8
    np.testing.assert_array_equal(screened, predict(fitted, score=True))


def test_most_of_the_scene_is_spared_the_full_detector(monkeypatch):
    fitted = fit(optical(disc(0.005, SIDE, (0.2, 0.2)), "burn"), Burn())
    sizes = []
    original = EventClassifier.predict_evidence

    def count(self, bands, tile):
        sizes.append(tile.valid.size)
        return original(self, bands, tile)

    monkeypatch.setattr(EventClassifier, "predict_evidence", count)
    assert (predict(fitted, Runner())[0] == 1).sum() > 1000
    assert sum(sizes) < SIDE**2 / 5


def test_a_scene_with_events_all_over_is_not_screened():
    event = (np.indices((SIDE, SIDE)) % 48 < 16).all(axis=0)
    assert not fit(optical(event, "burn"), Burn()).model.is_screened


def test_the_warning_of_an_empty_map_quotes_the_exact_score():
    faint = np.zeros((SIDE, SIDE), bool)
    faint[301:303, 300:306] = True
    fitted = fit(optical(faint, "burn"), Burn(sensitivity=20))
    screened, full = Runner(tile_size=160), Runner(tile_size=160)
    predict(fitted, screened)
    predict(replace(fitted, model=replace(fitted.model, is_screened=False)), full)
    assert fitted.model.is_screened
    assert "empty-map" in codes(screened.warnings)
    assert screened.warnings == full.warnings


@pytest.mark.parametrize("seed", range(20))
def test_the_windows_cover_every_candidate_and_are_aligned(seed):
    random = np.random.default_rng(seed)
    shape = tuple(random.integers(1, 700, 2).tolist())
    is_candidate = random.random([-(-side // CELL_SIDE) for side in shape]) < 10 ** random.uniform(-4.5, -2)
    is_covered = np.zeros(shape, bool)
    for window in cover_cells(is_candidate, shape, halo=48):
        assert window.intersection(Window.whole(shape)) == window
        assert window.top % 16 == window.left % 16 == 0
        is_covered[window.slices] = True
    assert is_covered[::CELL_SIDE, ::CELL_SIDE][is_candidate].all()
