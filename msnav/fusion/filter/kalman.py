"""The error-state Kalman filter's two steps. It knows states only as places in a vector.

Every noise is given as a square root: one column for each independent cause. A column names the entry of
``gains`` that scales its variance, which is how noise is estimated while running.
"""

import math
from typing import NamedTuple

import numpy as np

from msnav.fusion.filter.record import MOVED, UPDATED, Tape, close, write
from msnav.geometry import algebra
from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel
from msnav.geometry.matrices import add_product, cholesky, matmul, matvec, transpose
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


@kernel
def _scale(noise: Array, groups: Array, gains: Array) -> None:
    for k in range(noise.shape[1]):
        factor = math.sqrt(gains[groups[k]])
        for i in range(noise.shape[0]):
            noise[i, k] *= factor


@kernel
def _move(
    covariance: Array,
    first: int,
    rows: Array,
    noise: Array,
    groups: Array,
    gains: Array,
    page: Array,
    start: int,
) -> int:
    _scale(noise, groups, gains)
    spread = matmul(rows, covariance)
    block = matmul(rows, transpose(spread))
    add_product(block, noise, transpose(noise), 1.0)
    for i in range(len(rows)):
        row, column = covariance[first + i], covariance[:, first + i]
        for j in range(len(covariance)):
            row[j] = column[j] = spread[i, j]
        for j in range(i + 1):
            row[first + j] = column[first + j] = block[i, j]
    end = write(page, write(page, write(page, start, groups), noise), rows)
    page[end] = first
    return close(page, end + 1, start, MOVED)


@kernel
def _widen(covariance: Array, first: int, variances: Array, factor: float) -> None:
    for i in range(len(variances)):
        covariance[first + i, first + i] += variances[i] * factor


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
def add_coupling(matrix: Array, target: int, source: int, v: algebra.Vec) -> None:
    """Turn a symmetric matrix M into T M T', where T adds v x three source rows to three target rows."""
    sources, targets = matrix[source : source + 3], matrix[target : target + 3]
    for j in range(len(matrix)):
        x, y, z = algebra.cross(v, (sources[0, j], sources[1, j], sources[2, j]))
        targets[0, j] += x
        targets[1, j] += y
        targets[2, j] += z
    for row in targets:  # where the rows cross the columns; the rest of those follows from symmetry
        added = algebra.cross(v, algebra.take(row, source))
        algebra.store(row, target, algebra.plus(algebra.take(row, target), added, 1.0))
    columns = matrix[:, target : target + 3]
    for j in range(len(matrix)):
        columns[j, 0], columns[j, 1], columns[j, 2] = targets[0, j], targets[1, j], targets[2, j]


@kernel
def _correct(
    values: Array, covariance: Array, gain: Array, residual: Array, turning: Array, carried: Array
) -> None:
    columns = transpose(gain)
    correction = matvec(columns, residual)
    add_product(covariance, columns, gain, -1.0)
    # Odometry cannot see a turn of the whole solution about the vertical. Moving the covariance along with
    # each corrected vector keeps that direction unseen, as in an invariant filter.
    for first in carried:
        add_coupling(covariance, first, ATTITUDE, algebra.times(algebra.take(correction, first), -1.0))
    for first in turning:
        before, turn = algebra.take(values, first), algebra.take(correction, first)
        after = algebra.log(algebra.compose(algebra.exp(turn), algebra.exp(before)))
        algebra.store(correction, first, algebra.plus(after, before, -1.0))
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
    page: Array,
    start: int,
) -> tuple[float, float, int]:
    """The record is whitened, so that the innovation's covariance is the identity."""
    _scale(noise, groups, gains)
    spread = matmul(jacobian, covariance)
    whitener = _whitener(spread, jacobian, noise)
    distance, log_density = 0.0, 0.0
    for i, value in enumerate(matvec(whitener, residual)):
        distance += value * value
        log_density += math.log(whitener[i, i])
    if not distance <= hard:
        return distance, log_density, start
    whitener = whitener * math.sqrt(soft / max(distance, soft))
    gain, whitened = matmul(whitener, spread), matvec(whitener, residual)
    _correct(values, covariance, gain, whitened, turning, carried)
    end = write(page, write(page, write(page, start, carried), groups), matmul(whitener, noise))
    end = write(page, write(page, write(page, end, whitened), gain), matmul(whitener, jacobian))
    return distance, log_density, close(page, end, start, UPDATED)


class Filter:
    """A state, its covariance, and the record of the steps that led there."""

    def __init__(self, values: Array, gains: int, keep_tape: bool = False) -> None:
        self.values = values
        self.covariance = np.zeros((len(values), len(values)))
        self.gains = np.ones(gains)
        self.turning = _NO_PLACES  # where rotation vectors sit; all else is corrected by adding
        self.carried = _NO_PLACES  # where vectors in `map` sit
        self.log_likelihood = 0.0
        self.tape = Tape(keep_tape)

    def move(self, first: int, rows: Array, noise: Array, groups: Array) -> None:
        """The errors from ``first`` on become ``rows @ errors + noise``.

        The caller has moved the values. ``noise`` is used up.
        """
        tape = self.tape
        page = tape.page_for(rows.size + noise.size + groups.size)
        tape.end = _move(self.covariance, first, rows, noise, groups, self.gains, page, tape.end)

    def widen(self, first: int, variances: Array, factor: float = 1.0) -> None:
        """Add independent noise to some states."""
        _widen(self.covariance, first, variances, factor)

    def update(self, measured: Measured, groups: Array, gate: Gate, relative: bool = True) -> bool:
        """Fuse a measurement unless the gate rejects it. One tied to the Earth is not ``relative``."""
        (residual, jacobian, noise), (soft, hard), tape = measured, gate, self.tape
        carried = self.carried if relative else _NO_PLACES
        gain_size = len(residual) * len(self.values)
        page = tape.page_for(residual.size + 2 * gain_size + noise.size + groups.size + carried.size)
        distance, log_density, tape.end = _update(
            self.values, self.covariance, residual, jacobian, noise, groups, self.gains,
            self.turning, carried, soft, hard, page, tape.end,
        )  # fmt: skip
        accepted = distance <= hard
        if math.isfinite(log_density):
            self.log_likelihood += log_density - 0.5 * (distance if accepted else hard)
        return accepted

    def sigma(self, first: int, count: int = 1) -> Array:
        return np.sqrt(self.covariance.diagonal()[first : first + count])
