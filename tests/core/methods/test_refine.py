"""Correcting a map of arrays, on synthetic patches of two change types."""

import re

import numpy as np
import pytest
from codes import codes, raises
from scenes import kappa, landscape, mapped, noisy, scene_of, speckled, textured
from scipy import ndimage

import changemap
from changemap import refine
from changemap.core.base import options
from changemap.core.base.runner import Runner
from changemap.core.base.windows import Tile, Window
from changemap.core.metadata.scene import ArrayScene
from changemap.core.methods.refine.block_features import FEATURE_NAMES, BlockMeans, FeatureVectors
from changemap.core.methods.refine.gaussian_process import GaussianProcess, KernelParameters, TrainingSet, rank_queries
from changemap.core.methods.refine.input_map import ArrayInputMap, ScoreCalibration, estimate_prior
from changemap.core.methods.refine.label_imbalance import weigh_residuals
from changemap.core.methods.refine.map_sample import PSEUDO_LABELS_PER_CLASS, SampledMap
from changemap.core.methods.refine.user_examples import MAX_TRAINING_PIXELS, LabelledPixel, UserExamples
from changemap.core.methods.weights import weight_files
from changemap.core.refine_pipeline import MapToCorrect

SIDE = 384
CHANGE_TYPES = np.zeros((SIDE, SIDE), int)
CENTRES = {1: [], 2: []}
for row, column in np.ndindex(4, 4):
    top, left, change_type = 25 + 92 * row, 25 + 92 * column, 1 + (row + column) % 2
    CHANGE_TYPES[top : top + 36, left : left + 36] = change_type
    CENTRES[change_type].append((top + 18, left + 18))
ROOFS, FIELDS = CHANGE_TYPES == 1, CHANGE_TYPES == 2
BACKGROUND = 100 + (textured(CHANGE_TYPES.shape) - 100) / 2
BEFORE = noisy(BACKGROUND)
AFTER = noisy(BACKGROUND + 60 * ROOFS + np.reshape([45, -20, -50], (3, 1, 1)) * FIELDS, seed=2)
KERNEL = weight_files.load_weights("refine", KernelParameters)


def clicks(change_type, count, label):
    return [(*centre, label) for centre in CENTRES[change_type][:count]]


def test_one_click_finds_the_missed_change_with_similar_features():
    change = refine(BEFORE, AFTER, ROOFS, clicks(2, 1, "yes")).change
    assert change[FIELDS].mean() > 3 / 8  # The clicked field is one of eight.
    assert change[ROOFS].mean() > 0.95
    assert change[CHANGE_TYPES == 0].mean() < 0.02


def test_a_few_clicks_of_one_class_remove_one_change_type():
    initial = changemap.detect(BEFORE, AFTER)
    assert initial.change[FIELDS].mean() > 0.9
    one, three = (refine(BEFORE, AFTER, initial, clicks(2, count, "no change")).change for count in (1, 3))
    row, column = CENTRES[2][0]
    assert one[row - 18 : row + 18, column - 18 : column + 18].mean() < 0.2
    assert three[FIELDS].mean() < 0.4
    assert three[ROOFS].mean() > 0.85 * initial.change[ROOFS].mean()


def test_many_clicks_of_one_class_along_the_rim_do_not_erase_the_change():
    score = ndimage.gaussian_filter(8.0 * ROOFS, 4) + 0.1
    rim = [(row - 20, column + step, 0) for row, column in CENTRES[1] for step in (-10, 0, 10)]
    result = refine(BEFORE, AFTER, score > 1, rim, score=score)
    assert result.change[ROOFS].mean() > 0.9
    assert result.warnings[0].code == "only-unchanged-examples"


@pytest.mark.parametrize("label", [0, 1])
def test_clicks_of_one_class_on_the_errors_along_edges_do_not_make_the_map_worse(label):
    """The images give no clue to these errors, so whatever the clicks spread to other edges is harm."""
    roofs = ROOFS[:192, :192]
    score = ndimage.gaussian_filter(4.0 * roofs, 3) ** 2 / 4 + 0.05
    truth = score > 1
    edge = truth != (ndimage.binary_dilation if label else ndimage.binary_erosion)(truth, iterations=2)
    errors = np.random.default_rng(0).permutation(np.argwhere(edge))[:20]
    examples = [(row, column, label) for row, column in errors]
    change = refine(BEFORE[:, :192, :192], AFTER[:, :192, :192], truth, examples, score=score).change
    assert (change != truth).sum() < 0.1 * truth.sum()


@pytest.mark.parametrize("method", [changemap.PcaKMeans(), changemap.IrMad(), changemap.RandomWalk()], ids=repr)
def test_any_detectors_score_serves(method):
    initial = changemap.detect(BEFORE, AFTER, method)
    result = refine(BEFORE, AFTER, initial, clicks(2, 4, 0) + clicks(1, 2, 1))
    assert result.warnings == []
    assert kappa(result.change, ROOFS) > max(kappa(initial.change, ROOFS) + 0.1, 0.75)
    assert ((result.score > 1) == (result.change == 1)).all()


def test_it_works_across_two_sensors():
    radar = speckled(BACKGROUND[:1] * np.where(FIELDS, 0.15, 1), 3)
    change = refine(BEFORE, radar, np.zeros(CHANGE_TYPES.shape), clicks(2, 6, 1)).change
    assert change[FIELDS].mean() > 0.25
    assert change[~FIELDS].mean() < 0.01


@pytest.mark.parametrize("seed", range(2))
def test_every_example_is_obeyed_and_missing_pixels_stay_missing(seed):
    random = np.random.default_rng(seed)
    shape = random.integers(3, 120, 2)
    before, after = (image[:, : shape[0], : shape[1]].copy() for image in (BEFORE, AFTER))
    after[:, random.random(shape) < 0.1] = np.nan  # The map holds these, so they must not go missing.
    initial = random.choice([0, 1, 255], shape, p=[0.6, 0.2, 0.2])
    rows, columns = random.permutation(np.argwhere(initial != 255))[:300].T
    labels = random.integers(0, 2, len(rows))
    result = refine(before, after, initial, zip(rows, columns, labels))
    assert (result.change[rows, columns] == labels).all()
    assert ((result.change == 255) == (initial == 255)).all()
    assert (np.isnan(result.score) == (initial == 255)).all()


def test_an_example_that_the_map_is_confident_of_alters_nothing():
    specks = (CHANGE_TYPES > 0) ^ (np.random.default_rng(0).random(CHANGE_TYPES.shape) < 0.01)
    specks[ROOFS] = True
    assert (refine(BEFORE, AFTER, specks, clicks(1, 2, 1)).change == specks).all()


def test_tiles_leave_no_seams():
    examples = UserExamples([LabelledPixel(*click) for click in clicks(2, 2, 1) + clicks(1, 1, 0)])
    input_map = ArrayInputMap(ROOFS.astype("u1"))
    analysed = MapToCorrect.analyse(scene_of(BEFORE, AFTER), input_map, options.Options(), Runner())
    fitted = analysed.fit(examples, Runner()).fitted
    assert (mapped(fitted, tile_size=80) != mapped(fitted)).mean() < 1e-4


def test_bad_examples_are_counted_and_the_rest_are_used():
    initial = np.where(np.indices(CHANGE_TYPES.shape)[0] < 10, 255, ROOFS)
    bad = [(-5, 3, 1), (3, 3, 1), (50, 9999, 0), (70, 70, None), (70, 80, "maybe"), (80, 80, 1), (80, 80, 0)]
    result = refine(BEFORE, AFTER, initial, [*bad, *clicks(2, 1, True)])
    assert codes(result.warnings) == ["examples-ignored"]
    assert re.findall(r"(\d+) example", result.warnings[0]) == ["3", "2", "2"]  # Outside, unlabelled, conflicting
    assert (result.change == refine(BEFORE, AFTER, initial, clicks(2, 1, True)).change).all()
    with raises("no-usable-examples") as caught:
        refine(BEFORE, AFTER, initial, bad)
    assert re.findall(r"(\d+) example", str(caught.value)) == ["3", "2", "2"]


@pytest.mark.parametrize(
    ("change", "examples", "code"),
    [
        (ROOFS, [], "no-usable-examples"),
        (ROOFS, [(1, 2)], "invalid-example"),
        (ROOFS[1:], [(1, 2, 1)], "map-shape-mismatch"),
        (CHANGE_TYPES, [(1, 2, 1)], "invalid-map-values"),
    ],
)
def test_bad_arguments_are_explained(change, examples, code):
    with raises(code):
        refine(BEFORE, AFTER, change, examples)


def test_a_score_of_another_map_is_warned_of_and_not_used():
    result = refine(BEFORE, AFTER, ROOFS, clicks(2, 1, 1), score=noisy(-1.0 * ROOFS, 0.1))
    assert result.warnings[0].code == "score-contradicts-map"
    assert (result.change == refine(BEFORE, AFTER, ROOFS, clicks(2, 1, 1)).change).all()


def test_a_click_where_the_images_are_missing_changes_no_other_pixel():
    after = AFTER.copy()
    after[:, 300:, 300:] = np.nan
    assert np.argwhere(refine(BEFORE, after, ROOFS, [(370, 370, 1)]).change != ROOFS).tolist() == [[370, 370]]


def test_where_the_score_is_missing_the_map_is_as_confident_as_without_one():
    score = noisy(np.where(ROOFS, 4, 0.25), 0.02)
    score[:, SIDE // 2 :] = np.nan
    assert refine(BEFORE, AFTER, ROOFS, clicks(2, 1, 1), score=score).change[CHANGE_TYPES == 0].mean() < 0.02


def test_images_that_lack_much_of_the_map_and_a_map_of_0_and_255_are_warned_of():
    after = AFTER.copy()
    after[:, 150:] = np.nan
    assert refine(BEFORE, after, ROOFS, clicks(2, 1, 1)).warnings[0].code == "partial-image-coverage"
    assert refine(BEFORE, AFTER, 255 * ROOFS, clicks(2, 1, 1)).warnings[0].code == "ambiguous-map-values"


@pytest.mark.parametrize("seed", range(3))
def test_the_prior_has_the_maps_sign_whatever_the_score(seed):
    random = np.random.default_rng(seed)
    score = random.normal(random.normal(0, 5), 2, (40, 40)).astype("f4")
    change = (noisy(score, 0.5) > np.median(score)).astype("u1")
    calibration = ScoreCalibration.fit(change.ravel() == 1, score.ravel())
    score[0, :3] = np.nan, np.inf, -np.inf
    prior = estimate_prior(change, np.ones(change.shape, bool), score, calibration)
    assert calibration.threshold == pytest.approx(np.nanmedian(score), abs=0.3)
    assert (np.sign(prior) == 2.0 * change - 1).all()
    assert np.abs(prior).max() <= 1


def random_vectors(count, random):
    features, positions = random.normal(size=(len(FEATURE_NAMES), count)), random.uniform(0, 150, (2, count))
    return FeatureVectors(*(part.astype("f4") for part in (features, positions, random.uniform(-1, 1, count))))


def test_the_correction_is_the_posterior_mean_of_a_gaussian_process():
    from sklearn.kernel_ridge import KernelRidge

    random = np.random.default_rng(0)
    labelled, pseudo_labels, queried = (random_vectors(count, random) for count in (9, 12, 50))
    labels, scales = random.integers(0, 2, 9), np.array([KERNEL.feature_weights[name] for name in FEATURE_NAMES])

    def covariance(one, other):
        """A row holds the features, the position, and whether the position counts."""
        similarity = 1 / (1 + np.square(scales * (one - other)[:-3]).sum())
        ranges = np.array([KERNEL.local_range_px, KERNEL.spatial_range_px])
        local, spatial = np.maximum(1 - np.hypot(*(one - other)[-3:-1]) / ranges, 0) ** 4 * one[-1] * other[-1]
        return similarity * (1 + KERNEL.local_variance * local) + KERNEL.spatial_variance * spatial

    def rows(vectors, has_position):
        return np.vstack([vectors.features, vectors.positions, np.full(len(vectors.priors), has_position)]).T

    errors = np.where(labels, -labelled.priors, labelled.priors)
    margins = np.take(KERNEL.target_margins, labels) + KERNEL.error_margin_gain * errors.clip(0) ** 2
    residuals = (margins + errors).clip(0)
    noises = [
        *[KERNEL.label_noise_variance] * 9,
        *(KERNEL.pseudo_label_noise_variances[int(prior > 0)] for prior in pseudo_labels.priors),
    ]
    oracle = KernelRidge(alpha=1, kernel=covariance).fit(
        np.vstack([rows(labelled, 1), rows(pseudo_labels, 0)]),
        [*np.where(labels, residuals, -residuals), *[0] * 12],
        1 / np.array(noises),
    )
    training_set = TrainingSet(labelled, labels, [], np.ones(9))
    corrections = GaussianProcess.fit(KERNEL, training_set, pseudo_labels).predict_residuals(queried)
    assert corrections == pytest.approx(oracle.predict(rows(queried, 1)), abs=1e-4)


def test_the_stored_weights_are_in_the_order_of_the_features():
    assert tuple(KERNEL.feature_weights) == FEATURE_NAMES


def test_a_few_labels_of_the_other_class_do_not_set_off_the_earlier_ones():
    one_sided, mixed = (weigh_residuals(np.array([0, 0, 1]), [20, count], np.array([1, 0, 1]), 0) for count in (0, 7))
    assert one_sided[0] < mixed[0] < 0.2
    assert one_sided[0] < one_sided[1] < one_sided[2] == 1


def test_similar_pixels_are_corrected_more_the_nearer_they_lie():
    random = np.random.default_rng(0)
    click = random_vectors(1, random)._replace(positions=np.zeros((2, 1), "f4"), priors=np.float32([-0.5]))
    twins = FeatureVectors(
        click.features.repeat(4, 1), np.float32([[0] * 4, [5, 50, 10**3, 10**4]]), click.priors.repeat(4)
    )
    posterior = GaussianProcess.fit(
        KERNEL, TrainingSet(click, np.array([1]), [], np.ones(1)), random_vectors(8, random)
    )
    near, middle, far, farthest = posterior.predict_residuals(twins)
    assert near > middle > far == farthest > 0.5


def test_many_examples_are_thinned_but_a_rare_label_is_kept():
    examples = [LabelledPixel(row, 0, 0) for row in range(3, SIDE)] + [LabelledPixel(row, 0, 1) for row in range(3)]
    selection = UserExamples(examples).select_training_pixels(ArrayInputMap(ROOFS.astype("u1")), ROOFS.shape, Runner())
    assert (selection.used_count, len(selection.training_pixels)) == (SIDE, MAX_TRAINING_PIXELS)
    assert sum(click.label for click in selection.training_pixels) == 3


def test_pseudo_labels_find_rare_change_in_a_large_map():
    change = np.zeros((1500, 2500), "u1")
    change[:, :1100], change[1400:1410, 2300:2310] = 255, 1
    image = np.broadcast_to(np.uint8(0), (1, *change.shape))
    sampled = SampledMap.draw(ArrayInputMap(change), ArrayScene(Tile(image, image, change != 255), None), Runner())
    pixels, changed_pixels = sampled.pseudo_labels, sampled.counted.totals[1]
    assert (np.bincount(change[tuple(np.transpose(pixels))]).tolist(), changed_pixels) == (
        [PSEUDO_LABELS_PER_CLASS, PSEUDO_LABELS_PER_CLASS],
        100,
    )
    assert len({column for row, column in pixels if not change[row, column]}) > PSEUDO_LABELS_PER_CLASS / 2


def test_queries_lie_on_the_uncertain_change_type():
    score = np.select([ROOFS, FIELDS], [8, 0.85], 0.05) * noisy(np.ones(CHANGE_TYPES.shape), 0.02)
    score[0, :200] = np.linspace(0.9, 1.1, 200)
    input_map, runner = ArrayInputMap((score > 1).astype("u1"), score.astype("f4")), Runner()
    context = MapToCorrect.analyse(scene_of(BEFORE, AFTER), input_map, options.Options(), runner).build_context(runner)
    tile = context.scene.read(Window.whole(CHANGE_TYPES.shape))
    blocks = BlockMeans.from_tile(tile.images)
    vectors = context.extractor.extract(tile, blocks, context.extractor.compute_prior(tile)).compress(blocks.has_data)
    rows, columns = rank_queries(context.fit_posterior([], runner), vectors)[:, :10].astype(int)
    assert FIELDS[rows, columns].all()


@pytest.mark.parametrize("dtype", ["i1", "?", "f4"])
def test_a_map_of_any_type_keeps_its_masked_pixels_missing(dtype):
    before, after, truth = landscape(64, 64)
    initial = np.ma.masked_array(truth.astype(dtype), np.eye(64, dtype=bool))
    assert ((refine(before, after, initial, [(5, 9, 1)]).change == 255) == initial.mask).all()
