"""The ``kernel`` decorator, and small algebra for use inside kernels.

Importing this module also lets kernels call the scalar functions of ``rotations`` and ``wgs84``. Those
stay plain Python elsewhere, so that code with no kernels of its own starts without loading Numba.
"""

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.extending import register_jitable

from msnav.geometry import rotations, wgs84
from msnav.geometry.arrays import Array

Function = TypeVar("Function", bound=Callable[..., Any])

log = logging.getLogger(__name__)

for _function in (
    rotations.skew,
    rotations.from_quaternion,
    rotations._unit_quaternion,
    rotations.to_quaternion,
    rotations.from_rotvec,
    rotations.to_rotvec,
    wgs84.radii,
    wgs84.normal_gravity,
    wgs84.to_ecef,
    wgs84.from_ecef,
):
    register_jitable(_function)


class _Cache(FunctionCache):  # type: ignore[misc]
    """Numba sets up its whole compiler before it reads its cache: 0.3 s that cached code has no use for."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(AttributeError, OSError):  # these are Numba's internals, so the usual way stands by
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        return super().load_overload(sig, target_context)


class _Notice(event.Listener):  # type: ignore[misc]
    """Says why the user is waiting. A kernel that is loaded from the cache raises no event."""

    said = False

    def on_start(self, _: event.Event) -> None:
        if not self.said:
            self.said = True
            log.info("Compiling, for a minute or two. Later runs start at once.", extra={"passing": True})

    def on_end(self, _: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())


@cache
def _drop_stale_code(folder: Path) -> None:
    """Numba's cache sees changes to a kernel's own file, but not to the kernels and constants it uses."""
    package = Path(__file__).parents[1]
    sources = [
        path for place in {folder, package / "geometry", package / "ins"} for path in place.glob("*.py")
    ]
    with suppress(OSError):  # a read-only install, or another process at the same work
        changed = max(path.stat().st_mtime for path in sources)
        for index in folder.glob("__pycache__/*.nbi"):
            if index.stat().st_mtime < changed <= time.time():
                index.unlink(missing_ok=True)


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the machine code on disk."""
    _drop_stale_code(Path(function.__code__.co_filename).parent)
    compiled: Any = numba.njit(cache=True, nogil=True, error_model="numpy")(function)
    if type(getattr(compiled, "_cache", None)) is FunctionCache:
        compiled._cache.__class__ = _Cache
    return cast(Function, compiled)


# Numba's own `@` calls BLAS, which is slower at these sizes and makes every process import SciPy.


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
def cross(a: Array, b: Array) -> Array:
    return np.array((a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]))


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
