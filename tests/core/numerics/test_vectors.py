"""Matrix products and bounds, with and without a tuned BLAS."""

import numpy as np
import pytest

from changemap.core.numerics import sgemm
from changemap.core.numerics.pointwise import at_least, at_most, clamp, held_within
from changemap.core.numerics.vectors import dense_products, mix

LAYOUTS = {
    "whole": lambda points: points,
    "a part of each row": lambda points: points[:, 7:-9],
    "every other column": lambda points: points[:, ::2],
    "rows backwards": lambda points: points[::-1],
    "by columns": np.asfortranarray,
    "one row repeated": lambda points: np.broadcast_to(points[0], points.shape),
    "float64": lambda points: points.astype(float),
}


@pytest.mark.parametrize("has_blas", [True, False])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_products_equal_numpys_however_the_points_lie_in_memory(layout, has_blas, monkeypatch):
    if not has_blas:
        monkeypatch.setattr(sgemm, "_routine", lambda: None)
    random = np.random.default_rng(0)
    matrix, points = random.random((5, 8), np.float32), LAYOUTS[layout](random.random((8, 3000), np.float32))
    expected, around = matrix.astype(float) @ points, np.zeros((5, 3100), np.float32)
    mix(matrix, points, around[:, 50 : 50 + points.shape[1]])
    np.testing.assert_allclose(around, np.pad(expected, [(0, 0), (50, 3050 - points.shape[1])]), rtol=1e-5)
    np.testing.assert_allclose(dense_products(matrix.T, points), expected, rtol=1e-5)


def test_blas_is_used_where_it_is_tuned_and_never_given_shapes_that_do_not_fit():
    left, right, out = (np.ones(shape, np.float32) for shape in ((5, 8), (8, 3000), (5, 3000)))
    assert sgemm.multiplied(left, right, out) == sgemm.can_limit_blas()
    assert not sgemm.multiplied(left, right[:7], out)
    assert not sgemm.multiplied(left, right, out[:4])


@pytest.mark.parametrize("shape", [(5,), (3, 4, 5), (2, 128, 128), (3, 101, 203)])
def test_bounds_equal_numpys(shape):
    values = np.random.default_rng(0).normal(size=shape).astype(np.float32)
    assert (at_least(values, -1) == np.maximum(values, -1)).all()
    assert (at_most(values[..., ::2], 1) == np.minimum(values[..., ::2], 1)).all()
    assert (clamp(values.copy(), -1, 0.5) == values.clip(-1, 0.5)).all()


def test_bands_are_held_within_their_own_limits_and_the_image_is_left_alone():
    image = np.random.default_rng(0).normal(size=(3, 20, 20)).astype(np.float32)
    lows, highs = np.array([[-9, -1, -9], [9, 9, 1]], np.float32)[..., None, None]
    kept = image.copy()
    assert (held_within(image, lows, highs) == kept.clip(lows, highs)).all()
    assert (image == kept).all()
