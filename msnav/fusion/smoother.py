"""Fixed-interval smoothing of a run's output, from the filter's tape."""

from dataclasses import replace

import numpy as np

from msnav.estimates import Estimate
from msnav.fusion.adjoint import Adjoint
from msnav.fusion.inertial import UNKNOWN_HEADING, Output, Turned
from msnav.fusion.kalman import Filter, cholesky
from msnav.geometry import rotations
from msnav.geometry.pose import Pose
from msnav.ins.state import ATTITUDE

_YAW = ATTITUDE + 2


def smooth(kalman: Filter) -> list[Estimate]:
    """Every output on the tape, given all the measurements on it."""
    adjoint = Adjoint(len(kalman.values), len(kalman.gains))
    smoothed: list[Estimate] = []
    heading: Turned | None = None
    for record in reversed(kalman.tape):
        if type(record) is Output:
            estimate = _corrected(record, adjoint)
            smoothed.append(_turned(estimate, heading) if heading else estimate)
        elif type(record) is Turned:
            angle = record.angle + record.variance * adjoint.pull[_YAW]
            heading = Turned(angle, record.variance - record.variance**2 * adjoint.weight[_YAW, _YAW])
        else:
            adjoint.undo(record)
    return smoothed[::-1]


def _corrected(output: Output, adjoint: Adjoint) -> Estimate:
    forward, spread = output
    error = spread.dot(adjoint.pull)
    covariance = forward.covariance - spread.dot(adjoint.weight).dot(spread.T)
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


def _turned(estimate: Estimate, heading: Turned) -> Estimate:
    """Carry the heading back to an epoch from before it was found."""
    turn = rotations.from_rpy(0.0, 0.0, heading.angle)
    change = np.eye(15)
    change[6:9, 6:9] = turn
    covariance = change @ estimate.covariance @ change.T
    covariance[_YAW, _YAW] += heading.variance - UNKNOWN_HEADING
    pose = Pose(turn @ estimate.pose.rotation, estimate.pose.translation)
    return replace(estimate, pose=pose, covariance=covariance)
