"""Matrix products and clipping, against numpy."""

import numpy as np
import pytest

from changemap.core.numerics.matrices import blas_inner_products, fast_clip, matmul

LAYOUTS = {
    "whole": lambda points: points,
    "a part of each row": lambda points: points[:, 7:-9],
    "every other column": lambda points: points[:, ::2],
    "rows backwards": lambda points: points[::-1],
    "by columns": np.asfortranarray,
    "one row repeated": lambda points: np.broadcast_to(points[0], points.shape),
    "float64": lambda points: points.astype(float),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_products_equal_numpys_however_the_points_lie_in_memory(layout):
    random = np.random.default_rng(0)
    matrix, points = random.random((5, 8), np.float32), LAYOUTS[layout](random.random((8, 3000), np.float32))
    expected, around = matrix.astype(float) @ points, np.zeros((5, 3100), np.float32)
    matmul(matrix, points, around[:, 50 : 50 + points.shape[1]])
    np.testing.assert_allclose(around, np.pad(expected, [(0, 0), (50, 3050 - points.shape[1])]), rtol=1e-5)
    np.testing.assert_allclose(blas_inner_products(matrix.T, points), expected, rtol=1e-5)


@pytest.mark.parametrize("bounds", [(-1, np.float64(0.5)), np.float32([[-9, -1, 0], [9, 1, 2]])[..., None, None]])
def test_fast_clip_equals_numpys_and_keeps_the_type(bounds):
    values = np.random.default_rng(0).normal(size=(3, 5, 7)).astype(np.float32)
    clipped = fast_clip(values, *bounds)
    assert clipped.dtype == np.float32
    assert (clipped == np.clip(values, *bounds)).all()
