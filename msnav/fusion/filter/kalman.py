"""The error-state Kalman filter's two steps. It knows states only as places in a vector.

    prediction    dx[block] <- F dx + G w     w ~ N(0, I)
    measurement   r = H dx + N v              v ~ N(0, I), r = measured - predicted

``dx`` (n,) is the error of the estimate ``x``, and ``P`` (n, n) its covariance. Each correction is fed back
into ``x``, so the error's mean is always zero. Noises are square roots, Q = G G' and R = N N', with a column
for each independent cause. Every column belongs to a group, whose variance factor ``noise.py`` estimates.
"""

import math
from typing import NamedTuple

import numpy as np

from msnav.fusion.filter.record import ForwardRecord
from msnav.geometry import algebra
from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel
from msnav.geometry.matrices import add_product, cholesky, matmul, matvec, transpose
from msnav.geometry.rotations import from_rpy, skew
from msnav.ins.state import ATTITUDE, VELOCITY

_NO_PLACES = np.empty(0, np.int64)
_NOTABLE_TURN = 1e-3  # rad


class Gate(NamedTuple):
    """Limits on the normalised innovation squared: weigh down above the first, reject above the second."""

    soft: float
    hard: float
    scored: int = 6  # this many of a measurement's rows count in the likelihood, by which hypotheses compete


class Observation(NamedTuple):
    residual: Array  # (m,) r
    jacobian: Array  # (m, n) H
    noise: Array  # (m, k) N


@kernel
def _scale(noise: Array, groups: Array, variance_factors: Array) -> None:
    for k in range(noise.shape[1]):
        factor = math.sqrt(variance_factors[groups[k]])
        for i in range(noise.shape[0]):
            noise[i, k] *= factor


@kernel
def _predict(P: Array, first: int, F: Array, G: Array) -> None:
    """P <- F P F' + G G', where the transition is the identity but for the rows F from ``first`` on."""
    FP = matmul(F, P)
    block = matmul(F, transpose(FP))
    add_product(block, G, transpose(G), 1.0)
    for i in range(len(F)):
        row, column = P[first + i], P[:, first + i]
        for j in range(len(P)):
            row[j] = column[j] = FP[i, j]
        for j in range(i + 1):
            row[first + j] = column[first + j] = block[i, j]


@kernel
def _add_diagonal(P: Array, first: int, variances: Array, factor: float) -> None:
    for i in range(len(variances)):
        P[first + i, first + i] += variances[i] * factor


@kernel
def _innovation(
    P: Array, r: Array, H: Array, N: Array, scored: int
) -> tuple[Array, Array, float, float, float]:
    """With S = H P H' + N N': the whitener W for which W S W' = I, then H P and r' S^-1 r.

    The last two are r' S^-1 r and log det W of the first ``scored`` rows alone.
    """
    HP = matmul(H, P)
    L = cholesky(matmul(H, transpose(HP)) + matmul(N, transpose(N)))
    W, nis, scored_nis, log_det = np.zeros(L.shape), 0.0, 0.0, 0.0
    for i in range(len(L)):
        W[i, i] = 1.0 / L[i, i]
        for j in range(i):
            for k in range(j, i):
                W[i, j] -= L[i, k] * W[k, j] * W[i, i]
    for i, whitened in enumerate(matvec(W, r)):
        nis += whitened * whitened
        if i < scored:
            scored_nis, log_det = nis, log_det + math.log(W[i, i])
    return W, HP, nis, scored_nis, log_det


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
def _correct(x: Array, P: Array, r: Array, HP: Array, W: Array, rotations: Array, vectors: Array) -> float:
    """The Kalman update. For the whitened innovation W r the gain is K = (W H P)', and P <- P - K K'.

    Returns the angle by which it turns the body about the vertical.
    """
    Kt = matmul(W, HP)
    K = transpose(Kt)
    dx = matvec(K, matvec(W, r))
    add_product(P, K, Kt, -1.0)
    turned = dx[rotations[0] + 2] if len(rotations) else 0.0
    # Odometry cannot see a turn of the whole solution about the vertical. Moving the covariance along with
    # each corrected vector keeps that direction unobservable, as in an invariant filter.
    for first in vectors:
        add_coupling(P, first, ATTITUDE, algebra.times(algebra.take(dx, first), -1.0))
    for first in rotations:
        before, turn = algebra.take(x, first), algebra.take(dx, first)
        after = algebra.log(algebra.compose(algebra.exp(turn), algebra.exp(before)))
        algebra.store(dx, first, algebra.plus(after, before, -1.0))
    for i in range(len(x)):
        x[i] += dx[i]
    return turned


class KalmanFilter:
    """A state, its covariance, and the record of the steps that led there."""

    def __init__(self, x: Array, groups: int, keep_record: bool = False) -> None:
        self.x = x
        self.P = np.zeros((len(x), len(x)))
        self.variance_factors = np.ones(groups)
        self.rotations = _NO_PLACES  # where rotation vectors sit; all else is corrected by adding
        self.map_vectors = _NO_PLACES  # where positions and velocities in `map` sit
        self.log_likelihood = 0.0
        self.nis = 0.0  # the last measurement's normalised innovation squared
        self.record = ForwardRecord(keep_record)

    def predict(self, first: int, F: Array, G: Array, groups: Array) -> None:
        """The errors from ``first`` on become F dx + G w. The caller has moved ``x``. ``G`` is used up."""
        _scale(G, groups, self.variance_factors)
        _predict(self.P, first, F, G)
        self.record.add_prediction(first, F, G, groups)

    def add_noise(self, first: int, variances: Array, factor: float = 1.0) -> None:
        """Add independent noise to some states."""
        _add_diagonal(self.P, first, variances, factor)

    def update(self, observation: Observation, groups: Array, gate: Gate, relative: bool = True) -> bool:
        """Fuse a measurement unless the gate rejects it. One tied to the Earth is not ``relative``."""
        r, H, N = observation
        _scale(N, groups, self.variance_factors)
        W, HP, self.nis, scored_nis, log_det = _innovation(self.P, r, H, N, gate.scored)
        accepted = self.nis <= gate.hard
        if math.isfinite(log_det):
            self.log_likelihood += log_det - 0.5 * min(gate.hard, scored_nis)
        if accepted:
            if self.nis > gate.soft:
                W *= math.sqrt(gate.soft / self.nis)
            vectors = self.map_vectors if relative else _NO_PLACES
            before = self.x[VELOCITY:ATTITUDE].copy()
            turned = _correct(self.x, self.P, r, HP, W, self.rotations, vectors)
            self.record.add_update(W, r, H, HP, N, groups, vectors)
            if not relative and abs(turned) > _NOTABLE_TURN:
                self._turn_errors(turned, before)
        return accepted

    def _turn_errors(self, angle: float, before: Array) -> None:
        """Turn the errors with a fix's correction, so that what is known in the body's axes stays known.

        That is the tilt against the accelerometers' biases, and the body's velocity, dv + v x phi. Otherwise
        the wheels, which know only the latter, would seem to tell the heading.
        """
        T, none = from_rpy(0.0, 0.0, angle), (np.zeros((3, 1)), np.zeros(1, int))
        F, v = np.zeros((3, len(self.x))), self.x[VELOCITY:ATTITUDE]
        F[:, VELOCITY:ATTITUDE], F[:, ATTITUDE : ATTITUDE + 3] = T, T @ skew(v) - skew(v) @ T
        if np.linalg.norm(v - before) < 0.5 * np.linalg.norm(v):  # else the velocity was not known at all
            F[:, ATTITUDE + 2] = (T @ skew(before) - skew(v))[:, 2]
        self.predict(VELOCITY, F, *none)
        for first in self.rotations.tolist():
            self.predict(first, T @ np.eye(3, len(self.x), first), *none)

    def sigma(self, first: int, count: int = 1) -> Array:
        return np.sqrt(self.P.diagonal()[first : first + count])
