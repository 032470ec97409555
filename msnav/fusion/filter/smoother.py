"""Fixed-interval smoothing of a run's output, from the forward record.

An output y is 15 functions of the state, with the Jacobian J. The record holds it with its covariance C and
with J P (15, n). With the adjoint at that point, the smoothed output and its covariance are

    y + J P lam        C - J P Lam P J'
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from msnav.core.estimates import BLOCK, Estimate, History
from msnav.fusion.filter.adjoint import Adjoint
from msnav.fusion.filter.inertial import ESTIMATE_SIZE, OUTPUT, REOPENED, estimate_from
from msnav.fusion.filter.kalman import KalmanFilter
from msnav.geometry import rotations
from msnav.geometry.arrays import Array
from msnav.geometry.matrices import cholesky
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND

_SHORTEST_SPREAD = 1.0  # seconds


class _Jump(NamedTuple):
    """What the smoother puts into the noise that the filter admitted at one instant, having been lost.

    That error had built up over the seconds before. It is spread over them as white acceleration would have
    spread it, which is along a cubic, so that the track stays continuous.
    """

    stamp: int
    seconds: float
    size: Array  # (9,) position, velocity, attitude
    variances: Array  # (9,) of that size


class RtsSmoother:
    """Goes back from the filter's last output to its first, or to the one that was noted as settled."""

    def __init__(self, kalman: KalmanFilter) -> None:
        self._kalman = kalman
        self._adjoint = Adjoint(len(kalman.x), len(kalman.variance_factors))
        self.settled: tuple[Array, Array] | None = None  # the smoothed x and P there

    def estimates(self) -> Iterator[Estimate]:
        """The latest first."""
        adjoint, jumps = self._adjoint, list[_Jump]()
        for kind, note in adjoint.rewind(self._kalman.record):
            if kind == OUTPUT:
                estimate = self._output(note)
                jumps = [jump for jump in jumps if jump.stamp - estimate.stamp < jump.seconds * SECOND]
                yield _with_jumps(estimate, jumps) if jumps else estimate
                if self.settled:
                    return
            elif kind == REOPENED:
                seconds, Q = max(note[2], _SHORTEST_SPREAD), note[3:]
                left = np.maximum(Q - Q**2 * adjoint.Lam.diagonal()[:9], 0.0)
                jumps.append(_Jump(_stamp(note), seconds, Q * adjoint.lam[:9], left))
            else:
                self.settled = self._state(note)

    def _output(self, note: Array) -> Estimate:
        end = 2 + ESTIMATE_SIZE
        forward = estimate_from(_stamp(note), note[2:end].copy())  # a view would hold its page in memory
        rows = note[end:].reshape(16, -1)
        JP, error = rows[:15], rows.dot(self._adjoint.lam)
        error[:3] += error[3:6] * error[15]  # the velocity times the clock's offset is part of the position
        covariance = forward.covariance - JP.dot(self._adjoint.Lam).dot(JP.T)
        covariance = 0.5 * (covariance + covariance.T)
        if not cholesky(covariance).diagonal().all():  # rounding, where the forward filter was utterly lost
            covariance = forward.covariance
        return _corrected(forward, error, covariance)

    def _state(self, note: Array) -> tuple[Array, Array]:
        size = len(self._kalman.x)
        x, P = note[:size], note[size:].reshape(size, size)
        dx = P.dot(self._adjoint.lam)
        smoothed = x + dx
        for first in self._kalman.rotations:
            turn, before = (rotations.from_rotvec(v[first : first + 3]) for v in (dx, x))
            smoothed[first : first + 3] = rotations.to_rotvec(turn @ before)
        return smoothed, P - P.dot(self._adjoint.Lam).dot(P)


def history_of(backward: Iterator[Estimate]) -> History | None:
    """Estimates that come latest first, in the order of time."""
    blocks = []
    while block := list(islice(backward, BLOCK)):
        blocks.append(History.of(block[::-1]))
    return History.joined(blocks[::-1]) if blocks else None


def _stamp(note: Array) -> int:
    return int(note[0]) * SECOND + int(note[1])


def _corrected(estimate: Estimate, error: Array, covariance: Array) -> Estimate:
    attitude = rotations.from_rotvec(error[6:9]).dot(estimate.pose.rotation)
    return Estimate(
        estimate.stamp,
        Pose(attitude, estimate.pose.translation + error[:3]),
        estimate.velocity + error[3:6],
        estimate.angular_rate - error[12:15],
        estimate.accel_bias + error[9:12],
        estimate.gyro_bias + error[12:15],
        estimate.accel_scale,
        estimate.gyro_scale,
        covariance,
        estimate.cross_axis,
    )


def _with_jumps(estimate: Estimate, jumps: list[_Jump]) -> Estimate:
    error, variances = np.zeros((2, 15))
    for stamp, T, size, variance in jumps:
        s = 1.0 - (stamp - estimate.stamp) / SECOND / T
        hermite = (
            (s * s * (3 - 2 * s), T * s * s * (s - 1), 0),
            (6 * s * (1 - s) / T, s * (3 * s - 2), 0),
            (0, 0, s),
        )
        share = np.kron(hermite, np.eye(3))
        error[:9] += share.dot(size)
        # Where along the way it went wrong is not known, so the doubt is of the size of what is moved.
        variances[:9] += (share**2).dot(variance) + (s * (1 - s) * size) ** 2
    return _corrected(estimate, error, estimate.covariance + np.diag(variances))
