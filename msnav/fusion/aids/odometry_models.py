"""Measurement models of an odometry source. ``first`` is the place of the source's block in the state.

Increments are fused in two steps. The source's step moves a clone of the body's pose, adding the errors
that stay in an odometry. The clone is then compared with the body, with the errors of that one pose. So an
error that the next step takes back, such as a jittered stamp, is not mistaken for drift.

    prediction    p_c <- p_c + (1 + scale) R_c M shift      R_c <- R_c exp(M turn + drift distance)
    measurement   p_c - p = 0                               log(R_c R') = 0

``shift`` (m) and ``turn`` (rad) are the step in the body's axes, and M is the error of the source's mounting.
"""

import math

import numpy as np

from msnav.fusion.filter.extrapolation import body_at, body_velocity_at
from msnav.fusion.filter.layout import (
    CLOCK,
    CLONE_ATTITUDE,
    CLONE_POSITION,
    DRIFT,
    MOUNTING,
    OFFSET,
    SCALE,
    SCALE_WANDER,
)
from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel
from msnav.geometry.matrices import add_block, add_column, cholesky, matmul, matvec, norm, put, transpose
from msnav.geometry.rotations import from_rotvec, skew, to_rotvec
from msnav.ins.state import ATTITUDE, POSITION, VELOCITY

# First guesses, as sigmas. The noise estimator scales each from there.
WALK_M = 0.005  # a root metre driven
WALK_RAD = 2e-4  # a root metre
WALK_TURN = 0.003  # radians a root radian turned
CREEP = 0.3  # metres that each second counts for, so that a standing source still has noise
WANDER_SIGMA = 0.002  # of the scale
WANDER_M = 150.0  # over which that lasts
JITTER_M, JITTER_RAD, JITTER_S = 0.005, 3e-4, 0.002

# An error this large in a stated velocity means that the source cannot see that direction. Its next step
# will then be wrong in the same way, so the variance is raised further, until nothing is taken from it.
BLIND_M_S = 0.15


@kernel
def _pose_at(x: Array, recent: Array, first: int) -> tuple[Array, Array, Array]:
    """The body's position and attitude on the source's clock, and their (6, n) Jacobian."""
    position, _, attitude, full = body_at(x, recent, x[first + OFFSET])
    jacobian = np.zeros((6, len(x)))
    add_block(jacobian, 0, 0, full[POSITION : POSITION + 3], 1.0)
    add_block(jacobian, 3, 0, full[ATTITUDE : ATTITUDE + 3], 1.0)
    for i in range(6):
        jacobian[i, first + OFFSET] = jacobian[i, CLOCK]
    return position, attitude, jacobian


@kernel
def _jitter(attitude: Array, jacobian: Array, stated: Array) -> Array:
    """A (6, 7) square root of one pose's own errors. ``stated`` is their covariance in the body's axes."""
    noise, variance = np.zeros((6, 7)), stated.copy()
    for i in range(6):
        variance[i, i] += (JITTER_M if i < 3 else JITTER_RAD) ** 2
    root = cholesky(variance)
    add_block(noise, 0, 0, matmul(attitude, root[:3]), 1.0)
    add_block(noise, 3, 0, matmul(attitude, root[3:]), 1.0)
    for i in range(6):
        noise[i, 6] = JITTER_S * jacobian[i, CLOCK]
    return noise


@kernel
def _blindness(covariance: Array) -> Array:
    """A square root of what to add to a stated velocity covariance, for its persistent part."""
    return covariance[:3, :3].copy() * (1.0 / BLIND_M_S)


@kernel
def clone(x: Array, recent: Array, first: int) -> tuple[Array, Array]:
    """Set the clone to the body's pose. Returns that transition's rows and noise."""
    position, attitude, jacobian = _pose_at(x, recent, first)
    put(x, first + CLONE_POSITION, position)
    put(x, first + CLONE_ATTITUDE, to_rotvec(attitude))
    return jacobian, _jitter(attitude, jacobian, np.zeros((6, 6)))


@kernel
def _step_noise(attitude: Array, covariance: Array, distance: float, angle: float, dt: float) -> Array:
    variance, axes, noise = covariance * (dt * dt), np.zeros((6, 6)), np.zeros((7, 10))
    for i in range(3):
        variance[i, i] += WALK_M**2 * distance
        variance[3 + i, 3 + i] += WALK_RAD**2 * distance + WALK_TURN**2 * angle
    add_block(axes, 0, 0, attitude, 1.0)
    add_block(axes, 3, 3, attitude, 1.0)
    add_block(noise, 0, 0, matmul(axes, cholesky(variance)), 1.0)
    add_block(noise, 0, 7, matmul(attitude, _blindness(covariance)), dt)
    return noise


@kernel
def predict_clone(
    x: Array,
    first: int,
    shift: Array,
    rotation: Array,
    covariance: Array,
    dt: float,
    usual_dt: float,
    renewal: float,
) -> tuple[Array, Array]:
    """Move the clone by the source's step, given in the body's axes at its start. Returns rows and noise.

    The scale and mounting are linearised about the step that the INS expects in the source's usual time.
    The measured step, or a jittered ``dt``, shares its noise with the residual and would bias the scale.
    ``renewal``, up to 1, is the share of the usual random drift that this step brings.
    """
    own = x[first:]
    mounting = from_rotvec(own[MOUNTING : MOUNTING + 3])
    before = from_rotvec(own[CLONE_ATTITUDE : CLONE_ATTITUDE + 3])
    scale, turn = 1.0 + own[SCALE] + own[SCALE_WANDER], matvec(mounting, to_rotvec(rotation))
    moved, expected = (
        scale * matvec(before, matvec(mounting, shift)),
        usual_dt * x[VELOCITY : VELOCITY + 3],
    )
    midway, distance = matmul(before, from_rotvec(0.5 * turn)), norm(expected)
    lasting = math.exp(-distance / WANDER_M)

    rows = np.zeros((7, len(x)))
    for i in range(6):
        rows[i, first + i] = 1.0
    rows[SCALE_WANDER, first + SCALE_WANDER] = lasting
    add_block(rows, 0, first + CLONE_ATTITUDE, skew(moved), -1.0)
    add_column(rows, 0, first + SCALE, expected, 1.0 / scale)
    add_column(rows, 0, first + SCALE_WANDER, expected, 1.0 / scale)
    add_block(rows, 0, first + MOUNTING, matmul(skew(expected), before), -1.0)
    add_block(rows, 3, first + MOUNTING, matmul(midway, skew(turn)), -1.0)
    add_block(rows, 3, first + DRIFT, midway, distance)
    noise = _step_noise(midway, covariance, renewal * (distance + CREEP * dt), renewal * norm(turn), dt)
    noise[SCALE_WANDER, 6] = WANDER_SIGMA * math.sqrt(1.0 - lasting**2)

    after = matmul(before, from_rotvec(turn + distance * own[DRIFT : DRIFT + 3]))
    put(own, CLONE_POSITION, own[CLONE_POSITION : CLONE_POSITION + 3] + moved)
    put(own, CLONE_ATTITUDE, to_rotvec(after))
    own[SCALE_WANDER] *= lasting
    return rows, noise


@kernel
def measure_pose(
    x: Array, recent: Array, first: int, position: Array, attitude: Array
) -> tuple[Array, Array, Array]:
    """Residual and Jacobian of a pose in ``map``, and the predicted attitude."""
    predicted, predicted_attitude, jacobian = _pose_at(x, recent, first)
    residual = np.empty(6)
    put(residual, 0, position - predicted)
    put(residual, 3, to_rotvec(matmul(attitude, transpose(predicted_attitude))))
    return residual, jacobian, predicted_attitude


@kernel
def measure_clone(x: Array, recent: Array, first: int, stated: Array) -> tuple[Array, Array, Array]:
    """Residual, Jacobian and noise of the statement that the clone is where the body is."""
    cloned = from_rotvec(x[first + CLONE_ATTITUDE : first + CLONE_ATTITUDE + 3])
    position = x[first + CLONE_POSITION : first + CLONE_POSITION + 3]
    residual, jacobian, attitude = measure_pose(x, recent, first, position, cloned)
    for i in range(6):
        jacobian[i, first + i] = -1.0
    add_block(jacobian, 0, ATTITUDE, skew(residual[:3]), -1.0)  # the comparison turns with the body
    return residual, jacobian, _jitter(attitude, jacobian, stated)


@kernel
def measure_velocity(
    x: Array, recent: Array, first: int, velocity: Array, covariance: Array, dt: float
) -> tuple[Array, Array, Array]:
    """Residual, Jacobian and noise of the mean body velocity over the last ``dt`` seconds."""
    own = x[first:]
    predicted, jacobian = body_velocity_at(x, recent, own[OFFSET] - 0.5 * dt)
    unscaled = matvec(from_rotvec(own[MOUNTING : MOUNTING + 3]), velocity)
    corrected = (1.0 + own[SCALE]) * unscaled
    # These use the predicted velocity: noise in the measured one would drag the scale down.
    add_column(jacobian, 0, first + SCALE, predicted, -1.0 / (1.0 + own[SCALE]))
    add_block(jacobian, 0, first + MOUNTING, skew(predicted), 1.0)
    variance, speed, noise = covariance[:3, :3].copy(), norm(velocity), np.zeros((3, 6))
    for i in range(3):
        jacobian[i, first + OFFSET] = jacobian[i, CLOCK]
        variance[i, i] += WALK_M**2 * (speed + CREEP) / dt + 2.0 * (JITTER_M / dt) ** 2
    variance[0, 0] += 2.0 * (JITTER_S * speed / dt) ** 2
    add_block(noise, 0, 0, cholesky(variance), 1.0)
    add_block(noise, 0, 3, _blindness(covariance), 1.0)
    return corrected - predicted, jacobian, noise
