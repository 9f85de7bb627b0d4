"""The steps of `refine` one by one: region growing, the prior, query ranking and sampling."""

import numpy as np
import pytest
from scenes import noisy, scene_of, textured

from changemap.core.base.options import Options
from changemap.core.base.runner import Runner
from changemap.core.metadata.scene import ArrayScene
from changemap.core.methods.refine.block_features import FEATURE_NAMES, FeatureVectors
from changemap.core.methods.refine.gaussian_process import GaussianProcess, KernelParameters, TrainingSet, rank_queries
from changemap.core.methods.refine.input_map import ArrayInputMap, estimate_prior
from changemap.core.methods.refine.user_examples import LabelledPixel
from changemap.core.methods.weights import weight_files
from changemap.core.refine_pipeline import MapToCorrect

ROWS, COLUMNS = np.indices((96, 192))
FIELD, STAIN = LabelledPixel(48, 48, 1), LabelledPixel(48, 144, 1)
IN_FIELD = (abs(ROWS - 48) < 20) & (abs(COLUMNS - 48) < 20)


def context_of(scene, input_map):
    return MapToCorrect.analyse(scene, input_map, Options(coregister=False), Runner()).build_context(Runner())


@pytest.fixture(scope="module")
def training_positions():
    """Give the training pixels that some clicks yield. The map misses a field, and a stain that fades outwards."""
    stain = np.interp(np.hypot(ROWS - 48, COLUMNS - 144), [12, 44], [1, 0])
    before = np.full((1, *ROWS.shape), 100.0)
    scene = scene_of(noisy(before, 1), noisy(before + 60 * (IN_FIELD + stain), 1, 2))
    context = context_of(scene, ArrayInputMap(np.zeros(ROWS.shape, "u1")))
    return lambda *clicks: context.build_training_set(clicks, Runner()).vectors.positions.astype(int)


def test_a_click_grows_into_a_sharply_bounded_region_but_not_into_one_that_fades(training_positions):
    rows, columns = training_positions(FIELD)
    assert len(rows) > 4
    assert IN_FIELD[rows, columns].all()
    assert training_positions(STAIN).T.tolist() == [[48, 144]]


def test_a_region_that_holds_both_labels_adds_no_training_pixels(training_positions):
    assert training_positions(FIELD, LabelledPixel(38, 38, 0)).T.tolist() == [[48, 48], [38, 38]]


def test_without_a_score_a_map_is_least_confident_in_isolated_pixels_and_along_boundaries():
    change = IN_FIELD.astype("u1")
    change[10, 150] = 1
    prior = estimate_prior(change, np.ones(change.shape, bool), None, None)
    isolated, boundary, middle = prior[10, 150], prior[29, 48], prior[48, 48]
    assert 0 < isolated < boundary < 0.7 * middle


def test_a_query_counts_only_the_similar_pixels_in_its_own_class():
    """The first feature value is the commoner, but the map has half of it in each class."""
    feature, priors = np.repeat([[0, 0, 9], [0.05, -0.05, -0.05]], [20, 20, 30], axis=1).astype("f4")
    vectors = FeatureVectors(np.tile(feature, (len(FEATURE_NAMES), 1)), np.stack([feature, feature]), priors)
    kernel = weight_files.load_weights("refine", KernelParameters)
    no_examples = TrainingSet(FeatureVectors.empty(), np.zeros(0, int), [0, 0], np.zeros(0))
    posterior = GaussianProcess.fit(kernel, no_examples, vectors.take([0, -1]))
    assert rank_queries(posterior, vectors)[0, 0] == 9


def test_a_large_scene_is_sampled_by_one_pass_over_its_map_and_none_over_its_images(monkeypatch):
    monkeypatch.setattr("changemap.core.preprocess.sampling._MAX_PIXELS", 2**16)
    change = np.full((1100, 600), 255, "u1")
    change[:, :300], change[1056:1088, 32:64] = 0, 1
    image = textured(change.shape, bands=1)
    scene, read, original_read = scene_of(noisy(image, 1), noisy(image, 1, 2)), [], ArrayScene.read
    monkeypatch.setattr(ArrayScene, "read", lambda scene, window: read.append(window) or original_read(scene, window))
    map_reads, read_map = [], ArrayInputMap.read
    monkeypatch.setattr(ArrayInputMap, "read", lambda own, window: map_reads.append(window) or read_map(own, window))
    context_of(scene, ArrayInputMap(change))
    assert sum(window.size for window in map_reads if window.size > 128**2) == change.size  # It is counted once.
    sampled = [window for window in read if window.shape == (32, 32)]
    assert (1056, 32, 1088, 64) in sampled
    assert all(window.left < 300 for window in sampled)
    assert max(window.size for window in read) <= 128**2
