"""The non-holonomic constraint, which carries the trajectory through GNSS outages.

A wheeled vehicle moves along its forward axis. With A (2, 3) its sideways and upward axes in the body's
frame, R the attitude and v the velocity in ``map``, the residual (n, 2) in m/s is

    r = A R' v - sum(factor * term)

The factors are unknowns, and the four terms of each axis are listed at ``SLIP_SIGMAS``.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from msnav.geometry import so3
from msnav.geometry.arrays import Array
from msnav.survey.adjust.factors.residuals import Jacobian, Residuals, by_attitude, by_position
from msnav.survey.adjust.spline import Spline
from msnav.survey.adjust.state import SLIP, State

# The sideways and the upward velocity are each a sum of four terms, whose factors are estimated:
# speed (the mounting angle), speed x acceleration (tyre slip, or squat), and two rates (the IMU's place).
SLIP_SIGMAS = np.tile((0.05, 0.01, 2.0, 2.0), 2)

_INTERVAL_S = 0.1
_STILL_SIGMA_M_S = 0.02
_MOVING_M_S = 1.0
_SMOOTHING_S = 0.2  # the terms are taken over this long, as they must not hold vibration


class Wheels:
    """The axes and the terms are computed once, from the initial trajectory, and are then held fixed."""

    def __init__(self, spline: Spline, span: tuple[float, float], sideslip_deg: float) -> None:
        times = np.arange(span[0] + _SMOOTHING_S, span[1] - _SMOOTHING_S, _INTERVAL_S)
        before, now, after = (spline.basis(times + 0.5 * side * _SMOOTHING_S) for side in (-1, 0, 1))
        rotations = spline.rotations(now)
        velocities = so3.unrotate(rotations, spline.translation(now)[1])
        moving = np.linalg.norm(velocities, axis=1) > _MOVING_M_S
        axes = _vehicle_axes(velocities[moving], rotations[moving, 2]) if moving.any() else np.eye(3)
        change = so3.unrotate(rotations, spline.translation(after)[1] - spline.translation(before)[1])
        turn = so3.transposed(spline.rotations(before)) @ spline.rotations(after)
        rates = (turn - so3.transposed(turn))[:, (2, 0, 1), (1, 2, 0)] / (2 * _SMOOTHING_S)
        (ahead, sideways, _), (roll, pitch, yaw) = axes @ change.T / _SMOOTHING_S, axes @ rates.T
        speed = velocities @ axes[0]
        terms = np.array(((speed, speed * sideways, roll, yaw), (speed, speed * ahead, roll, pitch)))
        kept = slice(None if moving.any() else 0)
        self._times, self._terms, self._across = times[kept], np.moveaxis(terms, 2, 0)[kept], axes[1:]
        self._sigmas = np.hypot(_STILL_SIGMA_M_S, math.radians(sideslip_deg) * speed[kept, None])

    def rows(self, state: State) -> Iterator[Residuals]:
        basis = state.spline.basis(self._times)
        attitude, velocities = state.spline.attitude(basis), state.spline.translation(basis)[1]
        across = self._across @ so3.transposed(attitude.rotations)
        slip = np.sum(self._terms * state.constants[SLIP].reshape(2, -1), axis=2)
        blocks = [
            by_position(basis, across, derivative=1),
            by_attitude(basis, across @ so3.skew(velocities), attitude.turn_jacobians),
            Jacobian(state.columns(SLIP).reshape(2, -1), -self._terms),
        ]
        residuals = so3.rotate(across, velocities) - slip
        yield Residuals("wheels", residuals, blocks, self._sigmas, robust=True, times=self._times)


def _vehicle_axes(velocities: Array, ups: Array) -> Array:
    """Forward (or backward), sideways and up as rows, in the body's axes."""
    forward = np.linalg.eigh(velocities.T @ velocities)[1][:, 2]
    others = np.linalg.svd(np.array((forward, ups.mean(axis=0))))[2]
    return np.array((forward, others[2], np.cross(forward, others[2])))
