"""Measurement models of GNSS antennas, in ``map``. Each gives its (3,) prediction and (3, n) Jacobian.

position   p + R l + L e      l: the lever arm; e: the lasting error, of unit variance, scaled by L
velocity   v + R (w x l)      taken at the velocity's delay before its stamp
baseline   R (l2 - l1)
"""

import numpy as np

from msnav.fusion.filter.extrapolation import body_at
from msnav.fusion.filter.layout import CLOCK, GNSS_ERROR, LEVER_ARM, VELOCITY_DELAY
from msnav.geometry.algebra import cross
from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel
from msnav.geometry.matrices import add_block, add_column, matmul, matvec
from msnav.geometry.rotations import from_rotvec, skew
from msnav.ins.state import ATTITUDE, GYRO_BIAS, POSITION, RATE, VELOCITY


@kernel
def _with_arm(moving: Array, first: int, arm: Array) -> Array:
    """The Jacobian of a position or velocity plus a vector that turns with the body."""
    chain = np.zeros((3, 9))
    add_block(chain, 0, first, np.eye(3), 1.0)
    add_block(chain, 0, ATTITUDE, skew(arm), -1.0)
    return matmul(chain, moving)


@kernel
def antenna_position(x: Array, recent: Array, lever_arm: Array, lasting: Array) -> tuple[Array, Array]:
    """The predicted fix and its Jacobian. ``lasting`` is a square root of the lasting error's covariance."""
    position, _, attitude, moving = body_at(x, recent, 0.0)
    arm = matvec(attitude, lever_arm + x[LEVER_ARM : LEVER_ARM + 3])
    jacobian = _with_arm(moving, POSITION, arm)
    add_block(jacobian, 0, LEVER_ARM, attitude, 1.0)
    add_block(jacobian, 0, GNSS_ERROR, lasting, 1.0)
    return position + arm + matvec(lasting, x[GNSS_ERROR : GNSS_ERROR + 3]), jacobian


@kernel
def antenna_velocity(x: Array, recent: Array, lever_arm: Array) -> tuple[Array, Array]:
    _, velocity, attitude, moving = body_at(x, recent, -x[VELOCITY_DELAY])
    rate = recent[RATE : RATE + 3]
    swing = matvec(attitude, np.array(cross(rate, lever_arm + x[LEVER_ARM : LEVER_ARM + 3])))
    jacobian = _with_arm(moving, VELOCITY, swing)
    add_block(jacobian, 0, LEVER_ARM, matmul(attitude, skew(rate)), 1.0)
    for i in range(3):
        jacobian[i, VELOCITY_DELAY] = -jacobian[i, CLOCK]
    return velocity + swing, jacobian


@kernel
def baseline(x: Array, recent: Array, in_body: Array, age: float, turn: Array) -> tuple[Array, Array]:
    """The baseline ``age`` seconds ago, before the gyro measured ``turn``."""
    _, _, attitude, moving = body_at(x, recent, 0.0)
    back = from_rotvec(age * x[GYRO_BIAS : GYRO_BIAS + 3] - turn)
    vector = matvec(attitude, matvec(back, in_body))
    jacobian = np.zeros((3, len(x)))
    add_block(jacobian, 0, ATTITUDE, skew(vector), -1.0)
    add_block(jacobian, 0, GYRO_BIAS, matmul(skew(vector), attitude), -age)
    add_column(jacobian, 0, CLOCK, np.array(cross(moving[ATTITUDE:, CLOCK].copy(), vector)), 1.0)
    return vector, jacobian
