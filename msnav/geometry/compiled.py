"""The ``kernel`` decorator, and small algebra for use inside kernels.

Importing this module also lets kernels call the scalar functions of ``rotations`` and ``wgs84``. Those
stay plain Python elsewhere, so that code with no kernels of its own starts without loading Numba.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable

from msnav.geometry import rotations, wgs84
from msnav.geometry.arrays import Array

Function = TypeVar("Function", bound=Callable[..., Any])

for _function in (
    rotations.skew,
    rotations.from_quaternion,
    rotations.to_quaternion,
    rotations.from_rotvec,
    rotations.to_rotvec,
    wgs84.radii,
    wgs84.normal_gravity,
    wgs84.to_ecef,
    wgs84.from_ecef,
):
    register_jitable(_function)


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the machine code on disk."""
    return cast(Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


# Numba's own `@` calls BLAS, which is slower at these sizes and makes every process import SciPy.


@kernel
def matmul(a: Array, b: Array) -> Array:
    out = np.zeros((a.shape[0], b.shape[1]))
    for i in range(a.shape[0]):
        for k in range(a.shape[1]):
            factor = a[i, k]
            if factor != 0.0:
                for j in range(b.shape[1]):
                    out[i, j] += factor * b[k, j]
    return out


@kernel
def matvec(a: Array, v: Array) -> Array:
    out = np.zeros(a.shape[0])
    for i in range(a.shape[0]):
        for k in range(a.shape[1]):
            out[i] += a[i, k] * v[k]
    return out


@kernel
def cross(a: Array, b: Array) -> Array:
    return np.array((a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]))
