"""Saving what corrections teach, and applying it to other tiles, on arrays."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from codes import codes, raises
from scenes import mapped, noisy, speckled, textured
from two_tiles import tile

from changemap import refine
from changemap.core.base.options import Options
from changemap.core.base.runner import Runner
from changemap.core.base.windows import Tile, Window
from changemap.core.metadata.bands import Band
from changemap.core.metadata.image_metadata import ImageMetadata
from changemap.core.metadata.scene import ArrayScene
from changemap.core.methods.refine import model_features, model_file
from changemap.core.methods.refine.block_features import BlockMeans, FeatureScaler
from changemap.core.methods.refine.input_map import ArrayInputMap
from changemap.core.methods.refine.model_file import format_model, read_model
from changemap.core.methods.refine.saved_model import MAX_TRAINING_BLOCKS, ROW_LENGTH, allocate_sample
from changemap.core.refine_pipeline import MapToCorrect

FIRST, SECOND = tile(0), tile(1)
CLICKS = FIRST.clicks(2, 0) + FIRST.clicks(1, 1)[:2]
STORED = Path(__file__).with_name("model_1.json")  # Format version 1, from CLICKS on FIRST


def corrected(images, *examples, **options):
    return refine(*images[:3], *examples, coregister=False, **options)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "model.json"
    corrected(FIRST, CLICKS, saved_model=path)
    return path


def test_a_model_corrects_the_next_tile_without_examples(model):
    result = corrected(SECOND, model=model)
    background, roofs, fields = SECOND.shares(result.change)
    assert (background < 0.02, roofs > 0.9, fields < 0.1, result.warnings) == (True, True, True, [])
    assert ((result.score > 1) == (result.change == 1)).all()
    assert model.stat().st_size < 80_000


@pytest.mark.parametrize("gain", [1, 1.2])
def test_roofs_that_stand_on_both_dates_are_not_marked(tmp_path, gain):
    """Roofs are new on a tile whose earlier date is so varied that the model can go only by the later one."""
    varied = 100 + 2 * (textured(FIRST.kinds.shape, 7) - 100) + np.linspace(-40, 120, len(FIRST.kinds))
    roofs = np.where(FIRST.kinds == 1, 200, FIRST.before)
    corrected((varied, roofs, np.zeros_like(FIRST.change)), FIRST.clicks(1, 1), saved_model=tmp_path / "m.json")
    standing = np.where(SECOND.kinds == 1, 200, SECOND.before)
    unchanged = noisy(standing / gain), standing, np.zeros_like(SECOND.change)
    result = corrected(unchanged, score=np.zeros(standing.shape[1:]), model=tmp_path / "m.json")
    assert not result.change.any()
    assert "score-contradicts-map" not in codes(result.warnings)


def test_the_correlation_feature_is_pearsons_in_a_gaussian_window():
    blocks = BlockMeans.from_tile(Tile(FIRST.before, FIRST.after, FIRST.kinds >= 0))
    scaler = replace(FeatureScaler.fit([blocks]), texture_floors=np.zeros((2, 1, 1)))
    weights = np.exp(-np.square(np.indices((13, 13)) - 6).sum(axis=0) / 8)
    windows = [image[:, 4:17, 4:17].sum(axis=0).ravel() for image in blocks.images[:2]]
    covariance = np.cov(windows, aweights=weights.ravel())
    expected = covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])
    assert model_features._correlate_dates(blocks, scaler)[10, 10] == pytest.approx(expected, abs=1e-3)


def test_a_stored_model_of_format_1_gives_the_same_scores():
    score = corrected(SECOND, model=STORED).score
    assert np.log(score[8:12, [20, 62]]).T.ravel() == pytest.approx(
        [-2.75, -2.74, -2.74, -2.74, 0.95, 2.01, 2.55, 2.73], abs=0.02
    )


def test_further_examples_add_to_a_model_and_the_earlier_ones_still_count(model, tmp_path):
    third, fourth, path = tile(2, 3), tile(3, 3), tmp_path / "model.json"
    path.write_bytes(model.read_bytes())
    assert fourth.shares(corrected(fourth, model=path).change)[3] > 0.6  # Unfamiliar ponds stay as they were mapped.
    corrected(third, third.clicks(3, 0), model=path, saved_model=path)
    _, roofs, fields, ponds = fourth.shares(corrected(fourth, model=path).change)
    assert (roofs > 0.85, fields < 0.1, ponds < 0.15) == (True, True, True)
    assert (read_model(path).map_count, read_model(path).example_count) == (2, len(CLICKS) + 3)


def test_without_new_examples_a_model_is_saved_as_it_was(model, tmp_path):
    result = corrected(SECOND, [(-5, -5, 1)], model=model, saved_model=tmp_path / "again.json")
    assert (tmp_path / "again.json").read_bytes() == model.read_bytes()
    assert codes(result.warnings) == ["examples-ignored"]


def test_a_model_of_many_maps_stays_small_and_keeps_the_first_maps_examples(model):
    grown = first = read_model(model)
    for number in range(30):
        sampled = np.full((sum(allocate_sample(np.array([900, 100]), grown.map_count)[0]), ROW_LENGTH), number + 10.0)
        grown = grown.with_map(sampled[:5], sampled, 5)
    assert len(grown.sampled) + len(grown.labelled) <= MAX_TRAINING_BLOCKS
    assert (grown.labelled[: len(first.labelled)] == first.labelled).all()
    assert (grown.sampled[:, 0] == 39).sum() >= 127


def test_a_model_sees_no_masked_pixel_and_leaves_no_seams(model):
    change = np.where(np.indices(SECOND.change.shape)[0] > 100, 255, SECOND.change).astype("u1")
    maps, image = [], ImageMetadata(bands=tuple(map(Band, range(3))))
    for cloud in 0, 250:
        scene = ArrayScene(Tile(SECOND.before, np.where(change == 255, cloud, SECOND.after), change >= 0), (image,) * 2)
        analysed = MapToCorrect.analyse(scene, ArrayInputMap(change), Options(), Runner(), read_model(model))
        maps.append(mapped(analysed.transferred.fitted, tile_size=80 if cloud else 128))
    window = Window(67, 53, 109, 71)
    assert (maps[0] == maps[1]).all()
    assert ((maps[0] == 255) == (change == 255)).all()
    assert (analysed.transferred.read(window) == maps[0][window.slices]).all()


def test_radar_is_learned_on_a_logarithmic_scale_and_refused_by_an_optical_model(model, tmp_path):
    def radar(source, seed):
        factors = np.choose(source.kinds, [1, 4, 0.2])
        return (
            speckled(source.before[:1] / 1000, seed),
            speckled(source.before[:1] * factors / 1000, seed + 1),
            source.change,
        )

    corrected(radar(FIRST, 0), CLICKS, imagery="sar", saved_model=tmp_path / "radar.json")
    _, roofs, fields = SECOND.shares(corrected(radar(SECOND, 2), imagery="sar", model=tmp_path / "radar.json").change)
    assert (roofs > 0.85, fields < 0.15) == (True, True)
    with raises("model-imagery-mismatch", "optical", "radar"):
        corrected(radar(SECOND, 2), imagery="sar", model=model)


def test_a_constant_band_survives_the_file(tmp_path):
    def with_constant(source):
        return *(np.concatenate([image, np.full_like(image[:1], 7)]) for image in source[:2]), source.change

    corrected(with_constant(FIRST), CLICKS, saved_model=tmp_path / "model.json")
    assert "Infinity" not in (tmp_path / "model.json").read_text()
    assert SECOND.shares(corrected(with_constant(SECOND), model=tmp_path / "model.json").change)[2] < 0.1


@pytest.mark.parametrize(
    ("alter", "code"),
    [
        (lambda image: image[:2], "model-band-mismatch"),
        (lambda image: image * 257, "model-value-mismatch"),
        (lambda image: image / 255, "model-value-mismatch"),
    ],
)
def test_other_images_are_refused(model, alter, code):
    with raises(code):
        refine(alter(SECOND.before), alter(SECOND.after), SECOND.change, model=model)


def test_unfamiliar_images_and_a_model_of_one_class_are_warned_of(model, tmp_path):
    assert codes(refine(SECOND.after, SECOND.before, SECOND.change, model=model).warnings) == ["unfamiliar-images"]
    empty = *FIRST[:2], np.zeros_like(FIRST.change)
    assert codes(corrected(empty, [(5, 5, 0)], saved_model=tmp_path / "m.json").warnings) == ["model-of-one-class"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_model_that_an_editor_has_reformatted_is_the_same(model, tmp_path, encoding):
    text = json.dumps(json.loads(model.read_text()), indent=2, sort_keys=True).replace(".0,\n", ",\n")
    (tmp_path / "edited.json").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert (read_model(tmp_path / "edited.json").sampled == read_model(model).sampled).all()
    assert format_model(read_model(model)) == model.read_text()


@pytest.mark.parametrize(
    ("damage", "code"),
    [
        (lambda text: text[:5000], "damaged-model"),
        (lambda text: "", "damaged-model"),
        (lambda text: "[" * 10**5, "damaged-model"),
        (lambda text: text.replace("0.25,", "0.35,", 1), "damaged-model"),
        (lambda text: text.replace('"format_version": 1', '"format_version": "x"'), "damaged-model"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 2'), "newer-format"),
        (lambda text: '{"type": "FeatureCollection"}', "not-a-model"),
        (lambda text: "[]", "not-a-model"),
    ],
)
def test_a_file_that_is_no_usable_model_is_refused(model, tmp_path, damage, code):
    (tmp_path / "bad.json").write_text(damage(model.read_text()))
    with raises(code, "bad.json"):
        read_model(tmp_path / "bad.json")


@pytest.mark.parametrize("value", [None, "x", [], [[1.0]], {"a": 1}, float("nan")], ids=repr)
def test_wrong_values_are_refused_even_with_a_matching_checksum(model, tmp_path, value):
    document = json.loads(model.read_text())
    del document["checksum"]
    for key in "images", "texture_floors", "components", "sampled_blocks", "maps":
        altered = {**document, "labelled_blocks": [], key: value}
        (tmp_path / "bad.json").write_text(json.dumps({**altered, "checksum": model_file._compute_checksum(altered)}))
        with raises("damaged-model"):
            read_model(tmp_path / "bad.json")
