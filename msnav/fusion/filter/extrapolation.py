"""The body's state a moment after the filter's own time, which is how clock offsets enter every model.

With the recent acceleration a (m/s^2, ``map`` axes) and angular rate w (rad/s, body axes), after dt seconds:

    p + v dt + a dt^2 / 2        v + a dt        R exp(w dt)
"""

import numpy as np

from msnav.fusion.filter.layout import CLOCK
from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel
from msnav.geometry.matrices import add_block, add_column, matmul, matvec, transpose
from msnav.geometry.rotations import from_rotvec, skew
from msnav.ins.state import ACCELERATION, ATTITUDE, POSITION, RATE, VELOCITY


@kernel
def body_at(x: Array, recent: Array, lead: float) -> tuple[Array, Array, Array, Array]:
    """Position, velocity, attitude and their (9, n) Jacobian, ``lead`` seconds after the present stamp.

    The IMU's clock offset is added to ``lead``, so the result is on the other sensors' clock.
    """
    dt = lead + x[CLOCK]
    rate, acceleration = recent[RATE : RATE + 3], recent[ACCELERATION : ACCELERATION + 3]
    gained = dt * acceleration
    velocity = x[VELOCITY : VELOCITY + 3] + gained
    position = x[POSITION : POSITION + 3] + dt * (velocity - 0.5 * gained)
    attitude = matmul(from_rotvec(x[ATTITUDE : ATTITUDE + 3]), from_rotvec(dt * rate))

    jacobian = np.zeros((9, len(x)))
    for i in range(9):
        jacobian[i, i] = 1.0
    for i in range(3):
        jacobian[POSITION + i, VELOCITY + i] = dt
    add_block(jacobian, POSITION, ATTITUDE, skew(gained), -0.5 * dt)
    add_block(jacobian, VELOCITY, ATTITUDE, skew(gained), -1.0)
    add_column(jacobian, POSITION, CLOCK, velocity, 1.0)
    add_column(jacobian, VELOCITY, CLOCK, acceleration, 1.0)
    add_column(jacobian, ATTITUDE, CLOCK, matvec(attitude, rate), 1.0)
    return position, velocity, attitude, jacobian


@kernel
def body_velocity_at(x: Array, recent: Array, lead: float) -> tuple[Array, Array]:
    """The velocity in the body's own axes, and its (3, n) Jacobian."""
    _, velocity, attitude, jacobian = body_at(x, recent, lead)
    to_body, chain = transpose(attitude), np.zeros((3, 9))
    add_block(chain, 0, VELOCITY, to_body, 1.0)
    add_block(chain, 0, ATTITUDE, matmul(to_body, skew(velocity)), 1.0)
    return matvec(to_body, velocity), matmul(chain, jacobian)
