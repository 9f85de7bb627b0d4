"""Products of float32 matrices by a tuned BLAS, while other threads run.

numpy's `@` is bound to the plain loops of GSL in QGIS on Linux, and `scipy.linalg.blas` holds Python's lock. But scipy
also publishes the routine's address for compiled code (`scipy.linalg.cython_blas`), which ctypes can call.
"""

from __future__ import annotations

import ctypes
from functools import lru_cache
from typing import Any

import numpy as np

from ..base.libraries import imported
from ..base.scene import Array
from ..base.threads import can_limit_blas

_SIGNATURE = b"void (char *, char *, int *, int *, int *,"
_LEAST_PRODUCTS = 2**15  # Fewer take less time than the call.
_ONE, _ZERO = ctypes.byref(ctypes.c_float(1)), ctypes.byref(ctypes.c_float(0))


def multiplied(left: Array, right: Array, out: Array) -> bool:
    """Write `left @ right` into `out` if that is the faster way, and say whether it was."""
    (rows, inner), columns = left.shape, right.shape[1]
    if rows == 1 or rows * inner * columns < _LEAST_PRODUCTS or (len(right), *out.shape) != (inner, rows, columns):
        return False
    if not (all(map(_is_by_rows, (left, right, out))) and (sgemm := _routine())):
        return False
    # BLAS counts by columns, and so sees each matrix transposed: it is asked for right' @ left'.
    sizes = (ctypes.byref(ctypes.c_int(size)) for size in (columns, rows, inner))
    sgemm(b"N", b"N", *sizes, _ONE, *_place(right), *_place(left), _ZERO, *_place(out))
    return True


def _is_by_rows(matrix: Array) -> bool:
    """Whether it is float32, and its rows are unbroken and follow each other."""
    row_bytes, item_bytes = matrix.strides
    is_float32 = matrix.dtype == np.float32 and matrix.flags.aligned
    return is_float32 and item_bytes == 4 and 4 * matrix.shape[1] <= row_bytes < 2**31


def _place(matrix: Array) -> tuple[int, Any]:
    """Its address, and how many numbers lie from one row to the next."""
    return matrix.ctypes.data, ctypes.byref(ctypes.c_int(matrix.strides[0] // 4))


@lru_cache
def _routine() -> Any:
    """None unless the BLAS is a tuned one that we can hold to one thread. The plain one is slower than `einsum`."""
    capsule = getattr(imported("scipy.linalg.cython_blas"), "__pyx_capi__", {}).get("sgemm")
    if capsule is None or not can_limit_blas():
        return None
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    prototype = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    address_of, signature = prototype(("PyCapsule_GetPointer", ctypes.pythonapi)), name_of(capsule)
    if not signature.startswith(_SIGNATURE):
        return None
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 13)(address_of(capsule, signature))
