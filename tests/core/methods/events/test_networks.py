"""The fitted networks, their files, and their input features."""

import numpy as np
import pytest
from codes import raises

from changemap.core.metadata.bands import Role
from changemap.core.methods.events.background import BackgroundChange
from changemap.core.methods.events.event_types import BURN, CLEARING, FLOOD, RADAR_FLOOD
from changemap.core.methods.events.network import MultilayerPerceptron, apply_affine
from changemap.core.methods.events.pixel_features import (
    LOG_OFFSET,
    build_feature_matrix,
    compute_descriptors,
)
from changemap.core.methods.weights import weight_files

NETWORKS = [one.network_name(flag) for one in (BURN, FLOOD, RADAR_FLOOD, CLEARING) for flag in (True, False)]


def test_the_weights_are_small_plain_text():
    files = sorted(weight_files.WEIGHTS_FOLDER.glob("*.json"))
    assert {file.stem for file in files} > set(NETWORKS)
    assert sum(len(file.read_text("ascii")) for file in files) < 300_000


@pytest.mark.parametrize("name", NETWORKS)
def test_a_network_applies_its_input_transform_and_then_its_layers(name):
    loaded, random = MultilayerPerceptron.load(name), np.random.default_rng(0)
    matrix, inputs = (
        random.normal(0, 0.2, (loaded.feature_range.shape[1], 6)),
        random.normal(size=(5, 9000)).astype("f4"),
    )
    values = matrix[:, :5] @ inputs + matrix[:, 5:]
    for layer in loaded.layers:
        expected = layer[:, :-1] @ values + layer[:, -1:]
        values = expected.clip(0)
    np.testing.assert_allclose(loaded.with_input_transform(matrix).predict_logits(inputs, None), expected, atol=1e-3)
    assert len(expected) == 1 + len(loaded.confounders)


@pytest.mark.parametrize("text", [None, '{"layers": [[', "{}"])
def test_missing_or_damaged_weights_are_named(tmp_path, monkeypatch, text):
    monkeypatch.setattr(weight_files, "WEIGHTS_FOLDER", tmp_path)
    if text:
        (tmp_path / "burn.json").write_text(text)
    with raises("unreadable-model-weights", "burn"):
        MultilayerPerceptron.load("burn")


@pytest.mark.parametrize("seed", range(3))
def test_the_background_change_is_recovered_beside_a_few_changed_pixels(seed):
    random = np.random.default_rng(seed)
    earlier, slopes = random.normal(size=(3, 4000)), random.normal(0, 0.3, (3, 3))
    later = earlier + slopes @ earlier + 0.4 + random.normal(0, 0.1, earlier.shape)
    later[:, :300] -= 2
    background = BackgroundChange.fit(np.vstack([earlier, later] * 2))
    np.testing.assert_allclose(background.slopes, slopes, atol=0.03)
    np.testing.assert_allclose(background.mean_change - slopes @ background.mean_before, 0.4, atol=0.02)
    np.testing.assert_allclose(background.whitening, np.eye(3) / 0.1, atol=1.5)


def test_a_band_keeps_its_position_among_the_features_whatever_else_there_is():
    bands, valid = np.random.default_rng(0).random((2, 2, 9, 9), "f4"), np.ones((9, 9), bool)
    roles = Role.NIR, Role.RED
    features = apply_affine(build_feature_matrix(roles, None), compute_descriptors(bands, valid, roles).reshape(8, -1))
    (nir, red), (later_nir, later_red) = np.log(bands + LOG_OFFSET).reshape(2, 2, -1)
    expected = [red, nir, 0 * red, later_red - red, later_nir - nir, 0 * red]
    np.testing.assert_allclose(features[:6], expected, atol=1e-5)
