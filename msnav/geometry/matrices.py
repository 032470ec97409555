"""Small matrices inside kernels.

Numba's own ``@`` calls BLAS, which is slower at these sizes and makes every process import SciPy.
"""

import math

import numpy as np

from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel


@kernel
def add_product(out: Array, a: Array, b: Array, factor: float) -> None:
    """out += factor a b. It adds three rows of ``b`` in a pass, and skips zeros, which come in threes."""
    threes = a.shape[1] // 3
    for i in range(a.shape[0]):
        for three in range(threes):
            p, q, r = np.uintp(3 * three), np.uintp(3 * three + 1), np.uintp(3 * three + 2)  # no wrap-around
            x, y, z = factor * a[i, p], factor * a[i, q], factor * a[i, r]
            if x != 0.0 or y != 0.0 or z != 0.0:
                for j in range(b.shape[1]):
                    out[i, j] += x * b[p, j] + y * b[q, j] + z * b[r, j]
    for k in range(3 * threes, a.shape[1]):
        for i in range(a.shape[0]):
            x = factor * a[i, k]
            if x != 0.0:
                for j in range(b.shape[1]):
                    out[i, j] += x * b[k, j]


@kernel
def matmul(a: Array, b: Array) -> Array:
    out = np.zeros((a.shape[0], b.shape[1]))
    add_product(out, a, b, 1.0)
    return out


@kernel
def matvec(a: Array, v: Array) -> Array:
    out = np.zeros(a.shape[0])
    for i in range(a.shape[0]):
        for k in range(a.shape[1]):
            out[i] += a[i, k] * v[k]
    return out


@kernel
def transpose(a: Array) -> Array:
    out = np.empty((a.shape[1], a.shape[0]))
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            out[j, i] = a[i, j]
    return out


@kernel
def norm(v: Array) -> float:
    return (v[0] * v[0] + v[1] * v[1] + v[2] * v[2]) ** 0.5


@kernel
def cholesky(matrix: Array) -> Array:
    """The lower factor. Directions with no variance get a zero column."""
    size = len(matrix)
    lower = np.zeros((size, size))
    for i in range(size):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= lower[i, k] * lower[j, k]
            if i == j:
                lower[i, i] = math.sqrt(max(rest, 0.0))
            elif lower[j, j] > 0.0:
                lower[i, j] = rest / lower[j, j]
    return lower


# Slice assignment takes Numba seconds to compile; these three take none.


@kernel
def add_block(out: Array, row: int, column: int, block: Array, factor: float) -> None:
    for i in range(block.shape[0]):
        for j in range(block.shape[1]):
            out[row + i, column + j] += factor * block[i, j]


@kernel
def add_column(out: Array, row: int, column: int, vector: Array, factor: float) -> None:
    for i in range(len(vector)):
        out[row + i, column] += factor * vector[i]


@kernel
def put(out: Array, first: int, vector: Array) -> None:
    for i in range(len(vector)):
        out[first + i] = vector[i]
