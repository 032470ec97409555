"""Fixed-interval smoothing of a run's output, from the forward record.

An output y is 15 functions of the state, with the Jacobian J. The record holds it with its covariance C and
with J P (15, n). With the adjoint at that point, the smoothed output and its covariance are

    y + J P lam        C - J P Lam P J'
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from msnav.core.estimates import BLOCK, Estimate, History
from msnav.fusion.filter.adjoint import Adjoint
from msnav.fusion.filter.inertial import ESTIMATE_SIZE, TURNED, UNKNOWN_HEADING, estimate_from
from msnav.fusion.filter.kalman import KalmanFilter
from msnav.geometry import rotations
from msnav.geometry.arrays import Array
from msnav.geometry.matrices import cholesky
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.ins.state import ATTITUDE

_YAW = ATTITUDE + 2


def smooth(kalman: KalmanFilter) -> History | None:
    """Every output on the record, given all the measurements on it."""
    estimates, blocks = _backward(kalman), []
    while block := list(islice(estimates, BLOCK)):
        blocks.append(History.of(block[::-1]))
    return History.joined(blocks[::-1]) if blocks else None


def _backward(kalman: KalmanFilter) -> Iterator[Estimate]:
    adjoint = Adjoint(len(kalman.x), len(kalman.variance_factors))
    heading: tuple[float, float] | None = None
    for kind, note in adjoint.rewind(kalman.record):
        if kind == TURNED:
            angle, variance = note.tolist()
            angle += variance * adjoint.lam[_YAW]
            heading = angle, variance - variance**2 * adjoint.Lam[_YAW, _YAW]
        else:
            estimate = _corrected(note, adjoint)
            yield _turned(estimate, *heading) if heading else estimate


def _corrected(output: Array, adjoint: Adjoint) -> Estimate:
    stamp, end = int(output[0]) * SECOND + int(output[1]), 2 + ESTIMATE_SIZE
    forward = estimate_from(stamp, output[2:end].copy())  # a view would hold its whole page in memory
    JP = output[end:].reshape(15, -1)
    error = JP.dot(adjoint.lam)
    covariance = forward.covariance - JP.dot(adjoint.Lam).dot(JP.T)
    covariance = 0.5 * (covariance + covariance.T)
    if not cholesky(covariance).diagonal().all():  # rounding, where the forward filter was utterly lost
        covariance = forward.covariance
    attitude = rotations.from_rotvec(error[6:9]).dot(forward.pose.rotation)
    return Estimate(
        forward.stamp,
        Pose(attitude, forward.pose.translation + error[:3]),
        forward.velocity + error[3:6],
        forward.angular_rate - error[12:15],
        forward.accel_bias + error[9:12],
        forward.gyro_bias + error[12:15],
        forward.accel_scale,
        forward.gyro_scale,
        covariance,
    )


def _turned(estimate: Estimate, angle: float, variance: float) -> Estimate:
    """Carry the heading back to an epoch from before it was found."""
    turn = rotations.from_rpy(0.0, 0.0, angle)
    change = np.eye(15)
    change[6:9, 6:9] = turn
    covariance = change @ estimate.covariance @ change.T
    covariance[_YAW, _YAW] += variance - UNKNOWN_HEADING
    pose = Pose(turn @ estimate.pose.rotation, estimate.pose.translation)
    return replace(estimate, pose=pose, covariance=covariance)
