"""The error-state Kalman filter's two steps. It knows states only as places in a vector.

Every noise is given as a square root: one column for each independent cause. A column names the entry of
``gains`` that scales its variance, which is how noise is estimated while running.
"""

from __future__ import annotations

import copy
import math
from typing import Any, NamedTuple

import numpy as np

from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel, matmul, matvec, put, transpose
from msnav.geometry.rotations import from_rotvec, skew, to_rotvec
from msnav.ins.state import ATTITUDE

_NO_PLACES = np.empty(0, np.int64)


class Gate(NamedTuple):
    """Limits on the normalised innovation squared: weigh down above the first, reject above the second."""

    soft: float
    hard: float


class Measured(NamedTuple):
    residual: Array  # (m,) measured minus predicted
    jacobian: Array  # (m, n)
    noise: Array  # (m, k)


class Moved(NamedTuple):
    """The record of a transition: the errors from ``first`` on became ``rows @ errors + noise``."""

    first: int
    rows: Array
    noise: Array
    groups: Array


class Updated(NamedTuple):
    """The record of an update, whitened so that the innovation's covariance is the identity."""

    jacobian: Array
    gain: Array  # (m, n), transposed
    residual: Array
    noise: Array
    groups: Array
    carried: Array


@kernel
def _scale(noise: Array, groups: Array, gains: Array) -> None:
    for k in range(noise.shape[1]):
        factor = math.sqrt(gains[groups[k]])
        for i in range(noise.shape[0]):
            noise[i, k] *= factor


@kernel
def _move(covariance: Array, first: int, rows: Array, noise: Array, groups: Array, gains: Array) -> None:
    _scale(noise, groups, gains)
    spread = matmul(rows, covariance)
    block = matmul(rows, transpose(spread))
    for i in range(len(rows)):
        for j in range(len(covariance)):
            covariance[first + i, j] = covariance[j, first + i] = spread[i, j]
    for i in range(len(rows)):
        for j in range(i + 1):
            total = block[i, j]
            for k in range(noise.shape[1]):
                total += noise[i, k] * noise[j, k]
            covariance[first + i, first + j] = covariance[first + j, first + i] = total


@kernel
def _widen(covariance: Array, first: int, variances: Array, factor: float) -> None:
    for i in range(len(variances)):
        covariance[first + i, first + i] += variances[i] * factor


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


@kernel
def _whitener(spread: Array, jacobian: Array, noise: Array) -> Array:
    """The inverse of the innovation covariance's Cholesky factor."""
    lower = cholesky(matmul(jacobian, transpose(spread)) + matmul(noise, transpose(noise)))
    inverse = np.zeros(lower.shape)
    for i in range(len(lower)):
        inverse[i, i] = 1.0 / lower[i, i]
        for j in range(i):
            for k in range(j, i):
                inverse[i, j] -= lower[i, k] * inverse[k, j] * inverse[i, i]
    return inverse


@kernel
def add_coupling(matrix: Array, target: int, source: int, block: Array) -> None:
    """Turn a symmetric matrix M into T M T', where T adds ``block`` x three source rows to three targets."""
    for j in range(len(matrix)):
        x, y, z = matrix[source, j], matrix[source + 1, j], matrix[source + 2, j]
        for i in range(3):
            matrix[target + i, j] += block[i, 0] * x + block[i, 1] * y + block[i, 2] * z
    for j in range(len(matrix)):
        x, y, z = matrix[j, source], matrix[j, source + 1], matrix[j, source + 2]
        for i in range(3):
            matrix[j, target + i] += block[i, 0] * x + block[i, 1] * y + block[i, 2] * z


@kernel
def _correct(
    values: Array, covariance: Array, gain: Array, residual: Array, turning: Array, carried: Array
) -> None:
    correction = matvec(transpose(gain), residual)
    for i in range(len(values)):
        for k in range(len(gain)):
            factor = gain[k, i]
            for j in range(len(values)):
                covariance[i, j] -= factor * gain[k, j]
    # Odometry cannot see a turn of the whole solution about the vertical. Moving the covariance along with
    # each corrected vector keeps that direction unseen, as in an invariant filter.
    for first in carried:
        add_coupling(covariance, first, ATTITUDE, skew(-correction[first : first + 3]))
    for first in turning:
        turned = matmul(from_rotvec(correction[first : first + 3]), from_rotvec(values[first : first + 3]))
        put(correction, first, to_rotvec(turned) - values[first : first + 3])
    for i in range(len(values)):
        values[i] += correction[i]


@kernel
def _update(
    values: Array,
    covariance: Array,
    residual: Array,
    jacobian: Array,
    noise: Array,
    groups: Array,
    gains: Array,
    turning: Array,
    carried: Array,
    soft: float,
    hard: float,
) -> tuple[float, float, Array, Array, Array, Array]:
    _scale(noise, groups, gains)
    spread = matmul(jacobian, covariance)
    whitener = _whitener(spread, jacobian, noise)
    distance, log_density = 0.0, 0.0
    for i, value in enumerate(matvec(whitener, residual)):
        distance += value * value
        log_density += math.log(whitener[i, i])
    if not distance <= hard:
        return distance, log_density, jacobian, spread, residual, noise
    whitener = whitener * math.sqrt(soft / max(distance, soft))
    gain, whitened = matmul(whitener, spread), matvec(whitener, residual)
    _correct(values, covariance, gain, whitened, turning, carried)
    return distance, log_density, matmul(whitener, jacobian), gain, whitened, matmul(whitener, noise)


class Filter:
    """A state, its covariance, and the record of the steps that led there."""

    def __init__(self, values: Array, gains: int) -> None:
        self.values = values
        self.covariance = np.zeros((len(values), len(values)))
        self.gains = np.ones(gains)
        self.turning = _NO_PLACES  # where rotation vectors sit; all else is corrected by adding
        self.carried = _NO_PLACES  # where vectors in `map` sit
        self.log_likelihood = 0.0
        self.tape: list[Any] = []

    def __deepcopy__(self, memo: dict[int, Any]) -> Filter:
        twin = copy.copy(self)
        twin.values, twin.covariance = self.values.copy(), self.covariance.copy()
        twin.gains, twin.tape = self.gains.copy(), self.tape.copy()  # records never change: share them
        return twin

    def move(self, first: int, rows: Array, noise: Array, groups: Array) -> None:
        """Apply a transition to the covariance. The caller has moved the values. ``noise`` is used up."""
        _move(self.covariance, first, rows, noise, groups, self.gains)
        self.tape.append(Moved(first, rows, noise, groups))

    def widen(self, first: int, variances: Array, factor: float = 1.0) -> None:
        """Add independent noise to some states."""
        _widen(self.covariance, first, variances, factor)

    def update(self, measured: Measured, groups: Array, gate: Gate, relative: bool = True) -> bool:
        """Fuse a measurement unless the gate rejects it. One tied to the Earth is not ``relative``."""
        carried = self.carried if relative else _NO_PLACES
        distance, log_density, *record = _update(
            self.values, self.covariance, *measured, groups, self.gains, self.turning, carried, *gate
        )
        accepted = distance <= gate.hard
        if math.isfinite(log_density):
            self.log_likelihood += log_density - 0.5 * (distance if accepted else gate.hard)
        if accepted:
            self.tape.append(Updated(record[0], record[1], record[2], record[3], groups, carried))
        return accepted

    def sigma(self, first: int, count: int = 1) -> Array:
        return np.sqrt(self.covariance.diagonal()[first : first + count])
