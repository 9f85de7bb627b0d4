"""Matrix products on arrays of any memory layout."""

import numpy as np
import pytest

from changemap.core.numerics.matrices import blas_inner_products, matmul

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
